//! Cells, how they touch, and where they lie.

mod domains;
mod extent;
mod footprints;
mod from_neighbours;
mod geometry;
mod healpix;
mod patch;
#[cfg(test)]
pub(crate) mod samples;
mod sines;
mod weld;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

pub(crate) use domains::{Domain, Domains, SplitSide};
pub(crate) use extent::{Cover, Outline, Span, is_plain};
pub(crate) use footprints::{Footprints, Group};
pub(crate) use from_neighbours::corners_from_neighbours;
pub(crate) use geometry::{Geometry, Point, Surface, arc, direction};
pub(crate) use healpix::{Healpix, MAX_ZOOM, Pixel, Scheme};
pub(crate) use patch::{Areas, Figures, Known, Patch};
pub(crate) use sines::{square_of_chord, to_unit_vector};
pub(crate) use weld::{doubled_vertices, weld};

use crate::error::{Result, invalid, require};

/// Stands where there is no cell.
pub(crate) const NONE: u32 = u32::MAX;

/// Three corners a cell must be countable in 32 bits. This is above R2B12.
pub(crate) const MAX_CELLS: usize = 1_400_000_000;

/// A triangle mesh. Side `k` of a cell is the edge opposite its corner `k`.
pub(crate) struct Mesh {
    pub corners: Vec<[u32; 3]>,
    /// The cell across each side, or [`NONE`]; the lowest one if there are several.
    pub neighbours: Vec<[u32; 3]>,
    n_vertices: usize,
    fan_starts: Vec<u32>,
    fan_cells: Vec<u32>,
}

/// One cell's side, seen from the lower of its two vertices.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Side {
    pub far_vertex: u32,
    pub cell: u32,
    pub slot: u8,
}

impl Mesh {
    pub fn new(corners: Vec<[u32; 3]>) -> Result<Self> {
        let mut mesh = Self::without_neighbours(corners)?;
        mesh.neighbours = mesh.find_neighbours();
        Ok(mesh)
    }

    /// Fails unless the cells are triangles.
    pub fn count_vertices(corners: &[[u32; 3]]) -> Result<usize> {
        require!(
            (1..=MAX_CELLS).contains(&corners.len()),
            "the grid has {} cells, and Cubulus takes 1 to {MAX_CELLS}",
            corners.len()
        );
        let repeats = |&[a, b, c]: &[u32; 3]| a == b || b == c || a == c;
        if let Some(cell) = corners.par_iter().position_first(repeats) {
            return Err(invalid!(
                "cell {cell} is no triangle, because two of its corners are the same vertex; \
                 use the original grid file"
            ));
        }
        let highest = corners.as_flattened().par_iter().max().map_or(0, |&vertex| vertex as usize);
        require!(highest < 3 * MAX_CELLS, "vertex index {highest} is out of range");
        Ok(highest + 1)
    }

    /// Sorts the cells by vertex. Their neighbours are left empty.
    pub fn without_neighbours(corners: Vec<[u32; 3]>) -> Result<Self> {
        let n_vertices = Self::count_vertices(&corners)?;
        let mut starts = vec![0u32; n_vertices + 1];
        for &vertex in corners.as_flattened() {
            starts[vertex as usize] += 1;
        }
        let mut total = 0;
        for start in &mut starts {
            total += *start;
            *start = total;
        }
        let mut cells = vec![0; total as usize];
        for (cell, corners) in corners.iter().enumerate().rev() {
            for &vertex in corners {
                starts[vertex as usize] -= 1;
                cells[starts[vertex as usize] as usize] = cell as u32;
            }
        }
        Ok(Self {
            corners,
            neighbours: Vec::new(),
            n_vertices,
            fan_starts: starts,
            fan_cells: cells,
        })
    }

    /// For growing charts, which asks for no [`Self::fan`].
    pub fn without_fans(self) -> Self {
        Self { fan_starts: Vec::new(), fan_cells: Vec::new(), ..self }
    }

    pub fn n_cells(&self) -> usize {
        self.corners.len()
    }

    pub fn n_vertices(&self) -> usize {
        self.n_vertices
    }

    /// The cells around a vertex, in rising order.
    pub fn fan(&self, vertex: usize) -> &[u32] {
        &self.fan_cells[self.fan_starts[vertex] as usize..self.fan_starts[vertex + 1] as usize]
    }

    /// The edges from `vertex` to higher vertices, each as the sides that lie on it.
    pub fn edges_from<'a>(
        &self,
        vertex: usize,
        sides: &'a mut Vec<Side>,
    ) -> impl Iterator<Item = &'a [Side]> + use<'a> {
        sides.clear();
        for &cell in self.fan(vertex) {
            let corners = self.corners[cell as usize];
            let at = usize::from(corners[1] as usize == vertex)
                + 2 * usize::from(corners[2] as usize == vertex);
            let (next, last) = ([1, 2, 0][at], [2, 0, 1][at]);
            for (far, slot) in [(next, last), (last, next)] {
                if corners[far] as usize > vertex {
                    sides.push(Side { far_vertex: corners[far], cell, slot: slot as u8 });
                }
            }
        }
        sides.sort_unstable();
        sides.chunk_by(|a, b| a.far_vertex == b.far_vertex)
    }

    fn find_neighbours(&self) -> Vec<[u32; 3]> {
        let none = |_| [NONE; 3].map(AtomicU32::new);
        let across: Vec<_> = (0..self.n_cells()).into_par_iter().map(none).collect();
        (0..self.n_vertices()).into_par_iter().for_each_init(Vec::new, |sides, vertex| {
            for edge in self.edges_from(vertex, sides).filter(|edge| edge.len() > 1) {
                for (at, side) in edge.iter().enumerate() {
                    let other = edge[usize::from(at == 0)].cell;
                    across[side.cell as usize][usize::from(side.slot)].store(other, Relaxed);
                }
            }
        });
        across.into_iter().map(|cells| cells.map(AtomicU32::into_inner)).collect()
    }

    /// A hash of which cells touch which, whatever the numbering of vertices and corners.
    pub fn fingerprint(&self) -> u64 {
        let of_vertex = |vertex| {
            let cells = self.fan(vertex).iter();
            cells.fold(0, |hash, &cell| mix(hash ^ (u64::from(cell) + 1)))
        };
        (0..self.n_vertices()).into_par_iter().map(of_vertex).reduce(|| 0, u64::wrapping_add)
    }
}

/// Scrambles bits. Stored fingerprints depend on it, so it must never change.
pub(crate) fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (value ^ (value >> 29)).wrapping_mul(0xD6E8_FEB8_6659_FD93)
}
