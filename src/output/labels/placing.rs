//! Finds the places of an input's times in a label store, which may hold times whose input is gone.

use std::ops::Range;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::cf::{Axes, Coordinate, Dating, Meaning, Series, TimeKey};
use crate::input::field::{Coordinates, Field};
use crate::store::Store;
use crate::store::zarr::{Catalog, ZarrArray};

/// What a job may make of times that are not the stored ones.
#[derive(Clone, Copy, Default)]
pub(crate) struct Leeway {
    /// From this step on, the input's times replace the stored ones.
    pub replace_from: Option<usize>,
    /// Whether the input may end before the store does, as when some old steps are mended.
    pub may_end_early: bool,
    /// Whether replacing the store would lose no labels whose input is gone.
    pub may_go: bool,
}

impl Leeway {
    pub fn new(redo: Option<&Range<usize>>, recheck: bool) -> Self {
        let replace_from = redo.filter(|steps| steps.end == usize::MAX).map(|steps| steps.start);
        let may_end_early = replace_from.is_none() && (recheck || redo.is_some());
        Self { replace_from, may_end_early, may_go: true }
    }
}

/// How the input's times lie among those of a store.
#[derive(Default)]
pub(crate) struct Placed {
    /// Whether the input is known to hold every stored time, so that replacing the store loses
    /// nothing.
    pub holds_all: bool,
    /// Of input in pieces: for each stored time, its index now, if the input has it.
    pub moved_to: Vec<Option<usize>>,
    /// The first of those in whose place the input has another.
    pub first_displaced: Option<usize>,
}

impl Placed {
    /// The `new` times rise, and `order` has their indices.
    fn of_pieces(
        holds_all: bool,
        old: &[Meaning],
        new: &[Meaning],
        order: &[Option<usize>],
    ) -> Self {
        let places: Vec<_> = (0..order.len()).filter(|&at| order[at].is_some()).collect();
        let place = |time: &Meaning| {
            let own = new.partition_point(|other| other.is_before(time));
            new.get(own).filter(|other| other.matches(time)).and(places.get(own).copied())
        };
        let moved_to: Vec<_> = old.iter().map(place).collect();
        let is_displaced = |&at: &usize| at < old.len() && moved_to[at] != Some(at);
        Self { holds_all, first_displaced: places.iter().copied().find(is_displaced), moved_to }
    }
}

/// For each time of the store, the index of that time in the input. From the first time that has
/// no place on, the rest follow as they come, for the comparison of coordinates to judge.
///
/// `may_lack(at)` says whether stored times may be missing just before the input's time `at`.
fn places(
    stored: &[Meaning],
    input: &[Meaning],
    replace_from: usize,
    may_lack: impl Fn(usize) -> bool,
) -> Vec<Option<usize>> {
    let mut order = Vec::new();
    for (at, time) in input.iter().enumerate() {
        let rest = &stored[order.len().min(stored.len())..];
        let passed = rest.iter().take_while(|earlier| earlier.is_before(time)).count();
        let next = rest.get(passed);
        let is_known = next.is_some_and(|next| next.matches(time) || *next == Meaning::Missing);
        let (here, there) = (order.len(), order.len() + passed);
        let (gone_until, goes_on) = match (at, is_known) {
            (0, true) => (there, true),
            (0, false) => (there.min(replace_from), false),
            (_, true) if passed == 0 || (may_lack(at) && there <= replace_from) => (there, true),
            // The files of the last stored times were deleted, and later ones have come.
            (_, false) if next.is_none() && may_lack(at) && there <= replace_from => (there, false),
            _ => (here, false),
        };
        order.resize(gone_until, None);
        if !goes_on {
            order.extend((at..input.len()).map(Some));
            break;
        }
        order.push(Some(at));
    }
    order
}

/// The store's coordinates of `dim` and of other times, as far as the input has them too.
fn stored_times(
    store: &Store,
    found: &Catalog,
    dim: &str,
    own: &[Coordinate],
) -> Result<Vec<Coordinate>> {
    let read = |own: &Coordinate| {
        let name = &own.header.name;
        let is_wanted = name == dim || (own.clock().is_some() && own.header.dims.len() < 2);
        let Some(documents) = found.nodes.get(name).filter(|_| is_wanted) else { return Ok(None) };
        let array = ZarrArray::open(store, name, documents)?.into_array();
        Coordinate::read(&array, &array.whole()).map(Some)
    };
    Ok(store.map(own, read)?.into_iter().flatten().collect())
}

