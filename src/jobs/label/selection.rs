//! Decides which steps a run labels: those that are not done, and those whose input has changed.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::field::{Variables, WrittenTimes};
use crate::jobs::report::ranges;
use crate::output::Flag;
use crate::output::labels::Progress;
use crate::pipeline::{Engine, Newest, Work};
use crate::store::overlap;

pub(super) struct Selector<'a> {
    pub variables: &'a Variables,
    pub engine: &'a Engine<'a>,
    /// The steps that the job was asked for.
    pub asked: Range<usize>,
    /// Whether the newest steps are compared also where they lie outside those.
    pub looks_beyond: bool,
    /// Whether all done steps that were asked for are compared.
    pub compares_all: bool,
    pub input_complete: bool,
    pub control: &'a Control,
}

pub(super) struct Selection<'a> {
    pub work: Work,
    pub written: WrittenTimes,
    pub newest: Newest<'a>,
    /// The done steps that were compared, and whose input is as it was.
    pub unchanged: Vec<usize>,
}

impl<'a> Selector<'a> {
    pub fn select(&self, progress: &Progress) -> Result<Selection<'a>> {
        let (variables, axes) = (self.variables, &self.variables.lead.axes);
        // What is stored of a step whose input is gone is as good as it will get.
        let is_done = |step| {
            progress.is_done(step) || (progress.counts[step] >= 0 && variables.is_gone(step))
        };
        let mut work = Work::select(Some(&self.asked), axes.n_steps(), is_done, self.control);
        work.postpone_unless(|step| !variables.is_gone(step));
        variables.check_no_gaps(work.steps.iter().copied())?;
        let without_input = work.pending;
        if without_input > 0 {
            let warning = format!("{without_input} steps are not done, and their input is gone");
            self.control.warn(WarningKind::Pending, warning);
        }
        let mut newest = Newest::new(axes, &progress.records, |step| progress.is_done(step));
        let (changed, unchanged) = self.compare(progress, &newest, &BTreeSet::new())?;
        work.again = changed;
        let lagging = self.await_others(&mut work)?;
        let written = self.find_written(&work.to_read(), progress, &mut newest)?;
        work.postpone_unless(|step| written.has(axes.series_and_time(step)));
        if work.pending > without_input + lagging {
            let warning = format!(
                "{} steps at the end hold no data yet and stay at -1 for a later run; if the \
                 input is whole, pass --input-complete",
                work.pending - without_input - lagging
            );
            self.control.warn(WarningKind::Pending, warning);
        }
        let (settled, unchanged): (Vec<_>, _) = unchanged.into_iter().partition(|&step| {
            progress.provisional.contains(&step)
                && (self.input_complete || newest.is_followed(step))
        });
        work.again.extend(settled);
        work.again.sort_unstable();
        let later = axes.n_steps()..axes.n_steps() + variables.n_later_steps;
        (work.total, work.pending) = (later.end, work.pending + overlap(&later, &self.asked).len());
        Ok(Selection { work, written, newest, unchanged })
    }

    /// Postpones the steps that a variable besides the lead has not reached, and counts them.
    fn await_others(&self, work: &mut Work) -> Result<usize> {
        let (lead, at_first) = (&self.variables.lead, work.pending);
        for other in &self.variables.others {
            let before = work.pending;
            work.postpone_unless(|step| other.position(lead, step).is_some());
            let is_idle = work.steps.is_empty() && work.again.is_empty();
            if !self.input_complete && !is_idle {
                other.find_written(self.control)?;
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
                self.control.warn(WarningKind::Pending, warning);
            }
        }
        Ok(work.pending - at_first)
    }

    /// Compares done steps with their records, but for those that were `seen` in this run. Returns
    /// those whose input has changed, and those whose input has not.
    pub fn compare(
        &self,
        progress: &Progress,
        newest: &Newest,
        seen: &BTreeSet<usize>,
    ) -> Result<(Vec<usize>, Vec<usize>)> {
        let mut steps = newest.suspects.clone();
        // A restart may have brought another file for these.
        steps.extend(self.variables.lead.repeated_steps());
        for other in &self.variables.others {
            steps.extend(other.repeated_steps(&self.variables.lead));
        }
        if self.compares_all {
            steps.extend(self.asked.start..self.asked.end.min(progress.counts.len()));
        }
        let is_comparable = |&step: &usize| {
            progress.is_done(step)
                && progress.records.get(step).is(Flag::Known)
                && self.variables.hold(step)
                && (self.looks_beyond || self.asked.contains(&step))
                && !seen.contains(&step)
        };
        let steps: Vec<usize> = steps.into_iter().filter(is_comparable).collect();
        let (mut changed, mut unchanged, mut emptied) = (Vec::new(), Vec::new(), Vec::new());
        for (&step, now) in steps.iter().zip(self.engine.inputs_now(&steps)?) {
            match now.hash == progress.records.get(step).input {
                true => unchanged.push(step),
                false if now.has_chunks || self.input_complete => changed.push(step),
                false => emptied.push(step),
            }
        }
        if !emptied.is_empty() {
            let warning = format!(
                "the input has no chunk left of {} done steps{}, whose labels are kept; if they \
                 hold only fill values now, name them with --redo",
                emptied.len(),
                ranges(&emptied)
            );
            self.control.warn(WarningKind::Input, warning);
        }
        Ok((changed, unchanged))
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
            let (series, time) = axes.series_and_time(step);
            wanted[series].get_or_insert(time..time).end = time + 1;
        }
        let is_final =
            |step: &usize| progress.is_done(*step) && !progress.provisional.contains(step);
        for step in (steps.first().copied().unwrap_or(usize::MAX)..axes.n_steps()).filter(is_final)
        {
            let (series, time) = axes.series_and_time(step);
            wanted[series].take_if(|times| times.end <= time);
        }
        let searched = if self.input_complete { &[] } else { &wanted[..] };
        let written = WrittenTimes::find(lead, searched, self.control)?;
        let n_times = axes.time.map_or(1, |axis| axes.shape[axis]);
        let mut is_settled: Vec<bool> = wanted.iter().map(Option::is_none).collect();
        for &step in steps {
            let (series, time) = axes.series_and_time(step);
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
