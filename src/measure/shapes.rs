//! The area, perimeter, centre and bounds of footprints.

use std::borrow::Cow;
use std::f64::consts::TAU;
use std::ops::Range;

use rayon::prelude::*;

use super::tally::{STRIP, Tally, total};
use crate::mesh::{Cover, Footprints, NONE, Outline, Point, Span, Surface, direction};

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

/// What a grid knows about its cells.
#[derive(Default)]
pub(crate) struct GridCells<'a> {
    pub areas: Option<&'a [f64]>,
    pub neighbours: Option<Cow<'a, [[u32; 3]]>>,
    pub centres: Option<Cow<'a, [Point]>>,
    pub corners: Cow<'a, [[u32; 3]]>,
    pub vertices: Option<Cow<'a, [Point]>>,
}

/// The same, in the form that is quickest to measure with.
pub(crate) struct Shapes<'a> {
    surface: Surface,
    areas: Option<&'a [f64]>,
    neighbours: Option<Cow<'a, [[u32; 3]]>>,
    /// Embedded, like the vertices.
    centres: Option<Vec<[f64; 3]>>,
    corners: Option<Corners<'a>>,
    spans: [Span; 2],
}

struct Corners<'a> {
    of_cell: Cow<'a, [[u32; 3]]>,
    points: Cow<'a, [Point]>,
    embedded: Vec<[f64; 3]>,
    /// Bounds come from a footprint's rim, and from these cells: those at a pole, or all on a
    /// plane.
    always_bounds: Vec<bool>,
}

#[derive(Clone, Default)]
struct Sums {
    area: f64,
    perimeter: f64,
    /// Of the centres, weighted by area.
    moment: [f64; 3],
    covers: [Cover; 2],
    touches_boundary: bool,
}

/// A second look at a footprint on a plane, once it is known where it is best cut open.
#[derive(Clone, Default)]
struct Unwrapped {
    /// Along each axis: the weighted position, and its cosine and sine around the period.
    moments: [[f64; 3]; 2],
    along_x: Cover,
}

/// A footprint whose mean position is nearer to the middle of a ring than this, in radii, is spread
/// so evenly around it that any centre would come from a few cells or from rounding.
const NO_CENTRE: f64 = 1e-3;
/// The same for the longitude of a centre at a pole.
const NO_LONGITUDE: f64 = 1e-6;

const UNWRAPPED: Span = Span { start: 0.0, period: None };

impl<'a> Shapes<'a> {
    pub fn new(surface: Surface, cells: GridCells<'a>) -> Self {
        let GridCells { areas, neighbours, centres, corners: of_cell, vertices } = cells;
        let is_sphere = matches!(surface, Surface::Sphere { .. });
        let has_centres = areas.is_some() && (is_sphere || vertices.is_some());
        let centres = centres.filter(|_| has_centres).map(|centres| surface.embed(&centres));
        let spans = Span::of(&surface, vertices.as_deref().unwrap_or_default());
        let corners = vertices.map(|points| {
            let is_special =
                |cell: &[u32; 3]| !is_sphere || Outline::of(&surface, cell, &points).pole.is_some();
            let always_bounds = of_cell.par_iter().map(is_special).collect();
            Corners { of_cell, embedded: surface.embed(&points), points, always_bounds }
        });
        Self { surface, areas, neighbours, centres, corners, spans }
    }

    /// The areas of the cells of one strip; NaN if they are unknown.
    pub fn areas(&self, cells: &Range<usize>) -> &[f64] {
        static UNKNOWN: [f64; STRIP] = [f64::NAN; STRIP];
        self.areas.map_or(&UNKNOWN[..cells.len()], |areas| &areas[cells.clone()])
    }

    pub fn is_sphere(&self) -> bool {
        matches!(self.surface, Surface::Sphere { .. })
    }

