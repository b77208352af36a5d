//! How far each step of a store had got when a run looked.

use std::collections::BTreeSet;

use super::head::Head;
use super::records::{Flag, Records, State};
use crate::control::Control;
use crate::error::Result;
use crate::store::Store;

pub(crate) struct Progress {
    /// For each step, -1 unless readers are shown it as done. Zarr stores show its components.
    pub counts: Vec<i64>,
    /// The steps that were done from input that looked partly unwritten.
    pub provisional: BTreeSet<usize>,
    /// The steps that the head lists as holding no values.
    pub listed_missing: BTreeSet<usize>,
    pub records: Records,
    /// Done steps that this run is to write again in any case.
    pub reopened: BTreeSet<usize>,
}

impl Progress {
    /// The records must have been read first: what changes after that then differs from them.
    pub fn new(records: Records, mut counts: Vec<i64>, mut provisional: BTreeSet<usize>) -> Self {
        provisional.split_off(&counts.len());
        let n_steps = counts.len();
        for step in records.steps().take_while(|&step| step < n_steps) {
            let record = records.get(step);
            if record.is(Flag::Claimed) {
                counts[step] = -1;
            } else if record.is(Flag::Provisional) {
                provisional.insert(step);
            }
        }
        let (listed_missing, reopened) = Default::default();
        Self { counts, provisional, listed_missing, records, reopened }
    }

    pub fn is_shown(&self, step: usize) -> bool {
        self.counts.get(step).is_some_and(|&count| count >= 0)
    }

    /// Whether a step is stored, and nothing is left to say about it.
    pub fn is_done(&self, step: usize) -> bool {
        let is_accounted_for =
            !self.provisional.contains(&step) || self.records.get(step).is(Flag::Provisional);
        self.is_shown(step) && is_accounted_for && !self.reopened.contains(&step)
    }

    /// Whether a step is done from input that was whole.
    pub fn is_final(&self, step: usize) -> bool {
        self.is_done(step) && !self.provisional.contains(&step)
    }

    /// Whether a step will never be final, because its input is gone.
    pub fn is_gap(&self, step: usize) -> bool {
        self.records.get(step).is(Flag::Gap) && !self.is_final(step)
    }

    /// Whether a step is final, and all values of its input were missing.
    pub fn is_missing(&self, step: usize) -> bool {
        let record = self.records.get(step);
        let is_said = if record.is(Flag::Known) {
            record.is(Flag::Gap)
        } else {
            self.listed_missing.contains(&step)
        };
        is_said && self.is_final(step) && self.counts[step] == 0
    }

    /// Whether nothing can be known of a step's objects, for now or for good.
    pub fn is_unseen(&self, step: usize) -> bool {
        !self.is_final(step) || self.is_missing(step)
    }

    /// Whether whatever was stored of a step is known to be void. A step that is merely not done
    /// may turn out as it was.
    pub fn is_dropped(&self, step: usize) -> bool {
        step >= self.counts.len() || self.records.get(step).state() == State::DROPPED
    }

    /// Whether anything says that a step has a result, which replacing it would lose.
    pub fn has_result(&self, step: usize) -> bool {
        let record = self.records.get(step);
        let was_never_stored =
            record.is(Flag::Gap) && !record.is(Flag::Known) && !self.is_shown(step);
        !(self.is_blank(step) || self.is_dropped(step) || was_never_stored)
    }

    /// Whether nothing says that a step was ever stored.
    pub fn is_blank(&self, step: usize) -> bool {
        !self.is_shown(step) && self.records.get(step).state() == State::Open
    }
}

/// What is at the location of a folder of Parquet files.
pub(crate) struct Found {
    pub head: Head,
    pub records: Records,
}

impl Found {
    /// `None` if the location is vacant. It must be looked at before the labels are opened, so that
    /// it has no steps that were labelled since.
    pub fn at(store: &Store, control: &Control) -> Result<Option<Self>> {
        Head::find(store, Head::PARQUET)?.map(|head| Self::with(store, head, control)).transpose()
    }

    pub fn with(store: &Store, head: Head, control: &Control) -> Result<Self> {
        Ok(Self { records: Records::read(store, head.records(), None, control)?, head })
    }

    /// Begins a folder with this head, unless another run was first.
    pub fn begun(store: &Store, head: Head) -> Result<Self> {
        Ok(Self { records: Records::none(head.records()), head: head.create(store)? })
    }
}
