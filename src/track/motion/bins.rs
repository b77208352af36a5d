//! Sorts spots into square bins, to find those near a point.
//!
//! A sphere has six faces of bins, each seen along an axis. That never stretches a distance, so a
//! ball lies within the square of its radius.

use std::hint::black_box;
use std::ops::Range;

use rayon::prelude::*;

use super::spot::{Spot, Vector, dot, minus};
use crate::mesh::{NONE, Surface};
use crate::resources::Shared;

/// On average, if spots are spread evenly.
const SPOTS_IN_BIN: f32 = 2.0;
/// The members that are looked at in one go, which are mostly all of two bins.
const WINDOW: usize = 6;
const SPOTS_IN_TASK: usize = 1 << 16;

/// Of the spots on one face.
#[derive(Clone, Copy)]
struct Extent {
    low: [f32; 2],
    high: [f32; 2],
    n_spots: usize,
}

impl Extent {
    const EMPTY: Self = Self { low: [f32::MAX; 2], high: [f32::MIN; 2], n_spots: 0 };

    #[inline(always)]
    fn with(self, other: Self) -> Self {
        Self {
            low: [self.low[0].min(other.low[0]), self.low[1].min(other.low[1])],
            high: [self.high[0].max(other.high[0]), self.high[1].max(other.high[1])],
            n_spots: self.n_spots + other.n_spots,
        }
    }
}

fn extents(is_sphere: bool, spots: &[Spot]) -> [Extent; 6] {
    let mut all = [Extent::EMPTY; 6];
    for spot in spots.iter().filter(|spot| spot.width > 0.0) {
        let face = face_of(is_sphere, spot.at);
        let at = seen_on(face, spot.at);
        all[face] = all[face].with(Extent { low: at, high: at, n_spots: 1 });
    }
    all
}

#[derive(Clone, Copy, Default)]
struct Face {
    corner: [f32; 2],
    bins_per_metre: f32,
    /// Zeros if it has no spots.
    shape: [usize; 2],
    first_bin: usize,
}

impl Face {
    fn new(Extent { low, high, n_spots }: Extent, first_bin: usize) -> Self {
        let (lens, n_bins) = ([high[0] - low[0], high[1] - low[1]], n_spots as f32 / SPOTS_IN_BIN);
        // Spots may lie on a line, or all in one place.
        let side = (lens[0] * lens[1] / n_bins).sqrt().max(lens[0].max(lens[1]) / n_bins);
        let bins_per_metre = 1.0 / side.max(1e-6);
        let shape =
            lens.map(|len| if n_spots > 0 { (len * bins_per_metre) as usize + 1 } else { 0 });
        Self { corner: low, bins_per_metre, shape, first_bin }
    }

    #[inline(always)]
    fn index(&self, axis: usize, at: f32) -> usize {
        let index = (at - self.corner[axis]) * self.bins_per_metre;
        (index as u32 as usize).min(self.shape[axis] - 1)
    }

    /// The bin of a point as it is seen on this face, which must have spots.
    #[inline(always)]
    fn bin_of(&self, [x, y]: [f32; 2]) -> usize {
        self.first_bin + self.index(1, y) * self.shape[0] + self.index(0, x)
    }

    /// The first and the last bin along each axis that a ball reaches, if it reaches any.
    #[inline(always)]
    fn around(&self, centre: [f32; 2], radius: f32) -> Option<[[usize; 2]; 2]> {
        let reaches = |axis: usize| {
            let from_corner = centre[axis] - self.corner[axis];
            let start = (from_corner - radius) * self.bins_per_metre;
            (from_corner + radius >= 0.0)
                & (start < self.shape[axis] as f32)
                & (self.shape[axis] > 0)
        };
        let ends = |axis: usize| {
            [self.index(axis, centre[axis] - radius), self.index(axis, centre[axis] + radius)]
        };
        (reaches(0) & reaches(1)).then(|| [ends(0), ends(1)])
    }
}

pub(super) struct Bins {
    surface: Surface,
    faces: [Face; 6],
    /// Where each bin begins among the members, and the end.
    starts: Vec<u32>,
    /// The first is repeated at the end, to fill a window.
    members: Vec<u32>,
    /// What leads from a point to its copies on a torus or a channel, and to itself.
    turns: Vec<[f32; 2]>,
}

