//! The threads that compute.

use crate::error::{Error, Result, catching, require};

/// A thread that waits for its helpers takes on other tasks, which deepens its stack.
pub(super) const STACK_BYTES: usize = 16 << 20;

/// As many as asked, or as the CPUs granted to this process.
pub(crate) struct Workers(pub rayon::ThreadPool);

impl Workers {
    pub fn new(threads: Option<usize>) -> Result<Self> {
        let threads =
            threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        require!((1..=4096).contains(&threads), "--threads must be from 1 to 4096, not {threads}");
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(STACK_BYTES).build();
        pool.map(Self)
            .map_err(|error| Error::storage("start", format_args!("{threads} threads"), error))
    }

    pub fn count(&self) -> usize {
        self.0.current_num_threads()
    }

    /// Runs `work` with its parallel loops on these threads.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        catching(Error::Internal, || self.0.install(work))
    }
}
