//! The entries of all caches, so that the budget can take back the oldest.

use std::sync::Weak;
use std::time::Instant;

use parking_lot::Mutex;

pub(super) trait Shelved: Send + Sync {
    /// `None` if there is nothing, or if it is in use.
    fn idle_since(&self) -> Option<Instant>;
    fn release(&self);
}

/// What all caches of a run hold.
#[derive(Debug, Default)]
pub(super) struct Shelf(Mutex<Vec<Weak<dyn Shelved>>>);

impl Shelf {
    pub fn add(&self, slot: Weak<dyn Shelved>) {
        let mut slots = self.0.lock();
        if slots.len() == slots.capacity() {
            slots.retain(|slot| slot.strong_count() > 0);
        }
        slots.push(slot);
    }

    /// Lets go of what has been idle for longest, and says whether there was anything.
    pub fn release_oldest(&self) -> bool {
        let mut slots = self.0.lock();
        let idle = |at: usize| Some((slots[at].upgrade()?.idle_since()?, at));
        let Some((_, at)) = (0..slots.len()).filter_map(idle).min() else { return false };
        slots.swap_remove(at).upgrade().inspect(|slot| slot.release());
        true
    }
}
