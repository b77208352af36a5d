//! The domains of a nested grid, whose cells follow one another.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Domain {
    pub cells: usize,
    pub uuid: Option<String>,
    /// The domain that it refines, counted from 1. The first has 0.
    pub parent: usize,
}

/// The outermost comes first. A grid without nests has only that one.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Domains(pub Vec<Domain>);

impl Domains {
    pub fn one(cells: usize, uuid: Option<String>) -> Self {
        Self(vec![Domain { cells, uuid, parent: 0 }])
    }

    pub fn n_nests(&self) -> usize {
        self.0.len() - 1
    }

    pub fn cells(&self, domain: usize) -> Range<usize> {
        let first = self.0[..domain].iter().map(|domain| domain.cells).sum();
        first..first + self.0[domain].cells
    }

    pub fn of_cell(&self, mut cell: usize) -> usize {
        let is_before = |domain: &&Domain| {
            cell.checked_sub(domain.cells).inspect(|&rest| cell = rest).is_some()
        };
        self.0.iter().take_while(is_before).count()
    }

    /// How often the outermost is refined to give a domain. `None` if it does not lead back there.
    pub fn depth(&self, domain: usize) -> Option<usize> {
        let up = |&at: &usize| self.0.get(at)?.parent.checked_sub(1);
        std::iter::successors(Some(domain), up).take(self.0.len()).position(|at| at == 0)
    }

    /// Whether they make a grid of so many cells.
    pub fn are_sound(&self, n_cells: usize) -> bool {
        self.0.iter().try_fold(0, |sum: usize, domain| sum.checked_add(domain.cells))
            == Some(n_cells)
            && (0..self.0.len()).all(|domain| self.depth(domain).is_some())
    }
}

/// A stretch of a coarse cell's side: that cell, the fine cell across it, and its two vertices.
pub(crate) type SplitSide = [u32; 4];
