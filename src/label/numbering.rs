//! Ranks the components of a step.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use super::forest::{BATCH, Forest};
use super::level::Level;

/// Gives each root its label: largest first, ties by the lowest (level, cell).
pub(super) fn number(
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
