//! A step on its way into a store.

use bytes::Bytes;

use super::records::{Flag, Record};
use crate::resources::Charge;

/// What became of a step that a run has read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    /// It was not done before.
    New,
    /// It was done, and has come out otherwise.
    Changed,
    /// It has come out the same, but is no longer provisional, or has got or lost its values.
    Settled,
    /// It was done, and has come out the same.
    Same,
    /// Another run has taken it meanwhile.
    Overtaken,
}

/// What a store notes of a step once it is written.
#[derive(Clone, Copy)]
pub(crate) struct Finished {
    pub step: usize,
    pub n_components: u32,
    /// The engine fills in what the step was read from.
    pub record: Record,
    pub fate: Fate,
}

impl Finished {
    pub fn new(step: usize, n_components: u32, record: Record) -> Self {
        Self { step, n_components, record, fate: Fate::New }
    }

    /// Whether some of its input may be still to come, so that a later run must look at it again.
    pub fn is_provisional(&self) -> bool {
        self.record.is(Flag::Provisional)
    }

    pub fn is_missing(&self) -> bool {
        self.record.is(Flag::Gap) && !self.is_provisional()
    }
}

pub(crate) struct Encoded {
    pub key: String,
    pub bytes: Bytes,
    /// Those of its unit.
    pub steps: Vec<Finished>,
    pub _charge: Charge,
}
