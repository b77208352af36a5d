//! Sums the footprints in one strip: their cells for area and centre, and their outer sides for
//! perimeter and bounds.
//!
//! It goes in stages over short lists, so that loads from the grid overlap and the trigonometry
//! vectorises.

use super::cells::{Cells, GridCells};
use super::tally::STRIP;
use crate::mesh::{Cover, Footprints, Group, NONE, Point, Span, SplitSide, Surface};
use crate::mesh::{arc, is_plain, square_of_chord};
use crate::simd::accelerated;

/// The sides that are listed before they are measured.
const BATCH: usize = 1024;

#[derive(Clone, Default)]
pub(super) struct Sums {
    /// The area, and the sum of the centres weighted by area.
    pub weight: [f64; 4],
    pub perimeter: f64,
    pub covers: [Cover; 2],
    pub touches_boundary: bool,
}

impl Sums {
    pub fn merge(&mut self, part: &Self, spans: [Span; 2]) {
        self.weight = std::array::from_fn(|at| self.weight[at] + part.weight[at]);
        self.perimeter += part.perimeter;
        (0..2).for_each(|axis| self.covers[axis].merge(&part.covers[axis], spans[axis]));
        self.touches_boundary |= part.touches_boundary;
    }
}

struct Summing<'a> {
    grid: &'a GridCells<'a>,
    cells: &'a Cells<'a>,
    all: &'a [Footprints],
    split_sides: &'a [SplitSide],
    results: Vec<(u32, Sums)>,
    /// The outer sides of the latest results, each as four times its cell plus its number.
    sides: Vec<u32>,
    /// Where those of each of these results end.
    ends: Vec<usize>,
    /// For each of the sides: its two vertices, and the square of its chord.
    lines: Vec<[Point; 2]>,
    squares: Vec<f64>,
}

/// By rising labels. `all` are the footprints of all strips.
pub(super) fn sum_strip(grid: &GridCells, cells: &Cells, all: &[Footprints]) -> Vec<(u32, Sums)> {
    let own = &all[cells.first / STRIP];
    let mut summing = Summing {
        grid,
        cells,
        all,
        split_sides: grid.split_sides_from(cells.first),
        results: Vec::with_capacity(own.by_label().count()),
        sides: Vec::with_capacity(2 * BATCH),
        ends: Vec::new(),
        lines: Vec::with_capacity(2 * BATCH),
        squares: Vec::with_capacity(2 * BATCH),
    };
    accelerated(
        #[inline(always)]
        || {
            let mut inside = [0; STRIP / 64];
            for same in own.by_label() {
                match cells.n_sides {
                    3 => summing.add_cells::<3>(same, &mut inside),
                    _ => summing.add_cells::<4>(same, &mut inside),
                }
                if summing.sides.len() >= BATCH {
                    summing.add_sides();
                }
            }
            summing.add_sides();
        },
    );
    summing.results
}

