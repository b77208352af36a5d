//! Labels arrays in memory, with the checks that a field in a store gets.

use std::path::PathBuf;

use numpy::{PyReadonlyArrayDyn, PyReadwriteArrayDyn};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::attend::attend;
use super::grid::PyGrid;
use super::options::{Options, number};
use crate::control::WarningKind;
use crate::error::invalid;
use crate::input::cf::{self, Decoding};
use crate::input::field::{Extremes, Field, FieldFile, ValidRange, plausibility};
use crate::jobs::label_into;
use crate::store::{Access, Attributes, DType, Header, parse_json};
use crate::{Dimensions, Error, Result, StorageOptions};

fn attributes(json: &str) -> Result<Attributes> {
    parse_json(json.as_bytes(), "an attribute").map(|value| Attributes::of(&value))
}

/// Whether a dimension is known to count steps, not levels.
#[pyfunction]
pub(super) fn is_independent(name: &str, attrs: &str) -> PyResult<bool> {
    Ok(cf::is_independent(name, &attributes(attrs)?))
}

/// The axes of the cells, the levels and the times of a lent variable. `named` has their
/// dimensions.
/// With a `grid`, the variable is checked as a field to be labelled on it, or on some `levels`.
#[pyfunction]
pub(super) fn examine(
    py: Python,
    variable: (PathBuf, String),
    grid: (usize, Option<PyRef<PyGrid>>),
    named: [Option<String>; 3],
    per_level: bool,
    ignore_uuid: bool,
    levels: Option<(usize, usize)>,
) -> PyResult<(usize, Option<usize>, Option<usize>)> {
    let ((location, variable), (n_cells, grid), [cell, level, time]) = (variable, grid, named);
    let grid = grid.map(|grid| grid.0.0.clone());
    attend(py, Some(1), |control| {
        let access = Access::new(&StorageOptions::default(), control);
        let files = FieldFile::open_all(&access, &[location], &variable, control)?;
        let named = Dimensions { cell, level, time };
        let mut field = Field::new(files, &named, per_level, n_cells, None, control)?;
        if let Some(grid) = grid {
            if let Some((start, stop)) = levels.filter(|_| field.axes.vertical.is_some()) {
                field.select_levels(&(start..stop))?;
            }
            field.check_uuid(grid.uuid.as_deref().filter(|_| !ignore_uuid))?;
            let axes = field.axes.level().into_iter().chain(field.axes.time);
            let read = |axis: usize| field.coordinate(&field.axes.dims[axis]).transpose();
            let coordinates = axes.filter_map(read).collect::<Result<Vec<_>>>()?;
            // Labels in memory do not depend on their times.
            if let Err(Error::Invalid(doubt)) = plausibility::check_times(&field, &coordinates) {
                control.warn(WarningKind::Coordinates, doubt);
            }
            plausibility::check_contacts(&field, &coordinates, &grid, control)?;
        }
        Ok((field.axes.cell, field.axes.vertical, field.axes.time))
    })
}

/// Labels `values`, whose last axes are level and cell, into `out`. `described` has the name and
/// the attributes of the field, and says whether these are all its values.
#[pyfunction]
pub(super) fn label_array(
    py: Python,
    values: (Bound<PyAny>, Option<PyReadonlyArrayDyn<bool>>),
    mut out: PyReadwriteArrayDyn<u32>,
    grid: PyRef<PyGrid>,
    criteria: Options,
    described: Option<(String, String, bool)>,
    threads: Bound<PyAny>,
) -> PyResult<()> {
    let (values, masked) = values;
    let (threads, criteria, grid) = (number("threads", &threads)?, criteria.criteria()?, &grid.0.0);
    let (masked, out) = (masked.as_ref().map(PyReadonlyArrayDyn::as_array), out.as_slice_mut()?);
    let (name, attrs, is_whole) = described.unwrap_or((String::new(), "{}".to_owned(), false));
    let header = Header { name, dims: Vec::new(), shape: Vec::new(), attrs: attributes(&attrs)? };
    let dtype = values.getattr("dtype")?.to_string();
    macro_rules! try_types {
        ($($T:ty),*) => {$(
            if let Ok(values) = values.extract::<PyReadonlyArrayDyn<$T>>() {
                let values = values.as_array();
                return attend(py, threads, |control| {
                    let dtype = DType::named(&dtype).ok_or_else(|| invalid!("no type {dtype}"))?;
                    let decoding = Decoding::new(dtype, &Attributes::default())?;
                    let valid = ValidRange::new(&header, &decoding);
                    let extremes = is_whole.then(|| Extremes::new(criteria.threshold));
                    let watch = |stored: &[u8]| {
                        valid.watch(stored, control);
                        if let Some(extremes) = &extremes {
                            extremes.watch(&decoding, stored);
                        }
                    };
                    label_into((&values, masked.as_ref()), grid, &criteria, &watch, control, out)?;
                    if let Some(warning) = extremes.and_then(|extremes| extremes.warning()) {
                        control.warn(WarningKind::Threshold, warning);
                    }
                    Ok(())
                });
            }
        )*};
    }
    try_types!(f32, f64, half::f16, u8, u16, u32, u64, i8, i16, i32, i64);
    Err(PyTypeError::new_err(format!(
        "cannot label values of type {dtype}; use integers, floats or booleans"
    )))
}
