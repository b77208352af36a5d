//! Creates and continues a table, and keeps it in step with its labels.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use super::columns::TableColumns;
use super::parts::Parts;
use super::survey;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::input::cf::MAX_STEPS;
use crate::input::format;
use crate::output::labels::SETTINGS;
use crate::output::resume::{Latest, Resumable, Shown};
use crate::output::{self, Finished, Flag, Found, Head, Hold, Journal, Progress, Record, Records};
use crate::store::Store;

const KIND: &str = "table";

/// A part holds about this many labels' worth of steps.
const PART_VALUES: usize = 1 << 28;
/// It is held in memory whole, so it gets no more steps than make about this many rows.
const PART_ROWS: usize = 1 << 17;

/// The outcome with which earlier releases recorded a step whose rows were taken out.
const NO_ROWS: u64 = 0;

/// A number of steps in a head, which may be damaged.
pub(in crate::output) fn stated_count(value: &Value) -> usize {
    value.as_u64().map_or(0, |count| count.min(MAX_STEPS as u64) as usize)
}

/// Whether each of the first steps is `done`.
fn stated_done(head: &Head, n_steps: usize) -> Vec<bool> {
    let mut done = vec![false; n_steps];
    for range in head.attrs()["done"].as_array().into_iter().flatten() {
        let [start, end] = [0, 1].map(|at| stated_count(&range[at]).min(n_steps));
        done[start.min(end)..end].fill(true);
    }
    done
}

pub(crate) struct Table<'a> {
    pub(super) parts: Parts<'a>,
    pub hold: Hold,
    /// A step is done only if its rows are known to be of the labels as they are now.
    pub progress: Progress,
    /// The head of a table without steps.
    blank: Head,
    /// The steps whose rows are known to be of other labels.
    stale: BTreeSet<usize>,
    /// One past the last step that may have rows.
    extent: usize,
}

impl Resumable for Table<'_> {
    fn hold(&self) -> &Hold {
        &self.hold
    }

    fn show(&self, news: &[Shown], latest: &Latest, _: &Progress) -> Result<()> {
        let change = |head: &mut Head| {
            let extent =
                news.iter().map(|one| one.step + 1).fold(self.stated_extent(head)?, usize::max);
            let mut done = stated_done(head, extent);
            for one in latest()? {
                done[one.step] = one.count >= 0 && !one.is_provisional;
            }
            let steps: Vec<usize> = (0..extent).filter(|&step| done[step]).collect();
            let ranges = steps
                .chunk_by(|a, b| a + 1 == *b)
                .map(|run| json!([run[0], run[run.len() - 1] + 1]));
            head.catalog.set_attr("done", Some(ranges.collect()));
            head.catalog.set_attr("extent", Some(extent.into()));
            Ok(())
        };
        self.hold.update(change).map(drop)
    }
}

impl<'a> Table<'a> {
    /// Checks what was found against the job, or begins a table. `replaces` says that it takes the
    /// place of another.
    pub fn open(
        store: &Store,
        found: Option<Found>,
        columns: &'a TableColumns,
        replaces: bool,
        control: &Control,
    ) -> Result<Self> {
        let labels = columns.labels;
        let (attrs, axes) = (&labels.group().attrs.map, &labels.field.axes);
        let mut settings = output::mark(KIND);
        let own = |name: &str| Some((name.to_owned(), attrs.get(name)?.clone()));
        settings.extend(SETTINGS.into_iter().filter_map(own));
        output::mark_dating(&mut settings, columns.origin.clone(), columns.are_redated);
        let names = columns.empty().into_iter().map(|column| column.name);
        settings.insert("columns".to_owned(), names.collect());
        settings.insert("null_columns".to_owned(), json!(columns.unknown));
        let most_rows = labels.progress.counts.iter().fold(1, |most, &count| count.max(most));
        let by_values = PART_VALUES / (axes.n_levels() * axes.n_cells());
        let steps_in_each = by_values.min(PART_ROWS / most_rows as usize).clamp(1, 1024);
        let mut blank = Head::of_parquet(settings.clone());
        blank.catalog.set_attr("source", Some(json!(attrs.get("source"))));
        blank.catalog.set_attr("steps_per_part", Some(steps_in_each.into()));
        blank.catalog.set_attr("done", Some(json!([])));

        let Found { head, records } = match found {
            Some(found) => found,
            None => {
                Found::begun(store, if replaces { blank.clone().owned() } else { blank.clone() })?
            }
        };
        let steps_in_each = check(store, &head, &blank)?;
        let hold = Hold::new(store, head, control);
        let parts =
            Parts { store: hold.store.clone(), columns, settings: settings.into(), steps_in_each };
        let progress = Progress::new(records, Vec::new(), BTreeSet::new());
        let mut table = Self { parts, hold, progress, blank, stale: BTreeSet::new(), extent: 0 };
        table.compare_with_labels().map(|()| table)
    }

