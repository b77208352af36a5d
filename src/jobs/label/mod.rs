//! The job that labels a dataset from store to store.

mod labelling;
mod latecomers;
mod mending;
mod phases;
mod rule;
mod selection;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use self::latecomers::{Begun, Room};
use self::phases::Phases;
use self::rule::Rule;
use self::selection::Selector;
use super::cubulate::GridSource;
use super::report::Report;
use super::run::{Run, Terms};
use super::tasks::{Ran, Role};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, catching, invalid, require};
use crate::input::cf::{Dimensions, names_lead_time};
use crate::input::field::{
    Conditions, Datasets, Extent, FieldFile, Found, Reading, RepeatedTimes, Variables,
    plausibility, promote_lone_time,
};
use crate::input::grid::{CubulateOptions, Grid, has_grid, named_by, no_grid, read_grid};
use crate::label::Criteria;
use crate::output::labels::{
    LabelWriter, Leeway, Placed, Schema, place_input, restore_coordinates,
};
use crate::output::{Head, OutputOptions};
use crate::pipeline::{Engine, Totals, Work};
use crate::store::{Access, Attributes, StorageOptions};

/// Labels a dataset, from store to store. Run again, it does only what is missing.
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
    /// Zarr stores, NetCDF files, or GRIB2 files and folders of them, as paths or URLs. Several are
    /// joined in time order.
    pub inputs: Vec<PathBuf>,
    /// The label store, as a path or URL.
    pub output: PathBuf,
    /// The variable that the threshold applies to, after its groups if it is in any:
    /// `atmosphere/clc`. It is empty if the criteria have a condition instead.
    pub variable: String,
    /// Further datasets in which conditions find their variables, each like `inputs`.
    pub fields: Vec<Vec<PathBuf>>,
    /// For each nest of the grid, in its order, the stores or files that are its `inputs`.
    pub nests: Vec<Vec<PathBuf>>,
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
    /// Steps to label again, although they are done. With an end of `usize::MAX`, the input's times
    /// replace the stored ones from the first of these steps on.
    pub redo: Option<Range<usize>>,
    /// Compares all done steps with their records, not only the newest, and reads their labels
    /// back.
    pub recheck: bool,
    /// Whether absent chunks are fill values, rather than not written yet.
    pub input_complete: bool,
    /// Chooses between files that hold the same time. Without it, they are refused.
    pub repeated_times: Option<RepeatedTimes>,
    /// Accepts an input whose `uuidOfHGrid` is not the grid's.
    pub ignore_uuid: bool,
    /// How to write the label store.
    pub output_options: OutputOptions,
    /// How to reach the inputs, if they are in a bucket.
    pub input_storage: StorageOptions,
    /// How to reach the `fields`, if not as the inputs.
    pub field_storage: Option<StorageOptions>,
    /// How to reach the grid, if not as the inputs.
    pub grid_storage: Option<StorageOptions>,
    /// The threads that compute; by default, one for each CPU granted.
    pub threads: Option<usize>,
    /// The memory budget in bytes; by default, three quarters of what this process may have.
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
            fields: Vec::new(),
            nests: Vec::new(),
            criteria,
            grid: GridSource::default(),
            dimensions: Dimensions::default(),
            levels: None,
            steps: None,
            redo: None,
            recheck: false,
            input_complete: false,
            repeated_times: None,
            ignore_uuid: false,
            output_options: OutputOptions::default(),
            input_storage: StorageOptions::default(),
            field_storage: None,
            grid_storage: None,
            threads: None,
            memory: None,
            control: Control::default(),
        }
    }

    /// The same for a condition on several variables.
    ///
    /// ```
    /// use cubulus::LabelJob;
    ///
    /// let folder = tempfile::tempdir()?;
    /// let output = folder.path().join("labels.zarr");
    /// let mut job = LabelJob::matching(["fixtures/clouds.zarr"], output, "clc > 85 and lat > 0");
    /// job.criteria.core = Some("rain > 0".to_owned());
    /// job.criteria.close = 1;
    /// assert_eq!(job.run()?.steps_done, 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn matching(
        inputs: impl IntoIterator<Item = impl Into<PathBuf>>,
        output: impl Into<PathBuf>,
        condition: &str,
    ) -> Self {
        Self::new(inputs, output, "", Criteria::matching(condition))
    }

    /// Labels the steps that are missing from the output, and the newest ones whose input has
    /// changed.
    ///
    /// # Errors
    /// If the job is refused, which changes nothing, or fails or is stopped, which keeps the steps
    /// that were finished.
    pub fn run(&self) -> Result<Report> {
        self.run_as(Role::Alone).map(|ran| ran.report)
    }

    pub(crate) fn run_as(&self, role: Role) -> Result<Ran> {
        catching(Error::Internal, || {
            self.criteria.validate()?;
            require!(
                self.variable.is_empty() || self.criteria.condition.is_none(),
                "--where stands in place of --var and --threshold; pass one or the other"
            );
            require!(
                self.fields.is_empty()
                    || self.criteria.condition.is_some()
                    || self.criteria.core.is_some(),
                "--field holds variables for --where or --core; pass one of them, or name the \
                 files as inputs"
            );
            require!(
                self.redo.as_ref().is_none_or(|steps| steps.start < steps.end),
                "--redo is empty; its end must be above its start"
            );
            let &Self { threads, memory, ref control, .. } = self;
            let (steps, overwrite) = (self.steps.as_ref(), self.output_options.overwrite);
            let mut run = Run::begin(&Terms { steps, overwrite, threads, memory, control }, role)?;
            loop {
                match self.execute(&run)? {
                    Some(ran) => return Ok(ran),
                    None => run.overwrite = true,
                }
            }
        })
    }

    /// `None` if the store must be made anew, which loses nothing.
    fn execute(&self, run: &Run) -> Result<Option<Ran>> {
        let (control, workers, criteria) = (&run.control, &run.workers, &self.criteria);
        let store = Access::new(&self.output_options.storage, control).open(&self.output)?;
        let access = Access::new(&self.input_storage, control);
        let other_access = self.field_storage.as_ref().map(|storage| Access::new(storage, control));
        let fields = self
            .fields
            .iter()
            .map(|inputs| (other_access.as_ref().unwrap_or(&access), &inputs[..]));
        let domains =
            std::iter::once(&self.inputs).chain(&self.nests).map(|inputs| (&access, &inputs[..]));
        let sets: Vec<_> = domains.chain(fields).collect();
        for (access, inputs) in &sets {
            inputs.iter().try_for_each(|input| store.keep_apart_from(&access.open(input)?))?;
        }
        // Looked at first, so that a store longer than the input means that the input shrank.
        let found = Head::find(&store, Head::ZARR)?;
        let continued = found.as_ref().filter(|old| !run.replaces(old));
        // The variables first: a mistake in a name should not wait for a large grid.
        let datasets = workers.run(|| Datasets::open(&sets, control))?;
        let conditions =
            Conditions::new(&self.variable, criteria).map_err(|error| datasets.explain(error))?;
        let mut unopened = workers.run(|| datasets.find(&conditions, self.nests.len(), control))?;
        let named = self.dimensions_in(&mut unopened, continued)?;
        let has_pieces = unopened.iter().any(|one| one.files[0].array.is_in_pieces());
        let begun = continued.filter(|_| has_pieces);
        let begun = begun.map_or(Ok(None), |_| workers.run(|| Begun::open(&store, control)))?;
        // The size of a store that has no labels may have been a wrong guess.
        let is_binding = |begun: &&Begun| run.task().is_some() || begun.has_labels();
        let stored = begun.as_ref().filter(is_binding).map(|begun| &begun.extent);
        let (mut variables, grid) =
            workers.run(|| self.open_variables(unopened, &named, stored, run))?;
        grid.source.iter().try_for_each(|source| store.keep_apart_from(source))?;
        let lead = &mut variables.lead;
        let mut coordinates = workers.run(|| lead.coordinates(control))?;
        plausibility::check_times(lead, &coordinates.small)?;
        workers.run(|| plausibility::check_contacts(lead, &coordinates.small, &grid, control))?;

        let mut leeway = match run.task() {
            Some(_) => Leeway::new(None, true),
            None => Leeway::new(self.redo.as_ref(), self.recheck),
        };
        leeway.may_end_early |= lead.is_in_pieces() && leeway.replace_from.is_none();
        let mut placed = Placed::default();
        if let Some(old) = continued {
            workers.run(|| restore_coordinates(&store, old, control))?;
            placed = workers.run(|| {
                place_input(&store, &old.catalog, lead, &mut coordinates, leeway, control)
            })?;
            leeway.may_go = placed.holds_all;
        }
        workers.run(|| variables.align(control))?;
        let field = &variables.lead;
        if continued.is_none() {
            variables.check_no_gaps(run.asked.start..run.asked.end.min(field.axes.n_steps()))?;
        }
        leeway.may_go &= !(0..field.axes.n_steps()).any(|step| variables.may_be_gone(step));
        let schema = Schema::new(
            &variables,
            &grid,
            criteria,
            conditions.texts(),
            &self.output_options,
            coordinates,
        )?;
        // Other jobs may be at work on the steps that this one was not asked for.
        let is_alone = run.task().is_none() && self.steps.is_none();
        if let Some(begun) = begun.filter(|_| is_alone && field.is_in_pieces()) {
            match begun.room_for(&variables, &schema, &placed, control)? {
                Room::Enough => {}
                Room::From(step) => {
                    leeway.replace_from = leeway.replace_from.into_iter().chain([step]).min();
                }
                Room::All => return Ok(None),
            }
        }
        let rule = workers.run(|| Rule::new(&variables, &conditions, &grid, criteria))?;
        rule.check_types().map_err(|error| datasets.explain(error))?;
        let demands =
            rule.demands(&schema, run.grid_bytes(&self.grid, &grid), store.has_latency())?;
        let engine = Engine::new(rule.sources(), demands, workers, control)?;
        if field.axes.n_steps() == 0 && found.is_none() {
            // Without a single time, the input cannot show how its times should be stored.
            control.warn(WarningKind::Pending, "the input has no steps yet, so no store was made");
            return Ok(Some(run.end(&Work::default(), &Totals::default(), String::new())));
        }

        if continued.is_none() {
            if found.is_some() {
                // This could run beside the first reads, but a damaged grid must not cost labels.
                workers.run(|| grid.layout(control))?;
            }
            run.vacate(&store, found.as_ref())?;
        }
        let writer = workers
            .run(|| LabelWriter::join(&store, &schema, continued.cloned(), leeway, control))?;
        let selector = Selector {
            variables: &variables,
            engine: &engine,
            compares_all: self.recheck,
            input_complete: self.input_complete,
            repeated: self.repeated_times,
            run,
        };
        let phases = Phases { selector, rule: &rule, writer: &writer, run };
        let ran =
            run.task().map_or_else(|| phases.lead(self.redo.as_ref()), |task| phases.work(task));
        ran.map(Some)
    }

    /// The roles that were named, or that the store which is `continued` implies.
    fn dimensions_in(
        &self,
        unopened: &mut [Found],
        continued: Option<&Head>,
    ) -> Result<Dimensions> {
        let mut named = self.dimensions.clone();
        if let Some(dim) = continued.and_then(|old| old.attrs()["time_dim"].as_str()) {
            unopened.iter_mut().try_for_each(|one| promote_lone_time(&mut one.files, dim))?;
            // One file alone cannot show that a forecast grows along its lead times.
            let is_of_leads = names_lead_time(dim, &Attributes::default())
                && unopened.iter().all(|one| one.files[0].array.axis(dim).is_some());
            named.time = named.time.or(is_of_leads.then(|| dim.to_owned()));
        }
        Ok(named)
    }

    fn open_variables(
        &self,
        found: Vec<Found>,
        named: &Dimensions,
        stored: Option<&Extent>,
        run: &Run,
    ) -> Result<(Variables, Arc<Grid>)> {
        let control = &run.control;
        let (first, storage) =
            (&found[0].files[0], self.grid_storage.as_ref().unwrap_or(&self.input_storage));
        let options = CubulateOptions {
            wanted: named_by(&first.array),
            ..CubulateOptions::reaching(storage, control)
        };
        let open = || match self.grid.open(first, named.cell.as_deref(), &options)? {
            Some(grid) => Ok(grid),
            None if !self.nests.is_empty() => Err(invalid!(
                "--nest needs a grid with nests; make one with `cubulus cubulate --nest`, and pass \
                 it with --grid"
            )),
            None => grid_beside(first, &options).map(Arc::new),
        };
        let grid = run.once_on_worker(|| {
            let grid = open()?;
            // Or each task would load it beside the others.
            run.task().map(|_| grid.layout(control)).transpose()?;
            Ok(grid)
        })?;
        let reading = Reading {
            named,
            criteria: &self.criteria,
            levels: self.levels.as_ref(),
            repeated: self.repeated_times,
            ignores_uuid: self.ignore_uuid,
            input_complete: self.input_complete,
            stored,
        };
        Ok((Variables::open(found, &grid, &reading, control)?, grid))
    }
}

/// The grid that lies in the same file as a variable.
fn grid_beside(file: &FieldFile, options: &CubulateOptions) -> Result<Grid> {
    if has_grid(&file.group, &options.wanted)? {
        return read_grid(&file.group, options).map_err(|error| match file.other_kind() {
            Some(kind) => invalid!("{error}. It looks like {kind}"),
            None => error,
        });
    }
    let doubt = file.other_kind().map_or(String::new(), |kind| {
        format!(". But `{}` {} looks like {kind}", file.array.name, file.array.sizes())
    });
    Err(no_grid(
        &file.group,
        &format!("; pass the ICON grid file or a cubulation with --grid{doubt}"),
    ))
}
