//! Covers a mesh with charts: patches that lie flat on the regular triangle lattice.
//!
//! A chart grows breadth first. Crossing an edge puts the new triangle's third vertex at the
//! mirror image of the old one's, and the triangle is accepted only if mesh vertices and lattice
//! points stay one to one. Inside a chart, contact on the lattice is therefore contact on the mesh.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::control::Control;
use crate::error::{Result, require};
use crate::mesh::{Mesh, NONE};

/// The first two of a lattice point's three coordinates, which sum to -1.
type LatticePoint = [i32; 2];

/// The corners of the triangle at (0, 0, 0).
const ORIGIN: [LatticePoint; 3] = [[-1, 0], [0, -1], [0, 0]];

const LEFT_OUT: i32 = -1;
const WAITING: i32 = -2;

pub(crate) struct Charts {
    pub coordinates: Vec<[i32; 3]>,
    /// -1 for cells beyond the radius, or under a nest.
    pub chart: Vec<i32>,
    pub count: usize,
}

impl Charts {
    pub fn check_start(n_cells: usize, start: usize) -> Result<()> {
        let last = n_cells - 1;
        require!(
            start <= last,
            "--start-cell {start} is out of range: the grid has cells 0 to {last}"
        );
        Ok(())
    }

    /// Leaves out the cells beyond the radius, and those that a nest covers, if any are given.
    pub fn grow(
        mesh: &Mesh,
        start: usize,
        radius: Option<usize>,
        is_covered: &[bool],
        control: &Control,
    ) -> Result<Self> {
        let n_cells = mesh.n_cells();
        Self::check_start(n_cells, start)?;
        let mut chart = radius.map_or_else(|| vec![WAITING; n_cells], |r| within(mesh, start, r));
        for (chart, _) in chart.iter_mut().zip(is_covered).filter(|&(_, &is_covered)| is_covered) {
            *chart = LEFT_OUT;
        }
        let mut growth = Growth {
            mesh,
            charts: Self { coordinates: vec![[0; 3]; n_cells], chart, count: 0 },
            placed: vec![(LEFT_OUT, [0; 2]); mesh.n_vertices()],
            taken: FxHashMap::default(),
            queue: VecDeque::new(),
        };
        for seed in std::iter::once(start).chain(0..n_cells) {
            if growth.charts.chart[seed] == WAITING {
                growth.grow_chart(seed, control)?;
            }
        }
        Ok(growth.charts)
    }
}

/// Marks the cells within `radius` edge steps of `start` as waiting, and the rest as left out.
fn within(mesh: &Mesh, start: usize, radius: usize) -> Vec<i32> {
    let mut chart = vec![LEFT_OUT; mesh.n_cells()];
    chart[start] = WAITING;
    let mut queue = VecDeque::from([(start, 0)]);
    while let Some((cell, steps)) = queue.pop_front().filter(|&(_, steps)| steps < radius) {
        for next in mesh.neighbours[cell].into_iter().filter(|&next| next != NONE) {
            if std::mem::replace(&mut chart[next as usize], WAITING) == LEFT_OUT {
                queue.push_back((next as usize, steps + 1));
            }
        }
    }
    chart
}

struct Growth<'a> {
    mesh: &'a Mesh,
    charts: Charts,
    /// For each vertex, the last chart that placed it, and where.
    placed: Vec<(i32, LatticePoint)>,
    /// The lattice points in use, as bits of 8 by 8 squares.
    taken: FxHashMap<LatticePoint, u64>,
    queue: VecDeque<(u32, [LatticePoint; 3])>,
}

impl Growth<'_> {
    fn grow_chart(&mut self, seed: usize, control: &Control) -> Result<()> {
        // Clearing would cost each tiny chart the size of the largest.
        self.taken = FxHashMap::default();
        for (vertex, point) in self.mesh.corners[seed].into_iter().zip(ORIGIN) {
            self.place(vertex, point);
        }
        self.accept(seed as u32, ORIGIN);
        while let Some((cell, points)) = self.queue.pop_front() {
            control.check()?;
            for side in 0..3 {
                self.cross(cell, points, side);
            }
        }
        self.charts.count += 1;
        Ok(())
    }

    #[inline]
    fn cross(&mut self, cell: u32, points: [LatticePoint; 3], side: usize) {
        let next = self.mesh.neighbours[cell as usize][side];
        if next == NONE || self.charts.chart[next as usize] != WAITING {
            return;
        }
        // Crossing only between mutual neighbours keeps a doubled cell out of its twin's chart.
        let back = self.mesh.neighbours[next as usize].iter().position(|&other| other == cell);
        let Some(tip) = back else { return };
        let (left, right) = ((side + 1) % 3, (side + 2) % 3);
        let mirrored = [0, 1].map(|at| points[left][at] + points[right][at] - points[side][at]);
        let (ours, theirs) = (self.mesh.corners[cell as usize], self.mesh.corners[next as usize]);
        if self.place(theirs[tip], mirrored) {
            let point_of = |vertex| match vertex {
                _ if vertex == ours[left] => points[left],
                _ if vertex == ours[right] => points[right],
                _ => mirrored,
            };
            self.accept(next, theirs.map(point_of));
        }
    }

    /// Puts a vertex on a lattice point, unless either already has another partner.
    #[inline]
    fn place(&mut self, vertex: u32, point: LatticePoint) -> bool {
        let chart = self.charts.count as i32;
        let placed = &mut self.placed[vertex as usize];
        if placed.0 == chart {
            return placed.1 == point;
        }
        let square = self.taken.entry(point.map(|at| at >> 3)).or_default();
        let bit = 1 << ((point[0] & 7) * 8 + (point[1] & 7));
        let free = *square & bit == 0;
        if free {
            *square |= bit;
            *placed = (chart, point);
        }
        free
    }

    #[inline]
    fn accept(&mut self, cell: u32, points: [LatticePoint; 3]) {
        let [a, b, c] = points.map(|[x, y]| [x, y, -1 - x - y]);
        self.charts.coordinates[cell as usize] = [0, 1, 2].map(|at| a[at].max(b[at]).max(c[at]));
        self.charts.chart[cell as usize] = self.charts.count as i32;
        self.queue.push_back((cell, points));
    }
}
