//! Steers how much freed memory glibc keeps. Keeping it is faster, but it counts as resident.

use std::sync::OnceLock;

use parking_lot::Mutex;

use super::limits::{address_room, own_figure};

/// The program's code, and the stacks and buffers of its threads, once all have been used.
const PROGRAM_BYTES: usize = 10 << 20;

/// The largest freed block that glibc can be made to keep.
const LARGEST_KEPT: usize = 31 << 20;
/// The largest that it keeps at first.
const USUAL_LARGEST: usize = 128 << 10;

/// The resident bytes at the start of a process that runs nothing but Cubulus.
static OWN_PROCESS: OnceLock<usize> = OnceLock::new();

/// Says that this process runs nothing but Cubulus. All its memory then counts against a budget,
/// and the allocator's settings are ours to change.
pub(crate) fn own_the_process() {
    OWN_PROCESS.get_or_init(|| own_figure("status", "VmRSS:").unwrap_or(0) << 10);
    if address_room().is_some() {
        // Each further arena reserves 64 MiB of addresses.
        glibc::limit_arenas(2);
    }
}

/// What is resident besides a job's data.
pub(super) fn overhead() -> usize {
    OWN_PROCESS.get().map_or(0, |at_start| at_start + PROGRAM_BYTES)
}

/// glibc hands large freed buffers back to the system, and every level would fault them in again.
/// It stops doing so for sizes up to that of the largest block it has seen freed, 32 MiB at most.
pub(crate) fn keep_freed_memory() -> Option<Keeping> {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| drop(std::hint::black_box(Vec::<u8>::with_capacity(LARGEST_KEPT))));
    Keeping::blocks_up_to(LARGEST_KEPT)
}

/// Lets each thread keep freed memory, but only a small share of the budget.
pub(super) fn suit_to(budget: usize, threads: usize) -> Option<Keeping> {
    let largest = (budget / 64 / threads).max(64 << 10);
    if largest >= LARGEST_KEPT {
        let keeping = keep_freed_memory();
        if OWN_PROCESS.get().is_some() && address_room().is_none() {
            glibc::keep_heaps(LARGEST_KEPT);
        }
        keeping
    } else if OWN_PROCESS.get().is_some() {
        glibc::keep_blocks_up_to(largest);
        None
    } else {
        Keeping::blocks_up_to(largest)
    }
}

/// Hands back what is free. Each thread's arena would keep the most that it has ever held.
pub(super) fn give_back() {
    if OWN_PROCESS.get().is_some() {
        glibc::trim();
    }
}

/// Dask starts its workers with a fixed threshold for trimming, and glibc then never learns to keep
/// a block, which doubles the time of a job. This lifts it for as long as any job runs.
#[derive(Debug)]
pub(crate) struct Keeping {
    trim_threshold: usize,
}

static KEEPERS: Mutex<usize> = Mutex::new(0);

fn setting(name: &str) -> Option<usize> {
    std::env::var(name).ok()?.parse().ok()
}

impl Keeping {
    fn blocks_up_to(bytes: usize) -> Option<Self> {
        let trim_threshold = setting("MALLOC_TRIM_THRESHOLD_")?;
        let mut keepers = KEEPERS.lock();
        *keepers += 1;
        glibc::keep_blocks_up_to(bytes);
        Some(Self { trim_threshold })
    }
}

impl Drop for Keeping {
    fn drop(&mut self) {
        let mut keepers = KEEPERS.lock();
        *keepers -= 1;
        if *keepers == 0 {
            let largest = setting("MALLOC_MMAP_THRESHOLD_").unwrap_or(USUAL_LARGEST);
            glibc::go_back_to(largest, self.trim_threshold);
        }
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "the standard library has no way to these settings")]
mod glibc {
    use std::ffi::c_int;

    const TRIM_THRESHOLD: c_int = -1;
    const TOP_PAD: c_int = -2;
    const MMAP_THRESHOLD: c_int = -3;
    const ARENA_MAX: c_int = -8;

    unsafe extern "C" {
        /// Takes any numbers from any thread, and ignores those that make no sense.
        safe fn mallopt(setting: c_int, value: c_int) -> c_int;
        /// Gives back only what is free, from any thread.
        safe fn malloc_trim(pad: usize) -> c_int;
    }

    pub fn limit_arenas(count: c_int) {
        mallopt(ARENA_MAX, count);
    }

    /// A thread's further heaps are unmapped as soon as they are empty, unless they are padding.
    pub fn keep_heaps(largest_block: usize) {
        keep_blocks_up_to(largest_block);
        mallopt(TOP_PAD, 2 * largest_block as c_int + (2 << 20));
    }

    pub fn keep_blocks_up_to(bytes: usize) {
        mallopt(MMAP_THRESHOLD, bytes as c_int);
        mallopt(TRIM_THRESHOLD, 2 * bytes as c_int);
    }

    pub fn trim() {
        malloc_trim(0);
    }

    pub fn go_back_to(largest_block: usize, trim_threshold: usize) {
        mallopt(MMAP_THRESHOLD, largest_block.try_into().unwrap_or(c_int::MAX));
        mallopt(TRIM_THRESHOLD, trim_threshold.try_into().unwrap_or(c_int::MAX));
        malloc_trim(0);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub fn limit_arenas(_count: i32) {}

    pub fn keep_heaps(_largest_block: usize) {}

    pub fn keep_blocks_up_to(_bytes: usize) {}

    pub fn trim() {}

    pub fn go_back_to(_largest_block: usize, _trim_threshold: usize) {}
}
