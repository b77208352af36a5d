//! Reads a few levels of one step at a time, from a field with any chunking.

use std::borrow::Cow;
use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::prelude::*;

use super::Field;
use crate::error::Result;
use crate::resources::Workers;
use crate::store::{Array, Chunk, Fetched, concurrently, overlap};

type Slot = Arc<Mutex<Option<Chunk>>>;
type Name = (usize, Vec<usize>);

pub(crate) struct SlabReader<'a> {
    field: &'a Field,
    /// Chunks that reach beyond the slab that needed them, oldest first.
    kept: Mutex<(HashMap<Name, Slot>, VecDeque<Name>)>,
    capacity: usize,
    pub bytes_read: AtomicU64,
}

/// All cells on some levels.
pub(crate) struct Slab {
    /// The file of the field that it comes from.
    pub file: usize,
    /// The index of a chunk that was absent, if any was.
    pub absent: Option<Vec<usize>>,
    array: Array,
    origin: Vec<usize>,
    cell: usize,
    level: Option<usize>,
    chunks: HashMap<Vec<usize>, Chunk>,
}

impl<'a> SlabReader<'a> {
    /// Keeps what `concurrent` steps need in order to decode each chunk once, within `budget` bytes.
    pub fn new(field: &'a Field, concurrent: usize, budget: usize) -> Self {
        let (axes, array) = (&field.axes, &field.files[0].array);
        let along = |axis: usize| array.shape[axis].div_ceil(array.chunks[axis]);
        let spans_steps =
            axes.steps.iter().any(|&axis| Some(axis) != axes.vertical && array.chunks[axis] > 1);
        let in_use: usize = (0..axes.dims.len())
            .filter(|&axis| axis == axes.cell || (spans_steps && Some(axis) != axes.time))
            .map(along)
            .product();
        let capacity = (in_use * concurrent.max(1 + usize::from(spans_steps)))
            .min(budget / array.chunk_bytes());
        Self { field, kept: Mutex::default(), capacity, bytes_read: 0.into() }
    }

    fn slot(&self, name: Name) -> Slot {
        let (slots, order) = &mut *self.kept.lock();
        if !slots.contains_key(&name) {
            order.push_back(name.clone());
        }
        let slot = slots.entry(name).or_default().clone();
        if order.len() > self.capacity {
            order.pop_front().and_then(|oldest| slots.remove(&oldest));
        }
        slot
    }

    /// The slab at `position`, with `levels` counted from there along the axis `level`.
    pub fn read(
        &self,
        position: Vec<usize>,
        level: Option<usize>,
        levels: Range<usize>,
        workers: &Workers,
    ) -> Result<Slab> {
        let (file, origin) = self.field.locate(position);
        let (array, cell) = (&self.field.files[file].array, self.field.axes.cell);
        let mut region: Vec<_> = origin.iter().map(|&at| at..at + 1).collect();
        region[cell] = 0..array.shape[cell];
        if let Some(axis) = level {
            region[axis] = origin[axis] + levels.start..origin[axis] + levels.end;
        }
        let with_slot = |index: Vec<usize>| {
            let is_used_up = (0..index.len()).all(|axis| {
                overlap(&array.extent(axis, index[axis]), &region[axis])
                    == array.extent(axis, index[axis])
            });
            (
                if is_used_up { Slot::default() } else { self.slot((file, index.clone())) },
                index,
                Mutex::new(None::<Fetched>),
            )
        };
        let wanted: Vec<_> = array.chunks_in(&region).map(with_slot).collect();
        let fetch = |index: &[usize]| {
            array
                .fetch(index)
                .inspect(|fetched| _ = self.bytes_read.fetch_add(fetched.bytes() as u64, Relaxed))
        };
        if array.is_remote {
            // Decoded right here if other slabs share it, so that they wait instead of fetching it too.
            concurrently(&wanted, |(slot, index, fetched)| {
                match (&mut *slot.lock(), Arc::strong_count(slot) > 1) {
                    (Some(_), _) => {}
                    (empty, true) => *empty = Some(array.decode(index, fetch(index)?)?),
                    (None, false) => *fetched.lock() = Some(fetch(index)?),
                }
                Ok(())
            })?;
        }
        let decode = |(slot, index, fetched): (Slot, Vec<usize>, Mutex<Option<Fetched>>)| {
            let mut slot = slot.lock();
            let chunk = match slot.take() {
                Some(chunk) => chunk,
                None => {
                    array.decode(&index, fetched.into_inner().map_or_else(|| fetch(&index), Ok)?)?
                }
            };
            Ok((index, slot.insert(chunk).clone()))
        };
        let chunks: HashMap<_, _> = workers.run(|| wanted.into_par_iter().map(decode).collect())?;
        let absent = chunks
            .iter()
            .filter(|(_, chunk)| chunk.is_absent)
            .map(|(index, _)| index.clone())
            .min();
        Ok(Slab { file, absent, array: array.clone(), origin, cell, level, chunks })
    }
}

impl Slab {
    /// The stored values of some cells on one level.
    pub fn row(&self, level: usize, cells: &Range<usize>) -> Cow<'_, [u8]> {
        let (array, width) = (&self.array, self.array.chunks[self.cell]);
        let mut position = self.origin.clone();
        if let Some(axis) = self.level {
            position[axis] += level;
        }
        let mut pieces = (cells.start / width..cells.end.div_ceil(width)).map(|column| {
            let shared = overlap(&array.extent(self.cell, column), cells);
            position[self.cell] = shared.start;
            let (index, start): (Vec<_>, Vec<_>) =
                position.iter().zip(&array.chunks).map(|(at, len)| (at / len, at % len)).unzip();
            self.chunks[&index].row(array.dtype, &start, self.cell, shared.len())
        });
        let mut row = pieces.next().unwrap_or_default();
        pieces.for_each(|piece| row.to_mut().extend_from_slice(&piece));
        row
    }
}
