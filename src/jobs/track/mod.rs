//! The job that follows the objects of a label store through time.

mod listing;
mod stages;
mod timeline;

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use self::stages::{Stages, match_found};
use self::timeline::Timeline;
pub(crate) use self::timeline::parse_duration;
use super::report::Report;
use super::run::{Ran, Run};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, catching, require};
use crate::output::labels::{LabelStore, Schema};
use crate::output::table::Found;
use crate::output::tracks::{Folder, Ids, TrackSettings, TrackWriter};
use crate::output::{self, OutputOptions};
use crate::pipeline::{Attempt, Demands, Engine, Source, Totals, Work};
use crate::store::{Access, StorageOptions, Store};
use crate::track::{OverlapOf, Rules};

const MAX_BRIDGE: usize = 1000;
/// How often a job begins again after it has written beside another.
const COLLISIONS: usize = 5;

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
    /// Whether to write `ids.zarr`, with the track of each cell.
    pub ids: bool,
    /// Replaces tracks that Cubulus wrote, instead of continuing them or refusing.
    pub overwrite: bool,
    /// How to reach the labels, if they are in a bucket.
    pub input_storage: StorageOptions,
    /// How to reach the tracks, if they are in a bucket.
    pub output_storage: StorageOptions,
    /// The threads that compute; by default, one for each CPU granted.
    pub threads: Option<usize>,
    /// The memory budget in bytes; by default, three quarters of what this process may have.
    pub memory: Option<u64>,
    /// Shows progress and warnings, and can stop the job.
    pub control: Control,
}

/// The part of a job that one process does.
#[cfg_attr(not(feature = "python"), expect(dead_code, reason = "it is for Dask"))]
pub(crate) enum Share {
    All,
    /// Mends the folder, and leaves the steps to be compared.
    SetUp,
    /// Compares these steps with their partners, and writes nothing.
    Find(Range<usize>),
    /// Matches what was found, and leaves the steps to be painted.
    Match(Vec<u64>),
    Paint(Range<usize>),
}

/// What stays the same through the attempts of a run.
struct Setting<'a> {
    run: &'a Run,
    output: &'a Store,
    labels: &'a LabelStore,
    timeline: &'a Timeline,
    rules: &'a Rules,
    /// Of the ids, if they are to be written.
    schema: Option<&'a Schema<'a>>,
}

