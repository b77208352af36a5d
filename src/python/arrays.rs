//! Labels arrays in memory, with the checks that a field in a store gets.

use std::path::PathBuf;

use numpy::{PyReadonlyArrayDyn, PyReadwriteArrayDyn};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use serde_json::json;

use super::attend::attend;
use super::grid::PyGrid;
use super::options::{Options, number};
use crate::control::WarningKind;
use crate::formula::Mention;
use crate::input::cf::{self, Decoding};
use crate::input::field::{
    Aligned, Conditions, Datasets, Earlier, Extremes, Field, FieldFile, Reading, ValidRange,
    Variables, plausibility,
};
use crate::input::grid::Grid;
use crate::jobs::InMemory;
use crate::store::{Access, Attributes, DType, Group, Header, parse_json};
use crate::{Control, Dimensions, Error, Result, StorageOptions, Values};

fn attributes(json: &str) -> Result<Attributes> {
    parse_json(json.as_bytes(), "an attribute").map(|value| Attributes::of(&value))
}

fn check(field: &Field, grid: &Grid, ignore_uuid: bool, control: &Control) -> Result<()> {
    field.check_uuid(grid.uuid.as_deref().filter(|_| !ignore_uuid))?;
    let axes = field.axes.level().into_iter().chain(field.axes.time);
    let mut names: Vec<&String> = axes.map(|axis| &field.axes.dims[axis]).collect();
    let dating = field.dating()?;
    names.extend(dating.names.iter().chain(&dating.start_name));
    names.sort();
    names.dedup();
    let read = |name: &String| field.coordinate(name).transpose();
    let coordinates = names.into_iter().filter_map(read).collect::<Result<Vec<_>>>()?;
    // Labels in memory do not depend on their times.
    if let Err(Error::Invalid(doubt)) = plausibility::check_times(field, &coordinates) {
        control.warn(WarningKind::Coordinates, doubt);
    }
    plausibility::check_contacts(field, &coordinates, grid, control)
}

/// Whether a dimension is known to count steps, not levels.
#[pyfunction]
pub(super) fn is_independent(name: &str, attrs: &str) -> PyResult<bool> {
    Ok(cf::is_independent(name, &attributes(attrs)?))
}

/// A date of a table in seconds since some origin, in any calendar.
#[pyfunction]
pub(super) fn seconds_of(date: &str, calendar: &str) -> f64 {
    cf::Clock::seconds_of(date, calendar).unwrap_or(f64::NAN)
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
        let roots = Group::open_all(&access, &[location], control)?;
        let files = FieldFile::open_all(&roots, &variable, control)?;
        let named = Dimensions { cell, level, time };
        let mut field = Field::new(files, &named, per_level, n_cells, None, control)?;
        if let Some(grid) = grid {
            if let Some((start, stop)) = levels.filter(|_| field.axes.vertical.is_some()) {
                field.select_levels(&(start..stop))?;
            }
            check(&field, &grid, ignore_uuid, control)?;
        }
        Ok((field.axes.cell, field.axes.vertical, field.axes.time))
    })
}

/// Finds the variables of the criteria in the lent dataset of each domain, checks them as
/// `label_store` would, and says as JSON how they line up. `variable` is the one with the
/// threshold.
#[pyfunction]
pub(super) fn line_up(
    py: Python,
    variable: (Vec<[PathBuf; 1]>, String),
    grid: PyRef<PyGrid>,
    named: [Option<String>; 3],
    criteria: Options,
    ignore_uuid: bool,
    levels: Option<(usize, usize)>,
) -> PyResult<String> {
    let (locations, variable) = variable;
    let ([cell, level, time], criteria, grid) = (named, criteria.criteria()?, &grid.0.0);
    attend(py, Some(1), |control| {
        let access = Access::new(&StorageOptions::default(), control);
        let datasets = Datasets::open(
            &locations.iter().map(|one| (&access, &one[..])).collect::<Vec<_>>(),
            control,
        )?;
        let conditions =
            Conditions::new(&variable, &criteria).map_err(|error| datasets.explain(error))?;
        let (named, levels) =
            (&Dimensions { cell, level, time }, levels.map(|(start, stop)| start..stop));
        let reading = Reading {
            named,
            criteria: &criteria,
            levels: levels.as_ref(),
            repeated: None,
            ignores_uuid: ignore_uuid,
            input_complete: false,
            stored: None,
        };
        let found = datasets.find(&conditions, locations.len() - 1, control)?;
        let mut variables = Variables::open(found, grid, &reading, control)?;
        check(&variables.lead, grid, ignore_uuid, control)?;
        variables.align(control)?;
        let (lead, axes) = (&variables.lead, &variables.lead.axes);
        let described = |(mention, &place): (&Mention, &usize)| {
            let other = place.checked_sub(1).map(|at| &variables.others[at]);
            let own = other.map_or(axes, |other| &other.field.axes);
            let half_axis = own.vertical.filter(|_| mention.is_half);
            let picks = other.map(Aligned::picks);
            let field = other.map_or(lead, |other| &other.field);
            let of_steps = |earlier: &Earlier| {
                let index = |step| {
                    let own = other.map_or(Some(axes.position(step)), |it| it.position(lead, step));
                    let own = own.filter(|_| earlier.is_held(step))?;
                    Some(field.locate(earlier.position(step, own)).1[earlier.axis])
                };
                let steps = || 0..axes.n_steps();
                let (indices, hours): (Vec<_>, Vec<_>) =
                    steps().map(|step| (index(step), earlier.hours(step))).unzip();
                json!({"pick": (earlier.axis, &axes.steps, indices), "hours": hours})
            };
            let stored = &field.files[0].array;
            let sizes: Vec<_> = stored.dims.iter().zip(&stored.shape).collect();
            json!({
                "name": mention.name,
                "sizes": sizes,
                "cell": own.cell,
                "half_axis": half_axis,
                "picks": picks,
                "earlier": variables.earlier().nth(place).flatten().map(of_steps),
            })
        };
        let described: Vec<_> = conditions
            .variables
            .iter()
            .cycle()
            .zip(variables.places.iter().flatten())
            .map(described)
            .collect();
        let times = axes.time.map(|axis| {
            let own = |time| lead.locate(axes.position(time * axes.steps_per_time())).1[axis];
            (0..axes.shape[axis]).map(own).collect::<Vec<_>>()
        });
        let between =
            axes.vertical.filter(|_| lead.is_halved).map(|axis| lead.coordinate(&axes.dims[axis]));
        Ok(json!({
            "variables": described,
            "axes": [Some(axes.cell), axes.vertical, axes.time],
            "shape": axes.shape,
            "times": times,
            "first_level": lead.first_level,
            "is_halved": lead.is_halved,
            "level_shifts": variables.level_shifts,
            "input_levels": lead.input_levels(),
            "full_levels": between.transpose()?.flatten().map(|levels| levels.numbers()),
            "texts": conditions.texts(),
        })
        .to_string())
    })
}

