//! Ranks the components of a step: largest first, ties by the lowest (level, cell).
//!
//! Nearly all components are tiny. Those are put in the order of their first cells by a bitmap, and
//! then counted off by size, so only the few others need a comparison sort.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use super::forest::{BATCH, Forest};
use super::level::Level;
use crate::resources::{Shared, is_alone};
use crate::simd::{accelerated, rank};

/// A component with fewer cells is tiny.
const TINY: usize = 64;

/// For each piece. A root's entries stand for its whole component.
struct Totals {
    sizes: Vec<AtomicU64>,
    /// Holds a number that sorts as the first cell does, and later the label.
    slots: Vec<AtomicU32>,
}

/// The components that begin on one level.
struct Roots {
    /// In the order of their first cells, each with its size.
    tiny: Vec<(u32, u8)>,
    /// For each size: how many tiny ones have it, and later the label before the first of them.
    by_size: [u32; TINY],
    /// Size, level, first cell and root in one number that sorts as the labels must. Level and
    /// cell are one 48-bit position; the limits on both leave room to spare.
    others: Vec<u128>,
}

pub(super) struct Numbers {
    pub label_of_root: Vec<AtomicU32>,
    pub n_components: u32,
}

pub(super) fn number(
    levels: &mut [Level],
    starts: &[u32],
    forest: &Forest,
    min_cells: u64,
) -> Numbers {
    let totals = Totals::new(levels, starts, forest);
    let of_level = |(level, ends): (usize, &[u32])| totals.roots(level, ends, min_cells.max(1));
    let mut roots: Vec<Roots> = starts.par_windows(2).enumerate().map(of_level).collect();

    let mut order: Vec<u128> =
        roots.iter_mut().flat_map(|roots| std::mem::take(&mut roots.others)).collect();
    sort(&mut order);
    order.par_iter().enumerate().shared(BATCH).for_each(|(rank, &entry)| {
        totals.slots[entry as u32 as usize].store(rank as u32 + 1, Relaxed);
    });
    let mut count = order.len() as u32;
    for size in (1..TINY).rev() {
        for roots in &mut roots {
            count += std::mem::replace(&mut roots.by_size[size], count);
        }
    }
    roots.into_par_iter().for_each(|Roots { tiny, by_size: mut latest, .. }| {
        for (root, size) in tiny {
            latest[usize::from(size)] += 1;
            totals.slots[root as usize].store(latest[usize::from(size)], Relaxed);
        }
    });
    Numbers { label_of_root: totals.slots, n_components: count }
}

impl Totals {
    fn new(levels: &mut [Level], starts: &[u32], forest: &Forest) -> Self {
        let n_pieces = starts[levels.len()] as usize;
        let (mut sizes, mut slots) = (Vec::with_capacity(n_pieces), Vec::with_capacity(n_pieces));
        for level in levels {
            let own_sizes = std::mem::take(&mut level.sizes).into_par_iter().shared(BATCH);
            sizes.par_extend(own_sizes.map(|size| AtomicU64::new(size.into())));
            let first_cells = std::mem::take(&mut level.first_cells).into_par_iter();
            slots.par_extend(first_cells.shared(BATCH).map(AtomicU32::new));
        }
        starts.par_windows(2).for_each(|level| {
            (level[0]..level[1]).into_par_iter().shared(BATCH).for_each(|piece| {
                let (root, piece) = (forest.root(piece) as usize, piece as usize);
                if root != piece {
                    sizes[root].fetch_add(sizes[piece].load(Relaxed), Relaxed);
                    sizes[piece].store(0, Relaxed);
                    // A root is on its component's lowest level, so only that level's cells count.
                    if root >= level[0] as usize {
                        slots[root].fetch_min(slots[piece].load(Relaxed), Relaxed);
                    }
                }
            });
        });
        Self { sizes, slots }
    }

    /// Takes the components with at least `min_cells` out of a level's slots, and blanks them all.
    fn roots(&self, level: usize, ends: &[u32], min_cells: u64) -> Roots {
        let (mut tiny, mut by_size, mut others) = (Vec::new(), [0; TINY], Vec::new());
        for root in ends[0]..ends[1] {
            let (size, slot) =
                (self.sizes[root as usize].load(Relaxed), &self.slots[root as usize]);
            let first_cell = slot.load(Relaxed);
            slot.store(0, Relaxed);
            if size >= min_cells.max(TINY as u64) {
                let position = (level as u128) << 31 | u128::from(first_cell);
                others.push(u128::from(!size) << 80 | position << 32 | u128::from(root));
            } else if size >= min_cells {
                by_size[size as usize] += 1;
                tiny.push((first_cell, (root, size as u8)));
            }
        }
        Roots { tiny: in_order(&tiny), by_size, others }
    }
}

/// The items in the order of their keys, no two of which are equal.
fn in_order<T: Copy + Default>(entries: &[(u32, T)]) -> Vec<T> {
    let n_words = entries.iter().map(|entry| entry.0 as usize / 64 + 1).max().unwrap_or(0);
    if entries.len() < n_words / 16 {
        let mut entries = entries.to_vec();
        entries.sort_unstable_by_key(|entry| entry.0);
        return entries.into_iter().map(|entry| entry.1).collect();
    }
    let (mut taken, mut items) = (vec![0u64; n_words], vec![T::default(); entries.len()]);
    accelerated(
        #[inline(always)]
        || {
            for &(key, _) in entries {
                taken[key as usize / 64] |= 1 << (key % 64);
            }
            let (mut before, mut count) = (vec![0; n_words], 0);
            for (before, word) in before.iter_mut().zip(&taken) {
                (*before, count) = (count, count + word.count_ones());
            }
            for &(key, item) in entries {
                let (word, bit) = (key as usize / 64, key as usize % 64);
                items[before[word] as usize + rank(taken[word], bit) - 1] = item;
            }
        },
    );
    items
}

/// The standard library's sort is about twice as fast as rayon's, so rayon only shares it out.
fn sort(entries: &mut [u128]) {
    if entries.len() < 2 * BATCH || rayon::current_num_threads() == 1 || is_alone() {
        return entries.sort_unstable();
    }
    let (low, _, high) = entries.select_nth_unstable(entries.len() / 2);
    rayon::join(|| sort(low), || sort(high));
}
