//! Takes finished steps to a sink: gathers, encodes and writes them, and marks them as done.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::AcqRel};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::plan::Plan;
use super::reading::Computed;
use super::sync::{Failure, Gate, Permit, pass};
use crate::control::Control;
use crate::error::Result;
use crate::output::{Encoded, Fate, Finished, Gathered, Sink};
use crate::resources::Workers;

struct Write {
    object: Encoded,
    unit: Arc<UnitInWriting>,
    _permit: Permit,
}

struct UnitInWriting {
    steps: Vec<Finished>,
    objects_left: AtomicUsize,
}

/// What a run got done.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    /// Steps that were not done before.
    pub new: u64,
    /// Steps that were done before, and were read again.
    pub reread: u64,
    /// Those of them that did not stay as they were.
    pub redone: u64,
    /// In the new and the redone steps.
    pub components: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub first_decoded: Option<Instant>,
    pub last_encoded: Option<Instant>,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        self.new += other.new;
        self.reread += other.reread;
        self.redone += other.redone;
        self.components += other.components;
        self.bytes_read += other.bytes_read;
        self.bytes_written += other.bytes_written;
        self.first_decoded = self.first_decoded.or(other.first_decoded);
        self.last_encoded = self.last_encoded.max(other.last_encoded);
    }

    fn count(&mut self, step: &Finished) {
        self.new += u64::from(step.fate == Fate::New);
        self.reread += u64::from(step.fate != Fate::New);
        self.redone += u64::from(matches!(step.fate, Fate::Changed | Fate::Settled));
        self.components += if step.fate == Fate::Same { 0 } else { step.n_components.into() };
    }
}

#[derive(Default)]
pub(super) struct Marked {
    pub steps: Vec<usize>,
    pub totals: Totals,
}

pub(super) struct Writing<'a, S> {
    pub sink: &'a S,
    pub plan: &'a Plan,
    pub workers: &'a Workers,
    pub failure: &'a Failure<'a>,
    pub control: &'a Control,
    /// Must pass before any step is marked.
    pub check_input: &'a (dyn Fn() -> Result<()> + Sync),
    pub marked: Mutex<Marked>,
}

impl<S: Sink> Writing<'_, S> {
    /// Returns when `results` has ended and all is marked, or the run has failed.
    pub fn run(&self, n_steps: usize, results: Receiver<Computed<S::Outcome>>) {
        let (to_write, writes) = bounded(self.plan.objects);
        let (to_mark, finished) = bounded(4096);
        let writers = self.plan.objects.min(n_steps * self.sink.n_objects());
        self.failure.stages(|stages| {
            stages.spawn(move || self.mark(&finished));
            for (writes, to_mark) in std::iter::repeat_n((writes, to_mark.clone()), writers) {
                stages.spawn(move || self.write(&writes, &to_mark));
            }
            let to_write = &{ to_write };
            let encode = |pool: &_| {
                self.failure.watch(|| self.encode(pool, results, to_write, &{ to_mark }));
            };
            self.workers.0.in_place_scope(encode);
        });
    }

    fn encode<'pool>(
        &'pool self,
        pool: &rayon::Scope<'pool>,
        results: Receiver<Computed<S::Outcome>>,
        to_write: &'pool Sender<Write>,
        to_mark: &Sender<Vec<Finished>>,
    ) -> Result<()> {
        let (objects, n_objects) = (Gate::new(self.plan.objects), self.sink.n_objects());
        for (finished, outcome, permit) in results {
            let (steps, unit) = match self.sink.gather(finished, outcome)? {
                Gathered::Unit(steps, unit) => (steps, unit),
                Gathered::Nothing => continue,
                Gathered::Stored(step) => {
                    pass(to_mark, vec![step])?;
                    continue;
                }
            };
            let writing = Arc::new(UnitInWriting { steps, objects_left: n_objects.into() });
            let held = Arc::new((unit, permit));
            for object in 0..n_objects {
                let permit = objects.enter(self.control)?;
                let (held, unit) = (held.clone(), writing.clone());
                let encode = move || {
                    let object = self.sink.encode(&held.0, object, self.control)?;
                    drop(held);
                    self.marked.lock().totals.last_encoded = Some(Instant::now());
                    pass(to_write, Write { object, unit, _permit: permit })
                };
                pool.spawn(move |_| self.failure.watch(encode));
            }
        }
        Ok(())
    }

    fn write(&self, writes: &Receiver<Write>, to_mark: &Sender<Vec<Finished>>) -> Result<()> {
        for Write { object, unit, _permit } in writes {
            self.control.check()?;
            let stored = self.sink.write(object, &unit.steps, self.control)?;
            self.marked.lock().totals.bytes_written += stored as u64;
            if unit.objects_left.fetch_sub(1, AcqRel) == 1 {
                pass(to_mark, unit.steps.clone())?;
            }
        }
        Ok(())
    }

    /// Sets up the output while the first steps are computed, then marks finished steps in batches.
    fn mark(&self, finished: &Receiver<Vec<Finished>>) -> Result<()> {
        self.sink.prepare(self.workers, self.control)?;
        // Some object stores allow one write a second to an object.
        let pause = Duration::from_millis(if self.sink.store().is_remote() { 1000 } else { 100 });
        let mut next = Instant::now();
        while let Ok(mut steps) = finished.recv() {
            while let Ok(more) = finished.recv_deadline(next) {
                steps.extend(more);
            }
            (self.check_input)()?;
            self.sink.mark(&steps)?;
            next = Instant::now() + pause;
            let mut marked = self.marked.lock();
            for step in &steps {
                marked.totals.count(step);
                marked.steps.push(step.step);
            }
        }
        Ok(())
    }
}