    /// The quantities that this grid cannot give.
    pub fn unknown(&self) -> Vec<&'static str> {
        let known = [
            ("area, mean, integral", self.areas.is_some()),
            ("lon, lat", self.centres.is_some()),
            ("perimeter, bounds", self.corners.is_some()),
            ("touches_boundary", self.neighbours.is_some()),
        ];
        known.into_iter().filter(|known| !known.1).map(|known| known.0).collect()
    }

    /// Slants a sheared torus upright, so that each axis wraps on its own.
    #[inline]
    fn upright(&self, [x, y]: Point) -> Point {
        [x - self.slant() * (y - self.spans[1].start), y]
    }

    fn slant(&self) -> f64 {
        let (periods, shear) = self.surface.wrapping();
        periods[1].map_or(0.0, |height| shear / height)
    }

    #[inline]
    fn outline(&self, corners: &Corners, cell: usize) -> Outline {
        let mut outline = Outline::of(&self.surface, &corners.of_cell[cell], &corners.points);
        if !self.is_sphere() {
            outline.corners = outline.corners.map(|corner| self.upright(corner));
        }
        outline
    }

    /// The shapes of the labels 1 to `count`.
    pub(super) fn of(&self, footprints: &[Footprints], count: usize) -> Vec<Shape> {
        let strips: Vec<_> = (0..footprints.len())
            .into_par_iter()
            .map(|strip| self.sum_strip(footprints, strip))
            .collect();
        let sums = total(strips.iter(), count, |all: &mut Sums, part| {
            (all.area, all.perimeter) = (all.area + part.area, all.perimeter + part.perimeter);
            all.moment = [0, 1, 2].map(|axis| all.moment[axis] + part.moment[axis]);
            (0..2).for_each(|axis| all.covers[axis].merge(&part.covers[axis], self.spans[axis]));
            all.touches_boundary |= part.touches_boundary;
        });
        drop(strips);
        let mut shapes: Vec<Shape> =
            sums.par_iter().with_min_len(1024).map(|sums| self.shape(sums)).collect();
        if let Some(corners) = self.corners.as_ref().filter(|_| !self.is_sphere()) {
            self.place_on_plane(&mut shapes, footprints, corners);
        }
        shapes
    }

    fn sum_strip(&self, footprints: &[Footprints], strip: usize) -> Tally<Sums> {
        let mut tally = Tally::<Sums>::default();
        let Some(neighbours) = &self.neighbours else { return tally };
        let at_cell = |cell: u32| {
            footprints
                .get(cell as usize / STRIP)
                .map_or(&[][..], |strip| strip.at(cell as usize % STRIP))
        };
        // One component often holds most columns, so the lowest label met stays out of the map.
        let (mut common, mut common_sums) = (0, Sums::default());
        for (at, labels) in footprints[strip].occupied() {
            let cell = strip * STRIP + at;
            let area = self.areas.map_or(0.0, |areas| areas[cell]);
            let centre = self.centres.as_ref().map_or([0.0; 3], |centres| centres[cell]);
            let [a, b, c] = neighbours[cell];
            let beside = [at_cell(a), at_cell(b), at_cell(c)];
            for &label in labels {
                if common == 0 || label < common {
                    let earlier = std::mem::replace(
                        &mut common_sums,
                        tally.remove(&label).unwrap_or_default(),
                    );
                    tally.extend((common != 0).then_some((common, earlier)));
                    common = label;
                }
                let sums = if label == common {
                    &mut common_sums
                } else {
                    tally.entry(label).or_default()
                };
                sums.area += area;
                (0..3).for_each(|axis| sums.moment[axis] += centre[axis] * area);
                #[expect(clippy::manual_contains, reason = "faster on lists this short")]
                let is_outer = |side: usize| !beside[side].iter().any(|&other| other == label);
                let outer = [is_outer(0), is_outer(1), is_outer(2)];
                if outer != [false; 3]
                    || self.corners.as_ref().is_some_and(|corners| corners.always_bounds[cell])
                {
                    sums.touches_boundary |= (a == NONE) | (b == NONE) | (c == NONE);
                    self.add_rim(sums, cell, outer);
                }
            }
        }
        tally.extend((common != 0).then_some((common, common_sums)));
        tally
    }

    #[inline]
    fn add_rim(&self, sums: &mut Sums, cell: usize, is_outer: [bool; 3]) {
        let Some(corners) = &self.corners else { return };
        let vertex = |corner: usize| corners.embedded[corners.of_cell[cell][corner] as usize];
        for (is_outer, [from, to]) in is_outer.into_iter().zip([[1, 2], [2, 0], [0, 1]]) {
            sums.perimeter += f64::from(is_outer) * self.surface.distance(vertex(from), vertex(to));
        }
        let outline = self.outline(corners, cell);
        sums.covers[0].add(outline.reach(0), self.spans[0]);
        sums.covers[1].add(outline.reach(1), self.spans[1]);
    }

    /// On a plane, the bounds are left as hulls for [`Self::place_on_plane`].
    fn shape(&self, sums: &Sums) -> Shape {
        let known = |is_known: bool, value: f64| if is_known { value } else { f64::NAN };
        let mut bounds = [0, 1].map(|axis| sums.covers[axis].hull(self.spans[axis]));
        let ([x, y, z], goes_around) = (sums.moment, self.goes_around(bounds[0], 0));
        let has_centre = self.centres.is_some() && x.hypot(y).hypot(z) > NO_CENTRE * sums.area;
        let has_longitude = !goes_around || x.hypot(y) > NO_LONGITUDE * sums.area;
        let [lon, lat] = direction(sums.moment).map(|angle| known(has_centre, angle.to_degrees()));
        if self.is_sphere() {
            bounds = [self.wrapped(bounds[0], 0), bounds[1]].map(|ends| ends.map(f64::to_degrees));
        }
        Shape {
            area: known(self.areas.is_some(), sums.area),
            perimeter: known(self.corners.is_some(), sums.perimeter),
            centre: [known(has_longitude, lon), lat],
            bounds,
            touches_boundary: self.neighbours.is_some().then_some(sums.touches_boundary),
        }
    }

    fn goes_around(&self, [low, high]: [f64; 2], axis: usize) -> bool {
        self.spans[axis].period.is_some_and(|period| high - low >= period * (1.0 - 1e-9))
    }

    fn wrapped(&self, ends: [f64; 2], axis: usize) -> [f64; 2] {
        match self.spans[axis] {
            Span { start, period: Some(period) } if self.goes_around(ends, axis) => {
                [start, start + period]
            }
            span => [span.wrap(ends[0]), span.wrap_end(ends[1])],
        }
    }

    fn place_on_plane(&self, shapes: &mut [Shape], footprints: &[Footprints], corners: &Corners) {
        let (Some(areas), Some(centres)) = (self.areas, &self.centres) else { return };
        let upright_torus = Surface::Plane { periods: self.surface.wrapping().0, shear: 0.0 };
        let lean = |[x, y]: Point| x + self.slant() * (y - self.spans[1].start);
        let of_strip = |(strip, footprints): (usize, &Footprints)| {
            let mut tally = Tally::<Unwrapped>::default();
            for (at, labels) in footprints.occupied() {
                let cell = strip * STRIP + at;
                for &label in labels {
                    let middle = shapes[label as usize - 1]
                        .bounds
                        .map(|[low, high]| f64::midpoint(low, high));
                    let centre = upright_torus
                        .nearest_copy(self.upright([centres[cell][0], centres[cell][1]]), middle);
                    let sums = tally.entry(label).or_default();
                    for (axis, moments) in sums.moments.iter_mut().enumerate() {
                        let (sin, cos) = self.spans[axis]
                            .period
                            .map_or((0.0, 0.0), |period| (TAU * centre[axis] / period).sin_cos());
                        moments
                            .iter_mut()
                            .zip([centre[axis], cos, sin])
                            .for_each(|(sum, value)| *sum += value * areas[cell]);
                    }
                    for corner in self.outline(corners, cell).corners {
                        sums.along_x
                            .add([lean(upright_torus.nearest_copy(corner, centre)); 2], UNWRAPPED);
                    }
                }
            }
            tally
        };
        let strips: Vec<_> = footprints.par_iter().enumerate().map(of_strip).collect();
        let sums = total(strips.iter(), shapes.len(), |all: &mut Unwrapped, part| {
            all.moments
                .as_flattened_mut()
                .iter_mut()
                .zip(part.moments.as_flattened())
                .for_each(|(sum, part)| *sum += part);
            all.along_x.merge(&part.along_x, UNWRAPPED);
        });
        for (shape, sums) in shapes.iter_mut().zip(sums) {
            let mean = [0, 1].map(|axis| match (sums.moments[axis], self.spans[axis].period) {
                // What goes all the way around has no ends to average between.
                ([_, cos, sin], Some(period)) if self.goes_around(shape.bounds[axis], axis) => {
                    sin.atan2(cos) / TAU * period
                }
                ([sum, ..], _) => sum / shape.area,
            });
            // Bringing y back into the domain moves x by the shear.
            let y = self.spans[1].wrap(mean[1]);
            let shift = lean([mean[0], y]) - lean(mean);
            let along_x = if self.goes_around(shape.bounds[0], 0) {
                shape.bounds[0]
            } else {
                sums.along_x.hull(UNWRAPPED).map(|x| x + shift)
            };
            shape.centre = [self.spans[0].wrap(lean([mean[0], y])), y];
            let [is_even_in_x, is_even_in_y] = [0, 1].map(|axis| {
                let [_, cos, sin] = sums.moments[axis];
                self.goes_around(shape.bounds[axis], axis)
                    && cos.hypot(sin) < NO_CENTRE * shape.area
            });
            if is_even_in_x || (is_even_in_y && self.slant() != 0.0) {
                shape.centre[0] = f64::NAN;
            }
            if is_even_in_y {
                shape.centre[1] = f64::NAN;
            }
            shape.bounds = [self.wrapped(along_x, 0), self.wrapped(shape.bounds[1], 1)];
        }
    }
}
