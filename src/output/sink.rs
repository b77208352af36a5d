//! How a store takes in finished steps.

use bytes::Bytes;

use super::records::{Flag, Record};
use crate::control::Control;
use crate::error::Result;
use crate::resources::{Charge, Workers};
use crate::store::Store;

/// What became of a step that a run has read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    /// It was not done before.
    New,
    /// It was done, and has come out otherwise.
    Changed,
    /// It was provisional, and has come out the same for good.
    Settled,
    /// It was done, and has come out the same.
    Same,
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
}

pub(crate) struct Encoded {
    pub key: String,
    pub bytes: Bytes,
    pub _charge: Charge,
}

pub(crate) enum Gathered<U> {
    Nothing,
    Unit(Vec<Finished>, U),
    /// A step that is stored as it should be, and has only to be marked.
    Stored(Finished),
}

/// Steps come in any order. They are gathered into *units*, each of which is encoded and written
/// as a fixed number of objects. Only then are its steps marked as done.
pub(crate) trait Sink: Sync {
    /// What was computed of one step.
    type Outcome: Send;
    type Unit: Send + Sync;

    fn store(&self) -> &Store;

    /// Runs beside the first steps, and before any is marked.
    fn prepare(&self, _workers: &Workers, _control: &Control) -> Result<()> {
        Ok(())
    }

    /// It may wait for storage.
    fn gather(&self, finished: Finished, outcome: Self::Outcome) -> Result<Gathered<Self::Unit>>;

    /// A sink that takes steps in order may have more that were waiting for the one just gathered.
    fn gather_more(&self) -> Result<Gathered<Self::Unit>> {
        Ok(Gathered::Nothing)
    }

    fn n_objects(&self) -> usize {
        1
    }

    /// The progress that [`Self::encode`] reports for one step.
    fn work_per_step(&self) -> usize {
        0
    }

    /// One of a unit's objects. It runs on the threads that compute.
    fn encode(&self, unit: &Self::Unit, object: usize, control: &Control) -> Result<Encoded>;

    /// Whether [`Self::write`] stores objects just as they are, so that several can go together.
    fn writes_plainly(&self) -> bool {
        true
    }

    /// Stores an object of the unit with these steps, and returns the bytes written.
    fn write(&self, object: Encoded, _steps: &[Finished], _control: &Control) -> Result<usize> {
        let len = object.bytes.len();
        self.store().write(&object.key, object.bytes).map(|()| len)
    }

    /// Makes what was written of these steps durable, and then records them as done.
    fn mark(&self, steps: &[Finished]) -> Result<()>;
}
