//! The job that follows the objects of a label store through time.

mod listing;
mod phases;
mod placing;
mod timeline;

use std::path::PathBuf;
use std::time::Duration;

use self::phases::Phases;
use self::placing::Placing;
use self::timeline::Timeline;
pub(crate) use self::timeline::parse_duration;
use super::cubulate::GridSource;
use super::report::Report;
use super::run::{Run, Terms};
use super::tasks::{Phase, Ran, Role};
use crate::control::Control;
use crate::error::{Error, Result, catching, require};
use crate::output::labels::{LabelStore, Schema};
use crate::output::tracks::{Folder, Ids, Signatures, settings};
use crate::output::{self, Found, Head, OutputOptions};
use crate::pipeline::{Demands, Engine, Source};
use crate::store::{Access, StorageOptions};
use crate::track::{Linking, OverlapOf};

const MAX_BRIDGE: usize = 1000;
/// A small object that is moved lands a cell or two off, which is much of it.
const OVERLAP_IN_MOTION: f64 = 0.3;

/// Follows the objects of a label store through time. Run again, it goes on with the steps that
/// were labelled since, and gives what one run over all of them would.
///
/// ```
/// use cubulus::{Criteria, LabelJob, TrackJob};
///
/// let folder = tempfile::tempdir()?;
/// let labels = folder.path().join("labels.zarr");
/// LabelJob::new(["fixtures/clouds.zarr"], &labels, "clc", Criteria::new(85.0)).run()?;
///
/// let mut job = TrackJob::new(&labels, folder.path().join("tracks"));
/// job.overlap = 0.3;
/// assert_eq!(job.run()?.steps_done, 3);
/// assert_eq!(job.run()?.steps_skipped, 3);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TrackJob {
    /// The label store, as a path or URL.
    pub labels: PathBuf,
    /// The folder of tracks, as a path or URL.
    pub output: PathBuf,
    /// The share of its cells that one of two objects must have in common with the other; 0.5.
    pub overlap: f64,
    /// Which of the two that is.
    pub overlap_of: OverlapOf,
    /// The times that objects without a link may skip to find each other.
    pub bridge: usize,
    /// Nothing is linked across a longer interval between two times.
    pub max_gap: Option<Duration>,
    /// In m/s. With it, each earlier object is first moved to where it is expected; see
    /// [`Self::with_max_speed`].
    pub max_speed: Option<f64>,
    /// The grid of the labels, which gives velocities and distances. It is looked for only with
    /// `max_speed`.
    pub grid: GridSource,
    /// Whether to write `ids.zarr`, with the track of each cell.
    pub ids: bool,
    /// Replaces tracks that Cubulus wrote, instead of continuing them or refusing.
    pub overwrite: bool,
    /// How to reach the labels, if they are in a bucket.
    pub input_storage: StorageOptions,
    /// How to reach the grid, if not as the labels.
    pub grid_storage: Option<StorageOptions>,
    /// How to reach the tracks, if they are in a bucket.
    pub output_storage: StorageOptions,
    /// The threads that compute; by default, one for each CPU granted.
    pub threads: Option<usize>,
    /// The memory budget in bytes; by default, three quarters of what this process may have.
    pub memory: Option<u64>,
    /// Shows progress and warnings, and can stop the job.
    pub control: Control,
}

impl TrackJob {
    /// A job with the default for everything else.
    pub fn new(labels: impl Into<PathBuf>, output: impl Into<PathBuf>) -> Self {
        Self {
            labels: labels.into(),
            output: output.into(),
            overlap: 0.5,
            overlap_of: OverlapOf::default(),
            bridge: 0,
            max_gap: None,
            max_speed: None,
            grid: GridSource::default(),
            grid_storage: None,
            ids: true,
            overwrite: false,
            input_storage: StorageOptions::default(),
            output_storage: StorageOptions::default(),
            threads: None,
            memory: None,
            control: Control::default(),
        }
    }

    /// The same for objects that move at up to so many m/s, with the lower `overlap` of 0.3 that
    /// suits them.
    #[must_use]
    pub fn with_max_speed(self, speed: f64) -> Self {
        Self { max_speed: Some(speed), overlap: OVERLAP_IN_MOTION, ..self }
    }

    /// Tracks the steps up to the first that is not final.
    ///
    /// # Errors
    /// If the job is refused, which changes nothing, or fails or is stopped, which keeps the steps
    /// that were stored.
    pub fn run(&self) -> Result<Report> {
        self.run_as(Role::Alone).map(|ran| ran.report)
    }

