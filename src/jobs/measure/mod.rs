//! Turns a label store into a table with one row for each component.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use rayon::prelude::*;

use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, catching, require};
use crate::input::field::Aligned;
use crate::input::field::SlabReader;
use crate::input::grid::{CubulateOptions, Grid, has_grid};
use crate::jobs::GridSource;
use crate::jobs::Report;
use crate::measure::Shapes;
use crate::measure::{Measured, Measurer};
use crate::output::cubulation::read_grid;
use crate::output::labels::LabelStore;
use crate::output::table::Table;
use crate::output::table::TableColumns;
use crate::resources::{Workers, check_fits, memory_budget};
use crate::store::{Access, StorageOptions, concurrently};

/// A variable to summarise inside each component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Variable {
    /// Zarr stores or NetCDF files. Several are joined in time order.
    pub inputs: Vec<PathBuf>,
    /// The variable's name, which starts the names of its columns.
    pub name: String,
}

impl Variable {
    /// The variable `name` in these inputs.
    pub fn new(inputs: impl IntoIterator<Item = impl Into<PathBuf>>, name: &str) -> Self {
        Self { inputs: inputs.into_iter().map(Into::into).collect(), name: name.to_owned() }
    }
}

/// Measures the components of a label store into a folder of Parquet files. Run again, it adds
/// the steps that were finished since.
///
/// ```
/// use cubulus::{Criteria, LabelJob, MeasureJob, Variable};
///
/// let folder = tempfile::tempdir()?;
/// let labels = folder.path().join("labels.zarr");
/// let labelled = LabelJob::new(["fixtures/clouds.zarr"], &labels, "clc", Criteria::new(85.0)).run()?;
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
    /// Whether the variables' absent chunks are fill values, rather than not written yet.
    pub input_complete: bool,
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
    /// The memory budget in bytes; by default, three quarters of the machine's or the cgroup's.
    pub memory: Option<u64>,
    /// Shows progress and warnings, and can stop the job.
    pub control: Control,
}

/// How much is in memory at a time.
struct Shares {
    steps: usize,
    slab_levels: usize,
    cache_bytes: usize,
}

impl MeasureJob {
    /// A job with the default for everything else.
    pub fn new(labels: impl Into<PathBuf>, output: impl Into<PathBuf>) -> Self {
        Self { labels: labels.into(), output: output.into(), ..Self::default() }
    }

    /// Measures the finished steps that are missing from the table.
    ///
    /// # Errors
    /// If the job is refused, which changes nothing, or fails or is stopped, which keeps the steps
    /// that were stored.
    pub fn run(&self) -> Result<Report> {
        catching(Error::Internal, || self.execute())
    }

