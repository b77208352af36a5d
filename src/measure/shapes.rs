//! Finds the shapes of the footprints of some steps, as far as their grid allows.

use std::ops::Range;

use rayon::prelude::*;

use super::cells::GridCells;
use super::rims::{Sums, sum_strip};
use super::shape::Shape;
use super::step::Measured;
use super::tally::STRIP;
use crate::error::Result;
use crate::mesh::{Areas, Known};

/// Finds the shapes of footprints on one grid.
pub(crate) struct Shapes<'a> {
    pub grid: Option<GridCells<'a>>,
    /// Of all cells, if variables need them.
    areas: Option<Areas<'a>>,
}

impl<'a> Shapes<'a> {
    pub fn new(grid: Option<GridCells<'a>>, areas: Option<Areas<'a>>) -> Self {
        Self { grid, areas }
    }

    fn known(&self) -> Known {
        self.grid.as_ref().map_or_else(Known::default, |grid| grid.known)
    }

    /// The areas of the cells of one strip; NaN if they are unknown.
    pub fn areas(&self, cells: &Range<usize>) -> &[f64] {
        static UNKNOWN: [f64; STRIP] = [f64::NAN; STRIP];
        self.areas.map_or(&UNKNOWN[..cells.len()], |areas| areas.of(cells))
    }

    pub fn is_sphere(&self) -> bool {
        self.grid.as_ref().is_none_or(|grid| grid.surface.is_sphere())
    }

    /// The quantities that this grid cannot give.
    pub fn unknown(&self) -> Vec<&'static str> {
        let known = [
            ("area, mean, integral", self.known().areas),
            ("lon, lat", self.grid.as_ref().is_some_and(GridCells::has_centres)),
            ("perimeter, bounds", self.known().vertices),
            ("touches_boundary", self.grid.is_some()),
        ];
        known.into_iter().filter(|known| !known.1).map(|known| known.0).collect()
    }

    /// For each step, the shapes of its labels in order.
    pub fn of(&self, steps: &[&Measured]) -> Result<Vec<Vec<Shape>>> {
        let unknown = |step: &&Measured| vec![Shape::UNKNOWN; step.volumes.len()];
        let Some(grid) = &self.grid else { return Ok(steps.iter().map(unknown).collect()) };
        let sums = grid.sum(
            steps,
            |at, cells| sum_strip(grid, cells, &steps[at].footprints),
            |all, part| all.merge(part, grid.spans),
        )?;
        let of_step = |sums: Vec<Sums>| {
            sums.into_par_iter().with_min_len(1024).map(|sums| Shape::of(&sums, grid)).collect()
        };
        let mut shapes: Vec<Vec<Shape>> = sums.into_par_iter().map(of_step).collect();
        if !self.is_sphere() && grid.has_centres() {
            grid.place_on_plane(&mut shapes, steps)?;
        }
        Ok(shapes)
    }

    /// What finding so many shapes takes.
    pub fn bytes_for(&self, n_shapes: usize) -> usize {
        n_shapes.saturating_mul(300) + self.grid.as_ref().map_or(0, GridCells::bytes_to_borrow)
    }
}