/// A plane is the face that is seen along z.
const PLANE: usize = 4;

#[inline(always)]
fn seen_on(face: usize, at: Vector) -> [f32; 2] {
    [at[[1, 2, 0][face / 2]], at[[2, 0, 1][face / 2]]]
}

#[inline(always)]
fn face_of(is_sphere: bool, at: Vector) -> usize {
    let [x, y, z] = at.map(f32::abs);
    let axis = if x >= y.max(z) { 0 } else { 2 - usize::from(y >= z) };
    if is_sphere { 2 * axis + usize::from(at[axis] < 0.0) } else { PLANE }
}

fn turns_of(surface: Surface) -> Vec<[f32; 2]> {
    let periods = if surface.is_sphere() { [None; 2] } else { surface.periods() };
    let counts = |axis: usize| if periods[axis].is_some() { -1..=1 } else { 0..=0 };
    let [length, height] = periods.map(Option::unwrap_or_default);
    let turn = |x: f64, y: f64| [(x * length + y * surface.shear()) as f32, (y * height) as f32];
    counts(1).flat_map(|y: i8| counts(0).map(move |x: i8| turn(x.into(), y.into()))).collect()
}

impl Bins {
    /// Leaves out the spots without a width.
    pub fn new(surface: Surface, spots: &[Spot]) -> Self {
        let is_sphere = surface.is_sphere();
        let parts: Vec<_> = spots
            .par_chunks(SPOTS_IN_TASK)
            .shared(1)
            .map(|part| extents(is_sphere, part))
            .collect();
        let extents: [Extent; 6] = std::array::from_fn(|face| {
            parts.iter().fold(Extent::EMPTY, |all, part| all.with(part[face]))
        });
        let mut n_bins = 0;
        let faces = extents.map(|extent| {
            let face = Face::new(extent, n_bins);
            n_bins += face.shape[0] * face.shape[1];
            face
        });
        let bin_of = |spot: &Spot| {
            let number = face_of(is_sphere, spot.at);
            faces[number].bin_of(seen_on(number, spot.at))
        };
        let if_any = |spot: &Spot| if spot.width > 0.0 { bin_of(spot) as u32 } else { NONE };
        let bins: Vec<u32> = spots.par_iter().shared(SPOTS_IN_TASK).map(if_any).collect();
        let all = || bins.iter().enumerate().filter(|own| *own.1 != NONE);
        let (mut starts, mut n_members) = (vec![0; n_bins + 1], 0);
        for (_, &bin) in all() {
            starts[bin as usize] += 1;
        }
        for start in &mut starts {
            n_members += *start;
            *start = n_members;
        }
        let mut members = vec![0; n_members as usize + WINDOW];
        for (number, &bin) in all().rev() {
            starts[bin as usize] -= 1;
            members[starts[bin as usize] as usize] = number as u32;
        }
        let first = members[0];
        members[n_members as usize..].fill(first);
        Self { surface, faces, starts, members, turns: turns_of(surface) }
    }

    /// Shows `visit` the faces and bins that a ball reaches, with the copy of its centre that does.
    #[inline(always)]
    fn reached(
        &self,
        centre: Vector,
        radius: f32,
        mut visit: impl FnMut(&Face, [[usize; 2]; 2], Vector),
    ) {
        let least = centre[0].abs().max(centre[1].abs()).max(centre[2].abs()) - 2.0 * radius;
        let is_sphere = self.surface.is_sphere();
        for turn in 0..if is_sphere { 6 } else { self.turns.len() } {
            let (number, centre) = if !is_sphere {
                (PLANE, [centre[0] + self.turns[turn][0], centre[1] + self.turns[turn][1], 0.0])
            } else if [1.0, -1.0][turn % 2] * centre[turn / 2] >= least {
                (turn, centre)
            } else {
                continue;
            };
            if let Some(bins) = self.faces[number].around(seen_on(number, centre), radius) {
                visit(&self.faces[number], bins, centre);
            }
        }
    }

    #[inline(always)]
    fn in_row(&self, face: &Face, row: usize, [first, last]: [usize; 2]) -> Range<usize> {
        let start = face.first_bin + row * face.shape[0];
        self.starts[start + first] as usize..self.starts[start + last + 1] as usize
    }

