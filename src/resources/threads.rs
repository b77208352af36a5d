//! How many threads a budget holds.

use super::limits::{DATA_ONLY_BYTES, memory_budget};
use crate::error::{Result, require};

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
