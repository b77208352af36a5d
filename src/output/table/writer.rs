//! Creates and continues a table, and keeps it in step with its labels.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use super::columns::TableColumns;
use super::parts::Parts;
use super::summary::{self, SUMMARY, describe, done_steps};
use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid};
use crate::output::labels::{LabelStore, SETTINGS};
use crate::output::{self, Fate, Finished, Flag, Record, Records};
use crate::store::{Store, json_bytes};

const KIND: &str = "table";
pub(in crate::output) const RECORDS: &str = "_records";

/// A part holds about this many labels' worth of steps.
const PART_VALUES: usize = 1 << 28;
/// It is held in memory whole, so it gets no more steps than make about this many rows.
const PART_ROWS: usize = 1 << 17;

/// The outcome of a step whose rows were taken out.
const NO_ROWS: u64 = 0;

/// What is at a table's location.
pub(crate) struct Found {
    pub(in crate::output) summary: Value,
    pub(in crate::output) records: Records,
}

impl Found {
    /// `None` if the location is vacant. It must be looked at before the labels are opened, so that
    /// it has no steps that were labelled since.
    pub fn at(store: &Store, control: &Control) -> Result<Option<Self>> {
        output::check_writable(store)?;
        let summary = match describe(store)? {
            Some(summary) => summary,
            None if output::is_vacant(store)? => return Ok(None),
            // The summary is a table's first object, so a job that has just begun shows now.
            None => describe(store)?.ok_or_else(|| output::not_ours(store, KIND))?,
        };
        let records = Records::read(store, RECORDS, summary::extent(&summary), control)?;
        Ok(Some(Self { summary, records }))
    }

    pub fn is_being_removed(&self) -> bool {
        self.summary[output::KIND] == output::REMOVED
    }

    pub fn remove(store: &Store) -> Result<()> {
        store.write(SUMMARY, json_bytes(&output::mark(output::REMOVED).into()))?;
        output::remove_all_then(store, SUMMARY)
    }
}

pub(crate) struct Table<'a> {
    pub(super) parts: Parts<'a>,
    pub records: Records,
    /// The summary of a table without steps.
    blank: Value,
    /// The format version that was found, if a table was.
    version: Option<u64>,
    done: BTreeSet<usize>,
    /// Steps whose rows were made from other labels.
    stale: BTreeSet<usize>,
    /// Done steps in parts that are lost.
    lost: BTreeSet<usize>,
}

impl<'a> Table<'a> {
    /// Checks what was found against the job, and changes nothing.
    pub fn plan(
        store: &'a Store,
        found: Option<Found>,
        labels: &LabelStore,
        columns: &'a TableColumns,
        control: &Control,
    ) -> Result<Self> {
        let (attrs, axes) = (&labels.group().attrs.map, &labels.field.axes);
        let mut settings = output::mark(KIND);
        let own = |name: &str| Some((name.to_owned(), attrs.get(name)?.clone()));
        settings.extend(SETTINGS.into_iter().filter_map(own));
        let names = columns.empty().into_iter().map(|column| column.name);
        settings.insert("columns".to_owned(), names.collect());
        settings.insert("null_columns".to_owned(), json!(columns.unknown));
        let most_rows = labels.progress.counts.iter().fold(1, |most, &count| count.max(most));
        let by_values = PART_VALUES / (axes.n_levels() * axes.n_cells());
        let steps_in_each = by_values.min(PART_ROWS / most_rows as usize).clamp(1, 1024);
        let mut blank = Value::from(settings.clone());
        blank["source"] = json!(attrs.get("source"));
        (blank["steps_per_part"], blank["done"]) = (steps_in_each.into(), json!([]));
        let mut table = Self {
            parts: Parts { store, columns, settings: settings.into(), steps_in_each },
            records: Records::read(store, RECORDS, 0, control)?,
            blank,
            version: None,
            done: BTreeSet::new(),
            stale: BTreeSet::new(),
            lost: BTreeSet::new(),
        };
        if let Some(found) = found {
            table.take_over(found, labels)?;
        }
        Ok(table)
    }

    /// Fails unless a stored table has this one's settings. Returns its steps in a part.
    fn check(&self, summary: &Value) -> Result<usize> {
        let store = self.parts.store;
        output::check_kind(summary.as_object().unwrap_or(&Map::new()), KIND, store)?;
        let names = SETTINGS.into_iter().chain(["columns", "null_columns"]);
        let differences = output::differences(names, summary, &self.blank);
        if !differences.is_empty() {
            return Err(output::mismatch(store, &differences, true));
        }
        let steps = summary["steps_per_part"].as_u64().filter(|&steps| steps > 0);
        steps.map(|steps| steps as usize).ok_or_else(|| {
            invalid!("{} is damaged; measure again with --overwrite", store.describe(SUMMARY))
        })
    }

    fn take_over(&mut self, Found { summary, records }: Found, labels: &LabelStore) -> Result<()> {
        self.parts.steps_in_each = self.check(&summary)?;
        (self.records, self.done) = (records, done_steps(&summary));
        self.version = summary[output::VERSION].as_u64();
        let is_of_these_labels = match self.version {
            Some(1) => self.assume_records(&summary, labels),
            _ => summary["source"] == self.blank["source"],
        };
        let is_stale = |&step: &usize| match self.records.get(step).known_outcome() {
            Some(NO_ROWS) | None => false,
            Some(outcome) => !self.parts.columns.is_made_from_labels(step, outcome),
        };
        self.stale = (0..summary::extent(&summary)).filter(is_stale).collect();
        if !is_of_these_labels && (self.version == Some(1) || !self.stale.is_empty()) {
            let difference = "the steps in it have other times or counts in these labels";
            return Err(output::mismatch(self.parts.store, &[difference.to_owned()], true));
        }
        let parts =
            self.parts.lost(&self.done.iter().map(|&at| self.parts.of_step(at)).collect())?;
        let is_lost = |step: &usize| parts.contains(&self.parts.of_step(*step));
        self.lost = self.done.iter().copied().filter(is_lost).collect();
        Ok(())
    }

