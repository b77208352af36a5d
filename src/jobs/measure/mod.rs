//! The job that turns a label store into a table with one row for each component.

mod geometry;
mod measuring;
mod phases;
mod variables;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use self::measuring::Measuring;
use self::phases::Phases;
pub use self::variables::Variable;
use super::cubulate::GridSource;
use super::report::Report;
use super::run::{Run, Terms};
use super::tasks::{Ran, Role};
use crate::control::Control;
use crate::error::{Error, Result, catching};
use crate::input::field::{Aligned, Field, Order, RepeatedTimes, plausibility};
use crate::input::grid::{CubulateOptions, Grid, has_grid, named_by, read_grid};
use crate::output::labels::LabelStore;
use crate::output::table::{Table, TableColumns};
use crate::output::{DATED_BY, Found};
use crate::pipeline::{Engine, Newest};
use crate::store::{Access, StorageOptions, overlap};

/// Measures the components of a label store into a folder of Parquet files. Run again, it adds
/// the steps that were finished since.
///
/// ```
/// use cubulus::{Criteria, LabelJob, MeasureJob, Variable};
///
/// let folder = tempfile::tempdir()?;
/// let labels = folder.path().join("labels.zarr");
/// let labelling = LabelJob::new(["fixtures/clouds.zarr"], &labels, "clc", Criteria::new(85.0));
/// let labelled = labelling.run()?;
///
/// let mut job = MeasureJob::new(&labels, folder.path().join("table"));
/// job.variables.push(Variable::new(["fixtures/clouds.zarr"], "rain"));
/// assert_eq!(job.run()?.components, labelled.components);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MeasureJob {
    /// The label store, as a path or URL.
    pub labels: PathBuf,
    /// The table's folder, as a path or URL.
    pub output: PathBuf,
    /// The grid that the labels were made on.
    pub grid: GridSource,
    /// The variables to summarise.
    pub variables: Vec<Variable>,
    /// The heights of the half levels, which add the columns `volume`, `base` and `top`. Without
    /// inputs of their own, they are looked for in those of the variables.
    pub heights: Option<Variable>,
    /// The steps to work on, which may reach past the last.
    pub steps: Option<Range<usize>>,
    /// Whether the variables' absent chunks are fill values, rather than not written yet.
    pub input_complete: bool,
    /// Chooses between files that hold the same time. Without it, they are refused.
    pub repeated_times: Option<RepeatedTimes>,
    /// Accepts variables whose `uuidOfHGrid` is not the labels'.
    pub ignore_uuid: bool,
    /// Replaces a table that Cubulus wrote, instead of continuing it or refusing.
    pub overwrite: bool,
    /// How to reach the labels, if they are in a bucket.
    pub input_storage: StorageOptions,
    /// How to reach the variables, if not as the labels.
    pub field_storage: Option<StorageOptions>,
    /// How to reach the grid, if not as the labels.
    pub grid_storage: Option<StorageOptions>,
    /// How to reach the table, if it is in a bucket.
    pub output_storage: StorageOptions,
    /// The threads that compute; by default, one for each CPU granted.
    pub threads: Option<usize>,
    /// The memory budget in bytes; by default, three quarters of what this process may have.
    pub memory: Option<u64>,
    /// Shows progress and warnings, and can stop the job.
    pub control: Control,
}

impl MeasureJob {
    /// A job with the default for everything else.
    pub fn new(labels: impl Into<PathBuf>, output: impl Into<PathBuf>) -> Self {
        Self { labels: labels.into(), output: output.into(), ..Self::default() }
    }

    /// Measures the finished steps that are missing from the table, or whose labels have changed.
    ///
    /// # Errors
    /// If the job is refused, which changes nothing, or fails or is stopped, which keeps the steps
    /// that were stored.
    pub fn run(&self) -> Result<Report> {
        self.run_as(Role::Alone).map(|ran| ran.report)
    }

    pub(crate) fn run_as(&self, role: Role) -> Result<Ran> {
        let &Self { overwrite, threads, memory, ref control, .. } = self;
        let terms = Terms { steps: self.steps.as_ref(), overwrite, threads, memory, control };
        catching(Error::Internal, || self.execute(&Run::begin(&terms, role)?))
    }

