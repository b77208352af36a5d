//! Keeps the large buffers that a run has freed, for its next chunk or level.
//!
//! System allocators hand such buffers back at once, and each is then faulted in again under a lock
//! that all threads share. Buffers are made in many places, decoders of other crates among them, so
//! the pool stands in for the allocator of the command and of the Python module.
//!
//! Idle buffers may fill half of what the budget has left, and go when the last run ends.

#![expect(unsafe_code, reason = "an allocator deals in raw memory")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

/// The sizes that are kept. The system does well with smaller ones, and can grow larger ones in
/// place.
const SMALLEST: usize = 4 << 10;
const LARGEST: usize = 32 << 20;
/// From this size on buffers are mapped, so that one which is let go is no longer resident.
const MAPPED: usize = 128 << 10;
/// What every allocator aligns to.
const ALIGNMENT: usize = 16;
const HUGE_PAGE: usize = 2 << 20;
/// Huge pages are resident in whole, so they are asked for only while so much may lie idle.
const AMPLE_BYTES: usize = 128 << 20;
/// So much may lie idle in the wrong sizes, beside half of what is in use.
const SLACK_BYTES: usize = 16 << 20;

/// Four sizes from each power of two to the next.
const N_SIZES: usize = 4 * (LARGEST / SMALLEST).ilog2() as usize + 1;

/// The address of the latest idle buffer of a size, or 0. Each begins with that of the one before.
#[repr(align(128))]
struct Idle(Mutex<usize>);

static IDLE: [Idle; N_SIZES] = [const { Idle(Mutex::new(0)) }; N_SIZES];
static IDLE_BYTES: AtomicUsize = AtomicUsize::new(0);
/// Those of all buffers of these sizes, idle or not.
static ALL_BYTES: AtomicUsize = AtomicUsize::new(0);
static MOST_IDLE_BYTES: AtomicUsize = AtomicUsize::new(0);
static RUNS: AtomicUsize = AtomicUsize::new(0);

/// The allocator of the command and of the Python module.
pub struct Buffers;

/// Freed buffers are kept for as long as any of these lives.
pub(crate) struct Keeping(());

impl Keeping {
    pub fn new() -> Self {
        if RUNS.fetch_add(1, Relaxed) == 0 {
            MOST_IDLE_BYTES.store(super::limits::memory_budget(None) / 2, Relaxed);
        }
        Self(())
    }
}

impl Drop for Keeping {
    fn drop(&mut self) {
        if RUNS.fetch_sub(1, Relaxed) == 1 && !super::process::is_own() {
            MOST_IDLE_BYTES.store(0, Relaxed);
            shrink_to(0);
        }
    }
}

/// Says how much of its budget a run has left.
pub(super) fn fit_into(spare: usize) {
    if RUNS.load(Relaxed) > 0 {
        MOST_IDLE_BYTES.store(spare / 2, Relaxed);
        shrink_to(spare / 2);
    }
}

/// Lets idle buffers go, the largest first.
fn shrink_to(idle_bytes: usize) {
    for size in (0..N_SIZES).rev().map(Size) {
        loop {
            if IDLE_BYTES.load(Relaxed) <= idle_bytes {
                return;
            }
            let Some(buffer) = size.take() else { break };
            // SAFETY: it was idle, so it is of this size and nothing else points to it.
            unsafe { size.release(buffer) };
        }
    }
}

/// The place of a size among those that are kept.
#[derive(Clone, Copy, PartialEq)]
struct Size(usize);

impl Size {
    /// The least that holds a layout.
    fn of(layout: Layout) -> Option<Self> {
        let is_kept = (SMALLEST..=LARGEST).contains(&layout.size()) && layout.align() <= ALIGNMENT;
        is_kept.then(|| {
            let doublings = (layout.size() / SMALLEST).ilog2() as usize;
            Self(4 * doublings + layout.size().div_ceil((SMALLEST / 4) << doublings) - 4)
        })
    }

    fn bytes(self) -> usize {
        ((4 + self.0 % 4) * (SMALLEST / 4)) << (self.0 / 4)
    }

