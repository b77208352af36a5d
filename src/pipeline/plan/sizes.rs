//! What a job and its sources take, as the plain numbers that a plan is made from.

use crate::pipeline::source::{Cuts, Source, n_cells};

/// Small local chunks are read in tasks of about this many bytes.
const TASK_BYTES: usize = 1 << 20;

/// What a job needs besides its input chunks, in bytes. All but `fixed` are what usual values take:
/// they steer the plan, and the job charges the ledger with what its values really take.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demands {
    /// Held throughout.
    pub fixed: usize,
    /// For a step, from its first tile until it is encoded.
    pub step: usize,
    /// For a row whose last tile is being computed.
    pub row: usize,
    /// For an object of the output, from encoding until it is stored.
    pub object: usize,
    pub output_is_far: bool,
    /// If set, tiles begin at multiples of this many cells, and the tiles over the same cells are
    /// computed one after the other, by rows. Sums then do not depend on chunks or threads.
    pub ordered_strips: Option<usize>,
}

/// In bytes, unless they count something.
pub(super) struct Sizes {
    pub demands: Demands,
    /// Held throughout for the input: its metadata, and chunks that wait for a later tile.
    pub held: usize,
    /// The decoded chunks of one tile.
    pub tile_chunks: usize,
    pub tiles_per_task: usize,
    pub tiles_in_row: usize,
    /// The largest chunk, if chunks are fetched ahead of the tasks.
    pub fetched: Option<usize>,
    /// The most steps in one chunk of the first source.
    pub steps_in_chunk: usize,
    /// The chunks of the other sources that each further step of a batch brings.
    pub other_chunks: usize,
    pub step_values: usize,
    /// Whether steps of different batches may need the same chunks.
    pub shares_chunks: bool,
    pub by_columns: bool,
}

impl Sizes {
    /// `free` is what the budget has left.
    pub fn of(sources: &[Source], demands: Demands, free: usize) -> Self {
        let (lead, alignment) = (&sources[0], demands.ordered_strips.unwrap_or(1));
        let cuts = Cuts::of(sources.iter().map(|source| (source, source.coarsest())), alignment);
        let holdings: Vec<_> =
            sources.iter().map(|source| Holding::of(source, &cuts, alignment)).collect();
        let between = |order: usize| sum(holdings.iter().map(|held| held.between[order]));
        let order = usize::from(between(1) < between(0));
        let tile_chunks = sum(holdings.iter().map(|held| held.tile));
        let files = || sources.iter().flat_map(|source| &source.field.files);
        let metadata = 64 * lead.field.axes.n_steps() * sources.len();
        let is_far = files().any(|file| file.array.is_far);
        let small_tiles = (TASK_BYTES.min(free / 64) / tile_chunks.max(1)).clamp(1, 64);
        let chunks = sources.iter().map(|source| source.coarsest().chunk_bytes());
        Self {
            demands,
            held: between(order).saturating_add(metadata),
            tile_chunks,
            tiles_per_task: if is_far { 1 } else { small_tiles },
            tiles_in_row: cuts.cells.len().saturating_sub(1).max(1),
            fetched: chunks.max().filter(|_| is_far),
            steps_in_chunk: steps_in_chunk(lead),
            other_chunks: sum(holdings[1..].iter().map(|held| 2 * held.tile + held.between[order])),
            step_values: lead.rows.len() * n_cells(sources),
            shares_chunks: sources.len() > 1 || lead.shared_by_steps().is_some(),
            by_columns: order == 1,
        }
    }

    /// As stored and as decoded.
    pub fn task_chunks(&self) -> usize {
        2 * self.tiles_per_task * self.tile_chunks
    }

    /// Only some tasks complete a row, but those take longer than the others.
    pub fn task(&self) -> usize {
        let in_row = if self.by_columns { 1 } else { self.tiles_in_row / self.tiles_per_task };
        self.task_chunks() + self.demands.row / (in_row / 2).max(1)
    }

    pub fn batched_step(&self) -> usize {
        self.demands.step.saturating_add(self.other_chunks)
    }

    /// What it takes beyond one step to read all steps of a chunk together.
    pub fn whole_batch(&self) -> usize {
        (self.steps_in_chunk - 1).saturating_mul(self.batched_step())
    }

    /// For what is fixed, and for the chunks of so many steps, tasks and requests.
    pub fn reserved(&self, batch: usize, tasks: usize, read_ahead: usize) -> usize {
        let in_flight = tasks * self.task_chunks() + read_ahead * self.fetched.unwrap_or(0);
        sum([self.demands.fixed, self.held, in_flight, (batch - 1) * self.other_chunks])
    }

    /// With one of each kind in flight.
    pub fn least(&self) -> usize {
        let Demands { step, row, object, .. } = self.demands;
        sum([self.reserved(1, 1, 1), step, row, object])
    }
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

fn sum(sizes: impl IntoIterator<Item = usize>) -> usize {
    sizes.into_iter().fold(0, usize::saturating_add)
}
