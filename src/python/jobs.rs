//! The jobs from store to store.

use std::path::PathBuf;

use parking_lot::Mutex;
use pyo3::prelude::*;

use super::attend::{attend, attend_quietly, warn};
use super::grid::PyGrid;
use super::options::{Options, storage};
use crate::jobs::{Cluster, Ran, Reply, Role, from_json, to_json};
use crate::output::tracks::Folder;
use crate::store::Access;
use crate::{Control, Error, GridSource, LabelJob, MeasureJob, PlotJob, Result, TrackJob};

#[derive(FromPyObject)]
pub(super) enum GivenGrid<'py> {
    Loaded(PyRef<'py, PyGrid>),
    Location(PathBuf),
}

fn source(grid: Option<GivenGrid>) -> GridSource {
    match grid {
        Some(GivenGrid::Loaded(grid)) => GridSource::Loaded(grid.0.clone()),
        Some(GivenGrid::Location(location)) => GridSource::Location(location),
        None => GridSource::Input,
    }
}

type Job = Box<dyn FnOnce(Control, Role) -> Result<Ran> + Send>;

fn job(kind: &str, options: &Options, grid: Option<GivenGrid>) -> PyResult<Job> {
    let grid = source(grid);
    Ok(match kind {
        "label" => {
            let job = options.label_job()?;
            Box::new(move |control, role| LabelJob { grid, control, ..job }.run_as(role))
        }
        "measure" => {
            let job = options.measure_job()?;
            Box::new(move |control, role| MeasureJob { grid, control, ..job }.run_as(role))
        }
        _ => {
            let job = options.track_job()?;
            Box::new(move |control, role| TrackJob { grid, control, ..job }.run_as(role))
        }
    })
}

/// A `Cluster` of `_cluster.py`, and what it has raised.
struct Dask(Py<PyAny>, Mutex<Option<PyErr>>);

impl Dask {
    fn ask<T>(&self, call: impl FnOnce(&Bound<PyAny>) -> PyResult<T>) -> Result<T> {
        Python::attach(|py| call(self.0.bind(py))).map_err(|raised| {
            *self.1.lock() = Some(raised);
            Error::Interrupted
        })
    }
}

impl Cluster for Dask {
    fn n_threads(&self) -> Result<usize> {
        self.ask(|cluster| cluster.call_method0("n_threads")?.extract())
    }

    fn submit(&self, task: String) -> Result<()> {
        self.ask(|cluster| cluster.call_method1("submit", (task,)).map(drop))
    }

    fn reply(&self) -> Result<Option<String>> {
        self.ask(|cluster| cluster.call_method0("reply")?.extract())
    }
}

/// Runs a job, alone or with a cluster, and returns its report as JSON and its warnings.
#[pyfunction]
pub(super) fn run<'py>(
    py: Python<'py>,
    kind: &str,
    options: Options,
    grid: Option<GivenGrid>,
    cluster: Option<Py<PyAny>>,
) -> PyResult<(String, Vec<Bound<'py, PyAny>>)> {
    let (job, dask) = (job(kind, &options, grid)?, cluster.map(|own| Dask(own, Mutex::default())));
    let role = dask.as_ref().map_or(Role::Alone, |dask| Role::Leader(dask));
    // The job brings its own threads.
    let (ran, warnings) = attend_quietly(py, Some(1), |control| job(control.clone(), role))?;
    warn(py, &warnings)?;
    dask.and_then(|dask| dask.1.into_inner()).map_or(Ok(()), Err)?;
    Ok((to_json(&ran?.report)?, warnings))
}

/// Does one task of a job that another process leads, and returns the reply.
#[pyfunction]
pub(super) fn work(
    py: Python,
    kind: &str,
    options: Options,
    grid: Option<GivenGrid>,
    task: &str,
) -> PyResult<String> {
    let (job, task) = (job(kind, &options, grid)?, from_json(task)?);
    let reply = |control: &Control| {
        let answer = job(control.clone(), Role::Worker(&task))?.answer;
        to_json(&Reply { answer, warnings: control.typed_warnings() })
    };
    Ok(attend_quietly(py, Some(1), reply)?.0?)
}

/// The picture as PNG.
#[pyfunction]
pub(super) fn plot(py: Python, options: Options, grid: Option<GivenGrid>) -> PyResult<Vec<u8>> {
    let job = PlotJob { grid: source(grid), ..options.plot_job()? };
    attend(py, Some(1), |control| PlotJob { control: control.clone(), ..job }.draw())
}

#[pyfunction]
pub(super) fn save_picture(
    py: Python,
    png: Vec<u8>,
    location: PathBuf,
    overwrite: bool,
    options: Vec<(String, String)>,
) -> PyResult<()> {
    attend(py, Some(1), |control| {
        let output = Access::new(&storage(options)?, control).open(&location)?;
        crate::jobs::save_picture(&output, overwrite, || Ok(png))
    })
}

/// The Parquet files of a table, which may lie in a folder of the location.
#[pyfunction]
#[pyo3(signature = (location, options, folder=""))]
pub(super) fn table_parts(
    py: Python,
    location: PathBuf,
    options: Vec<(String, String)>,
    folder: &str,
) -> PyResult<Vec<Vec<u8>>> {
    attend(py, Some(1), |control| {
        let store = Access::new(&storage(options)?, control).open(&location)?;
        let mut names = store.list(folder)?.unwrap_or_default();
        names.retain(|name| name.ends_with(".parquet"));
        names.sort();
        let read = |name: &String| store.get(format!("{folder}/{name}").trim_start_matches('/'));
        store.map(&names, |name| Ok(read(name)?.unwrap_or_default().into()))
    })
}

/// Fails unless a location holds tracks whose tables agree.
#[pyfunction]
pub(super) fn check_tracks(
    py: Python,
    location: PathBuf,
    options: Vec<(String, String)>,
) -> PyResult<()> {
    attend(py, Some(1), |control| {
        Folder::check_whole(&Access::new(&storage(options)?, control).open(&location)?)
    })
}