    /// Lists the `spots` within a radius: the number of each, and the way to it.
    pub fn near(
        &self,
        spots: &[Spot],
        centre: Vector,
        radius: f32,
        found: &mut Vec<(u32, Vector)>,
    ) {
        let mut count = 0;
        self.reached(centre, radius, |face, [columns, rows], centre| {
            for row in rows[0]..=rows[1] {
                let members = &self.members[self.in_row(face, row, columns)];
                if found.len() < count + members.len() {
                    found.resize(2 * (count + members.len()), (0, centre));
                }
                // Without a branch, which could not be predicted.
                for &member in members {
                    let way = minus(spots[member as usize].at, centre);
                    found[count] = (member, way);
                    count += usize::from(dot(way, way) <= radius * radius);
                }
            }
        });
        found.truncate(count);
    }

    /// Brings what lies around these points into the cache. One search waits for memory three times
    /// in a row, whereas here the waits of all points overlap.
    pub fn preload(&self, spots: &[Spot], points: &[Vector]) {
        let bin = |&at: &Vector| {
            let number = face_of(self.surface.is_sphere(), at);
            let face = &self.faces[number];
            (if face.shape[0] > 0 { face.bin_of(seen_on(number, at)) } else { face.first_bin })
                as u32
        };
        let mut places: Vec<u32> = points.iter().map(bin).collect();
        for table in [&self.starts, &self.members] {
            for place in &mut places {
                *place = table[*place as usize];
            }
        }
        black_box(places.iter().fold(0, |all, &place| all | spots[place as usize].width.to_bits()));
    }

    /// The nearest of the `spots` within a radius and of a few beyond it, and the square of its
    /// distance, which is infinite if there is none.
    #[inline]
    pub fn nearest(&self, spots: &[Spot], centre: Vector, radius: f32) -> (usize, f32) {
        // Squares order as their bits do.
        let mut best = u64::from(f32::INFINITY.to_bits()) << 32;
        self.reached(centre, radius, |face, [columns, rows], centre| {
            // At least two rows and whole windows, so that the loops can be predicted.
            for row in rows[0]..=rows[1].max(rows[0] + 1) {
                let Range { mut start, end } = self.in_row(face, row.min(rows[1]), columns);
                loop {
                    for &member in &self.members[start..start + WINDOW] {
                        let way = minus(spots[member as usize].at, centre);
                        best =
                            best.min(u64::from(dot(way, way).to_bits()) << 32 | u64::from(member));
                    }
                    start += WINDOW;
                    if start >= end {
                        break;
                    }
                }
            }
        });
        (best as u32 as usize, f32::from_bits((best >> 32) as u32))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_what_a_look_at_all_spots_finds() {
        let mut random = fastrand::Rng::with_seed(1);
        let torus = Surface::Plane { periods: [Some(2.0), Some(2.0)], shear: 0.7 };
        let plane = Surface::Plane { periods: [None; 2], shear: 0.0 };
        for surface in [Surface::Sphere { radius: 1.0 }, torus, plane] {
            for n_spots in [0, 1, 2, 300] {
                let spot = |_| {
                    let point = [2.0 * random.f64(), 2.0 * random.f64() - 1.0];
                    let point = point.map(|own| if surface.is_sphere() { 3.0 * own } else { own });
                    Spot { at: surface.embed(point).map(|own| own as f32), width: 1.0 }
                };
                let spots: Vec<_> = (0..n_spots).map(spot).collect();
                let bins = Bins::new(surface, &spots);
                for centre in spots.iter().map(|spot| spot.at) {
                    let (radius, mut found) = (0.6 * random.f32(), Vec::new());
                    bins.near(&spots, centre, radius, &mut found);
                    let mut found: Vec<_> = found.iter().map(|own| own.0 as usize).collect();
                    found.sort_unstable();
                    let is_near = |&number: &usize| {
                        let [a, b] = [centre, spots[number].at].map(|at| at.map(f64::from));
                        let way = surface.distance(a, b);
                        f64::from(radius)
                            >= if surface.is_sphere() { 2.0 * (way / 2.0).sin() } else { way }
                    };
                    assert_eq!(found, (0..n_spots).filter(is_near).collect::<Vec<_>>());
                    assert_eq!(
                        spots[bins.nearest(&spots, centre, radius).0].at.map(f32::to_bits),
                        centre.map(f32::to_bits)
                    );
                }
            }
        }
    }
}
