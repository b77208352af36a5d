//! Unites the pieces of all levels into components, and numbers them.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use super::digest::Digest;
use super::forest::Forest;
use super::level::{Level, Spans};
use crate::cubulation::STRIP_CELLS;
use crate::error::{Result, invalid};
use crate::mesh::Columns;
use crate::simd::accelerated;

/// Pieces that one thread takes at a time.
const BATCH: usize = 1 << 13;

/// What a component must reach to be kept.
#[derive(Clone, Copy, Default)]
pub(crate) struct Minimum<'a> {
    pub cells: u64,
    /// The least footprint, and the area of each cell in the same unit.
    pub area: Option<(f64, &'a [f64])>,
}

/// The finished labels of one step.
pub(crate) struct Step {
    levels: Vec<Spans>,
    pub n_components: u32,
}

impl Step {
    pub fn new(mut levels: Vec<Level>, minimum: Minimum) -> Result<Self> {
        let starts = first_pieces(&levels)?;
        let forest = unite(&levels, &starts);
        let (label_of_root, n_components) = number(&mut levels, &starts, &forest, minimum.cells);
        let mut levels: Vec<Spans> = levels.into_iter().map(|level| level.spans).collect();
        levels.par_iter_mut().zip(&starts).for_each(|(spans, start)| {
            spans.map_values(|piece| {
                label_of_root[forest.root(start + piece) as usize].load(Relaxed)
            });
        });
        let mut step = Self { levels, n_components };
        if let Some((least, areas)) = minimum.area {
            step.drop_smaller_than(least, areas);
        }
        Ok(step)
    }

    /// Writes the labels of `cells` on one level to `out`, which has their length.
    pub fn paint(&self, level: usize, cells: Range<usize>, out: &mut [u32]) {
        self.levels[level].paint(cells, out);
    }

    pub fn bytes(&self) -> usize {
        self.levels.iter().map(Spans::bytes).sum()
    }

    pub fn digest(&self) -> u64 {
        let levels = self.levels.par_iter().enumerate();
        levels
            .map(|(level, spans)| spans.digest(level))
            .reduce(Digest::default, Digest::join)
            .finish()
    }

    fn drop_smaller_than(&mut self, least: f64, areas: &[f64]) {
        let of_strip = |(strip, areas): (usize, &[f64])| {
            let (mut columns, mut labels) = (Columns::new(areas.len()), vec![0; areas.len()]);
            for level in 0..self.levels.len() {
                self.paint(
                    level,
                    strip * STRIP_CELLS..strip * STRIP_CELLS + areas.len(),
                    &mut labels,
                );
                columns.add_level(&labels);
            }
            let footprints = columns.finish();
            let mut sums = rustc_hash::FxHashMap::<u32, f64>::default();
            for (cell, labels) in footprints.occupied() {
                for &label in labels {
                    *sums.entry(label).or_default() += areas[cell];
                }
            }
            sums
        };
        // Summed in strip order, so that rounding does not depend on the threads.
        let sums: Vec<_> = areas.par_chunks(STRIP_CELLS).enumerate().map(of_strip).collect();
        let mut totals = vec![0.0; self.n_components as usize + 1];
        for (label, area) in sums.into_iter().flatten() {
            totals[label as usize] += area;
        }
        self.n_components = 0;
        let mut renumbered = vec![0; totals.len()];
        for label in (1..totals.len()).filter(|&label| totals[label] >= least) {
            self.n_components += 1;
            renumbered[label] = self.n_components;
        }
        self.levels
            .par_iter_mut()
            .for_each(|spans| spans.map_values(|label| renumbered[label as usize]));
    }
}

/// The number in the step of each level's first piece, and then the count of all.
fn first_pieces(levels: &[Level]) -> Result<Vec<u32>> {
    let mut starts = vec![0u32];
    for level in levels {
        let end = u32::try_from(u64::from(starts[starts.len() - 1]) + level.sizes.len() as u64);
        starts.push(end.map_err(|_| {
            invalid!(
                "one step has more than {} separate pieces; use --levels or --per-level",
                u32::MAX
            )
        })?);
    }
    Ok(starts)
}

