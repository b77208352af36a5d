//! Shares the memory budget among the stages.

use super::source::{Cuts, Source, n_cells};
use crate::control::{Control, WarningKind};
use crate::error::Result;

/// Requests in flight to a bucket: at 50 ms each, 1,280 a second.
const REQUESTS: usize = 64;
/// Values that keep a thread busy long enough for the pause between steps not to matter.
const VALUES_PER_THREAD: usize = 8 << 20;
/// Small local chunks are read in tasks of about this many bytes.
const TASK_BYTES: usize = 1 << 20;
const WAITING_BYTES: usize = 16 << 20;
/// For the metadata of each input.
const FILE_BYTES: usize = 8 << 10;

/// What a job needs besides its input chunks, in bytes. All but `fixed` are what usual values take:
/// they steer the plan, and the job charges the ledger with what its values really take.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demands {
    /// Held throughout.
    pub fixed: usize,
    /// For a step, from its first tile until it is encoded.
    pub step: usize,
    /// For a tile that is being computed.
    pub tile: usize,
    /// For an object of the output, from encoding until it is stored.
    pub object: usize,
    pub output_is_remote: bool,
    /// If set, tiles begin at multiples of this many cells, and the tiles over the same cells are
    /// computed one after the other, by rows. Sums then do not depend on chunks or threads.
    pub ordered_strips: Option<usize>,
}

/// How much of each kind may be in flight.
pub(super) struct Plan {
    /// Steps that are read together, because they share chunks of the first source.
    pub batch: usize,
    pub steps: usize,
    pub tasks: usize,
    pub tiles_per_task: usize,
    /// Chunks fetched ahead of the tasks. Local files are read by the tasks themselves.
    pub read_ahead: usize,
    /// Objects between encoding and storage.
    pub objects: usize,
    /// Bytes for small objects that wait to be stored together.
    pub waiting_bytes: usize,
    /// Bytes for the chunks of other sources that later steps need too.
    pub kept_bytes: usize,
    /// Whether tiles go through all rows of some cells first, rather than all cells of some rows.
    pub by_columns: bool,
    pub ordered_strips: Option<usize>,
    /// For what is fixed, and for all input chunks.
    pub reserved_bytes: usize,
    pub least_bytes: usize,
}

/// The decoded bytes that a source has in memory.
struct Holding {
    /// For one tile.
    tile: usize,
    /// From one tile to a later one that shares a chunk: going by rows, and going by columns.
    between: [usize; 2],
}

impl Holding {
    fn of(source: &Source, cuts: &Cuts, alignment: usize) -> Self {
        let array = source.coarsest();
        let (rows, cells) = (source.row_cuts(array), source.cell_cuts(array));
        let splits = |own: &[usize], all: &[usize]| {
            let is_inside = |cut: &&usize| (own[0]..own[own.len() - 1]).contains(cut);
            all.iter().filter(is_inside).any(|cut| own.binary_search(cut).is_err())
        };
        let (splits_rows, splits_cells) = (splits(&rows, &cuts.rows), splits(&cells, &cuts.cells));
        let (down, across) = (rows.len() - 1, cells.len() - 1);
        let splits_rows = splits_rows || (source.rows_overlap() && down > 1);
        let layers = 1 + usize::from(source.half_axis.is_some());
        let width = array.chunks[source.cell_axis()];
        let is_aligned = width.is_multiple_of(alignment) && cells[0].is_multiple_of(alignment);
        let in_tile = if is_aligned { 1 } else { alignment / width + 2 };
        let bytes = |chunks: usize| array.chunk_bytes().saturating_mul(chunks);
        Self {
            tile: bytes(layers * in_tile.min(across)),
            between: [
                bytes(if splits_rows { across } else { splits_cells.into() }),
                bytes(if splits_cells { down } else { splits_rows.into() }),
            ],
        }
    }
}

/// The most steps in one chunk of a source.
fn steps_in_chunk(source: &Source) -> usize {
    let (files, axes) = (&source.field.files, &source.field.axes);
    let in_file = |file: usize| {
        let array = source.array(file);
        axes.steps.iter().map(|&axis| array.chunks[axis].min(array.shape[axis])).product()
    };
    (0..files.len()).map(in_file).max().unwrap_or(1).max(1)
}

fn sum(sizes: impl Iterator<Item = usize>) -> usize {
    sizes.fold(0, usize::saturating_add)
}

impl Plan {
    /// Whether nothing could be done without.
    pub fn is_least(&self) -> bool {
        [self.steps, self.tasks, self.objects, self.read_ahead.max(1)] == [1; 4]
            && self.kept_bytes == 0
    }

