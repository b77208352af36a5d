//! Fields on a nested grid, which come domain by domain.

use std::collections::HashSet;
use std::ops::Range;

use super::aligned::Reference;
use super::cell_order::Order;
use super::joined::{Field, FieldFile};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{Coordinate, Meaning};
use crate::mesh::{Domain, Domains};

/// The domain that a variable is given for.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub domains: &'a Domains,
    pub number: usize,
    pub ignores_uuid: bool,
}

/// The domains that a variable comes in, of a grid with these: all, or one that holds them all.
pub(crate) fn given_domains(domains: Domains, n_nests: usize, file: &FieldFile) -> Result<Domains> {
    let (name, expected) = (&file.array.name, domains.n_nests());
    let n_cells = domains.cells(expected).end;
    if n_nests == 0 && (expected == 0 || file.array.shape.contains(&n_cells)) {
        return Ok(Domains::one(n_cells, domains.0[0].uuid.clone()));
    }
    require!(
        expected > 0,
        "the grid has no nests; make one that has with `cubulus cubulate --nest`, or drop --nest"
    );
    require!(
        n_nests == expected,
        "the grid has {expected} nests, but `{name}` is given for {n_nests}; pass one --nest for \
         each"
    );
    Ok(domains)
}

impl Place<'_> {
    pub fn cells(&self) -> Range<usize> {
        self.domains.cells(self.number)
    }

    pub fn uuid(&self) -> Option<&str> {
        self.domains.0[self.number].uuid.as_deref().filter(|_| !self.ignores_uuid)
    }

    fn wrong_order(&self, file: &FieldFile, other: usize) -> Error {
        invalid!(
            "{} holds domain {}, but is given for domain {}; pass the parent first, and then each \
             --nest in the same order as to `cubulus cubulate`",
            file.group,
            other + 1,
            self.number + 1
        )
    }

    /// Fails if the file is not of this domain of a nested grid, by its size or its UUID.
    pub fn check(&self, file: &FieldFile) -> Result<()> {
        let (all, uuid) = (&self.domains.0, file.uuid().filter(|_| !self.ignores_uuid));
        let has_size = |domain: &Domain| file.array.shape.contains(&domain.cells);
        let fits = |domain: &Domain| {
            has_size(domain) && uuid.as_ref().zip(domain.uuid.as_ref()).is_none_or(|(a, b)| a == b)
        };
        if let Some(other) = all.iter().position(fits).filter(|_| !fits(&all[self.number])) {
            return Err(self.wrong_order(file, other));
        }
        require!(
            all.len() == 1 || has_size(&all[self.number]),
            "`{}` {} in {} does not have the {} cells of domain {}; pass that domain's files",
            file.array.name,
            file.array.sizes(),
            file.group,
            all[self.number].cells,
            self.number + 1
        );
        Ok(())
    }

    /// The same by its positions, among domains of one size.
    pub fn check_positions(&self, field: &Field, order: Order) -> Result<()> {
        let (file, dim) = (&field.files[0], &field.axes.dims[field.axes.cell]);
        let lies_on = |domain: usize| {
            Ok::<_, Error>(
                order.doubt((file, dim), self.domains.cells(domain).start, true)?.is_none(),
            )
        };
        for other in (0..=self.domains.n_nests()).filter(|&other| other != self.number) {
            if self.domains.cells(other).len() == self.cells().len()
                && !lies_on(self.number)?
                && lies_on(other)?
            {
                return Err(self.wrong_order(file, other));
            }
        }
        Ok(())
    }
}

/// Keeps those of the parent's chosen levels that the nests have too.
pub(super) fn keep_common_levels(
    parent: &mut Field,
    nests: &[&Field],
    control: &Control,
) -> Result<()> {
    let (Some(axis), Some(own)) = (parent.axes.vertical, parent.input_levels()) else {
        return Ok(());
    };
    let extra = usize::from(parent.is_halved);
    let count = |nest: &&Field| {
        let file = &nest.files[0];
        let lacks = || {
            invalid!(
                "`{}` {} in {} has no levels, but its parent's has; pass the same variable of all \
                 domains",
                file.array.name,
                file.array.sizes(),
                file.group
            )
        };
        nest.input_levels().map(|len| len.saturating_sub(extra)).ok_or_else(lacks)
    };
    let counts =
        std::iter::once(Ok(own)).chain(nests.iter().map(count)).collect::<Result<Vec<_>>>()?;
    let common = counts.iter().fold(own, |least, &count| least.min(count));
    if counts.iter().all(|&count| count == own) {
        return Ok(());
    }
    let listed: Vec<_> = counts.iter().map(usize::to_string).collect();
    let warning = format!(
        "the domains have {} levels, so only the lowest {common} are used",
        listed.join(", ")
    );
    control.warn(WarningKind::Input, warning);
    let chosen = parent.first_level..parent.first_level + parent.axes.shape[axis];
    parent.select_levels(&(0..own))?;
    let lowest = if parent.top_is_first()? { own - common..own } else { 0..common };
    let kept = crate::store::overlap(&chosen, &lowest);
    require!(
        !kept.is_empty(),
        "all domains have only the parent's levels {}:{}; choose among those with --levels",
        lowest.start,
        lowest.end
    );
    parent.select_levels(&kept)
}

