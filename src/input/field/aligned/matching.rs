//! Finds the values of a variable's coordinates that another field has.

use crate::error::{Result, invalid, require};
use crate::input::cf::{Dating, Meaning, Period, check_reference_date, positions};
use crate::input::field::{Field, Reference};

/// Fails if the variable was selected at one member or time, and the labels have another. Its
/// times are left alone if it `is_dated`.
pub(super) fn check_scalars(field: &Field, labels: &Field, is_dated: bool) -> Result<()> {
    let (ours, dating) = (&labels.axes, field.dating()?);
    let steps = ours.series_axes().chain(ours.time).map(|axis| ours.dims[axis].as_str());
    let names = steps.chain(["time", Dating::VALID_TIME]).chain(dating.start_name.as_deref());
    let members = [field, labels].map(|one| one.files[0].member_name(&one.axes));
    let members = members[0].as_deref().zip(members[1].as_deref());
    for (name, namesake) in names.map(|name| (name, name)).chain(members) {
        if let Some(theirs) = field.scalar(name)?.filter(|own| !is_dated || own.clock().is_none())
            && let Some(wanted) = labels.coordinate(namesake)?
        {
            let value = &theirs.meanings()[0];
            require!(
                wanted.meanings().iter().all(|wanted| wanted.matches(value)),
                "`{}` is for {name} {} alone, but the labels have other values; pass all of it, or \
                 drop that coordinate if it holds for all",
                field.files[0].array.name,
                theirs.show(value)
            );
        }
    }
    ["dayofyear", "month", "hour"]
        .into_iter()
        .try_for_each(|name| check_period(field, name, labels))
}

/// The same for a climatology that was selected at one day, month or hour.
fn check_period(field: &Field, name: &str, labels: &Field) -> Result<()> {
    let Some((own, period)) = field.scalar(name)?.zip(Period::of_dim(name)) else { return Ok(()) };
    let (own, dating) = (own.numbers()[0], labels.dating()?);
    // One that the labels have too belongs to the whole dataset, as the hour of a forecast does.
    if own.is_nan() || labels.scalar(name)?.is_some() {
        return Ok(());
    }
    let (Some(valid), nudge) = (&dating.valid, dating.nudge()) else { return Ok(()) };
    let mut dates = positions(&dating.along(&labels.axes)).filter_map(|at| dating.middle_at(&at));
    require!(
        dates.all(|date| valid.clock.place_in(period, date + nudge) as f64 == own),
        "`{}` is for {name} {own} alone, but the labels have other dates; pass all of it, or drop \
         that coordinate if it holds for all",
        field.files[0].array.name
    );
    Ok(())
}

/// For each index of the labels along their axis, the variable's, and how many of the labels' are
/// not after the variable's last. Only times may lack a partner.
pub(super) fn matching_indices(
    field: &Field,
    axis: usize,
    labels: &Reference,
    other: usize,
) -> Result<(Vec<Option<usize>>, usize)> {
    let (ours, theirs) = (&labels.field.axes, &field.axes);
    let (dim, name) = (&ours.dims[other], &field.files[0].array.name);
    let mut reached = theirs.shape[axis].min(ours.shape[other]);
    let indices: Vec<_> = if let Some((wanted, present)) =
        labels.field.coordinate(dim)?.zip(field.coordinate(&theirs.dims[axis])?)
    {
        check_reference_date(&present.header.attrs)
            .map_err(|error| error.within(format_args!("`{dim}` in {}", field.files[0].group)))?;
        require!(
            wanted.compares_with(&present),
            "`{name}` has `{dim}` in another calendar or other units than the labels; convert it \
             first"
        );
        let written = if Some(other) == ours.time { present.written_len() } else { usize::MAX };
        let shown = &present;
        let present: Vec<_> = present.meanings().into_iter().take(written).collect();
        if let Some((last, first)) = present.last().zip(wanted.meanings().first())
            && Some(other) == ours.time
        {
            require!(
                !present.iter().all(|time| time.is_before(first)),
                "`{name}` ends at {}, before the labels begin at {}; pass a variable with the same \
                 times",
                shown.show(last),
                wanted.show(first)
            );
        }
        let is_reached = |time: &&Meaning| present.last().is_some_and(|last| *time <= last);
        reached =
            wanted.meanings().iter().take(wanted.written_len()).take_while(is_reached).count();
        let time = |meaning: &Meaning| {
            if let Meaning::Time(instant) = meaning { Some(*instant) } else { None }
        };
        let by_time: std::collections::HashMap<_, _> = present
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(at, meaning)| Some((time(meaning)?, at)))
            .collect();
        let find = |(at, meaning): (usize, &Meaning)| match time(meaning) {
            _ if present.get(at).is_some_and(|same| same.matches(meaning)) => Some(at),
            Some(instant) => by_time.get(&instant).copied(),
            None => present.iter().position(|other| other.matches(meaning)),
        };
        wanted.meanings().iter().enumerate().map(find).collect()
    } else {
        let is_whole = Some(other) == ours.vertical && theirs.shape[axis] > ours.shape[other];
        let first = if is_whole { labels.first_level.unwrap_or(0) } else { 0 };
        (first..first + ours.shape[other])
            .map(|at| (at < theirs.shape[axis]).then_some(at))
            .collect()
    };
    let is_time = Some(other) == ours.time;
    if let Some(at) = indices.iter().position(Option::is_none).filter(|_| !is_time) {
        return Err(invalid!(
            "`{name}` has no values for the labels' `{dim}` at index {at}; pass a variable with \
             the same times and levels"
        ));
    }
    let in_order = Some(other) != ours.level()
        || indices.windows(2).all(|pair| pair[0].map(|at| at + 1) == pair[1]);
    require!(in_order, "`{name}` has its levels in another order than the labels; sort them alike");
    Ok((indices, reached))
}
