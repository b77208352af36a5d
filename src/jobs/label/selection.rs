//! Decides which steps a run labels: those that are not done, and those whose input has changed.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::field::{Field, WrittenTimes};
use crate::jobs::report::ranges;
use crate::output::Flag;
use crate::output::labels::Progress;
use crate::pipeline::{Engine, Newest, Work};

pub(super) struct Selector<'a> {
    pub field: &'a Field,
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
        let (field, axes) = (self.field, &self.field.axes);
        // What is stored of a step whose input is gone is as good as it will get.
        let is_done =
            |step| progress.is_done(step) || (progress.counts[step] >= 0 && !field.has_step(step));
        let mut work = Work::select(Some(&self.asked), axes.n_steps(), is_done, self.control);
        work.postpone_unless(|step| field.has_step(step));
        let without_input = work.pending;
        if without_input > 0 {
            let warning = format!("{without_input} steps are not done, and their input is gone");
            self.control.warn(WarningKind::Pending, warning);
        }
        let mut newest = Newest::new(axes, &progress.records, |step| progress.is_done(step));
        let (changed, unchanged) = self.compare(progress, &newest, &BTreeSet::new())?;
        work.again = changed;
        let written = self.find_written(&work.to_read(), progress, &mut newest)?;
        work.postpone_unless(|step| written.has(axes.series_and_time(step)));
        if work.pending > without_input {
            let warning = format!(
                "{} steps at the end hold no data yet and stay at -1 for a later run; if the \
                 input is whole, pass --input-complete",
                work.pending - without_input
            );
            self.control.warn(WarningKind::Pending, warning);
        }
        let (settled, unchanged): (Vec<_>, _) = unchanged.into_iter().partition(|&step| {
            progress.provisional.contains(&step)
                && (self.input_complete || newest.is_followed(step))
        });
        work.again.extend(settled);
        work.again.sort_unstable();
        Ok(Selection { work, written, newest, unchanged })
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
        steps.extend(self.field.repeated_steps());
        if self.compares_all {
            steps.extend(self.asked.start..self.asked.end.min(progress.counts.len()));
        }
        let is_comparable = |&step: &usize| {
            progress.is_done(step)
                && progress.records.get(step).is(Flag::Known)
                && self.field.has_step(step)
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
        let axes = &self.field.axes;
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
        let written = WrittenTimes::find(self.field, searched, self.control)?;
        let n_times = axes.time.map_or(1, |axis| axes.shape[axis]);
        for series in (0..wanted.len()).filter(|&series| wanted[series].is_some()) {
            newest.reach(series, written.end(series).unwrap_or(n_times));
        }
        Ok(written)
    }
}
