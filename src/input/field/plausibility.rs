//! Checks of a field's coordinates for signs that its labels would look right and be wrong.

use super::joined::{Coordinates, Field};
use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid};
use crate::input::cf::{Coordinate, Decoding, Meaning};
use crate::input::grid::Grid;
use crate::mesh::Surface;
use crate::store::Array;

/// The cells whose positions are compared.
const SAMPLE: usize = 4096;

pub(crate) fn check(
    field: &Field,
    coordinates: &Coordinates,
    grid: &Grid,
    control: &Control,
) -> Result<()> {
    check_axes(field, &coordinates.small, control)?;
    check_cell_order(&coordinates.on_cells, grid, control)
}

/// Fails on repeated dates, and warns of levels that are out of order.
fn check_axes(field: &Field, coordinates: &[Coordinate], control: &Control) -> Result<()> {
    let of = |axis: Option<usize>| {
        coordinates.iter().find(|coordinate| {
            axis.is_some_and(|axis| coordinate.header.name == field.axes.dims[axis])
        })
    };
    if let Some(levels) = of(field.axes.level()).filter(|levels| levels.dtype.is_numeric()) {
        let values = levels.meanings();
        if !values.is_sorted() && !values.iter().rev().is_sorted() {
            control.warn(
                WarningKind::Coordinates,
                format!(
                    "the levels in `{}` are not in order, and are connected as they are stored; \
                 sort them, or pass --per-level",
                    levels.header.name
                ),
            );
        }
    }
    let Some(times) = of(field.axes.time) else { return Ok(()) };
    let mut seen = std::collections::HashSet::new();
    let is_repeated =
        |time: &Meaning| matches!(time, Meaning::Time(instant) if !seen.insert(*instant));
    match times.meanings().into_iter().take(times.written_len()).find(is_repeated) {
        Some(time) => Err(invalid!(
            "the time {} is repeated in {}; drop one, as with drop_duplicates in xarray",
            times.show(&time),
            field.files[0].group
        )),
        None => Ok(()),
    }
}

/// Warns if the field's own latitudes say that its cells are not in the grid's order.
fn check_cell_order(cell_coordinates: &[Array], grid: &Grid, control: &Control) -> Result<()> {
    let Some(own) = cell_coordinates
        .iter()
        .find(|array| array.name == "clat" && array.dims.len() == 1 && array.dtype.is_numeric())
    else {
        return Ok(());
    };
    if !matches!(grid.surface, Surface::Sphere { .. }) {
        return Ok(());
    }
    let expected = grid.details.first_latitudes(SAMPLE)?;
    let found = Decoding::new(own.dtype, &own.attrs)?
        .values(&own.read(std::slice::from_ref(&(0..expected.len())))?);
    let spacing = (4.0 * std::f64::consts::PI / grid.n_cells() as f64).sqrt();
    let differs = |to_radians: f64| {
        expected
            .iter()
            .zip(&found)
            .any(|(expected, found)| (expected - found * to_radians).abs() > spacing)
    };
    if differs(1.0) && differs(1f64.to_radians()) {
        control.warn(
            WarningKind::Coordinates,
            "the input's clat does not match the grid's; if its cells were sorted or are from \
             another grid, the labels are wrong",
        );
    }
    Ok(())
}