    fn is_version_1(&self) -> bool {
        self.hold.head.attrs()[format::VERSION] == 1
    }

    /// One past the last step that a head says may have rows, as far as the parts bear that out.
    fn stated_extent(&self, head: &Head) -> Result<usize> {
        let ends = head.attrs()["done"].as_array().into_iter().flatten().map(|range| &range[1]);
        let stated = ends.chain([&head.attrs()["extent"]]).map(stated_count).max().unwrap_or(0);
        let n_steps = self.parts.columns.labels.field.axes.n_steps();
        if stated <= n_steps {
            return Ok(stated);
        }
        let n_parts = self.parts.store.list("")?.map_or(0, |names| names.len());
        Ok(stated.min(n_steps + n_parts * self.parts.steps_in_each))
    }

    fn compare_with_labels(&mut self) -> Result<()> {
        let (head, columns) = (&self.hold.head, self.parts.columns);
        let mut records = self.progress.records.clone();
        let n_steps = columns.labels.field.axes.n_steps();
        self.extent =
            self.stated_extent(head)?.max(records.steps().last().map_or(0, |last| last + 1));
        let done = stated_done(head, self.extent);
        let is_same_source = if self.is_version_1() {
            assume_records(head, &done, columns, &mut records)
        } else {
            head.attrs()["source"] == self.blank.attrs()["source"]
        };
        let (mut counts, mut doubtful) = (vec![-1; n_steps.max(self.extent)], BTreeSet::new());
        let mut is_any_other = false;
        for step in 0..self.extent {
            let outcome = records.get(step).known_outcome().filter(|&outcome| outcome != NO_ROWS);
            let is_of_labels = match outcome {
                Some(outcome) => columns.is_of_labels(step, outcome),
                None => (done[step] && columns.labels.progress.is_dropped(step)).then_some(false),
            };
            counts[step] = i64::from(done[step]) - 1;
            doubtful.extend((done[step] && is_of_labels != Some(true)).then_some(step));
            self.stale.extend((is_of_labels == Some(false)).then_some(step));
            is_any_other |= outcome.is_some() && is_of_labels != Some(true);
        }
        if !is_same_source && (self.is_version_1() || is_any_other) {
            let difference = "the steps in it have other times or counts in these labels";
            return Err(output::mismatch(&self.parts.store, &[difference.to_owned()], true));
        }
        self.progress =
            Progress { reopened: doubtful, ..Progress::new(records, counts, BTreeSet::new()) };
        Ok(())
    }

    pub fn journal<'j>(&'j self, control: &'j Control) -> Journal<'j> {
        Journal::new(self, &self.progress, control)
    }

