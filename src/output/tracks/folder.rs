//! Checks a folder of tracks against its labels, and keeps its head and records.

use std::collections::BTreeSet;
use std::ops::Range;

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use super::lives::{self, TRACKS};
use super::state::State;
use super::steps::{self, LINKS, OBJECTS};
use super::tables::{GAP, Signatures, Tables, WITH_GRID};
use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::format;
use crate::output::labels::SETTINGS;
use crate::output::table::survey;
use crate::output::{self, Found, Head, Hold, OVERWRITE, Record, Records};
use crate::store::{Store, concurrently};
use crate::track::Linking;

const KIND: &str = "tracks";
const OWN_SETTINGS: [&str; 6] =
    ["overlap", "overlap_of", "bridge", "max_gap_seconds", "max_speed", WITH_GRID];

/// The attributes of a folder: how objects are linked, and the settings of the labels.
pub(crate) fn settings(linking: Linking, signatures: &Signatures) -> Result<Map<String, Value>> {
    let field = &signatures.labels.field;
    let (mut all, attrs) = (output::mark(KIND), &signatures.labels.group().attrs.map);
    output::mark_dating(&mut all, field.dating()?.origin(&field.axes), signatures.are_redated()?);
    let of_labels = |name: &str| Some((name.to_owned(), attrs.get(name)?.clone()));
    all.extend(SETTINGS.into_iter().chain(["source"]).filter_map(of_labels));
    let of = linking.overlap_of.to_possible_value().map(|value| value.get_name().to_owned());
    let gap = linking.max_gap.map(|gap| gap.as_secs_f64());
    let (speed, grid) = (json!(linking.max_speed), json!(linking.has_grid.then_some(true)));
    let own = [json!(linking.overlap), json!(of), json!(linking.bridge), json!(gap), speed, grid];
    all.extend(
        linking.has_grid.then(|| (format::VERSION.to_owned(), format::LATEST_VERSION.into())),
    );
    let clock = signatures.time.and_then(|at| signatures.coordinates[at].coordinate.clock());
    let dates = clock.filter(|clock| !clock.is_duration());
    all.extend(dates.map(|clock| ("calendar".to_owned(), clock.calendar_name().into())));
    all.extend(OWN_SETTINGS.map(str::to_owned).into_iter().zip(own).filter(|own| !own.1.is_null()));
    Ok(all)
}

pub(crate) struct Folder<'a> {
    pub hold: Hold,
    pub(super) tables: Tables<'a>,
    signatures: &'a Signatures<'a>,
    records: Records,
    /// As it is once what no longer holds is left out.
    pub(super) state: State,
    found: State,
    /// The first steps of the parts that readers see, whether they count or not.
    old_parts: BTreeSet<usize>,
    /// Whether those are just the parts that count.
    is_tidy: bool,
}

fn head_of(store: &Store) -> Result<Head> {
    let head = Head::read(store, Head::PARQUET)?;
    head.ok_or_else(|| invalid!("{store} holds no tracks; make them with `cubulus track`"))
}

/// The keys of all parts, if the store can be listed.
fn listed(store: &Store) -> Result<Option<BTreeSet<String>>> {
    let of_table = |table: &&str| {
        let names = store
            .list(table)?
            .map(|names| names.into_iter().filter(|name| name.starts_with("part-")));
        Ok(names.map(|names| names.map(|name| format!("{table}/{name}")).collect::<Vec<_>>()))
    };
    let listings: Option<Vec<_>> =
        store.map(&[OBJECTS, LINKS, TRACKS], of_table)?.into_iter().collect();
    Ok(listings.map(|listings| listings.into_iter().flatten().collect()))
}

/// Those of the parts that count.
fn wanted(state: &State) -> BTreeSet<String> {
    let of_steps = state.parts.iter().flat_map(|&first| steps::keys(first));
    of_steps.chain(lives::keys(state.n_tracks)).collect()
}

fn remove_strays(store: &Store, state: &State) -> Result<()> {
    let (listed, wanted) = (listed(store)?.unwrap_or_default(), wanted(state));
    concurrently(&listed.difference(&wanted).collect::<Vec<_>>(), |key| store.remove(key)).map(drop)
}

