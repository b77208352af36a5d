//! The area, perimeter, centre and bounds of one footprint.

use super::cells::GridCells;
use super::rims::Sums;
use crate::mesh::{Point, direction};

/// A footprint whose mean position is nearer to the middle of a ring than this, in radii, is spread
/// so evenly around it that any centre would come from a few cells or from rounding.
pub(super) const NO_CENTRE: f64 = 1e-3;
/// The same for the longitude of a centre at a pole.
const NO_LONGITUDE: f64 = 1e-6;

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

impl Shape {
    pub(super) const UNKNOWN: Self = Self {
        area: f64::NAN,
        perimeter: f64::NAN,
        centre: [f64::NAN; 2],
        bounds: [[f64::NAN; 2]; 2],
        touches_boundary: None,
    };

    /// On a plane, the bounds are left as hulls for [`GridCells::place_on_plane`].
    pub(super) fn of(sums: &Sums, grid: &GridCells) -> Self {
        let known = |is_known: bool, value: f64| if is_known { value } else { f64::NAN };
        let mut bounds = [0, 1].map(|axis| sums.covers[axis].hull(grid.spans[axis]));
        let ([area, x, y, z], around) = (sums.weight, grid.spans[0]);
        let has_centre = grid.has_centres() && (x * x + y * y + z * z).sqrt() > NO_CENTRE * area;
        let has_longitude =
            !around.is_filled_by(bounds[0]) || (x * x + y * y).sqrt() > NO_LONGITUDE * area;
        let [lon, lat] = direction([x, y, z]).map(|angle| known(has_centre, angle.to_degrees()));
        if grid.surface.is_sphere() {
            bounds = [around.wrap_ends(bounds[0]), bounds[1]].map(|ends| ends.map(f64::to_degrees));
        }
        Self {
            area: known(grid.known.areas, area),
            perimeter: known(grid.known.vertices, sums.perimeter),
            centre: [known(has_longitude, lon), lat],
            bounds,
            touches_boundary: Some(sums.touches_boundary),
        }
    }
}