    /// Each `retry` keeps a quarter as much in flight, for values that take more than usual.
    pub fn new(
        sources: &[Source],
        demands: Demands,
        threads: usize,
        retry: u32,
        control: &Control,
    ) -> Result<Self> {
        let (axes, alignment) = (&sources[0].field.axes, demands.ordered_strips.unwrap_or(1));
        let cuts = Cuts::of(sources.iter().map(|source| (source, source.coarsest())), alignment);
        let holdings: Vec<_> =
            sources.iter().map(|source| Holding::of(source, &cuts, alignment)).collect();
        let between = |order: usize| sum(holdings.iter().map(|held| held.between[order]));
        let order = usize::from(between(1) < between(0));
        let chunk = sources.iter().map(|source| source.coarsest().chunk_bytes()).max().unwrap_or(0);
        // Chunks as stored and as decoded.
        let tile_chunks = sum(holdings.iter().map(|held| held.tile));
        let mut files = sources.iter().flat_map(|source| &source.field.files);
        let is_remote = files.any(|file| file.array.is_remote);
        let task_bytes = TASK_BYTES.min(control.ledger.spare_after(0)? / 64);
        let tiles_per_task =
            if is_remote { 1 } else { (task_bytes / tile_chunks.max(1)).clamp(1, 64) };
        let task = 2 * tiles_per_task * tile_chunks + demands.tile;
        let n_files: usize = sources.iter().map(|source| source.field.files.len()).sum();
        let fixed = demands.fixed + 64 * axes.n_steps() * sources.len() + FILE_BYTES * n_files;
        let least = sum([fixed, between(order), demands.step, task, demands.object].into_iter());
        let all_spare = control.ledger.spare_after(least)?;

        // Each stage takes what it wants of a share of the spare bytes, beyond the one it must
        // have.
        let may_keep = (sources.len() > 1 || sources[0].shared_by_steps().is_some()) && retry < 2;
        let kept_bytes = if may_keep { (all_spare / 2) >> (2 * retry) } else { 0 };
        let mut spare = all_spare - kept_bytes;
        let sharing = steps_in_chunk(&sources[0]);
        // A step in a batch brings its own chunks of the other sources.
        let others = holdings[1..].iter().map(|held| 2 * held.tile + held.between[order]);
        let batched = demands.step + sum(others);
        let all_fit = (sharing - 1).saturating_mul(batched) <= spare;
        let cut = |wanted: usize| wanted.checked_shr(2 * retry).unwrap_or(0).max(1);
        let mut grant = |wanted: usize, each: usize, share: usize| {
            let extra = (cut(wanted) - 1).min(spare / share / each.max(1));
            spare -= extra * each;
            1 + extra
        };
        let mut batch = if all_fit { grant(sharing, batched, 1) } else { 1 };
        let tasks = grant(2 * threads, task, 2);
        let requests = REQUESTS.max(2 * threads);
        let writes = if demands.output_is_remote { requests } else { 2 * threads + 6 };
        let objects = grant(writes, demands.object, 3);
        let read_ahead =
            if is_remote { grant(requests, chunk, if all_fit { 1 } else { 4 }) } else { 0 };
        if !all_fit {
            batch = grant(sharing, batched, 1);
        }
        if batch < sharing {
            let lacking =
                (sharing - 1).saturating_mul(batched * sources.len().min(2)) << (2 * retry);
            let warning = format!(
                "each input chunk holds {sharing} steps but only {batch} fit in memory, so it is \
                 decoded {} times; --memory {}MiB would avoid that",
                sharing.div_ceil(batch),
                control.ledger.budget_for(least.saturating_add(lacking)).div_ceil(1 << 20)
            );
            control.warn(WarningKind::Memory, warning);
        }
        let step_values = sources[0].rows.len() * n_cells(sources);
        let busy = (threads * VALUES_PER_THREAD).div_ceil(step_values).min(16 * threads);
        let steps = batch - 1 + grant(busy, demands.step, 1);
        let in_tasks = tasks * tiles_per_task * 2 * tile_chunks + read_ahead * chunk;
        let of_batch = (batch - 1) * (batched - demands.step);
        let reserved_bytes = fixed + between(order) + in_tasks + of_batch + kept_bytes;
        Ok(Self {
            batch,
            steps,
            tasks,
            tiles_per_task,
            read_ahead,
            objects,
            waiting_bytes: if retry == 0 { WAITING_BYTES.min(spare / 16) } else { 0 },
            kept_bytes,
            reserved_bytes,
            least_bytes: least,
            by_columns: order == 1,
            ordered_strips: demands.ordered_strips,
        })
    }
}
