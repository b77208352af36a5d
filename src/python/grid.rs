//! A cubulated grid, and the labelling of arrays on it.

use std::path::PathBuf;
use std::sync::Arc;

use numpy::{IntoPyArray, PyReadonlyArrayDyn, PyReadwriteArrayDyn};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;

use super::attend::attend;
use super::options::{Options, number, storage};
use crate::error::{invalid, require};
use crate::input::cf::Axes;
use crate::input::grid::{check_uuid, uuid_of};
use crate::jobs::label_into;
use crate::output::cubulation::{read_grid, save};
use crate::store::{Access, Attributes, DType, Group, Header, Store, Values, parse_json};
use crate::{CubulateOptions, Cubulation, Dimensions, OutputOptions, Result, ZarrFormat};

fn attributes(json: &str) -> Result<Attributes> {
    parse_json(json.as_bytes(), "an attribute").map(|value| Attributes::of(&value))
}

/// The name, dimensions, shape, and attributes as JSON.
type Described = (String, Vec<String>, Vec<usize>, String);

fn header((name, dims, shape, attrs): Described) -> Result<Header> {
    Ok(Header { name, dims, shape, attrs: attributes(&attrs)? })
}

fn objects_below(store: &Store, key: &str) -> Result<Vec<(String, Vec<u8>)>> {
    if let Some(bytes) = store.get(key)? {
        return Ok(vec![(key.to_owned(), bytes.into())]);
    }
    let below =
        |name: &String| objects_below(store, format!("{key}/{name}").trim_start_matches('/'));
    Ok(store
        .list(key)?
        .unwrap_or_default()
        .iter()
        .map(below)
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flatten()
        .collect())
}

#[pyclass(frozen, module = "cubulus._engine", name = "Grid")]
pub(super) struct PyGrid(pub Cubulation);

impl PyGrid {
    fn read(py: Python, group: Group, start_cell: usize, radius: Option<usize>) -> PyResult<Self> {
        attend(py, None, |control| {
            let options = CubulateOptions {
                start_cell,
                radius,
                control: control.clone(),
                ..CubulateOptions::default()
            };
            let mut grid = read_grid(&group, &options)?;
            grid.source = None;
            Ok(Self(Cubulation(Arc::new(grid))))
        })
    }
}

#[pymethods]
impl PyGrid {
    #[staticmethod]
    fn open(
        py: Python,
        location: PathBuf,
        start_cell: usize,
        radius: Option<usize>,
        options: Vec<(String, String)>,
    ) -> PyResult<Self> {
        attend(py, None, |control| {
            Cubulation::open(
                location,
                &CubulateOptions {
                    start_cell,
                    radius,
                    storage: storage(options)?,
                    control: control.clone(),
                },
            )
            .map(Self)
        })
    }

    /// `load` gives a variable's type name and its bytes in C order.
    #[staticmethod]
    fn from_variables(
        py: Python,
        attrs: &str,
        variables: Vec<Described>,
        load: Py<PyAny>,
        start_cell: usize,
        radius: Option<usize>,
    ) -> PyResult<Self> {
        let load = move |name: &str| {
            let loaded =
                Python::attach(|py| load.call1(py, (name,))?.extract::<(String, Vec<u8>)>(py));
            let (dtype, bytes) =
                loaded.map_err(|error| invalid!("it cannot be loaded: {error}"))?;
            Ok((
                DType::named(&dtype)
                    .ok_or_else(|| invalid!("its type {dtype} is not supported"))?,
                Values::of(bytes),
            ))
        };
        let headers = variables.into_iter().map(header).collect::<Result<_>>()?;
        Self::read(
            py,
            Group::foreign(attributes(attrs)?, headers, Box::new(load))?,
            start_cell,
            radius,
        )
    }

