//! Threads that wait for storage.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{Builder, Scope};

use parking_lot::Mutex;

use crate::error::{Error, Result, catching};
use crate::resources::Ledger;

const THREADS: usize = 32;
/// What a refusal allows for each input, for what is found out about it later.
const LATER_BYTES: usize = 24 << 10;

/// Maps `work` over `items` on threads of their own, for work that mostly waits for storage.
pub(crate) fn concurrently<I: Sync, T: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    on_threads(items, || THREADS, work)
}

/// The same for inputs, of which the budget may hold only a few open at a time. If it cannot hold
/// what is kept of them, the refusal reckons with those that are still to come.
pub(crate) fn for_each_input<I: Sync, T: Send>(
    ledger: &Ledger,
    inputs: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let (before, done) = (ledger.firm(), AtomicUsize::new(0));
    let work = |input: &I| {
        let mut result = work(input);
        let done = done.fetch_add(1, Relaxed);
        if let Err(Error::Memory { needed, .. }) = &mut result {
            let own = (*needed as usize).saturating_sub(before);
            let each = ledger.firm().saturating_sub(before).checked_div(done).unwrap_or(own);
            let later = (each + each / 4).saturating_mul(inputs.len() - done - 1);
            *needed =
                needed.saturating_add(later.saturating_add(LATER_BYTES * inputs.len()) as u64);
        }
        result
    };
    on_threads(inputs, || ledger.inputs_at_once().min(THREADS), work)
}

/// `most` is asked again before each item.
fn on_threads<I: Sync, T: Send>(
    items: &[I],
    most: impl Fn() -> usize + Sync,
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let next = AtomicUsize::new(0);
    let results = Mutex::new(Vec::with_capacity(items.len()));
    let do_next = || {
        let at = next.fetch_add(1, Relaxed);
        let Some(item) = items.get(at) else { return false };
        let result = catching(Error::Internal, || work(item));
        if result.is_err() {
            next.store(items.len(), Relaxed);
        }
        results.lock().push((at, result));
        true
    };
    let is_wanted =
        |number: usize| number < most().min(items.len()) && next.load(Relaxed) < items.len();
    let crew = Crew { started: 1.into(), is_wanted: &is_wanted, do_next: &do_next };
    std::thread::scope(|scope| crew.work(scope, 0));
    let mut results = results.into_inner();
    results.sort_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Threads that start each other for as long as there is work for more.
struct Crew<'a> {
    started: AtomicUsize,
    /// Of the thread with a number.
    is_wanted: &'a (dyn Fn(usize) -> bool + Sync),
    /// Says whether there was an item left.
    do_next: &'a (dyn Fn() -> bool + Sync),
}

impl Crew<'_> {
    fn work<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>, number: usize) {
        let one_more = |started: usize| (self.is_wanted)(started).then_some(started + 1);
        while number == 0 || (self.is_wanted)(number) {
            for helper in
                (0..2).map_while(|_| self.started.fetch_update(Relaxed, Relaxed, one_more).ok())
            {
                // If the system refuses a thread, the others do its share.
                let _ = Builder::new().spawn_scoped(scope, move || self.work(scope, helper));
            }
            if !(self.do_next)() {
                return;
            }
        }
    }
}
