//! The threads that compute.

use std::fmt::Display;

use rayon::ThreadBuilder;

use super::buffers::Keeping;
use super::threads::Threads;
use crate::error::{Error, Result, catching};

/// A thread that waits for its helpers takes on other tasks, which deepens its stack.
const STACK_BYTES: usize = 16 << 20;

/// Starts one thread, which starts the others, so that the job need not wait for them all. If the
/// system refuses those, the rest do their share.
fn start(mut threads: Vec<ThreadBuilder>) -> std::io::Result<()> {
    let Some(own) = threads.pop() else { return Ok(()) };
    let run = move || {
        let half = threads.split_off(threads.len() / 2);
        let _ = start(half).and(start(threads));
        own.run();
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(run).map(drop)
}

pub(crate) struct Workers {
    pub pool: rayon::ThreadPool,
    _keeping: Keeping,
}

impl Workers {
    /// For work without a budget of its own.
    pub fn as_asked(threads: Option<usize>) -> Result<Self> {
        Self::new(Threads::within(threads, None)?)
    }

    pub fn new(Threads { granted, .. }: Threads) -> Result<Self> {
        let keeping = Keeping::new();
        let failed =
            |error: &dyn Display| Error::storage("start", format_args!("{granted} threads"), error);
        let mut threads = Vec::new();
        let list = |thread| {
            threads.push(thread);
            Ok(())
        };
        let pool = rayon::ThreadPoolBuilder::new().num_threads(granted).spawn_handler(list).build();
        let pool = pool.map_err(|error| failed(&error))?;
        start(threads).map_err(|error| failed(&error))?;
        Ok(Self { pool, _keeping: keeping })
    }

    pub fn count(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Runs `work` with its parallel loops on these threads.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        catching(Error::Internal, || self.pool.install(work))
    }
}