#[derive(Default)]
struct Done {
    /// The steps that were tracked when the run began, and those of them that stayed so.
    before: Option<(usize, usize)>,
    after: usize,
    n_objects: u64,
    bytes_written: u64,
    /// The steps that other processes are to work on.
    left: Vec<usize>,
    found: Vec<u64>,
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
            ids: true,
            overwrite: false,
            input_storage: StorageOptions::default(),
            output_storage: StorageOptions::default(),
            threads: None,
            memory: None,
            control: Control::default(),
        }
    }

    /// Tracks the steps up to the first that is not final.
    ///
    /// # Errors
    /// If the job is refused, which changes nothing, or fails or is stopped, which keeps the steps
    /// that were stored.
    pub fn run(&self) -> Result<Report> {
        self.run_share(&Share::All).map(|ran| ran.0.report)
    }

    /// Also returns what [`Share::Find`] found.
    pub(crate) fn run_share(&self, share: &Share) -> Result<(Ran, Vec<u64>)> {
        catching(Error::Internal, || {
            require!(
                (0.0..=1.0).contains(&self.overlap),
                "--overlap is a share from 0 to 1, not {}; for half, pass 0.5",
                self.overlap
            );
            require!(self.bridge <= MAX_BRIDGE, "--bridge takes at most {MAX_BRIDGE} steps");
            let run = Run::begin(None, self.overwrite, (self.threads, self.memory), &self.control)?;
            let mut ran = self.execute(share, &run, self.overwrite);
            for _ in 0..COLLISIONS {
                if ran.as_ref().is_err_and(Folder::has_collided) {
                    run.control.resume();
                    ran = self.execute(share, &run, false);
                }
            }
            ran
        })
    }

    fn settings(&self) -> TrackSettings {
        let &Self { overlap, overlap_of, bridge, max_gap, .. } = self;
        TrackSettings { overlap, overlap_of, bridge, max_gap }
    }

    fn execute(&self, share: &Share, run: &Run, overwrite: bool) -> Result<(Ran, Vec<u64>)> {
        let (control, workers) = (&run.control, &run.workers);
        let output = Access::new(&self.output_storage, control).open(&self.output)?;
        let source = Access::new(&self.input_storage, control).open(&self.labels)?;
        output.keep_apart_from(&source)?;
        let mut found = Found::at(&output, control)?;
        let labels = workers.run(|| LabelStore::open(&source, control))?;
        labels.check_may_continue(&output, found.is_some() && !overwrite)?;
        let (timeline, axes) = (workers.run(|| Timeline::of(&labels))?, &labels.field.axes);
        let follows = timeline.follows(self.max_gap)?;
        let rules = Rules::new(
            (self.overlap, self.overlap_of),
            axes.steps_per_time(),
            self.bridge,
            &follows,
        );
        let (layout, attrs) = (OutputOptions::default(), self.settings().attrs(&labels));
        let schema =
            || Schema::of_ids(&labels.field, attrs, &layout, labels.field.coordinates(control)?);
        let schema = (self.ids && !matches!(share, Share::Find(_)))
            .then(|| workers.run(schema))
            .transpose()?;

        let mut source = Source::stepping(&labels.field, 0..axes.n_levels());
        source.is_recorded = false;
        let painted = schema.as_ref().map(Schema::chunk_and_object_values).transpose()?;
        let demands = Demands {
            // A run for every dozen cells, at the roughness of real clouds.
            step: axes.n_levels() * (axes.n_cells() * 2 / 3 + 100),
            object: painted.map_or(0, |(values, _)| 17 * values),
            output_is_remote: output.is_remote(),
            ..Demands::default()
        };
        let engine = Engine::new(vec![source], demands, workers, control)?;
        if found.take_if(|old| overwrite || old.is_being_removed()).is_some() {
            Found::remove(&output)?;
        }

        let setting = Setting {
            run,
            output: &output,
            labels: &labels,
            timeline: &timeline,
            rules: &rules,
            schema: schema.as_ref(),
        };
        let (mut done, mut found) = (Done::default(), Some(found));
        let totals = engine.persist(|attempt| {
            let found = found.take().map_or_else(|| Found::at(&output, control), Ok)?;
            self.attempt(share, &setting, found, attempt, &mut done)
        })?;
        let mut ran = setting.report(&done, &totals);
        ran.left = engine.independent_ranges(&done.left);
        Ok((ran, done.found))
    }

    fn attempt(
        &self,
        share: &Share,
        setting: &Setting,
        found: Option<Found>,
        attempt: &mut Attempt,
        done: &mut Done,
    ) -> Result<()> {
        let &Setting { run, output, labels, timeline, rules, schema } = setting;
        let (control, workers) = (&run.control, &run.workers);
        let (end, ids_store, was_there) =
            (timeline.n_final, output.folder(Ids::FOLDER), found.is_some());
        let found = found.filter(|_| !matches!(share, Share::Find(_)));
        let mut folder = workers
            .run(|| Folder::plan(output, found, (labels, end), &self.settings(), control))?;
        if let Share::Find(steps) = share {
            let stages = Stages { labels, rules, ids: None, control };
            done.found = stages.find(attempt, &folder, steps.start..steps.end.min(end))?;
            return Ok(());
        }
        if was_there && !self.ids && output::inspect(&ids_store)?.is_some() {
            let remedy = "drop --no-ids, or remove that store";
            return Err(output::refusal(
                output,
                "it has ids.zarr, which would fall behind",
                remedy,
            ));
        }
        let (first, only_paints) = (folder.n_done(), matches!(share, Share::Paint(_)));
        done.before.get_or_insert((folder.n_found(), first));
        let writes = !only_paints && (first < end || !folder.is_whole());
        if writes {
            let check =
                |schema| workers.run(|| Ids::in_the_way(&ids_store, schema, first == 0, control));
            let is_cut = was_there && (first == 0 || !folder.is_whole());
            let outdated = schema.filter(|_| is_cut).map(check).transpose()?.flatten();
            workers.run(|| folder.claim())?;
            outdated.iter().try_for_each(|old| output::remove(&ids_store, old))?;
        }
        let open = |schema| workers.run(|| Ids::open(&ids_store, schema, (&folder, end), control));
        let mut ids = schema.map(open).transpose()?;
        ids.iter_mut().filter(|_| !only_paints).try_for_each(|ids| ids.withdraw_from(first))?;
        let stages = Stages { labels, rules, ids: ids.as_ref(), control };
        match share {
            Share::Paint(steps) => return stages.paint(attempt, &folder, steps.clone()),
            Share::All => stages.paint(attempt, &folder, 0..first)?,
            _ => {}
        }
        timeline.warn_of_gaps(first, self.max_gap, control);
        done.after = first;
        if writes {
            let mut writer = TrackWriter::resume(folder, rules, attempt.retry, workers, control)?;
            let matched = match share {
                Share::All => stages.track(attempt, &mut writer, end),
                Share::Match(words) => match_found(&mut writer, rules, words, end),
                _ => Ok(()),
            };
            let stored = writer.finish();
            if stored.is_ok() {
                (done.after, done.n_objects) =
                    (writer.next_step(), done.n_objects + writer.n_objects);
                done.bytes_written += writer.bytes_written;
            }
            matched.and(stored)?;
        }
        done.left = match (share, &ids) {
            (Share::SetUp, _) => (done.after..end).collect(),
            (Share::Match(_), Some(ids)) => ids.lacking(0..done.after),
            _ => Vec::new(),
        };
        ids.iter().try_for_each(|ids| ids.prepare(workers, control))?;
        output.flush()
    }
}

impl Setting<'_> {
    fn report(&self, done: &Done, totals: &Totals) -> Ran {
        let (axes, (found, kept)) = (&self.labels.field.axes, done.before.unwrap_or_default());
        let (total, n_final) = (axes.n_steps(), self.timeline.n_final);
        if n_final < total {
            let warning = format!(
                "step {n_final} is not final in the labels, so it and all after it wait for a \
                 later run"
            );
            self.run.control.warn(WarningKind::Pending, warning);
        }
        let work = Work { total, skipped: kept, pending: total - n_final, ..Work::default() };
        let mut ran = self.run.end(&work, totals, axes.to_string());
        let (report, redone) = (&mut ran.report, found.min(done.after).saturating_sub(kept) as u64);
        (report.steps_done, report.steps_skipped) =
            (done.after.saturating_sub(kept) as u64, kept as u64);
        (report.steps_reread, report.steps_redone, report.components) =
            (redone, redone, done.n_objects);
        report.bytes_written += done.bytes_written;
        ran.n_open = found - kept;
        ran
    }
}
