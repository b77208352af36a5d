//! The values that a computation sees at one time.

use std::borrow::Cow;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::source::{Origin, Source};
use crate::input::field::{Earlier, FieldFile};
use crate::store::{Chunk, overlap};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ChunkName {
    pub source: usize,
    pub file: usize,
    pub index: Vec<usize>,
}

/// Some rows and cells of a few steps, from every source that gives those rows.
pub(crate) struct Tile<'a> {
    pub rows: Range<usize>,
    pub cells: Range<usize>,
    pub(super) sources: &'a [Source<'a>],
    /// For each source, and each of the steps.
    pub(super) origins: &'a [Vec<Origin>],
    pub(super) chunks: FxHashMap<ChunkName, Chunk>,
}

/// Cells of one row, as they are stored.
pub(crate) struct Row<'a> {
    pub stored: Cow<'a, [u8]>,
    /// Each file may be packed in its own way.
    pub file: &'a FieldFile,
    pub file_number: usize,
    /// The index of a chunk that was absent, if any was.
    pub absent: Option<Vec<usize>>,
}

impl Tile<'_> {
    /// Whether a source gives the rows of this tile, which it gives all or none of, and any cells.
    pub fn has(&self, source: usize) -> bool {
        self.sources[source].gives(&self.rows, &self.cells)
    }

    /// If a source has a rate: the source of its time before, and what lies there.
    pub fn earlier(&self, source: usize) -> Option<(usize, &Earlier)> {
        self.sources.iter().enumerate().find_map(|(number, other)| {
            other.behind.filter(|behind| behind.0 == source).map(|behind| (number, behind.1))
        })
    }

    /// `step` counts the tile's own steps.
    pub fn row(&self, source: usize, step: usize, row: usize, cells: &Range<usize>) -> Row<'_> {
        self.shifted_row(source, step, row, 0, cells)
    }

    /// The half level after that row, if the source is on half levels.
    pub fn next_half(
        &self,
        source: usize,
        step: usize,
        row: usize,
        cells: &Range<usize>,
    ) -> Option<Row<'_>> {
        self.sources[source].half_axis.map(|_| self.shifted_row(source, step, row, 1, cells))
    }

    fn shifted_row(
        &self,
        source: usize,
        step: usize,
        row: usize,
        shift: usize,
        cells: &Range<usize>,
    ) -> Row<'_> {
        let (from, (file, origin)) = (&self.sources[source], &self.origins[source][step]);
        let (array, axis) = (from.array(*file), from.cell_axis());
        let mut found = Row {
            stored: Cow::Borrowed(&[]),
            file: &from.field.files[*file],
            file_number: *file,
            absent: None,
        };
        let first = from.field.first_cell;
        let cells = &(cells.start - first..cells.end - first);
        for column in cells.start / array.chunks[axis]..cells.end.div_ceil(array.chunks[axis]) {
            let shared = overlap(&array.extent(axis, column), cells);
            let mut element = from.element(origin, row, first + shared.start);
            element[from.half_axis.unwrap_or(0)] += shift;
            let (index, start): (Vec<_>, Vec<_>) =
                element.iter().zip(&array.chunks).map(|(at, len)| (at / len, at % len)).unzip();
            let name = ChunkName { source: from.owner(source), file: *file, index };
            let chunk = &self.chunks[&name];
            let piece = chunk.row(array.dtype, &start, axis, shared.len());
            if found.stored.is_empty() {
                found.stored = piece;
            } else {
                found.stored.to_mut().extend_from_slice(&piece);
            }
            found.absent = found.absent.or(chunk.is_absent.then_some(name.index));
        }
        found
    }

    /// What the chunks that end in this tile add to the hash of a step's input.
    pub(super) fn share_of_input(&self, step: usize) -> u64 {
        let mut sum = 0u64;
        for (source, from) in self.sources.iter().enumerate() {
            let place @ (file, _) = &self.origins[source][step];
            if !from.is_recorded || !self.has(source) {
                continue;
            }
            let array = from.array(*file);
            let of_part =
                |part: Origin| from.chunks_of_tile(array, &part.1, &self.rows, &self.cells);
            for index in from.parts(place).flat_map(of_part) {
                if from.ends_in(array, &index, &self.rows, &self.cells) {
                    let name = ChunkName { source: from.owner(source), file: *file, index };
                    let version = self.chunks[&name].version;
                    sum = sum.wrapping_add(from.share_of_input(place, &name.index, version));
                }
            }
        }
        sum
    }

    /// The tile's cells, cut at every multiple of `len`, each with the number of its stretch.
    pub fn strips(&self, len: usize) -> Vec<(usize, Range<usize>)> {
        (self.cells.start / len..self.cells.end.div_ceil(len))
            .map(|strip| (strip, overlap(&(strip * len..(strip + 1) * len), &self.cells)))
            .collect()
    }
}
