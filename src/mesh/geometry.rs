//! Where the triangles lie: on a sphere, or on a plane that may wrap around.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

/// Longitude and latitude in radians on a sphere, x and y in metres on a plane.
pub(crate) type Point = [f64; 2];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Surface {
    Sphere {
        radius: f64,
    },
    /// Going once around in y also moves x by `shear`.
    Plane {
        periods: [Option<f64>; 2],
        shear: f64,
    },
}

impl Surface {
    /// The radius that ICON gives the Earth, in metres.
    pub const EARTH_RADIUS: f64 = 6_371_229.0;

    pub fn is_sphere(&self) -> bool {
        matches!(self, Self::Sphere { .. })
    }

    /// The names of the coordinates that place cells on a map.
    pub fn map_names(&self) -> [&'static str; 2] {
        if self.is_sphere() { ["clon", "clat"] } else { ["x", "y"] }
    }

    /// The copy of `point` that is nearest to `anchor`.
    pub fn nearest_copy(&self, [mut x, mut y]: Point, anchor: Point) -> Point {
        let periods = self.periods();
        if let Some(period) = periods[1] {
            let turns = ((y - anchor[1]) / period).round();
            (x, y) = (x - turns * self.shear(), y - turns * period);
        }
        if let Some(period) = periods[0] {
            x -= ((x - anchor[0]) / period).round() * period;
        }
        [x, y]
    }

    /// Along each axis.
    pub fn periods(&self) -> [Option<f64>; 2] {
        match *self {
            Self::Sphere { .. } => [Some(std::f64::consts::TAU), None],
            Self::Plane { periods, .. } => periods,
        }
    }

    pub fn shear(&self) -> f64 {
        if let Self::Plane { shear, .. } = *self { shear } else { 0.0 }
    }

    /// A point in the form that lengths and areas are taken from: a unit vector on a sphere.
    #[inline]
    pub fn embed(&self, [x, y]: Point) -> [f64; 3] {
        if self.is_sphere() { unit_vector([x, y]) } else { [x, y, 0.0] }
    }

    /// The length in metres of the shortest way between two points.
    pub fn between(&self, a: Point, b: Point) -> f64 {
        self.distance(self.embed(a), self.embed(b))
    }

    /// The length in metres of the shortest way between two embedded points.
    #[inline]
    pub fn distance(&self, a: [f64; 3], b: [f64; 3]) -> f64 {
        if let Self::Sphere { radius } = self {
            let chord = [a[0] - b[0], a[1] - b[1], a[2] - b[2]];
            return radius * arc(dot(chord, chord));
        }
        let [x, y] = self.nearest_copy([b[0], b[1]], [a[0], a[1]]);
        ((x - a[0]).powi(2) + (y - a[1]).powi(2)).sqrt()
    }

    fn area_and_centre(&self, [a, b, c]: [[f64; 3]; 3]) -> (f64, Point) {
        if let Self::Sphere { radius } = self {
            let from_a = |p: [f64; 3]| [p[0] - a[0], p[1] - a[1], p[2] - a[2]];
            let volume = dot(a, cross(from_a(b), from_a(c))).abs();
            let excess = 2.0 * volume.atan2(1.0 + dot(a, b) + dot(b, c) + dot(c, a));
            return (
                excess * radius * radius,
                direction([0, 1, 2].map(|axis| a[axis] + b[axis] + c[axis])),
            );
        }
        let [b, c] = [b, c].map(|p| self.nearest_copy([p[0], p[1]], [a[0], a[1]]));
        let twice = (b[0] - a[0]) * (c[1] - a[1]) - (c[0] - a[0]) * (b[1] - a[1]);
        (twice.abs() / 2.0, [0, 1].map(|axis| (a[axis] + b[axis] + c[axis]) / 3.0))
    }
}

/// The positions and sizes that a grid gives. Any of them may be unknown.
#[derive(Clone)]
pub(crate) struct Geometry {
    pub surface: Surface,
    pub vertices: Option<Vec<Point>>,
    pub centres: Option<Vec<Point>>,
    /// In square metres.
    pub areas: Option<Vec<f64>>,
}

impl Geometry {
    pub const UNKNOWN: Self = Self {
        surface: Surface::Sphere { radius: Surface::EARTH_RADIUS },
        vertices: None,
        centres: None,
        areas: None,
    };

    /// Works out unknown centres and areas from the vertices.
    pub fn complete(&mut self, corners: &[[u32; 3]]) {
        let Some(vertices) = &self.vertices else { return };
        if self.areas.is_some() && self.centres.is_some() {
            return;
        }
        let embedded: Vec<_> = vertices.par_iter().map(|&at| self.surface.embed(at)).collect();
        let of_cell =
            |cell: &[u32; 3]| self.surface.area_and_centre(cell.map(|v| embedded[v as usize]));
        let (areas, centres) = corners.par_iter().map(of_cell).unzip();
        self.areas.get_or_insert(areas);
        self.centres.get_or_insert(centres);
    }
}

/// The angle under a chord of the unit sphere, from the square of its length.
#[inline(always)]
pub(crate) fn arc(square: f64) -> f64 {
    // Below 60 km on the Earth the series is exact to rounding, and much faster.
    if square < 1e-4 {
        square.max(0.0).sqrt() * (1.0 + square * (1.0 / 24.0 + square * (3.0 / 640.0)))
    } else {
        2.0 * (square.sqrt() / 2.0).min(1.0).asin()
    }
}

pub(crate) fn unit_vector([lon, lat]: Point) -> [f64; 3] {
    let ((sin_lon, cos_lon), (sin_lat, cos_lat)) = (lon.sin_cos(), lat.sin_cos());
    [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
}

/// The longitude and latitude that a vector points to.
pub(crate) fn direction([x, y, z]: [f64; 3]) -> Point {
    [y.atan2(x), z.atan2((x * x + y * y).sqrt())]
}

fn dot(a: [f64; 3], b: [f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn cross(a: [f64; 3], b: [f64; 3]) -> [f64; 3] {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

impl std::fmt::Display for Surface {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Sphere { radius } => write!(out, "sphere of radius {radius} m"),
            Self::Plane { periods: [Some(length), Some(height)], .. } => {
                write!(out, "torus of {length:.0} m by {height:.0} m")
            }
            Self::Plane { periods: [Some(length), None], .. } => {
                write!(out, "channel of {length:.0} m")
            }
            Self::Plane { .. } => out.write_str("plane"),
        }
    }
}
