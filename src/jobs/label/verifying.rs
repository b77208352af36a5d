//! Reads stored labels back, to find the steps whose chunks are lost or damaged.

use parking_lot::Mutex;

use crate::control::Control;
use crate::error::Result;
use crate::label::Digest;
use crate::output::labels::{LabelStore, Progress};
use crate::output::{Finished, Record};
use crate::pipeline::{Computation, Engine, Source, Tile};
use crate::resources::Workers;
use crate::store::{Store, view};

struct Verifying;

#[derive(Default)]
struct Seen {
    digest: Digest,
    highest: u32,
    lacks_chunk: bool,
}

/// Returns those of the rising, done `steps` that are not stored as their count and record say.
/// The others that have no record are taken to have one, of their labels alone.
pub(super) fn damaged_steps(
    store: &Store,
    steps: &[usize],
    progress: &mut Progress,
    engine: &Engine,
    workers: &Workers,
    control: &Control,
) -> Result<Vec<usize>> {
    if steps.is_empty() {
        return Ok(Vec::new());
    }
    let labels = workers.run(|| LabelStore::open(store, control))?;
    let mut source = Source::stepping(&labels.field, 0..labels.field.axes.n_levels());
    (source.is_recorded, source.tolerates_damage) = (false, true);
    let engine = engine.beside(vec![source])?;
    let mut damaged = Vec::new();
    for (Finished { step, n_components, record, .. }, is_whole) in
        engine.compute(steps, &Verifying)?
    {
        let expected = progress.records.get(step).known_outcome();
        let is_sound = is_whole
            && i64::from(n_components) == progress.counts[step]
            && expected.is_none_or(|outcome| outcome == record.outcome);
        if !is_sound {
            damaged.push(step);
        } else if expected.is_none() {
            progress.records.assume(step, record);
        }
    }
    damaged.sort_unstable();
    Ok(damaged)
}

impl Computation for Verifying {
    type State = (usize, Mutex<Seen>);
    /// Whether all chunks could be read.
    type Outcome = bool;

    fn begin(&self, step: usize) -> Self::State {
        (step, Mutex::default())
    }

    fn add(&self, steps: &[Self::State], tile: Tile) -> Result<()> {
        for (number, (_, seen)) in steps.iter().enumerate() {
            for level in tile.rows.clone() {
                let row = tile.row(0, number, level, &tile.cells);
                let labels = view::<u32>(&row.stored);
                let digest = Digest::of_labels(level, tile.cells.start, &labels);
                let highest = labels.iter().fold(0, |highest, &label| label.max(highest));
                let mut seen = seen.lock();
                seen.digest = seen.digest.join(digest);
                seen.highest = seen.highest.max(highest);
                seen.lacks_chunk |= row.absent.is_some();
            }
        }
        Ok(())
    }

    fn finish(&self, (step, seen): Self::State) -> Result<(Finished, bool)> {
        let Seen { digest, highest, lacks_chunk } = seen.into_inner();
        Ok((Finished::new(step, highest, Record::of(digest.finish())), !lacks_chunk))
    }
}
