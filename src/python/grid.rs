//! A cubulated grid.

use std::path::PathBuf;

use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::attend::attend;
use super::options::storage;
use crate::error::require;
use crate::input::grid::open_grid;
use crate::input::grid::{Grid, read_grid};
use crate::store::{Access, Group, Loan, Store};
use crate::{CubulateOptions, Cubulation, OutputOptions, Result, ZarrFormat};

fn scratch() -> Store {
    Loan::new("the cubulation".to_owned(), None).store.clone()
}

fn objects_below(store: &Store, key: &str) -> Result<Vec<(String, Vec<u8>)>> {
    if let Some(bytes) = store.get(key)? {
        return Ok(vec![(key.to_owned(), bytes.into())]);
    }
    let mut objects = Vec::new();
    for name in store.list(key)?.unwrap_or_default() {
        objects.extend(objects_below(store, format!("{key}/{name}").trim_start_matches('/'))?);
    }
    Ok(objects)
}

#[pyclass(frozen, module = "cubulus._engine", name = "Grid")]
pub(super) struct PyGrid(pub Cubulation);

impl PyGrid {
    fn of(mut grid: Grid, options: &CubulateOptions) -> Result<Self> {
        grid.source.take_if(|source| source.is_in_memory());
        Cubulation::of(grid, &options.control).map(Self)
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
        wanted: Vec<String>,
        nests: Vec<PathBuf>,
    ) -> PyResult<Self> {
        attend(py, None, |control| {
            let reaching = CubulateOptions::reaching(&storage(options)?, control);
            let options = CubulateOptions { start_cell, radius, nests, wanted, ..reaching };
            Self::of(open_grid(&location, &options)?, &options)
        })
    }

    #[staticmethod]
    fn from_objects(py: Python, objects: Vec<(String, Vec<u8>)>) -> PyResult<Self> {
        let store = scratch();
        objects.into_iter().try_for_each(|(key, bytes)| store.write(&key, bytes.into()))?;
        let options = CubulateOptions::default();
        attend(py, None, |_| Self::of(read_grid(&Group::open(&store)?, &options)?, &options))
    }

    /// The keys and contents of a cubulation store.
    fn to_objects(&self, py: Python) -> PyResult<Vec<(String, Vec<u8>)>> {
        let store = scratch();
        attend(py, None, |control| {
            self.0.save_in(&store, &OutputOptions::default(), control)?;
            objects_below(&store, "")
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
            let options = OutputOptions { overwrite, zarr_format, ..OutputOptions::default() };
            self.0.save_in(&store, &options, control)
        })
    }

    fn facts(&self) -> (usize, usize, Option<&str>, &str, Option<&str>) {
        let grid = &self.0.0;
        (grid.n_cells(), self.0.n_charts(), self.0.uuid(), &grid.fingerprint, grid.mesh.as_deref())
    }

    /// As JSON, if it has nests.
    fn domains(&self) -> Option<String> {
        self.0.0.nests_as_text()
    }

    fn scheme(&self) -> Option<String> {
        self.0.0.details.name()
    }

    fn cube_coordinates<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, numpy::PyArray2<i32>>> {
        Ok(attend(py, None, |_| self.0.cube_coordinates())?.into_pyarray(py))
    }

    fn chart<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, numpy::PyArray1<i32>>> {
        Ok(attend(py, None, |_| self.0.chart())?.into_pyarray(py))
    }
}
