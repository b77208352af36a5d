//! A climatology along a time axis, as CF 7.4 and CDO keep it: each date stands for all years.

use std::collections::{BTreeMap, HashSet};

use crate::error::{Result, require};
use crate::input::cf::{Clock, Instant, Period, Times, positions};
use crate::input::field::Field;

/// The month, the day and the hour; 0 for those that do not count.
type Place = [i128; 3];

pub(super) struct Entries {
    pub clock: Clock,
    pub has_days: bool,
    has_months: bool,
    has_hours: bool,
    indices: BTreeMap<Place, usize>,
}

fn place_of(clock: &Clock, instant: Instant) -> Place {
    let [_, month, day] = clock.date(instant);
    [month, day, clock.place_in(Period::Hour, instant)]
}

impl Entries {
    /// `None` unless the field is a climatology along its time axis.
    pub fn of(field: &Field) -> Result<Option<Self>> {
        let (dating, axes) = (field.dating()?, &field.axes);
        let Some((axis, stamps)) = axes.time.zip(dating.stamps.as_ref()) else { return Ok(None) };
        let all = || positions(&[(axis, axes.shape[axis])]);
        // CDO marks one only by bounds that span years, and begin within one.
        let spans_years = || {
            let intervals: Option<Vec<_>> = all().map(|at| dating.interval_at(&at)).collect();
            let (intervals, year) = (intervals.unwrap_or_default(), 360 * 24 * Period::HOUR);
            let ends = intervals.first().zip(intervals.last()).filter(|_| intervals.len() > 1);
            ends.is_some_and(|(first, last)| {
                (last[0] - first[0]).abs() < year + year / 50 && last[0] + year / 2 < first[1]
            })
        };
        if !field.files[0].is_climatology(axes) && !spans_years() {
            return Ok(None);
        }
        let stated = field.bounds(&axes.dims[axis], "climatology")?;
        let bounds = stated.and_then(|bounds| Times::ends_of(&bounds, axes));
        let (bounds, nudge) = (bounds.as_ref().or(dating.bounds.as_ref()), dating.nudge());
        // The first place that each stands for, and the one after its last if that is known.
        let span = |at: Vec<usize>| {
            let stamp = stamps.at(&at)?;
            let ends = bounds.and_then(|[from, to]| Some([from.at(&at)?, to.at(&at)?]));
            // Bounds in other units, or those of CDO at the stamps of its input, tell nothing more.
            let ends = ends.filter(|[from, to]| (from..=to).contains(&&stamp) && from < to);
            let [from, to] =
                ends.unwrap_or([stamp; 2]).map(|at| place_of(&stamps.clock, at + nudge));
            Some((from, (from != to).then_some(to)))
        };
        let Some(spans) = all().map(span).collect::<Option<Vec<_>>>() else { return Ok(None) };
        let count =
            |len: usize| spans.iter().map(|span| &span.0[..len]).collect::<HashSet<_>>().len();
        let has_hours = count(3) > count(2);
        let mut entries = Self {
            clock: stamps.clock,
            has_days: count(2) > count(1),
            has_months: count(1) > 1 || (!has_hours && (spans.len() > 1 || spans[0].1.is_some())),
            has_hours,
            indices: BTreeMap::new(),
        };
        for (index, (from, to)) in spans.iter().enumerate() {
            for place in entries.covered(*from, *to) {
                require!(
                    entries.indices.insert(place, index).is_none(),
                    "`{}` is a climatology, but several of its times stand for one part of the \
                     year; select one year, or give it the dimension `month` or `dayofyear`",
                    field.files[0].array.name
                );
            }
        }
        Ok(Some(entries))
    }

    fn counted(&self, [month, day, hour]: Place) -> Place {
        [(self.has_months, month), (self.has_days, day), (self.has_hours, hour)]
            .map(|(counts, value)| if counts { value } else { 0 })
    }

    /// Bounds from the beginning of one month to that of another are those of a season.
    fn covered(&self, from: Place, to: Option<Place>) -> Vec<Place> {
        let is_season = |to: &Place| !self.has_days && from[1..] == [1, 0] && to[1..] == [1, 0];
        let n_months = to.filter(is_season).map_or(1, |to| (to[0] - from[0]).rem_euclid(12));
        let month = |later: i128| (from[0] + later - 1) % 12 + 1;
        (0..n_months).map(|later| self.counted([month(later), from[1], from[2]])).collect()
    }

    /// The index for a date, or what is lacking.
    pub fn find(&self, clock: &Clock, instant: Instant) -> Result<usize, String> {
        let [month, day, hour] = self.counted(place_of(clock, instant));
        // The last days of a month, which its calendar or its year may lack, take the one before.
        let days = (day.min(28)..=day).rev();
        let found = { days }.find_map(|day| self.indices.get(&[month, day, hour]));
        let part = if self.has_hours { "hour" } else { "part of the year" };
        found.copied().ok_or_else(|| format!("the {part}"))
    }
}