/// The stored times and the input's, where the time axis holds lead times or several forecasts.
fn by_valid_time(
    stored: &[Coordinate],
    n_stored: usize,
    dating: &Dating,
    axes: &Axes,
) -> Option<(Vec<Meaning>, Vec<Meaning>)> {
    let mut old_axes = axes.clone();
    old_axes.shape[axes.time?] = n_stored;
    let old_dating = Dating::new(&old_axes, stored);
    let (mut old, new) = (old_dating.keys(&old_axes)?, dating.keys(axes)?);
    old.truncate(old_dating.n_written());
    let by_start = old_dating.start.is_some() && dating.start.is_some();
    let ranks = |keys: Vec<TimeKey>| {
        keys.into_iter().map(|key| if by_start { key.rank() } else { key.meaning() }).collect()
    };
    Some((ranks(old), ranks(new)))
}

/// Earlier releases left out a start that differed between the files.
fn warn_of_lost_starts(
    store: &Store,
    found: &Catalog,
    dating: &Dating,
    axes: &Axes,
    control: &Control,
) {
    let lost = dating.start_name.as_ref().filter(|name| !found.nodes.contains_key(*name));
    if let Some(name) = lost.filter(|_| Series::of(dating, axes).are_forecasts()) {
        let warning = format!(
            "{store} lacks `{name}`, which tells its forecasts apart, so tracks would run from one \
             into the next; label into another output"
        );
        control.warn(WarningKind::Coordinates, warning);
    }
}

/// Renumbers the times of a field and its coordinates to fit the store that was `found`.
pub(crate) fn place_input(
    store: &Store,
    found: &Catalog,
    field: &mut Field,
    coordinates: &mut Coordinates,
    leeway: Leeway,
    control: &Control,
) -> Result<Placed> {
    let is_same_source = found.attrs()["source"] == field.files[0].group.store.absolute();
    let undated = Placed { holds_all: is_same_source, ..Placed::default() };
    let Some(axis) = field.axes.time else { return Ok(undated) };
    let (dim, per_time) = (field.axes.dims[axis].clone(), field.axes.steps_per_time());
    let stored = stored_times(store, found, &dim, &coordinates.small)?;
    for own in &mut coordinates.small {
        // What all files that are left have in common may have differed among those before them.
        let is_spread = |stored: &Coordinate| {
            stored.header.name == own.header.name && stored.header.dims == [dim.clone()]
        };
        if own.header.dims.is_empty() && stored.iter().any(is_spread) {
            *own = own.along(&dim, field.axes.shape[axis]);
        }
    }
    let [own, old_own] =
        [&coordinates.small, &stored].map(|all| all.iter().find(|one| one.header.name == dim));
    let Some((own, old_own)) = own.zip(old_own) else { return Ok(undated) };
    if old_own.header.dims != own.header.dims || !old_own.compares_with(own) {
        return Ok(Placed::default());
    }
    let n_stored = old_own.header.shape[0];
    let dating = Dating::new(&field.axes, &coordinates.small);
    warn_of_lost_starts(store, found, &dating, &field.axes, control);
    let (old, new) = by_valid_time(&stored, n_stored, &dating, &field.axes).unwrap_or_else(|| {
        let mut old = old_own.meanings();
        old.truncate(old_own.surely_written_len());
        (old, own.meanings())
    });
    let file_of = |time: usize| field.locate(field.axes.position(time * per_time)).0;
    let replace_from = leeway.replace_from.map_or(usize::MAX, |step| step.div_ceil(per_time));
    let may_lack = |at: usize| field.is_in_pieces() || file_of(at - 1) != file_of(at);
    let mut order = places(&old, &new, replace_from, may_lack);
    if leeway.may_end_early && !order.is_empty() {
        order.resize(order.len().max(n_stored), None);
    }
    let is_held = |(at, time): (usize, &Meaning)| {
        order.get(at).copied().flatten().is_some_and(|own| new[own].matches(time))
    };
    let holds_all = old.iter().enumerate().all(is_held);
    let is_lost = |&at: &usize| {
        let next = new.get(new.partition_point(|time| time.is_before(&old[at])));
        order.get(at) != Some(&None)
            && !is_held((at, &old[at]))
            && !next.is_some_and(|time| time.matches(&old[at]))
    };
    let n_lost = (replace_from..old.len()).filter(is_lost).count();
    if n_lost > 0 {
        let warning =
            format!("--redo drops the labels of {n_lost} stored times that the input lacks");
        control.warn(WarningKind::Input, warning);
    }
    let placed = if field.is_in_pieces() {
        Placed::of_pieces(holds_all, &old, &new, &order)
    } else {
        Placed { holds_all, ..Placed::default() }
    };
    if !order.contains(&None) {
        return Ok(placed);
    }
    let between = order.windows(2).filter(|pair| pair[0].is_some() && pair[1].is_none());
    if between.count() > usize::from(order.last() == Some(&None)) {
        let warning = format!(
            "the input lacks times in the middle of those in {store}; their labels are kept"
        );
        control.warn(WarningKind::Input, warning);
    }
    for coordinate in &mut coordinates.small {
        if let Some(axis) = coordinate.header.axis(&dim) {
            *coordinate = coordinate.at(axis, order.iter().map(|own| own.unwrap_or(0)));
        }
    }
    field.renumber_times(&order)?;
    field.recalled = Some(Dating::new(&field.axes, &recall(&coordinates.small, &stored, field)));
    Ok(placed)
}

