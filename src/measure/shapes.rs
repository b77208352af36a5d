//! The area, perimeter, centre and bounds of footprints.

use std::ops::Range;

use rayon::prelude::*;

use super::cells::{Cells, GridCells};
use super::rims::{Sums, sum_strip};
use super::step::Measured;
use super::tally::STRIP;
use crate::error::Result;
use crate::mesh::{Areas, Cover, Geometry, Known, Outline, Point, Span, Surface, direction};

/// What is unknown is NaN or `None`. Positions are in degrees on a sphere, else in metres.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub area: f64,
    pub perimeter: f64,
    pub centre: Point,
    /// The least and the greatest position along each axis.
    pub bounds: [[f64; 2]; 2],
    pub touches_boundary: Option<bool>,
}

/// Finds the shapes of footprints on one grid.
pub(crate) struct Shapes<'a> {
    pub(super) surface: Surface,
    pub(super) spans: [Span; 2],
    pub grid: Option<GridCells<'a>>,
    /// Of all cells, if variables need them.
    areas: Option<Areas<'a>>,
}

/// A footprint whose mean position is nearer to the middle of a ring than this, in radii, is spread
/// so evenly around it that any centre would come from a few cells or from rounding.
pub(super) const NO_CENTRE: f64 = 1e-3;
/// The same for the longitude of a centre at a pole.
const NO_LONGITUDE: f64 = 1e-6;

impl<'a> Shapes<'a> {
    pub fn new(grid: Option<GridCells<'a>>, areas: Option<Areas<'a>>) -> Self {
        let surface = grid.as_ref().map_or(Geometry::UNKNOWN.surface, |grid| grid.surface);
        let vertices = grid.as_ref().map(|grid| &grid.vertices[..]);
        Self { surface, spans: Span::of(&surface, vertices.unwrap_or_default()), grid, areas }
    }

    #[inline(always)]
    pub(super) fn points<'c>(&'c self, cells: &'c Cells) -> Option<&'c [Point]> {
        self.grid.as_ref()?.points(cells)
    }

    fn known(&self) -> Known {
        self.grid.as_ref().map_or_else(Known::default, |grid| grid.known)
    }

    fn has_centres(&self) -> bool {
        let Known { areas, centres, vertices } = self.known();
        areas && centres && (self.is_sphere() || vertices)
    }

    /// The areas of the cells of one strip; NaN if they are unknown.
    pub fn areas(&self, cells: &Range<usize>) -> &[f64] {
        static UNKNOWN: [f64; STRIP] = [f64::NAN; STRIP];
        self.areas.map_or(&UNKNOWN[..cells.len()], |areas| areas.of(cells))
    }

    pub fn is_sphere(&self) -> bool {
        self.surface.is_sphere()
    }

    /// The quantities that this grid cannot give.
    pub fn unknown(&self) -> Vec<&'static str> {
        let known = [
            ("area, mean, integral", self.known().areas),
            ("lon, lat", self.has_centres()),
            ("perimeter, bounds", self.known().vertices),
            ("touches_boundary", self.grid.is_some()),
        ];
        known.into_iter().filter(|known| !known.1).map(|known| known.0).collect()
    }

    pub(super) fn outlines(&self, cells: &Cells, cell: usize, mut visit: impl FnMut(Outline)) {
        let Some(points) = self.points(cells) else { return };
        for mut outline in Outline::of_cell(&self.surface, cells.corners_of(cell), points) {
            if !self.is_sphere() {
                outline.corners = outline.corners.map(|corner| self.upright(corner));
            }
            visit(outline);
        }
    }

    pub(super) fn add_outline(&self, covers: &mut [Cover; 2], cells: &Cells, cell: usize) {
        self.outlines(cells, cell, |outline| {
            (0..2).for_each(|axis| covers[axis].add(outline.reach(axis), self.spans[axis]));
        });
    }

    /// For each step, the shapes of its labels in order.
    pub fn of(&self, steps: &[&Measured]) -> Result<Vec<Vec<Shape>>> {
        let unknown = |step: &&Measured| vec![self.shape(&Sums::default()); step.volumes.len()];
        let Some(grid) = &self.grid else { return Ok(steps.iter().map(unknown).collect()) };
        let sums = grid.sum(
            steps,
            |at, cells| sum_strip(self, cells, &steps[at].footprints),
            |all, part| all.merge(part, self.spans),
        )?;
        let of_step = |sums: Vec<Sums>| {
            sums.into_par_iter().with_min_len(1024).map(|sums| self.shape(&sums)).collect()
        };
        let mut shapes: Vec<Vec<Shape>> = sums.into_par_iter().map(of_step).collect();
        if !self.is_sphere() && self.has_centres() {
            self.place_on_plane(&mut shapes, steps, grid)?;
        }
        Ok(shapes)
    }

    /// What finding so many shapes takes.
    pub fn bytes_for(&self, n_shapes: usize) -> usize {
        n_shapes.saturating_mul(300) + self.grid.as_ref().map_or(0, GridCells::bytes_to_borrow)
    }

    /// On a plane, the bounds are left as hulls for [`Self::place_on_plane`].
    fn shape(&self, sums: &Sums) -> Shape {
        let known = |is_known: bool, value: f64| if is_known { value } else { f64::NAN };
        let mut bounds = [0, 1].map(|axis| sums.covers[axis].hull(self.spans[axis]));
        let ([area, x, y, z], goes_around) = (sums.weight, self.goes_around(bounds[0], 0));
        let has_centre = self.has_centres() && (x * x + y * y + z * z).sqrt() > NO_CENTRE * area;
        let has_longitude = !goes_around || (x * x + y * y).sqrt() > NO_LONGITUDE * area;
        let [lon, lat] = direction([x, y, z]).map(|angle| known(has_centre, angle.to_degrees()));
        if self.is_sphere() {
            bounds = [self.wrapped(bounds[0], 0), bounds[1]].map(|ends| ends.map(f64::to_degrees));
        }
        Shape {
            area: known(self.known().areas, area),
            perimeter: known(self.known().vertices, sums.perimeter),
            centre: [known(has_longitude, lon), lat],
            bounds,
            touches_boundary: self.grid.is_some().then_some(sums.touches_boundary),
        }
    }

    pub(super) fn goes_around(&self, [low, high]: [f64; 2], axis: usize) -> bool {
        self.spans[axis].period.is_some_and(|period| high - low >= period * (1.0 - 1e-9))
    }

    pub(super) fn wrapped(&self, ends: [f64; 2], axis: usize) -> [f64; 2] {
        match self.spans[axis] {
            Span { start, period: Some(period) } if self.goes_around(ends, axis) => {
                [start, start + period]
            }
            span => [span.wrap(ends[0]), span.wrap_end(ends[1])],
        }
    }
}
