//! What a step is: when it is valid, and which series it belongs to.
//!
//! Steps are numbered along the axis that grows, which in an archive of forecasts is that of their
//! starts. So nothing may take that axis for the time; it asks here instead.

mod parts;
mod series;
mod times;

use self::parts::Parts;
pub(crate) use self::series::Series;
pub(crate) use self::times::{Times, positions};
use super::calendar::{Instant, SECOND};
use super::{Axes, Coordinate, Meaning};

#[derive(Default)]
pub(crate) struct Dating {
    pub valid: Option<Times>,
    /// Of forecasts.
    pub start: Option<Times>,
    /// Of means.
    pub bounds: Option<[Times; 2]>,
    /// The dates of the axis that grows, by which releases before format version 3 went.
    pub stamps: Option<Times>,
    /// The coordinates whose sum is the valid time.
    pub names: Vec<String>,
    pub start_name: Option<String>,
    /// An axis that looks like one of lead times, which nothing turns into dates.
    pub undated_lead: Option<usize>,
    lead_axes: Vec<usize>,
    /// Whether it has starts, but nothing that says how long after them a step is.
    pub has_only_starts: bool,
    /// The time axis, and how much of it is written.
    written: Option<(usize, usize)>,
}

/// The start and the valid time at one index of the time axis.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct TimeKey {
    pub start: Option<Instant>,
    pub valid: Option<Instant>,
}

impl TimeKey {
    /// Of the valid time.
    pub fn meaning(self) -> Meaning {
        self.valid.map_or(Meaning::Missing, Meaning::Time)
    }

    /// One that orders by the start first.
    pub fn rank(self) -> Meaning {
        let forecast = (self.start.unwrap_or(0) / SECOND).saturating_mul(1 << 80);
        self.valid.map_or(Meaning::Missing, |valid| Meaning::Time(forecast.saturating_add(valid)))
    }
}

impl Dating {
    /// The name of the valid time, also where it is derived.
    pub const VALID_TIME: &'static str = "valid_time";

    /// `coordinates` must hold those with units of time, and the bounds that count.
    pub fn new(axes: &Axes, coordinates: &[Coordinate]) -> Self {
        let Parts { valid, start, start_in_day, lead, undated_lead } =
            Parts::among(coordinates, axes);
        let times = |one: &Coordinate| Times::of(one, axes);
        let sum = |parts: &[&Coordinate]| {
            let (first, rest) = parts.split_first()?;
            rest.iter().try_fold(times(first)?, |sum, part| Some(sum.plus(&times(part)?)))
        };
        let find = |name: &str| coordinates.iter().find(|one| one.header.name == name);
        let starts: Vec<_> = start.into_iter().chain(start_in_day).collect();
        let terms = match valid {
            Some(valid) => vec![valid],
            None if start.is_none() || undated_lead.is_some() => Vec::new(),
            None => starts.iter().copied().chain(lead).collect(),
        };
        let bounds = valid.and_then(|valid| find(valid.header.attrs.text("bounds")?));
        // Sums since the start of a run share their first bound, and are valid at the second.
        let is_of_means = |[from, _]: &[Times; 2]| !matches!(from.values(), [a, b, ..] if a == b);
        let own = find(axes.time.map_or("time", |axis| &axes.dims[axis]));
        let written = axes.time.map(|axis| {
            let along = |one: &&Coordinate| one.header.dims == [axes.dims[axis].clone()];
            // Lead times that begin anew with each start would look unwritten.
            let telling = valid.filter(along).or(start.filter(along)).or(own);
            (axis, telling.map_or(usize::MAX, Coordinate::written_len))
        });
        Self {
            valid: sum(&terms),
            start: sum(&starts),
            bounds: bounds.and_then(|bounds| Times::ends_of(bounds, axes)).filter(is_of_means),
            stamps: own.and_then(times).filter(|stamps| !stamps.clock.is_duration()),
            names: terms.iter().map(|one| one.header.name.clone()).collect(),
            start_name: start.map(|start| start.header.name.clone()),
            undated_lead,
            lead_axes: lead.and_then(times).iter().flat_map(Times::axes).collect(),
            has_only_starts: start.is_some() && valid.or(lead).or(start_in_day).is_none(),
            written,
        }
    }

    /// The indices of the time axis that are written, of one that may be allocated ahead.
    pub fn n_written(&self) -> usize {
        self.written.map_or(usize::MAX, |written| written.1)
    }

