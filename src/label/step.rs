//! Unites the pieces of all levels into components, and numbers them.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;

use super::digest::Digest;
use super::forest::{BATCH, Forest};
use super::level::Level;
use super::numbering::{Numbers, number};
use super::spans::{Run, Spans};
use crate::cubulation::STRIP_CELLS;
use crate::error::{Result, invalid};
use crate::mesh::{Areas, Footprints, Group};
use crate::resources::Shared;
use crate::simd::accelerated;

/// What a component must reach to be kept.
#[derive(Clone, Copy, Default)]
pub(crate) struct Minimum<'a> {
    pub cells: u64,
    pub needs_core: bool,
    /// The least footprint, and the area of each cell in the same unit.
    pub area: Option<(f64, Areas<'a>)>,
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
        let Numbers { label_of_root, n_components } =
            number(&mut levels, &starts, &forest, minimum.cells);
        let label_of = |piece: u32| label_of_root[forest.root(piece) as usize].load(Relaxed);
        let mut has_core =
            vec![false; if minimum.needs_core { n_components as usize + 1 } else { 0 }];
        for (level, start) in levels.iter().zip(&starts) {
            for piece in &level.with_cores {
                has_core[label_of(start + piece) as usize] = true;
            }
        }
        let mut levels: Vec<Spans> = levels.into_iter().map(|level| level.spans).collect();
        let with_starts = levels.par_iter_mut().zip(&starts);
        with_starts.for_each(|(spans, start)| spans.map_values(|piece| label_of(start + piece)));
        let mut step = Self { levels, n_components };
        if minimum.needs_core {
            step.retain(|label| has_core[label]);
        }
        if let Some((least, areas)) = minimum.area {
            step.drop_smaller_than(least, areas);
        }
        Ok(step)
    }

    /// Writes the labels of `cells` on one level to `out`, which has their length.
    pub fn paint(&self, level: usize, cells: Range<usize>, out: &mut [u32]) {
        self.levels[level].paint(cells, out);
    }

    /// Appends the same labels as runs. The first of the cells is at the place `offset`.
    pub fn runs(&self, level: usize, cells: Range<usize>, offset: usize, out: &mut Vec<Run>) {
        self.levels[level].runs(cells, offset, out);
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

    fn drop_smaller_than(&mut self, least: f64, areas: Areas) {
        let of_strip = |strip: usize| {
            let areas = areas.of(&(strip * STRIP_CELLS..(strip + 1) * STRIP_CELLS));
            let (mut footprints, mut groups) = (Footprints::default(), Vec::new());
            for spans in &self.levels {
                groups.clear();
                spans.for_each_group(strip, |word, label, bits| {
                    groups.extend((bits != 0).then_some(Group { label, word: word as u32, bits }));
                });
                footprints.add(&groups);
            }
            footprints.finish();
            let area = |same: &[Group]| {
                let cells = same.iter().flat_map(Group::cells);
                (same[0].label, cells.fold(0.0, |sum, cell| sum + areas[cell]))
            };
            footprints.by_label().map(area).collect::<Vec<_>>()
        };
        // Summed in strip order, so that rounding does not depend on the threads.
        let n_strips = self.levels.iter().map(Spans::n_strips).max().unwrap_or(0);
        let sums: Vec<_> = (0..n_strips).into_par_iter().map(of_strip).collect();
        let mut totals = vec![0.0; self.n_components as usize + 1];
        for (label, area) in sums.into_iter().flatten() {
            totals[label as usize] += area;
        }
        self.retain(|label| totals[label] >= least);
    }

    /// Drops the other components, and numbers these anew in the same order.
    fn retain(&mut self, is_kept: impl Fn(usize) -> bool) {
        let mut renumbered = vec![0; std::mem::take(&mut self.n_components) as usize + 1];
        for label in (1..renumbered.len()).filter(|&label| is_kept(label)) {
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
        level.joins.par_iter().shared(BATCH).for_each(|[a, b]| forest.unite(start + a, start + b));
        let Some(before) = at.checked_sub(1) else { return };
        let (previous, previous_start) = (&levels[before].spans, starts[before]);
        let strips = 0..level.spans.n_strips().min(previous.n_strips());
        strips.into_par_iter().shared(16).for_each(|strip| {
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