    fn execute(&self) -> Result<Report> {
        let started = Instant::now();
        let (control, workers) = (self.control.for_run(), Workers::new(self.threads)?);
        let output = Access::new(&self.output_storage, &control).open(&self.output)?;
        let source = Access::new(&self.input_storage, &control).open(&self.labels)?;
        output.keep_apart_from(&source)?;
        let found = Table::inspect(&output)?;
        let labels = workers.run(|| LabelStore::open(&source))?;
        let access =
            Access::new(self.field_storage.as_ref().unwrap_or(&self.input_storage), &control);
        let open = |variable| {
            workers.run(|| Aligned::open(variable, &access, &labels, self.ignore_uuid, &control))
        };
        let mut variables = self.variables.iter().map(open).collect::<Result<Vec<_>>>()?;
        let grid = workers.run(|| self.find_grid(&labels, &variables, &control))?;
        let inputs = variables
            .iter()
            .flat_map(|variable| &variable.field.files)
            .map(|part| &part.group.store);
        inputs
            .chain(grid.iter().flat_map(|grid| &grid.source))
            .try_for_each(|input| output.keep_apart_from(input))?;
        let shapes = workers.run(|| Shapes::load(grid.as_deref(), &labels, &control))?;
        let layout = workers.run(|| TableColumns::new(&labels, &shapes, &variables, &control))?;
        let is_remote = source.is_remote()
            || variables.iter().any(|variable| variable.field.files[0].array.is_remote);
        let shares = self.shares(&labels, &variables, workers.count(), is_remote)?;
        let table = Table::join(&output, found, self.overwrite, &labels, &layout)?;

        let axes = &labels.field.axes;
        let open: Vec<usize> = (0..axes.n_steps()).filter(|step| !table.is_done(*step)).collect();
        let mut steps: Vec<usize> =
            open.iter().copied().filter(|&step| labels.counts[step] >= 0).collect();
        if !self.input_complete && !steps.is_empty() {
            variables.iter_mut().try_for_each(|variable| variable.find_written(&control))?;
        }
        steps.retain(|&step| {
            variables.iter().all(|variable| variable.position(&labels, step).is_some())
        });
        let mut report = Report {
            steps_total: axes.n_steps() as u64,
            steps_skipped: (axes.n_steps() - open.len()) as u64,
            steps_pending: (open.len() - steps.len()) as u64,
            dimensions: axes.to_string(),
            ..Report::default()
        };
        if report.steps_pending > 0 {
            control.warn(WarningKind::Pending, format!("{} steps are left for a later run, because their labels or variables are not written yet; \
                 if a variable just ends in fill values, pass --input-complete", report.steps_pending));
        }
        control.expect_work(steps.len() * axes.n_levels());
        let reader = |field| {
            SlabReader::new(field, shares.steps, shares.cache_bytes / (1 + variables.len()))
        };
        let measurer = Measurer {
            labels: (&labels, reader(&labels.field)),
            variables: variables
                .iter()
                .map(|variable| (variable, reader(&variable.field)))
                .collect(),
            shapes: &shapes,
            slab_levels: shares.slab_levels,
            workers: &workers,
            control: &control,
        };
        for part in steps.chunk_by(|&a, &b| table.part_of(a) == table.part_of(b)) {
            let mut rows = layout.empty();
            let mut complete = Vec::new();
            for window in part.chunks(shares.steps) {
                let measure = |&step: &usize| measurer.measure(step);
                let measured: Vec<Measured> = if is_remote {
                    concurrently(window, measure)?
                } else {
                    workers.run(|| window.par_iter().map(measure).collect())?
                };
                for (&step, measured) in window.iter().zip(measured) {
                    complete.extend(
                        (!measured.lacks_input && !labels.provisional.contains(&step))
                            .then_some(step),
                    );
                    report.components += measured.volumes.len() as u64;
                    layout.append(&mut rows, step, &measured);
                }
            }
            report.bytes_written += table.store_part(part, &rows, &complete)?;
            report.steps_done += part.len() as u64;
        }
        let readers =
            measurer.variables.iter().map(|(_, reader)| reader).chain([&measurer.labels.1]);
        report.bytes_read = readers.map(|reader| reader.bytes_read.load(Relaxed)).sum();
        Ok(Report {
            seconds: started.elapsed().as_secs_f64(),
            warnings: control.warnings(),
            ..report
        })
    }

    fn find_grid(
        &self,
        labels: &LabelStore,
        variables: &[Aligned],
        control: &Control,
    ) -> Result<Option<Arc<Grid>>> {
        let storage = self.grid_storage.as_ref().unwrap_or(&self.input_storage).clone();
        let options =
            CubulateOptions { storage, control: control.clone(), ..CubulateOptions::default() };
        if let Some(grid) = labels.grid(&self.grid, &options)? {
            return Ok(Some(grid));
        }
        for group in variables.iter().map(|variable| &variable.field.files[0].group) {
            if has_grid(group)? {
                let found = crate::Cubulation(Arc::new(read_grid(group, &options)?));
                return labels.grid(&GridSource::Loaded(found), &options);
            }
        }
        Ok(None)
    }

    fn shares(
        &self,
        labels: &LabelStore,
        variables: &[Aligned],
        threads: usize,
        is_remote: bool,
    ) -> Result<Shares> {
        let (axes, budget) = (&labels.field.axes, memory_budget(self.memory));
        let names: std::collections::BTreeSet<_> =
            variables.iter().map(|variable| &variable.name).collect();
        require!(
            names.len() == variables.len(),
            "a variable is named twice, so its columns would be too; drop one --var"
        );
        let most_rows = labels.counts.iter().max().map_or(0, |&count| count.max(0) as usize);
        let step = 40 * axes.n_cells() + (600 + 100 * variables.len()) * most_rows;
        let arrays = || {
            variables
                .iter()
                .map(|variable| &variable.field)
                .chain([&labels.field])
                .map(|field| (&field.files[0].array, field.axes.cell))
        };
        let level: usize = arrays().map(|(array, _)| array.dtype.size() * axes.n_cells()).sum();
        let one_row_of_chunks: usize = arrays()
            .map(|(array, cell)| array.chunk_bytes() * axes.n_cells().div_ceil(array.chunks[cell]))
            .sum();
        let least = 90 * axes.n_cells() + step + one_row_of_chunks;
        check_fits(least, budget)?;
        let spare = budget - least;
        let busy = if is_remote { 32 << 20 } else { threads << 20 };
        let slab_levels = (busy / axes.n_cells()).min(spare / 4 / level).clamp(1, axes.n_levels());
        let wanted =
            (2 * busy).div_ceil(axes.n_levels() * axes.n_cells()).max(1 + usize::from(is_remote));
        let steps = wanted
            .min(1 + spare / 4 / (step + one_row_of_chunks + slab_levels * level))
            .min(16 * threads);
        Ok(Shares { steps, slab_levels, cache_bytes: spare / 2 + one_row_of_chunks })
    }
}
