//! Joins the stages into one run.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::bounded;
use parking_lot::Mutex;

use super::computation::Computation;
use super::plan::{Demands, Plan};
use super::reading::{Computed, Reading};
use super::review::{InputNow, inputs_now};
use super::schedule::by_time_chunk;
use super::source::Source;
use super::sync::Failure;
use super::writing::{Totals, Writing};
use crate::control::Control;
use crate::error::Result;
use crate::output::{Finished, Sink};
use crate::resources::{Workers, memory_budget};

pub(crate) struct Engine<'a> {
    sources: Vec<Source<'a>>,
    demands: Demands,
    memory: Option<u64>,
    plan: Plan,
    workers: &'a Workers,
    control: &'a Control,
}

impl<'a> Engine<'a> {
    /// Plans a run, or refuses one that cannot fit in `memory`. The steps are the first source's.
    pub fn new(
        sources: Vec<Source<'a>>,
        demands: Demands,
        memory: Option<u64>,
        workers: &'a Workers,
        control: &'a Control,
    ) -> Result<Self> {
        let plan = Plan::new(&sources, demands, workers.count(), memory_budget(memory), control)?;
        Ok(Self { sources, demands, memory, plan, workers, control })
    }

    /// An engine for other sources, while this one rests, within the same budget.
    pub fn beside(&self, sources: Vec<Source<'a>>) -> Result<Self> {
        let demands = Demands { fixed: self.demands.fixed, ..Demands::default() };
        Self::new(sources, demands, self.memory, self.workers, self.control)
    }

    /// Cuts rising steps into ranges that share no chunk of the first source.
    pub fn independent_ranges(&self, steps: &[usize]) -> Vec<Range<usize>> {
        let range = |steps: &[usize]| steps[0]..steps[steps.len() - 1] + 1;
        by_time_chunk(&self.sources[0], steps).map(range).collect()
    }

    /// Computes rising `steps`, and stores them.
    pub fn run<C: Computation>(
        &self,
        steps: &[usize],
        computation: &C,
        sink: &impl Sink<Outcome = C::Outcome>,
    ) -> Result<Totals> {
        let failure = Failure::new(self.control);
        let reading = self.reading(steps, computation, sink.work_per_step(), &failure);
        let writing = Writing {
            sink,
            plan: &self.plan,
            workers: self.workers,
            failure: &failure,
            control: self.control,
            check_input: &|| reading.check_absences(),
            totals: Mutex::default(),
        };
        let (to_write, results) = bounded(self.plan.steps);
        failure.stages(|stages| {
            stages.spawn(|| {
                writing.run(steps.len(), results);
                Ok(())
            });
            reading.run(self.workers, steps, &{ to_write });
        });
        let bytes_read = reading.bytes_read.load(Relaxed);
        failure.result().map(|()| Totals { bytes_read, ..writing.totals.into_inner() })
    }

    /// Computes rising `steps`, stores nothing, and returns what came of each, in any order.
    pub fn compute<C: Computation>(
        &self,
        steps: &[usize],
        computation: &C,
    ) -> Result<Vec<(Finished, C::Outcome)>> {
        let (failure, mut outcomes) = (Failure::new(self.control), Vec::new());
        let reading = self.reading(steps, computation, 0, &failure);
        let (to_caller, results) = bounded::<Computed<C::Outcome>>(self.plan.steps);
        failure.stages(|stages| {
            stages.spawn(|| {
                outcomes.extend(results.iter().map(|(finished, outcome, _)| (finished, outcome)));
                Ok(())
            });
            reading.run(self.workers, steps, &{ to_caller });
        });
        failure.result()?;
        reading.check_absences().map(|()| outcomes)
    }

    /// What these steps would be read from now. No chunk is read to find out.
    pub fn inputs_now(&self, steps: &[usize]) -> Result<Vec<InputNow>> {
        inputs_now(&self.sources, steps, self.control)
    }

    fn reading<'r, C: Computation>(
        &'r self,
        steps: &[usize],
        computation: &'r C,
        work_of_sink: usize,
        failure: &'r Failure,
    ) -> Reading<'r, C> {
        let rows = self.sources.iter().map(|source| source.rows.end).max().unwrap_or(0);
        let n_read = steps.iter().filter(|&&step| computation.reads(step)).count();
        let values = n_read * rows * self.sources[0].field.axes.n_cells();
        self.control.expect_work(values + steps.len() * work_of_sink);
        Reading {
            sources: &self.sources,
            computation,
            plan: &self.plan,
            failure,
            control: self.control,
            bytes_read: 0.into(),
            with_absence: Mutex::default(),
        }
    }
}
