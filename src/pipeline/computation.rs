//! What a job makes of the values that the engine streams past it.

use super::tile::Tile;
use crate::error::Result;
use crate::output::Finished;
use crate::store::Chunk;

/// Every method runs on the threads that compute, for many steps and tiles at once.
pub(crate) trait Computation: Sync {
    /// What is known of a step while its tiles come in.
    type State: Send + Sync;
    type Outcome: Send;

    /// Runs while the first chunks are read and decoded, and ends before any tile is added.
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    /// Whether a step needs its values. If not, it is finished without a tile.
    fn reads(&self, _step: usize) -> bool {
        true
    }

    /// A chunk that has been read already, if this one has.
    fn take_read(&self, _source: usize, _file: usize, _index: &[usize]) -> Option<Chunk> {
        None
    }

    /// Should be cheap: it runs on the one thread that admits tiles.
    fn begin(&self, step: usize) -> Self::State;

    /// `states` are those of the tile's steps. Dropping the tile frees its values.
    fn add(&self, states: &[Self::State], tile: Tile) -> Result<()>;

    fn finish(&self, state: Self::State) -> Result<(Finished, Self::Outcome)>;
}
