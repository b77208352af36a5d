//! The jobs from store to store.

use std::path::PathBuf;

use pyo3::prelude::*;

use super::attend::{attend, attend_quietly, warn};
use super::grid::PyGrid;
use super::options::{Options, storage};
use crate::jobs::{Goal, Ran, Share};
use crate::store::Access;
use crate::{Control, GridSource, LabelJob, MeasureJob, PlotJob, Result, TrackJob};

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

/// `share` is `all`, `set_up`, `find`, `match` or `paint`. Also returns what `find` found, for
/// `match`.
#[pyfunction]
pub(super) fn track<'py>(
    py: Python<'py>,
    options: Options,
    share: &str,
    steps: (usize, usize),
    found: &[u8],
    quiet: bool,
) -> PyResult<(Outcome<'py>, Vec<u8>)> {
    let (job, mut words) = (options.track_job()?, Vec::new());
    let share = match share {
        "set_up" => Share::SetUp,
        "find" => Share::Find(steps.0..steps.1),
        "match" => Share::Match(bytemuck::pod_collect_to_vec(found)),
        "paint" => Share::Paint(steps.0..steps.1),
        _ => Share::All,
    };
    let outcome = run(py, "", quiet, |control, _| {
        let ran;
        (ran, words) = TrackJob { control, ..job }.run_share(&share)?;
        Ok(ran)
    })?;
    Ok((outcome, bytemuck::cast_slice(&words).to_vec()))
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