    fn layout(self) -> Layout {
        // SAFETY: the alignment is a power of two, and the size is at most `LARGEST`.
        unsafe { Layout::from_size_align_unchecked(self.bytes(), ALIGNMENT) }
    }

    /// It never waits: the holder may have been descheduled, or be gone after a fork.
    fn lock(self) -> Option<MutexGuard<'static, usize>> {
        (0..64).find_map(|_| IDLE[self.0].0.try_lock().inspect_err(|_| std::hint::spin_loop()).ok())
    }

    fn take(self) -> Option<*mut u8> {
        let mut latest = self.lock().filter(|latest| **latest != 0)?;
        let buffer = std::ptr::with_exposed_provenance_mut::<usize>(*latest);
        // SAFETY: an idle buffer is the pool's alone, and `keep` has written its first word.
        *latest = unsafe { buffer.read() };
        IDLE_BYTES.fetch_sub(self.bytes(), Relaxed);
        Some(buffer.cast())
    }

    /// # Safety
    /// The buffer must be of this size, and no longer in use.
    unsafe fn keep(self, buffer: *mut u8) {
        let fits = IDLE_BYTES.load(Relaxed) + self.bytes() <= MOST_IDLE_BYTES.load(Relaxed);
        // SAFETY: as the caller promises. Every size has room for a word.
        unsafe {
            let Some(mut latest) = fits.then(|| self.lock()).flatten() else {
                return self.release(buffer);
            };
            buffer.cast::<usize>().write_unaligned(*latest);
            *latest = buffer.expose_provenance();
            IDLE_BYTES.fetch_add(self.bytes(), Relaxed);
        }
    }

    /// A new buffer, which holds zeros if it is mapped; or null.
    fn obtain(self) -> *mut u8 {
        let in_use = ALL_BYTES.load(Relaxed).saturating_sub(IDLE_BYTES.load(Relaxed));
        let idle = IDLE_BYTES.load(Relaxed);
        if self.bytes() >= MAPPED && idle > in_use / 2 + SLACK_BYTES {
            shrink_to(idle.saturating_sub(self.bytes()));
        }
        // SAFETY: the layout is not empty, and a mapping at no given address replaces nothing.
        let buffer = or_after_shrinking(self.bytes(), || unsafe {
            if self.bytes() < MAPPED {
                return System.alloc(self.layout());
            }
            let access = ProtFlags::READ | ProtFlags::WRITE;
            let mapped = mmap_anonymous(null_mut(), self.bytes(), access, MapFlags::PRIVATE);
            mapped.map_or(null_mut(), <*mut _>::cast)
        });
        ALL_BYTES.fetch_add(if buffer.is_null() { 0 } else { self.bytes() }, Relaxed);
        buffer
    }

    /// # Safety
    /// As for [`Self::keep`].
    unsafe fn release(self, buffer: *mut u8) {
        ALL_BYTES.fetch_sub(self.bytes(), Relaxed);
        // SAFETY: `obtain` has made it in the same way, since its size decides that.
        unsafe {
            if self.bytes() < MAPPED {
                System.dealloc(buffer, self.layout());
            } else {
                let _ = munmap(buffer.cast(), self.bytes());
            }
        }
    }
}

/// Gets so many bytes from the system, which may have them only once the idle ones are back.
#[inline]
fn or_after_shrinking(bytes: usize, obtain: impl Fn() -> *mut u8) -> *mut u8 {
    let mut buffer = obtain();
    if buffer.is_null() {
        shrink_to(0);
        buffer = obtain();
    }
    if bytes >= HUGE_PAGE && !buffer.is_null() && MOST_IDLE_BYTES.load(Relaxed) >= AMPLE_BYTES {
        ask_for_huge_pages(buffer, bytes);
    }
    buffer
}

