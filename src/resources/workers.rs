//! The threads that compute.

use std::fmt::Display;

use rayon::ThreadBuilder;

use super::buffers::Keeping;
use super::ledger::DATA_ONLY_BYTES;
use super::limits::memory_budget;
use crate::error::{Error, Result, catching, require};

/// A thread that waits for its helpers takes on other tasks, which deepens its stack.
const STACK_BYTES: usize = 16 << 20;

/// What a thread keeps for itself: its stack, its heap, and the state of its codecs.
const THREAD_BYTES: usize = 3 << 19;
/// So many count as part of the program.
const FIRST_THREADS: usize = 2;

/// How many threads a run has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Threads {
    pub wanted: usize,
    pub granted: usize,
}

impl Threads {
    pub const ONE: Self = Self { wanted: 1, granted: 1 };

    /// As many as asked, or as the CPUs of this process, if a quarter of the budget holds them.
    pub fn within(asked: Option<usize>, memory: Option<u64>) -> Result<Self> {
        let wanted =
            asked.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        require!((1..=4096).contains(&wanted), "--threads must be from 1 to 4096, not {wanted}");
        let further = match memory_budget(memory) {
            ..=DATA_ONLY_BYTES => 0,
            budget => budget / 4 / THREAD_BYTES,
        };
        Ok(Self { wanted, granted: wanted.min(FIRST_THREADS + further) })
    }

    pub(super) fn bytes(self) -> usize {
        self.granted.saturating_sub(FIRST_THREADS) * THREAD_BYTES
    }

    /// What those would take that were not granted.
    pub(super) fn lacking_bytes(self) -> usize {
        (self.wanted - self.granted) * THREAD_BYTES
    }

    pub fn warning(self) -> Option<String> {
        let Self { wanted, granted } = self;
        let enough = (4 * (self.bytes() + self.lacking_bytes())).div_ceil(1 << 20);
        (granted < wanted).then(|| {
            format!(
                "the memory is enough for {granted} of {wanted} threads; all of them need --memory \
                 {enough}MiB or more"
            )
        })
    }
}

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