    #[staticmethod]
    fn from_objects(py: Python, objects: Vec<(String, Vec<u8>)>) -> PyResult<Self> {
        let store = Store::in_memory();
        objects.into_iter().try_for_each(|(key, bytes)| store.write(&key, bytes.into()))?;
        Self::read(py, Group::open(&store)?, 0, None)
    }

    /// The keys and contents of a cubulation store.
    fn to_objects(&self, py: Python) -> PyResult<Vec<(String, Vec<u8>)>> {
        let store = Store::in_memory();
        attend(py, None, |control| {
            save(&self.0.0, &store, &OutputOptions::default(), control)
                .and_then(|()| objects_below(&store, ""))
        })
    }

    fn save(
        &self,
        py: Python,
        location: PathBuf,
        overwrite: bool,
        zarr_format: u8,
        options: Vec<(String, String)>,
    ) -> PyResult<()> {
        attend(py, None, |control| {
            require!(matches!(zarr_format, 2 | 3), "zarr_format must be 2 or 3");
            let zarr_format = Some(if zarr_format == 2 { ZarrFormat::V2 } else { ZarrFormat::V3 });
            let store = Access::new(&storage(options)?, control).open(&location)?;
            save(
                &self.0.0,
                &store,
                &OutputOptions { overwrite, zarr_format, ..OutputOptions::default() },
                control,
            )
        })
    }

    fn facts(&self) -> (usize, usize, Option<&str>) {
        (self.0.n_cells(), self.0.n_charts(), self.0.uuid())
    }

    fn cube_coordinates<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, numpy::PyArray2<i32>>> {
        Ok(attend(py, None, |_| self.0.cube_coordinates())?.into_pyarray(py))
    }

    fn chart<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, numpy::PyArray1<i32>>> {
        Ok(attend(py, None, |_| self.0.chart())?.into_pyarray(py))
    }

    /// A field's cell axis and its vertical axis. `named` has the cell, level and time dimension.
    fn find_axes(
        &self,
        field: Described,
        coordinates: Vec<String>,
        named: [Option<String>; 3],
        per_level: bool,
        ignore_uuid: bool,
    ) -> PyResult<(usize, Option<usize>)> {
        let (field, [cell, level, time]) = (header(field)?, named);
        let coordinates =
            coordinates.iter().map(|json| attributes(json)).collect::<Result<Vec<_>>>()?;
        let axes = Axes::resolve(
            &field,
            &coordinates,
            &Dimensions { cell, level, time },
            per_level,
            self.0.n_cells(),
        )?;
        check_uuid(
            &field.name,
            uuid_of(&field.attrs).as_deref(),
            self.0.uuid().filter(|_| !ignore_uuid),
        )?;
        Ok((axes.cell, axes.vertical))
    }

    /// Labels `values`, whose last axes are level and cell, into `out`.
    fn label(
        &self,
        py: Python,
        values: &Bound<PyAny>,
        masked: Option<PyReadonlyArrayDyn<bool>>,
        mut out: PyReadwriteArrayDyn<u32>,
        criteria: Options,
        threads: Bound<PyAny>,
    ) -> PyResult<()> {
        let threads = number("threads", &threads)?;
        let criteria = criteria.criteria()?;
        let (masked, out) =
            (masked.as_ref().map(PyReadonlyArrayDyn::as_array), out.as_slice_mut()?);
        macro_rules! try_types {
            ($($T:ty),*) => {$(
                if let Ok(values) = values.extract::<PyReadonlyArrayDyn<$T>>() {
                    let values = values.as_array();
                    return attend(py, threads, |control| {
                        let (masked, grid) = (masked.as_ref(), &self.0.0);
                        label_into(&values, masked, grid, &criteria, control, out).map(drop)
                    });
                }
            )*};
        }
        try_types!(f32, f64, half::f16, u8, u16, u32, u64, i8, i16, i32, i64);
        Err(PyTypeError::new_err(format!(
            "cannot label values of type {}; use integers, floats or booleans",
            values.getattr("dtype")?
        )))
    }
}
