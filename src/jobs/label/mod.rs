//! Streams a dataset through the stages, from store to store.
//!
//! This file checks a job and decides which steps it has left to do. `plan` shares out the memory
//! and orders the reads, `stream` runs the stages, and `reading` and `painting` are the two that
//! compute.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, catching, invalid, require};
use crate::input::cf::Dimensions;
use crate::input::field::{Field, FieldFile, WrittenTimes};
use crate::input::grid::{CubulateOptions, Grid, has_grid};
use crate::jobs::GridSource;
use crate::jobs::Report;
use crate::label::Criteria;
use crate::output;
use crate::output::OutputOptions;
use crate::output::cubulation::read_grid;
use crate::output::labels::{LabelWriter, Schema};
use crate::pipeline::plan::{self, Plan};
use crate::pipeline::reading::Reader;
use crate::pipeline::stream::{Run, Totals};
use crate::resources::{Workers, memory_budget};
use crate::store::zarr::Catalog;
use crate::store::{Access, StorageOptions};

/// Labels one variable of a dataset, from store to store. Run again, it does only what is missing.
///
/// ```
/// use cubulus::{Criteria, LabelJob};
///
/// let folder = tempfile::tempdir()?;
/// let output = folder.path().join("labels.zarr");
/// let job = LabelJob::new(["fixtures/clouds.zarr"], &output, "clc", Criteria::new(85.0));
/// assert_eq!(job.run()?.steps_done, 3);
/// assert_eq!(job.run()?.steps_skipped, 3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LabelJob {
    /// Zarr stores or NetCDF files, as paths or URLs. Several are joined in time order.
    pub inputs: Vec<PathBuf>,
    /// The label store, as a path or URL.
    pub output: PathBuf,
    /// The variable's name, after its groups if it is in any: `atmosphere/clc`.
    pub variable: String,
    /// What makes an object.
    pub criteria: Criteria,
    /// The grid that the variable is on.
    pub grid: GridSource,
    /// The roles of the variable's dimensions, where they are not clear.
    pub dimensions: Dimensions,
    /// The levels to label. An end of `usize::MAX` means the last.
    pub levels: Option<Range<usize>>,
    /// The steps to work on, which may reach past the last.
    pub steps: Option<Range<usize>>,
    /// Whether absent chunks are fill values, rather than not written yet.
    pub input_complete: bool,
    /// Accepts an input whose `uuidOfHGrid` is not the grid's.
    pub ignore_uuid: bool,
    /// How to write the label store.
    pub output_options: OutputOptions,
    /// How to reach the inputs, if they are in a bucket.
    pub input_storage: StorageOptions,
    /// How to reach the grid, if not as the inputs.
    pub grid_storage: Option<StorageOptions>,
    /// The threads that compute; by default, one for each CPU granted.
    pub threads: Option<usize>,
    /// The memory budget in bytes; by default, three quarters of the machine's or the cgroup's.
    pub memory: Option<u64>,
    /// Shows progress and warnings, and can stop the job.
    pub control: Control,
}

impl LabelJob {
    /// A job with the default for everything else.
    pub fn new(
        inputs: impl IntoIterator<Item = impl Into<PathBuf>>,
        output: impl Into<PathBuf>,
        variable: &str,
        criteria: Criteria,
    ) -> Self {
        Self {
            inputs: inputs.into_iter().map(Into::into).collect(),
            output: output.into(),
            variable: variable.to_owned(),
            criteria,
            grid: GridSource::default(),
            dimensions: Dimensions::default(),
            levels: None,
            steps: None,
            input_complete: false,
            ignore_uuid: false,
            output_options: OutputOptions::default(),
            input_storage: StorageOptions::default(),
            grid_storage: None,
            threads: None,
            memory: None,
            control: Control::default(),
        }
    }

    /// Labels the steps that are missing from the output.
    ///
    /// # Errors
    /// If the job is refused, which changes nothing, or fails or is stopped, which keeps the steps
    /// that were finished.
    pub fn run(&self) -> Result<Report> {
        catching(Error::Internal, || self.execute(true)).map(|(report, _)| report)
    }

