//! Takes finished steps to a sink: gathers, encodes and writes them, and marks them as done.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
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

/// In a run of so many steps, objects up to this size wait for the next marking, and are stored
/// together. A sync for each would cost more than labelling them.
const MANY_STEPS: usize = 32;
const SMALL_BYTES: usize = 256 << 10;

/// More threads would only wait for each other at a local disk.
const LOCAL_WRITERS: usize = 32;

/// That may wait for the marking.
const MESSAGES: usize = 4096;

enum ToMark {
    Stored(Vec<Finished>),
    Waiting(InWriting),
}

struct InWriting {
    object: Encoded,
    /// Of its unit.
    objects_left: Arc<AtomicUsize>,
}

impl InWriting {
    /// Counts off the object when it is stored, and returns the unit's steps if it was the last.
    fn count_off(self) -> Option<Vec<Finished>> {
        (self.objects_left.fetch_sub(1, AcqRel) == 1).then_some(self.object.steps)
    }
}

struct Write {
    one: InWriting,
    _permit: Permit,
}

/// What a run got done.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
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
    #[serde(skip)]
    pub first_decoded: Option<Instant>,
    #[serde(skip)]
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
        if step.fate == Fate::Overtaken {
            return;
        }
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
    /// Must pass before any step is written or marked.
    pub check_input: &'a (dyn Fn() -> Result<()> + Sync),
    pub marked: Mutex<Marked>,
    /// The bytes that small objects may still take while they wait.
    pub room: AtomicUsize,
}

impl<S: Sink> Writing<'_, S> {
    /// Returns when `results` has ended and all is marked, or the run has failed.
    pub fn run(&self, n_steps: usize, results: Receiver<Computed<S::Outcome>>) {
        let (to_write, writes) = bounded(self.plan.objects);
        let (to_mark, finished) = bounded(MESSAGES + 2 * self.plan.objects);
        if n_steps >= MANY_STEPS && self.sink.gains_by_batches() {
            self.room.store(self.plan.waiting_bytes, Relaxed);
        }
        let writers = self.plan.objects.min(n_steps * self.sink.n_objects());
        let writers =
            if self.sink.store().has_latency() { writers } else { writers.min(LOCAL_WRITERS) };
        self.failure.stages(|stages| {
            stages.spawn(move || self.mark(&finished));
            let written = to_mark.clone();
            stages.spawn_many(writers, move || self.write(&writes, &written));
            let (to_write, to_mark) = (&{ to_write }, &{ to_mark });
            let encode =
                |pool: &_| self.failure.watch(|| self.encode(pool, results, to_write, to_mark));
            self.workers.pool.in_place_scope(encode);
        });
    }

    fn encode<'pool>(
        &'pool self,
        pool: &rayon::Scope<'pool>,
        results: Receiver<Computed<S::Outcome>>,
        to_write: &'pool Sender<Write>,
        to_mark: &'pool Sender<ToMark>,
    ) -> Result<()> {
        let (objects, n_objects) = (Gate::new(self.plan.objects), self.sink.n_objects());
        let spawn = |held: Arc<(S::Unit, Arc<Permit>)>| -> Result<()> {
            let objects_left = Arc::new(AtomicUsize::new(n_objects));
            for object in 0..n_objects {
                let permit = objects.enter(self.control)?;
                let (held, objects_left) = (held.clone(), objects_left.clone());
                let encode = move || {
                    let object = self.sink.encode(&held.0, object, self.control)?;
                    drop(held);
                    self.marked.lock().totals.last_encoded = Some(Instant::now());
                    let one = InWriting { object, objects_left };
                    // This thread must not wait for the marking, which may be waiting for it.
                    if to_mark.len() < MESSAGES && self.may_wait(one.object.bytes.len()) {
                        return pass(to_mark, ToMark::Waiting(one));
                    }
                    pass(to_write, Write { one, _permit: permit })
                };
                pool.spawn(move |_| self.failure.watch(encode));
            }
            Ok(())
        };
        for (finished, outcome, permit) in results {
            let (mut gathered, permit) = (self.sink.gather(finished, outcome)?, Arc::new(permit));
            loop {
                match gathered {
                    Gathered::Nothing => break,
                    Gathered::Stored(step) => pass(to_mark, ToMark::Stored(vec![step]))?,
                    Gathered::Unit(unit) => spawn(Arc::new((unit, permit.clone())))?,
                }
                gathered = self.sink.gather_more()?;
            }
        }
        Ok(())
    }

    fn may_wait(&self, bytes: usize) -> bool {
        let take = |room: usize| room.checked_sub(bytes.max(1));
        bytes <= SMALL_BYTES && self.room.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// Returns their bytes.
    fn store(&self, objects: &[&Encoded]) -> Result<usize> {
        (self.check_input)()?;
        self.sink.write(objects)?;
        let bytes: usize = objects.iter().map(|object| object.bytes.len()).sum();
        self.marked.lock().totals.bytes_written += bytes as u64;
        Ok(bytes)
    }

    /// Stores the objects that have waited, and returns all steps that are whole now.
    fn write_waiting(&self, messages: Vec<ToMark>) -> Result<Vec<Finished>> {
        let waiting = messages.iter().filter_map(|message| match message {
            ToMark::Waiting(one) => Some(&one.object),
            ToMark::Stored(_) => None,
        });
        self.room.fetch_add(self.store(&waiting.collect::<Vec<_>>())?, Relaxed);
        let whole = |message| match message {
            ToMark::Waiting(one) => one.count_off().unwrap_or_default(),
            ToMark::Stored(steps) => steps,
        };
        Ok(messages.into_iter().flat_map(whole).collect())
    }

    fn write(&self, writes: &Receiver<Write>, to_mark: &Sender<ToMark>) -> Result<()> {
        for Write { one, _permit } in writes {
            self.control.check()?;
            self.store(&[&one.object])?;
            one.count_off().map_or(Ok(()), |steps| pass(to_mark, ToMark::Stored(steps)))?;
        }
        Ok(())
    }

    /// Sets up the output while the first steps are computed, then marks finished steps in batches.
    fn mark(&self, finished: &Receiver<ToMark>) -> Result<()> {
        self.sink.prepare(self.workers, self.control)?;
        // Some object stores allow one write a second to an object.
        let pause = Duration::from_millis(if self.sink.store().is_remote() { 1000 } else { 100 });
        let mut next = Instant::now();
        while let Ok(first) = finished.recv() {
            let more = std::iter::from_fn(|| finished.recv_deadline(next).ok());
            let mut steps = self.write_waiting(std::iter::once(first).chain(more).collect())?;
            if steps.is_empty() {
                continue;
            }
            self.sink.mark(&mut steps)?;
            next = Instant::now() + pause;
            let mut marked = self.marked.lock();
            for step in &steps {
                marked.totals.count(step);
                marked.steps.push(step.step);
            }
        }
        self.control.check()
    }
}
