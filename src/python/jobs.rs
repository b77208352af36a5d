//! The jobs from store to store.

use std::path::PathBuf;

use pyo3::prelude::*;

use super::attend::{attend, attend_quietly, warn};
use super::grid::PyGrid;
use super::options::{Options, storage};
use crate::jobs::{Goal, Ran};
use crate::store::Access;
use crate::{Control, GridSource, LabelJob, MeasureJob, PlotJob, Result};

/// The report as JSON, the warnings, the ranges of steps that are left to other jobs, and how many
/// of those steps are not done.
type Outcome<'py> = (String, Vec<Bound<'py, PyAny>>, Vec<(usize, usize)>, usize);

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

/// With `quiet`, warnings are only returned.
fn run<'py>(
    py: Python<'py>,
    goal: &str,
    quiet: bool,
    job: impl FnOnce(Control, Goal) -> Result<Ran> + Send,
) -> PyResult<Outcome<'py>> {
    let goal = match goal {
        "set_up" => Goal::SetUp,
        "share" => Goal::Share,
        _ => Goal::AllSteps,
    };
    // The job brings its own threads.
    let (ran, warnings) = attend_quietly(py, Some(1), |control| job(control.clone(), goal))?;
    if !quiet {
        warn(py, &warnings)?;
    }
    let Ran { report, left, n_open } = ran?;
    let left = left.into_iter().map(|steps| (steps.start, steps.end)).collect();
    Ok((serde_json::json!(report).to_string(), warnings, left, n_open))
}

#[pyfunction]
pub(super) fn label<'py>(
    py: Python<'py>,
    options: Options,
    grid: Option<GivenGrid>,
    goal: &str,
    quiet: bool,
) -> PyResult<Outcome<'py>> {
    let job = LabelJob { grid: source(grid), ..options.label_job()? };
    run(py, goal, quiet, |control, goal| LabelJob { control, ..job }.run_to(goal))
}

#[pyfunction]
pub(super) fn measure<'py>(
    py: Python<'py>,
    options: Options,
    grid: Option<GivenGrid>,
    goal: &str,
    quiet: bool,
) -> PyResult<Outcome<'py>> {
    let job = MeasureJob { grid: source(grid), ..options.measure_job()? };
    run(py, goal, quiet, |control, goal| MeasureJob { control, ..job }.run_to(goal))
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

/// The Parquet files of a table.
#[pyfunction]
pub(super) fn table_parts(
    py: Python,
    location: PathBuf,
    options: Vec<(String, String)>,
) -> PyResult<Vec<Vec<u8>>> {
    attend(py, Some(1), |control| {
        let store = Access::new(&storage(options)?, control).open(&location)?;
        let mut names = store.list("")?.unwrap_or_default();
        names.retain(|name| name.ends_with(".parquet"));
        names.sort();
        store.map(&names, |name| Ok(store.get(name)?.unwrap_or_default().into()))
    })
}