    /// Cuts rising steps where they move on to another part.
    pub fn by_part<'s>(&self, steps: &'s [usize]) -> impl Iterator<Item = &'s [usize]> {
        steps.chunk_by(|&a, &b| self.parts.of_step(a) == self.parts.of_step(b))
    }

    /// Whether a step may have rows that nothing speaks against.
    pub fn may_have_rows(&self, step: usize) -> bool {
        !self.stale.contains(&step)
            && !self.progress.is_dropped(step)
            && !self.progress.is_blank(step)
    }

    /// Before anything else is written. It stores the records that were assumed for a table of
    /// format version 1.
    pub fn prepare(&self) -> Result<()> {
        let (store, records) = (&self.hold.store, &self.progress.records);
        if !self.is_version_1() {
            return self.hold.keep_copies(&self.hold.head, &[]);
        }
        let done: Vec<usize> = records.steps().collect();
        records.update(store, &done, |at, now| {
            if now == Record::default() { records.get(done[at]) } else { now }
        })?;
        store.flush()?;
        let latest = self.hold.update(|head| {
            let old = std::mem::replace(head, self.blank.clone());
            for name in ["steps_per_part", "done"] {
                head.catalog.set_attr(name, Some(old.attrs()[name].clone()));
            }
            head.catalog.set_attr("extent", Some(self.stated_extent(&old)?.into()));
            // Its columns stay those of an earlier release.
            head.catalog.set_attr(output::DATED_BY, None);
            Ok(())
        })?;
        self.hold.keep_copies(&latest, &[])
    }

    /// Drops the steps of parts that are lost or damaged, and sets what is left of those aside.
    pub fn drop_lost_parts(&mut self, control: &Control) -> Result<()> {
        let store = &self.parts.store;
        let stored: Vec<usize> = (0..self.extent)
            .filter(|&step| {
                self.progress.is_shown(step) || self.progress.records.get(step).is(Flag::Known)
            })
            .collect();
        let mut keys: BTreeSet<_> =
            self.by_part(&stored).map(|steps| self.parts.key_of(steps[0])).collect();
        keys.extend(store.list("")?.into_iter().flatten().filter(|name| name.starts_with("part-")));
        // A part may have been put back from a backup that lacks the newest rows.
        let (labels, outdated) = (&self.parts.columns.labels.progress, Mutex::new(Vec::new()));
        let done: Vec<usize> =
            stored.iter().copied().filter(|&step| self.progress.is_done(step)).collect();
        let inspect = |key: &str, part: &Bytes| {
            let own = self.by_part(&done).find(|steps| self.parts.key_of(steps[0]) == key);
            let Some(steps) = own else { return Ok(()) };
            let counted = steps.iter().zip(self.parts.count_rows_in(part, steps)?);
            let misfits =
                counted.filter(|&(&step, n_rows)| labels.counts.get(step) != Some(&n_rows));
            outdated.lock().extend(misfits.map(|(&step, _)| step));
            Ok(())
        };
        let is_counted = self.parts.columns.labels.is_counted;
        let inspect =
            |key: &str, part: &Bytes| if is_counted { inspect(key, part) } else { Ok(()) };
        let lost = survey::lost(store, Vec::from_iter(keys), inspect, control)?;
        let outdated = outdated.into_inner();
        if lost.is_empty() && outdated.is_empty() {
            return Ok(());
        }
        let is_lost = |steps: &&[usize]| lost.contains(&self.parts.key_of(steps[0]));
        let in_lost = self.by_part(&stored).filter(is_lost).flatten();
        let steps: Vec<usize> = in_lost.chain(&outdated).copied().collect();
        if let Some(&step) = outdated.iter().min() {
            let part = store.describe(&self.parts.key_of(step));
            let warning =
                format!("{part} lacks rows from step {step} on, which are measured again");
            control.warn(WarningKind::Storage, warning);
        }
        self.prepare()?;
        self.journal(control).drop_steps(&steps)?;
        for key in &lost {
            let warning = format!(
                "{} was lost or damaged, so its steps are measured again unless their \
                 variables are gone",
                store.describe(key)
            );
            control.warn(WarningKind::Storage, warning);
            // Another run may have written it again.
            if let Some(left) = store.get(key)?.filter(|bytes| !super::parquet::is_sound(bytes)) {
                store.write(&format!("_damaged-{}", key.trim_end_matches(".parquet")), left)?;
                store.remove(key)?;
            }
        }
        for step in steps {
            self.progress.records.assume(step, Record::DROPPED);
            self.progress.counts[step] = -1;
            self.stale.remove(&step);
        }
        Ok(())
    }

    /// Takes out the stale rows of the steps that were `asked` for or lie past the labels, unless
    /// they are among the rising `steps` that are about to be measured.
    pub fn drop_stale(
        &self,
        asked: &Range<usize>,
        steps: &[usize],
        control: &Control,
    ) -> Result<()> {
        let n_steps = self.parts.columns.labels.field.axes.n_steps();
        let is_ours = |step: &usize| {
            (asked.contains(step) || *step >= n_steps) && steps.binary_search(step).is_err()
        };
        let stale: Vec<usize> = self.stale.iter().copied().filter(is_ours).collect();
        let journal = self.journal(control);
        for steps in self.by_part(&stale) {
            self.prepare()?;
            let without_rows: Vec<_> =
                steps.iter().map(|&step| Finished::new(step, 0, Record::DROPPED)).collect();
            self.parts.replace_rows(&without_rows, None, &journal, control)?;
            journal.drop_steps(steps)?;
        }
        Ok(())
    }

    /// Of rising steps whose variables are gone, marks those as done that have a row for each of
    /// their labels. Returns them.
    pub fn keep_rows(&self, steps: &[usize], control: &Control) -> Result<Vec<usize>> {
        let (columns, mut kept) = (self.parts.columns, Vec::new());
        for steps in self.by_part(steps) {
            for (&step, n_rows) in steps.iter().zip(self.parts.count_rows(steps)?) {
                let outcome = columns.outcome(step, self.progress.records.get(step).outcome as u32);
                let is_whole = n_rows == columns.labels.progress.counts[step];
                kept.extend(
                    is_whole.then(|| Finished::new(step, n_rows as u32, Record::of(outcome))),
                );
            }
        }
        if !kept.is_empty() {
            self.prepare()?;
            self.journal(control).mark(&mut kept)?;
        }
        Ok(kept.iter().map(|done| done.step).collect())
    }

    /// Until a run ends, a reader does better to find no table than an empty one.
    pub fn finish(&self) -> Result<()> {
        self.parts.create_first()?;
        self.hold.release()
    }
}