    /// Creates or extends the output without labelling. Also returns the steps left to do, in
    /// ranges that share no input chunk.
    #[cfg(feature = "python")]
    pub(crate) fn survey(&self) -> Result<(Report, Vec<Range<usize>>)> {
        catching(Error::Internal, || self.execute(false))
    }

    fn execute(&self, labels_steps: bool) -> Result<(Report, Vec<Range<usize>>)> {
        let started = Instant::now();
        self.criteria.validate()?;
        require!(
            self.steps.as_ref().is_none_or(|steps| steps.start < steps.end),
            "--steps is empty; its end must be above its start"
        );
        require!(
            !(self.output_options.overwrite && self.steps.is_some()),
            "--overwrite with --steps would remove the steps of other jobs; remove the store once, \
             before they start"
        );
        let (control, workers) = (self.control.for_run(), Workers::new(self.threads)?);
        let store = Access::new(&self.output_options.storage, &control).open(&self.output)?;
        let access = Access::new(&self.input_storage, &control);
        self.inputs.iter().try_for_each(|input| store.keep_apart_from(&access.open(input)?))?;
        // Looked at before the input, so that a store longer than the input means that the input shrank.
        let mut found = output::inspect(&store)?;

        let (field, grid) = workers.run(|| self.open_input(&access, &control))?;
        grid.source.iter().try_for_each(|source| store.keep_apart_from(source))?;
        let schema = workers
            .run(|| Schema::new(&field, &grid, &self.criteria, &self.output_options, &control))?;
        let minimum = workers.run(|| grid.minimum(&self.criteria))?;
        let plan = Plan::new(
            &schema,
            store.is_remote(),
            workers.count(),
            memory_budget(self.memory),
            &control,
        )?;

        if field.axes.n_steps() == 0 && found.is_none() {
            // Without a single time, the input cannot show how its times should be stored.
            control.warn(WarningKind::Pending, "the input has no steps yet, so no store was made");
            return Ok((Report { warnings: control.warnings(), ..Report::default() }, Vec::new()));
        }
        let must_go =
            |old: &Catalog| self.output_options.overwrite || output::is_being_removed(old);
        if found.as_ref().is_some_and(must_go) {
            require!(
                self.steps.is_none(),
                "an --overwrite of {store} did not finish; run once without --steps, or remove the store"
            );
            // Again, since another job may have got there while the input was opened.
            found = output::inspect(&store)?;
            found
                .take_if(|old| must_go(old))
                .iter()
                .try_for_each(|old| output::remove(&store, old))?;
        }
        let writer = workers.run(|| LabelWriter::join(&store, &schema, found, &control))?;
        let work = workers.run(|| self.find_work(&field, &writer, &control))?;
        let totals = Totals::default();
        let reader = Reader::new(&field, &grid, &self.criteria, minimum, &work.written, &control);
        let run = Run { reader, writer: &writer, plan: &plan, totals: &totals, control: &control };
        if labels_steps && !work.steps.is_empty() {
            store.sweep();
            // Now, or every thread would work them out for its first level.
            workers.0.install(|| grid.layout.contacts(self.criteria.connectivity));
            writer.withdraw(&work.again)?;
            run.stream(&workers, &work.steps)
                .inspect_err(|_| drop(writer.withdraw_if_replaced(&work.steps)))?;
        } else {
            writer.prepare(&workers, &control)?;
            store.flush()?;
        }
        let done = totals.steps.load(Relaxed);
        let report = Report {
            steps_total: field.axes.n_steps() as u64,
            steps_done: done,
            steps_skipped: work.skipped
                + if labels_steps { work.steps.len() as u64 - done } else { 0 },
            steps_pending: work.pending,
            components: totals.components.load(Relaxed),
            bytes_read: totals.bytes_read.load(Relaxed),
            bytes_written: totals.bytes_written.load(Relaxed),
            seconds: started.elapsed().as_secs_f64(),
            dimensions: field.axes.to_string(),
            warnings: control.warnings(),
        };
        let ranges = plan::by_time_chunk(&field, &work.steps)
            .map(|steps| steps[0]..steps[steps.len() - 1] + 1);
        Ok((report, if labels_steps { Vec::new() } else { ranges.collect() }))
    }

