//! How a store takes in finished steps.

use super::resume::{Encoded, Finished};
use crate::control::Control;
use crate::error::Result;
use crate::resources::Workers;
use crate::store::Store;

pub(crate) enum Gathered<U> {
    Nothing,
    Unit(U),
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

    /// Whether small objects are worth handing to [`Self::write`] together.
    fn gains_by_batches(&self) -> bool {
        self.store().gains_by_batches()
    }

    fn write(&self, objects: &[&Encoded]) -> Result<()>;

    /// As [`Journal::mark`](super::Journal::mark).
    fn mark(&self, steps: &mut [Finished]) -> Result<()>;
}