    /// Format version 1 has one signature for all its steps. They are stale where the labels have
    /// been written since, as their own records show. Says whether that accounts for the signature.
    fn assume_records(&mut self, summary: &Value, labels: &LabelStore) -> bool {
        let (columns, progress) = (self.parts.columns, &labels.progress);
        let (mut signature, mut any_changed) = (0u64, false);
        for &step in &self.done {
            let has_changed = progress.records.get(step).is(Flag::Known)
                || progress.counts.get(step).is_none_or(|&count| count < 0);
            let outcome = columns.outcome(step, 0);
            self.records.assume(step, Record::of(if has_changed { !outcome } else { outcome }));
            signature = signature.wrapping_add(columns.signature(step));
            any_changed |= has_changed;
        }
        any_changed || summary["signature"] == format!("{signature:016x}")
    }

    pub fn is_new(&self) -> bool {
        self.version.is_none()
    }

    pub fn is_done(&self, step: usize) -> bool {
        let record = self.records.get(step);
        let is_sound = record.known_outcome().is_some_and(|outcome| outcome != NO_ROWS)
            && !record.is(Flag::Spoiled);
        is_sound
            && self.done.contains(&step)
            && !self.stale.contains(&step)
            && !self.lost.contains(&step)
    }

    /// Cuts rising steps where they move on to another part.
    pub fn by_part<'s>(&self, steps: &'s [usize]) -> impl Iterator<Item = &'s [usize]> {
        steps.chunk_by(|&a, &b| self.parts.of_step(a) == self.parts.of_step(b))
    }

    /// Makes the table ready for these rising steps. Stale rows of the other steps that are `ours`
    /// are taken out.
    pub fn prepare(
        &mut self,
        steps: &[usize],
        is_ours: impl Fn(usize) -> bool,
        control: &Control,
    ) -> Result<()> {
        let store = self.parts.store;
        if self.is_new() && !store.replace(SUMMARY, None, json_bytes(&self.blank))? {
            self.parts.steps_in_each = self.check(&describe(store)?.unwrap_or_default())?;
        }
        let stale: Vec<usize> = self.stale.iter().copied().filter(|&step| is_ours(step)).collect();
        let undone: Vec<_> = stale.iter().chain(&self.lost).map(|&step| (step, false)).collect();
        if !(steps.is_empty() && undone.is_empty()) {
            store.sweep();
            self.raise_version()?;
        }
        if !undone.is_empty() {
            summary::set_done(store, &undone)?;
        }
        let lost: Vec<usize> = self.lost.iter().copied().collect();
        for steps in self.by_part(&lost) {
            let name = Parts::name(self.parts.of_step(steps[0]));
            let warning =
                format!("{} was lost, so its steps are measured again", store.describe(&name));
            control.warn(WarningKind::Storage, warning);
            self.parts.remove_if_cut_short(self.parts.of_step(steps[0]))?;
        }
        let dropped: Vec<_> =
            stale.into_iter().filter(|at| steps.binary_search(at).is_err()).collect();
        for steps in self.by_part(&dropped) {
            self.parts.replace_rows(steps, None, control)?;
            store.flush()?;
            self.records.update(steps, |_, _| Record::of(NO_ROWS))?;
        }
        self.parts.create_first()?;
        store.flush()
    }

    /// Stores the records that were assumed for a table of format version 1.
    fn raise_version(&self) -> Result<()> {
        if self.version != Some(1) {
            return Ok(());
        }
        let done: Vec<usize> = self.done.iter().copied().collect();
        let unless_known = |at: usize, now: Record| {
            if now.is(Flag::Known) { now } else { self.records.get(done[at]) }
        };
        self.records.update(&done, unless_known)?;
        self.parts.store.flush()?;
        summary::update(self.parts.store, |summary| {
            let old = std::mem::replace(summary, self.blank.clone());
            for name in ["steps_per_part", "done"] {
                summary[name] = old[name].clone();
            }
            summary["extent"] = summary::extent(&old).into();
        })
    }

    /// Makes the stored rows of these steps durable, and then records them.
    pub(super) fn mark(&self, steps: &[Finished]) -> Result<()> {
        self.parts.store.flush()?;
        let numbers: Vec<usize> = steps.iter().map(|done| done.step).collect();
        let records = self.records.update(&numbers, |at, now| {
            steps[at].record.replacing(self.records.get(numbers[at]), now)
        })?;
        self.parts.store.flush()?;
        let is_done = |record: Record| !record.is(Flag::Provisional) && !record.is(Flag::Spoiled);
        let states: Vec<_> = numbers.into_iter().zip(records.into_iter().map(is_done)).collect();
        summary::set_done(self.parts.store, &states)
    }

    /// What becomes of a step that was measured with this outcome.
    pub(super) fn fate(&self, step: usize, outcome: u64) -> Fate {
        match self.records.get(step).outcome == outcome {
            _ if !self.is_done(step) => Fate::New,
            true => Fate::Same,
            false => Fate::Changed,
        }
    }
}