    fn open_input(&self, access: &Access, control: &Control) -> Result<(Field, Arc<Grid>)> {
        // The variable first: a mistake in its name should not wait for a large grid.
        let files = FieldFile::open_all(access, &self.inputs, &self.variable, control)?;
        let first = &files[0];
        let storage = self.grid_storage.as_ref().unwrap_or(&self.input_storage).clone();
        let options =
            CubulateOptions { storage, control: control.clone(), ..CubulateOptions::default() };
        let grid = match self.grid.open(&options)? {
            Some(grid) => grid,
            None if has_grid(&first.group)? => Arc::new(
                read_grid(&first.group, &options).map_err(|error| match first.other_kind() {
                    Some(kind) => invalid!("{error}. It looks like {kind}"),
                    None => error,
                })?,
            ),
            None => {
                let doubt = first.other_kind().map_or(String::new(), |kind| {
                    format!(
                        ". But `{}` {} looks like {kind}",
                        first.array.name,
                        first.array.sizes()
                    )
                });
                return Err(invalid!(
                    "{} holds no grid; pass the ICON grid file or a cubulation with --grid{doubt}",
                    first.group
                ));
            }
        };
        let mut field =
            Field::new(files, &self.dimensions, self.criteria.per_level, grid.n_cells())?;
        self.levels.iter().try_for_each(|levels| field.select_levels(levels))?;
        field.check_uuid(grid.uuid.as_deref().filter(|_| !self.ignore_uuid))?;
        Ok((field, grid))
    }

    fn find_work(&self, field: &Field, writer: &LabelWriter, control: &Control) -> Result<Work> {
        let (n_steps, per_time) = (field.axes.n_steps(), field.axes.steps_per_time());
        let asked =
            self.steps.as_ref().map_or(0..n_steps, |steps| steps.start..steps.end.min(n_steps));
        if asked.is_empty() {
            control.warn(
                WarningKind::Pending,
                format!(
                    "there is nothing to label from step {} on: the input has {n_steps} steps",
                    asked.start
                ),
            );
        }
        let (counts, provisional) = (writer.stored_counts()?, writer.provisional_steps());
        let is_final = |step: &usize| counts[*step] >= 0 && !provisional.contains(step);
        let mut steps: Vec<usize> = asked.clone().filter(|step| !is_final(step)).collect();
        let open = steps.len();
        let last_final = (0..n_steps).rfind(is_final).map(|step| step / per_time);
        let times = steps
            .first()
            .zip(steps.last())
            .map(|(first, last)| first / per_time..last / per_time + 1);
        let written = match times {
            Some(times) if !self.input_complete && last_final < Some(times.end) => {
                WrittenTimes::find(field, &times, control)?
            }
            _ => WrittenTimes::beyond_all(self.input_complete),
        };
        steps.retain(|step| step / per_time < written.end);
        let pending = open - steps.len();
        if pending > 0 {
            control.warn(WarningKind::Pending, format!(
                "{pending} steps at the end hold no data yet and stay at -1 for a later run; if the \
                 input is whole, pass --input-complete"
            ));
        }
        let again = steps.iter().copied().filter(|&step| counts[step] >= 0).collect();
        Ok(Work {
            steps,
            again,
            skipped: (asked.len() - open) as u64,
            pending: pending as u64,
            written,
        })
    }
}

struct Work {
    steps: Vec<usize>,
    /// Those of `steps` that have provisional labels.
    again: Vec<usize>,
    skipped: u64,
    pending: u64,
    written: WrittenTimes,
}
