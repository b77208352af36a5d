//! Keeps what can be loaded again, for as long as the budget has room for it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::ledger::Ledger;
use super::shelf::Shelved;
use crate::error::Result;

/// The latest things that were loaded. Threads that want the same one wait for one load.
pub(crate) struct Cache<K, T> {
    most: usize,
    slots: Mutex<VecDeque<(K, Arc<Slot<T>>)>>,
}

type Slot<T> = Mutex<Option<Kept<T>>>;

struct Kept<T> {
    value: Arc<T>,
    last_use: Instant,
}

impl<K: PartialEq, T: Send + Sync + 'static> Cache<K, T> {
    pub const fn new(most: usize) -> Self {
        Self { most, slots: Mutex::new(VecDeque::new()) }
    }

    /// What is loaded should own a charge from [`Ledger::for_cache`].
    pub fn get(&self, ledger: &Ledger, key: K, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        self.get_fresh(ledger, key, |_| true, load)
    }

    /// Loads again in place of what is not fresh.
    pub fn get_fresh(
        &self,
        ledger: &Ledger,
        key: K,
        is_fresh: impl FnOnce(&T) -> bool,
        load: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<T>> {
        let slot = {
            let mut slots = self.slots.lock();
            let known = slots.iter().position(|slot| slot.0 == key).and_then(|at| slots.remove(at));
            slots.truncate(self.most - 1);
            slots.push_front(known.unwrap_or_else(|| (key, Arc::default())));
            slots[0].1.clone()
        };
        let mut kept = slot.lock();
        let value =
            if let Some(value) = kept.take().map(|kept| kept.value).filter(|it| is_fresh(it)) {
                value
            } else {
                let value = Arc::new(load()?);
                ledger.shelf.add(Arc::<Slot<T>>::downgrade(&slot));
                value
            };
        *kept = Some(Kept { value: value.clone(), last_use: Instant::now() });
        Ok(value)
    }

    pub fn forget(&self, key: &K) {
        self.slots.lock().retain(|slot| slot.0 != *key);
    }
}

impl<T: Send + Sync> Shelved for Slot<T> {
    fn idle_since(&self) -> Option<Instant> {
        let kept = self.try_lock()?;
        kept.as_ref().filter(|kept| Arc::strong_count(&kept.value) == 1).map(|kept| kept.last_use)
    }

    fn release(&self) {
        drop(self.try_lock().and_then(|mut kept| kept.take()));
    }
}
