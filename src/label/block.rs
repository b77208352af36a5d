//! Labels one block of a mask, in cache, with a union-find over runs of set bits.
//!
//! Along a row each key shares an edge with the next, so a run is connected. Rows meet along a
//! line of the lattice, and a run has a stretch of that line's edges (or vertices) below it and
//! another above. Two runs touch where the one's stretch below overlaps the other's above.

use std::cell::RefCell;

use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::mask::{BLOCK_WORDS, unpack};
use crate::cubulation::{BLOCK_KEYS, Connectivity, ROW_KEYS};
use crate::resources::Shared;
use crate::simd::{accelerated, rank};

/// Runs are at most half the keys. A power of two lets a mask stand in for bounds checks.
const SLOTS: usize = BLOCK_KEYS / 2;

const INDEX_ENTRIES: usize = BLOCK_KEYS / 32;
const BLOCK_PART: u32 = !(BLOCK_KEYS as u32 - 1);

/// The connected pieces of all blocks of a level, and the piece of any set key.
pub(super) struct Blocks {
    tables: Tables,
    /// The number, in the level, of each block's first piece.
    first_pieces: Vec<u32>,
    /// The set keys in each piece.
    pub sizes: Vec<u32>,
}

/// One pair for all blocks, which makes a look-up short.
struct Tables {
    /// For each 32 keys, the runs before them (high half) and those that start there (low half).
    index: Vec<[u64; INDEX_ENTRIES]>,
    piece_of_run: Vec<u16>,
}

/// Its first key and the one after its last, both moved down two rows so that 0 touches nothing.
#[derive(Clone, Copy)]
struct Run([i32; 2]);

/// The first and the last of some edges, or vertices, along the line between two rows.
#[derive(Clone, Copy)]
struct Stretch {
    first: i32,
    last: i32,
}

const SHIFT: i32 = 2 * ROW_KEYS;

impl Run {
    /// `reach` is 1 for vertices and 0 for edges.
    #[inline(always)]
    fn above(self, reach: i32) -> Stretch {
        Stretch { first: (self.0[0] >> 1) + 1 - reach, last: self.0[1] >> 1 }
    }

    #[inline(always)]
    fn below(self, reach: i32) -> Stretch {
        let first = ((self.0[0] + 1) >> 1) - reach + ROW_KEYS / 2;
        Stretch { first, last: ((self.0[1] - 1) >> 1) + ROW_KEYS / 2 }
    }
}

#[inline(always)]
fn overlap(a: Stretch, b: Stretch) -> bool {
    a.first.max(b.first) <= a.last.min(b.last)
}

struct Scratch {
    serialised: Vec<u8>,
    /// The block's bits and an empty word.
    words: [u64; BLOCK_WORDS + 1],
    /// The set keys before each word.
    cells_before: [u32; BLOCK_WORDS],
    /// Numbered from 1, with room to write past the end.
    runs: Box<[[i32; 2]; SLOTS]>,
    parent: Box<[u16; SLOTS]>,
    /// Runs that may touch more than one run above, each with the next one to try.
    forks: Box<[[u16; 2]; SLOTS]>,
}

thread_local! {
    static SCRATCH: RefCell<Box<Scratch>> = RefCell::new(Box::new(Scratch {
        serialised: Vec::new(),
        words: [0; BLOCK_WORDS + 1],
        cells_before: [0; BLOCK_WORDS],
        runs: bytemuck::zeroed_box(),
        parent: bytemuck::zeroed_box(),
        forks: bytemuck::zeroed_box(),
    }));
}

impl Blocks {
    pub fn label(containers: Vec<RoaringBitmap>, connectivity: Connectivity) -> Self {
        let reach = i32::from(connectivity == Connectivity::Vertex);
        // A block has at most a run for each set key, and numbers them from 1.
        let room = |container: &RoaringBitmap| container.len() as usize + 1;
        let mut tables = Tables {
            index: bytemuck::zeroed_vec(containers.len()),
            piece_of_run: vec![0; containers.iter().map(room).sum()],
        };
        let (mut rest, mut first_run) = (tables.piece_of_run.as_mut_slice(), 0);
        let with_room = |container: RoaringBitmap| {
            let own = rest.split_off_mut(..room(&container)).unwrap_or_default();
            first_run += own.len();
            (container, first_run - own.len(), own)
        };
        let blocks: Vec<_> = containers.into_iter().map(with_room).collect();
        let label = |((container, first_run, piece_of_run), index)| {
            label_block(container, reach, index, first_run, piece_of_run)
        };
        let sizes: Vec<_> =
            blocks.into_par_iter().zip(&mut tables.index).shared(1).map(label).collect();
        let first_pieces = sizes
            .iter()
            .scan(0, |next, sizes| Some(std::mem::replace(next, *next + sizes.len() as u32)))
            .collect();
        Self { tables, first_pieces, sizes: sizes.concat() }
    }

    /// Replaces each set key by a name for its piece: the block, and the piece's number there.
    #[inline(always)]
    pub fn name_pieces(&self, keys: &mut [u32]) {
        let (index, piece_of_run) =
            (self.tables.index.as_flattened(), self.tables.piece_of_run.as_slice());
        for key in keys {
            *key = *key & BLOCK_PART | u32::from(piece_of_run[last_run_from(index, *key as usize)]);
        }
    }