macro_rules! any_array {
    ($($variant:ident: $type:ty),*) => {
        #[derive(FromPyObject)]
        pub(super) enum AnyArray<'py> {
            $($variant(PyReadonlyArrayDyn<'py, $type>),)*
        }

        impl AnyArray<'_> {
            fn values(&self) -> Values<'_> {
                match self {
                    $(Self::$variant(array) => array.as_array().into(),)*
                }
            }
        }
    };
}
any_array!(
    F32: f32, F64: f64, F16: half::f16, U8: u8, U16: u16, U32: u32, U64: u64,
    I8: i8, I16: i16, I32: i32, I64: i64
);

/// An array, whether its bytes stand for booleans, its name, its attributes as JSON, and for a rate
/// its values at the time before with the hours since.
type Operand<'py> = (Bound<'py, PyAny>, bool, String, String, Option<[AnyArray<'py>; 2]>);

/// Labels the variables of the criteria, whose last axes are level and cell, into `out`. `is_whole`
/// says that these are all their values. Returns the steps that hold only missing values.
#[pyfunction]
pub(super) fn label_arrays(
    py: Python,
    values: (Vec<Operand>, Option<PyReadonlyArrayDyn<u8>>),
    mut out: PyReadwriteArrayDyn<u32>,
    grid: PyRef<PyGrid>,
    criteria: Options,
    is_whole: bool,
    threads: Bound<PyAny>,
) -> PyResult<Vec<usize>> {
    let (threads, criteria, grid) = (number("threads", &threads)?, criteria.criteria()?, &grid.0.0);
    let ((operands, masked), mut arrays) = (values, Vec::new());
    for (array, ..) in &operands {
        let complaint = format!(
            "cannot label values of type {}; use integers, floats or booleans",
            array.getattr("dtype")?
        );
        arrays.push(array.extract::<AnyArray>().map_err(|_| PyTypeError::new_err(complaint))?);
    }
    let (mut values, mut watchers) = (Vec::new(), Vec::new());
    for (array, (_, is_bool, name, attrs, _)) in arrays.iter().zip(&operands) {
        let mut own = array.values();
        own.dtype = if *is_bool { DType::Bool } else { own.dtype };
        let header = Header {
            name: name.clone(),
            dims: Vec::new(),
            shape: Vec::new(),
            attrs: attributes(attrs)?,
        };
        let decoding = Decoding::new(own.dtype, &Attributes::default())?;
        watchers.push((ValidRange::new(&header, &decoding), decoding));
        values.push(own);
    }
    let (values, masked): (Vec<_>, _) =
        (values.iter().collect(), masked.as_ref().map(|masked| masked.as_array().into()));
    let before = operands.iter().map(|one| one.4.as_ref());
    let earlier: Vec<_> =
        before.map(|own| own.map(|own| own.each_ref().map(AnyArray::values))).collect();
    let (out, variable) = (out.as_slice_mut()?, &operands[0].2);
    let has_threshold: Vec<bool> = operands.iter().map(|one| one.2 == *variable).collect();
    attend(py, threads, |control| {
        let extremes = is_whole.then(|| Extremes::new(criteria.threshold));
        let watch = |number: usize, stored: &[u8]| {
            let (valid, decoding) = &watchers[number];
            valid.watch(stored, control);
            extremes
                .iter()
                .filter(|_| has_threshold[number])
                .for_each(|seen| seen.watch(decoding, stored));
        };
        let mut job = InMemory::new(&values, &earlier, variable, grid, &criteria)?;
        let missing = parking_lot::Mutex::new(Vec::new());
        let on_missing = |step| missing.lock().push(step);
        (job.masked, job.watch, job.on_missing) = (masked.as_ref(), &watch, &on_missing);
        job.label(control, out)?;
        if let Some(warning) = extremes.as_ref().and_then(Extremes::warning) {
            control.warn(WarningKind::Threshold, warning);
        }
        Ok(missing.into_inner())
    })
}
