//! Finds room for sizes that metadata, a chunk or a server claims, where a failed allocation would
//! abort the process.

use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::resources::{is_allocation_limited, machine_memory};

/// Less than this is taken for granted.
const SMALL: usize = 4 << 20;
/// What must be left for the rest of the program.
const SPARE: usize = 64 << 20;

/// Bytes that decoders have been promised and may not have taken yet.
static PROMISED: AtomicUsize = AtomicUsize::new(0);

fn refusal(bytes: usize) -> String {
    format!(
        "it claims a size that takes {} MiB of memory, and there is not that much; \
         if that size is right, use smaller chunks or allow more memory",
        bytes.div_ceil(1 << 20)
    )
}

/// Untouched memory costs nothing, but counts against `ulimit -v`.
fn can_allocate(bytes: usize) -> bool {
    if !is_allocation_limited() {
        return true;
    }
    let mut probe = Vec::<u8>::new();
    let fits = probe.try_reserve_exact(bytes.saturating_add(SPARE)).is_ok();
    std::hint::black_box(&mut probe);
    fits
}

/// Fails unless so many bytes could be allocated now.
pub(super) fn check(bytes: usize) -> Result<(), String> {
    let fits = bytes < SMALL || (bytes <= machine_memory() && can_allocate(bytes));
    fits.then_some(()).ok_or_else(|| refusal(bytes))
}

/// Makes room for `more` elements.
pub(super) fn reserve<T>(elements: &mut Vec<T>, more: usize) -> Result<(), String> {
    let bytes = elements.len().saturating_add(more).saturating_mul(size_of::<T>());
    let fits = more <= elements.capacity() - elements.len()
        || (bytes <= machine_memory() / 2
            && elements.try_reserve(more).is_ok()
            && (bytes < SMALL || can_allocate(0)));
    fits.then_some(()).ok_or_else(|| refusal(bytes))
}

/// Room for other people's decoders, which allocate without asking. Held while they run.
pub(super) struct Promise(usize);

impl Promise {
    pub fn of(bytes: usize) -> Result<Self, String> {
        if bytes < SMALL {
            return Ok(Self(0));
        } else if bytes > machine_memory() {
            return Err(refusal(bytes));
        }
        // Other threads give their room back when they are done.
        for _ in 0..1000 {
            let (others, promise) = (PROMISED.fetch_add(bytes, SeqCst), Self(bytes));
            if can_allocate(others + bytes) {
                return Ok(promise);
            } else if others == 0 {
                break;
            }
            drop(promise);
            std::thread::sleep(Duration::from_millis(fastrand::u64(5..15)));
        }
        Err(refusal(bytes))
    }
}

impl Drop for Promise {
    fn drop(&mut self) {
        PROMISED.fetch_sub(self.0, SeqCst);
    }
}

/// All that a decompressor gives, unless that is more than `limit` bytes.
pub(super) fn unpack(decompressor: impl Read, limit: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read = decompressor.take(limit.saturating_add(1)).read_to_end(&mut bytes);
    if read.map_err(|error| error.to_string())? as u64 > limit {
        return Err(format!("it unpacks to more than {limit} bytes"));
    }
    Ok(bytes)
}

/// The limit for unpacking what has no known size.
pub(super) fn unknown_size_limit() -> u64 {
    machine_memory() as u64 / 16
}
