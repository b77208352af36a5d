//! Points in metres: on a sphere around the origin, or on the plane z = 0.

use crate::mesh::{Point, Surface, to_unit_vector};

pub(super) type Vector = [f32; 3];

#[inline(always)]
pub(super) fn dot(a: Vector, b: Vector) -> f32 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

#[inline(always)]
pub(super) fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

/// The centre of a cell or of an object.
#[derive(Clone, Copy, Default)]
pub(crate) struct Spot {
    pub(super) at: Vector,
    /// The side of a square as large as the cell, or as the object's mean cell. 0 for a cell that
    /// is never labelled, and for a label without cells.
    pub(super) width: f32,
}

impl Spot {
    /// Fills `spots` with those of cells that have these centres and areas.
    #[inline(always)]
    pub fn of_cells(surface: Surface, centres: &[Point], areas: &[f64], spots: &mut [Self]) {
        // A stored grid has them in single precision, and its file must give the same.
        let rounded = |[x, y]: Point| [f64::from(x as f32), f64::from(y as f32)];
        let all = spots.iter_mut().zip(centres).zip(areas);
        if let Surface::Sphere { radius } = surface {
            for ((spot, &centre), &area) in all {
                let [x, y, z] = to_unit_vector(rounded(centre));
                *spot = Self::new([x * radius, y * radius, z * radius], area);
            }
        } else {
            for ((spot, &[x, y]), &area) in all {
                *spot = Self::new([x, y, 0.0], area);
            }
        }
    }

    #[inline(always)]
    fn new([x, y, z]: [f64; 3], area: f64) -> Self {
        let is_known = (x + y + z + area).is_finite() & (area > 0.0);
        let known = |value: f64| if is_known { value as f32 } else { 0.0 };
        Self { at: [known(x), known(y), known(z)], width: known(area.sqrt()) }
    }
}