/// The times that are written, in a form that can be looked up.
fn written_times(field: &Field, times: Option<&Coordinate>) -> Vec<i128> {
    let Some(times) = times else {
        return (0..field.axes.time.map_or(0, |axis| field.axes.shape[axis]) as i128).collect();
    };
    let key = |(meaning, number): (Meaning, f64)| match meaning {
        Meaning::Time(instant) => instant,
        _ => (number * 1e9).round() as i128,
    };
    times.meanings().into_iter().zip(times.numbers()).take(times.written_len()).map(key).collect()
}

/// Keeps those of the parent's times that the nests have too, and returns how many of the others
/// they may still get. Those stay out of the store, since a nest may as well pass over them.
pub(super) fn keep_common_times(
    parent: &mut Field,
    nests: &[&Field],
    control: &Control,
) -> Result<usize> {
    let Some(axis) = parent.axes.time.filter(|_| !nests.is_empty()) else { return Ok(0) };
    let ours = parent.coordinate(&parent.axes.dims[axis])?;
    let own = written_times(parent, ours.as_ref());
    let (mut kept, mut reached): (Vec<usize>, _) = ((0..own.len()).collect(), i128::MAX);
    for nest in nests {
        let place = &nest.files[0].group;
        let axis = nest.axes.time.ok_or_else(|| {
            invalid!(
                "the parent has times, but {place} has none; pass the same times of all domains"
            )
        })?;
        let times = nest.coordinate(&nest.axes.dims[axis])?;
        require!(
            ours.is_some() == times.is_some()
                && ours.as_ref().zip(times.as_ref()).is_none_or(|(a, b)| a.compares_with(b)),
            "the times of {place} cannot be compared with its parent's; give both the same calendar"
        );
        let theirs: HashSet<i128> = written_times(nest, times.as_ref()).into_iter().collect();
        kept.retain(|&at| theirs.contains(&own[at]));
        reached = reached.min(theirs.into_iter().max().unwrap_or(i128::MIN));
    }
    if kept.len() == own.len() {
        return Ok(0);
    }
    require!(
        !kept.is_empty(),
        "the domains have no time in common; pass files of the same times, or wait until the nests \
         have some"
    );
    let n_later = own.iter().filter(|&&time| time > reached).count();
    if n_later > 0 {
        control.warn(
            WarningKind::Pending,
            format!(
                "{n_later} times are left for a later run, because a nest has not reached them"
            ),
        );
    }
    if kept.len() + n_later < own.len() {
        let warning = format!(
            "{} of the parent's times are left out, because a nest lacks them",
            own.len() - kept.len() - n_later
        );
        control.warn(WarningKind::Input, warning);
    }
    parent.renumber_times(&kept.into_iter().map(Some).collect::<Vec<_>>()).map(|()| n_later)
}

/// A nest's index of the first of the labels' levels, counting both from the bottom. `None` if its
/// levels have heights or pressures to be matched by. `extra` is 1 for half levels.
pub(super) fn first_from_bottom(
    nest: &Field,
    extra: usize,
    labels: &Reference,
) -> Result<Option<usize>> {
    let (theirs, ours, file) = (nest.levels()?, labels.field.levels()?, &nest.files[0]);
    let n_levels = labels.field.axes.vertical.map_or(1, |axis| labels.field.axes.shape[axis]);
    let len = nest.input_levels().unwrap_or(0) - extra;
    if extra == 0 && ours.is_some() && theirs.as_ref().is_some_and(|levels| !levels.only_counts()) {
        return Ok(None);
    }
    let rises = |levels: &Option<Coordinate>| {
        Some(levels.as_ref()?.numbers()).filter(|all| all.len() > 1).map(|all| all[0] < all[1])
    };
    require!(
        rises(&ours).zip(rises(&theirs)).is_none_or(|(a, b)| a == b),
        "`{}` in {} has its levels in another order than its parent; sort them alike",
        file.array.name,
        file.group
    );
    let shift = if nest.top_is_first()? { len as isize - labels.input_levels as isize } else { 0 };
    let first = labels
        .first_level
        .map_or(Some(0).filter(|_| len == n_levels), |first| first.checked_add_signed(shift));
    first.filter(|first| first + n_levels <= len).map(Some).ok_or_else(|| {
        invalid!(
            "`{}` {} in {} lacks some of the labels' levels; pass all of that domain's",
            file.array.name,
            file.array.sizes(),
            file.group
        )
    })
}
