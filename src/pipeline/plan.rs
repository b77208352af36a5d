//! Shares the memory budget among the stages, and orders the reads so that each chunk is needed once.

use std::collections::BTreeMap;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::field::Field;
use crate::output::labels::Schema;
use crate::resources::check_fits;

/// Requests in flight to a bucket: at 50 ms each, 1,280 a second.
const REQUESTS: usize = 64;
/// Values that keep a thread busy long enough for the pause between steps not to matter.
const VALUES_PER_THREAD: usize = 8 << 20;
/// Small local chunks are read in tasks of about this many bytes.
const TASK_BYTES: usize = 1 << 20;

/// How much of each kind may be in flight.
pub(crate) struct Plan {
    /// Steps that are read together, because they share input chunks.
    pub batch: usize,
    pub steps: usize,
    pub decoders: usize,
    pub chunks_per_task: usize,
    /// Chunks fetched ahead of the decoders. Local files are read by the decoders themselves.
    pub read_ahead: usize,
    /// Objects between painting and storage.
    pub objects: usize,
}

impl Plan {
    pub fn new(
        schema: &Schema,
        output_is_remote: bool,
        threads: usize,
        budget: usize,
        control: &Control,
    ) -> Result<Self> {
        let (field, axes) = (schema.field, &schema.field.axes);
        let arrays = || field.files.iter().map(|part| &part.array);
        let chunk = arrays().map(crate::store::Array::chunk_bytes).max().unwrap_or(0);
        let sharing = arrays()
            .map(|array| {
                axes.steps.iter().map(|&axis| array.chunks[axis].min(array.shape[axis])).product()
            })
            .max()
            .unwrap_or(1)
            .max(1);
        let (painted, object_values) = schema.chunk_and_object_values()?;

        let step_values = axes.n_levels() * axes.n_cells();
        // Two bits a cell, and as much again for spans and pieces at the roughness of real clouds.
        let step = step_values / 2 + 512 * axes.n_levels();
        // A chunk as stored and as decoded, and the blocks of the level that it completes.
        let decoder = 2 * chunk + axes.n_cells();
        // Labels compress to a few percent; a quarter allows for noise.
        let object = object_values + 4 * painted;
        let fixed = 5 * axes.n_cells() + 24 * axes.n_steps();
        let least = fixed + step + decoder + object;
        check_fits(least, budget)?;

        // Each stage takes what it wants of a share of the spare bytes, beyond the one it must have.
        let mut spare = budget - least;
        let mut grant = |wanted: usize, each: usize, share: usize| {
            let extra = (wanted - 1).min(spare / share / each.max(1));
            spare -= extra * each;
            1 + extra
        };
        let all_fit = (sharing - 1) * step <= budget - least;
        let mut batch = if all_fit { grant(sharing, step, 1) } else { 1 };
        let decoders = grant(2 * threads, decoder, 2);
        let objects = grant(
            if output_is_remote { REQUESTS.max(2 * threads) } else { 2 * threads + 6 },
            object,
            3,
        );
        let is_remote = arrays().any(|array| array.is_remote);
        let read_ahead = if is_remote {
            grant(REQUESTS.max(2 * threads), chunk, if all_fit { 1 } else { 4 })
        } else {
            0
        };
        if !all_fit {
            batch = grant(sharing, step, 1);
            control.warn(WarningKind::Memory, format!(
                "each input chunk holds {sharing} steps but only {batch} fit in memory, so it is \
                 decoded {} times; --memory {}MiB would avoid that",
                sharing.div_ceil(batch),
                (least + (sharing - 1) * step).div_ceil(1 << 20)
            ));
        }
        let busy = (threads * VALUES_PER_THREAD).div_ceil(step_values).min(16 * threads);
        let steps = batch - 1 + grant(busy, step, 1);
        let chunks_per_task = if is_remote { 1 } else { (TASK_BYTES / chunk.max(1)).clamp(1, 64) };
        Ok(Self { batch, steps, decoders, chunks_per_task, read_ahead, objects })
    }
}

/// Steps that are read together from one part of the input.
pub(crate) struct Batch {
    pub part: usize,
    /// Each step with the index, in that part, of its first element.
    pub steps: Vec<(usize, Vec<usize>)>,
}

/// A step's part, and its chunk index along the first `n_axes` step axes.
fn chunk_of(field: &Field, step: usize, n_axes: usize) -> (usize, Vec<usize>) {
    let (part, position) = field.locate(field.axes.position(step));
    let chunks = &field.files[part].array.chunks;
    (
        part,
        field.axes.steps.iter().take(n_axes).map(|&axis| position[axis] / chunks[axis]).collect(),
    )
}

/// Cuts rising steps where they move on to other chunks along time.
pub(crate) fn by_time_chunk<'a>(
    field: &'a Field,
    steps: &'a [usize],
) -> impl Iterator<Item = &'a [usize]> {
    steps.chunk_by(|&a, &b| chunk_of(field, a, 1) == chunk_of(field, b, 1))
}

pub(crate) fn batches<'a>(
    field: &'a Field,
    steps: &'a [usize],
    most: usize,
) -> impl Iterator<Item = Batch> + 'a {
    by_time_chunk(field, steps).flat_map(move |steps| {
        let mut sharing = BTreeMap::<_, Vec<_>>::new();
        for &step in steps {
            sharing
                .entry(chunk_of(field, step, usize::MAX))
                .or_default()
                .push((step, field.locate(field.axes.position(step)).1));
        }
        let cut = move |((part, _), steps): ((usize, _), Vec<_>)| {
            steps
                .chunks(most)
                .map(|steps| Batch { part, steps: steps.to_vec() })
                .collect::<Vec<_>>()
        };
        sharing.into_iter().flat_map(cut)
    })
}

impl Batch {
    /// The chunks to read, level by level, so that few levels are open at a time.
    pub fn chunks(&self, field: &Field) -> impl Iterator<Item = Vec<usize>> + use<> {
        let (axes, array) = (&field.axes, &field.files[self.part].array);
        let first: Vec<usize> =
            self.steps[0].1.iter().zip(&array.chunks).map(|(at, len)| at / len).collect();
        let (level, cell) = (axes.level(), axes.cell);
        let levels = level.map_or(0..1, |axis| {
            first[axis]..(field.first_level + axes.n_levels()).div_ceil(array.chunks[axis])
        });
        crate::store::indices(vec![levels, 0..axes.n_cells().div_ceil(array.chunks[cell])]).map(
            move |at| {
                let mut index = first.clone();
                index[cell] = at[1];
                if let Some(axis) = level {
                    index[axis] = at[0];
                }
                index
            },
        )
    }
}
