//! Joins the domains of a nested grid. Each has charts of its own, and they meet in seams.
//!
//! A coarse cell beside a nest also touches the vertices along its side, and so has a share in
//! several fine edges. That gives it the contacts of its descendants in a grid that is refined
//! everywhere.

mod bisection;

use rayon::prelude::*;

use self::bisection::{Bisection, ordered};
use super::Seams;
use crate::error::Result;
use crate::mesh::{Domains, Geometry, Mesh, NONE, SplitSide};

pub(crate) struct Nesting {
    /// For each cell, whether a nest has its children.
    pub is_covered: Vec<bool>,
    /// For each connectivity, the contacts along the rims.
    pub seams: [Seams; 2],
    /// Across the rims too. A cell has itself where several lie across its side.
    pub neighbours: Vec<[u32; 3]>,
    /// The stretches of such sides, by rising cells.
    pub split_sides: Vec<SplitSide>,
}

/// A cell's share in one of the finest edges.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Share {
    edge: [u32; 2],
    cell: u32,
    side: usize,
    is_whole_side: bool,
}

fn ends_of(corners: [u32; 3], side: usize) -> [u32; 2] {
    [corners[(side + 1) % 3], corners[(side + 2) % 3]]
}

impl Nesting {
    /// `mesh` has all domains, with no vertex in common, and `parents` each cell's parent cell in
    /// it. `names` are for messages.
    pub fn new(
        mesh: &Mesh,
        geometry: &Geometry,
        domains: &Domains,
        parents: &[u32],
        names: &[String],
    ) -> Result<Self> {
        let mut nests: Vec<usize> = (1..=domains.n_nests()).collect();
        nests.sort_by_key(|&nest| domains.depth(nest));
        let mut bisection = Bisection::new(mesh, geometry, parents);
        for nest in nests {
            let first_parent = domains.cells(domains.0[nest].parent - 1).start;
            bisection
                .add(domains.cells(nest), first_parent)
                .map_err(|error| error.within(format_args!("the nest {}", names[nest])))?;
        }
        let Rims { at_vertices, shares } = along_rims(mesh, &bisection, domains.cells(0).end);
        let mut nesting = Self {
            is_covered: bisection.is_covered,
            seams: Default::default(),
            neighbours: mesh.neighbours.clone(),
            split_sides: Vec::new(),
        };
        for meeting in at_vertices.chunk_by(|a, b| a[0] == b[0]).filter(|all| all.len() > 1) {
            nesting.seams[0].push(meeting.iter().map(|&[_, cell]| cell));
        }
        for meeting in shares.chunk_by(|a, b| a.edge == b.edge).filter(|all| all.len() > 1) {
            nesting.seams[1].push(meeting.iter().map(|share| share.cell));
            for (at, own) in meeting.iter().enumerate() {
                let other = meeting[usize::from(at == 0)];
                nesting.neighbours[own.cell as usize][own.side] =
                    if own.is_whole_side { other.cell } else { own.cell };
                let [a, b] = ends_of(mesh.corners[other.cell as usize], other.side);
                nesting
                    .split_sides
                    .extend((!own.is_whole_side).then_some([own.cell, other.cell, a, b]));
            }
        }
        nesting.split_sides.sort_unstable();
        Ok(nesting)
    }
}

/// Both lists are in order. Covered cells have no part in either.
struct Rims {
    /// The vertices on the rims, with each cell that touches them.
    at_vertices: Vec<[u32; 2]>,
    /// In the edges between those.
    shares: Vec<Share>,
}

fn along_rims(mesh: &Mesh, bisection: &Bisection, first_nested: usize) -> Rims {
    let corners = |cell: usize| mesh.corners[cell].map(|vertex| bisection.same[vertex as usize]);
    let mut is_on_rim = vec![false; mesh.n_vertices()];
    for cell in first_nested..mesh.n_cells() {
        let sides = (0..3).filter(|&side| mesh.neighbours[cell][side] == NONE);
        for vertex in sides.flat_map(|side| ends_of(corners(cell), side)) {
            is_on_rim[vertex as usize] = true;
        }
    }
    let is_on_rim = |vertex: &u32| is_on_rim[*vertex as usize];
    let is_near =
        |&cell: &usize| !bisection.is_covered[cell] && corners(cell).iter().any(is_on_rim);
    let (mut at_vertices, mut shares) = (Vec::new(), Vec::new());
    for cell in (0..mesh.n_cells()).into_par_iter().filter(is_near).collect::<Vec<_>>() {
        let (corners, cell) = (corners(cell), cell as u32);
        at_vertices.extend(corners.into_iter().filter(is_on_rim).map(|vertex| [vertex, cell]));
        for side in (0..3).filter(|&side| ends_of(corners, side).iter().all(is_on_rim)) {
            let mut stretches = vec![(ends_of(corners, side), true)];
            while let Some(([a, b], is_whole_side)) = stretches.pop() {
                let edge = ordered(a, b);
                if let Some(&middle) = bisection.middles.get(&edge) {
                    at_vertices.push([middle, cell]);
                    stretches.extend([([a, middle], false), ([middle, b], false)]);
                } else {
                    shares.push(Share { edge, cell, side, is_whole_side });
                }
            }
        }
    }
    at_vertices.sort_unstable();
    shares.sort_unstable();
    Rims { at_vertices, shares }
}
