//! The levels that all domains have. Model levels are matched from the bottom, since a nest may
//! have a lower top and numbers its levels from there. Heights and pressures are matched by value.

use std::ops::Range;

use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Coordinate, is_vertical};
use crate::input::field::{Field, Reference, half_levels};
use crate::store::overlap;

/// Fails if the two are on different kinds of level, or were selected at different ones.
pub(super) fn check_alike(parent: &Field, nest: &Field) -> Result<()> {
    let (name, place) = (&nest.files[0].array.name, &nest.files[0].group);
    if let Some((ours, theirs)) = parent.levels()?.zip(nest.levels()?) {
        require!(
            ours.has_physical_levels() == theirs.has_physical_levels(),
            "`{name}` is on another kind of level in {place} than in its parent; pass model \
             levels, or the same heights or pressures, for all domains"
        );
    }
    for level in parent.files[0].auxiliary_names() {
        let is_level = |one: &Coordinate| {
            is_vertical(&level, &one.header.attrs) && !one.numbers_model_levels()
        };
        if let Ok(Some(ours)) = parent.scalar(&level).map(|ours| ours.filter(is_level))
            && let Some(theirs) = nest.scalar(&level)?
        {
            require!(
                ours.means_the_same_as(&theirs),
                "`{name}` is at another `{level}` in {place} than in its parent; select the same"
            );
        }
    }
    Ok(())
}

/// All that the files hold, which may be half levels.
fn stored_levels(field: &Field) -> Result<Option<Coordinate>> {
    field
        .axes
        .vertical
        .map_or(Ok(None), |axis| field.files[0].read_coordinate(&field.axes.dims[axis]))
}

/// The number of a nest's lowest model level, less its parent's.
pub(in crate::input::field) fn level_shift(parent: &Field, nest: &Field) -> Result<Option<f64>> {
    let lowest = |field: &Field| {
        let all = stored_levels(field)?;
        let numbers = all.filter(Coordinate::numbers_model_levels).map(|all| all.numbers());
        let top_is_first = field.top_is_first()?;
        let lowest = |all: Vec<f64>| if top_is_first { all.last() } else { all.first() }.copied();
        Ok::<_, crate::Error>(numbers.and_then(lowest))
    };
    Ok(lowest(nest)?.zip(lowest(parent)?).map(|(theirs, ours)| theirs - ours))
}

/// The levels of the parent, which has all of its own, that a nest has too.
fn shared_with(parent: &Field, nest: &Field) -> Result<Range<usize>> {
    let (own, file) = (parent.input_levels().unwrap_or(0), &nest.files[0]);
    let by_value = |(ours, theirs): &(Coordinate, Coordinate)| {
        !ours.numbers_model_levels() || !theirs.numbers_model_levels()
    };
    let extra = usize::from(parent.is_halved);
    let Some((ours, theirs)) = stored_levels(parent)?.zip(stored_levels(nest)?).filter(by_value)
    else {
        let len = nest.input_levels().unwrap_or(0).saturating_sub(extra).min(own);
        return Ok(if parent.top_is_first()? { own - len..own } else { 0..len });
    };
    let (wanted, present) = (ours.meanings(), theirs.meanings());
    let is_shared = |&at: &usize| present.iter().any(|level| level.matches(&wanted[at]));
    let shared: Vec<usize> = (0..own + extra).filter(is_shared).collect();
    require!(
        ours.compares_with(&theirs)
            && shared.len() > extra
            && shared.windows(2).all(|pair| pair[0] + 1 == pair[1]),
        "`{}` in {} has other values of `{}` than its parent; select the same in all domains",
        file.array.name,
        file.group,
        theirs.header.name
    );
    Ok(shared[0]..shared[0] + shared.len() - extra)
}

