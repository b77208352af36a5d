//! Runs the stages at once, joined by bounded channels.
//!
//! ```text
//! order reads ─▶ fetch ─▶ decode, threshold, label ─▶ paint, encode ─▶ write ─▶ mark as done
//!  (1 thread)   (many)             (rayon)               (rayon)       (many)    (1 thread)
//! ```
//!
//! Threads of their own do all the waiting. They take a permit before they hand work to rayon, and
//! the channels that rayon sends to have room for every permit, so computing never blocks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, bounded};

use super::plan::{Batch, Plan, batches};
use super::reading::{Labelled, OpenBatch, Reader};
use super::sync::{Failure, Gate, Permit, pass};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::output::labels::{Canvases, Painter};
use crate::output::labels::{Finished, LabelWriter};

use crate::resources::Workers;
use crate::store::Fetched;

#[derive(Default)]
pub(crate) struct Totals {
    pub steps: AtomicU64,
    pub components: AtomicU64,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
}

pub(crate) struct Run<'a> {
    pub reader: Reader<'a>,
    pub writer: &'a LabelWriter<'a>,
    pub plan: &'a Plan,
    pub totals: &'a Totals,
    pub control: &'a Control,
}

enum Read {
    Begin(Batch),
    /// Chunks of the latest batch, and where the first one's bytes arrive if it is fetched ahead.
    Chunks(Vec<Vec<usize>>, Option<Receiver<Fetched>>),
}

struct Fetch {
    part: usize,
    index: Vec<usize>,
    reply: Sender<Fetched>,
}

struct Write {
    key: String,
    bytes: Bytes,
    step: Arc<StepInWriting>,
    _permit: Permit,
}

struct StepInWriting {
    finished: Finished,
    objects_left: AtomicU64,
}

