//! Reads which vertices each cell has, from any of the tables that grid files use.

use std::ops::Range;

use rayon::prelude::*;

use super::form::{likely_rows, timeless};
use crate::error::{Result, invalid, require};
use crate::mesh::{MAX_CELLS, NONE, Point, corners_from_neighbours};
use crate::number::Number;
use crate::store::{Array, Values, with_number};

/// A two-dimensional array in either axis order: one row for each cell or edge.
pub(crate) struct Rows {
    pub values: Values,
    pub len: usize,
    pub width: usize,
    /// From one row to the next, and from one entry of a row to the next.
    strides: [usize; 2],
}

/// The whole of a grid's array, at its first time if it has several.
pub(crate) fn read_timeless(array: &Array) -> Result<Values> {
    array.read(&timeless_region(array)?)
}

pub(super) fn timeless_region(array: &Array) -> Result<Vec<Range<usize>>> {
    require!(array.dtype.is_numeric(), "it holds text, not numbers");
    require!(
        array.shape.iter().all(|&len| len <= 3 * MAX_CELLS),
        "its shape {} is beyond the limit of {MAX_CELLS} cells",
        array.sizes()
    );
    let along = |(dim, &len): (&String, &usize)| 0..if dim == "time" { len.min(1) } else { len };
    let region: Vec<_> = array.dims.iter().zip(&array.shape).map(along).collect();
    require!(region.iter().all(|range| !range.is_empty()), "it is empty");
    Ok(region)
}

impl Rows {
    /// The rows lie along `dim`, if the array has it.
    pub fn read(array: &Array, usual_width: usize, dim: &str) -> Result<Self> {
        let values = read_timeless(array)?;
        let [first, second] = &timeless(array)[..] else {
            return Err(invalid!("it is {}, not a table of two dimensions", array.sizes()));
        };
        let likely = likely_rows(array, usual_width).name;
        Ok(if first.name == if array.axis(dim).is_some() { dim } else { &likely } {
            Self { values, len: first.len, width: second.len, strides: [second.len, 1] }
        } else {
            Self { values, len: second.len, width: first.len, strides: [1, second.len] }
        })
    }

    #[inline]
    pub fn offset(&self, row: usize, entry: usize) -> usize {
        row * self.strides[0] + entry * self.strides[1]
    }
}

/// A table of indices as stored, before it is known whether they count from 0 or 1.
pub(crate) struct Table<const WIDTH: usize> {
    rows: Vec<[u32; WIDTH]>,
    stated_base: Option<u32>,
    least: u32,
    most: u32,
}

