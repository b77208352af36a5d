//! What a caller and a running job tell each other: progress, warnings, and a request to stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::error::{Error, Result, catching};
use crate::resources::{Ledger, Threads};
use crate::text::escaped;

/// A handle to watch or stop a job from another thread. Clones share their state.
#[derive(Clone, Debug, Default)]
pub struct Control {
    state: Arc<State>,
    /// Set when one stage of a run fails, so that the others give up without the caller's
    /// handle being spent.
    aborted: Arc<AtomicBool>,
    /// The memory of one run.
    pub(crate) ledger: Arc<Ledger>,
}

#[derive(Debug, Default)]
struct State {
    stop: Arc<AtomicBool>,
    done: AtomicU64,
    total: AtomicU64,
    warnings: Mutex<Vec<Warning>>,
}

/// What a warning is about, for programs that treat some otherwise than others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WarningKind {
    /// A coordinate is left out, or does not look right.
    Coordinates,
    /// The grid lacks something, or may not be what it seems.
    Grid,
    /// The input may not be the dataset that was meant, or not all of it.
    Input,
    /// The budget is too small for all threads, or for each chunk to be decoded once.
    Memory,
    /// Steps wait for their input.
    Pending,
    /// Steps were done from input that is partly unwritten.
    Provisional,
    /// The storage cannot keep simultaneous jobs apart.
    Storage,
    /// No value that this run has seen is near the threshold.
    Threshold,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Warning {
    pub kind: WarningKind,
    pub text: String,
}

impl Control {
    /// Asks the job to end soon with [`Error::Interrupted`].
    pub fn stop(&self) {
        self.state.stop.store(true, Relaxed);
    }

    /// The share of the work that is done, from 0 to 1, once the job knows how much there is.
    #[must_use]
    pub fn progress(&self) -> Option<f64> {
        let total = self.state.total.load(Relaxed);
        (total > 0).then(|| (self.state.done.load(Relaxed) as f64 / total as f64).min(1.0))
    }

    /// The warnings given so far, oldest first. Control characters from data are escaped.
    #[must_use]
    pub fn warnings(&self) -> Vec<String> {
        self.state.warnings.lock().iter().map(|warning| warning.text.clone()).collect()
    }

    /// What [`Self::stop`] sets, for a signal handler.
    pub(crate) fn stop_flag(&self) -> Arc<AtomicBool> {
        self.state.stop.clone()
    }

    /// The same handle for one more run.
    pub(crate) fn for_run(&self, memory: Option<u64>, threads: Threads) -> Self {
        let ledger = Arc::new(Ledger::new(memory, threads));
        threads.warning().into_iter().for_each(|text| self.warn(WarningKind::Memory, text));
        Self { state: self.state.clone(), aborted: Arc::default(), ledger }
    }

    pub(crate) fn abort(&self) {
        self.aborted.store(true, Relaxed);
    }

    /// Lets a run go on after all of its stages have given up.
    pub(crate) fn resume(&self) {
        self.aborted.store(false, Relaxed);
    }

    pub(crate) fn check(&self) -> Result<()> {
        let stopped = self.state.stop.load(Relaxed) || self.aborted.load(Relaxed);
        if stopped { Err(Error::Interrupted) } else { Ok(()) }
    }

    pub(crate) fn expect_work(&self, total: usize) {
        self.state.done.store(0, Relaxed);
        self.state.total.store(total as u64, Relaxed);
    }

    pub(crate) fn advance(&self, work: usize) {
        self.state.done.fetch_add(work as u64, Relaxed);
    }

    #[cfg(feature = "python")]
    pub(crate) fn typed_warnings(&self) -> Vec<Warning> {
        self.state.warnings.lock().clone()
    }

    pub(crate) fn warn(&self, kind: WarningKind, text: impl Into<String>) {
        let (mut warnings, warning) =
            (self.state.warnings.lock(), Warning { kind, text: escaped(text.into()) });
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
}

/// Runs `job` on a thread of its own, and calls `tick` on this one twenty times a second meanwhile.
pub(crate) fn supervise<T: Send>(
    job: impl FnOnce() -> Result<T> + Send,
    mut tick: impl FnMut(),
) -> Result<T> {
    let (sender, receiver) = crossbeam_channel::bounded(1);
    std::thread::scope(|scope| {
        let work = move || drop(sender.send(catching(Error::Internal, job)));
        std::thread::Builder::new()
            .spawn_scoped(scope, work)
            .map_err(|error| Error::storage("start", "a thread", error))?;
        loop {
            match receiver.recv_timeout(std::time::Duration::from_millis(50)) {
                Ok(result) => return result,
                Err(_) => tick(),
            }
        }
    })
}
