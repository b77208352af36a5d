//! The labels of one step as runs, and the cells that two steps' objects share.

use std::ops::Range;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::label::Run;
use crate::resources::Shared;
use crate::simd::{accelerated, ones, pack};

/// Shared stretches that are listed before they are counted.
const BATCH: usize = 1024;

/// The cells that two objects have in common.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(crate) struct Overlap {
    pub shared: u64,
    pub earlier: u32,
    pub later: u32,
}

pub(crate) struct Runs {
    /// Each begins at cell 0, and ends with the number of cells in place of another run.
    levels: Vec<Vec<Run>>,
    /// The cells of each label, from 0 up to the highest. Those of the background are not counted.
    pub sizes: Vec<u64>,
}

/// Looks up the labels of one level, soonest near the cell before.
pub(crate) struct Reader<'a> {
    runs: &'a [Run],
    latest: usize,
}

impl Reader<'_> {
    const NEAR: usize = 16;

    #[inline]
    pub fn label_at(&mut self, cell: usize) -> u32 {
        let (last, cell) = (self.runs.len() - 1, cell as u32);
        let (from, to) =
            (self.latest.saturating_sub(Self::NEAR), last.min(self.latest + Self::NEAR));
        let is_near = (self.runs[from].0..self.runs[to].0).contains(&cell);
        let (from, to) = if is_near { (from, to) } else { (0, last) };
        self.latest = from + self.runs[from..to].partition_point(|run| run.0 <= cell) - 1;
        self.runs[self.latest].1
    }
}

/// The runs of labels that begin at `first_cell`.
pub(crate) fn runs_of(first_cell: usize, labels: &[u32]) -> Vec<Run> {
    let ((later, _), (earlier, _)) = (labels[1..].as_chunks::<64>(), labels.as_chunks::<64>());
    let mut changes = vec![0; later.len()];
    accelerated(
        #[inline(always)]
        || {
            for ((word, later), earlier) in changes.iter_mut().zip(later).zip(earlier) {
                let mut flags = [0; 64];
                for at in 0..64 {
                    flags[at] = u8::from(later[at] != earlier[at]);
                }
                *word = pack(&flags);
            }
            let run = |at: usize| ((first_cell + at) as u32, labels[at]);
            let count: u32 = changes.iter().map(|word| word.count_ones()).sum();
            let mut runs = Vec::with_capacity(count as usize + 66);
            runs.push(run(0));
            for (word, &bits) in changes.iter().enumerate() {
                for bit in ones(bits) {
                    runs.push(run(64 * word + bit + 1));
                }
            }
            let rest = 64 * later.len() + 1..labels.len();
            runs.extend(rest.filter(|&at| labels[at] != labels[at - 1]).map(run));
            runs
        },
    )
}

impl Runs {
    /// From the runs of each level's stretches, in any order. A level without any is background.
    pub fn join(levels: Vec<Vec<Vec<Run>>>, n_cells: usize) -> Self {
        let join = |mut stretches: Vec<Vec<Run>>| {
            stretches.sort_unstable_by_key(|runs| runs[0].0);
            stretches.push(vec![(n_cells as u32, 0)]);
            if stretches.len() == 1 {
                stretches.insert(0, vec![(0, 0)]);
            }
            stretches.concat()
        };
        Self { levels: levels.into_par_iter().map(join).collect(), sizes: Vec::new() }
    }

    pub fn highest(&self) -> u32 {
        let of_level = |runs: &Vec<Run>| runs.iter().fold(0, |highest, run| run.1.max(highest));
        self.levels.par_iter().map(of_level).max().unwrap_or(0)
    }

    pub fn count_sizes(&mut self, highest: u32) {
        self.sizes = vec![0; highest as usize + 1];
        for pair in self.levels.iter().flat_map(|runs| runs.windows(2)) {
            self.sizes[pair[0].1 as usize] += u64::from(pair[1].0 - pair[0].0);
        }
        self.sizes[0] = 0;
    }

    pub fn bytes(&self) -> usize {
        self.levels.iter().map(|runs| size_of_val(&runs[..])).sum()
    }

    /// The runs of some cells of a level, each at its place from their start.
    pub fn within(&self, level: usize, cells: Range<usize>) -> impl Iterator<Item = (usize, u32)> {
        let runs = &self.levels[level];
        let first = runs.partition_point(|run| run.0 as usize <= cells.start) - 1;
        let end = runs.partition_point(|run| (run.0 as usize) < cells.end);
        runs[first..end]
            .iter()
            .map(move |&(cell, label)| ((cell as usize).saturating_sub(cells.start), label))
    }

    pub fn n_levels(&self) -> usize {
        self.levels.len()
    }

    /// The label and the cells of each run of a level that is no background.
    pub fn objects(&self, level: usize) -> impl Iterator<Item = (u32, Range<usize>)> {
        let pairs = self.levels[level].windows(2).filter(|pair| pair[0].1 != 0);
        pairs.map(|pair| (pair[0].1, pair[0].0 as usize..pair[1].0 as usize))
    }

    pub fn reader(&self, level: usize) -> Reader<'_> {
        Reader { runs: &self.levels[level], latest: 0 }
    }

    /// With the objects of an earlier step, in any order.
    pub fn overlaps(&self, earlier: &Self) -> Vec<Overlap> {
        let add = |mut counts: FxHashMap<u64, u64>, (earlier, later): (&Vec<Run>, &Vec<Run>)| {
            counts.reserve((self.sizes.len() / self.levels.len()).min(later.len()));
            count_shared(earlier, later, &mut counts);
            counts
        };
        let merge = |mut all: FxHashMap<u64, u64>, part: FxHashMap<u64, u64>| {
            for (pair, shared) in part {
                *all.entry(pair).or_default() += shared;
            }
            all
        };
        let levels = earlier.levels.par_iter().zip(&self.levels).shared(4);
        let counts = levels.fold(FxHashMap::default, add).reduce_with(merge).unwrap_or_default();
        let overlap = |(pair, shared): (u64, u64)| Overlap {
            shared,
            earlier: (pair >> 32) as u32,
            later: pair as u32,
        };
        counts.into_iter().map(overlap).collect()
    }
}

/// Walks along both levels without a branch that depends on the labels.
fn count_shared(earlier: &[Run], later: &[Run], counts: &mut FxHashMap<u64, u64>) {
    let (mut a, mut b, mut cell, n_cells) = (0, 0, 0, later[later.len() - 1].0);
    let mut stretches = vec![(0, 0); BATCH];
    while cell < n_cells {
        let mut count = 0;
        while cell < n_cells && count < BATCH {
            let (ours, theirs, ends) =
                (earlier[a].1, later[b].1, [earlier[a + 1].0, later[b + 1].0]);
            let end = ends[0].min(ends[1]);
            stretches[count] = (u64::from(ours) << 32 | u64::from(theirs), end - cell);
            count += usize::from((ours != 0) & (theirs != 0));
            (a, b, cell) = (a + usize::from(ends[0] == end), b + usize::from(ends[1] == end), end);
        }
        for &(pair, len) in &stretches[..count] {
            *counts.entry(pair).or_default() += u64::from(len);
        }
    }
}
