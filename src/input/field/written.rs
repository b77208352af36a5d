//! Finds how far a simulation has got along a time axis that it may have allocated ahead.

use std::collections::hash_map::{Entry, HashMap};
use std::ops::Range;

use parking_lot::Mutex;

use super::{Field, FieldFile};
use crate::control::Control;
use crate::error::Result;
use crate::number::Number;
use crate::store::{Array, Chunk, concurrently, indices, view, with_number};

#[derive(Default)]
pub(crate) struct WrittenTimes {
    /// One past the last time with data. It is exact only near the times that were asked about.
    pub end: usize,
    /// Whether the user said that the input is complete.
    pub is_declared: bool,
    /// The chunk that settled it, with its file and index, kept so as not to be read again.
    probed: Mutex<Option<(usize, Vec<usize>, Chunk)>>,
}

impl FieldFile {
    /// Whether stored values are all missing, or the value that unwritten elements have.
    ///
    /// A Zarr chunk that holds one time was written on purpose, so there a fill value of 0 is data.
    fn is_blank(&self, stored: &[u8], time_axis: usize) -> bool {
        let fill_is_blank = !self.array.shows_absence || self.array.chunks[time_axis] > 1;
        with_number!(self.decoding.dtype, T => {
            let fill = self.array.fill.view::<T>()[0];
            let is_missing = |value: T| self.decoding.value(Number::to_f64(value)).is_nan();
            let is_blank = |&value: &T| (fill_is_blank && value == fill) || is_missing(value);
            view::<T>(stored).iter().all(is_blank)
        })
    }
}

impl Field {
    /// Whether a stored row of cells that starts at `position` looks as if it were still to be
    /// written. One that was also blank at the first time and the time before, like land, does not.
    pub fn awaits_values(&self, stored: &[u8], mut position: Vec<usize>) -> Result<bool> {
        let (Some(time), cell) = (self.axes.time, self.axes.cell) else { return Ok(false) };
        let file = &self.files[self.locate(position.clone()).0];
        let is_blank = file.is_blank(stored, time);
        if !is_blank || position[time] == 0 {
            return Ok(is_blank);
        }
        let len = stored.len() / file.array.dtype.size();
        for earlier in [position[time] - 1, 0] {
            position[time] = earlier;
            let (file, start) = self.locate(position.clone());
            let along = |axis: usize| start[axis]..start[axis] + if axis == cell { len } else { 1 };
            let row =
                self.files[file].array.read(&(0..start.len()).map(along).collect::<Vec<_>>())?;
            if !self.files[file].is_blank(row.bytes(), time) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl WrittenTimes {
    /// For a field that is known to be written to its end.
    pub fn beyond_all(is_declared: bool) -> Self {
        Self { end: usize::MAX, is_declared, ..Self::default() }
    }

    /// Looks back from the end of the field, no further than the start of `wanted`.
    pub fn find(field: &Field, wanted: &Range<usize>, control: &Control) -> Result<Self> {
        let Some(axis) = field.axes.time else { return Ok(Self::beyond_all(false)) };
        let mut written = Self::default();
        let mut by_file = HashMap::new();
        for time in (wanted.start..field.axes.shape[axis]).rev() {
            let (file, position) =
                field.locate(field.axes.position(time * field.axes.steps_per_time()));
            let within = if field.files.len() == 1 { wanted.clone() } else { 0..usize::MAX };
            if let Entry::Vacant(entry) = by_file.entry(file) {
                entry.insert(written.end_in_file(field, file, axis, &within, control)?);
            }
            if position[axis] < by_file[&file] {
                written.end = time + 1;
                break;
            }
        }
        Ok(written)
    }

    pub fn take_probed(&self, file: usize, index: &[usize]) -> Option<Chunk> {
        self.probed
            .lock()
            .take_if(|probed| probed.0 == file && probed.1 == index)
            .map(|probed| probed.2)
    }

    fn end_in_file(
        &self,
        field: &Field,
        file: usize,
        axis: usize,
        wanted: &Range<usize>,
        control: &Control,
    ) -> Result<usize> {
        let array = &field.files[file].array;
        let (mut end, mut has_listed) = (array.shape[axis], false);
        while end > wanted.start {
            control.check()?;
            let mut region = array.whole();
            region[axis] = array.extent(axis, (end - 1) / array.chunks[axis]);
            let times = region[axis].clone();
            end = times.start;
            if !any_exists(array, &region)? {
                if !std::mem::replace(&mut has_listed, true) {
                    end = end.min(array.stored_extent(axis)?.unwrap_or(end));
                }
                continue;
            }
            // A job on some of the steps leaves the chunks of later ones unread.
            if array.shows_absence && times.start >= wanted.end {
                return Ok(times.start + 1);
            }

            let mut written = times.start;
            for index in array.chunks_in(&region) {
                control.check()?;
                let chunk = array.chunk(&index)?;
                let has_data = |time: &usize| {
                    !chunk.is_absent
                        && !slice_is_blank(field, file, &index, &chunk, axis, time - times.start)
                };
                written = (written..times.end).rfind(has_data).map_or(written, |time| time + 1);
                if written == times.end {
                    *self.probed.lock() = Some((file, index, chunk));
                    break;
                }
            }
            if written > times.start {
                return Ok(written);
            }
        }
        Ok(0)
    }
}

fn any_exists(array: &Array, region: &[Range<usize>]) -> Result<bool> {
    let mut chunks = array.chunks_in(region);
    // The first usually settles it.
    let mut batch: Vec<_> = chunks.next().into_iter().collect();
    while !batch.is_empty() {
        if concurrently(&batch, |index| array.exists(index))?.contains(&true) {
            return Ok(true);
        }
        batch = chunks.by_ref().take(if array.is_remote { 32 } else { 1 }).collect();
    }
    Ok(false)
}

fn slice_is_blank(
    field: &Field,
    file: usize,
    index: &[usize],
    chunk: &Chunk,
    time_axis: usize,
    time: usize,
) -> bool {
    let (file, cell) = (&field.files[file], field.axes.cell);
    let len = |axis: usize| file.array.extent(axis, index[axis]).len();
    let mut rows: Vec<_> = (0..index.len()).map(|axis| 0..len(axis)).collect();
    (rows[cell], rows[time_axis]) = (0..1, time..time + 1);
    indices(rows).all(|start| {
        file.is_blank(&chunk.row(file.array.dtype, &start, cell, len(cell)), time_axis)
    })
}
