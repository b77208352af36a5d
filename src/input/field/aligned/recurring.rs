//! Variables that recur with the calendar, such as a climatology for each day of the year.

use super::Shared;
use super::climatology::Entries;
use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Clock, Dating, Instant, Period, Times, positions};
use crate::input::field::Field;

/// The variable's index along one axis for each time of the labels.
pub(super) struct Recurrence {
    pub shared: Shared,
    /// Whether the time axis of the labels alone would give other indices.
    pub is_redated: bool,
}

/// What to add to a refusal of a variable that may be a climatology.
pub(super) fn hint(field: &Field) -> &'static str {
    let is_like_one = |&axis: &usize| [12, 360, 365, 366].contains(&field.axes.shape[axis]);
    if field.axes.series_axes().chain(field.axes.time).any(|axis| is_like_one(&axis)) {
        ". A climatology needs the dimension `month`, or `dayofyear` if 1 March is day 60 in \
         common years and 61 in leap years, or else dates whose coordinate has the attribute \
         `climatology`"
    } else {
        ""
    }
}

/// The dates of the labels, for a variable that goes by `dim`.
fn dates<'a>(labels: &'a Field, name: &str, dim: &str) -> Result<(&'a Dating, &'a Times)> {
    let dating = labels.dating()?;
    if let Some(axis) = dating.undated_lead {
        return Err(invalid!(
            "`{name}` goes by `{dim}`, but it is not clear when the steps along `{}` are valid; \
             give that the units and the standard_name of a forecast_period, or add `valid_time`",
            labels.axes.dims[axis]
        ));
    }
    let valid = dating.valid.as_ref().ok_or_else(|| {
        invalid!(
            "`{name}` goes by `{dim}`, but the steps have no dates; give them a time coordinate"
        )
    })?;
    Ok((dating, valid))
}

/// `find` gives the variable's index for a date, or what it lacks. A time that is not written yet
/// has none.
fn look_up(
    field: &Field,
    axis: usize,
    labels: &Field,
    find: impl Fn(&Clock, Instant) -> Result<usize, String>,
) -> Result<Recurrence> {
    let name = &field.files[0].array.name;
    let (dating, valid) = dates(labels, name, &field.axes.dims[axis])?;
    let (along, nudge, mut is_redated) = (dating.along(&labels.axes), dating.nudge(), false);
    let find = |instant: Instant| find(&valid.clock, instant + nudge);
    let index = |position: Vec<usize>| {
        let Some((middle, stamp)) = dating.middle_at(&position).zip(dating.valid_at(&position))
        else {
            return Ok(None);
        };
        // A climatology of three-hourly means has no hour in the middle of one.
        let is_short = (middle - stamp).abs() < 6 * Period::HOUR;
        let found = find(middle).or_else(|lack| find(stamp).ok().filter(|_| is_short).ok_or(lack));
        let found = found.map_err(|lack| {
            let date = valid.clock.show(middle);
            invalid!("`{name}` has no values for {lack}, which {date} needs; add them")
        })?;
        let earlier = dating.stamps.as_ref().and_then(|stamps| stamps.at(&position));
        is_redated |= earlier.is_some_and(|stamp| find(stamp) != Ok(found));
        Ok(Some(found))
    };
    let indices = positions(&along).map(index).collect::<Result<_>>()?;
    let along = along.iter().map(|own| own.0).collect();
    Ok(Recurrence { shared: Shared { axis, along, indices }, is_redated })
}

fn warn_of_calendar(name: &str, own: &str, clock: &Clock, control: &Control) {
    let warning = format!(
        "`{name}` is a climatology of {own}, but the steps are in the {} calendar, so the days do \
         not quite match; convert it to that calendar",
        clock.calendar_name()
    );
    control.warn(WarningKind::Coordinates, warning);
}

/// Along a dimension such as `dayofyear`.
pub(super) fn by_period(
    field: &Field,
    axis: usize,
    period: Period,
    labels: &Field,
    control: &Control,
) -> Result<Recurrence> {
    let (dim, name) = (&field.axes.dims[axis], &field.files[0].array.name);
    let (_, valid) = dates(labels, name, dim)?;
    let present: Vec<f64> = match field.coordinate(dim)?.filter(|own| own.dtype.is_numeric()) {
        Some(own) => own.numbers(),
        None => period.all(field.axes.shape[axis]).ok_or_else(|| {
            invalid!("`{name}` does not say which `{dim}` each index is; give it that coordinate")
        })?,
    };
    let range = period.range();
    let stray = present.iter().find(|&&own| !own.is_nan() && !range.contains(&own));
    require!(
        stray.is_none(),
        "`{name}` has the `{dim}` {}, but the calendar counts from {} to {}; renumber it",
        stray.unwrap_or(&0.0),
        range.start(),
        range.end().floor()
    );
    let n_days = present.iter().fold(0.0, |most: f64, &day| most.max(day)) as i128;
    if period == Period::DayOfYear && [360, 365, 366].contains(&n_days) {
        let [common, leap] = valid.clock.days_in_years();
        let is_shifted = |&date: &Instant| {
            let [_, month, _] = valid.clock.date(date);
            month > 2 && valid.clock.days_in_year_of(date) > n_days
        };
        // One of 365 days may be of common years, and suits the others until February ends.
        if !(common..=leap).contains(&n_days) || valid.values().iter().flatten().any(is_shifted) {
            warn_of_calendar(name, &format!("{n_days} days"), &valid.clock, control);
        }
    }
    look_up(field, axis, labels, |clock, instant| {
        let wanted = clock.place_in(period, instant);
        let found = present.iter().position(|&own| own == wanted as f64);
        found.ok_or_else(|| format!("the `{dim}` {wanted}"))
    })
}

/// Along a time axis with the dates of some year.
pub(super) fn by_dates(
    field: &Field,
    axis: usize,
    entries: &Entries,
    labels: &Field,
    control: &Control,
) -> Result<Recurrence> {
    let name = &field.files[0].array.name;
    let (_, valid) = dates(labels, name, &field.axes.dims[axis])?;
    if entries.has_days && entries.clock.days_in_years() != valid.clock.days_in_years() {
        let own = format!("the {} calendar", entries.clock.calendar_name());
        warn_of_calendar(name, &own, &valid.clock, control);
    }
    let found = look_up(field, axis, labels, |clock, instant| entries.find(clock, instant))?;
    Ok(Recurrence { is_redated: true, ..found })
}