impl Run<'_> {
    pub fn stream(&self, workers: &Workers, steps: &[usize]) -> Result<()> {
        let (plan, axes) = (self.plan, &self.reader.field.axes);
        // Each value is passed twice: on the way in, and on the way out.
        self.control.expect_work(2 * steps.len() * axes.n_levels() * axes.n_cells());
        let failure = Failure::new(self.control);
        let painter = Painter::new(axes, &self.writer.labels);
        let (to_decode, reads) = bounded(plan.read_ahead.max(16));
        let (to_fetch, fetches) = bounded(0);
        let (to_paint, labelled) = bounded(plan.steps);
        let (to_write, writes) = bounded(plan.objects);
        let (to_mark, finished) = bounded(4096);
        let ahead = Gate::new(plan.read_ahead.max(1));
        std::thread::scope(|threads| {
            let (failure, painter, ahead) = (&failure, &painter, &ahead);
            let spawn = |stage: Box<dyn FnOnce() -> Result<()> + Send>| {
                let started =
                    std::thread::Builder::new().spawn_scoped(threads, move || failure.watch(stage));
                failure.watch(|| {
                    started.map(drop).map_err(|error| Error::storage("start", "a thread", error))
                });
            };
            spawn(Box::new(move || self.order_reads(steps, ahead, &to_decode, &to_fetch)));
            spawn(Box::new(move || self.mark(workers, &finished)));
            spawn(Box::new(move || self.paint(workers, painter, labelled, to_write, failure)));
            for fetches in std::iter::repeat_n(fetches, plan.read_ahead) {
                spawn(Box::new(move || self.fetch(&fetches, failure)));
            }
            let writers = plan.objects.min(steps.len() * painter.n_objects());
            for (writes, to_mark) in std::iter::repeat_n((writes, to_mark), writers) {
                spawn(Box::new(move || self.write(&writes, &to_mark)));
            }
            failure.watch(|| self.decode(workers, reads, to_paint, failure));
        });
        failure.into_result()?;
        self.reader
            .extremes
            .warning()
            .into_iter()
            .for_each(|warning| self.control.warn(WarningKind::Threshold, warning));
        Ok(())
    }

    fn order_reads(
        &self,
        steps: &[usize],
        ahead: &Gate,
        to_decode: &Sender<(Read, Option<Permit>)>,
        to_fetch: &Sender<Fetch>,
    ) -> Result<()> {
        let field = self.reader.field;
        for batch in batches(field, steps, self.plan.batch) {
            let (part, mut chunks) = (batch.part, batch.chunks(field).peekable());
            pass(to_decode, (Read::Begin(batch), None))?;
            while chunks.peek().is_some() {
                let task: Vec<_> = chunks.by_ref().take(self.plan.chunks_per_task).collect();
                let (mut arrival, mut permit) = (None, None);
                if self.plan.read_ahead > 0 {
                    let (reply, receiver) = bounded(1);
                    (arrival, permit) = (Some(receiver), Some(ahead.enter(self.control)?));
                    pass(to_fetch, Fetch { part, index: task[0].clone(), reply })?;
                }
                pass(to_decode, (Read::Chunks(task, arrival), permit))?;
            }
        }
        Ok(())
    }

    fn fetch(&self, fetches: &Receiver<Fetch>, failure: &Failure) -> Result<()> {
        for Fetch { part, index, reply } in fetches {
            // The error is recorded before `reply` is dropped, which the decoder would report.
            failure.watch(|| pass(&reply, self.fetch_chunk(part, &index)?));
            self.control.check()?;
        }
        Ok(())
    }

    fn fetch_chunk(&self, part: usize, index: &[usize]) -> Result<Fetched> {
        let fetched = match self.reader.written.take_probed(part, index) {
            Some(chunk) => Fetched::Decoded(chunk),
            None => self.reader.field.files[part].array.fetch(index)?,
        };
        self.totals.bytes_read.fetch_add(fetched.bytes() as u64, Relaxed);
        Ok(fetched)
    }

    fn decode(
        &self,
        workers: &Workers,
        reads: Receiver<(Read, Option<Permit>)>,
        to_paint: Sender<Labelled>,
        failure: &Failure,
    ) -> Result<()> {
        let (steps, decoders, to_paint) =
            (Gate::new(self.plan.steps), Gate::new(self.plan.decoders), &{ to_paint });
        workers.0.in_place_scope(|pool| {
            let mut open = None;
            for (read, _ahead) in reads {
                let (chunks, arrival) = match read {
                    Read::Begin(batch) => {
                        let permits = batch
                            .steps
                            .iter()
                            .map(|_| steps.enter(self.control))
                            .collect::<Result<_>>()?;
                        open =
                            Some(Arc::new(OpenBatch::new(batch, permits, &self.reader.field.axes)));
                        continue;
                    }
                    Read::Chunks(chunks, arrival) => (chunks, arrival),
                };
                let mut arrived = arrival
                    .map(|arrival| arrival.recv().map_err(|_| Error::Interrupted))
                    .transpose()?;
                let (permit, batch) =
                    (decoders.enter(self.control)?, open.clone().ok_or(Error::Interrupted)?);
                let mut read_one = move |index: Vec<usize>| {
                    self.control.check()?;
                    let fetched =
                        arrived.take().map_or_else(|| self.fetch_chunk(batch.part, &index), Ok)?;
                    self.reader.absorb(&batch, &index, fetched, &|step| pass(to_paint, step))
                };
                pool.spawn(move |_| {
                    failure.watch(|| chunks.into_iter().try_for_each(&mut read_one));
                    drop(permit);
                });
            }
            Ok(())
        })
    }

    fn paint(
        &self,
        workers: &Workers,
        painter: &Painter,
        labelled: Receiver<Labelled>,
        to_write: Sender<Write>,
        failure: &Failure,
    ) -> Result<()> {
        let (objects, to_write) = (Gate::new(self.plan.objects), &{ to_write });
        workers.0.in_place_scope(|pool| {
            for step in labelled {
                let finished = step.finished;
                if finished.is_provisional {
                    if !self.writer.begin_provisional(finished.step)? {
                        continue;
                    }
                    self.control.warn(WarningKind::Pending,
                        "the last time with data is partly unwritten, which was read as fill values; the next run labels it \
                         again, unless you pass --input-complete",
                    );
                }
                let writing = Arc::new(StepInWriting { finished, objects_left: (painter.n_objects() as u64).into() });
                let step = Arc::new((Canvases::default(), step));
                for index in painter.objects(finished.step) {
                    let (permit, step, writing) = (objects.enter(self.control)?, step.clone(), writing.clone());
                    pool.spawn(move |_| failure.watch(|| {
                        let bytes = painter.encode(&step.1.labels, &step.0, &index, self.control)?;
                        drop(step);
                        let key = self.writer.labels.object_key(&index);
pass(to_write, Write { key, bytes, step: writing, _permit: permit })
                    }));
                }
            }
            Ok(())
        })
    }

    fn write(&self, writes: &Receiver<Write>, to_mark: &Sender<Finished>) -> Result<()> {
        for Write { key, bytes, step, _permit } in writes {
            self.control.check()?;
            self.totals.bytes_written.fetch_add(bytes.len() as u64, Relaxed);
            self.writer.store.write(&key, bytes)?;
            if step.objects_left.fetch_sub(1, std::sync::atomic::Ordering::AcqRel) == 1 {
                pass(to_mark, step.finished)?;
            }
        }
        Ok(())
    }

    /// Sets up the store while the first steps are computed, then marks finished steps in batches.
    fn mark(&self, workers: &Workers, finished: &Receiver<Finished>) -> Result<()> {
        self.writer.prepare(workers, self.control)?;
        // Some object stores allow one write a second to an object.
        let pause = Duration::from_millis(if self.writer.store.is_remote() { 1000 } else { 100 });
        let mut next = Instant::now();
        while let Ok(first) = finished.recv() {
            let mut steps = vec![first];
            while let Ok(step) = finished.recv_deadline(next) {
                steps.push(step);
            }
            let field = self.reader.field;
            let doubtful = steps
                .iter()
                .filter(|step| step.saw_absence)
                .map(|step| field.locate(field.axes.position(step.step)).0);
            doubtful
                .collect::<BTreeSet<_>>()
                .into_iter()
                .try_for_each(|part| field.files[part].array.check_present())?;
            self.writer.mark(&steps)?;
            next = Instant::now() + pause;
            self.totals.steps.fetch_add(steps.len() as u64, Relaxed);
            self.totals
                .components
                .fetch_add(steps.iter().map(|step| u64::from(step.n_components)).sum(), Relaxed);
        }
        Ok(())
    }
}
