//! What a process takes besides the data of its job.

use std::sync::OnceLock;

use super::limits::{address_room, own_figure};

/// The program's code, and the stacks and buffers of its first threads, once all have been used.
const PROGRAM_BYTES: usize = 10 << 20;

/// The resident bytes at the start of a process that runs nothing but Cubulus.
static OWN_PROCESS: OnceLock<usize> = OnceLock::new();

/// Says that this process runs nothing but Cubulus. All its memory then counts against a budget.
pub(crate) fn own_the_process() {
    OWN_PROCESS.get_or_init(|| own_figure("status", "VmRSS:").unwrap_or(0) << 10);
    if address_room().is_some() {
        // Each further arena reserves 64 MiB of addresses.
        glibc::limit_arenas(2);
    }
}

pub(super) fn is_own() -> bool {
    OWN_PROCESS.get().is_some()
}

/// What is resident besides a job's data.
pub(super) fn overhead() -> usize {
    OWN_PROCESS.get().map_or(0, |at_start| at_start + PROGRAM_BYTES)
}

/// Hands back the small blocks that are free. Each arena would keep the most that it has held.
pub(super) fn give_back() {
    if is_own() {
        glibc::trim();
    }
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "the standard library has no way to these calls")]
mod glibc {
    use std::ffi::c_int;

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

    pub fn trim() {
        malloc_trim(0);
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub fn limit_arenas(_count: i32) {}

    pub fn trim() {}
}