    pub(crate) fn run_as(&self, role: Role) -> Result<Ran> {
        catching(Error::Internal, || {
            let &Self { overlap, overwrite, threads, memory, ref control, .. } = self;
            require!(
                (0.0..=1.0).contains(&overlap),
                "--overlap is a share from 0 to 1, not {overlap}; for half, pass 0.5"
            );
            require!(self.bridge <= MAX_BRIDGE, "--bridge takes at most {MAX_BRIDGE} steps");
            if let Some(speed) = self.max_speed {
                require!(
                    speed > 0.0 && speed.is_finite(),
                    "--max-speed is a speed above 0, in m/s, not {speed}"
                );
            }
            let mut run =
                Run::begin(&Terms { steps: None, overwrite, threads, memory, control }, role)?;
            loop {
                if let Some(ran) = self.execute(&run)? {
                    return Ok(ran);
                }
                run.overwrite = false;
                run.control.check()?;
            }
        })
    }

    /// `None` if another job has written the folder while this one looked at it.
    fn execute(&self, run: &Run) -> Result<Option<Ran>> {
        let (control, workers) = (&run.control, &run.workers);
        let source = Access::new(&self.input_storage, control).open(&self.labels)?;
        // Comparing needs no output, which may be one that only the leader can reach.
        let comparison = run.task().filter(|task| task.phase == Phase::Compare);
        let open = || Access::new(&self.output_storage, control).open(&self.output);
        let output = comparison.is_none().then(open).transpose()?;
        output.iter().try_for_each(|output| output.keep_apart_from(&source))?;
        let mut found = output.as_ref().map_or(Ok(None), |output| Found::at(output, control))?;
        let replaced = found.take_if(|old| run.replaces(&old.head)).map(|old| old.head);

        let labels = workers.run(|| LabelStore::open(&source, control))?;
        let &Self { overlap, overlap_of, bridge, max_gap, max_speed, .. } = self;
        let has_grid = max_speed.is_some() || !matches!(self.grid, GridSource::Input);
        let linking = Linking { overlap, overlap_of, bridge, max_gap, max_speed, has_grid };
        let (timeline, axes) =
            (workers.run(|| Timeline::of(&labels, linking))?, &labels.field.axes);
        let signatures = workers.run(|| Signatures::new(&labels, control))?;
        let (layout, attrs) = (OutputOptions::default(), settings(linking, &signatures)?);
        let schema = || {
            Schema::of_ids(
                &labels.field,
                attrs.clone(),
                &layout,
                labels.field.coordinates(control)?,
            )
        };
        let schema = (self.ids && output.is_some()).then(|| workers.run(schema)).transpose()?;

        let needs_grid = has_grid && run.task().is_none_or(|task| task.phase == Phase::Compare);
        let placing = needs_grid.then(|| workers.run(|| Placing::open(self, &labels, run)));
        let placing = placing.transpose()?;
        let mut source = Source::stepping(&labels.field, 0..axes.n_levels());
        source.is_recorded = false;
        let painted = schema.as_ref().map(Schema::values_in).transpose()?;
        let demands = Demands {
            fixed: placing.as_ref().map_or(0, |placing| placing.bytes(self, run)),
            // A run for every dozen cells, at the roughness of real clouds.
            step: axes.n_levels() * (axes.n_cells() * 2 / 3 + 100),
            object: painted.map_or(0, |values_in| 17 * values_in.chunk),
            output_is_far: output.as_ref().is_some_and(|store| store.has_latency()),
            ..Demands::default()
        };
        let engine = Engine::new(vec![source], demands, workers, control)?;
        let phases = Phases {
            labels: &labels,
            signatures: &signatures,
            timeline: &timeline,
            placing: placing.as_deref(),
            engine: &engine,
            run,
        };
        let Some(output) = output else {
            return comparison.map(|task| phases.compare_for(task)).transpose();
        };

        labels.check_may_continue(&output, found.is_some())?;
        if found.is_none() {
            run.vacate(&output, replaced.as_ref())?;
        } else if !self.ids && Head::read(&output.folder(Ids::FOLDER), Head::ZARR)?.is_some() {
            let remedy = "drop --no-ids, or remove that store";
            return Err(output::refusal(
                &output,
                "it has ids.zarr, which would fall behind",
                remedy,
            ));
        }
        let mut folder =
            workers.run(|| Folder::join(&output, found, &attrs, &signatures, control))?;
        match run.task() {
            Some(task) => phases.paint_for(task, &folder, schema.as_ref()).map(Some),
            None => phases.lead(&mut folder, schema.as_ref()),
        }
    }
}