impl<const WIDTH: usize> Table<WIDTH> {
    pub fn read(array: &Array, dim: &str) -> Result<Self> {
        let stored = Rows::read(array, WIDTH, dim)?;
        let (row_name, whole) = if WIDTH == 3 { ("cell", "triangle") } else { ("edge", "edge") };
        require!(stored.width >= WIDTH, "it is {}, so a {row_name} is no {whole}", array.sizes());
        // A fill value of 0 is only Zarr's default, and may well be an index.
        let mut missing =
            [array.attrs.numbers("_FillValue")?, array.attrs.numbers("missing_value")?].concat();
        missing.retain(|&value| value > 0.0);
        let mut rows = vec![[0; WIDTH]; stored.len];
        let stated_base = array.attrs.number("start_index")?;
        let fill_row = |row: usize, indices: &mut [u32; WIDTH], value_at: &dyn Fn(usize) -> f64| {
            for entry in 0..stored.width {
                let value = value_at(stored.offset(row, entry));
                let is_present = value >= 0.0 && !missing.contains(&value);
                if entry >= WIDTH {
                    let is_padding = !is_present
                        || indices.contains(&(value as u32))
                        || stated_base.is_some_and(|base| value < base);
                    require!(
                        is_padding,
                        "{row_name} {row} is no {whole}: it has more than {WIDTH} corners; use a \
                         triangular grid"
                    );
                    continue;
                }
                require!(
                    is_present,
                    "{row_name} {row} is no {whole}: entry {entry} is missing ({value}); use the \
                     original grid"
                );
                indices[entry] = value as u32;
                require!(
                    f64::from(indices[entry]) == value,
                    "the index {value} of {row_name} {row} is out of range or no whole number"
                );
            }
            Ok(())
        };
        let numbered = rows.par_iter_mut().enumerate().with_min_len(1 << 14);
        with_number!(array.dtype, T => {
            let values = stored.values.view::<T>();
            let value_at = |at: usize| Number::to_f64(values[at]);
            numbered.try_for_each(|(row, indices)| fill_row(row, indices, &value_at))
        })?;
        require!(
            stated_base.is_none_or(|base| base == 0.0 || base == 1.0),
            "its start_index must be 0 or 1"
        );
        let extremes = |indices: &[u32]| {
            indices
                .iter()
                .fold((u32::MAX, 0), |(least, most), &index| (least.min(index), most.max(index)))
        };
        let (least, most) = rows
            .as_flattened()
            .par_chunks(1 << 16)
            .map(extremes)
            .reduce(|| (u32::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
        Ok(Self { rows, stated_base: stated_base.map(|base| base as u32), least, most })
    }

    /// The bases under which the indices point into a list of `count` things, the likelier first.
    fn bases(&self, count: Option<usize>, things: &str) -> Result<Vec<u32>> {
        let limit = count.unwrap_or(WIDTH * self.rows.len());
        let fits = |&base: &u32| self.least >= base && ((self.most - base) as usize) < limit;
        let bases: Vec<u32> = self
            .stated_base
            .map_or(vec![1, 0], |base| vec![base])
            .into_iter()
            .filter(fits)
            .collect();
        if bases.is_empty() {
            let is_too_high = self.most as usize >= limit + self.stated_base.unwrap_or(1) as usize;
            let index = if is_too_high { self.most } else { self.least };
            let row = self.rows.iter().position(|row| row.contains(&index)).unwrap_or(0);
            let known = if count.is_some() { "" } else { "at most " };
            let zero =
                if is_too_high { "" } else { ", counted from 1, so that cell is no triangle" };
            return Err(invalid!(
                "the index {index} in row {row} is out of range: the grid has {known}{limit} \
                 {things}{zero}; use the original grid file, with vlon and vlat"
            ));
        }
        Ok(bases)
    }

    /// The table counted from 0. If the grid has unused vertices, both bases may be in range; the
    /// right one then gives the shorter edges.
    pub fn into_vertices(mut self, positions: Option<&[Point]>) -> Result<Vec<[u32; WIDTH]>> {
        let length = |base: u32| -> f64 {
            let Some(positions) = positions else { return 0.0 };
            let y = |index: u32| positions[(index - base) as usize][1];
            let x = |index: u32| positions[(index - base) as usize][0];
            let of_row = |row: &[u32; WIDTH]| {
                row[1..]
                    .iter()
                    .map(|&to| (y(row[0]) - y(to)).abs() + (x(row[0]) - x(to)).abs())
                    .sum::<f64>()
            };
            self.rows.iter().map(of_row).sum()
        };
        let base = match self.bases(positions.map(<[_]>::len), "vertices")?[..] {
            [likely, other] if length(other) < length(likely) => other,
            ref bases => bases[0],
        };
        self.rows
            .as_flattened_mut()
            .par_chunks_mut(1 << 16)
            .for_each(|indices| indices.iter_mut().for_each(|index| *index -= base));
        Ok(self.rows)
    }
}

impl Table<3> {
    /// Each cell's vertices from its edges.
    pub fn through_edges(&self, edges: &[[u32; 2]]) -> Result<Vec<[u32; 3]>> {
        let with_base = |base: u32| {
            let corners = |(cell, sides): (usize, &[u32; 3])| {
                let [[a, b], second, third] = sides.map(|edge| edges[(edge - base) as usize]);
                let c = if second[0] == a || second[0] == b { second[1] } else { second[0] };
                let joins = |edge: [u32; 2], end| edge == [end, c] || edge == [c, end];
                let closes =
                    (joins(second, a) && joins(third, b)) || (joins(second, b) && joins(third, a));
                require!(
                    closes,
                    "cell {cell} is no triangle: its three edges do not close; use the original \
                     grid file"
                );
                Ok([a, b, c])
            };
            self.rows.par_iter().enumerate().map(corners).collect::<Result<Vec<_>>>()
        };
        let bases = self.bases(Some(edges.len()), "edges")?;
        with_base(bases[0])
            .or_else(|error| bases.get(1).and_then(|&other| with_base(other).ok()).ok_or(error))
    }
}

/// Each cell's vertices from its neighbours. Whatever is no other cell marks a missing neighbour.
pub(crate) fn from_neighbours(array: &Array, dim: &str) -> Result<Vec<[u32; 3]>> {
    let stored = Rows::read(array, 3, dim)?;
    let remedy = "pass the whole grid file, with vertex_of_cell";
    require!(stored.width == 3, "it is {}, so a cell is no triangle; {remedy}", array.sizes());
    let values = stored.values.to_f64(array.dtype);
    let counted_from = |base: f64| {
        let neighbour = |cell: usize, side: usize| {
            let other = values[stored.offset(cell, side)] - base;
            let is_cell = (0.0..stored.len as f64).contains(&other) && other as usize != cell;
            if is_cell { other as u32 } else { NONE }
        };
        corners_from_neighbours(
            (0..stored.len).map(|cell| [0, 1, 2].map(|side| neighbour(cell, side))).collect(),
        )
    };
    // Counted from the wrong base, cells are not each other's neighbours.
    counted_from(1.0).or_else(|| counted_from(0.0)).ok_or_else(|| {
        invalid!(
            "it is a table of neighbours alone, and does not show how they meet at vertices; \
             {remedy}"
        )
    })
}