    fn execute(&self, run: &Run) -> Result<Ran> {
        let (control, workers) = (&run.control, &run.workers);
        let output = Access::new(&self.output_storage, control).open(&self.output)?;
        let source = Access::new(&self.input_storage, control).open(&self.labels)?;
        output.keep_apart_from(&source)?;
        let mut found = Found::at(&output, control)?;
        let replaced = found.take_if(|old| run.replaces(&old.head)).map(|old| old.head);

        let labels = workers.run(|| LabelStore::open(&source, control))?;
        labels.check_may_continue(&output, found.is_some())?;
        let variables = workers.run(|| variables::open(self, &labels, found.is_some(), control))?;
        let grid =
            workers.run(|| run.once_on_worker(|| self.find_grid(&labels, &variables, control)))?;
        let files = variables.iter().flat_map(|variable| &variable.field.files);
        files
            .map(|file| &file.group.store)
            .chain(grid.iter().flat_map(|grid| &grid.source))
            .try_for_each(|input| output.keep_apart_from(input))?;
        let axes = &labels.field.axes;
        let own_order = Order::Labels(&labels.field.files[0], &axes.dims[axes.cell]);
        let order = grid.as_deref().map_or(own_order, Order::Grid);
        let unchecked = (!labels.is_counted && grid.is_some()).then_some(&labels.field);
        for field in variables.iter().map(|variable| &variable.field).chain(unchecked) {
            workers.run(|| plausibility::check_cells(field, order, control))?;
        }
        let grid_bytes = grid.as_ref().map_or(0, |grid| run.grid_bytes(&self.grid, grid));
        let (shapes, _charge) = workers.run(|| {
            geometry::open(grid.as_deref(), grid_bytes, !variables.is_empty(), &labels, control)
        })?;
        // A table from an earlier release goes on with the columns that it has.
        let adds_time = found.as_ref().is_none_or(|old| !old.head.attrs()[DATED_BY].is_null());
        let columns =
            workers.run(|| TableColumns::new(&labels, &shapes, &variables, adds_time, control))?;
        let measuring = Measuring {
            labels: &labels,
            variables: &variables,
            shapes: &shapes,
            newest: &Newest::new(axes, &labels.progress),
            control,
        };
        let demands = measuring.demands(output.has_latency());
        let engine = Engine::new(measuring.sources(), demands, workers, control)?;
        let is_new = found.is_none();
        if is_new {
            // A refusal must leave all as it is.
            let asked = overlap(&run.asked, &(0..axes.n_steps()));
            for step in asked.filter(|&step| labels.progress.is_shown(step) && run.task().is_none())
            {
                variables
                    .iter()
                    .try_for_each(|variable| variable.check_no_gap(&labels.field, step))?;
            }
            run.vacate(&output, replaced.as_ref())?;
        }
        let table =
            workers.run(|| Table::open(&output, found, &columns, run.overwrite, control))?;
        let phases = Phases { job: self, measuring, engine: &engine, order, run };
        match run.task() {
            Some(task) => phases.work(table, task),
            None => phases.lead(table),
        }
    }

    fn find_grid(
        &self,
        labels: &LabelStore,
        variables: &[Aligned],
        control: &Control,
    ) -> Result<Option<Arc<Grid>>> {
        let storage = self.grid_storage.as_ref().unwrap_or(&self.input_storage);
        let options = CubulateOptions::reaching(storage, control);
        if let Some(grid) = self.grid.open_for(labels, &options)? {
            return Ok(Some(grid));
        }
        let is_whole = |field: &&Field| field.axes.n_cells() == labels.field.axes.n_cells();
        for field in variables.iter().map(|variable| &variable.field).filter(is_whole) {
            let file = &field.files[0];
            let options = CubulateOptions { wanted: named_by(&file.array), ..options.clone() };
            if has_grid(&file.group, &options.wanted)? {
                let grid = read_grid(&file.group, &options)?;
                return labels.check_grid(&grid).map(|()| Some(Arc::new(grid)));
            }
        }
        Ok(None)
    }
}