/// Fails unless a stored table has the settings of the `blank` one. Returns its steps in a part.
fn check(store: &Store, head: &Head, blank: &Head) -> Result<usize> {
    format::check_kind(head.attrs().as_object().unwrap_or(&Map::new()), KIND, store)?;
    output::check_dating(store, head.attrs(), blank.attrs())?;
    let names = SETTINGS.into_iter().chain(["columns", "null_columns"]);
    let differences = output::differences(names, head.attrs(), blank.attrs());
    if !differences.is_empty() {
        return Err(output::mismatch(store, &differences, true));
    }
    let steps = stated_count(&head.attrs()["steps_per_part"]);
    let wrong = || Error::damaged(store.describe(Head::PARQUET[0]), "its steps_per_part is wrong");
    Some(steps).filter(|steps| (1..=1024).contains(steps)).ok_or_else(wrong)
}

/// Format version 1 has one signature for all its steps. They are stale where the labels have been
/// labelled since, as their own records show. Says whether that accounts for the signature.
fn assume_records(
    head: &Head,
    done: &[bool],
    columns: &TableColumns,
    records: &mut Records,
) -> bool {
    let progress = &columns.labels.progress;
    let steps = || (0..done.len()).filter(|&step| done[step]);
    let signature = steps().fold(0u64, |sum, step| sum.wrapping_add(columns.signature(step)));
    let mut is_any_in_doubt = false;
    for step in steps() {
        if progress.is_shown(step) && !progress.records.get(step).has_input() {
            records.assume(step, Record::of(columns.outcome(step, 0)));
        } else {
            is_any_in_doubt = true;
        }
    }
    is_any_in_doubt || head.attrs()["signature"] == format!("{signature:016x}")
}
