//! A field as one of the inputs of a job.

use std::ops::Range;
use std::sync::Arc;

use crate::input::field::{Aligned, Earlier, Field};
use crate::mesh::mix;
use crate::store::{Array, overlap};

/// To the engine a step is a stack of *rows* of cells. Fields that give the same rows are read side
/// by side, and those that give later rows afterwards. Each domain of a nested grid gives some
/// cells.
pub(crate) struct Source<'a> {
    pub(super) field: &'a Field,
    pub(super) rows: Range<usize>,
    /// The axis that the rows run along, and the first row's index on it in the files. Without one,
    /// all rows have the same values.
    pub(super) levels: Option<(usize, usize)>,
    /// The axis of half levels, along which each row needs the next index too.
    pub(super) half_axis: Option<usize>,
    /// Whether it stays while the steps come and go, as a climatology does.
    pub(super) is_steady: bool,
    /// Whether its versions count in a step's record.
    pub is_recorded: bool,
    /// Whether a damaged chunk is to be taken for an absent one, rather than end the run.
    pub tolerates_damage: bool,
    /// If it gives the time before that of another source: which, and what lies before each step.
    /// The two share their chunks.
    pub(super) behind: Option<(usize, &'a Earlier)>,
    position: Arc<dyn Fn(usize) -> Vec<usize> + Send + Sync + 'a>,
}

/// A step's file, and the index there of its first element.
pub(super) type Origin = (usize, Vec<usize>);

impl<'a> Source<'a> {
    /// A field whose steps are the job's, with a row for each of these levels.
    pub fn stepping(field: &'a Field, levels: Range<usize>) -> Self {
        Self {
            field,
            rows: 0..levels.len(),
            levels: field.axes.level().map(|axis| (axis, field.first_level + levels.start)),
            half_axis: field.axes.vertical.filter(|_| field.is_halved),
            is_steady: false,
            is_recorded: true,
            tolerates_damage: false,
            behind: None,
            position: Arc::new(|step| field.axes.position(step)),
        }
    }

    /// A variable that is lined up with the `lead`, and is asked only for the steps that it holds.
    pub fn aligned(variable: &'a Aligned, lead: &'a Field, rows: Range<usize>) -> Self {
        let is_steady = lead.axes.time.is_some() && !variable.follows_time();
        Self {
            rows,
            levels: variable.levels.as_ref().map(|(axis, levels)| (*axis, levels.start)),
            half_axis: variable.half_axis,
            is_steady,
            // As an archive rolls, one forecast's copy of a constant gives way to the next one's.
            is_recorded: !(is_steady && variable.field.is_in_pieces()),
            position: Arc::new(|step| variable.position(lead, step).unwrap_or_default()),
            ..Self::stepping(&variable.field, 0..0)
        }
    }

    /// Adds a source for the time before of each that has a rate. `earlier` goes along the
    /// `sources`, which keep their numbers.
    pub fn with_earlier(
        mut sources: Vec<Self>,
        earlier: impl Iterator<Item = Option<&'a Earlier>>,
    ) -> Vec<Self> {
        for (number, earlier) in earlier.enumerate() {
            let Some(earlier) = earlier else { continue };
            let now = &sources[number];
            let (own, rows) = (now.position.clone(), now.rows.clone());
            let position = Arc::new(move |step| earlier.position(step, own(step)));
            sources.push(Self { behind: Some((number, earlier)), position, rows, ..*now });
        }
        sources
    }

    /// The number under which its chunks are read, if its `own` is this.
    pub(super) fn owner(&self, own: usize) -> usize {
        self.behind.map_or(own, |behind| behind.0)
    }

    /// Whether it has a part in a tile.
    pub(super) fn gives(&self, rows: &Range<usize>, cells: &Range<usize>) -> bool {
        self.rows.contains(&rows.start) && !overlap(cells, &self.field.cells()).is_empty()
    }

    /// Whether each row needs the next one too.
    pub(super) fn rows_overlap(&self) -> bool {
        self.levels.is_some_and(|(axis, _)| Some(axis) == self.half_axis)
    }

    /// The axis of half levels, if each level is a step.
    pub(super) fn shared_by_steps(&self) -> Option<usize> {
        self.half_axis.filter(|_| !self.rows_overlap())
    }

    /// A step's origin, and that of the half level after it if that is another step's and lies in
    /// other chunks.
    pub(super) fn parts(&self, origin: &Origin) -> impl Iterator<Item = Origin> + use<> {
        let next = self.shared_by_steps().and_then(|axis| {
            let (file, mut index) = origin.clone();
            index[axis] += 1;
            index[axis].is_multiple_of(self.array(file).chunks[axis]).then_some((file, index))
        });
        std::iter::once(origin.clone()).chain(next)
    }

    pub(super) fn origin(&self, step: usize) -> Origin {
        let (file, mut index) = self.field.locate((self.position)(step));
        if let Some((axis, first)) = self.levels {
            index[axis] = first;
        }
        (file, index)
    }

