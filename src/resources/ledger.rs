//! Counts the memory that a run holds against its budget.
//!
//! What follows from the shapes of the input is charged when the run is planned. What follows from
//! the values, such as the pieces of a rough mask, is charged as it comes, before it is allocated.
//! So is metadata. Caches give way to all else, but for the room to load their largest entry again.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::limits::{DATA_ONLY_BYTES, memory_budget};
use super::shelf::Shelf;
use super::threads::Threads;
use super::{buffers, process};
use crate::error::{Error, Result};

/// What one input's metadata is taken to need, until one has been opened.
const LIKELY_ENTRY_BYTES: usize = 4 << 20;
/// What a refusal of metadata allows for the job itself, which is not known yet.
const LIKELY_JOB_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(crate) struct Ledger {
    budget: usize,
    /// What the program itself takes, if the budget leaves that out.
    uncounted: usize,
    charged: AtomicUsize,
    /// The part of that which caches hold, and the most that one entry has taken.
    cached: AtomicUsize,
    largest_entry: AtomicUsize,
    /// What caches have let go since memory was last handed back to the system.
    released: AtomicUsize,
    pub(super) shelf: Shelf,
    threads: Threads,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Job,
    Metadata,
    Cache,
}

/// Bytes that count against a budget until this is dropped.
#[must_use]
pub(crate) struct Charge {
    ledger: Arc<Ledger>,
    bytes: usize,
    purpose: Purpose,
}

/// A value that counts against a budget for as long as it lives.
pub(crate) struct Charged<T> {
    value: T,
    _charge: Charge,
}

impl<T> std::ops::Deref for Charged<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// Without a limit, for work that is no part of a run.
impl Default for Ledger {
    fn default() -> Self {
        let (uncounted, charged, cached, largest_entry, released, shelf) = Default::default();
        Self {
            budget: usize::MAX,
            uncounted,
            charged,
            cached,
            largest_entry,
            released,
            shelf,
            threads: Threads::ONE,
        }
    }
}

impl Ledger {
    pub fn new(asked: Option<u64>, threads: Threads) -> Self {
        let budget = memory_budget(asked);
        let uncounted = if budget <= DATA_ONLY_BYTES { process::overhead() } else { 0 };
        let charged = (process::overhead() - uncounted + threads.bytes()).into();
        let ledger = Self { budget, uncounted, charged, threads, ..Self::default() };
        ledger.fit_buffers();
        ledger
    }

    /// Idle buffers give way to all that is charged.
    fn fit_buffers(&self) {
        if self.budget < usize::MAX {
            buffers::fit_into(self.budget.saturating_sub(self.charged.load(Relaxed)));
        }
    }

    pub fn is_for_data_only(&self) -> bool {
        self.budget <= DATA_ONLY_BYTES
    }

    pub fn warning(&self) -> Option<String> {
        (self.uncounted > 0).then(|| {
            format!(
                "so small a budget holds only for the data; the program itself takes about {} MiB",
                self.uncounted >> 20
            )
        })
    }

