//! The vertices and edges at which cells of different tiles meet.

use rayon::prelude::*;

use crate::mesh::{Mesh, NONE};

/// Groups of cells that all touch each other.
#[derive(Default)]
pub(crate) struct Seams {
    pub cells: Vec<u32>,
    /// Where each group ends in `cells`.
    pub ends: Vec<u32>,
}

impl Seams {
    pub fn group(&self, index: usize) -> &[u32] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.cells[start as usize..self.ends[index] as usize]
    }

    pub(super) fn is_ordered(&self) -> bool {
        self.ends.is_sorted() && self.ends.last().map_or(0, |&end| end as usize) == self.cells.len()
    }

    pub(super) fn push(&mut self, group: impl Iterator<Item = u32>) {
        self.cells.extend(group);
        self.ends.push(self.cells.len() as u32);
    }

    pub(super) fn append(&mut self, more: &Self) {
        (0..more.ends.len()).for_each(|group| self.push(more.group(group).iter().copied()));
    }
}

fn spans_tiles(cells: impl Iterator<Item = u32>, tiles: &[u32]) -> bool {
    let mut met = cells.map(|cell| tiles[cell as usize]).filter(|&tile| tile != NONE);
    met.next().is_some_and(|first| met.any(|tile| tile != first))
}

/// The seams for vertex and for edge connectivity.
pub(super) fn find(mesh: &Mesh, tiles: &[u32]) -> [Seams; 2] {
    let on_seam = |&vertex: &usize| spans_tiles(mesh.fan(vertex).iter().copied(), tiles);
    let vertices: Vec<usize> = (0..mesh.n_vertices()).into_par_iter().filter(on_seam).collect();
    let [mut by_vertex, mut by_edge] = <[Seams; 2]>::default();
    let (mut sides, is_placed) = (Vec::new(), |&cell: &u32| tiles[cell as usize] != NONE);
    for vertex in vertices {
        by_vertex.push(mesh.fan(vertex).iter().copied().filter(is_placed));
        for edge in mesh.edges_from(vertex, &mut sides) {
            let cells = edge.iter().map(|side| side.cell);
            if spans_tiles(cells.clone(), tiles) {
                by_edge.push(cells.filter(is_placed));
            }
        }
    }
    [by_vertex, by_edge]
}
