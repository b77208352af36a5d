//! Orders the reads, so that each chunk is decoded once and let go as early as can be.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::plan::Plan;
use super::source::{Cuts, Origin, Source};
use super::tile::ChunkName;
use crate::control::{Control, WarningKind};
use crate::error::Result;

/// Steps that are read together, because they share chunks of the first source.
pub(super) struct Batch {
    pub steps: Vec<usize>,
    /// For each source, and each of the steps.
    pub origins: Vec<Vec<Origin>>,
    pub n_tiles: usize,
}

/// `H` is a handle to a chunk, which keeps it in memory.
pub(super) struct PlannedTile<H> {
    pub rows: Range<usize>,
    pub cells: Range<usize>,
    pub chunks: Vec<(ChunkName, H)>,
    /// Those that no earlier tile has asked for.
    pub to_load: Vec<(ChunkName, H)>,
}

pub(super) enum Event<H> {
    Begin(Batch),
    /// Tiles of the latest batch that make one task.
    Tiles(Vec<PlannedTile<H>>),
}

/// All the chunks of a source that hold one step: the source, the file, and the place of the first.
type SetName = (usize, usize, usize);

/// A step's file, and its chunk index along the first `n_axes` step axes.
fn chunk_of(lead: &Source, step: usize, n_axes: usize) -> (usize, Vec<usize>) {
    let (file, origin) = lead.origin(step);
    let (axes, chunks) = (lead.field.axes.steps.iter().take(n_axes), &lead.array(file).chunks);
    (file, axes.map(|&axis| origin[axis] / chunks[axis]).collect())
}

/// Cuts rising steps where they move on to other chunks along time.
pub(super) fn by_time_chunk<'a>(
    lead: &'a Source,
    steps: &'a [usize],
) -> impl Iterator<Item = &'a [usize]> {
    steps.chunk_by(|&a, &b| chunk_of(lead, a, 1) == chunk_of(lead, b, 1))
}

pub(super) struct Schedule<'a> {
    pub sources: &'a [Source<'a>],
    pub plan: &'a Plan,
    pub steps: &'a [usize],
    /// Whether a step needs its values.
    pub reads: &'a dyn Fn(usize) -> bool,
    pub control: &'a Control,
}

/// The chunks of one set that a later tile needs.
struct HeldSet<H> {
    chunks: FxHashMap<Vec<usize>, H>,
    /// What it takes of the plan's bytes, if it is kept for a later batch.
    kept_bytes: Option<usize>,
}

