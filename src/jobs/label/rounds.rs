//! Labels the selected steps, and goes on for as long as done steps turn out to have changed.

use std::collections::BTreeSet;
use std::ops::Range;

use super::labelling::Labelling;
use super::rule::Rule;
use super::selection::{Selection, Selector};
use super::verifying::damaged_steps;
use crate::control::WarningKind;
use crate::error::{Error, Result};
use crate::input::field::Extremes;
use crate::jobs::report::ranges;
use crate::jobs::run::{Ran, Run};
use crate::output::Flag;
use crate::output::labels::{LabelSink, LabelWriter, Progress};
use crate::pipeline::{InputNow, Newest, Totals};
use crate::store::overlap;

pub(super) struct Rounds<'a> {
    pub selector: Selector<'a>,
    pub rule: &'a Rule<'a>,
    pub writer: &'a LabelWriter<'a>,
    pub run: &'a Run,
}

impl Rounds<'_> {
    /// Brings the store into shape, and returns the steps that other jobs are to read.
    pub fn set_up(&self, redo: Option<&Range<usize>>, recheck: bool) -> Result<Ran> {
        if recheck {
            self.writer.blank_damaged_counts()?;
        }
        let progress = self.open(redo)?;
        let selection = self.run.workers.run(|| self.selector.select(&progress))?;
        self.prepare()?;
        let mut steps = selection.work.to_read();
        stop_watching(&progress, &selection.unchanged, &selection.newest, steps.is_empty())?;
        if recheck {
            steps.extend(self.stored_among(&self.selector.asked, &progress));
            steps.sort_unstable();
        }
        let left = self.selector.engine.independent_ranges(&steps);
        Ok(self.run.leave(&selection.work, left, self.writer.schema.axes.to_string()))
    }

    pub fn label(&self, redo: Option<&Range<usize>>) -> Result<Ran> {
        let (Run { workers, control, .. }, selector) = (self.run, &self.selector);
        if selector.compares_all {
            self.writer.blank_damaged_counts()?;
        }
        let mut progress = self.open(redo)?;
        let (mended, lost) = self.reopen_damaged(&mut progress)?;
        let mut selection = workers.run(|| selector.select(&progress))?;
        let (mut steps, mut totals) = (selection.work.to_read(), Totals::default());
        if steps.is_empty() {
            self.prepare()?;
        }
        let mut seen: BTreeSet<usize> = selection.unchanged.iter().copied().collect();
        while !steps.is_empty() {
            let round = self.label_steps(&steps, &progress, &selection)?;
            totals.add(round);
            let was_withdrawn = |&step: &usize| {
                !progress.is_done(step) && progress.records.get(step).is(Flag::Known)
            };
            if round.redone == 0 && !steps.iter().any(was_withdrawn) {
                break;
            }
            seen.extend(steps);
            progress = workers.run(|| self.writer.progress(false, control))?;
            let newest =
                Newest::new(&self.rule.lead().axes, &progress.records, |at| progress.is_done(at));
            let has_changed = |step: &usize| progress.records.get(*step).is(Flag::Changed);
            if !newest.suspects.iter().any(has_changed) {
                break;
            }
            let unchanged;
            (steps, unchanged) = workers.run(|| selector.compare(&progress, &newest, &seen))?;
            seen.extend(&unchanged);
            selection.unchanged.extend(unchanged);
        }
        stop_watching(&progress, &selection.unchanged, &selection.newest, selector.looks_beyond)?;
        if let Some(warning) =
            self.rule.extremes.as_ref().and_then(Extremes::warning).filter(|_| totals.new > 0)
        {
            control.warn(WarningKind::Threshold, warning);
        }
        if !lost.is_empty() {
            let cause =
                format!("the labels of {} steps{}, whose input is gone", lost.len(), ranges(&lost));
            return Err(Error::damaged(&self.writer.store, cause));
        }
        let mut ran = self.run.end(&selection.work, &totals, self.writer.schema.axes.to_string());
        ran.report.steps_redone += mended as u64;
        Ok(ran)
    }

    /// The steps in a range that the job was asked for, and whose labels are stored.
    fn stored_among(&self, steps: &Range<usize>, progress: &Progress) -> Vec<usize> {
        let steps = overlap(&overlap(steps, &self.selector.asked), &(0..progress.counts.len()));
        steps.filter(|&step| progress.counts[step] >= 0).collect()
    }

    /// Reads the progress, after reopening the steps that are to be labelled again in any case.
    fn open(&self, redo: Option<&Range<usize>>) -> Result<Progress> {
        let Run { workers, control, .. } = self.run;
        let mut progress = workers.run(|| self.writer.progress(true, control))?;
        let Some(redo) = redo else { return Ok(progress) };
        self.writer.raise_version()?;
        self.writer.reopen_replaced(&mut progress)?;
        let stored = self.stored_among(redo, &progress).into_iter();
        let (steps, gone): (Vec<_>, Vec<_>) =
            stored.partition(|&at| self.selector.variables.hold(at));
        if !gone.is_empty() {
            let warning = format!(
                "the input of {} steps{} is gone, so their labels are kept as they are",
                gone.len(),
                ranges(&gone)
            );
            control.warn(WarningKind::Input, warning);
        }
        self.writer.reopen(&steps, &mut progress).map(|()| progress)
    }

    /// If all steps are to be checked, reopens those with damaged labels. Returns how many, and the
    /// damaged ones that must stay so because their input is gone.
    fn reopen_damaged(&self, progress: &mut Progress) -> Result<(usize, Vec<usize>)> {
        let (Run { workers, control, .. }, selector) = (self.run, &self.selector);
        if !selector.compares_all {
            return Ok((0, Vec::new()));
        }
        let steps = self.stored_among(&selector.asked, progress);
        let damaged =
            damaged_steps(&self.writer.store, &steps, progress, selector.engine, workers, control)?;
        let held: Vec<usize> =
            damaged.iter().copied().filter(|&at| selector.variables.hold(at)).collect();
        let inputs = selector.engine.inputs_now(&held)?;
        let can_mend = |(step, now): (usize, &InputNow)| {
            let is_same = now.hash == progress.records.get(step).input;
            (now.has_chunks || is_same || selector.input_complete).then_some(step)
        };
        let mended: Vec<usize> = held.into_iter().zip(&inputs).filter_map(can_mend).collect();
        if !mended.is_empty() {
            let warning = format!(
                "the stored labels of {} steps{} were lost or damaged, and are written again",
                mended.len(),
                ranges(&mended)
            );
            control.warn(WarningKind::Storage, warning);
            self.writer.reopen(&mended, progress)?;
        }
        let lost = damaged.into_iter().filter(|step| mended.binary_search(step).is_err());
        Ok((mended.len(), lost.collect()))
    }

    fn prepare(&self) -> Result<()> {
        self.writer.prepare(&self.run.workers, &self.run.control)?;
        self.writer.store.flush()
    }

    fn label_steps(
        &self,
        steps: &[usize],
        progress: &Progress,
        selection: &Selection,
    ) -> Result<Totals> {
        let (rule, writer, control) = (self.rule, self.writer, &self.run.control);
        self.run.workers.run(|| rule.check_cells(steps, control))?;
        writer.store.sweep();
        writer.raise_version()?;
        let is_doubtful = |&step: &usize| progress.counts[step] >= 0 && !progress.is_done(step);
        writer.withdraw(&steps.iter().copied().filter(is_doubtful).collect::<Vec<_>>())?;
        let Selection { written, newest, .. } = selection;
        let input_complete = self.selector.input_complete;
        let labelling = Labelling { rule, written, newest, input_complete, control };
        let sink = |_: &[usize]| LabelSink::new(writer, progress, control);
        let engine = self.selector.engine;
        engine
            .run(steps, &labelling, sink)
            .inspect_err(|_| drop(writer.withdraw_if_replaced(steps)))
    }
}

/// Takes the flags off steps that need no further look. `is_through` says that the steps around
/// all changed ones have been compared.
fn stop_watching(
    progress: &Progress,
    unchanged: &[usize],
    newest: &Newest,
    is_through: bool,
) -> Result<()> {
    let passed = unchanged.iter().copied().filter(|&step| !newest.holds(step));
    progress.records.clear(Flag::Watched, passed)?;
    progress.records.clear(Flag::Changed, 0..if is_through { progress.counts.len() } else { 0 })
}