/// The field's coordinates of times, with the stored values where its input is gone.
fn recall(own: &[Coordinate], stored: &[Coordinate], field: &Field) -> Vec<Coordinate> {
    let recalled = |own: &Coordinate| {
        let is_it = |old: &&Coordinate| {
            (&old.header.name, &old.header.dims) == (&own.header.name, &own.header.dims)
        };
        let time = &field.axes.dims[field.axes.time?];
        let old = stored.iter().find(is_it).filter(|old| old.header.axis(time) == Some(0))?;
        let part = |at: usize| usize::from(!field.has_time(at) && at < old.header.shape[0]);
        let order: Vec<_> = (0..own.header.shape[0]).map(|at| (part(at), at)).collect();
        Coordinate::join(&[own.clone(), old.clone()], 0, &order).ok()
    };
    let times = own.iter().filter(|own| own.clock().is_some());
    times.map(|own| recalled(own).unwrap_or_else(|| own.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One character for each time of the store: the input's index, or a dash where it has none.
    fn placed(stored: &[i128], input: &[i128], replace_from: usize) -> String {
        let meanings =
            |times: &[i128]| times.iter().copied().map(Meaning::Time).collect::<Vec<_>>();
        let order = places(&meanings(stored), &meanings(input), replace_from, |at| at % 2 == 0);
        order.iter().map(|own| own.map_or("-".to_owned(), |at| at.to_string())).collect()
    }

    #[test]
    fn times_keep_their_places() {
        let (stored, never) = ([0, 10, 20, 30, 40], usize::MAX);
        for (input, replace_from, want) in [
            (&[0, 10, 20, 30, 40, 50][..], never, "012345"),
            (&[30, 40, 50], never, "---012"),
            (&[30, 40, 50], 0, "---012"),
            (&[70, 80], never, "-----01"),
            (&[70, 80], 2, "--01"),
            // A file is gone from the middle, or only a time from within a file.
            (&[0, 10, 40, 50], never, "01--23"),
            (&[0, 10, 70], never, "01---2"),
            (&[0, 10, 40, 50], 2, "0123"),
            (&[0, 20, 30, 40], never, "0123"),
            // Times that came late or have changed are laid over the stored ones.
            (&[10, 20, 25, 30, 40], never, "-01234"),
            (&[15, 20], never, "--01"),
            (&[0, 10, 35], never, "012"),
            (&[0, 10, 70], 2, "012"),
            (&[], never, ""),
        ] {
            assert_eq!(placed(&stored, input, replace_from), want, "{input:?}");
        }
    }
}