    pub(super) fn array(&self, file: usize) -> &'a Array {
        &self.field.files[file].array
    }

    pub(super) fn cell_axis(&self) -> usize {
        self.field.axes.cell
    }

    /// Of the file with the largest chunks, which is what memory must be planned for.
    pub(super) fn coarsest(&self) -> &'a Array {
        let files = 0..self.field.files.len();
        self.array(files.max_by_key(|&file| self.array(file).chunk_bytes()).unwrap_or(0))
    }

    /// The index of the element at a row and a cell of a step.
    pub(super) fn element(&self, origin: &[usize], row: usize, cell: usize) -> Vec<usize> {
        let mut index = origin.to_vec();
        index[self.cell_axis()] = cell - self.field.first_cell;
        if let Some((axis, _)) = self.levels {
            index[axis] += row - self.rows.start;
        }
        index
    }

    /// The indices of the chunks that a tile needs of one of a step's [`Self::parts`].
    pub(super) fn chunks_of_tile(
        &self,
        array: &Array,
        origin: &[usize],
        rows: &Range<usize>,
        cells: &Range<usize>,
    ) -> impl Iterator<Item = Vec<usize>> + use<> {
        let cells = overlap(cells, &self.field.cells());
        let first = self.element(origin, rows.start, cells.start);
        let mut region: Vec<_> = first.iter().map(|&at| at..at + 1).collect();
        region[self.cell_axis()].end = cells.end - self.field.first_cell;
        if let Some(axis) = self.half_axis.filter(|_| self.rows_overlap()) {
            region[axis].end += rows.len();
        }
        array.chunks_in(&region)
    }

    /// Whether a tile holds a chunk's last row and cell. In either order of the tiles, no later one
    /// of the step then needs it.
    pub(super) fn ends_in(
        &self,
        array: &Array,
        chunk: &[usize],
        rows: &Range<usize>,
        cells: &Range<usize>,
    ) -> bool {
        let end = |axis: usize| array.extent(axis, chunk[axis]).end;
        let n_rows = self.levels.map_or(self.rows.len(), |(axis, first)| end(axis) - first);
        self.rows.end.min(self.rows.start + n_rows) <= rows.end
            && self.field.first_cell + end(self.cell_axis()) <= cells.end
    }

    /// The rows at which the array's chunks begin, and the end of the rows.
    pub(super) fn row_cuts(&self, array: &Array) -> Vec<usize> {
        let (len, first) =
            self.levels.map_or((self.rows.len(), 0), |(axis, first)| (array.chunks[axis], first));
        let later = (self.rows.start + len - first % len..self.rows.end).step_by(len);
        [self.rows.start].into_iter().chain(later).chain([self.rows.end]).collect()
    }

    /// The same for cells.
    pub(super) fn cell_cuts(&self, array: &Array) -> Vec<usize> {
        let cells = self.field.cells();
        cells.clone().step_by(array.chunks[self.cell_axis()]).chain([cells.end]).collect()
    }

    /// The indices of the chunks that hold a step.
    pub(super) fn chunks(
        &self,
        (file, origin): &Origin,
    ) -> impl Iterator<Item = Vec<usize>> + use<> {
        let mut region: Vec<_> = origin.iter().map(|&at| at..at + 1).collect();
        region[self.cell_axis()].end = self.field.axes.n_cells();
        if let Some((axis, first)) = self.levels {
            region[axis].end = first + self.rows.len();
        }
        if let Some(axis) = self.half_axis {
            region[axis].end += 1;
        }
        self.array(*file).chunks_in(&region)
    }

    /// What one version of a chunk adds to the hash of a step's input. The file's name is left
    /// out, so that an input may move.
    pub(super) fn share_of_input(
        &self,
        (file, origin): &Origin,
        chunk: &[usize],
        version: u64,
    ) -> u64 {
        // The indices of pieces change as others come and go.
        let has_places = !self.field.is_in_pieces();
        let places = origin.iter().chain(chunk).filter(|_| has_places).map(|&at| at as u64);
        let start = self.field.files[*file].decoding.fingerprint();
        places.chain([version]).fold(start, |hash, word| mix(hash ^ word).wrapping_add(1))
    }

    /// The decoded size of the chunks that hold one step.
    pub(super) fn step_bytes(&self, array: &Array) -> usize {
        let down = self.row_cuts(array).len() - 1 + usize::from(self.rows_overlap());
        let count = down * (self.cell_cuts(array).len() - 1);
        array.chunk_bytes().saturating_mul(count)
    }
}

/// The lines along which steps are cut into tiles: wherever a chunk of any of the arrays ends.
pub(super) struct Cuts {
    pub rows: Vec<usize>,
    pub cells: Vec<usize>,
}

impl Cuts {
    /// Cuts between cells move down to a multiple of `alignment`.
    pub fn of<'a>(
        arrays: impl Iterator<Item = (&'a Source<'a>, &'a Array)>,
        alignment: usize,
    ) -> Self {
        let (mut rows, mut cells) = (Vec::new(), Vec::new());
        for (source, array) in arrays {
            rows.extend(source.row_cuts(array));
            cells.extend(source.cell_cuts(array));
        }
        let n_cells = cells.iter().copied().max().unwrap_or(0);
        for cut in cells.iter_mut().filter(|cut| **cut < n_cells) {
            *cut -= *cut % alignment;
        }
        for cuts in [&mut rows, &mut cells] {
            cuts.sort_unstable();
            cuts.dedup();
        }
        Self { rows, cells }
    }
}

/// Of the whole grid.
pub(super) fn n_cells(sources: &[Source]) -> usize {
    sources.iter().map(|source| source.field.cells().end).max().unwrap_or(0)
}
