//! Counts the memory that a run holds against its budget.
//!
//! What follows from the shapes of the input is charged when the run is planned. What follows from
//! the values, such as the pieces of a rough mask, is charged as it comes, before it is allocated.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::allocator;
use super::limits::memory_budget;
use crate::error::{Error, Result};

/// No process fits in so little, so a budget up to this can only be meant for the job's data.
const DATA_ONLY_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(crate) struct Ledger {
    budget: usize,
    /// What the program itself takes, if the budget leaves that out.
    uncounted: usize,
    charged: AtomicUsize,
    _keeping: Option<allocator::Keeping>,
}

/// Bytes that count against a budget until this is dropped.
#[must_use]
pub(crate) struct Charge {
    ledger: Arc<Ledger>,
    bytes: usize,
}

/// Without a limit, for work that is no part of a run.
impl Default for Ledger {
    fn default() -> Self {
        Self { budget: usize::MAX, uncounted: 0, charged: 0.into(), _keeping: None }
    }
}

impl Ledger {
    pub fn new(asked: Option<u64>, threads: usize) -> Self {
        let budget = memory_budget(asked);
        let keeping = allocator::suit_to(budget, threads);
        let uncounted = if budget <= DATA_ONLY_BYTES { allocator::overhead() } else { 0 };
        Self {
            budget,
            uncounted,
            charged: (allocator::overhead() - uncounted).into(),
            _keeping: keeping,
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
        let needed = self.charged.load(Relaxed).saturating_add(needed);
        self.budget.checked_sub(needed).ok_or_else(|| self.shortage(needed))
    }

    pub fn charge(self: &Arc<Self>, bytes: usize) -> Result<Charge> {
        let mut charge = self.nothing();
        charge.set(bytes).map(|()| charge)
    }

    pub fn nothing(self: &Arc<Self>) -> Charge {
        Charge { ledger: self.clone(), bytes: 0 }
    }

    /// The budget that would leave `more` beside all that is charged.
    pub fn budget_for(&self, more: usize) -> usize {
        self.as_budget(self.charged.load(Relaxed).saturating_add(more))
    }

    fn as_budget(&self, needed: usize) -> usize {
        needed.saturating_add(if needed > DATA_ONLY_BYTES { self.uncounted } else { 0 })
    }

    fn shortage(&self, needed: usize) -> Error {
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
        let total = |charged: usize| (charged - self.bytes).saturating_add(bytes);
        let fits = |charged| {
            Some(total(charged)).filter(|&total| bytes <= self.bytes || total <= self.ledger.budget)
        };
        let changed = self.ledger.charged.fetch_update(Relaxed, Relaxed, fits);
        changed.map_err(|charged| self.ledger.shortage(total(charged)))?;
        self.bytes = bytes;
        Ok(())
    }

    pub fn take_over(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.ledger.charged.fetch_sub(self.bytes, Relaxed);
    }
}
