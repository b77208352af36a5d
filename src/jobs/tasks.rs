//! The tasks of a job's phases, and the cluster that may do them.
//!
//! A job leads through its phases in one place, and hands each to [`Run::spread`](super::run::Run).
//! Alone, it then does the whole phase itself. With a cluster, each task opens the job again on a
//! worker and does the same for a few steps. Tasks may be repeated, which is what lets a scheduler
//! recover from a lost worker.
#![cfg_attr(not(feature = "python"), allow(dead_code, reason = "clusters come through Python"))]

use std::collections::VecDeque;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::report::Report;
use crate::control::{Control, Warning, WarningKind};
use crate::error::{Error, Result};
use crate::output::Ticket;

/// More tasks balance the load better, and each costs one opening of the stores.
const TASKS_PER_THREAD: usize = 4;
/// A cluster without workers grows by the tasks that wait, so it gets those of so many threads.
const THREADS_TO_COME: usize = 64;
/// The answer of a task comes back at once.
const GROUPS_PER_TASK: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// Reads stored labels back.
    Verify,
    Label,
    Measure,
    /// Finds the overlaps of steps with those before them.
    Compare,
    /// Writes the ids of tracked steps.
    Paint,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Task {
    pub phase: Phase,
    /// Rising.
    pub steps: Vec<usize>,
    /// Those of them that are not done, as far as the run is concerned.
    pub open: Vec<usize>,
    pub ticket: Ticket,
    /// The same in all tasks of one run.
    pub run: u64,
}

/// Runs tasks elsewhere. They and their replies travel as JSON.
pub(crate) trait Cluster: Sync {
    fn n_threads(&self) -> Result<usize>;
    fn submit(&self, task: String) -> Result<()>;
    /// The reply to the oldest task that has not been asked for, unless it takes a while.
    fn reply(&self) -> Result<Option<String>>;
}

/// The part of a job that one process does.
#[derive(Clone, Copy)]
pub(crate) enum Role<'a> {
    Alone,
    Leader(&'a dyn Cluster),
    Worker(&'a Task),
}

/// What comes of that part: a report, or for a worker its answer as JSON.
#[derive(Default)]
pub(crate) struct Ran {
    pub report: Report,
    pub answer: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Reply {
    pub answer: String,
    pub warnings: Vec<Warning>,
}

pub(crate) fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| Error::Internal(error.to_string()))
}

pub(crate) fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    let blame = |error| Error::Internal(format!("{error}; do all workers have this release?"));
    serde_json::from_str(text).map_err(blame)
}

impl Ran {
    pub(super) fn answering(answer: &impl Serialize) -> Result<Self> {
        Ok(Self { answer: to_json(answer)?, ..Self::default() })
    }
}

/// Joins `groups` of steps into tasks, and shows their answers to `take` in order. Few wait at a
/// time, however long the record is.
pub(super) fn hand_out<T: DeserializeOwned>(
    cluster: &dyn Cluster,
    groups: &[&[usize]],
    task_of: impl Fn(Vec<usize>) -> Task,
    mut take: impl FnMut(T) -> Result<()>,
    control: &Control,
) -> Result<()> {
    let n_threads = Some(cluster.n_threads()?).filter(|&n| n > 0).unwrap_or(THREADS_TO_COME);
    let mut at_once = TASKS_PER_THREAD * n_threads;
    let n_tasks = at_once.max(groups.len() / GROUPS_PER_TASK).min(groups.len());
    let cut = |task: usize| groups.len() * task / n_tasks;
    let mut left: VecDeque<usize> = (0..n_tasks).collect();
    for n_taken in 0..n_tasks {
        let Reply { answer, warnings } = loop {
            while n_tasks - left.len() < n_taken + at_once
                && let Some(task) = left.pop_front()
            {
                cluster.submit(to_json(&task_of(groups[cut(task)..cut(task + 1)].concat()))?)?;
            }
            control.check()?;
            if let Some(reply) = cluster.reply()? {
                break from_json(&reply)?;
            }
            if !left.is_empty() {
                at_once = at_once.max(TASKS_PER_THREAD * cluster.n_threads()?);
            }
        };
        // The leader has counted the pending steps of all tasks.
        for warning in warnings.into_iter().filter(|one| one.kind != WarningKind::Pending) {
            control.warn(warning.kind, warning.text);
        }
        take(from_json(&answer)?)?;
    }
    Ok(())
}
