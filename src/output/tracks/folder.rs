//! Checks a folder of tracks against its labels, and takes out what no longer holds.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::lives::{self, TRACKS};
use super::state::{OWNER, State};
use super::steps::{self, LINKS, OBJECTS, StepRows};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::mesh::mix;
use crate::output::labels::{LabelStore, SETTINGS};
use crate::output::table::coordinates::StepCoordinate;
use crate::output::table::summary::{self, SUMMARY, describe};
use crate::output::table::{Found, RECORDS};
use crate::output::{self, Records};
use crate::store::{Store, concurrently, json_bytes};
use crate::track::OverlapOf;

const KIND: &str = "tracks";
const OWN_SETTINGS: [&str; 4] = ["overlap", "overlap_of", "bridge", "max_gap_seconds"];

pub(crate) struct TrackSettings {
    pub overlap: f64,
    pub overlap_of: OverlapOf,
    pub bridge: usize,
    pub max_gap: Option<Duration>,
}

impl TrackSettings {
    /// With those of the labels.
    pub fn attrs(&self, labels: &LabelStore) -> Map<String, Value> {
        let (mut all, attrs) = (output::mark(KIND), &labels.group().attrs.map);
        let of_labels = |name: &str| Some((name.to_owned(), attrs.get(name)?.clone()));
        all.extend(SETTINGS.into_iter().chain(["source"]).filter_map(of_labels));
        let of = self.overlap_of.to_possible_value().map(|value| value.get_name().to_owned());
        let gap = self.max_gap.map(|gap| gap.as_secs_f64());
        let own = [json!(self.overlap), json!(of), json!(self.bridge), json!(gap)];
        all.extend(
            OWN_SETTINGS.map(str::to_owned).into_iter().zip(own).filter(|own| !own.1.is_null()),
        );
        all
    }
}

pub(crate) struct Folder<'a> {
    pub store: &'a Store,
    pub labels: &'a LabelStore,
    pub(super) coordinates: Vec<StepCoordinate<'a>>,
    pub(super) settings: Value,
    pub(super) records: Records,
    /// As it is once the folder is mended.
    pub(super) state: State,
    /// As it was, if the folder was there.
    found: Option<State>,
    /// Files that the summary does not list.
    strays: Vec<String>,
    token: String,
}

impl<'a> Folder<'a> {
    fn new(
        store: &'a Store,
        found: Option<Found>,
        labels: &'a LabelStore,
        settings: Value,
        control: &Control,
    ) -> Result<Self> {
        let state = found.as_ref().map(|found| State::of(&found.summary));
        Ok(Self {
            store,
            labels,
            coordinates: StepCoordinate::all(labels, &steps::OF_OBJECTS, control)?,
            settings,
            records: found.map_or_else(
                || Records::read(store, RECORDS, 0, control),
                |found| Ok(found.records),
            )?,
            state: state.clone().unwrap_or_else(|| State::of(&Value::Null)),
            found: state,
            strays: Vec::new(),
            token: format!("{:016x}", fastrand::u64(..)),
        })
    }

    /// To read from. It counts only the steps that were tracked from these very labels.
    pub fn open(store: &'a Store, labels: &'a LabelStore, control: &Control) -> Result<Self> {
        let summary = describe(store)?
            .ok_or_else(|| invalid!("{store} holds no tracks; make them with `cubulus track`"))?;
        output::check_kind(summary.as_object().unwrap_or(&Map::new()), KIND, store)?;
        let records = Records::read(store, RECORDS, summary::extent(&summary), control)?;
        let settings = summary.clone();
        let mut folder =
            Self::new(store, Some(Found { summary, records }), labels, settings, control)?;
        let n_steps = labels.field.axes.n_steps();
        folder.state.go_back_to(if folder.is_counted() {
            folder.first_changed(n_steps)
        } else {
            n_steps
        });
        Ok(folder)
    }

