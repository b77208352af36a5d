//! Decides which steps a run labels: those that are not done, and those whose input has changed.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::control::WarningKind;
use crate::error::Result;
use crate::input::cf::Moment;
use crate::input::field::{Field, RepeatedTimes, Variables, WrittenTimes};
use crate::jobs::run::Run;
use crate::output::{Flag, Progress};
use crate::pipeline::{Engine, Newest, Review, Work};
use crate::store::overlap;

pub(super) struct Selector<'a> {
    pub variables: &'a Variables,
    pub engine: &'a Engine<'a>,
    /// Whether all done steps that were asked for are compared, and not only the newest.
    pub compares_all: bool,
    pub input_complete: bool,
    pub repeated: Option<RepeatedTimes>,
    pub run: &'a Run<'a>,
}

pub(super) struct Selection<'a> {
    pub work: Work,
    pub written: WrittenTimes,
    pub newest: Newest<'a>,
    /// The done steps that were compared, and whose input is as it was.
    pub unchanged: Vec<usize>,
}

impl<'a> Selector<'a> {
    pub fn select(&self, progress: &Progress, gaps: &[usize]) -> Result<Selection<'a>> {
        let (variables, axes, run) = (self.variables, &self.variables.lead.axes, self.run);
        let mut work =
            Work::select(&run.asked, axes.n_steps(), |step| progress.is_done(step), &run.control);
        work.steps.retain(|step| gaps.binary_search(step).is_err());
        run.warn_of(WarningKind::Input, gaps, |steps| {
            let has_rate = variables.earlier().any(|earlier| earlier.is_some());
            let or_before = if has_rate { ", or that of the time before," } else { "" };
            let is_partial = gaps.iter().any(|&step| variables.lacking_piece(step).is_some());
            let state = if is_partial { "incomplete" } else { "gone" };
            format!(
                "{steps} are not final, and their input{or_before} is {state}; they stay as gaps"
            )
        });
        let newest = Newest::new(axes, progress);
        let Review { changed, unchanged, .. } =
            self.review(progress, &newest, &gaps.iter().copied().collect())?;
        work.again = changed;
        let mut selection = self.await_input(work, newest, progress)?;
        let Selection { work, newest, .. } = &mut selection;
        let (settled, unchanged): (Vec<_>, _) = unchanged.into_iter().partition(|&step| {
            progress.provisional.contains(&step)
                && (self.input_complete || newest.is_followed(step))
        });
        work.again.extend(settled);
        work.again.sort_unstable();
        let later = axes.n_steps()..axes.n_steps() + variables.n_later_steps;
        (work.total, work.pending) = (later.end, work.pending + overlap(&later, &run.asked).len());
        Ok(Selection { unchanged, ..selection })
    }

    /// Of rising steps that the leader has selected.
    pub fn of_task(&self, steps: &[usize], progress: &Progress) -> Result<Selection<'a>> {
        let held =
            steps.iter().filter(|&&step| step < progress.counts.len() && self.variables.hold(step));
        let (again, steps) = held.partition(|&&step| progress.is_done(step));
        let newest = Newest::new(&self.variables.lead.axes, progress);
        self.await_input(Work { steps, again, ..Work::default() }, newest, progress)
    }

    /// Postpones the steps that are not written yet.
    fn await_input(
        &self,
        mut work: Work,
        mut newest: Newest<'a>,
        progress: &Progress,
    ) -> Result<Selection<'a>> {
        let axes = &self.variables.lead.axes;
        let lagging = self.await_pieces(&mut work) + self.await_others(&mut work)?;
        let written = self.find_written(&work.to_read(), progress, &mut newest)?;
        work.postpone_unless(|step| written.has(axes.moment(step)) && self.variables.hold(step));
        if work.pending > lagging {
            let warning = format!(
                "{} steps at the end hold no data yet and stay at -1 for a later run; if the \
                 input is whole, pass --input-complete",
                work.pending - lagging
            );
            self.run.control.warn(WarningKind::Pending, warning);
        }
        Ok(Selection { work, written, newest, unchanged: Vec::new() })
    }

    /// Postpones the steps that lack a message of GRIB, and counts them.
    fn await_pieces(&self, work: &mut Work) -> usize {
        let lacking = |step: usize| self.variables.lacking_piece(step);
        let steps: Vec<_> =
            work.steps.iter().copied().filter(|&at| lacking(at).is_some()).collect();
        self.run.warn_of(WarningKind::Pending, &steps, |all| {
            format!(
                "{all} stay at -1 for a later run, because messages are lacking or cut short, \
                 first that {}; if they will never come, pass --input-complete",
                lacking(steps[0]).unwrap_or_default()
            )
        });
        work.postpone_unless(|step| lacking(step).is_none());
        steps.len()
    }

    /// Postpones the steps that a variable besides the lead has not reached, and counts them.
    fn await_others(&self, work: &mut Work) -> Result<usize> {
        let (lead, at_first) = (&self.variables.lead, work.pending);
        for other in &self.variables.others {
            let before = work.pending;
            work.postpone_unless(|step| other.position(lead, step).is_some());
            let is_idle = work.steps.is_empty() && work.again.is_empty();
            if !self.input_complete && !is_idle {
                other.find_written(&self.run.control)?;
                work.postpone_unless(|step| other.position(lead, step).is_some());
                let unwritten = other.unwritten_among(lead, &work.steps)?;
                work.postpone_unless(|step| !unwritten.contains(&step));
            }
            if work.pending > before {
                let domain = self.variables.domains.of_cell(other.field.first_cell);
                let whose =
                    if domain > 0 { format!(" of domain {}", domain + 1) } else { String::new() };
                let warning = format!(
                    "{} steps stay at -1 for a later run, because `{}`{whose} is not written that \
                     far; if it just ends in fill values, pass --input-complete",
                    work.pending - before,
                    other.name
                );
                self.run.control.warn(WarningKind::Pending, warning);
            }
        }
        Ok(work.pending - at_first)
    }

    /// Those of some steps, which may have been stored, whose files or chunks are gone.
    pub fn gone_among(&self, steps: &[usize], progress: &Progress) -> Result<BTreeSet<usize>> {
        let is_gone = |step: &usize| self.variables.may_be_gone(*step);
        let held: Vec<usize> =
            steps.iter().copied().filter(|&step| self.variables.hold(step)).collect();
        let Review { emptied, orphaned, .. } =
            self.engine.review(&held, &progress.records, self.repeated)?;
        Ok(steps.iter().copied().filter(is_gone).chain(emptied).chain(orphaned).collect())
    }

    /// Compares done steps with their records, but for those that were `seen` in this run.
    pub fn review(
        &self,
        progress: &Progress,
        newest: &Newest,
        seen: &BTreeSet<usize>,
    ) -> Result<Review> {
        let mut steps = newest.suspects.clone();
        // A restart may have brought another file for these.
        steps.extend(self.variables.lead.repeated_steps());
        for other in &self.variables.others {
            steps.extend(other.repeated_steps(&self.variables.lead));
        }
        if self.compares_all || self.variables.fields().all(Field::is_in_pieces) {
            steps.extend(self.run.asked.start..self.run.asked.end.min(progress.counts.len()));
        }
        if let Some(earlier) = self.variables.earlier().flatten().next() {
            earlier.add_followers(&mut steps, |step| progress.is_done(step));
        }
        let is_comparable = |&step: &usize| {
            progress.is_done(step)
                && progress.records.get(step).is(Flag::Known)
                && self.variables.hold(step)
                && !seen.contains(&step)
        };
        let steps: Vec<usize> = steps.into_iter().filter(is_comparable).collect();
        let mut review = self.engine.review(&steps, &progress.records, self.repeated)?;
        self.run.warn_of(WarningKind::Input, &review.emptied, |steps| {
            format!(
                "the input has no chunk left of {}, whose labels are kept; if they hold only fill \
                 values now, name them with --redo",
                steps.replacen(' ', " done ", 1)
            )
        });
        self.run.warn_of_orphans(&review.orphaned);
        review.unchanged.append(&mut review.orphaned);
        Ok(review)
    }

    /// Finds the end of each series in which it matters for these rising steps.
    fn find_written(
        &self,
        steps: &[usize],
        progress: &Progress,
        newest: &mut Newest,
    ) -> Result<WrittenTimes> {
        let (lead, axes) = (&self.variables.lead, &self.variables.lead.axes);
        let mut wanted = vec![None::<Range<usize>>; axes.n_series()];
        for &step in steps {
            let Moment { series, time } = axes.moment(step);
            wanted[series].get_or_insert(time..time).end = time + 1;
        }
        let later = steps.first().copied().unwrap_or(usize::MAX)..axes.n_steps();
        for step in later.filter(|&step| progress.is_final(step)) {
            let Moment { series, time } = axes.moment(step);
            wanted[series].take_if(|times| times.end <= time);
        }
        let searched = if self.input_complete { &[] } else { &wanted[..] };
        let written = WrittenTimes::find(lead, searched, &self.run.control)?;
        let n_times = axes.time.map_or(1, |axis| axes.shape[axis]);
        let mut is_settled: Vec<bool> = wanted.iter().map(Option::is_none).collect();
        for &step in steps {
            let Moment { series, time } = axes.moment(step);
            if !std::mem::replace(&mut is_settled[series], true) {
                let end = written.end(series).unwrap_or(n_times);
                let is_held = |later: &usize| {
                    self.variables.hold(step + (later - time) * axes.steps_per_time())
                };
                newest.reach(
                    series,
                    (time..end).rfind(is_held).map_or(end.min(time), |last| last + 1),
                );
            }
        }
        Ok(written)
    }
}
