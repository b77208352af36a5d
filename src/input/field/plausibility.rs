//! Checks of a field for signs that its labels would look right and be wrong.

use std::collections::{BTreeSet, HashSet};

use super::cell_order::Order;
use super::joined::{Field, FieldFile};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{Coordinate, Dating, LevelType, Meaning, TimeKey, check_reference_date};
use crate::input::grid::Grid;
use crate::store::for_each_input;

const COMPARED_CELLS: usize = 1 << 20;
const COMPARED_FILES: usize = 5;

fn along<'a>(field: &Field, axis: Option<usize>, all: &'a [Coordinate]) -> Option<&'a Coordinate> {
    all.iter().find(|one| axis.is_some_and(|axis| one.header.name == field.axes.dims[axis]))
}

/// Checks which cells and levels will be taken for neighbours.
pub(crate) fn check_contacts(
    field: &Field,
    coordinates: &[Coordinate],
    grid: &Grid,
    control: &Control,
) -> Result<()> {
    let levels = along(field, field.axes.level(), coordinates);
    if let Some(levels) = levels.filter(|levels| levels.dtype.is_numeric()) {
        let values = levels.meanings();
        if !values.is_sorted() && !values.iter().rev().is_sorted() {
            let warning = format!(
                "the levels in `{}` are not in order, and are connected as they are stored; sort \
                 them, or pass --per-level",
                levels.header.name
            );
            control.warn(WarningKind::Coordinates, warning);
        }
        let is_numbered = LevelType::of(&levels.header.attrs).is_some_and(|own| own.is_numbered());
        if is_numbered && !levels.only_counts() {
            let warning = "no time has some of the model levels between the first and the last, so \
                           those beside them are connected; add them, or pass --per-level";
            control.warn(WarningKind::Coordinates, warning);
        }
    }
    check_cells(field, Order::Grid(grid), control)
}

/// Checks the cells of the field's first file.
pub(crate) fn check_cells(field: &Field, order: Order, control: &Control) -> Result<()> {
    let first = &field.files[0];
    if let Order::Grid(grid) = order
        && let Some((theirs, ours)) = first.array.attrs.text("mesh").zip(grid.mesh.as_deref())
    {
        require!(
            theirs == ours,
            "`{}` lies on the mesh `{theirs}`, but the grid was made from `{ours}`; pass the file \
             that holds both with --grid",
            first.array.name
        );
    }
    order.check(field, 0, control)
}

/// Checks the cells of the other files that hold any of these positions.
pub(crate) fn check_later_cells(
    field: &Field,
    positions: impl Iterator<Item = Vec<usize>>,
    order: Order,
    control: &Control,
) -> Result<()> {
    let mut positions = positions.peekable();
    positions.peek().map_or(Ok(()), |position| check_copies(field, position))?;
    let positions = positions.take_while(|_| field.files.len() > 1);
    let files: BTreeSet<usize> = positions.map(|position| field.locate(position).0).collect();
    let later: Vec<usize> = files.range(1..).copied().collect();
    let check = |&file: &usize| control.check().and_then(|()| order.check(field, file, control));
    if later.iter().any(|&file| field.files[file].array.is_far) {
        return for_each_input(&control.ledger, &later, check).map(drop);
    }
    later.iter().try_for_each(check)
}

/// Fails if files of a series differ in a variable without time. Only one row of a few of them is
/// compared, since there may be thousands.
fn check_copies(field: &Field, position: &[usize]) -> Result<()> {
    let Some(next) = field.copies.first() else { return Ok(()) };
    let (first, cell) = (&field.files[0], field.axes.cell);
    let along = |axis: usize| match first.array.shape[axis] {
        len if axis == cell => 0..len.min(COMPARED_CELLS),
        len if Some(axis) == field.axes.vertical => len.saturating_sub(1)..len,
        _ => position[axis]..position[axis] + 1,
    };
    let region: Vec<_> = (0..position.len()).map(along).collect();
    let row = |file: &FieldFile| {
        let values = file.decoding.values(&file.array.read(&region)?);
        Ok::<Vec<_>, Error>(values.into_iter().map(|one| (!one.is_nan()).then_some(one)).collect())
    };
    let spread =
        field.copies[1..].iter().rev().step_by(field.copies.len().div_ceil(COMPARED_FILES));
    let wanted = row(first)?;
    for copy in std::iter::once(next).chain(spread) {
        require!(
            copy.array.shape == first.array.shape && row(copy)? == wanted,
            "`{}` has no time, but differs between {} and {}; give it the time dimension, or pass \
             it in a file of its own",
            first.array.name,
            first.group,
            copy.group
        );
    }
    Ok(())
}

/// Fails on dates that cannot be read, and on repeated ones.
pub(crate) fn check_times(field: &Field, coordinates: &[Coordinate]) -> Result<()> {
    let Some(times) = along(field, field.axes.time, coordinates) else { return Ok(()) };
    let place = &field.files[0].group;
    check_reference_date(&times.header.attrs)
        .map_err(|error| error.within(format_args!("`{}` in {place}", times.header.name)))?;
    let (dating, mut seen) = (Dating::new(&field.axes, coordinates), HashSet::new());
    let repeated = if let Some((keys, valid)) = dating.keys(&field.axes).zip(dating.valid.as_ref())
    {
        let repeated = keys.into_iter().take(dating.n_written()).find(|&key| !seen.insert(key));
        repeated.and_then(|key| key.valid).map(|instant| valid.clock.show(instant))
    } else {
        let is_repeated = |time: &Meaning| match time {
            Meaning::Time(instant) => !seen.insert(TimeKey { start: None, valid: Some(*instant) }),
            _ => false,
        };
        let repeated = times.meanings().into_iter().take(times.written_len()).find(is_repeated);
        repeated.map(|time| times.show(&time))
    };
    repeated.map_or(Ok(()), |time| {
        Err(invalid!(
            "the time {time} is repeated in {place}; drop one, as with drop_duplicates in xarray"
        ))
    })
}