    /// Checks what was found against a job on the first `n_final` steps, and changes nothing.
    pub fn plan(
        store: &'a Store,
        found: Option<Found>,
        (labels, n_final): (&'a LabelStore, usize),
        settings: &TrackSettings,
        control: &Control,
    ) -> Result<Self> {
        let settings = Value::from(settings.attrs(labels));
        let summary = found.as_ref().map(|found| found.summary.clone());
        let mut folder = Self::new(store, found, labels, settings, control)?;
        let Some(summary) = summary else { return Ok(folder) };
        folder.check(&summary)?;
        let (changed, done) = (folder.first_changed(n_final), folder.state.done);
        if changed < done {
            if summary["source"] != folder.settings["source"] {
                return Err(output::mismatch(
                    store,
                    &["its steps were tracked from other labels".to_owned()],
                    true,
                ));
            }
            let warning = format!(
                "the labels of step {changed} have changed or are no longer final, so tracking \
                 goes back to step {changed}; the numbers of tracks that began since may change"
            );
            control.warn(WarningKind::Input, warning);
            folder.state.go_back_to(changed);
        }
        folder.survey(control)?;
        Ok(folder)
    }

    /// Whether the labels are a store, and the tracks were made from one. Labels in memory have
    /// nothing to compare.
    pub(super) fn is_counted(&self) -> bool {
        self.labels.is_counted && !self.settings["source"].is_null()
    }

    fn check(&self, summary: &Value) -> Result<()> {
        output::check_kind(summary.as_object().unwrap_or(&Map::new()), KIND, self.store)?;
        let differences =
            output::differences(SETTINGS.into_iter().chain(OWN_SETTINGS), summary, &self.settings);
        if differences.is_empty() {
            Ok(())
        } else {
            Err(output::mismatch(self.store, &differences, true))
        }
    }

    /// A hash of a step's labels and coordinates.
    pub fn signature(&self, step: usize) -> u64 {
        let progress = &self.labels.progress;
        let words = self.coordinates.iter().map(|one| one.hash_at(step));
        let words = words.chain(progress.records.get(step).known_outcome());
        words.fold(mix(progress.counts[step] as u64), |hash, word| mix(hash ^ word))
    }

    fn first_changed(&self, n_final: usize) -> usize {
        let end = self.state.done.min(n_final);
        let is_other =
            |&step: &usize| self.records.get(step).known_outcome() != Some(self.signature(step));
        (0..end).find(is_other).unwrap_or(end)
    }

    /// Goes back before the parts that are lost, and notes the files that are left over.
    fn survey(&mut self, control: &Control) -> Result<()> {
        let listings = self.store.map(&[OBJECTS, LINKS, TRACKS], |table| {
            let names = self
                .store
                .list(table)?
                .map(|names| names.into_iter().filter(|name| name.starts_with("part-")));
            Ok(names.map(|names| names.map(|name| format!("{table}/{name}")).collect::<Vec<_>>()))
        })?;
        let Some(listed) = listings.into_iter().collect::<Option<Vec<_>>>() else { return Ok(()) };
        let listed: BTreeSet<String> = listed.into_iter().flatten().collect();
        let is_lost = |key: String| {
            let is_lost = !listed.contains(&key);
            if is_lost {
                control.warn(
                    WarningKind::Storage,
                    format!("{} was lost, and is made again", self.store.describe(&key)),
                );
            }
            is_lost
        };
        let has_lost = |steps: &Range<usize>| {
            !steps.is_empty() && steps::keys(steps.start).into_iter().any(is_lost)
        };
        let first_lost = self.state.spans().find(has_lost);
        self.state.go_back_to(first_lost.map_or(usize::MAX, |steps| steps.start));
        if self.state.summed_up > 0 && lives::keys(self.state.n_tracks).any(is_lost) {
            self.state.distrust_tracks();
        }
        let of_steps = self.state.parts.iter().flat_map(|&first| steps::keys(first));
        let wanted: BTreeSet<String> = of_steps.chain(lives::keys(self.state.n_tracks)).collect();
        self.strays = listed.difference(&wanted).cloned().collect();
        // A job that was killed at its start may not have made the first, empty parts.
        self.state.extent = self.state.extent.max((!wanted.is_subset(&listed)).into());
        Ok(())
    }

    /// The steps that are tracked and stay so.
    pub fn n_done(&self) -> usize {
        self.state.done
    }

    /// Those that were tracked when the folder was found.
    pub fn n_found(&self) -> usize {
        self.found.as_ref().map_or(0, |found| found.done)
    }

    /// Whether nothing has to be written but new steps.
    pub fn is_whole(&self) -> bool {
        let State { done, extent, summed_up, .. } = self.state;
        self.found.as_ref() == Some(&self.state)
            && self.strays.is_empty()
            && [extent, summed_up] == [done; 2]
    }

    /// Makes this job the one that writes. Fails if another has written since the folder was found.
    pub fn claim(&mut self) -> Result<()> {
        let mut blank = self.settings.clone();
        self.state.store_in(&mut blank);
        blank[OWNER] = self.token.clone().into();
        if self.found.is_none() && self.store.replace(SUMMARY, None, json_bytes(&blank))? {
            return self.cut_back();
        }
        self.store.sweep();
        let (found, state) =
            (self.found.clone().unwrap_or_else(|| self.state.clone()), self.state.clone());
        let is_as_found =
            |summary: &Value| self.check(summary).is_ok() && State::of(summary) == found;
        self.change_if(is_as_found, |summary| {
            state.store_in(summary);
            summary[OWNER] = self.token.clone().into();
        })?;
        let is_cut = self.found.is_none() || self.state.extent > self.state.done;
        if is_cut || !self.strays.is_empty() { self.cut_back() } else { Ok(()) }
    }

    /// Takes the rows of steps that are not done out of the last parts. Tables without rows get an
    /// empty part, so that they open.
    fn cut_back(&mut self) -> Result<()> {
        let last = self.state.spans().last().unwrap_or_default();
        concurrently(&self.strays, |key| self.store.remove(key))?;
        let mut files = if last.is_empty() {
            StepRows::default().encode(self, 0)?.to_vec()
        } else {
            steps::cut(self, &last)?
        };
        if self.state.summed_up == 0 {
            files.push(lives::encode(self, 0, &[])?);
        }
        self.state.extent = self.state.done;
        self.or_undo(self.write(&files), last.start)?;
        self.commit(last.start, false)
    }

    fn change_if(&self, holds: impl Fn(&Value) -> bool, change: impl Fn(&mut Value)) -> Result<()> {
        let has_held = std::cell::Cell::new(false);
        summary::update(self.store, |summary| {
            has_held.set(holds(summary));
            if has_held.get() {
                change(summary);
            }
        })?;
        if has_held.get() { Ok(()) } else { Err(self.overtaken(GAVE_WAY)) }
    }

    fn overtaken(&self, cause: &str) -> Error {
        Error::storage("continue", self.store, cause)
    }

    /// Whether a job that failed so has undone what it and another wrote, and should begin again.
    pub fn has_collided(error: &Error) -> bool {
        matches!(error, Error::Storage { cause, .. } if cause == COLLIDED)
    }

    /// Fails if another job has taken over. With `distrusts_tracks`, says that they are being
    /// written.
    pub(super) fn announce(&self, distrusts_tracks: bool) -> Result<()> {
        self.change_if(
            |summary| summary[OWNER] == self.token,
            |summary| {
                if distrusts_tracks {
                    summary["cubulus_tracks"] = json!({"steps": 0, "count": 0});
                }
            },
        )
    }

    /// Returns their bytes.
    pub(super) fn write(&self, files: &[steps::File]) -> Result<u64> {
        let write = |(key, bytes): &steps::File| {
            self.store.write(key, bytes.clone()).map(|()| bytes.len() as u64)
        };
        Ok(concurrently(files, write)?.into_iter().sum())
    }

    /// Passes on how writing the steps from `first` on went, unless another job has got in its way.
    pub(super) fn or_undo<T>(&self, written: Result<T>, first: usize) -> Result<T> {
        match written.as_ref().err().map(|_| self.announce(false)) {
            Some(Err(Error::Storage { cause, .. })) if cause == GAVE_WAY => Err(self.undo(first)),
            _ => written,
        }
    }

    /// Makes what was written from step `first` on durable, and then stores the state.
    pub(super) fn commit(&self, first: usize, is_last: bool) -> Result<()> {
        self.store.flush()?;
        let stored = self.change_if(
            |summary| summary[OWNER] == self.token,
            |summary| {
                self.state.store_in(summary);
                if let Some(all) = summary.as_object_mut().filter(|_| is_last) {
                    all.shift_remove(OWNER);
                }
            },
        );
        match stored {
            Err(Error::Storage { cause, .. }) if cause == GAVE_WAY => Err(self.undo(first)),
            other => other,
        }
    }

    /// After writing beside a job that has taken over: neither can vouch for the steps from `first`
    /// on.
    fn undo(&self, first: usize) -> Error {
        let undone = summary::update(self.store, |summary| {
            let mut state = State::of(summary);
            state.extent = state.extent.max(first + 1);
            state.go_back_to(first);
            state.distrust_tracks();
            state.store_in(summary);
            summary[OWNER] = Value::Null;
        });
        undone.err().unwrap_or_else(|| self.overtaken(COLLIDED))
    }

    /// For each of these steps, the track of each label from 0.
    pub fn tracks_of(&self, wanted: Range<usize>) -> Result<Vec<Vec<u64>>> {
        require!(
            wanted.end <= self.state.done,
            "{} has no tracks of step {} of these labels; run `cubulus track` on them, or choose \
             earlier steps",
            self.store,
            self.state.done.max(wanted.start)
        );
        if !self.is_counted() {
            steps::check_coordinates(self, &wanted)?;
        }
        let mut all = Vec::new();
        steps::read(self, &self.state, wanted, false, |_, step| {
            all.push(step.tracks);
            Ok(())
        })?;
        Ok(all)
    }

    /// The steps from a track's first to its last.
    pub fn life_of(&self, number: u64) -> Result<Range<usize>> {
        let count = self.found.as_ref().map_or(0, |found| found.n_tracks);
        require!(
            (1..=count).contains(&number),
            "--track {number} is out of range: {} has {count} tracks, numbered from 1",
            self.store
        );
        let (n_steps, n_tracked) = (self.labels.field.axes.n_steps(), self.n_found());
        require!(
            n_steps >= n_tracked,
            "{} has {n_tracked} steps, but the labels have {n_steps}; pass all that were tracked",
            self.store
        );
        let track = lives::find(self, count, &[number])?[0];
        Ok(track.first_step..track.last_step + 1)
    }
}

const GAVE_WAY: &str = "another job has begun to write it, and goes on in place of this one";
const COLLIDED: &str = "another job wrote it at the same time; run one of the two again";
