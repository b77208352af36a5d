//! Which steps can be tracked, and where their times have gaps.

use std::collections::HashSet;
use std::time::Duration;

use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Axes, Clock, Coordinate, Dating, Meaning, Series};
use crate::output::labels::LabelStore;
use crate::text::show_seconds;
use crate::track::{Linking, Rules};

/// Long intervals are named up to this many.
const MOST_NAMED: usize = 10;
const UNITS: [(&str, f64); 7] = [
    ("ns", 1e-9),
    ("ms", 1e-3),
    ("s sec secs second seconds", 1.0),
    ("m min mins minute minutes", 60.0),
    ("h hr hrs hour hours", 3600.0),
    ("d day days", 86_400.0),
    ("w week weeks", 604_800.0),
];

/// Such as `3h`, `1.5 days` or `1h30min`.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    let (mut rest, mut seconds) = (text.trim(), 0.0);
    while !rest.is_empty() {
        let (number, after) =
            rest.split_at(rest.find(|letter: char| !letter.is_ascii_digit() && letter != '.')?);
        let after = after.trim_start();
        let (unit, after) = after
            .split_at(after.find(|letter: char| !letter.is_alphabetic()).unwrap_or(after.len()));
        // To pandas, these are months.
        let is_it = |name: &str| name.eq_ignore_ascii_case(unit) && !matches!(unit, "M" | "MS");
        seconds += number.parse::<f64>().ok()?
            * UNITS.iter().find(|known| known.0.split(' ').any(is_it))?.1;
        rest = after.trim_start();
    }
    Duration::try_from_secs_f64(seconds).ok().filter(|span| !span.is_zero())
}

/// The times of steps: their dates, or else the coordinate that their series run along.
enum Times<'a> {
    Dates(&'a Dating, Clock),
    Other(Coordinate, Vec<Meaning>),
    None,
}

pub(super) struct Timeline<'a> {
    /// The steps before the first that is neither final nor a gap.
    pub n_final: usize,
    pub series: Series<'a>,
    pub linking: Linking,
    axes: &'a Axes,
    times: Times<'a>,
    /// For each step that has a time: that since the step before, in nanoseconds if they are dates
    /// or durations. NaN if there is none.
    intervals: Vec<f64>,
}

impl<'a> Timeline<'a> {
    pub fn of(labels: &'a LabelStore, linking: Linking) -> Result<Self> {
        let (axes, progress, series) = (&labels.field.axes, &labels.progress, labels.series()?);
        let dim = series.axis.map(|axis| &axes.dims[axis]).ok_or_else(|| {
            invalid!(
                "the labels ({axes}) have no time to follow objects through; label several times, \
                 with --time-dim if it has another name"
            )
        })?;
        series.check()?;
        let dating = labels.field.dating()?;
        let dates =
            dating.valid.as_ref().filter(|own| series.axis.is_some_and(|axis| own.has_axis(axis)));
        let (times, mut n_written) = match (dates, labels.field.coordinate(dim)?) {
            (Some(dates), _) => (Times::Dates(dating, dates.clock), dating.n_written()),
            (None, Some(own)) if series.axis == axes.time => {
                let (meanings, n_written) = (own.meanings(), own.written_len());
                (Times::Other(own, meanings), n_written)
            }
            (None, Some(own)) => (Times::Other(own.clone(), own.meanings()), dating.n_written()),
            (None, None) => (Times::None, usize::MAX),
        };
        n_written = n_written.saturating_mul(axes.steps_per_time()).min(axes.n_steps());
        let has_units = match &times {
            Times::Dates(..) => true,
            Times::Other(own, _) => own.clock().is_some(),
            Times::None => false,
        };
        require!(
            linking.max_gap.is_none() || has_units,
            "--max-gap needs dates or durations, but the labels' times have no such units; drop it"
        );
        require!(
            !linking.has_grid || has_units,
            "speeds need dates or durations, but the labels' times have no such units; drop \
             --max-speed and --grid"
        );
        let n_final = (0..n_written)
            .take_while(|&step| progress.is_final(step) || progress.is_gap(step))
            .count();
        let mut timeline = Self { n_final, series, linking, axes, times, intervals: Vec::new() };
        for step in 0..n_written {
            let before = timeline.series.before(step);
            let pair = before.and_then(|before| timeline.time(before)).zip(timeline.time(step));
            let interval = pair.as_ref().map(|(before, after)| after.since(before));
            if let Some(before) = before.filter(|_| step < n_final) {
                require!(
                    interval.is_none_or(|interval| interval > 0.0),
                    "the labels' `{dim}` does not rise: {} is followed by {}; sort the input by \
                     time, and label it again",
                    timeline.show(before),
                    timeline.show(step)
                );
            }
            timeline.intervals.push(interval.unwrap_or(f64::NAN));
        }
        Ok(timeline)
    }

