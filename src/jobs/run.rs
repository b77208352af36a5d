//! What the jobs that stream steps into a store have in common.

use std::ops::Range;
use std::time::Instant;

use super::report::Report;
use crate::control::{Control, WarningKind};
use crate::error::{Result, require};
use crate::pipeline::{Totals, Work};
use crate::resources::Workers;
use crate::store::Store;

/// How far a job is to go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    AllSteps,
    /// Creates or extends the output, and leaves the steps to other jobs.
    SetUp,
    /// One of those other jobs, which looks at no step beyond its own.
    Share,
}

pub(crate) struct Ran {
    pub report: Report,
    /// After [`Goal::SetUp`], the steps to do, in ranges that are cheap to do apart.
    #[cfg_attr(not(feature = "python"), allow(dead_code, reason = "it is for Dask"))]
    pub left: Vec<Range<usize>>,
    /// How many of those steps are not done; in tracking, how many were done before.
    #[cfg_attr(not(feature = "python"), allow(dead_code, reason = "it is for Dask"))]
    pub n_open: usize,
}

pub(super) struct Run {
    pub control: Control,
    pub workers: Workers,
    started: Instant,
}

impl Run {
    pub fn begin(
        steps: Option<&Range<usize>>,
        overwrite: bool,
        (threads, memory): (Option<usize>, Option<u64>),
        control: &Control,
    ) -> Result<Self> {
        let started = Instant::now();
        require!(
            steps.is_none_or(|steps| steps.start < steps.end),
            "--steps is empty; its end must be above its start"
        );
        require!(
            !(overwrite && steps.is_some()),
            "--overwrite with --steps would remove the steps of other jobs; remove the store once, \
             before they start"
        );
        let workers = Workers::new(threads)?;
        Ok(Self { control: control.for_run(memory, workers.count()), workers, started })
    }

    /// Ends a run that has left its steps to others.
    pub fn leave(&self, work: &Work, left: Vec<Range<usize>>, dimensions: String) -> Ran {
        Ran {
            report: self.report(work, &Totals::default(), dimensions),
            left,
            n_open: work.steps.len(),
        }
    }

    /// Ends a run that has been through its steps.
    pub fn end(&self, work: &Work, totals: &Totals, dimensions: String) -> Ran {
        let mut report = self.report(work, totals, dimensions);
        // Other jobs got to these first.
        report.steps_skipped += (work.steps.len() as u64).saturating_sub(totals.new);
        report.steps_skipped = report.steps_skipped.saturating_sub(totals.redone);
        Ran { report, left: Vec::new(), n_open: 0 }
    }

    fn report(&self, work: &Work, totals: &Totals, dimensions: String) -> Report {
        if let Some(warning) = self.control.ledger.warning() {
            self.control.warn(WarningKind::Memory, warning);
        }
        Report {
            steps_total: work.total as u64,
            steps_done: totals.new + totals.redone,
            steps_reread: totals.reread,
            steps_redone: totals.redone,
            steps_skipped: work.skipped as u64,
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
        }
    }
}

/// Fails if a job on some of the steps would have to finish the removal of a store.
pub(super) fn check_may_remove(steps: Option<&Range<usize>>, store: &Store) -> Result<()> {
    require!(
        steps.is_none(),
        "an --overwrite of {store} did not finish; run once without --steps, or remove the store"
    );
    Ok(())
}
