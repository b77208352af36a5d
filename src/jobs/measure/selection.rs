//! Decides which steps a run measures.

use std::ops::Range;

use super::measuring::Measuring;
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::field::Aligned;
use crate::output::labels::LabelStore;
use crate::output::table::Table;
use crate::pipeline::{Engine, Newest, Work};

/// The newest steps of the labels, and those of the table whose variables are to be compared.
pub(super) fn newest<'a>(labels: &'a LabelStore, table: &Table) -> Newest<'a> {
    let axes = &labels.field.axes;
    let mut newest = Newest::new(axes, &table.records, |step| table.is_done(step));
    for step in (0..axes.n_steps()).filter(|&step| labels.progress.counts[step] >= 0) {
        let (series, time) = axes.series_and_time(step);
        newest.reach(series, time + 1);
    }
    newest
}

pub(super) struct Selector<'a> {
    pub measuring: &'a Measuring<'a>,
    pub table: &'a Table<'a>,
    pub engine: &'a Engine<'a>,
    pub control: &'a Control,
}

impl Selector<'_> {
    /// Also returns the done steps that were compared, and need not be read again.
    pub fn select(&self, asked: &Range<usize>, input_complete: bool) -> Result<(Work, Vec<usize>)> {
        let Measuring { labels, variables, .. } = *self.measuring;
        let (field, table) = (&labels.field, self.table);
        let mut work =
            Work::select(Some(asked), field.axes.n_steps(), |at| table.is_done(at), self.control);
        let unchanged;
        (work.again, unchanged) = self.compare(asked)?;
        work.postpone_unless(|step| labels.progress.counts[step] >= 0);
        let unlabelled = work.pending;
        // In an archive that rolls, the variables of steps that were never measured may be gone.
        let is_gone = |step| variables.iter().any(|variable| variable.begins_after(field, step));
        work.postpone_unless(|step| table.is_new() || !is_gone(step));
        let gone = work.pending - unlabelled;
        if gone > 0 {
            let warning = format!("{gone} steps are not measured, and their variables are gone");
            self.control.warn(WarningKind::Pending, warning);
        }
        for variable in variables {
            work.steps.iter().try_for_each(|&step| variable.check_no_gap(field, step))?;
        }
        for variable in variables {
            let is_whole = input_complete || variable.field.files[0].group.store.is_in_memory();
            if !is_whole && (!work.steps.is_empty() || !work.again.is_empty()) {
                variable.find_written(self.control)?;
            }
            work.postpone_unless(|step| variable.position(field, step).is_some());
        }
        if work.pending > gone {
            let warning = format!(
                "{} steps are left for a later run, because their labels or variables are not \
                 written yet; if a variable just ends in fill values, pass --input-complete",
                work.pending - gone
            );
            self.control.warn(WarningKind::Pending, warning);
        }
        Ok((work, unchanged))
    }

    /// The newest done steps whose variables have changed, and the others.
    fn compare(&self, asked: &Range<usize>) -> Result<(Vec<usize>, Vec<usize>)> {
        let Measuring { labels, variables, newest, .. } = *self.measuring;
        let input_of = |step: usize| self.table.records.get(step).input;
        let is_comparable = |&step: &usize| {
            let is_held = |variable: &Aligned| variable.position(&labels.field, step).is_some();
            input_of(step) != 0 && variables.iter().all(is_held)
        };
        let suspects = newest.suspects.iter().copied().filter(|step| asked.contains(step));
        let (steps, mut unchanged): (Vec<_>, Vec<_>) = suspects.partition(is_comparable);
        let mut changed = Vec::new();
        for (&step, now) in steps.iter().zip(self.engine.inputs_now(&steps)?) {
            let has_changed = now.has_chunks && now.hash != input_of(step);
            if has_changed { &mut changed } else { &mut unchanged }.push(step);
        }
        Ok((changed, unchanged))
    }
}