    /// `None` if times are not numbers.
    fn time(&self, step: usize) -> Option<Meaning> {
        match &self.times {
            Times::Dates(dating, _) => {
                let middle = dating.middle_at(&self.axes.position(step));
                Some(middle.map_or(Meaning::Missing, Meaning::Time))
            }
            Times::Other(own, all) if own.dtype.is_numeric() => {
                Some(all[self.series.index(step)].clone())
            }
            _ => None,
        }
    }

    fn show(&self, step: usize) -> String {
        match (&self.times, self.time(step)) {
            (Times::Dates(_, clock), Some(Meaning::Time(instant))) => clock.show(instant),
            (Times::Other(own, _), Some(time)) => own.show(&time),
            _ => "missing".to_owned(),
        }
    }

    /// Nothing is linked to a step that `is_gap`, or across one.
    pub fn rules(&self, is_gap: impl Fn(usize) -> bool) -> Rules {
        let is_near = |step: usize| {
            self.linking.max_gap.is_none_or(|gap| self.intervals[step] <= gap.as_nanos() as f64)
        };
        let follows = |step: usize| {
            let before = self.series.before(step);
            before.is_some_and(|before| is_near(step) && !is_gap(step) && !is_gap(before))
        };
        let seconds = self.intervals.iter().map(|nanoseconds| nanoseconds / 1e9);
        Rules::new(
            self.linking,
            self.series.stride,
            (0..self.intervals.len()).map(follows),
            seconds,
        )
    }

    /// The step whose interval is long, if this one shows that: itself, or the one before it if
    /// that has the first interval of its series.
    fn long_interval(&self, step: usize) -> Option<usize> {
        let (own, before) = (self.intervals[step], self.series.before(step)?);
        if let Some(gap) = self.linking.max_gap.map(|gap| gap.as_nanos() as f64) {
            return (gap < own && own < 1.1 * gap).then_some(step);
        }
        let is_first = self.series.before(self.series.before(before)?).is_none();
        let first = (is_first && self.intervals[before] > 1.5 * own).then_some(before);
        first.or((own > 1.5 * self.intervals[before]).then_some(step))
    }

    /// Warns of what may be amiss with the steps from `first` on. Without `max_gap` that is a long
    /// interval, and with it one that may exceed it only because times were rounded.
    pub fn warn_of_intervals(&self, first: usize, control: &Control) {
        if let Some(dim) = self.series.doubt() {
            let warning = format!(
                "each `{dim}` is tracked on its own; if it counts the times to follow, label with \
                 --time-dim {dim}"
            );
            control.warn(WarningKind::Coordinates, warning);
        }
        let (max_gap, mut seen) = (self.linking.max_gap, HashSet::new());
        let shortest = self.intervals.iter().copied().fold(f64::NAN, f64::min) / 1e9;
        if max_gap.is_some_and(|gap| gap.as_secs_f64() < shortest) {
            let warning = format!(
                "--max-gap is shorter than every interval, of which the shortest is {}, so nothing \
                 is linked; pass a longer one",
                show_seconds(shortest)
            );
            control.warn(WarningKind::Coordinates, warning);
        }
        let mut long: Vec<usize> =
            (first..self.n_final).filter_map(|step| self.long_interval(step)).collect();
        // Members share their times.
        long.retain(|&step| seen.insert(self.show(step)));
        if long.is_empty() {
            return;
        }
        let name = |&step: &usize| {
            let before = step - self.series.stride;
            format!("from {} to {} (step {step})", self.show(before), self.show(step))
        };
        let mut named: Vec<_> = long.iter().take(MOST_NAMED).map(name).collect();
        named.extend(
            (long.len() > MOST_NAMED).then(|| format!("and {} more", long.len() - MOST_NAMED)),
        );
        let named = named.join(", ");
        let warning = if max_gap.is_some() {
            format!(
                "tracks end at an interval that only just exceeds --max-gap: {named}; if the times \
                 are rounded, pass a longer one"
            )
        } else {
            format!(
                "objects are linked across an interval over 1.5 times the one before it, or for \
                 the first, after it: {named}; to end tracks at such a gap, pass --max-gap"
            )
        };
        control.warn(WarningKind::Coordinates, warning);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_as_people_type_them() {
        for text in ["1.5h", "90min", " 90 Minutes ", "1h30m", "1 H 30 min", "5400s", "0.0625D"] {
            assert_eq!(parse_duration(text), Some(Duration::from_mins(90)), "{text}");
        }
        for text in ["", "3", "h", "-3h", "0h", "1M", "1,5h", "3h2", "1 month", "1e400s", "é"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }
}