impl<'a> Folder<'a> {
    /// With the steps that are not known to be of other labels.
    fn new(
        store: &Store,
        Found { head, records }: Found,
        signatures: &'a Signatures,
        control: &'a Control,
    ) -> Result<Self> {
        let labels = signatures.labels;
        format::check_kind(head.attrs().as_object().unwrap_or(&Map::new()), KIND, store)?;
        let found = State::of(head.attrs());
        let (settings, hold) = (head.attrs().clone(), Hold::new(store, head, control));
        let coordinates = &signatures.coordinates;
        let (store, time) = (hold.store.clone(), signatures.time.map(|at| &coordinates[at]));
        let seconds = &signatures.seconds;
        let tables = Tables { store, labels, coordinates, time, seconds, settings, control };
        let mut state = found.clone();
        let has_changed = |&step: &usize| {
            let (recorded, progress) = (records.get(step).known_outcome(), &labels.progress);
            if progress.is_final(step) {
                tables.is_counted() && recorded != Some(signatures.of(step))
            } else {
                step >= progress.counts.len()
                    || (progress.is_dropped(step) && recorded != Some(GAP))
            }
        };
        state.go_back_to((0..state.done).find(has_changed).unwrap_or(usize::MAX));
        let old_parts = found.parts.iter().copied().collect();
        Ok(Self { hold, tables, signatures, records, state, found, old_parts, is_tidy: true })
    }

    /// To read from.
    pub fn open(store: &Store, signatures: &'a Signatures, control: &'a Control) -> Result<Self> {
        let head = head_of(store)?;
        let records = Records::read(
            store,
            head.records(),
            Some(signatures.labels.field.axes.n_steps()),
            control,
        )?;
        Self::new(store, Found { head, records }, signatures, control)
    }

    /// Fails unless a folder has tracks whose three tables agree, as far as its head tells.
    #[cfg(feature = "python")]
    pub fn check_whole(store: &Store) -> Result<()> {
        let head = head_of(store)?;
        format::check_kind(head.attrs().as_object().unwrap_or(&Map::new()), KIND, store)?;
        let state = State::of(head.attrs());
        require!(
            [state.extent, state.summed_up] == [state.done; 2]
                && listed(store)?.is_none_or(|listed| listed == wanted(&state)),
            "{store} is being written, or was left unfinished or damaged; let `cubulus track` run \
             to its end"
        );
        Ok(())
    }

    /// Checks what was found against a job with these `settings`, or begins a folder.
    pub fn join(
        store: &Store,
        found: Option<Found>,
        settings: &Map<String, Value>,
        signatures: &'a Signatures,
        control: &'a Control,
    ) -> Result<Self> {
        let blank = Head::of_parquet(settings.clone());
        let found = found.map_or_else(|| Found::begun(store, blank.clone()), Ok)?;
        let mut folder = Self::new(store, found, signatures, control)?;
        let (stored, ours) = (folder.hold.head.attrs(), blank.attrs());
        let mut differences =
            output::differences(SETTINGS.into_iter().chain(OWN_SETTINGS), stored, ours);
        let is_other = |step| folder.signature(step) != signatures.of(step);
        let is_of_labels =
            folder.state.done == folder.found.done && !(0..folder.state.done).any(is_other);
        if differences.is_empty() && !is_of_labels && stored["source"] != ours["source"] {
            differences.push("its steps were tracked from other labels".to_owned());
        }
        if !differences.is_empty() {
            return Err(output::mismatch(store, &differences, true));
        }
        output::check_dating(store, stored, ours)?;
        folder.tables.settings = ours.clone();
        Ok(folder)
    }

