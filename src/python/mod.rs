//! The extension module behind the Python package.
//!
//! Options arrive as the words of a command line, so both interfaces share their defaults and checks.

#![allow(clippy::needless_pass_by_value, reason = "PyO3 hands arguments over by value")]

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use clap::Parser;
use numpy::{IntoPyArray, PyReadonlyArrayDyn, PyReadwriteArrayDyn};
use pyo3::exceptions::{
    PyFileNotFoundError, PyKeyboardInterrupt, PyMemoryError, PyOSError, PyRuntimeError,
    PyTypeError, PyValueError,
};
use pyo3::prelude::*;

use crate::cli::args::{Command, CriteriaArgs};
use crate::error::{invalid, require};
use crate::input::cf::Axes;
use crate::input::grid::{Grid, uuid_of};
use crate::output::cubulation::{read_grid, save};
use crate::resources::Workers;
use crate::store::{Attributes, DType, Group, Header, Store, Values, parse_json};
use crate::{
    Control, CubulateOptions, Dimensions, Error, GridSource, OutputOptions, Result, StorageOptions,
    ZarrFormat,
};

/// Turns the flags in a message into keywords: `--level-dim` into `level_dim`.
fn in_python_words(message: &str) -> String {
    let word = |word: &str| {
        word.trim_start_matches('\'')
            .strip_prefix("--")
            .map_or(word.to_owned(), |flag| flag.replace('-', "_"))
    };
    message.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = in_python_words(&error.to_string());
        match error {
            Error::Invalid(_) => PyValueError::new_err(message),
            Error::NotFound(_) => PyFileNotFoundError::new_err(message),
            Error::Damaged { .. } | Error::Storage { .. } => PyOSError::new_err(message),
            Error::Memory { .. } => PyMemoryError::new_err(message),
            Error::Interrupted => PyKeyboardInterrupt::new_err(message),
            Error::Internal(_) => PyRuntimeError::new_err(message),
        }
    }
}

fn misuse(error: clap::Error) -> Error {
    let text = error.to_string();
    let complaint = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
    Error::Invalid(complaint.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// Runs a job without the GIL, lets Ctrl-C stop it, and passes on its warnings.
fn attend<T: Send>(
    py: Python,
    threads: Option<usize>,
    job: impl FnOnce(&Control) -> Result<T> + Send,
) -> PyResult<T> {
    let (control, mut interruption) = (Control::default(), None);
    let result = py.detach(|| {
        // A pool of its own, unlike rayon's global one, also works in a forked process.
        crate::control::supervise(
            || Workers::new(threads)?.run(|| job(&control)),
            || {
                if let Err(signal) = {
                    #[expect(
                        clippy::redundant_closure_for_method_calls,
                        reason = "its lifetime must stay generic"
                    )]
                    Python::attach(|py| py.check_signals())
                } {
                    interruption = Some(signal);
                    control.stop();
                }
            },
        )
    });
    if let Some(signal) = interruption {
        return Err(signal);
    }
    for warning in control.warnings() {
        py.import("warnings")?.call_method1("warn", (in_python_words(&warning), py.None(), 3))?;
    }
    Ok(result?)
}

fn attributes(json: &str) -> Result<Attributes> {
    parse_json(json.as_bytes(), "an attribute").map(|value| Attributes::of(&value))
}

fn storage(pairs: Vec<(String, String)>) -> Result<StorageOptions> {
    pairs
        .iter()
        .try_fold(StorageOptions::default(), |options, (key, value)| options.with(key, value))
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
struct PyGrid(crate::Cubulation);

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
            Ok(Self(crate::Cubulation(Arc::new(grid))))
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
            crate::Cubulation::open(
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
            let store = crate::store::Access::new(&storage(options)?, control).open(&location)?;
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
        Ok(attend(py, None, |_| self.0.details.chart())?.into_pyarray(py))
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
        crate::input::grid::check_uuid(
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
        words: Vec<OsString>,
        threads: Option<usize>,
    ) -> PyResult<()> {
        let criteria = CriteriaArgs::try_parse_from(words).map_err(misuse)?.criteria();
        let (masked, out) =
            (masked.as_ref().map(PyReadonlyArrayDyn::as_array), out.as_slice_mut()?);
        macro_rules! try_types {
            ($($T:ty),*) => {$(
                if let Ok(values) = values.extract::<PyReadonlyArrayDyn<$T>>() {
                    let values = values.as_array();
                    return attend(py, threads, |control| {
                        crate::jobs::label_into(&values, masked.as_ref(), &self.0.0, &criteria, control, out).map(drop)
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

/// Runs `label` or `measure`, and returns its report as JSON. With `survey`, `label` only sets up
/// its output, and also returns the ranges of steps that are left. With `quiet`, warnings go into
/// the report alone.
#[pyfunction]
fn run(
    py: Python,
    words: Vec<OsString>,
    grid: Option<&PyGrid>,
    survey: bool,
    quiet: bool,
) -> PyResult<(String, Vec<(usize, usize)>)> {
    let (command, matches) = crate::cli::parse(words).map_err(misuse)?;
    let loaded = grid.map(|grid| GridSource::Loaded(grid.0.clone()));
    // The job brings its own threads.
    let (report, left) = attend(py, Some(1), |control| {
        let result = match command {
            Command::Label(args) => {
                let job = args.job()?;
                let job = crate::LabelJob {
                    control: control.clone(),
                    grid: loaded.unwrap_or(job.grid.clone()),
                    ..job
                };
                let goal =
                    if survey { crate::jobs::Goal::SetUp } else { crate::jobs::Goal::AllSteps };
                job.run_to(goal).map(|ran| (ran.report, ran.left))
            }
            Command::Measure(args) => {
                let job = args.job(&matches)?;
                Ok((
                    crate::MeasureJob {
                        control: control.clone(),
                        grid: loaded.unwrap_or(job.grid.clone()),
                        ..job
                    }
                    .run()?,
                    Vec::new(),
                ))
            }
            _ => Err(invalid!("only label and measure can be run this way")),
        };
        if quiet {
            control.forget_warnings();
        }
        result
    })?;
    Ok((
        serde_json::json!(report).to_string(),
        left.into_iter().map(|steps| (steps.start, steps.end)).collect(),
    ))
}

/// The Parquet files of a table.
#[pyfunction]
fn table_parts(
    py: Python,
    location: PathBuf,
    options: Vec<(String, String)>,
) -> PyResult<Vec<Vec<u8>>> {
    attend(py, Some(1), |control| {
        let store = crate::store::Access::new(&storage(options)?, control).open(&location)?;
        let mut names = store.list("")?.unwrap_or_default();
        names.retain(|name| name.ends_with(".parquet"));
        names.sort();
        store.map(&names, |name| Ok(store.get(name)?.unwrap_or_default().into()))
    })
}

#[pyfunction]
fn main(py: Python, words: Vec<OsString>) -> u8 {
    py.detach(|| crate::cli::main(words))
}

#[pymodule]
fn _engine(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<PyGrid>()?;
    module.add_function(wrap_pyfunction!(run, module)?)?;
    module.add_function(wrap_pyfunction!(table_parts, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