    pub fn valid_at(&self, position: &[usize]) -> Option<Instant> {
        let is_written = self.written.is_none_or(|(axis, len)| position[axis] < len);
        self.valid.as_ref().filter(|_| is_written)?.at(position)
    }

    pub fn start_at(&self, position: &[usize]) -> Option<Instant> {
        self.start.as_ref()?.at(position)
    }

    /// The interval of a mean. Bounds that do not hold its time are in other units, or unwritten.
    pub fn interval_at(&self, position: &[usize]) -> Option<[Instant; 2]> {
        let ([from, to], valid) = (self.bounds.as_ref()?, self.valid_at(position)?);
        let [from, to] = [from.at(position)?, to.at(position)?];
        let margin = (to - from) / 10;
        (from < to && (from - margin..=to + margin).contains(&valid)).then_some([from, to])
    }

    /// The valid time, or the middle of a mean.
    pub fn middle_at(&self, position: &[usize]) -> Option<Instant> {
        self.interval_at(position).map(|[from, to]| from.midpoint(to)).or(self.valid_at(position))
    }

    /// What to add to a time so that one which rounding has moved back finds its day and hour.
    pub fn nudge(&self) -> i128 {
        self.valid.iter().filter(|valid| !valid.end_their_days()).map(Times::slack).sum()
    }

    /// The axes and lengths along which the valid time or the start varies, in the order of steps.
    pub fn along(&self, axes: &Axes) -> Vec<(usize, usize)> {
        let varies = |&axis: &usize| self.valid.iter().chain(&self.start).any(|t| t.has_axis(axis));
        axes.steps.iter().copied().filter(varies).map(|axis| (axis, axes.shape[axis])).collect()
    }

    /// Whether it has a start for a scalar, or several valid times for some start.
    pub fn is_of_forecasts(&self, axes: &Axes) -> bool {
        let Some(start) = &self.start else { return false };
        let adds_to_start = |&(axis, len): &(usize, usize)| {
            !start.has_axis(axis) && (len > 1 || start.values().len() == 1)
        };
        start.axes().next().is_none()
            || self.along(axes).iter().any(adds_to_start)
            || start.values().windows(2).any(|pair| pair[0] == pair[1])
    }

    /// How it is dated, unless by the time axis alone.
    pub fn origin(&self, axes: &Axes) -> Option<String> {
        let own = axes.time.map_or("time", |axis| &axes.dims[axis]);
        let is_plain = self.start.is_none() && self.names.iter().all(|name| name == own);
        match (&self.names[..], &self.bounds) {
            ([name], Some(_)) => Some(format!("the bounds of {name}")),
            _ if is_plain => None,
            ([], _) => self.start_name.clone(),
            (names, _) => Some(names.join(" + ")),
        }
    }

    /// Whether the valid time is not that of the time axis.
    pub fn differs_from_stamps(&self, axes: &Axes) -> bool {
        let differs = |at: Vec<usize>| {
            let stamp = self.stamps.as_ref().and_then(|stamps| stamps.at(&at));
            self.valid_at(&at).is_some_and(|valid| stamp != Some(valid))
        };
        self.origin(axes).is_some() && positions(&self.along(axes)).any(differs)
    }

    /// A key for each index of the time axis, if its own coordinate does not tell them apart.
    pub fn keys(&self, axes: &Axes) -> Option<Vec<TimeKey>> {
        let (axis, valid) = (axes.time?, self.valid.as_ref()?);
        let is_alone = self.along(axes).iter().all(|&(own, len)| own == axis || len == 1);
        let key = |at: Vec<usize>| TimeKey { start: self.start_at(&at), valid: valid.at(&at) };
        let is_telling = self.start.is_some() || self.names[0] != axes.dims[axis];
        (is_alone && is_telling && valid.has_axis(axis))
            .then(|| positions(&[(axis, axes.shape[axis])]).map(key).collect())
    }

    /// The valid time as a coordinate, if it is a sum of others.
    pub fn derived(&self, axes: &Axes) -> Option<Coordinate> {
        let valid = self.valid.as_ref().filter(|_| self.names.len() > 1)?;
        let dims = valid.axes().map(|axis| (axes.dims[axis].clone(), axes.shape[axis]));
        Coordinate::of_dates(Self::VALID_TIME, dims.unzip(), valid.clock, valid.values())
    }
}