#[cfg(target_os = "linux")]
fn ask_for_huge_pages(buffer: *mut u8, bytes: usize) {
    let before = buffer.addr() % SMALLEST;
    let advice = rustix::mm::Advice::LinuxHugepage;
    // SAFETY: this advice changes no contents.
    let _ =
        unsafe { rustix::mm::madvise(buffer.wrapping_sub(before).cast(), before + bytes, advice) };
}

#[cfg(not(target_os = "linux"))]
fn ask_for_huge_pages(_buffer: *mut u8, _bytes: usize) {}

// SAFETY: a layout always goes the same way, to the system or to one size, which is large enough
// and aligned for it. A buffer is in one list at most, and only while it is not in use.
unsafe impl GlobalAlloc for Buffers {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match Size::of(layout) {
            Some(size) => size.take().unwrap_or_else(|| size.obtain()),
            None => or_after_shrinking(layout.size(), || unsafe { System.alloc(layout) }),
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(size) = Size::of(layout) else {
            return or_after_shrinking(layout.size(), || unsafe { System.alloc_zeroed(layout) });
        };
        let used = size.take();
        let buffer = used.unwrap_or_else(|| size.obtain());
        if !buffer.is_null() && (used.is_some() || size.bytes() < MAPPED) {
            unsafe { buffer.write_bytes(0, layout.size()) };
        }
        buffer
    }

    #[inline]
    unsafe fn dealloc(&self, buffer: *mut u8, layout: Layout) {
        match Size::of(layout) {
            Some(size) => unsafe { size.keep(buffer) },
            None => unsafe { System.dealloc(buffer, layout) },
        }
    }

    unsafe fn realloc(&self, buffer: *mut u8, old: Layout, bytes: usize) -> *mut u8 {
        unsafe {
            let new = Layout::from_size_align_unchecked(bytes, old.align());
            match [old, new].map(Size::of) {
                [None, None] => or_after_shrinking(bytes, || System.realloc(buffer, old, bytes)),
                [old, new] if old == new => buffer,
                _ => {
                    let moved = self.alloc(new);
                    if !moved.is_null() {
                        buffer.copy_to_nonoverlapping(moved, bytes.min(old.size()));
                        self.dealloc(buffer, old);
                    }
                    moved
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_layout_gets_the_least_size_that_holds_it() {
        let of = |bytes| Size::of(Layout::array::<u8>(bytes).unwrap()).map(|size| size.0);
        for at in 0..N_SIZES {
            let bytes = Size(at).bytes();
            assert_eq!(of(bytes), Some(at));
            assert_eq!(of(bytes + 1), Some(at + 1).filter(|&next| next < N_SIZES));
        }
        assert_eq!((of(SMALLEST - 1), Size(N_SIZES - 1).bytes()), (None, LARGEST));
    }

    #[test]
    fn buffers_keep_their_contents_apart_on_any_thread() {
        let _keeping = Keeping::new();
        let shuffle = |seed: u64| unsafe {
            let (mut random, mut held) = (fastrand::Rng::with_seed(seed), Vec::new());
            let mut sizes = random.fork();
            let mut layout = || {
                let most = 1 << sizes.usize(8..20);
                Layout::array::<u8>(sizes.usize(1..most)).unwrap()
            };
            let holds = |buffer: *mut u8, len, byte| {
                std::slice::from_raw_parts(buffer, len).iter().all(|&own| own == byte)
            };
            for _ in 0..300 {
                let (first, second, byte) = (layout(), layout(), random.u8(1..));
                let buffer = Buffers.alloc_zeroed(first);
                assert!(holds(buffer, first.size(), 0));
                buffer.write_bytes(byte, first.size());
                let buffer = Buffers.realloc(buffer, first, second.size());
                held.push((buffer, second, first.size().min(second.size()), byte));
                if held.len() > 8 {
                    let (buffer, layout, len, byte) = held.swap_remove(random.usize(..8));
                    assert!(holds(buffer, len, byte));
                    Buffers.dealloc(buffer, layout);
                }
            }
        };
        std::thread::scope(|scope| {
            (0..4).for_each(|seed| drop(scope.spawn(move || shuffle(seed))));
        });
    }
}