    /// Warns if the labels have changed, and goes back before the parts that are lost or damaged.
    /// The labels can be tracked up to `end`.
    pub fn survey(&mut self, end: usize) -> Result<()> {
        let (Tables { store, control, .. }, step) = (&self.tables, self.state.done);
        if step < self.found.done {
            let warning = if self.records.get(step).known_outcome().is_some() {
                format!(
                    "the labels of step {step} have changed, so tracking goes back to step {step}; \
                     the numbers of tracks that began since may change"
                )
            } else {
                format!("{store} has no record of step {step}, so tracking goes back to it")
            };
            control.warn(WarningKind::Input, warning);
        }
        let listed = listed(store)?;
        if listed.as_ref().map_or(1 << 20, |keys| keys.len() as u64)
            < lives::n_parts(self.state.n_tracks)
        {
            self.state.distrust_tracks();
        }
        let mut expected = wanted(&self.state);
        expected.retain(
            |key| if key.starts_with(TRACKS) { self.state.summed_up > 0 } else { step > 0 },
        );
        let lost = survey::lost(store, Vec::from_iter(expected), |_, _| Ok(()), control)?;
        for key in &lost {
            let warning = format!("{} was lost or damaged, and is made again", store.describe(key));
            control.warn(WarningKind::Storage, warning);
        }
        let first_step = |key: &String| {
            let name = key.strip_prefix(OBJECTS).or(key.strip_prefix(LINKS))?;
            name.strip_prefix("/part-")?.strip_suffix(".parquet")?.parse::<usize>().ok()
        };
        self.old_parts.extend(listed.iter().flatten().filter_map(first_step));
        self.check_nothing_is_lost(end)?;
        // A part that the head does not list may be one that it has lost.
        let unlisted =
            self.old_parts.iter().filter(|first| self.state.parts.binary_search(first).is_err());
        let first_unsound = lost.iter().filter_map(first_step).chain(unlisted.copied()).min();
        self.state.go_back_to(first_unsound.unwrap_or(usize::MAX));
        self.is_tidy = listed.as_ref().is_none_or(|listed| *listed == wanted(&self.state));
        let n_parts = listed.iter().flatten().filter(|key| key.starts_with(TRACKS)).count();
        if lost.iter().any(|key| key.starts_with(TRACKS))
            || n_parts as u64 > lives::n_parts(self.state.n_tracks)
        {
            self.state.distrust_tracks();
        }
        if self.state.done == 0 && listed.is_some() {
            self.is_tidy &=
                survey::lost(store, Vec::from_iter(wanted(&self.state)), |_, _| Ok(()), control)?
                    .is_empty();
        }
        Ok(())
    }

    /// Fails if lost bookkeeping alone would take rows away that cannot be made again.
    fn check_nothing_is_lost(&self, end: usize) -> Result<()> {
        let (tables, progress, first) =
            (&self.tables, &self.tables.labels.progress, self.state.done);
        let is_for_lost_records = if first < self.found.done {
            let lacks_own = self.records.get(first).known_outcome().is_none();
            !progress.is_dropped(first) && (lacks_own || progress.records.lacks(first))
        } else {
            self.hold.head.attrs()["done"].is_null()
        };
        let is_stranded =
            |&step: &usize| (step >= end || !progress.is_final(step)) && !progress.is_dropped(step);
        let stranded: BTreeSet<usize> = (first..progress.counts.len())
            .take_while(|_| is_for_lost_records)
            .filter(is_stranded)
            .collect();
        let parts: BTreeSet<usize> = stranded
            .iter()
            .filter_map(|&step| self.old_parts.range(..=step).next_back())
            .copied()
            .collect();
        for part in parts {
            let with_rows = steps::with_rows(tables, part)?;
            if let Some(step) = with_rows.intersection(&stranded).next() {
                return Err(invalid!(
                    "{} or its labels have lost their records, and tracking again would lose the \
                     rows of step {step}, which the labels cannot give now; run `cubulus label`, \
                     or restore the lost files, or {OVERWRITE}",
                    tables.store
                ));
            }
        }
        Ok(())
    }

    /// Of a step as it was tracked, or else as it is in the labels.
    pub fn signature(&self, step: usize) -> u64 {
        let recorded = self.records.get(step).known_outcome().filter(|_| step < self.state.done);
        recorded.unwrap_or_else(|| self.signatures.of(step))
    }

    /// Whether a step has been passed over, or will be.
    pub fn is_gap(&self, step: usize) -> bool {
        if step < self.state.done {
            self.records.get(step).known_outcome() == Some(GAP)
        } else {
            self.tables.labels.progress.is_unseen(step)
        }
    }

    /// The steps that are tracked and stay so.
    pub fn n_done(&self) -> usize {
        self.state.done
    }

    pub fn n_tracks(&self) -> u64 {
        self.state.n_tracks
    }

    /// Those that were tracked when the folder was found.
    pub fn n_found(&self) -> usize {
        self.found.done
    }

    /// Whether nothing has to be written but new steps.
    pub fn is_whole(&self) -> bool {
        let State { done, extent, summed_up, .. } = self.state;
        self.found == self.state && self.is_tidy && [extent, summed_up] == [done; 2]
    }

    /// Makes this run the one that writes, and says whether it did. It does not if another has
    /// written since the folder was found.
    pub fn take_over(&mut self) -> Result<bool> {
        if self.state.lacks_durations {
            self.state.distrust_tracks();
        }
        let has_worked = self.hold.take_over(|head| self.state.store_in(head))?;
        if has_worked {
            self.hold.keep_copies(&self.hold.head, &[])?;
        }
        Ok(has_worked)
    }