fn unite(levels: &[Level], starts: &[u32]) -> Forest {
    let forest = Forest::new(starts[levels.len()]);
    levels.par_iter().enumerate().for_each(|(at, level)| {
        let start = starts[at];
        level
            .joins
            .par_iter()
            .with_min_len(BATCH)
            .for_each(|[a, b]| forest.unite(start + a, start + b));
        let Some(before) = at.checked_sub(1) else { return };
        let (previous, previous_start) = (&levels[before].spans, starts[before]);
        let strips = 0..level.spans.n_strips().min(previous.n_strips());
        strips.into_par_iter().with_min_len(16).for_each(|strip| {
            accelerated(
                #[inline(always)]
                || {
                    previous.overlaps(
                        &level.spans,
                        strip,
                        #[inline(always)]
                        |a, b| forest.unite(previous_start + a, start + b),
                    );
                },
            );
        });
    });
    forest
}

/// Gives each root its label: largest first, ties by the lowest (level, cell).
fn number(
    levels: &mut [Level],
    starts: &[u32],
    forest: &Forest,
    min_cells: u64,
) -> (Vec<AtomicU32>, u32) {
    let pieces = || (0..starts[starts.len() - 1]).into_par_iter().with_min_len(BATCH);
    let sizes: Vec<AtomicU64> = pieces().map(|_| AtomicU64::new(0)).collect();
    // Holds each root's first cell, and later its label.
    let slots: Vec<AtomicU32> = pieces().map(|_| AtomicU32::new(u32::MAX)).collect();
    levels.par_iter_mut().zip(starts).for_each(|(level, &start)| {
        let (own_sizes, first_cells) =
            (std::mem::take(&mut level.sizes), std::mem::take(&mut level.first_cells));
        let own = own_sizes.par_iter().zip(&first_cells).enumerate().with_min_len(BATCH);
        // A root's own slots are set without the cost of an atomic sum, before others add to them.
        own.for_each(|(piece, (&size, &first_cell))| {
            sizes[start as usize + piece].store(u64::from(size), Relaxed);
            slots[start as usize + piece].store(first_cell, Relaxed);
        });
    });
    starts.par_windows(2).for_each(|level| {
        (level[0]..level[1]).into_par_iter().with_min_len(BATCH).for_each(|piece| {
            let root = forest.root(piece);
            if root != piece {
                sizes[root as usize].fetch_add(sizes[piece as usize].swap(0, Relaxed), Relaxed);
                // A root is on its component's lowest level, so only that level's cells count.
                if root >= level[0] {
                    slots[root as usize].fetch_min(slots[piece as usize].load(Relaxed), Relaxed);
                }
            }
        });
    });
    // Size, level, first cell and root in one number that sorts as the labels must. Level and
    // cell are one 48-bit position; the limits on both leave room to spare.
    let mut order: Vec<u128> = Vec::new();
    for (level, bounds) in starts.windows(2).enumerate() {
        let rank_of = |root: u32| {
            let size = sizes[root as usize].load(Relaxed);
            let position =
                (level as u128) << 31 | u128::from(slots[root as usize].swap(0, Relaxed));
            (size >= min_cells.max(1))
                .then(|| u128::from(!size) << 80 | position << 32 | u128::from(root))
        };
        order.par_extend(
            (bounds[0]..bounds[1]).into_par_iter().with_min_len(BATCH).filter_map(rank_of),
        );
    }
    sort(&mut order);
    order.par_iter().enumerate().with_min_len(BATCH).for_each(|(rank, &entry)| {
        slots[entry as u32 as usize].store(rank as u32 + 1, Relaxed);
    });
    (slots, order.len() as u32)
}

/// The standard library's sort is about twice as fast as rayon's, so rayon only shares it out.
fn sort(entries: &mut [u128]) {
    if entries.len() < 2 * BATCH || rayon::current_num_threads() == 1 {
        return entries.sort_unstable();
    }
    let (low, _, high) = entries.select_nth_unstable(entries.len() / 2);
    rayon::join(|| sort(low), || sort(high));
}
