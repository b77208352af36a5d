//! Finds where the vertices of a nest lie on its parent: at a vertex, or in the middle of an edge.
//!
//! The indices decide, since the two grids give one vertex slightly different positions. Only where
//! the indices leave a choice, as for a nest of one cell, does the nearer position win.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::error::{Error, Result, invalid, require};
use crate::mesh::{Geometry, Mesh, NONE};

const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [1, 2, 0], [2, 0, 1], [0, 2, 1], [1, 0, 2], [2, 1, 0]];
/// So many parent cells are checked for lying where their children do.
const SAMPLE: usize = 1000;

/// The four children of one cell.
struct Family {
    parent: usize,
    /// The vertices that are the parent's corners too.
    tips: [u32; 3],
    /// Those between them. Each lies opposite the tip of the same number.
    middles: [u32; 3],
}

pub(super) struct Bisection<'a> {
    /// All domains, with no vertex in common.
    mesh: &'a Mesh,
    geometry: &'a Geometry,
    /// For each cell, the one that it is a child of.
    parents: &'a [u32],
    pub is_covered: Vec<bool>,
    /// For each vertex, the one that stands for all at its place.
    pub same: Vec<u32>,
    /// For the two ends of an edge on the rim of a nest, lower first, the vertex between them.
    pub middles: FxHashMap<[u32; 2], u32>,
}

pub(super) fn ordered(a: u32, b: u32) -> [u32; 2] {
    [a.min(b), a.max(b)]
}

impl<'a> Bisection<'a> {
    pub fn new(mesh: &'a Mesh, geometry: &'a Geometry, parents: &'a [u32]) -> Self {
        let (is_covered, same) =
            (vec![false; mesh.n_cells()], (0..mesh.n_vertices() as u32).collect());
        Self { mesh, geometry, parents, is_covered, same, middles: FxHashMap::default() }
    }

    /// Adds a nest whose parent, which begins at `first_parent`, has been added.
    pub fn add(&mut self, cells: Range<usize>, first_parent: usize) -> Result<()> {
        let mut children: Vec<usize> = cells.collect();
        children.sort_by_key(|&cell| self.parents[cell]);
        let mut families = Vec::new();
        for children in children.chunk_by(|&a, &b| self.parents[a] == self.parents[b]) {
            let parent = self.parents[children[0]] as usize;
            let (index, count) = (parent - first_parent + 1, children.len());
            require!(
                count == 4,
                "the parent cell with the index {index} has {count} children, not four; use the \
                 nest's whole grid file"
            );
            require!(
                !std::mem::replace(&mut self.is_covered[parent], true),
                "it overlaps another nest in the parent cell with the index {index}; leave one of \
                 the two out"
            );
            families.push(self.family(parent, children).ok_or_else(|| misfit(index))?);
        }
        let blame = |family: &Family| misfit(family.parent - first_parent + 1);
        let mut open: Vec<&Family> = families.iter().collect();
        let mut must_choose = false;
        while !open.is_empty() {
            let (before, mut still_open) = (open.len(), Vec::new());
            for family in open {
                match self.placings(family)[..] {
                    [] => return Err(blame(family)),
                    [only] => self.place(family, only),
                    ref several if must_choose => {
                        self.place(family, self.nearest(family, several)?);
                    }
                    _ => still_open.push(family),
                }
            }
            (must_choose, open) = (still_open.len() == before, still_open);
        }
        let mut sample = families.iter().step_by(families.len() / SAMPLE + 1);
        sample.find(|family| self.is_elsewhere(family)).map_or(Ok(()), |family| Err(blame(family)))
    }

    /// `None` unless one of the children has the other three for its neighbours.
    fn family(&self, parent: usize, children: &[usize]) -> Option<Family> {
        let Mesh { corners, neighbours, .. } = self.mesh;
        let is_child =
            |cell: &u32| *cell != NONE && self.parents[*cell as usize] as usize == parent;
        let inner = *children.iter().find(|&&child| neighbours[child].iter().all(is_child))?;
        let middles = corners[inner];
        let tip = |outer: u32| {
            corners[outer as usize].into_iter().find(|vertex| !middles.contains(vertex))
        };
        let [a, b, c] = neighbours[inner].map(tip);
        Some(Family { parent, tips: [a?, b?, c?], middles })
    }

    fn corners(&self, cell: usize) -> [u32; 3] {
        self.mesh.corners[cell].map(|vertex| self.same[vertex as usize])
    }

    /// The ways to lay the tips on the parent's corners that agree with all cells around them.
    fn placings(&self, family: &Family) -> Vec<[u32; 3]> {
        let corners = self.corners(family.parent);
        let fits = family.tips.map(|tip| {
            let (mut fits, placed) = ([true; 3], self.same[tip as usize]);
            for &cell in self.mesh.fan(tip as usize).iter().filter(|_| placed == tip) {
                let theirs = self.corners(self.parents[cell as usize] as usize);
                fits = [0, 1, 2].map(|at| fits[at] && theirs.contains(&corners[at]));
            }
            if placed == tip { fits } else { corners.map(|corner| corner == placed) }
        });
        let orders = ORDERS.iter().filter(|order| (0..3).all(|tip| fits[tip][order[tip]]));
        orders.map(|order| order.map(|at| corners[at])).collect()
    }

    fn distance(&self, a: u32, b: u32) -> Option<f64> {
        let points = self.geometry.vertices.as_ref()?;
        Some(self.geometry.surface.between(points[a as usize], points[b as usize]))
    }

    /// How far the tips are from these corners in all.
    fn miss(&self, family: &Family, corners: [u32; 3]) -> Option<f64> {
        (0..3).map(|at| self.distance(family.tips[at], corners[at])).sum()
    }

    fn nearest(&self, family: &Family, placings: &[[u32; 3]]) -> Result<[u32; 3]> {
        let misses =
            placings.iter().filter_map(|&corners| Some((self.miss(family, corners)?, corners)));
        let best = misses.min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1);
        best.ok_or_else(|| {
            invalid!(
                "its indices do not show which way it is turned; pass grid files with vlon and vlat"
            )
        })
    }

    fn is_elsewhere(&self, family: &Family) -> bool {
        let corners = family.tips.map(|tip| self.same[tip as usize]);
        let sides: Option<f64> =
            (0..3).map(|at| self.distance(corners[at], corners[(at + 1) % 3])).sum();
        self.miss(family, corners).zip(sides).is_some_and(|(miss, sides)| miss > sides / 2.0)
    }

    fn place(&mut self, family: &Family, corners: [u32; 3]) {
        for at in 0..3 {
            self.same[family.tips[at] as usize] = corners[at];
            // On the rim, only the children of one cell meet there.
            let middle = family.middles[at];
            if self.mesh.fan(middle as usize).len() == 3 {
                let ends = ordered(corners[(at + 1) % 3], corners[(at + 2) % 3]);
                self.same[middle as usize] = *self.middles.entry(ends).or_insert(middle);
            }
        }
    }
}

fn misfit(index: usize) -> Error {
    invalid!(
        "its cells with the parent_cell_index {index} are not the quarters of that parent cell; \
         pass the parent that the nest was made for"
    )
}