    /// After the tables have turned out to be damaged: gives up `tracks`, or else all three.
    pub fn trust_less(&mut self) -> Result<()> {
        if self.state.summed_up > 0 {
            self.state.distrust_tracks();
        } else {
            self.state.go_back_to(0);
        }
        self.commit()
    }

    /// The first step of the rows to write. It is not the next if the last part may have rows of
    /// later steps too.
    pub(super) fn first_to_write(&self) -> usize {
        let State { done, extent, parts, .. } = &self.state;
        if extent > done { parts[parts.len() - 1] } else { *done }
    }

    /// Whether a new part that ends before a step leaves no old rows out.
    pub(super) fn may_end_part(&self, step: usize) -> bool {
        step >= self.state.extent || self.old_parts.contains(&step)
    }

    /// The first steps of the parts for these steps: old parts are replaced one by one.
    pub(super) fn parts_in(&self, steps: &Range<usize>, even_if_empty: bool) -> Vec<usize> {
        let later = self
            .old_parts
            .iter()
            .copied()
            .filter(|&first| steps.start < first && first < steps.end);
        (!steps.is_empty() || even_if_empty)
            .then_some(steps.start)
            .into_iter()
            .chain(later)
            .collect()
    }

    /// Records the steps up to `end`, whose parts begin at `firsts`.
    pub(super) fn record(&mut self, end: usize, firsts: &[usize]) -> Result<()> {
        let steps: Vec<usize> = (self.state.done..end).collect();
        let record = |at: usize, _| Record::of(self.signatures.of(steps[at]));
        for (&step, record) in
            steps.iter().zip(self.records.update(&self.hold.store, &steps, record)?)
        {
            self.records.assume(step, record);
        }
        let state = &mut self.state;
        let last = state.parts[state.parts.len() - 1];
        state.parts.extend(firsts.iter().filter(|&&first| first > last));
        (state.done, state.extent) = (end, state.extent.max(end));
        Ok(())
    }

    /// Makes what was written durable, and then stores the state.
    pub(super) fn commit(&self) -> Result<()> {
        self.hold.store.flush()?;
        let store = |head: &mut Head| {
            self.state.store_in(head);
            Ok(())
        };
        self.hold.update(store).map(drop)
    }

    /// Removes the parts that no new ones have replaced.
    pub(super) fn drop_old_rows(&mut self) -> Result<()> {
        remove_strays(&self.hold.store, &self.state)?;
        let was_longer = self.state.extent > self.state.done;
        self.state.extent = self.state.done;
        if was_longer { self.commit() } else { Ok(()) }
    }

    /// For a run that was overtaken: removes the parts that it has created too late. A run that is
    /// still at work does that itself.
    pub fn tidy_up(&self) -> Result<()> {
        let Some(idle) = self.hold.if_idle()? else { return Ok(()) };
        let state = State::of(idle.head.attrs());
        let is_whole = [state.extent, state.summed_up] == [state.done; 2];
        if is_whole { remove_strays(&idle.store, &state) } else { Ok(()) }
    }

    /// For each of these steps, the track of each label from 0.
    pub fn tracks_of(&self, wanted: Range<usize>) -> Result<Vec<Vec<u64>>> {
        require!(
            wanted.end <= self.state.done,
            "{} has no tracks of step {} of these labels; run `cubulus track` on them, or choose \
             earlier steps",
            self.tables.store,
            self.state.done.max(wanted.start)
        );
        if !self.tables.is_counted() {
            steps::check_coordinates(&self.tables, &self.state, &wanted)?;
        }
        let mut all = Vec::new();
        steps::read(&self.tables, &self.state, wanted, false, |_, step| {
            all.push(step.tracks);
            Ok(())
        })?;
        Ok(all)
    }

    /// The steps from a track's first to its last.
    pub fn life_of(&self, number: u64) -> Result<Range<usize>> {
        let (count, store) = (self.found.n_tracks, &self.tables.store);
        require!(
            (1..=count).contains(&number),
            "--track {number} is out of range: {store} has {count} tracks, numbered from 1"
        );
        let (n_steps, n_tracked) = (self.tables.labels.field.axes.n_steps(), self.n_found());
        require!(
            n_steps >= n_tracked,
            "{store} has {n_tracked} steps, but the labels have {n_steps}; pass all that were \
             tracked"
        );
        let track = lives::find(&self.tables, count, &[number])?[0];
        Ok(track.first_step..track.last_step + 1)
    }
}
