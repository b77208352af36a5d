//! Finds how far a simulation has got along a time axis that it may have allocated ahead.

use std::collections::hash_map::{Entry, HashMap};
use std::ops::Range;

use parking_lot::Mutex;

use super::joined::{Field, FieldFile};
use crate::control::Control;
use crate::error::Result;
use crate::input::cf::Moment;
use crate::number::Number;
use crate::store::{Array, Chunk, concurrently, indices, view, with_number};

/// Beyond the first, chunks that were probed are kept up to this size in all.
const PROBED_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct WrittenTimes {
    /// For each series that was searched, one past its last time with data. That is exact only near
    /// the times that were asked about.
    ends: Vec<Option<usize>>,
    /// The chunks that settled it, by file and index, kept so as not to be read again.
    probed: Mutex<HashMap<(usize, Vec<usize>), Chunk>>,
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
    /// Whether none of the cells and levels at a position were written, so that all are missing.
    pub fn is_unwritten(&self, position: Vec<usize>) -> Result<bool> {
        let (file, start) = self.locate(position);
        let FieldFile { array, decoding, .. } = &self.files[file];
        let mut region: Vec<_> = start.iter().map(|&at| at..at + 1).collect();
        for axis in self.axes.vertical.into_iter().chain([self.axes.cell]) {
            region[axis] = 0..array.shape[axis];
        }
        let is_missing = decoding.values(&array.fill).iter().all(|fill| fill.is_nan());
        Ok(array.shows_absence && is_missing && !any_exists(array, &region)?)
    }

    /// Whether a stored row of cells that starts at `position` looks as if it were still to be
    /// written. One that was also blank at the first time and the time before, like land, does not.
    pub fn awaits_values(&self, stored: &[u8], mut position: Vec<usize>) -> Result<bool> {
        let (Some(time), cell) = (self.axes.time, self.axes.cell) else { return Ok(false) };
        let file = &self.files[self.locate(position.clone()).0];
        let is_blank = file.is_blank(stored, time);
        if !is_blank {
            return Ok(false);
        }
        let before = (0..position[time]).filter(|&earlier| self.has_time(earlier));
        let Some((latest, first)) = before.clone().next_back().zip({ before }.next()) else {
            return Ok(true);
        };
        let len = stored.len() / file.array.dtype.size();
        for earlier in [latest, first] {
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
    /// `wanted` has the times that matter in each series. The search goes back from the end of the
    /// field, no further than their start. A series without any counts as written to its end.
    pub fn find(field: &Field, wanted: &[Option<Range<usize>>], control: &Control) -> Result<Self> {
        let (axes, mut written) = (&field.axes, Self::default());
        let Some(axis) = axes.time.filter(|_| !field.is_in_pieces()) else { return Ok(written) };
        let members = indices(axes.series_axes().map(|axis| 0..axes.shape[axis]).collect());
        for (member, wanted) in members.zip(wanted) {
            let search = |wanted| Search { field, axis, member: &member, wanted, control };
            let end = wanted.as_ref().map(|wanted| search(wanted).end(&written)).transpose()?;
            written.ends.push(end);
        }
        Ok(written)
    }

    /// One past the last time of a series that has data, if that was looked for.
    pub fn end(&self, series: usize) -> Option<usize> {
        self.ends.get(series).copied().flatten()
    }

    pub fn has(&self, Moment { series, time }: Moment) -> bool {
        self.end(series).is_none_or(|end| time < end)
    }

    /// Whether this is the last time of its series with data, so that more of it may yet come.
    pub fn is_last(&self, Moment { series, time }: Moment) -> bool {
        self.end(series) == Some(time + 1)
    }

    pub fn take_probed(&self, file: usize, index: &[usize]) -> Option<Chunk> {
        let mut probed = self.probed.lock();
        if probed.is_empty() { None } else { probed.remove(&(file, index.to_vec())) }
    }

    fn keep_probed(&self, file: usize, index: Vec<usize>, chunk: Chunk) {
        let mut probed = self.probed.lock();
        if probed.len() * chunk.values.bytes().len() <= PROBED_BYTES {
            probed.insert((file, index), chunk);
        }
    }
}

/// The search for the end of one series.
struct Search<'a> {
    field: &'a Field,
    /// Of time.
    axis: usize,
    /// The series' indices along its own axes.
    member: &'a [usize],
    wanted: &'a Range<usize>,
    control: &'a Control,
}

impl Search<'_> {
    fn end(&self, written: &WrittenTimes) -> Result<usize> {
        let (field, mut by_file) = (self.field, HashMap::new());
        let within = if field.is_one_file() { self.wanted.clone() } else { 0..usize::MAX };
        let times = self.wanted.start..field.axes.shape[self.axis];
        for time in times.rev().filter(|&time| field.has_time(time)) {
            let step = time * field.axes.steps_per_time();
            let (file, position) = field.locate(field.axes.position(step));
            if let Entry::Vacant(entry) = by_file.entry(file) {
                entry.insert(self.end_in_file(file, &within, written)?);
            }
            if position[self.axis] < by_file[&file] {
                return Ok(time + 1);
            }
        }
        Ok(0)
    }

    fn end_in_file(
        &self,
        file: usize,
        wanted: &Range<usize>,
        written: &WrittenTimes,
    ) -> Result<usize> {
        let (array, axis) = (&self.field.files[file].array, self.axis);
        let mut region = array.whole();
        for (axis, &at) in self.field.axes.series_axes().zip(self.member) {
            region[axis] = at..at + 1;
        }
        let (mut end, mut has_listed) = (array.shape[axis], false);
        while end > wanted.start {
            self.control.check()?;
            let times = array.extent(axis, (end - 1) / array.chunks[axis]);
            (region[axis], end) = (times.clone(), times.start);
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

            let mut with_data = times.start;
            for index in array.chunks_in(&region) {
                self.control.check()?;
                let probed = written.take_probed(file, &index);
                let chunk = probed.map_or_else(|| array.chunk(&index), Ok)?;
                let has_data = |time: &usize| {
                    !chunk.is_absent && !self.is_blank(file, &index, &chunk, time - times.start)
                };
                with_data = (with_data..times.end).rfind(has_data).map_or(with_data, |at| at + 1);
                if with_data == times.end {
                    written.keep_probed(file, index, chunk);
                    break;
                }
            }
            if with_data > times.start {
                return Ok(with_data);
            }
        }
        Ok(0)
    }

    /// Whether the series has no data in one time of a chunk, counted from the chunk's start.
    fn is_blank(&self, file: usize, index: &[usize], chunk: &Chunk, time: usize) -> bool {
        let (file, cell) = (&self.field.files[file], self.field.axes.cell);
        let len = |axis: usize| file.array.extent(axis, index[axis]).len();
        let mut rows: Vec<_> = (0..index.len()).map(|axis| 0..len(axis)).collect();
        (rows[cell], rows[self.axis]) = (0..1, time..time + 1);
        for (axis, at) in self.field.axes.series_axes().zip(self.member) {
            let at = at % file.array.chunks[axis];
            rows[axis] = at..at + 1;
        }
        indices(rows).all(|start| {
            file.is_blank(&chunk.row(file.array.dtype, &start, cell, len(cell)), self.axis)
        })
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
        batch = chunks.by_ref().take(if array.is_far { 32 } else { 1 }).collect();
    }
    Ok(false)
}
