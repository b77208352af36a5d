//! Labels one block of a mask, in cache, with a union-find over runs of set bits.
//!
//! Along a row each key shares an edge with the next, so a run is connected. Rows meet along a
//! line of the lattice, and a run has a stretch of that line's edges (or vertices) below it and
//! another above. Two runs touch where the one's stretch below overlaps the other's above.

use std::cell::RefCell;

use roaring::RoaringBitmap;

use crate::cubulation::{BLOCK_KEYS, Connectivity, ROW_KEYS};
use crate::simd::accelerated;

/// Runs are at most half the keys. A power of two lets a mask stand in for bounds checks.
const SLOTS: usize = BLOCK_KEYS / 2;

/// The connected pieces of one block.
#[derive(Default)]
pub(super) struct Block {
    /// For each 32 keys, the runs before them (high half) and those that start there (low half).
    index: Vec<u64>,
    piece_of_run: Vec<u16>,
    /// The cells in each piece.
    pub sizes: Vec<u32>,
    /// The number, in its level, of this block's first piece.
    pub first_piece: u32,
}

#[derive(Clone, Copy)]
struct Run {
    first: i32,
    last: i32,
}

impl Run {
    /// Stands at number 0 and touches nothing.
    const NONE: Self = Self { first: -4 * ROW_KEYS, last: -4 * ROW_KEYS };

    /// `reach` is 1 for vertices and 0 for edges.
    #[inline(always)]
    fn above(self, reach: i32) -> (i32, i32) {
        ((self.first >> 1) + 1 - reach, (self.last + 1) >> 1)
    }

    #[inline(always)]
    fn below(self, reach: i32) -> (i32, i32) {
        (((self.first + 1) >> 1) - reach + ROW_KEYS / 2, (self.last >> 1) + ROW_KEYS / 2)
    }
}

#[inline(always)]
fn overlap(a: (i32, i32), b: (i32, i32)) -> bool {
    a.0.max(b.0) <= a.1.min(b.1)
}

struct Scratch {
    runs: Box<[Run; SLOTS]>,
    /// The set keys up to the end of each run.
    cells_so_far: Box<[u32; SLOTS]>,
    parent: Box<[u16; SLOTS]>,
    /// Runs that may touch more than one run above, each with the next one to try.
    forks: Box<[(u16, u16); SLOTS]>,
}

fn slots<T: Copy>(value: T) -> Box<[T; SLOTS]> {
    vec![value; SLOTS].try_into().unwrap_or_else(|_| unreachable!("the length is SLOTS"))
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::new(Scratch {
        runs: slots(Run { first: 0, last: 0 }),
        cells_so_far: slots(0),
        parent: slots(0),
        forks: slots((0, 0)),
    });
}

impl Block {
    pub fn label(mask: &RoaringBitmap, block: usize, connectivity: Connectivity) -> Self {
        let reach = i32::from(connectivity == Connectivity::Vertex);
        SCRATCH.with_borrow_mut(|scratch| {
            accelerated(
                #[inline(always)]
                || {
                    let n_runs = scratch.read_runs(mask, block, reach);
                    if n_runs == 0 {
                        return Self::default();
                    }
                    let index = index_of(&scratch.runs[1..=n_runs]);
                    scratch.unite(&index, n_runs, reach);
                    let (piece_of_run, sizes) = scratch.pieces(n_runs);
                    Self { index, piece_of_run, sizes, first_piece: 0 }
                },
            )
        })
    }

    /// The piece, counted in its level, that holds a set key.
    #[inline(always)]
    pub fn piece_at(&self, key: u32) -> u32 {
        let run = last_run_from(&self.index, key as usize % BLOCK_KEYS);
        self.first_piece + u32::from(self.piece_of_run[run])
    }
}

#[inline(always)]
fn index_of(runs: &[Run]) -> Vec<u64> {
    let mut index = vec![0u64; runs[runs.len() - 1].last as usize / 32 + 1];
    for run in runs {
        index[run.first as usize / 32] |= 1 << (run.first as usize % 32);
    }
    let mut before = 0;
    for entry in &mut index {
        let starts = u64::from(entry.count_ones());
        *entry |= before << 32;
        before += starts;
    }
    index
}