    /// The number in the level of the piece with this name.
    #[inline(always)]
    pub fn number(&self, name: u32) -> u32 {
        self.first_pieces[name as usize / BLOCK_KEYS] + name % BLOCK_KEYS as u32
    }
}

/// Fills in one block's tables, and returns the sizes of its pieces.
fn label_block(
    container: RoaringBitmap,
    reach: i32,
    index: &mut [u64; INDEX_ENTRIES],
    first_run: usize,
    piece_of_run: &mut [u16],
) -> Vec<u32> {
    if container.is_empty() {
        return Vec::new();
    }
    SCRATCH.with_borrow_mut(|scratch| {
        unpack(container, &mut scratch.serialised, &mut scratch.words[..BLOCK_WORDS]);
        accelerated(
            #[inline(always)]
            || {
                let n_runs = scratch.read_runs(reach, index);
                scratch.unite(index, n_runs, reach);
                for entry in index {
                    *entry += (first_run as u64) << 32;
                }
                scratch.pieces(n_runs, piece_of_run)
            },
        )
    })
}

/// The number of the last run that starts at or before `key`.
#[inline(always)]
fn last_run_from(index: &[u64], key: usize) -> usize {
    let entry = index[key / 32];
    (entry >> 32) as usize + ((entry as u32) << (31 - key % 32)).count_ones() as usize
}

#[expect(clippy::range_plus_one, reason = "inclusive ranges make slower loops")]
impl Scratch {
    #[inline(always)]
    fn run(&self, number: usize) -> Run {
        Run(self.runs[number % SLOTS])
    }

    /// Finds the runs, and fills in their index, and returns their number.
    ///
    /// Triangles two keys apart share a vertex, and between them have all the vertices of the one
    /// in the middle, so vertex connectivity may close such gaps.
    #[inline(always)]
    fn read_runs(&mut self, reach: i32, index: &mut [u64; INDEX_ENTRIES]) -> usize {
        let closing = if reach == 1 { u64::MAX } else { 0 };

        let ends = self.runs.as_flattened_mut();
        let (mut n_ends, mut cells, mut carry, mut closed_carry) = (2, 0, 0, 0);
        for (at, entries) in index.as_chunks_mut::<2>().0.iter_mut().enumerate().take(BLOCK_WORDS) {
            let word = self.words[at];
            let closed =
                word | ((word << 1 | carry) & (word >> 1 | self.words[at + 1] << 63) & closing);
            let mut changes = closed ^ (closed << 1 | closed_carry);
            (carry, closed_carry) = (word >> 63, closed >> 63);

            let (starts, runs_before) = (changes & closed, ((n_ends - 1) / 2) as u64);
            let first_half = u64::from(starts as u32);
            *entries = [
                runs_before << 32 | first_half,
                (runs_before + u64::from(first_half.count_ones())) << 32 | starts >> 32,
            ];
            self.cells_before[at] = cells;
            cells += word.count_ones();

            // Several at a time, needed or not, which leaves few branches to guess.
            let mut next = n_ends;
            n_ends += changes.count_ones() as usize;
            loop {
                for end in &mut ends[next..next + 6] {
                    *end = (at * 64) as i32 + SHIFT + changes.trailing_zeros() as i32;
                    changes &= changes.wrapping_sub(1);
                }
                next += 6;
                if changes == 0 {
                    break;
                }
            }
        }
        n_ends / 2 - 1
    }

    /// Most runs touch one run above or none. That case has no branch; the others wait their turn.
    #[inline(always)]
    fn unite(&mut self, index: &[u64; INDEX_ENTRIES], n_runs: usize, reach: i32) {
        let mut n_forks = 0;
        for run in 1..n_runs + 1 {
            let above = self.run(run).above(reach);
            let latest_start = 2 * (above.last + reach) - ROW_KEYS - SHIFT;
            let upper = if latest_start < 0 {
                0
            } else {
                last_run_from(index, latest_start as usize % BLOCK_KEYS)
            };
            let touches = overlap(above, self.run(upper).below(reach));
            self.parent[run % SLOTS] =
                std::hint::select_unpredictable(touches, self.parent[upper % SLOTS], run as u16);
            let earlier = upper.saturating_sub(1);
            self.forks[n_forks % SLOTS] = [run as u16, earlier as u16];
            n_forks += usize::from(self.run(earlier).below(reach).last >= above.first);
        }
        for fork in 0..n_forks {
            let [run, mut upper] = self.forks[fork % SLOTS];
            let above = self.run(usize::from(run)).above(reach);
            let mut root = self.root(run);
            loop {
                let below = self.run(usize::from(upper)).below(reach);
                if below.last < above.first {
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
    fn pieces(&self, n_runs: usize, piece_of_run: &mut [u16]) -> Vec<u32> {
        let mut sizes = vec![0; n_runs];
        let (mut count, mut cells_before) = (0, 0);
        for run in 1..n_runs + 1 {
            let parent = usize::from(self.parent[run % SLOTS]);
            let piece = std::hint::select_unpredictable(parent == run, count, piece_of_run[parent]);
            piece_of_run[run] = piece;
            count += u16::from(parent == run);
            let last = (self.run(run).0[1] - 1 - SHIFT) as usize % BLOCK_KEYS;
            let cells =
                self.cells_before[last / 64] + rank(self.words[last / 64], last % 64) as u32;
            sizes[usize::from(piece)] += cells - std::mem::replace(&mut cells_before, cells);
        }
        sizes.truncate(usize::from(count));
        sizes
    }
}
