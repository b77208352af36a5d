//! What the jobs that stream steps into a store have in common.

use std::any::Any;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::time::Instant;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::cubulate::GridSource;
use super::report::{Report, ranges};
use super::tasks::{Phase, Ran, Role, Task, hand_out};
use crate::control::{Control, WarningKind};
use crate::error::{Result, require};
use crate::input::grid::Grid;
use crate::output::{Head, Hold, Progress};
use crate::pipeline::{Totals, Work};
use crate::resources::{Threads, Workers};
use crate::store::Store;

/// The options that all those jobs have.
pub(super) struct Terms<'a> {
    pub steps: Option<&'a Range<usize>>,
    pub overwrite: bool,
    pub threads: Option<usize>,
    pub memory: Option<u64>,
    pub control: &'a Control,
}

pub(super) struct Run<'a> {
    pub control: Control,
    pub workers: Workers,
    pub role: Role<'a>,
    /// The steps that the job was asked for, which may reach past the last.
    pub asked: Range<usize>,
    /// Never for a worker, since that is not safe to repeat.
    pub overwrite: bool,
    started: Instant,
    /// Tells its tasks from those of other runs.
    token: u64,
}

/// One phase of a job, as far as it concerns a store.
pub(super) struct Spread<'a> {
    pub phase: Phase,
    /// The rising steps, in groups that are cheap to do apart.
    pub groups: Vec<&'a [usize]>,
    pub hold: &'a Hold,
    pub progress: Option<&'a Progress>,
}

impl<'a> Run<'a> {
    pub fn begin(terms: &Terms, role: Role<'a>) -> Result<Self> {
        let (started, &Terms { steps, overwrite, .. }) = (Instant::now(), terms);
        require!(
            steps.is_none_or(|steps| steps.start < steps.end),
            "--steps is empty; its end must be above its start"
        );
        require!(
            !(overwrite && steps.is_some()),
            "--overwrite with --steps would remove the steps of other jobs; remove the store once, \
             before they start"
        );
        let threads = Threads::within(terms.threads, terms.memory)?;
        let workers = Workers::new(threads)?;
        Ok(Self {
            control: terms.control.for_run(terms.memory, threads),
            workers,
            role,
            asked: steps.cloned().unwrap_or(0..usize::MAX),
            overwrite: overwrite && !matches!(role, Role::Worker(_)),
            started,
            token: RandomState::new().hash_one(started),
        })
    }

    pub fn task(&self) -> Option<&'a Task> {
        if let Role::Worker(task) = self.role { Some(task) } else { None }
    }

    /// On a worker, opens the grid as the leader has, but once for all tasks of the run.
    pub fn once_on_worker<T: Clone + Send + 'static>(
        &self,
        open: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        static LATEST: Mutex<Option<(u64, Box<dyn Any + Send>)>> = Mutex::new(None);
        let Some(task) = self.task() else { return open() };
        let mut latest = LATEST.lock();
        latest.take_if(|latest| latest.0 != task.run);
        if let Some(opened) = latest.as_ref().and_then(|latest| latest.1.downcast_ref::<T>()) {
            return Ok(opened.clone());
        }
        open().inspect(|opened| *latest = Some((task.run, Box::new(opened.clone()))))
    }

    /// What a grid adds to the memory of the run. The tasks of a worker share theirs.
    pub fn grid_bytes(&self, source: &GridSource, grid: &Grid) -> usize {
        if self.task().is_some() { 0 } else { source.added_bytes(grid, &self.control) }
    }

    pub fn has_cluster(&self) -> bool {
        matches!(self.role, Role::Leader(_))
    }

    /// Whether a store that was found is to go, rather than be continued.
    pub fn replaces(&self, found: &Head) -> bool {
        self.overwrite || found.is_being_removed()
    }

    /// Makes room for a new store in the place of the one that was `found`, if one was.
    pub fn vacate(&self, store: &Store, found: Option<&Head>) -> Result<()> {
        require!(
            self.task().is_none() || store.is_in_memory(),
            "{store} was removed while a cluster wrote it, or its workers cannot reach it"
        );
        let Some(found) = found else { return Ok(()) };
        require!(
            self.asked == (0..usize::MAX),
            "an --overwrite of {store} did not finish; run once without --steps, or remove it"
        );
        // Again, since another job may have got there while the input was opened.
        found
            .latest(store)?
            .filter(|old| self.replaces(old))
            .map_or(Ok(()), |old| old.remove(store))
    }

    /// Does a phase `here`, or has the cluster do it, and shows what comes of each part to `take`.
    pub fn spread<T: DeserializeOwned>(
        &self,
        Spread { phase, groups, hold, progress }: Spread,
        here: impl FnOnce() -> Result<T>,
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let task_of = |steps: Vec<usize>| {
            let is_open = |step: &usize| progress.is_some_and(|progress| !progress.is_done(*step));
            let open = steps.iter().copied().filter(is_open).collect();
            Task { phase, steps, open, ticket: hold.ticket(), run: self.token }
        };
        match self.role {
            _ if groups.is_empty() => Ok(()),
            Role::Leader(cluster) => hand_out(cluster, &groups, task_of, take, &self.control),
            _ => take(here()?),
        }
    }

    /// Warns of some rising steps, if there are any. `text` gets their number and their ranges.
    pub fn warn_of(&self, kind: WarningKind, steps: &[usize], text: impl FnOnce(String) -> String) {
        if !steps.is_empty() {
            self.control.warn(kind, text(format!("{} steps{}", steps.len(), ranges(steps))));
        }
    }

    pub fn end(&self, work: &Work, totals: &Totals, dimensions: String) -> Ran {
        if let Some(warning) = self.control.ledger.warning() {
            self.control.warn(WarningKind::Memory, warning);
        }
        // Other jobs got to the rest first.
        let skipped = work.skipped as u64 + (work.steps.len() as u64).saturating_sub(totals.new);
        let report = Report {
            steps_total: work.total as u64,
            steps_done: totals.new + totals.redone,
            steps_reread: totals.reread,
            steps_redone: totals.redone,
            steps_skipped: skipped.saturating_sub(totals.redone),
            steps_pending: work.pending as u64,
            components: totals.components,
            bytes_read: totals.bytes_read,
            bytes_written: totals.bytes_written,
            seconds: self.started.elapsed().as_secs_f64(),
            seconds_before_decoding: totals
                .first_decoded
                .map(|at| (at - self.started).as_secs_f64()),
            seconds_after_encoding: totals.last_encoded.map(|at| at.elapsed().as_secs_f64()),
            dimensions,
            warnings: self.control.warnings(),
            ..Report::default()
        };
        Ran { report, ..Ran::default() }
    }

    /// Says which done steps a [`Review`](crate::pipeline::Review) has found without their file.
    pub fn warn_of_orphans(&self, steps: &[usize]) {
        self.warn_of(WarningKind::Input, steps, |steps| {
            format!("the file that --repeated-times chose for {steps} is gone; they are kept")
        });
    }
}
