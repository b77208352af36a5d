//! The phases of measuring: bring the table in step with its labels, and measure what is left.

use std::sync::OnceLock;

use super::measuring::Measuring;
use super::{MeasureJob, geometry};
use crate::control::WarningKind;
use crate::error::{Error, Result, catching};
use crate::input::field::{Aligned, Order, plausibility};
use crate::jobs::run::{Run, Spread};
use crate::jobs::tasks::{Phase, Ran, Task};
use crate::output::Flag;
use crate::output::table::{Table, TableSink};
use crate::pipeline::{Engine, Newest, Review, Totals, Work};

pub(super) struct Phases<'a> {
    pub job: &'a MeasureJob,
    pub measuring: Measuring<'a>,
    pub engine: &'a Engine<'a>,
    /// Of the cells, which the variables must have too.
    pub order: Order<'a>,
    pub run: &'a Run<'a>,
}

impl Phases<'_> {
    pub fn lead(&self, mut table: Table) -> Result<Ran> {
        let (run, Run { workers, control, asked, .. }) = (self.run, self.run);
        let Measuring { labels, newest, .. } = self.measuring;
        workers.run(|| table.drop_lost_parts(control))?;
        let (table, axes) = (&table, &labels.field.axes);
        let mut work =
            Work::select(asked, axes.n_steps(), |step| table.progress.is_done(step), control);
        work.steps.retain(|&step| labels.progress.is_shown(step) || !labels.progress.is_gap(step));
        work.postpone_unless(|step| labels.progress.is_shown(step));
        workers.run(|| self.keep_without_variables(table, &mut work))?;
        let review = workers.run(|| self.review(table))?;
        work.again = review.changed;
        workers.run(|| self.await_variables(&mut work))?;

        let (steps, mut totals) = (work.to_read(), Totals::default());
        if !steps.is_empty() {
            table.hold.store.sweep();
            table.prepare()?;
        }
        table.drop_stale(asked, &steps, control)?;
        let passed = review.unchanged.into_iter().filter(|&step| !newest.holds(step));
        table.journal(control).clear(Flag::Watched, passed)?;
        let groups = table.by_part(&steps).collect();
        let phase = Spread {
            phase: Phase::Measure,
            groups,
            hold: &table.hold,
            progress: Some(&table.progress),
        };
        run.spread(
            phase,
            || self.measure(table, &steps),
            |part| {
                totals.add(part);
                Ok(())
            },
        )?;
        table.finish()?;
        Ok(run.end(&work, &totals, labels.series()?.sizes()))
    }

    pub fn work(&self, mut table: Table, task: &Task) -> Result<Ran> {
        // A table in memory is the task's own.
        if !table.hold.store.is_in_memory() {
            table.hold.adopt(&task.ticket)?;
        }
        table.progress.reopened.extend(&task.open);
        let mut work = Work { steps: task.steps.clone(), ..Work::default() };
        work.postpone_unless(|step| self.measuring.labels.progress.is_shown(step));
        self.run.workers.run(|| self.await_variables(&mut work))?;
        Ran::answering(&self.measure(&table, &work.steps)?)
    }

    fn is_held(&self, step: usize) -> bool {
        let Measuring { labels, variables, .. } = self.measuring;
        variables.iter().all(|variable| variable.position(&labels.field, step).is_some())
    }

    /// Takes the steps whose variables are gone out of the work. The rows that they have stay.
    fn keep_without_variables(&self, table: &Table, work: &mut Work) -> Result<()> {
        let Measuring { labels, variables, .. } = self.measuring;
        let progress = &table.progress;
        let begun = work.steps.iter().copied().filter(|&step| !progress.is_blank(step));
        let (held, mut gone): (Vec<_>, Vec<_>) = begun.partition(|&step| self.is_held(step));
        let mut emptied = Vec::new();
        if !variables.is_empty() {
            let review = self.engine.review(&held, &progress.records, self.job.repeated_times)?;
            emptied = review.emptied;
            gone.extend(emptied.iter().chain(&review.orphaned));
            gone.sort_unstable();
        }
        gone.retain(|&step| table.may_have_rows(step));
        let kept = table.keep_rows(&gone, &self.run.control)?;
        work.steps.retain(|step| kept.binary_search(step).is_err());
        work.skipped += kept.len();
        // Without an earlier result, variables without chunks may just be all fill values.
        emptied.retain(|&step| {
            let had_rows = progress.records.get(step).is(Flag::Known) || progress.is_dropped(step);
            had_rows && !self.job.input_complete
        });
        let is_gone = |&step: &usize| {
            let is_lacking = |one: &Aligned| {
                let is_given_up = self.job.input_complete && one.field.is_in_pieces();
                one.begins_after(&labels.field, step)
                    || (is_given_up && one.position(&labels.field, step).is_none())
            };
            emptied.binary_search(&step).is_ok() || variables.iter().any(is_lacking)
        };
        let gaps: Vec<usize>;
        (gaps, work.steps) = work.steps.iter().partition(|step| is_gone(step));
        self.run.warn_of(WarningKind::Input, &gaps, |steps| {
            format!(
                "{steps} are not measured, and their variables are gone; they are gaps in the table"
            )
        });
        let check = |variable: &Aligned| {
            work.steps.iter().try_for_each(|&step| variable.check_no_gap(&labels.field, step))
        };
        variables.iter().try_for_each(check)
    }

    /// Compares the newest done steps with their variables.
    fn review(&self, table: &Table) -> Result<Review> {
        let (Measuring { labels, variables, .. }, progress) = (self.measuring, &table.progress);
        let is_comparable = |&step: &usize| {
            let was_read = !variables.is_empty() && labels.progress.counts[step] > 0;
            was_read && progress.records.get(step).has_input() && self.is_held(step)
        };
        let mut suspects = Newest::new(&labels.field.axes, progress).suspects;
        if !variables.is_empty() && variables.iter().all(|one| one.field.is_in_pieces()) {
            suspects.extend((0..labels.field.axes.n_steps()).filter(|&at| progress.is_done(at)));
        }
        if let Some(earlier) = variables.iter().find_map(|one| one.earlier.as_ref()) {
            earlier.add_followers(&mut suspects, |step| progress.is_done(step));
        }
        let (steps, others): (Vec<_>, Vec<_>) = suspects
            .into_iter()
            .filter(|step| self.run.asked.contains(step))
            .partition(is_comparable);
        let mut review = self.engine.review(&steps, &progress.records, self.job.repeated_times)?;
        self.run.warn_of_orphans(&review.orphaned);
        review.unchanged.extend(others.iter().chain(&review.emptied).chain(&review.orphaned));
        Ok(review)
    }

    /// Postpones the steps whose variables are not written yet.
    fn await_variables(&self, work: &mut Work) -> Result<()> {
        let (Measuring { labels, variables, .. }, control) = (self.measuring, &self.run.control);
        for variable in variables {
            let is_whole =
                self.job.input_complete || variable.field.files[0].group.store.is_in_memory();
            if !is_whole && (!work.steps.is_empty() || !work.again.is_empty()) {
                variable.find_written(control)?;
            }
            work.postpone_unless(|step| variable.position(&labels.field, step).is_some());
        }
        if work.pending > 0 {
            let warning = format!(
                "{} steps are left for a later run, because their labels or variables are not \
                 written yet; if a variable just ends in fill values, pass --input-complete",
                work.pending
            );
            control.warn(WarningKind::Pending, warning);
        }
        Ok(())
    }

    fn measure(&self, table: &Table, steps: &[usize]) -> Result<Totals> {
        let (Measuring { labels, variables, shapes, .. }, Run { workers, control, .. }) =
            (self.measuring, self.run);
        for variable in variables {
            let positions = steps.iter().filter_map(|&step| variable.position(&labels.field, step));
            workers.run(|| {
                plausibility::check_later_cells(&variable.field, positions, self.order, control)
            })?;
        }
        let kept = geometry::room_to_keep(
            shapes,
            labels,
            table.by_part(steps).count(),
            self.engine.least_bytes()?,
            control,
        );
        if steps.is_empty() {
            return Ok(Totals::default());
        }
        // The geometry is loaded while the first labels are read.
        let loaded = OnceLock::new();
        let load = || shapes.grid.iter().try_for_each(|grid| grid.load(kept.is_some()));
        let await_geometry = || Result::clone(loaded.wait());
        let sink = |steps: &[usize]| TableSink::new(table, shapes, steps, &await_geometry, control);
        workers.pool.in_place_scope(|pool| {
            pool.spawn(|_| drop(loaded.set(catching(Error::Internal, load))));
            self.engine.run(steps, &self.measuring, sink)
        })
    }
}
