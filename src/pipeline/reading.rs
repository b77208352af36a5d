//! Fetches and decodes chunks, and computes each tile as soon as it has all that it waits for.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::{Mutex, RwLock};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::computation::Computation;
use super::plan::Plan;
use super::review::depth;
use super::schedule::{Batch, Event, PlannedTile, Schedule};
use super::source::{Origin, Source, n_cells};
use super::sync::{Failure, Gate, Permit, Promise, pass};
use super::tile::{ChunkName, Tile};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::output::{Finished, Input};
use crate::resources::{Workers, alone_if};
use crate::store::{Chunk, Fetched};

/// Work on more values than this holds its step up for too long to be left to one thread.
const MOST_VALUES_ALONE: usize = 8 << 20;

/// A finished step. It counts against the plan until the permit is dropped.
pub(super) type Computed<T> = (Finished, T, Permit);

type PromisedChunk<S> = Arc<Promise<Chunk, Arc<WaitingTile<S>>>>;
/// Kept when a tile has been computed.
type PromisedTurn<S> = Arc<Promise<(), Arc<WaitingTile<S>>>>;

struct OpenBatch<S> {
    origins: Vec<Vec<Origin>>,
    steps: RwLock<(Vec<S>, Vec<Permit>)>,
    /// For each step, the hash of what it is read from.
    inputs: Vec<AtomicU64>,
    tiles_left: AtomicUsize,
}

struct WaitingTile<S> {
    batch: Arc<OpenBatch<S>>,
    rows: Range<usize>,
    cells: Range<usize>,
    chunks: Mutex<FxHashMap<ChunkName, Chunk>>,
    /// Chunks, the tile before it, the preparation, and its own admission.
    awaited: AtomicUsize,
    computed: PromisedTurn<S>,
    _task: Arc<Permit>,
}

impl<S> WaitingTile<S> {
    /// Counts off one thing that the tile waits for, and says whether it was the last.
    fn count_off(&self) -> bool {
        self.awaited.fetch_sub(1, AcqRel) == 1
    }
}

enum Read<S> {
    Planned(Event<PromisedChunk<S>>),
    /// Chunks to fetch and decode.
    Local(Vec<(ChunkName, PromisedChunk<S>)>),
    /// A chunk that is being fetched ahead.
    Remote((ChunkName, PromisedChunk<S>), Receiver<Fetched>, Permit),
}

pub(super) struct Reading<'a, C> {
    pub sources: &'a [Source<'a>],
    pub computation: &'a C,
    pub plan: &'a Plan,
    pub failure: &'a Failure<'a>,
    pub control: &'a Control,
    /// The tasks that wait for a thread.
    pub n_queued: AtomicUsize,
    pub bytes_read: AtomicU64,
    pub first_decoded: OnceLock<Instant>,
    /// The sources and files with absent chunks that have not been checked since.
    pub with_absence: Mutex<BTreeSet<(usize, usize)>>,
}

