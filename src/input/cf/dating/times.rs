//! Dates or durations along some of a field's axes.

use crate::input::cf::calendar::{DAY, Instant, SECOND};
use crate::input::cf::time::Clock;
use crate::input::cf::{Axes, Coordinate, Meaning};
use crate::store::{DType, indices};

/// How far rounding may have moved a time whose type no longer shows it.
const SLACK: i128 = 59 * SECOND;

#[derive(Clone)]
pub(crate) struct Times {
    pub clock: Clock,
    /// Each with its length.
    along: Vec<(usize, usize)>,
    /// In C order.
    values: Vec<Option<Instant>>,
    /// The least difference that their type can hold.
    resolution: i128,
}

impl Times {
    /// `None` unless it holds times, and lies on the field's dimensions.
    pub fn of(coordinate: &Coordinate, axes: &Axes) -> Option<Self> {
        let (clock, header) = (coordinate.clock()?, &coordinate.header);
        let axis = |dim: &String| axes.dims.iter().position(|own| own == dim);
        let along =
            header.dims.iter().zip(&header.shape).map(|(dim, &len)| Some((axis(dim)?, len)));
        let instant = |meaning| if let Meaning::Time(at) = meaning { Some(at) } else { None };
        let single = clock.counting().filter(|_| coordinate.dtype == DType::F32);
        let resolution = single.map_or(0.0, |counting| {
            let numbers = coordinate.values.to_f64(DType::F32).into_iter().map(f64::abs);
            let largest = numbers.filter(|&number| number < 1e18).fold(0.0, f64::max);
            largest * f64::from(f32::EPSILON) * counting.unit as f64
        });
        Some(Self {
            clock,
            along: along.collect::<Option<_>>()?,
            values: coordinate.meanings().into_iter().map(instant).collect(),
            resolution: resolution as i128,
        })
    }

    /// The two ends of a coordinate's bounds, which lie along its last dimension.
    pub fn ends_of(bounds: &Coordinate, axes: &Axes) -> Option<[Self; 2]> {
        let last = bounds.header.dims.len().checked_sub(1)?;
        let end = |end| {
            let mut one = bounds.at(last, std::iter::once(end));
            one.header.dims.pop();
            one.header.shape.pop();
            Self::of(&one, axes)
        };
        Some([end(0)?, end(1)?])
    }

    pub(super) fn plus(&self, durations: &Self) -> Self {
        let mut along = self.along.clone();
        along.extend(durations.along.iter().filter(|own| !self.has_axis(own.0)));
        let values = positions(&along).map(|at| Some(self.at(&at)? + durations.at(&at)?));
        Self {
            clock: self.clock,
            values: values.collect(),
            along,
            resolution: self.resolution + durations.resolution,
        }
    }

    pub fn axes(&self) -> impl Iterator<Item = usize> {
        self.along.iter().map(|own| own.0)
    }

    pub fn has_axis(&self, axis: usize) -> bool {
        self.axes().any(|own| own == axis)
    }

    pub fn values(&self) -> &[Option<Instant>] {
        &self.values
    }

    /// `position` has an index for each of the field's axes.
    pub fn at(&self, position: &[usize]) -> Option<Instant> {
        let offset =
            self.along.iter().fold(0, |offset, &(axis, len)| offset * len + position[axis]);
        *self.values.get(offset)?
    }

    /// How far rounding may have moved them, which is never much of an interval.
    pub fn slack(&self) -> i128 {
        let intervals = self.values.windows(2).filter_map(|pair| Some((pair[1]? - pair[0]?).abs()));
        let shortest = intervals.filter(|&interval| interval > 0).min();
        SLACK.max(self.resolution).min(shortest.map_or(i128::MAX, |interval| interval / 10))
    }

    /// Whether all are 23:59:59 on purpose, as some models stamp a day's mean.
    pub(super) fn end_their_days(&self) -> bool {
        let is_last = |at: &Instant| {
            [SECOND, 1_000_000, 1000, 1].contains(&(DAY - self.clock.time_of_day(*at)))
        };
        self.resolution < SECOND && self.values.iter().flatten().all(is_last)
    }
}

/// All positions along these axes and lengths, in C order, at index 0 of the others.
pub(crate) fn positions(along: &[(usize, usize)]) -> impl Iterator<Item = Vec<usize>> + use<> {
    let axes: Vec<usize> = along.iter().map(|own| own.0).collect();
    indices(along.iter().map(|own| 0..own.1).collect()).map(move |index| {
        let mut position = vec![0; crate::store::MAX_DIMENSIONS + 2];
        axes.iter().zip(index).for_each(|(&axis, at)| position[axis] = at);
        position
    })
}
