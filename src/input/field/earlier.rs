//! Finds the time before each step in a variable's series, from which `rate` counts.

use std::collections::BTreeSet;

use super::joined::Field;
use crate::error::{Result, invalid, require};
use crate::input::cf::{Dating, Period, Series, Times};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Before {
    /// The step begins its series.
    Nothing,
    /// The input of the time before was taken away.
    Gone,
    /// It, or the step's own, may still come.
    Awaited,
    /// It is at the index before the step's, so many hours earlier.
    Hours(f64),
}

pub(crate) struct Earlier {
    /// Of the variable, along which its series run.
    pub axis: usize,
    /// From a step of the labels to the next of its series.
    stride: usize,
    of_steps: Vec<Before>,
}

/// The series of a field, with their times.
struct Timeline<'a> {
    field: &'a Field,
    dating: &'a Dating,
    series: Series<'a>,
    /// Dates, or else lead times.
    times: Option<Times>,
    /// Whether the values count from each forecast's start.
    is_sum: bool,
}

impl<'a> Timeline<'a> {
    fn of(field: &'a Field, is_sum: bool) -> Result<Self> {
        let (dating, axes) = (field.dating_with_gone_times()?, &field.axes);
        let (series, mut times) = (Series::of(dating, axes), dating.valid.clone());
        if let Some(axis) = series.axis.filter(|_| times.is_none()) {
            times = field.coordinate(&axes.dims[axis])?.and_then(|own| Times::of(&own, axes));
        }
        Ok(Self { field, dating, series, times, is_sum })
    }

    fn before(&self, step: usize) -> Option<usize> {
        let start = |step| self.dating.start_at(&self.field.axes.position(step));
        let goes_on = |&before: &usize| {
            self.series.joins([before, step]) && (!self.is_sum || start(before) == start(step))
        };
        self.series.before(step).filter(goes_on)
    }

    /// Whether the interval before a step is longer than those beside it.
    fn looks_holed(&self, step: usize) -> bool {
        let interval = |step: usize| self.hours(self.before(step)?, step);
        let next = Some(step + self.series.stride).filter(|&next| next < self.field.axes.n_steps());
        let beside = self.before(step).into_iter().chain(next).filter_map(interval);
        beside.reduce(f64::max).zip(interval(step)).is_some_and(|(usual, own)| own > 1.2 * usual)
    }

    fn hours(&self, from: usize, to: usize) -> Option<f64> {
        let at = |step| {
            let position = self.field.axes.position(step);
            let is_written =
                self.dating.valid.is_none() || self.dating.valid_at(&position).is_some();
            self.times.as_ref()?.at(&position).filter(|_| is_written)
        };
        Some((at(to)? - at(from)?) as f64 / Period::HOUR as f64)
    }
}

impl Earlier {
    /// `place` gives the variable's first element for a step of the labels, of which `n_levels`
    /// are read. `None` if the variable has no times.
    pub fn find(
        field: &Field,
        labels: &Field,
        place: impl Fn(usize) -> Option<Vec<usize>>,
        n_levels: usize,
    ) -> Result<Option<Self>> {
        let (name, is_sum) = (&field.files[0].array.name, field.files[0].is_sum());
        let (own, wanted) = (Timeline::of(field, is_sum)?, Timeline::of(labels, is_sum)?);
        let Some(axis) = own.series.axis else { return Ok(None) };
        own.series.check()?;
        own.times.as_ref().ok_or_else(|| {
            invalid!(
                "`rate` needs the hours between the times of `{name}`, but `{}` has no dates; give \
                 it units such as \"hours since 2020-01-01\"",
                field.axes.dims[axis]
            )
        })?;
        let lacking = if field.is_in_pieces() { Before::Awaited } else { Before::Gone };
        let may_lack_times = field.is_in_pieces() && field.files[0].group.doubt(name).is_some();
        let of_step = |step: usize| {
            let Some(position) = place(step) else { return Ok(Before::Awaited) };
            let (now, in_labels) = (field.axes.step_at(&position), wanted.before(step));
            let Some(before) = own.before(now) else {
                return Ok(if in_labels.is_some() { lacking } else { Before::Nothing });
            };
            if !field.has_step(before) {
                return Ok(Before::Gone);
            }
            let Some(hours) = own.hours(before, now) else { return Ok(Before::Awaited) };
            require!(
                hours > 0.0,
                "`rate` needs times that rise, but those of `{name}` do not at index {}; sort them",
                position[axis]
            );
            // Months differ by a tenth.
            let interval = in_labels.and_then(|before| wanted.hours(before, step));
            let has_hole = interval.is_some_and(|interval| hours > 1.2 * interval)
                || (may_lack_times && own.looks_holed(now));
            let is_whole = field.lacking(field.axes.position(before), n_levels).is_none();
            Ok(if is_whole && !has_hole { Before::Hours(hours) } else { lacking })
        };
        let of_steps = (0..labels.axes.n_steps()).map(of_step).collect::<Result<_>>()?;
        Ok(Some(Self { axis, stride: wanted.series.stride, of_steps }))
    }

    pub fn of(&self, step: usize) -> Before {
        self.of_steps[step]
    }

    /// Whether a step's rate can be computed, if only as missing.
    pub fn is_held(&self, step: usize) -> bool {
        matches!(self.of(step), Before::Nothing | Before::Hours(_))
    }

    /// NaN where there is no time before.
    pub fn hours(&self, step: usize) -> f64 {
        if let Before::Hours(hours) = self.of(step) { hours } else { f64::NAN }
    }

    /// Adds to the steps that may have changed those that count from them, or from an open one.
    pub fn add_followers(&self, steps: &mut BTreeSet<usize>, is_done: impl Fn(usize) -> bool) {
        let follows = |&step: &usize| {
            let before = step - self.stride;
            is_done(step) && (steps.contains(&before) || !is_done(before))
        };
        let followers: Vec<_> = (self.stride..self.of_steps.len()).filter(follows).collect();
        steps.extend(followers);
    }

    /// Of the time before a step's `own`, which stands in for it where there is none.
    pub fn position(&self, step: usize, mut own: Vec<usize>) -> Vec<usize> {
        own[self.axis] -= usize::from(matches!(self.of(step), Before::Hours(_)));
        own
    }
}
