//! How far cells reach along axes that may wrap around, such as longitude.

use std::f64::consts::{FRAC_PI_2, PI};

use smallvec::SmallVec;

use super::{Point, Surface};

/// Beyond this a vertex is at the pole, which allows for radians with six decimals.
const POLE: f64 = FRAC_PI_2 - 1.1e-6;

fn at_pole(point: &Point) -> bool {
    point[1].abs() > POLE
}

/// Whether the way between two points on a sphere has no jump in longitude, and no pole at an end.
#[inline(always)]
pub(crate) fn is_plain(a: Point, b: Point) -> bool {
    ((a[0] - b[0]).abs() < 0.5) & !(at_pole(&a) | at_pole(&b))
}

/// The coordinates of a grid along one axis.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub start: f64,
    pub period: Option<f64>,
}

impl Span {
    /// Both axes of a surface that holds these points.
    pub fn of(surface: &Surface, points: &[Point]) -> [Self; 2] {
        let least =
            |axis: usize| points.iter().fold(f64::MAX, |least, point| least.min(point[axis]));
        let is_sphere = surface.is_sphere();
        [0, 1].map(|axis| Self {
            start: if is_sphere { -PI } else { least(axis) },
            period: surface.periods()[axis],
        })
    }

    fn slack(self) -> f64 {
        self.period.map_or(0.0, |period| period * 1e-12)
    }

    /// The same place, from the start up to but without the end.
    #[inline]
    pub fn wrap(self, at: f64) -> f64 {
        self.period
            .map_or(at, |period| at - ((at - self.start + self.slack()) / period).floor() * period)
    }

    pub fn is_filled_by(self, [low, high]: [f64; 2]) -> bool {
        self.period.is_some_and(|period| high - low >= period * (1.0 - 1e-9))
    }

    /// The same stretch, with its upper end above the start and up to the end.
    pub fn wrap_ends(self, ends @ [low, high]: [f64; 2]) -> [f64; 2] {
        let Self { start, period: Some(period) } = self else { return ends };
        if self.is_filled_by(ends) {
            return [start, start + period];
        }
        [self.wrap(low), high - ((high - start - self.slack()) / period).floor() * period]
    }
}

/// The stretches of an axis that something covers: sorted, apart, and within one period.
#[derive(Clone, Default)]
pub(crate) struct Cover(SmallVec<[[f64; 2]; 1]>);

impl Cover {
    #[inline(always)]
    pub fn add(&mut self, [low, high]: [f64; 2], span: Span) {
        let Some(period) = span.period else {
            return match self.0.first_mut() {
                Some(all) => *all = [all[0].min(low), all[1].max(high)],
                None => self.0.push([low, high]),
            };
        };
        let end = span.start + period;
        let shift = if span.start <= low && high <= end { 0.0 } else { span.wrap(low) - low };
        let (low, high) = (low + shift, high + shift);
        self.insert([low, high.min(end)], span.slack());
        if high > end + span.slack() {
            self.insert([span.start, end.min(high - period)], span.slack());
        }
    }

    #[inline(always)]
    fn insert(&mut self, [low, high]: [f64; 2], slack: f64) {
        if let [only] = &mut self.0[..]
            && (low <= only[1] + slack) & (only[0] <= high + slack)
        {
            *only = [only[0].min(low), only[1].max(high)];
            return;
        }
        self.insert_among_several([low, high], slack);
    }

    fn insert_among_several(&mut self, [low, high]: [f64; 2], slack: f64) {
        let first = self.0.partition_point(|other| other[1] + slack < low);
        let end =
            first + self.0[first..].iter().take_while(|other| other[0] <= high + slack).count();
        if first == end {
            return self.0.insert(first, [low, high]);
        }
        self.0[first] = [self.0[first][0].min(low), self.0[end - 1][1].max(high)];
        self.0.drain(first + 1..end);
    }

    pub fn merge(&mut self, other: &Self, span: Span) {
        other.0.iter().for_each(|&stretch| self.add(stretch, span));
    }

    /// The shortest stretch that holds everything. It may run past the end of the period.
    pub fn hull(&self, span: Span) -> [f64; 2] {
        let (Some(first), Some(last)) = (self.0.first(), self.0.last()) else {
            return [f64::NAN; 2];
        };
        let Some(period) = span.period else { return *first };
        let around_gaps = self.0.windows(2).map(|pair| [pair[1][0], pair[0][1] + period]);
        around_gaps.fold([first[0], last[1]], |best, hull| {
            if hull[1] - hull[0] < best[1] - best[0] { hull } else { best }
        })
    }
}

/// A triangle's corners without any jump between them.
pub(crate) struct Outline {
    pub corners: [Point; 3],
    /// The latitude of the pole, if the cell touches or holds one.
    pub pole: Option<f64>,
    /// Whether the pole is inside, so that the cell covers all longitudes.
    pub encircles: bool,
}

impl Outline {
    /// The triangles that a cell with these corners is made of.
    #[inline(always)]
    pub fn of_cell(
        surface: &Surface,
        cell: &[u32],
        vertices: &[Point],
    ) -> impl Iterator<Item = Self> {
        let triangle =
            move |at: usize| [0, at - 1, at].map(|corner| vertices[cell[corner] as usize]);
        (2..cell.len()).map(move |at| Self::of(surface, triangle(at)))
    }

    #[inline(always)]
    fn of(surface: &Surface, corners: [Point; 3]) -> Self {
        let is_sphere = surface.is_sphere();
        let [a, b, c] = corners;

        if is_sphere && is_plain(a, b) & is_plain(a, c) {
            return Self { corners, pole: None, encircles: false };
        }
        Self::across_a_jump(surface, corners, is_sphere)
    }

    fn across_a_jump(surface: &Surface, mut corners: [Point; 3], is_sphere: bool) -> Self {
        // The longitude of a vertex at the pole means nothing, so it goes last and borrows one.
        let polar = corners.iter().position(at_pole).filter(|_| is_sphere);
        if let Some(polar) = polar {
            corners.swap(polar, 2);
            corners[2] = [corners[0][0], FRAC_PI_2.copysign(corners[2][1])];
        }
        corners[1] = surface.nearest_copy(corners[1], corners[0]);
        corners[2] = surface.nearest_copy(corners[2], corners[usize::from(is_sphere)]);
        let encircles =
            is_sphere && polar.is_none() && (corners[2][0] - corners[0][0]).abs() > PI - 1e-9;
        Self {
            corners,
            pole: (polar.is_some() || encircles).then(|| FRAC_PI_2.copysign(corners[2][1])),
            encircles,
        }
    }

    #[inline]
    pub fn add_to(&self, covers: &mut [Cover; 2], spans: [Span; 2]) {
        (0..2).for_each(|axis| covers[axis].add(self.reach(axis), spans[axis]));
    }

    #[inline]
    pub fn reach(&self, axis: usize) -> [f64; 2] {
        let [a, b, c] = [self.corners[0][axis], self.corners[1][axis], self.corners[2][axis]];
        let (low, high) = (a.min(b).min(c), a.max(b).max(c));
        match self.pole {
            Some(pole) if axis == 1 => [low.min(pole), high.max(pole)],
            _ if self.encircles => [-PI, PI],
            _ => [low, high],
        }
    }
}