/// Keeps those of the parent's chosen levels that the nests have too.
pub(in crate::input::field) fn keep_common_levels(
    parent: &mut Field,
    nests: &[&Field],
    control: &Control,
) -> Result<()> {
    let Some(axis) = parent.axes.vertical.filter(|_| !nests.is_empty()) else { return Ok(()) };
    let own = parent.input_levels().unwrap_or(0);
    let chosen = parent.first_level..parent.first_level + parent.axes.shape[axis];
    parent.select_levels(&(0..own))?;
    let mut common = 0..own;
    for nest in nests {
        common = overlap(&common, &shared_with(parent, nest)?);
    }
    let count =
        |nest: &&Field| nest.input_levels().unwrap_or(0).saturating_sub(parent.is_halved.into());
    let counts: Vec<usize> = std::iter::once(own).chain(nests.iter().map(count)).collect();
    if counts.iter().any(|&count| count != common.len()) {
        let listed: Vec<_> = counts.iter().map(usize::to_string).collect();
        let is_lowest = if parent.top_is_first()? { common.end == own } else { common.start == 0 };
        let which = if is_lowest { "lowest" } else { "shared" };
        let warning = format!(
            "the domains have {} levels, so only the {which} {} are used",
            listed.join(", "),
            common.len()
        );
        control.warn(WarningKind::Input, warning);
    }
    let kept = overlap(&chosen, &common);
    require!(
        !kept.is_empty(),
        "all domains have only the parent's levels {}:{}; choose among those with --levels",
        common.start,
        common.end.max(common.start)
    );
    parent.select_levels(&kept)
}

/// A nest's index of the labels' first level, or of the half level before it if `extra` is 1.
/// `None` if its full levels have heights or pressures to be matched by.
pub(in crate::input::field) fn first_from_bottom(
    nest: &Field,
    extra: usize,
    labels: &Reference,
) -> Result<Option<usize>> {
    let (theirs, ours, file) = (nest.levels()?, labels.field.levels()?, &nest.files[0]);
    let n_levels = labels.field.axes.vertical.map_or(1, |axis| labels.field.axes.shape[axis]);
    let len = nest.input_levels().unwrap_or(0) - extra;
    let both = ours.as_ref().zip(theirs.as_ref());
    if extra == 0 && both.is_some_and(|(_, theirs)| !theirs.numbers_model_levels()) {
        return Ok(None);
    }
    let numbers = both.map(|(ours, theirs)| (ours.numbers(), theirs.numbers()));
    let step = |all: &[f64]| all.get(1).map(|second| second - all[0]);
    let steps = numbers.as_ref().and_then(|(ours, theirs)| step(ours).zip(step(theirs)));
    require!(
        steps.is_none_or(|(a, b)| (a > 0.0) == (b > 0.0)),
        "`{}` in {} has its levels in another order than its parent; sort them alike",
        file.array.name,
        file.group
    );
    let shift = if nest.top_is_first()? { len as isize - labels.input_levels as isize } else { 0 };
    let by_count = labels
        .first_level
        .map_or(Some(0).filter(|_| len == n_levels), |first| first.checked_add_signed(shift));
    let recorded = labels.nest.and_then(|nest| nest.level_shift).filter(|_| extra == 0);
    let by_value = both.is_some_and(|(ours, theirs)| {
        !ours.numbers_model_levels() && !theirs.numbers_model_levels() && ours.compares_with(theirs)
    });
    let first = match (numbers, recorded) {
        (Some((ours, halves)), _) if by_value => {
            halves.windows(n_levels + 1).rposition(|halves| half_levels::enclose(halves, &ours))
        }
        (Some((ours, theirs)), Some(shift)) => theirs
            .windows(n_levels)
            .position(|some| some.iter().zip(&ours).all(|(own, ours)| *own == ours + shift)),
        _ => by_count,
    };
    first.filter(|first| first + n_levels <= len).map(Some).ok_or_else(|| {
        invalid!(
            "`{}` {} in {} lacks some of the labels' levels; pass all of that domain's",
            file.array.name,
            file.array.sizes(),
            file.group
        )
    })
}
