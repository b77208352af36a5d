//! The centres and bounds of footprints on a plane, which may wrap around.

use std::f64::consts::TAU;

use super::cells::{Cells, GridCells};
use super::shape::{NO_CENTRE, Shape};
use super::step::Measured;
use super::tally::STRIP;
use crate::error::Result;
use crate::mesh::{Cover, Group, Point, Span, Surface};

/// A second look at a footprint on a plane, once it is known where it is best cut open.
#[derive(Clone, Default)]
struct Unwrapped {
    /// Along each axis: the weighted position, and its cosine and sine around the period.
    moments: [[f64; 3]; 2],
    along_x: Cover,
}

const UNWRAPPED: Span = Span { start: 0.0, period: None };

impl GridCells<'_> {
    /// Undoes [`Self::upright`].
    fn lean(&self, [x, y]: Point) -> f64 {
        x + self.slant() * (y - self.spans[1].start)
    }

    fn unwrap(&self, shape: &Shape, groups: &[Group], cells: &Cells) -> Unwrapped {
        let upright_torus = Surface::Plane { periods: self.surface.periods(), shear: 0.0 };
        let middle = shape.bounds.map(|[low, high]| f64::midpoint(low, high));
        let mut sums = Unwrapped::default();
        for cell in groups.iter().flat_map(Group::cells) {
            let centre = upright_torus.nearest_copy(self.upright(cells.centres[cell]), middle);
            for (axis, moments) in sums.moments.iter_mut().enumerate() {
                let around = |period: f64| (TAU * centre[axis] / period).sin_cos();
                let (sin, cos) = self.spans[axis].period.map_or((0.0, 0.0), around);
                for (sum, value) in moments.iter_mut().zip([centre[axis], cos, sin]) {
                    *sum += value * cells.weights[cell][0];
                }
            }
            self.outlines(cells, cell, |outline| {
                for corner in outline.corners {
                    let x = self.lean(upright_torus.nearest_copy(corner, centre));
                    sums.along_x.add([x; 2], UNWRAPPED);
                }
            });
        }
        sums
    }

    pub(super) fn place_on_plane(
        &self,
        shapes: &mut [Vec<Shape>],
        steps: &[&Measured],
    ) -> Result<()> {
        let sum_strip = |at: usize, cells: &Cells| {
            let of_label = |same: &[Group]| {
                (same[0].label, self.unwrap(&shapes[at][same[0].label as usize - 1], same, cells))
            };
            steps[at].footprints[cells.first / STRIP].by_label().map(of_label).collect()
        };
        let sums = self.sum(steps, sum_strip, |all: &mut Unwrapped, part| {
            let pairs = all.moments.as_flattened_mut().iter_mut().zip(part.moments.as_flattened());
            pairs.for_each(|(sum, part)| *sum += part);
            all.along_x.merge(&part.along_x, UNWRAPPED);
        })?;
        for (shape, sums) in shapes.iter_mut().flatten().zip(sums.into_iter().flatten()) {
            let mean = [0, 1].map(|axis| match (sums.moments[axis], self.spans[axis].period) {
                // What goes all the way around has no ends to average between.
                ([_, cos, sin], Some(period))
                    if self.spans[axis].is_filled_by(shape.bounds[axis]) =>
                {
                    sin.atan2(cos) / TAU * period
                }
                ([sum, ..], _) => sum / shape.area,
            });
            // Bringing y back into the domain moves x by the shear.
            let y = self.spans[1].wrap(mean[1]);
            let shift = self.lean([mean[0], y]) - self.lean(mean);
            let along_x = if self.spans[0].is_filled_by(shape.bounds[0]) {
                shape.bounds[0]
            } else {
                sums.along_x.hull(UNWRAPPED).map(|x| x + shift)
            };
            shape.centre = [self.spans[0].wrap(self.lean([mean[0], y])), y];
            let [is_even_in_x, is_even_in_y] = [0, 1].map(|axis| {
                let [_, cos, sin] = sums.moments[axis];
                self.spans[axis].is_filled_by(shape.bounds[axis])
                    && cos.hypot(sin) < NO_CENTRE * shape.area
            });
            if is_even_in_x || (is_even_in_y && self.slant() != 0.0) {
                shape.centre[0] = f64::NAN;
            }
            if is_even_in_y {
                shape.centre[1] = f64::NAN;
            }
            shape.bounds =
                [self.spans[0].wrap_ends(along_x), self.spans[1].wrap_ends(shape.bounds[1])];
        }
        Ok(())
    }
}
