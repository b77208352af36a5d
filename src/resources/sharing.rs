//! Lets a task keep its loops to its own thread while other tasks wait for one.
//!
//! rayon's threads take parts of running loops before new tasks, and the thread that then waits for
//! its loop begins a new task on top of it. With many threads, early steps end up buried under late
//! ones, and all finish together.

use std::cell::Cell;

use rayon::iter::{IndexedParallelIterator, MinLen};

thread_local! {
    static IS_ALONE: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn is_alone() -> bool {
    IS_ALONE.get()
}

/// Runs `work`, whose [`Shared`] loops stay on this thread if it `is_alone`.
pub(crate) fn alone_if<T>(is_alone: bool, work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_ALONE.set(self.0);
        }
    }
    let _restore = Restore(IS_ALONE.replace(is_alone));
    work()
}

pub(crate) trait Shared: IndexedParallelIterator {
    /// Shares a loop out in parts of at least so many items, unless the task is alone.
    fn shared(self, least: usize) -> MinLen<Self> {
        self.with_min_len(if is_alone() { usize::MAX } else { least })
    }
}

impl<T: IndexedParallelIterator> Shared for T {}