impl<C: Computation> Reading<'_, C> {
    /// Returns when all steps have been sent, or the run has failed.
    pub fn run(&self, workers: &Workers, steps: &[usize], results: &Sender<Computed<C::Outcome>>) {
        let (to_admit, reads) = bounded(2 * self.plan.read_ahead.max(16));
        let (to_fetch, fetches) = bounded(0);
        self.failure.stages(|stages| {
            stages.spawn(move || self.order_reads(steps, &to_admit, &to_fetch));
            stages.spawn_many(self.plan.read_ahead, move || self.fetch_ahead(&fetches));
            workers
                .pool
                .in_place_scope(|pool| self.failure.watch(|| self.admit(pool, reads, results)));
        });
    }

    /// Fails if an array with absent chunks has gone, which makes all its chunks look absent.
    pub fn check_absences(&self) -> Result<()> {
        // Held throughout, so that no other thread goes on before the answer is in.
        let mut files = self.with_absence.lock();
        files.iter().try_for_each(|&(at, file)| self.sources[at].array(file).check_present())?;
        files.clear();
        Ok(())
    }

    fn order_reads(
        &self,
        steps: &[usize],
        to_admit: &Sender<Read<C::State>>,
        to_fetch: &Sender<(ChunkName, Sender<Fetched>)>,
    ) -> Result<()> {
        let Self { sources, plan, control, .. } = *self;
        let ahead = Gate::new(plan.read_ahead.max(1));
        let reads = &|step| self.computation.reads(step);
        Schedule { sources, plan, steps, reads, control }.run(|mut event| {
            let chunks: Vec<_> = match &mut event {
                Event::Tiles(tiles) => {
                    tiles.iter_mut().flat_map(|tile| tile.to_load.drain(..)).collect()
                }
                Event::Begin(_) => Vec::new(),
            };
            pass(to_admit, Read::Planned(event))?;
            if plan.read_ahead == 0 && !chunks.is_empty() {
                return pass(to_admit, Read::Local(chunks));
            }
            chunks.into_iter().try_for_each(|chunk| {
                let (permit, (reply, arrival)) = (ahead.enter(control)?, bounded(1));
                pass(to_fetch, (chunk.0.clone(), reply))?;
                pass(to_admit, Read::Remote(chunk, arrival, permit))
            })
        })
    }

    fn fetch_ahead(&self, fetches: &Receiver<(ChunkName, Sender<Fetched>)>) -> Result<()> {
        for (name, reply) in fetches {
            // The error is recorded before `reply` is dropped, which would be reported instead.
            self.failure.watch(|| pass(&reply, self.fetch(&name)?));
            self.control.check()?;
        }
        Ok(())
    }

    fn fetch(&self, name: &ChunkName) -> Result<Fetched> {
        self.control.check()?;
        let source = &self.sources[name.source];
        let fetched = match self.computation.take_read(name.source, name.file, &name.index) {
            Some(chunk) => Fetched::Decoded(chunk),
            None => match source.array(name.file).fetch(&name.index) {
                Err(Error::Damaged { .. }) if source.tolerates_damage => Fetched::Absent,
                other => other?,
            },
        };
        self.bytes_read.fetch_add(fetched.bytes() as u64, Relaxed);
        Ok(fetched)
    }

    /// Lets steps and tasks in, as far as the plan allows.
    fn admit<'pool>(
        &'pool self,
        pool: &rayon::Scope<'pool>,
        reads: Receiver<Read<C::State>>,
        results: &'pool Sender<Computed<C::Outcome>>,
    ) -> Result<()> {
        let (steps, tasks) = (Gate::new(self.plan.steps), Gate::new(self.plan.tasks));
        let spawn = |work: Box<dyn FnOnce() -> Result<()> + Send + 'pool>| {
            self.n_queued.fetch_add(1, Relaxed);
            pool.spawn(move |_| {
                self.n_queued.fetch_sub(1, Relaxed);
                self.failure.watch(work);
            });
        };
        // The latest batch, and its latest tile over each first cell.
        let (mut open, mut latest) = (None, FxHashMap::default());
        let mut prepared: Option<PromisedTurn<C::State>> = None;
        for read in reads {
            match read {
                Read::Planned(Event::Begin(batch)) => {
                    let (is_unread, batch) = (batch.n_tiles == 0, self.open(batch, &steps)?);
                    latest.clear();
                    open = Some(batch.clone());
                    if is_unread {
                        spawn(Box::new(move || self.finish(&batch, results)));
                    }
                }
                Read::Planned(Event::Tiles(tiles)) => {
                    let task = Arc::new(tasks.enter(self.control)?);
                    let batch = open.as_ref().ok_or(Error::Interrupted)?;
                    let prepared = prepared.get_or_insert_with(|| {
                        let ours = PromisedTurn::default();
                        let promise = ours.clone();
                        spawn(Box::new(move || self.prepare(&promise, results)));
                        ours
                    });
                    for tile in tiles {
                        let tile = self.enlist(tile, batch, &task, prepared, &mut latest);
                        if tile.count_off() {
                            spawn(Box::new(move || self.compute(tile, results)));
                        }
                    }
                }
                Read::Local(chunks) => spawn(Box::new(move || {
                    let chunks = chunks.into_par_iter().with_min_len(self.plan.tiles_per_task);
                    chunks.try_for_each(|(name, promise)| {
                        self.decode(&name, self.fetch(&name)?, promise, results)
                    })
                })),
                Read::Remote((name, promise), arrival, _ahead) => {
                    let fetched = arrival.recv().map_err(|_| Error::Interrupted)?;
                    spawn(Box::new(move || self.decode(&name, fetched, promise, results)));
                }
            }
        }
        Ok(())
    }

    fn prepare(
        &self,
        promise: &PromisedTurn<C::State>,
        results: &Sender<Computed<C::Outcome>>,
    ) -> Result<()> {
        self.computation.prepare()?;
        self.compute_ready(promise.keep(()), results)
    }

    /// Computes those of the tiles that were waiting for only one thing, which has now come.
    fn compute_ready(
        &self,
        mut tiles: Vec<Arc<WaitingTile<C::State>>>,
        results: &Sender<Computed<C::Outcome>>,
    ) -> Result<()> {
        tiles.retain(|tile| tile.count_off());
        tiles.into_par_iter().try_for_each(|tile| self.compute(tile, results))
    }

    fn open(&self, batch: Batch, gate: &Gate) -> Result<Arc<OpenBatch<C::State>>> {
        let permits =
            batch.steps.iter().map(|_| gate.enter(self.control)).collect::<Result<_>>()?;
        let states = batch.steps.iter().map(|&step| self.computation.begin(step)).collect();
        let steps = RwLock::new((states, permits));
        let inputs = batch.steps.iter().map(|_| AtomicU64::new(0)).collect();
        Ok(Arc::new(OpenBatch {
            origins: batch.origins,
            steps,
            inputs,
            tiles_left: batch.n_tiles.into(),
        }))
    }

    /// Makes a tile wait for its chunks, the preparation, and the tile before it if order matters.
    fn enlist(
        &self,
        planned: PlannedTile<PromisedChunk<C::State>>,
        batch: &Arc<OpenBatch<C::State>>,
        task: &Arc<Permit>,
        prepared: &PromisedTurn<C::State>,
        latest: &mut FxHashMap<usize, PromisedTurn<C::State>>,
    ) -> Arc<WaitingTile<C::State>> {
        let (PlannedTile { rows, cells, chunks, .. }, computed) = (planned, Arc::default());
        let before = self
            .plan
            .ordered_strips
            .and_then(|_| latest.insert(cells.start, Arc::clone(&computed)));
        let tile = Arc::new(WaitingTile {
            batch: batch.clone(),
            rows,
            cells,
            chunks: Mutex::default(),
            awaited: (chunks.len() + 3).into(),
            computed,
            _task: task.clone(),
        });
        for (name, promise) in chunks {
            if let Some(chunk) = promise.get_or_wait(tile.clone()) {
                tile.chunks.lock().insert(name, chunk);
                tile.count_off();
            }
        }
        for turn in [before.as_ref(), Some(prepared)] {
            if turn.is_none_or(|turn| turn.get_or_wait(tile.clone()).is_some()) {
                tile.count_off();
            }
        }
        tile
    }

    fn decode(
        &self,
        name: &ChunkName,
        fetched: Fetched,
        promise: PromisedChunk<C::State>,
        results: &Sender<Computed<C::Outcome>>,
    ) -> Result<()> {
        self.control.check()?;
        let source = &self.sources[name.source];
        let decode = |fetched| source.array(name.file).decode(&name.index, fetched);
        let chunk = match decode(fetched) {
            Err(Error::Damaged { .. }) if source.tolerates_damage => decode(Fetched::Absent)?,
            other => other?,
        };
        self.first_decoded.get_or_init(Instant::now);
        if chunk.is_absent {
            self.with_absence.lock().insert((name.source, name.file));
        }
        let tiles = promise.keep(chunk.clone());
        for tile in &tiles {
            tile.chunks.lock().insert(name.clone(), chunk.clone());
        }
        drop((chunk, promise));
        self.compute_ready(tiles, results)
    }

    /// Computes a tile, and then each that was waiting only for the one before.
    fn compute(
        &self,
        first: Arc<WaitingTile<C::State>>,
        results: &Sender<Computed<C::Outcome>>,
    ) -> Result<()> {
        let mut next = Some(first);
        while let Some(ready) = next {
            self.control.check()?;
            let tile = Tile {
                rows: ready.rows.clone(),
                cells: ready.cells.clone(),
                sources: self.sources,
                origins: &ready.batch.origins,
                chunks: std::mem::take(&mut ready.chunks.lock()),
            };
            for (step, input) in ready.batch.inputs.iter().enumerate() {
                input.fetch_add(tile.share_of_input(step), Relaxed);
            }
            // This thread may take on another tile of the batch while it waits inside `add`.
            let steps = ready.batch.steps.read_recursive();
            let n_rows = steps.0.len() * ready.rows.len();
            let is_short = n_rows.saturating_mul(n_cells(self.sources)) <= MOST_VALUES_ALONE;
            self.sharing_if_idle(is_short, || self.computation.add(&steps.0, tile))?;
            self.control.advance(steps.0.len() * ready.rows.len() * ready.cells.len());
            drop(steps);
            next = ready.computed.keep(()).pop().filter(|tile| tile.count_off());
            if ready.batch.tiles_left.fetch_sub(1, AcqRel) == 1 {
                self.finish(&ready.batch, results)?;
            }
        }
        Ok(())
    }

    /// Work is shared only with threads that have none of their own, unless it is too long for one.
    fn sharing_if_idle<T>(&self, is_short: bool, work: impl FnOnce() -> T) -> T {
        alone_if(is_short && self.n_queued.load(Relaxed) > 0, work)
    }

    fn finish(
        &self,
        batch: &OpenBatch<C::State>,
        results: &Sender<Computed<C::Outcome>>,
    ) -> Result<()> {
        let (states, permits) = std::mem::take(&mut *batch.steps.write());
        let steps = states.into_par_iter().zip(permits).enumerate();
        steps.try_for_each(|(at, (state, permit))| {
            self.control.check()?;
            let (mut finished, outcome) =
                self.sharing_if_idle(self.plan.hides_finishing, || self.computation.finish(state))?;
            let depth = depth(self.sources, finished.step);
            finished.record =
                finished.record.read_from(Input { hash: batch.inputs[at].load(Relaxed), depth });
            pass(results, (finished, outcome, permit))
        })
    }
}