    /// The bytes that are left after `needed`, or else the refusal of a job that needs so many.
    pub fn spare_after(&self, needed: usize) -> Result<usize> {
        let least = self.least_with(needed);
        let spare = self.budget.checked_sub(least).ok_or_else(|| self.shortage(least))?;
        Ok(spare.min(self.budget.saturating_sub(self.charged.load(Relaxed).saturating_add(needed))))
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Result<Charge> {
        let mut charge = self.nothing();
        charge.set(bytes).map(|()| charge)
    }

    pub fn nothing(self: &Arc<Self>) -> Charge {
        Charge { ledger: self.clone(), bytes: 0, purpose: Purpose::Job }
    }

    pub fn for_metadata(self: &Arc<Self>) -> Charge {
        Charge { ledger: self.clone(), bytes: 0, purpose: Purpose::Metadata }
    }

    /// A charge for metadata that stays.
    pub fn hold(self: &Arc<Self>, bytes: usize) -> Result<Charge> {
        let mut charge = self.for_metadata();
        charge.set(bytes).map(|()| charge)
    }

    /// A charge for an entry of a cache.
    pub fn for_cache(self: &Arc<Self>, bytes: usize) -> Result<Charge> {
        let mut charge = Charge { ledger: self.clone(), bytes: 0, purpose: Purpose::Cache };
        charge.set(bytes).map(|()| charge)
    }

    /// The share of the budget for caches.
    pub fn cache_room(&self) -> usize {
        self.budget / 8
    }

    /// How many inputs may be looked into at once, so that none pushes another out of the caches.
    pub fn inputs_at_once(&self) -> usize {
        let room = self.cache_room().min(self.budget.saturating_sub(self.least_with(0)));
        let each = Some(self.largest_entry.load(Relaxed)).filter(|&bytes| bytes > 0);
        (room / each.unwrap_or(LIKELY_ENTRY_BYTES)).max(1)
    }

    /// What is charged and cannot be let go.
    pub fn firm(&self) -> usize {
        self.charged.load(Relaxed).saturating_sub(self.cached.load(Relaxed))
    }

    fn least_with(&self, more: usize) -> usize {
        (self.firm() + self.largest_entry.load(Relaxed)).saturating_add(more)
    }

    /// The budget that would leave `more` beside all that is charged.
    pub fn budget_for(&self, more: usize) -> usize {
        // Caches take their share of any budget.
        let cached = self.cached.load(Relaxed);
        let growth = if cached > self.cache_room() / 2 { self.least_with(more) / 7 } else { 0 };
        self.as_budget(self.least_with(more).saturating_add(cached + growth))
    }

    /// Charges `more`, after letting go of what caches must give up for it.
    fn take(&self, more: usize, purpose: Purpose, in_all: usize) -> Result<(), usize> {
        let largest = self.largest_entry.load(Relaxed);
        let is_cached = purpose == Purpose::Cache;
        let least = self.least_with(if is_cached { in_all.saturating_sub(largest) } else { more });
        if least > self.budget {
            return Err(least);
        }
        // The variables of a job take turns, so a few entries may stay however large they are.
        let room = self.cache_room().max(largest.max(in_all).saturating_mul(3));
        while is_cached && self.cached.load(Relaxed) + more > room && self.shelf.release_oldest() {}
        let fits = |charged: usize| charged.checked_add(more).filter(|&total| total <= self.budget);
        while let Err(charged) = self.charged.fetch_update(Relaxed, Relaxed, fits) {
            self.shelf.release_oldest().then_some(()).ok_or(charged.saturating_add(more))?;
        }
        if is_cached {
            self.cached.fetch_add(more, Relaxed);
            self.largest_entry.fetch_max(in_all, Relaxed);
        }
        Ok(())
    }

    fn as_budget(&self, needed: usize) -> usize {
        if needed <= DATA_ONLY_BYTES {
            return needed;
        }
        // A larger budget brings more threads, which take up to a quarter of it.
        let needed = needed.saturating_add(self.uncounted);
        let for_threads =
            (needed.saturating_sub(self.threads.bytes()) / 3).saturating_sub(self.threads.bytes());
        needed.saturating_add(for_threads.min(self.threads.lacking_bytes()))
    }

    fn shortage(&self, needed: usize) -> Error {
        // What is resident at the start differs a little from run to run.
        let is_varying = process::overhead() > 0 && needed > DATA_ONLY_BYTES;
        let needed = needed.saturating_add(if is_varying { needed / 24 } else { 0 });
        let (needed, allowed) = (self.as_budget(needed) as u64, self.budget as u64);
        Error::Memory { needed, allowed, is_midway: false }
    }
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Changes the bytes. Only more of them can fail, which leaves them as they were.
    pub fn set(&mut self, bytes: usize) -> Result<()> {
        let Self { ledger, purpose, .. } = self;
        if bytes > self.bytes {
            ledger.take(bytes - self.bytes, *purpose, bytes).map_err(|needed| {
                let later = if *purpose == Purpose::Job {
                    0
                } else {
                    needed / 2 + bytes / 2 + LIKELY_JOB_BYTES
                };
                ledger.shortage(needed.saturating_add(later))
            })?;
        } else {
            let less = self.bytes - bytes;
            ledger.charged.fetch_sub(less, Relaxed);
            if *purpose == Purpose::Cache {
                ledger.cached.fetch_sub(less, Relaxed);
                if ledger.released.fetch_add(less, Relaxed) + less > ledger.cache_room() {
                    ledger.released.store(0, Relaxed);
                    process::give_back();
                }
            }
        }
        ledger.fit_buffers();
        self.bytes = bytes;
        Ok(())
    }

    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.set(self.bytes.saturating_add(bytes))
    }

    pub fn with<T>(self, value: T) -> Charged<T> {
        Charged { value, _charge: self }
    }

    pub fn take_over(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let _ = self.set(0);
    }
}
