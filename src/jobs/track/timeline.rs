//! Which steps can be tracked, and where their times have gaps.

use std::time::Duration;

use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Coordinate, Meaning};
use crate::output::labels::LabelStore;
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

pub(super) struct Timeline {
    /// The steps before the first that is neither final nor a gap.
    pub n_final: usize,
    linking: Linking,
    per_time: usize,
    times: Option<Coordinate>,
    n_dated: usize,
    /// From each time to the next, in nanoseconds if they are dates or durations.
    intervals: Vec<f64>,
}

impl Timeline {
    pub fn of(labels: &LabelStore, linking: Linking) -> Result<Self> {
        let (axes, progress) = (&labels.field.axes, &labels.progress);
        let dim = axes.time.map(|axis| &axes.dims[axis]).ok_or_else(|| {
            invalid!(
                "the labels ({axes}) have no time to follow objects through; label several times, \
                 with --time-dim if it has another name"
            )
        })?;
        let (times, per_time) = (labels.field.coordinate(dim)?, axes.steps_per_time());
        require!(
            linking.max_gap.is_none()
                || times.as_ref().is_some_and(|times| times.clock().is_some()),
            "--max-gap needs dates or durations, but the labels' times have no such units; drop it"
        );
        let n_dated = times
            .as_ref()
            .map_or(usize::MAX, |times| times.written_len() * per_time)
            .min(axes.n_steps());
        let n_final = (0..n_dated)
            .take_while(|&step| progress.is_final(step) || progress.is_gap(step))
            .count();
        let mut intervals = Vec::new();
        if let Some(times) = times.as_ref().filter(|times| times.dtype.is_numeric()) {
            let (meanings, numbers) = (times.meanings(), times.numbers());
            for at in 1..n_dated / per_time {
                intervals.push(match meanings[at - 1..=at] {
                    [Meaning::Time(before), Meaning::Time(after)] => (after - before) as f64,
                    _ => numbers[at] - numbers[at - 1],
                });
                require!(
                    intervals[at - 1] > 0.0 || at * per_time >= n_final,
                    "the labels' `{dim}` does not rise: {} is followed by {}; sort the input by \
                     time, and label it again",
                    times.show(&meanings[at - 1]),
                    times.show(&meanings[at])
                );
            }
        }
        Ok(Self { n_final, linking, per_time, times, n_dated, intervals })
    }

    /// Nothing is linked to a step that `is_gap`, or across one.
    pub fn rules(&self, is_gap: impl Fn(usize) -> bool) -> Rules {
        let per_time = self.per_time;
        let is_near = |time: usize| {
            self.linking.max_gap.is_none_or(|gap| {
                self.intervals.get(time - 1).is_some_and(|&own| own <= gap.as_nanos() as f64)
            })
        };
        let follows = |step: usize| {
            step >= per_time
                && is_near(step / per_time)
                && !is_gap(step)
                && !is_gap(step - per_time)
        };
        Rules::new(self.linking, per_time, (0..self.n_dated).map(follows))
    }

    /// Warns of the intervals that lead to the steps from `first` on: without `max_gap` of long
    /// ones, and with it of those that may exceed it only because times were rounded.
    pub fn warn_of_intervals(&self, first: usize, control: &Control) {
        let max_gap = self.linking.max_gap;
        let Some(times) = &self.times else { return };
        let is_long = |&time: &usize| match max_gap.map(|gap| gap.as_nanos() as f64) {
            Some(gap) => gap < self.intervals[time - 1] && self.intervals[time - 1] < 1.1 * gap,
            None => time > 1 && self.intervals[time - 1] > 1.5 * self.intervals[time - 2],
        };
        let long: Vec<usize> = (first.div_ceil(self.per_time).max(1)
            ..self.n_final.div_ceil(self.per_time).min(self.intervals.len() + 1))
            .filter(is_long)
            .collect();
        if long.is_empty() {
            return;
        }
        let meanings = times.meanings();
        let name = |&time: &usize| {
            format!(
                "from {} to {} (step {})",
                times.show(&meanings[time - 1]),
                times.show(&meanings[time]),
                time * self.per_time
            )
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
                "objects are linked across an interval over 1.5 times the one before it: {named}; \
                 to end tracks at such a gap, pass --max-gap"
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
