//! Joins the stages into one run.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_channel::bounded;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::computation::Computation;
use super::plan::{Demands, Plan};
use super::reading::{Computed, Reading};
use super::review::{Review, review};
use super::schedule::by_time_chunk;
use super::source::{Source, n_cells};
use super::sync::Failure;
use super::writing::{Marked, Totals, Writing};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::input::field::RepeatedTimes;
use crate::output::{Finished, Records, Sink};
use crate::resources::Workers;

pub(crate) struct Engine<'a> {
    sources: Vec<Source<'a>>,
    demands: Demands,
    workers: &'a Workers,
    control: &'a Control,
}

pub(crate) struct Attempt<'a> {
    engine: &'a Engine<'a>,
    pub retry: u32,
    /// Whether nothing that it had in flight could be done without.
    is_least: bool,
    /// By this attempt and those before it.
    marked: FxHashSet<usize>,
    totals: Totals,
}

impl Attempt<'_> {
    /// Computes rising `steps`, and stores them in the sink.
    pub fn run<C: Computation>(
        &mut self,
        steps: &[usize],
        computation: &C,
        sink: &impl Sink<Outcome = C::Outcome>,
    ) -> Result<()> {
        let (engine, plan) = (self.engine, self.engine.plan(self.retry)?);
        self.is_least = plan.is_least();
        if self.retry > 0 {
            // Alone, it has all the memory.
            sink.prepare(engine.workers, engine.control)?;
        }
        let (marked, result) = engine.attempt(&plan, steps, computation, sink);
        self.totals.add(marked.totals);
        self.marked.extend(marked.steps);
        result
    }
}

impl<'a> Engine<'a> {
    /// Refuses a job that cannot fit in its budget. The steps are the first source's.
    pub fn new(
        sources: Vec<Source<'a>>,
        demands: Demands,
        workers: &'a Workers,
        control: &'a Control,
    ) -> Result<Self> {
        let engine = Self { sources, demands, workers, control };
        engine.plan(0).map(|_| engine)
    }

    fn plan(&self, retry: u32) -> Result<Plan> {
        Plan::new(&self.sources, self.demands, self.workers.count(), retry, self.control)
    }

    /// What a run takes with as little in flight as can be.
    pub fn least_bytes(&self) -> Result<usize> {
        self.plan(0).map(|plan| plan.least_bytes)
    }

    /// An engine for other sources, while this one rests, within the same budget.
    pub fn beside(&self, sources: Vec<Source<'a>>) -> Result<Self> {
        let demands = Demands { fixed: self.demands.fixed, ..Demands::default() };
        Self::new(sources, demands, self.workers, self.control)
    }

    /// Cuts rising steps into groups that share no chunk of the first source.
    pub fn independent<'s>(&'s self, steps: &'s [usize]) -> Vec<&'s [usize]> {
        by_time_chunk(&self.sources[0], steps).collect()
    }

    /// Computes rising `steps`, and stores them in the sink that `sink_for` makes for them. If the
    /// values take more memory than planned, the rest is done with less in flight.
    pub fn run<C: Computation, S: Sink<Outcome = C::Outcome>>(
        &self,
        steps: &[usize],
        computation: &C,
        sink_for: impl Fn(&[usize]) -> S,
    ) -> Result<Totals> {
        let mut left = steps.to_vec();
        self.persist(|attempt| {
            left.retain(|step| !attempt.marked.contains(step));
            attempt.run(&left, computation, &sink_for(&left))
        })
    }

    /// Repeats `work` with less in flight, for as long as it runs out of memory and that can help.
    pub fn persist(&self, mut work: impl FnMut(&mut Attempt) -> Result<()>) -> Result<Totals> {
        let mut attempt = Attempt {
            engine: self,
            retry: 0,
            is_least: true,
            marked: FxHashSet::default(),
            totals: Totals::default(),
        };
        loop {
            match work(&mut attempt) {
                Err(Error::Memory { .. }) if attempt.retry == 0 || !attempt.is_least => {
                    self.control.resume();
                }
                Err(Error::Memory { needed, allowed, .. }) => {
                    return Err(Error::Memory { needed, allowed, is_midway: true });
                }
                other => return other.map(|()| attempt.totals),
            }
            (attempt.retry, attempt.is_least) = (attempt.retry + 1, true);
        }
    }

    fn attempt<C: Computation>(
        &self,
        plan: &Plan,
        steps: &[usize],
        computation: &C,
        sink: &impl Sink<Outcome = C::Outcome>,
    ) -> (Marked, Result<()>) {
        let failure = Failure::new(self.control);
        let reading = self.reading(plan, steps, computation, sink.work_per_step(), &failure);
        let writing = Writing {
            sink,
            plan,
            workers: self.workers,
            failure: &failure,
            control: self.control,
            check_input: &|| reading.check_absences(),
            marked: Mutex::default(),
            room: 0.into(),
        };
        let (to_write, results) = bounded(plan.steps);
        failure.watch(|| {
            let _reserved = self.control.ledger.charge(plan.reserved_bytes)?;
            failure.stages(|stages| {
                stages.spawn(|| {
                    writing.run(steps.len(), results);
                    Ok(())
                });
                reading.run(self.workers, steps, &{ to_write });
            });
            Ok(())
        });
        let mut marked = writing.marked.into_inner();
        marked.totals.bytes_read = reading.bytes_read.load(Relaxed);
        marked.totals.first_decoded = reading.first_decoded.get().copied();
        (marked, failure.result())
    }

    /// Computes rising `steps`, stores nothing, and returns what came of each, in any order.
    pub fn compute<C: Computation>(
        &self,
        steps: &[usize],
        computation: &C,
    ) -> Result<Vec<(Finished, C::Outcome)>> {
        let (failure, mut outcomes) = (Failure::new(self.control), Vec::new());
        let plan = self.plan(0)?;
        let reading = self.reading(&plan, steps, computation, 0, &failure);
        let (to_caller, results) = bounded::<Computed<C::Outcome>>(plan.steps);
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

    /// Compares what these steps would be read from now with their records. No chunk is read.
    pub fn review(
        &self,
        steps: &[usize],
        records: &Records,
        repeated: Option<RepeatedTimes>,
    ) -> Result<Review> {
        review(&self.sources, steps, records, repeated, self.control)
    }

    fn reading<'r, C: Computation>(
        &'r self,
        plan: &'r Plan,
        steps: &[usize],
        computation: &'r C,
        work_of_sink: usize,
        failure: &'r Failure,
    ) -> Reading<'r, C> {
        let rows = self.sources.iter().map(|source| source.rows.end).max().unwrap_or(0);
        let n_read = steps.iter().filter(|&&step| computation.reads(step)).count();
        let values = n_read * rows * n_cells(&self.sources);
        self.control.expect_work(values + steps.len() * work_of_sink);
        Reading {
            sources: &self.sources,
            computation,
            plan,
            failure,
            control: self.control,
            n_queued: 0.into(),
            bytes_read: 0.into(),
            first_decoded: OnceLock::new(),
            with_absence: Mutex::default(),
        }
    }
}
