//! Lays a mesh out in cube space: charts with cube coordinates, blocks of keys, and seams.

mod blocks;
mod charts;
mod healpix;
mod nests;
mod seams;
mod strips;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use rayon::prelude::*;

pub(crate) use blocks::{BLOCK_KEYS, Places, ROW_KEYS};
pub(crate) use charts::Charts;
pub(crate) use nests::Nesting;
pub(crate) use seams::Seams;
pub(crate) use strips::{Links, STRIP_CELLS, STRIP_WORDS, Strip};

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
    pub strips: Vec<Strip>,
    n_cells: usize,
    /// A cell with 2 also has the key after its own.
    pub keys_per_cell: u32,
    pub n_charts: usize,
    pub n_blocks: usize,
    /// For each [`Connectivity`], the contacts that the blocks do not show.
    pub seams: [Seams; 2],
    /// One bit for each cell that has a key, unless all have.
    pub covered: Option<Vec<u64>>,
    contacts: [OnceLock<Contacts>; 2],
    all_keys: OnceLock<Vec<u64>>,
}

/// Which cells touch under one [`Connectivity`], worked out once for all levels.
pub(crate) struct Contacts {
    /// For each strip.
    pub links: Vec<Vec<Links>>,
    pub seam_entries: Vec<SeamEntry>,
}

/// One cell of one group of [`Seams`].
pub(crate) struct SeamEntry {
    pub cell: u32,
    pub key: u32,
    pub group: u32,
}

impl Layout {
    /// `joins` are further seams for each connectivity, between cells that the mesh keeps apart.
    pub fn build(mesh: &Mesh, charts: &Charts, joins: &[Seams]) -> Result<Self> {
        let places = Places::of(charts)?;
        let (keys, mut seams) = (&places.keys, places.seams(mesh));
        seams.iter_mut().zip(joins).for_each(|(all, more)| all.append(more));
        let strips = keys.par_chunks(STRIP_CELLS).map(Strip::new).collect();
        Self::new(strips, keys.len(), charts.count, seams)
    }

    /// Checks the parts against each other, since they may come from a store.
    pub fn new(
        strips: Vec<Strip>,
        n_cells: usize,
        n_charts: usize,
        seams: [Seams; 2],
    ) -> Result<Self> {
        let n_blocks = strips.par_iter().map(Strip::n_blocks).max().unwrap_or(0);
        let any_left_out = strips.par_iter().any(Strip::lacks_keys);
        let mut layout = Self {
            strips,
            n_cells,
            keys_per_cell: 1,
            n_charts,
            n_blocks,
            seams,
            covered: None,
            contacts: Default::default(),
            all_keys: OnceLock::new(),
        };
        let has_key = |cell: usize| cell < n_cells && layout.key(cell) != NONE;
        let is_sound = |seams: &Seams| {
            seams.is_ordered() && seams.cells.par_iter().all(|&cell| has_key(cell as usize))
        };
        require!(
            layout.seams.iter().all(is_sound),
            "the seams do not fit the cells; run `cubulus cubulate` again"
        );
        let word_of = |word: usize| {
            (0..64).fold(0, |bits, bit| bits | u64::from(has_key(64 * word + bit)) << bit)
        };
        layout.covered =
            any_left_out.then(|| (0..n_cells.div_ceil(64)).into_par_iter().map(word_of).collect());
        Ok(layout)
    }

    pub fn n_cells(&self) -> usize {
        self.n_cells
    }

    pub fn key(&self, cell: usize) -> u32 {
        self.strips[cell / STRIP_CELLS].key(cell % STRIP_CELLS)
    }

    /// A bit for each key of each block, which is set if it is the first key of a cell.
    pub fn all_keys(&self) -> &[u64] {
        self.all_keys.get_or_init(|| {
            let mut words = vec![0; self.n_blocks * BLOCK_KEYS / 64];
            for key in (0..self.n_cells).map(|cell| self.key(cell)).filter(|&key| key != NONE) {
                words[key as usize / 64] |= 1 << (key % 64);
            }
            words
        })
    }

    pub fn contacts(&self, connectivity: Connectivity) -> &Contacts {
        let slot = &self.contacts[connectivity as usize];
        if let Some(contacts) = slot.get() {
            return contacts;
        }
        // Not inside `get_or_init`: a rayon thread that waits there may be handed this same call.
        let links = self
            .strips
            .par_iter()
            .map(|strip| strip.links(connectivity, self.keys_per_cell))
            .collect();
        let seams = &self.seams[connectivity as usize];
        let entries_of = |group: usize| {
            seams.group(group).iter().map(move |&cell| SeamEntry {
                cell,
                key: self.key(cell as usize),
                group: group as u32,
            })
        };
        let seam_entries = (0..seams.ends.len())
            .into_par_iter()
            .with_min_len(4096)
            .flat_map_iter(entries_of)
            .collect();
        slot.get_or_init(|| Contacts { links, seam_entries })
    }
}
