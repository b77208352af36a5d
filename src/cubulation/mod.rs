//! Lays a mesh out in cube space: charts with cube coordinates, blocks of keys, and seams.

mod blocks;
mod charts;
mod seams;
mod strips;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use rayon::prelude::*;

pub(crate) use blocks::{BLOCK_KEYS, ROW_KEYS};
pub(crate) use charts::Charts;
pub(crate) use seams::Seams;
pub(crate) use strips::{STRIP_CELLS, STRIP_WORDS, Strip};

use crate::error::{Result, require};
use crate::mesh::{Mesh, NONE};

/// What two cells of one level must share to belong to one component.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Connectivity {
    /// A vertex: 12 neighbours on a regular grid.
    #[default]
    Vertex,
    /// An edge: 3 neighbours.
    Edge,
}

/// All that labelling needs to know about a grid.
pub(crate) struct Layout {
    /// Each cell's place in the blocks, or [`NONE`] for a cell that was left out.
    pub keys: Vec<u32>,
    pub n_blocks: usize,
    /// For each [`Connectivity`], the contacts that the blocks do not show.
    pub seams: [Seams; 2],
    /// One bit for each cell that has a key, unless all have.
    pub covered: Option<Vec<u64>>,
    shortcuts: [OnceLock<Shortcuts>; 2],
}

/// What is worked out once from a layout, to speed up every level.
pub(crate) struct Shortcuts {
    pub strips: Vec<Strip>,
    pub seam_entries: Vec<SeamEntry>,
}

/// One cell of one group of [`Seams`].
pub(crate) struct SeamEntry {
    pub cell: u32,
    pub key: u32,
    pub group: u32,
}

impl Layout {
    pub fn build(mesh: &Mesh, charts: &Charts) -> Result<Self> {
        let (keys, tiles) = blocks::place(charts)?;
        Self::new(keys, seams::find(mesh, &tiles))
    }

    /// Checks the parts against each other, since they may come from a store.
    pub fn new(keys: Vec<u32>, seams: [Seams; 2]) -> Result<Self> {
        let (last_key, any_left_out) = keys
            .par_chunks(1 << 16)
            .map(|keys| {
                let last = keys.iter().fold(0, |last, key| last.max(key.wrapping_add(1)));
                (last, keys.contains(&NONE))
            })
            .reduce(|| (0, false), |a, b| (a.0.max(b.0), a.1 | b.1));
        let has_key = |&cell: &u32| keys.get(cell as usize).is_some_and(|&key| key != NONE);
        require!(
            seams.iter().all(|seams| seams.is_ordered() && seams.cells.par_iter().all(has_key)),
            "the seams do not fit the cells; run `cubulus cubulate` again"
        );
        let word_of = |keys: &[u32]| {
            keys.iter().rev().fold(0, |word, &key| word << 1 | u64::from(key != NONE))
        };
        let covered = any_left_out.then(|| keys.par_chunks(64).map(word_of).collect());
        let n_blocks = (last_key as usize).div_ceil(BLOCK_KEYS);
        Ok(Self { keys, n_blocks, seams, covered, shortcuts: Default::default() })
    }

    pub fn n_cells(&self) -> usize {
        self.keys.len()
    }

    pub fn shortcuts(&self, connectivity: Connectivity) -> &Shortcuts {
        let slot = &self.shortcuts[connectivity as usize];
        if let Some(shortcuts) = slot.get() {
            return shortcuts;
        }
        // Not inside `get_or_init`: a rayon thread that waits there may be handed this same call.
        let strips =
            self.keys.par_chunks(STRIP_CELLS).map(|keys| Strip::new(keys, connectivity)).collect();
        let seams = &self.seams[connectivity as usize];
        let entries_of = |group: usize| {
            seams.group(group).iter().map(move |&cell| SeamEntry {
                cell,
                key: self.keys[cell as usize],
                group: group as u32,
            })
        };
        let seam_entries = (0..seams.ends.len())
            .into_par_iter()
            .with_min_len(4096)
            .flat_map_iter(entries_of)
            .collect();
        slot.get_or_init(|| Shortcuts { strips, seam_entries })
    }
}
