//! The phases of labelling: mend what is stored, and then label for as long as done steps turn out
//! to have changed.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::labelling::Labelling;
use super::mending::{Mender, verify};
use super::rule::Rule;
use super::selection::{Selection, Selector};
use crate::control::WarningKind;
use crate::error::{Error, Result};
use crate::input::field::Extremes;
use crate::jobs::report::ranges;
use crate::jobs::run::{Run, Spread};
use crate::jobs::tasks::{Phase, Ran, Task};
use crate::output::labels::{LabelSink, LabelWriter};
use crate::output::{Flag, Journal, Progress};
use crate::pipeline::{Newest, Totals};
use crate::store::overlap;

pub(super) struct Phases<'a> {
    pub selector: Selector<'a>,
    pub rule: &'a Rule<'a>,
    pub writer: &'a LabelWriter<'a>,
    pub run: &'a Run<'a>,
}

#[derive(Serialize, Deserialize)]
struct Labelled {
    totals: Totals,
    /// If the threshold lies outside all the values.
    doubt: Option<String>,
}

impl Phases<'_> {
    pub fn lead(&self, redo: Option<&Range<usize>>) -> Result<Ran> {
        let (Self { selector, writer, run, .. }, Run { workers, control, .. }) = (self, self.run);
        let look = |is_anew| workers.run(|| writer.progress(is_anew, control));
        let mut progress = look(false)?;
        if writer.replace_times(&progress, workers, control)? {
            progress = look(true)?;
        }
        let redone = self.to_redo(redo, &progress);
        let mending = Mender { selector, writer, progress: &progress, redone: &redone }.mend()?;
        if mending.has_written {
            progress = look(true)?;
        }
        writer.relist(&progress)?;
        progress.reopened.extend(redone.iter().chain(&mending.damaged));
        let select = || selector.select(&progress, &mending.gaps);
        // Finding the end of a new input takes a chunk and one thread. Errors will come again.
        let is_new = self.writer.n_stored() == 0 && !run.has_cluster();
        let load = || is_new.then(|| self.rule.load(control));
        let mut selection = workers.run(|| rayon::join(select, load).0)?;
        let (mut steps, mut totals) = (selection.work.to_read(), Totals::default());
        let mut seen: BTreeSet<usize> = selection.unchanged.iter().copied().collect();
        let mut doubts = Vec::new();
        if !steps.is_empty() {
            writer.store.sweep();
            writer.raise_version()?;
        }
        // Alone, a run lengthens the arrays while it reads the first steps.
        if if steps.is_empty() { !writer.is_in_shape() } else { run.has_cluster() } {
            writer.prepare(workers, control)?;
        }
        while !steps.is_empty() {
            let (groups, n_redone) = (selector.engine.independent(&steps), totals.redone);
            let phase = Spread {
                phase: Phase::Label,
                groups,
                hold: &writer.hold,
                progress: Some(&progress),
            };
            run.spread(
                phase,
                || self.label(&steps, &progress, &selection),
                |part: Labelled| {
                    totals.add(part.totals);
                    doubts.extend((part.totals.new > 0).then_some(part.doubt));
                    Ok(())
                },
            )?;
            let was_withdrawn = |&step: &usize| {
                !progress.is_done(step) && progress.records.get(step).is(Flag::Known)
            };
            if totals.redone == n_redone && !steps.iter().any(was_withdrawn) {
                break;
            }
            seen.extend(steps);
            progress = look(true)?;
            let newest = Newest::new(&self.rule.lead().axes, &progress);
            if !newest.suspects.iter().any(|&step| progress.records.get(step).is(Flag::Changed)) {
                break;
            }
            let review = workers.run(|| selector.review(&progress, &newest, &seen))?;
            seen.extend(&review.unchanged);
            selection.unchanged.extend(review.unchanged);
            steps = review.changed;
        }
        let journal = Journal::new(*writer, &progress, control);
        let passed =
            selection.unchanged.iter().copied().filter(|&step| !selection.newest.holds(step));
        journal.clear(Flag::Watched, passed)?;
        journal.clear(Flag::Changed, 0..progress.counts.len())?;
        writer.hold.release()?;
        // A threshold outside the values of a few steps says little about the whole run.
        if let Some(doubt) =
            doubts.into_iter().collect::<Option<Vec<_>>>().and_then(|mut all| all.pop())
        {
            control.warn(WarningKind::Threshold, doubt);
        }
        if let lost @ [_, ..] = &mending.lost[..] {
            let cause =
                format!("the labels of {} steps{}, whose input is gone", lost.len(), ranges(lost));
            return Err(Error::damaged(
                &writer.store,
                format!("{cause}; they are gaps until then"),
            ));
        }
        let mut ran = run.end(&selection.work, &totals, writer.schema.sizes());
        ran.report.steps_redone += mending.damaged.len() as u64;
        Ok(ran)
    }

    pub fn work(&self, task: &Task) -> Result<Ran> {
        let Run { workers, control, .. } = self.run;
        self.writer.hold.adopt(&task.ticket)?;
        if task.phase == Phase::Verify {
            return Ran::answering(&verify(&self.selector, &self.writer.store, &task.steps)?);
        }
        let mut progress = workers.run(|| self.writer.progress(false, control))?;
        progress.reopened.extend(&task.open);
        let selection = workers.run(|| self.selector.of_task(&task.steps, &progress))?;
        Ran::answering(&self.label(&selection.work.to_read(), &progress, &selection)?)
    }

    /// The stored steps to label again in any case. They stay as they are until then.
    fn to_redo(&self, redo: Option<&Range<usize>>, progress: &Progress) -> Vec<usize> {
        let Some(redo) = redo else { return Vec::new() };
        let named = overlap(&overlap(redo, &self.run.asked), &(0..progress.counts.len()));
        let (held, gone): (Vec<_>, Vec<_>) = named
            .filter(|&step| !progress.is_blank(step))
            .partition(|&step| self.selector.variables.hold(step));
        self.run.warn_of(WarningKind::Input, &gone, |steps| {
            format!("the input of {steps} is gone, so their labels are kept as they are")
        });
        held
    }

    fn label(
        &self,
        steps: &[usize],
        progress: &Progress,
        selection: &Selection,
    ) -> Result<Labelled> {
        let (rule, writer, control) = (self.rule, self.writer, &self.run.control);
        self.run.workers.run(|| rule.check_cells(steps, control))?;
        let Selection { written, newest, .. } = selection;
        let input_complete = self.selector.input_complete;
        let labelling = Labelling { rule, written, newest, input_complete, control };
        let sink = |_: &[usize]| LabelSink::new(writer, progress, control);
        let totals = self.selector.engine.run(steps, &labelling, sink)?;
        Ok(Labelled { totals, doubt: rule.extremes.as_ref().and_then(Extremes::warning) })
    }
}