impl Summing<'_> {
    /// Starts the result of one label, and lists its outer sides. `inside` is all 0 between calls.
    #[inline(always)]
    fn add_cells<const SIDES: usize>(&mut self, groups: &[Group], inside: &mut [u64; STRIP / 64]) {
        let (Cells { first, weights, bounding, .. }, label) = (self.cells, groups[0].label);
        let (neighbours, mut sums) =
            (self.cells.neighbours.as_chunks::<SIDES>().0, Sums::default());
        let (mut n_sides, mut n_cells, mut weight) = (self.sides.len(), 0, [0.0; 4]);
        for group in groups {
            inside[group.word as usize] = group.bits;
            n_cells += group.bits.count_ones() as usize;
        }
        self.sides.resize(n_sides + SIDES * n_cells, 0);
        let sides = &mut self.sides[..];
        for group in groups {
            for cell in group.cells() {
                weight = std::array::from_fn(|at| weight[at] + weights[cell][at]);
                for (side, &other) in neighbours[cell].iter().enumerate() {
                    let near = (other as usize).wrapping_sub(*first);
                    let is_inner = if near < STRIP {
                        inside[near / 64] >> (near % 64) & 1 == 1
                    } else {
                        sums.touches_boundary |= other == NONE;
                        holds(self.all, label, other as usize)
                    };
                    sides[n_sides] = (4 * cell + side) as u32;
                    n_sides += usize::from(!is_inner);
                }
            }
        }
        for group in groups {
            inside[group.word as usize] = 0;
            for cell in
                (Group { bits: group.bits & bounding[group.word as usize], ..*group }).cells()
            {
                self.grid.add_outline(&mut sums.covers, self.cells, cell);
                sums.perimeter += self.length_beside_nests(label, first + cell);
            }
        }
        self.sides.truncate(n_sides);
        self.ends.push(n_sides);
        self.results.push((label, Sums { weight, ..sums }));
    }

    /// The stretches of a coarse cell's sides across which a fine cell lacks its label.
    fn length_beside_nests(&self, label: u32, cell: usize) -> f64 {
        let Some(points) = self.grid.points(self.cells) else { return 0.0 };
        let sides =
            &self.split_sides[self.split_sides.partition_point(|side| (side[0] as usize) < cell)..];
        let own = sides.iter().take_while(|side| side[0] as usize == cell);
        let length = |&[_, _, a, b]: &SplitSide| {
            self.grid.surface.between(points[a as usize], points[b as usize])
        };
        own.filter(|side| !holds(self.all, label, side[1] as usize))
            .map(length)
            .fold(0.0, |sum, length| sum + length)
    }

    /// Adds the listed sides to their results.
    #[inline(always)]
    fn add_sides(&mut self) {
        if let Some(points) = self.grid.points(self.cells) {
            let (corners, n_sides) = (&self.cells.corners[..], self.cells.n_sides);
            let ends = [0, 1, 2, 3].map(|side| [(side + 1) % n_sides, (side + 2) % n_sides]);
            let line = |&side: &u32| {
                let ([from, to], first) = (ends[side as usize % 4], side as usize / 4 * n_sides);
                [points[corners[first + from] as usize], points[corners[first + to] as usize]]
            };
            self.lines.clear();
            self.lines.extend(self.sides.iter().map(line));
            match self.grid.surface {
                Surface::Sphere { radius } => self.add_arcs(radius),
                Surface::Plane { .. } => self.add_lengths(),
            }
        }
        self.sides.clear();
        self.ends.clear();
    }

    fn add_lengths(&mut self) {
        let (first, mut start) = (self.results.len() - self.ends.len(), 0);
        for ((_, sums), &end) in self.results[first..].iter_mut().zip(&self.ends) {
            let lines = self.lines[std::mem::replace(&mut start, end)..end].iter();
            sums.perimeter += lines.fold(0.0, |sum, &[a, b]| sum + self.grid.surface.between(a, b));
        }
    }

    #[inline(always)]
    fn add_arcs(&mut self, radius: f64) {
        self.squares.resize(self.lines.len(), 0.0);
        for (square, &[a, b]) in self.squares.iter_mut().zip(&self.lines) {
            *square = square_of_chord(a, b);
        }
        let (first, mut start) = (self.results.len() - self.ends.len(), 0);
        let [around, upwards] = self.grid.spans;
        for ((_, sums), &end) in self.results[first..].iter_mut().zip(&self.ends) {
            // Sides that follow each other mostly overlap, and are joined before they are added.
            let (mut length, mut lons, mut lats) = (0.0, NOTHING, NOTHING);
            for at in std::mem::replace(&mut start, end)..end {
                let [a, b] = self.lines[at];
                length += arc(self.squares[at]);
                if !is_plain(a, b) {
                    self.grid.add_outline(
                        &mut sums.covers,
                        self.cells,
                        self.sides[at] as usize / 4,
                    );
                    continue;
                }
                let own = hull([a[0]; 2], [b[0]; 2]);
                if (own[0] > lons[1]) | (own[1] < lons[0]) {
                    add_unless_nothing(&mut sums.covers[0], lons, around);
                    lons = own;
                }
                (lons, lats) = (hull(lons, own), hull(lats, hull([a[1]; 2], [b[1]; 2])));
            }
            add_unless_nothing(&mut sums.covers[0], lons, around);
            add_unless_nothing(&mut sums.covers[1], lats, upwards);
            sums.perimeter += radius * length;
        }
    }
}

const NOTHING: [f64; 2] = [f64::INFINITY, f64::NEG_INFINITY];

/// Plain comparisons, unlike `min` and `max`, are one instruction each.
#[inline(always)]
fn hull(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [if a[0] < b[0] { a[0] } else { b[0] }, if a[1] > b[1] { a[1] } else { b[1] }]
}

#[inline(always)]
fn add_unless_nothing(cover: &mut Cover, stretch: [f64; 2], span: Span) {
    if stretch[0] <= stretch[1] {
        cover.add(stretch, span);
    }
}

#[cold]
fn holds(all: &[Footprints], label: u32, cell: usize) -> bool {
    all.get(cell / STRIP).is_some_and(|strip| strip.holds(label, cell % STRIP))
}
