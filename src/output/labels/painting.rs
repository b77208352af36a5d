//! Encodes a step's labels as the output's chunks: from their runs, or else painted out.

use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;
use rayon::prelude::*;

use crate::control::Control;
use crate::error::Result;
use crate::input::cf::Axes;
use crate::label::{Run, Step};
use crate::resources::Charge;
use crate::store::indices;
use crate::store::zarr::ZarrArray;

/// Where runs are shorter than this, they would take more memory than painted labels do.
const LEAST_CELLS_IN_RUN: usize = 4;
/// Runs are listed for so many cells at a time, and then counted.
const LISTED_CELLS: usize = 1 << 15;

/// Buffers to paint in. They go with their step, so that decoding the next can have the memory.
pub(crate) type Canvases<T> = Mutex<Vec<(Vec<T>, Charge)>>;

/// A step with a number for each cell.
pub(crate) trait Paintable: Sync {
    type Value: bytemuck::Pod + Default + Into<u64> + Send;

    /// Appends the runs of some cells of a level, the first of which is at the place `offset`.
    fn runs(
        &self,
        level: usize,
        cells: Range<usize>,
        offset: usize,
        out: &mut Vec<(u32, Self::Value)>,
    );

    fn paint(&self, level: usize, cells: Range<usize>, out: &mut [Self::Value]);
}

impl Paintable for Step {
    type Value = u32;

    fn runs(&self, level: usize, cells: Range<usize>, offset: usize, out: &mut Vec<Run>) {
        self.runs(level, cells, offset, out);
    }

    fn paint(&self, level: usize, cells: Range<usize>, out: &mut [u32]) {
        self.paint(level, cells, out);
    }
}

pub(crate) struct Painter<'a> {
    axes: &'a Axes,
    array: &'a ZarrArray,
    /// The levels in a chunk.
    height: usize,
    /// The cells in a chunk.
    width: usize,
}

impl<'a> Painter<'a> {
    pub fn new(axes: &'a Axes, array: &'a ZarrArray) -> Self {
        let height = axes.level().map_or(1, |axis| array.chunks[axis]);
        Self { axes, array, height, width: array.chunks[axes.cell] }
    }

    fn object_ranges(&self, position: &[usize]) -> Vec<Range<usize>> {
        let along = |axis: usize| match position[axis] {
            at if self.axes.steps.contains(&axis) => at..at + 1,
            _ => 0..self.axes.shape[axis].div_ceil(self.array.object_shape()[axis]),
        };
        (0..position.len()).map(along).collect()
    }

    /// The index of one of the objects, shards or else chunks, that hold a step.
    pub fn object(&self, step: usize, mut number: usize) -> Vec<usize> {
        let mut index = self.axes.position(step);
        for (axis, range) in self.object_ranges(&index).into_iter().enumerate().rev() {
            index[axis] = range.start + number % range.len();
            number /= range.len();
        }
        index
    }

    /// The objects in each step.
    pub fn n_objects(&self) -> usize {
        self.object_ranges(&self.axes.shape).iter().map(ExactSizeIterator::len).product()
    }

    pub fn encode<S: Paintable>(
        &self,
        step: &S,
        canvases: &Canvases<S::Value>,
        object: &[usize],
        control: &Control,
    ) -> Result<(Bytes, Charge)> {
        let chunks = &self.array.chunks;
        let counts =
            self.array.object_shape().iter().zip(chunks).map(|(object, chunk)| object / chunk);
        let inside: Vec<_> = indices(
            object.iter().zip(counts).map(|(at, count)| at * count..(at + 1) * count).collect(),
        )
        .collect();
        let chunk_bytes = size_of::<S::Value>() * chunks.iter().product::<usize>();
        let all = Mutex::new(control.ledger.nothing());
        let encode = |index: &Vec<usize>| {
            control.check()?;
            let extent = |axis: usize| {
                index[axis] * chunks[axis]
                    ..self.axes.shape[axis].min((index[axis] + 1) * chunks[axis])
            };
            let (levels, cells) = (self.axes.level().map_or(0..1, extent), extent(self.axes.cell));
            if levels.is_empty() || cells.is_empty() {
                return Ok(None);
            }
            control.advance(levels.len() * cells.len());
            // Labels may not compress at all.
            let mut charge = control.ledger.charge(chunk_bytes)?;
            let listing = control.ledger.charge(chunk_bytes)?;
            let from_runs = self.encode_runs(step, levels.clone(), &cells);
            drop(listing);
            let encoded = if let Some(encoded) = from_runs {
                encoded
            } else {
                let spare = canvases.lock().pop();
                let fresh =
                    || control.ledger.charge(chunk_bytes).map(|charge| (Vec::new(), charge));
                let mut canvas = spare.map_or_else(fresh, Ok)?;
                self.paint(step, levels, &cells, &mut canvas.0);
                let encoded = self.array.encode_bytes(bytemuck::cast_slice(&canvas.0))?;
                canvases.lock().push(canvas);
                encoded
            };
            charge.set(encoded.len() + 128)?;
            all.lock().take_over(charge);
            Ok(Some(encoded))
        };
        let encoded = inside.par_iter().map(encode).collect::<Result<_>>()?;
        let charge = all.into_inner();
        let _packing = control.ledger.charge(if inside.len() > 1 { charge.bytes() } else { 0 })?;
        Ok((self.array.pack(encoded)?, charge))
    }

    /// Whether the cells of a level lie side by side in a chunk.
    fn has_rows(&self) -> bool {
        self.height == 1 || self.axes.level() < Some(self.axes.cell)
    }

    fn encode_runs<S: Paintable>(
        &self,
        step: &S,
        levels: Range<usize>,
        cells: &Range<usize>,
    ) -> Option<Vec<u8>> {
        if !(self.has_rows() && self.array.takes_runs()) {
            return None;
        }
        let (&Self { height, width, .. }, n_levels) = (self, levels.len());
        let mut runs = Vec::with_capacity(n_levels * cells.len() / 8);
        for (row, level) in levels.enumerate() {
            for first in cells.clone().step_by(LISTED_CELLS) {
                let place = row * width + first - cells.start;
                step.runs(level, first..cells.end.min(first + LISTED_CELLS), place, &mut runs);
                if runs.len() * LEAST_CELLS_IN_RUN > height * width {
                    return None;
                }
            }
            if cells.len() < width || (row + 1 == n_levels && n_levels < height) {
                runs.push(((row * width + cells.len()) as u32, S::Value::default()));
            }
        }
        self.array.encode_runs(&runs)
    }

    fn paint<S: Paintable>(
        &self,
        step: &S,
        levels: Range<usize>,
        cells: &Range<usize>,
        canvas: &mut Vec<S::Value>,
    ) {
        let Self { height, width, .. } = *self;
        if levels.len() < height || cells.len() < width {
            canvas.clear();
        }
        canvas.resize(height * width, S::Value::default());
        if self.has_rows() {
            for (level, row) in levels.zip(canvas.chunks_mut(width)) {
                step.paint(level, cells.clone(), &mut row[..cells.len()]);
            }
            return;
        }
        let mut row = vec![S::Value::default(); cells.len()];
        for (offset, level) in levels.enumerate() {
            step.paint(level, cells.clone(), &mut row);
            canvas[offset..]
                .iter_mut()
                .step_by(height)
                .zip(&row)
                .for_each(|(out, &label)| *out = label);
        }
    }
}
