//! Joins the stages into one run.

use std::ops::Range;

use crossbeam_channel::bounded;

use super::computation::Computation;
use super::plan::{Demands, Plan};
use super::reading::Reading;
use super::schedule::by_time_chunk;
use super::source::Source;
use super::sync::Failure;
use super::writing::{Writing, Written};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::input::field::WrittenTimes;
use crate::output::Sink;
use crate::resources::{Workers, memory_budget};

/// What a run got done.
#[derive(Default)]
pub(crate) struct Totals {
    pub steps: u64,
    pub components: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

pub(crate) struct Engine<'a> {
    sources: Vec<Source<'a>>,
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
        Ok(Self { sources, plan, workers, control })
    }

    /// Spares a source the reading of the chunk that showed how far it is written.
    pub fn reusing_probe(mut self, source: usize, written: &'a WrittenTimes) -> Self {
        self.sources[source].written = Some(written);
        self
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
            written: Written::default(),
        };
        let (to_write, results) = bounded(self.plan.steps);
        failure.stages(|stages| {
            stages.spawn(|| {
                writing.run(steps.len(), results);
                Ok(())
            });
            reading.run(self.workers, steps, &{ to_write });
        });
        let Written { steps, components, bytes } = writing.written;
        failure.result().map(|()| Totals {
            steps: steps.into_inner(),
            components: components.into_inner(),
            bytes_read: reading.bytes_read.into_inner(),
            bytes_written: bytes.into_inner(),
        })
    }

    /// Computes one step, and stores nothing.
    pub fn compute<C: Computation>(&self, step: usize, computation: &C) -> Result<C::Outcome> {
        let (failure, (to_caller, result)) = (Failure::new(self.control), bounded(1));
        let reading = self.reading(&[step], computation, 0, &failure);
        reading.run(self.workers, &[step], &to_caller);
        failure.result()?;
        reading.check_absences()?;
        result.try_recv().map(|computed| computed.1).map_err(|_| Error::Interrupted)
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
            with_absence: parking_lot::Mutex::default(),
        }
    }
}