impl Schedule<'_> {
    fn batches(&self) -> impl Iterator<Item = Vec<usize>> {
        let lead = &self.sources[0];
        by_time_chunk(lead, self.steps).flat_map(move |steps| {
            let mut sharing = BTreeMap::<_, Vec<_>>::new();
            for &step in steps {
                let chunk = (self.reads)(step).then(|| chunk_of(lead, step, usize::MAX));
                sharing.entry(chunk).or_default().push(step);
            }
            let cut = |steps: Vec<usize>| -> Vec<_> {
                steps.chunks(self.plan.batch).map(<[_]>::to_vec).collect()
            };
            sharing.into_values().flat_map(cut)
        })
    }

    fn set_name(&self, source: usize, (file, origin): &Origin) -> SetName {
        let array = self.sources[source].array(*file);
        let along = origin.iter().zip(&array.chunks).zip(&array.shape);
        let place = along.fold(0, |flat, ((at, chunk), len)| flat * len + at / chunk);
        (self.sources[source].owner(source), *file, place)
    }

    /// The number of the last batch that needs each set, but for those that only one batch needs.
    fn last_uses(&self) -> FxHashMap<SetName, usize> {
        let mut last = FxHashMap::default();
        let is_followed = self.sources.iter().any(|source| source.owner(1) == 0);
        let first = usize::from(self.sources[0].shared_by_steps().is_none() && !is_followed);
        for (at, source) in self.sources.iter().enumerate().skip(first) {
            for (number, steps) in self.batches().enumerate() {
                let steps = steps.into_iter().filter(|&step| (self.reads)(step));
                let parts = steps.flat_map(|step| source.parts(&source.origin(step)));
                for part in parts {
                    let known = last.entry(self.set_name(at, &part)).or_insert(number);
                    *known = number.max(*known);
                }
            }
        }
        last
    }

    /// Tells `emit` what to do, in order.
    pub fn run<H: Clone + Default>(
        &self,
        mut emit: impl FnMut(Event<H>) -> Result<()>,
    ) -> Result<()> {
        let (last_uses, mut held) = (self.last_uses(), FxHashMap::<SetName, HeldSet<H>>::default());
        let mut room = self.plan.kept_bytes;
        for (number, steps) in self.batches().enumerate() {
            if !(self.reads)(steps[0]) {
                emit(Event::Begin(Batch { steps, origins: Vec::new(), n_tiles: 0 }))?;
                continue;
            }
            let origins_in = |source: &Source| steps.iter().map(|&at| source.origin(at)).collect();
            let origins: Vec<Vec<_>> = self.sources.iter().map(origins_in).collect();
            let mut sets = BTreeMap::new();
            for (source, origins) in origins.iter().enumerate() {
                let parts = origins.iter().flat_map(|origin| self.sources[source].parts(origin));
                sets.extend(parts.map(|part| (self.set_name(source, &part), part.1)));
            }
            let mut released = 0;
            for name in sets.keys() {
                let blank = || HeldSet { chunks: FxHashMap::default(), kept_bytes: None };
                let set = held.entry(*name).or_insert_with(blank);
                if last_uses.get(name).is_none_or(|&last| last == number) {
                    released += set.kept_bytes.take().unwrap_or(0);
                } else if set.kept_bytes.is_none() {
                    set.kept_bytes = self.reserve(name, &mut room);
                }
            }
            let files: BTreeSet<_> = sets.keys().map(|name| (name.0, name.1)).collect();
            let arrays = files.into_iter().map(|(at, file)| (&self.sources[at], file));
            let cuts = Cuts::of(
                arrays.map(|(source, file)| (source, source.array(file))),
                self.plan.ordered_strips.unwrap_or(1),
            );
            let n_tiles = (cuts.rows.len() - 1) * (cuts.cells.len() - 1);
            emit(Event::Begin(Batch { steps, origins, n_tiles }))?;
            let mut tiles = self.tiles(&cuts).map(|tile| self.with_chunks(tile, &sets, &mut held));
            for _ in 0..n_tiles.div_ceil(self.plan.tiles_per_task) {
                emit(Event::Tiles(tiles.by_ref().take(self.plan.tiles_per_task).collect()))?;
            }
            drop(tiles);
            held.retain(|_, set| set.kept_bytes.is_some());
            room += released;
        }
        Ok(())
    }

    /// Takes a set's bytes out of `room`, if it fits.
    fn reserve(&self, &(source, file, _): &SetName, room: &mut usize) -> Option<usize> {
        let array = self.sources[source].array(file);
        let bytes = self.sources[source].step_bytes(array);
        if bytes > *room {
            let warning = format!(
                "several steps share the chunks of `{}`, which do not fit in memory and are \
                 decoded again and again; a larger --memory would avoid that",
                array.name
            );
            self.control.warn(WarningKind::Memory, warning);
            return None;
        }
        *room -= bytes;
        Some(bytes)
    }

    /// The rows and cells of each tile.
    fn tiles(&self, cuts: &Cuts) -> impl Iterator<Item = [Range<usize>; 2]> {
        let (down, across) = (cuts.rows.len() - 1, cuts.cells.len() - 1);
        (0..down * across).map(move |at| {
            let (row, column) = if self.plan.by_columns {
                (at % down, at / down)
            } else {
                (at / across, at % across)
            };
            [cuts.rows[row]..cuts.rows[row + 1], cuts.cells[column]..cuts.cells[column + 1]]
        })
    }

    fn with_chunks<H: Clone + Default>(
        &self,
        [rows, cells]: [Range<usize>; 2],
        sets: &BTreeMap<SetName, Vec<usize>>,
        held: &mut FxHashMap<SetName, HeldSet<H>>,
    ) -> PlannedTile<H> {
        let (mut chunks, mut to_load) = (Vec::new(), Vec::new());
        for (name @ &(number, file, _), origin) in sets {
            let source = &self.sources[number];
            let Some(set) = held.get_mut(name).filter(|_| source.gives(&rows, &cells)) else {
                continue;
            };
            let array = source.array(file);
            for index in source.chunks_of_tile(array, origin, &rows, &cells) {
                let known = set.chunks.remove(&index);
                let (is_new, handle) = (known.is_none(), known.unwrap_or_default());
                if set.kept_bytes.is_some() || !source.ends_in(array, &index, &rows, &cells) {
                    set.chunks.insert(index.clone(), handle.clone());
                }
                let chunk = (ChunkName { source: number, file, index }, handle);
                to_load.extend(is_new.then(|| chunk.clone()));
                chunks.push(chunk);
            }
        }
        PlannedTile { rows, cells, chunks, to_load }
    }
}