/// The number of the last run that starts at or before `key`.
#[inline(always)]
fn last_run_from(index: &[u64], key: usize) -> usize {
    let entry = index[key / 32];
    (entry >> 32) as usize + ((entry as u32) << (31 - key % 32)).count_ones() as usize
}

impl Scratch {
    /// Numbers the block's runs from 1. Triangles two keys apart share a vertex, and between them
    /// have all the vertices of the one in the middle, so vertex connectivity may close such gaps.
    #[inline(always)]
    fn read_runs(&mut self, mask: &RoaringBitmap, block: usize, reach: i32) -> usize {
        let base = (block * BLOCK_KEYS) as u32;
        let mut keys = mask.range(base..=base + (BLOCK_KEYS - 1) as u32);
        let (mut count, mut cells, mut run) = (0, 0, Run::NONE);
        self.runs[0] = run;
        while let Some(range) = keys.next_range() {
            let (first, last) = ((range.start() - base) as i32, (range.end() - base) as i32);
            let is_new = first - run.last > 1 + reach;
            run = Run { first: std::hint::select_unpredictable(is_new, first, run.first), last };
            count += usize::from(is_new);
            cells += (last - first + 1) as u32;
            self.runs[count % SLOTS] = run;
            self.cells_so_far[count % SLOTS] = cells;
        }
        count
    }

    /// Most runs touch one run above or none. That case has no branch; the others wait their turn.
    #[inline(always)]
    fn unite(&mut self, index: &[u64], n_runs: usize, reach: i32) {
        let mut n_forks = 0;
        for run in 1..=n_runs {
            let above = self.runs[run % SLOTS].above(reach);
            let latest_start = 2 * (above.1 + reach) - ROW_KEYS;
            let upper =
                if latest_start < 0 { 0 } else { last_run_from(index, latest_start as usize) };
            let touches = overlap(above, self.runs[upper % SLOTS].below(reach));
            self.parent[run % SLOTS] =
                std::hint::select_unpredictable(touches, self.parent[upper % SLOTS], run as u16);
            let earlier = upper.saturating_sub(1);
            self.forks[n_forks % SLOTS] = (run as u16, earlier as u16);
            n_forks += usize::from(self.runs[earlier % SLOTS].below(reach).1 >= above.0);
        }
        for fork in 0..n_forks {
            let (run, mut upper) = self.forks[fork % SLOTS];
            let above = self.runs[usize::from(run) % SLOTS].above(reach);
            let mut root = self.root(run);
            loop {
                let below = self.runs[usize::from(upper) % SLOTS].below(reach);
                if below.1 < above.0 {
                    break;
                }
                if overlap(above, below) {
                    let other = self.root(upper);
                    self.parent[usize::from(root.max(other)) % SLOTS] = root.min(other);
                    root = root.min(other);
                }
                upper -= 1;
            }
        }
    }

    #[inline(always)]
    fn root(&mut self, mut run: u16) -> u16 {
        loop {
            let parent = self.parent[usize::from(run) % SLOTS];
            let grandparent = self.parent[usize::from(parent) % SLOTS];
            if parent == grandparent {
                return parent;
            }
            self.parent[usize::from(run) % SLOTS] = grandparent;
            run = grandparent;
        }
    }

    /// A parent never comes after its child, so one pass in order resolves every run.
    #[inline(always)]
    fn pieces(&self, n_runs: usize) -> (Vec<u16>, Vec<u32>) {
        let mut piece_of_run = vec![0u16; n_runs + 1];
        let mut sizes = vec![0; n_runs];
        let mut count = 0;
        for run in 1..=n_runs {
            let parent = usize::from(self.parent[run % SLOTS]);
            let piece = std::hint::select_unpredictable(parent == run, count, piece_of_run[parent]);
            piece_of_run[run] = piece;
            count += u16::from(parent == run);
            sizes[usize::from(piece)] +=
                self.cells_so_far[run % SLOTS] - self.cells_so_far[(run - 1) % SLOTS];
        }
        sizes.truncate(usize::from(count));
        (piece_of_run, sizes)
    }
}
