//! A chunked array, whatever format holds it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bytemuck::Pod;
use bytes::Bytes;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::attributes::Attributes;
use super::backend::concurrently;
use super::room::{self, Promise};
use super::values::{DType, Values, with_number};
use crate::error::{Error, Result, catching, require};

pub(crate) const MAX_DIMENSIONS: usize = 16;
const MAX_ELEMENTS: usize = 1 << 60;
pub(super) const MAX_CHUNK_BYTES: usize = 1 << 33;

/// What can be said of an array without being able to decode it.
#[derive(Clone, Debug)]
pub(crate) struct Header {
    pub name: String,
    pub dims: Vec<String>,
    pub shape: Vec<usize>,
    pub attrs: Attributes,
}

impl Header {
    pub fn axis(&self, dim: &str) -> Option<usize> {
        self.dims.iter().position(|other| other == dim)
    }

    /// Such as `(time: 3, ncells: 5120)`.
    pub fn sizes(&self) -> String {
        let sizes: Vec<_> =
            self.dims.iter().zip(&self.shape).map(|(dim, len)| format!("{dim}: {len}")).collect();
        format!("({})", sizes.join(", "))
    }
}

/// A decoded chunk. It may reach past the end of the array.
#[derive(Clone)]
pub(crate) struct Chunk {
    pub values: Values,
    /// Elements from one index to the next along each axis. All are 0 in an absent chunk, which
    /// holds its fill value once.
    pub strides: Vec<usize>,
    pub is_absent: bool,
    /// What [`Array::version`] says of the very bytes that were read.
    pub version: u64,
}

impl Chunk {
    /// The bytes of `len` elements along `axis`, from the element at `start` on.
    pub fn row(&self, dtype: DType, start: &[usize], axis: usize, len: usize) -> Cow<'_, [u8]> {
        let offset: usize = start.iter().zip(&self.strides).map(|(at, stride)| at * stride).sum();
        let (bytes, stride) = (&self.values.bytes()[offset * dtype.size()..], self.strides[axis]);
        match stride {
            1 => bytes[..len * dtype.size()].into(),
            0 => bytes[..dtype.size()].repeat(len).into(),
            _ => with_number!(dtype, T => {
                let elements = bytes.as_chunks::<{ size_of::<T>() }>().0;
                let picked: Vec<_> = elements.iter().step_by(stride).take(len).copied().collect();
                picked.into_flattened().into()
            }),
        }
    }
}

/// A chunk whose waiting for storage is over.
pub(crate) enum Fetched {
    Absent,
    Encoded { bytes: Bytes, version: u64 },
    Decoded(Chunk),
}

impl Fetched {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Absent => 0,
            Self::Encoded { bytes, .. } => bytes.len(),
            Self::Decoded(chunk) => chunk.values.bytes().len(),
        }
    }
}

pub(crate) trait ChunkSource: std::any::Any + Send + Sync {
    fn describe(&self, index: &[usize]) -> String;
    fn fetch(&self, index: &[usize]) -> Result<Fetched>;
    fn version(&self, index: &[usize]) -> Result<u64>;

    fn decode(&self, _encoded: Bytes, _version: u64) -> Result<Chunk, String> {
        Err("this format has no encoded chunks".to_owned())
    }

    /// Whether the array itself is still in its store.
    fn is_present(&self) -> Result<bool> {
        Ok(true)
    }

    /// Whether its chunks arrive in any order, so that an absent one is always still to come. Their
    /// versions then cost nothing, and say which chunk it is.
    fn is_in_pieces(&self) -> bool {
        false
    }

    /// How many elements of a chunk each value that it holds stands for.
    fn repeats(&self) -> usize {
        1
    }

    /// The positions along `axis` beyond which no chunk is stored, if a listing tells.
    fn stored_extent(&self, _axis: usize) -> Result<Option<usize>> {
        Ok(None)
    }
}

#[derive(Clone)]
pub(crate) struct Array {
    pub header: Header,
    pub dtype: DType,
    pub chunks: Vec<usize>,
    /// The one value that unwritten elements have.
    pub fill: Values,
    /// The array as messages show it.
    pub place: String,
    /// Whether fetching a chunk waits for a server.
    pub is_far: bool,
    /// Whether unwritten chunks are absent, rather than filled in by the format's reader.
    pub shows_absence: bool,
    pub(super) source: Arc<dyn ChunkSource>,
}

impl std::ops::Deref for Array {
    type Target = Header;

    fn deref(&self) -> &Header {
        &self.header
    }
}

/// Refuses sizes that no real array has, before anything is allocated for them.
pub(super) fn check_limits(shape: &[usize], chunks: &[usize], element_size: usize) -> Result<()> {
    let product =
        |sizes: &[usize]| sizes.iter().fold(1usize, |all, &len| all.saturating_mul(len.max(1)));
    require!(
        shape.len() <= MAX_DIMENSIONS,
        "it has {} dimensions, and the limit is {MAX_DIMENSIONS}",
        shape.len()
    );
    require!(
        product(shape) <= MAX_ELEMENTS,
        "its shape {shape:?} is beyond the limit of 2^60 elements; the metadata may be damaged"
    );
    require!(
        chunks.len() == shape.len() && !chunks.contains(&0),
        "its chunks {chunks:?} do not fit its shape {shape:?}; the metadata is damaged"
    );
    require!(
        product(chunks).saturating_mul(element_size) <= MAX_CHUNK_BYTES,
        "its chunks {chunks:?} are beyond the limit of {} GiB each; save it with smaller chunks",
        MAX_CHUNK_BYTES >> 30
    );
    Ok(())
}

impl Array {
    pub fn chunk_bytes(&self) -> usize {
        self.chunks.iter().product::<usize>() / self.source.repeats() * self.dtype.size()
    }

    pub fn bytes(&self) -> usize {
        self.shape.iter().product::<usize>().saturating_mul(self.dtype.size())
    }

    pub fn whole(&self) -> Vec<Range<usize>> {
        self.shape.iter().map(|&len| 0..len).collect()
    }

    /// The positions along `axis` that the chunks with this index hold.
    pub fn extent(&self, axis: usize, index: usize) -> Range<usize> {
        index * self.chunks[axis]..self.shape[axis].min((index + 1) * self.chunks[axis])
    }

    /// The indices of the chunks that hold part of a region.
    pub fn chunks_in(&self, region: &[Range<usize>]) -> impl Iterator<Item = Vec<usize>> + use<> {
        let along = |(range, &len): (&Range<usize>, &usize)| {
            if range.is_empty() { 0..0 } else { range.start / len..range.end.div_ceil(len) }
        };
        indices(region.iter().zip(&self.chunks).map(along).collect())
    }

    pub fn exists(&self, index: &[usize]) -> Result<bool> {
        Ok(self.version(index)? != 0)
    }

    /// A hash of the size and the entity tag or date of the object that holds a chunk, and 0 for
    /// an absent chunk. No values are read.
    pub fn version(&self, index: &[usize]) -> Result<u64> {
        self.source.version(index)
    }

    /// Fails if the array has gone, which makes all its chunks look absent.
    pub fn check_present(&self) -> Result<()> {
        let gone = || {
            Error::storage("read", &self.place, "it was moved or removed during the run; run again")
        };
        self.source.is_present()?.then_some(()).ok_or_else(gone)
    }

    pub fn stored_extent(&self, axis: usize) -> Result<Option<usize>> {
        self.source.stored_extent(axis)
    }

    pub fn is_in_pieces(&self) -> bool {
        self.source.is_in_pieces()
    }

    pub fn describe_chunk(&self, index: &[usize]) -> String {
        self.source.describe(index)
    }

    pub fn damaged(&self, index: &[usize], cause: impl std::fmt::Display) -> Error {
        Error::damaged(format_args!("the chunk {}", self.source.describe(index)), cause)
    }

    fn too_large(&self, cause: String) -> Error {
        Error::storage("read", &self.place, cause)
    }

    /// Decoders are other people's code fed with any bytes, so their panics count as damage.
    pub fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        catching(|cause| self.damaged(index, cause), || self.source.fetch(index))
    }

    pub fn decode(&self, index: &[usize], fetched: Fetched) -> Result<Chunk> {
        let damaged = |cause| self.damaged(index, cause);
        match fetched {
            Fetched::Absent => Ok(Chunk {
                values: self.fill.clone(),
                strides: vec![0; index.len()],
                is_absent: true,
                version: 0,
            }),
            Fetched::Decoded(chunk) => Ok(chunk),
            Fetched::Encoded { bytes, version } => {
                // Each codec holds its input and its output.
                let _room =
                    Promise::of(2 * self.chunk_bytes()).map_err(|cause| self.too_large(cause))?;
                catching(damaged, || self.source.decode(bytes, version).map_err(damaged))
            }
        }
    }

    pub fn chunk(&self, index: &[usize]) -> Result<Chunk> {
        self.decode(index, self.fetch(index)?)
    }

    /// A region in C order.
    pub fn read(&self, region: &[Range<usize>]) -> Result<Values> {
        // Whoever asks will convert the values, mostly to something wider.
        let len = self.len_to_hold(region, 4)?;
        if self.dtype == DType::Text {
            let mut texts = vec![String::new(); len];
            self.assemble(region, &mut texts, 1, Values::texts, true)?;
            return Ok(Values::Text(texts));
        }
        let mut bytes = vec![0u8; len * self.dtype.size()];
        self.assemble(region, &mut bytes, self.dtype.size(), Values::bytes, true)?;
        Ok(Values::Raw(bytes.into()))
    }

    /// A whole array that Cubulus wrote, so that its type is known and no chunk is absent.
    pub fn read_own<T: Pod>(&self, dtype: DType) -> Result<Vec<T>> {
        let len = self.len_to_hold(&self.whole(), 2)? * dtype.size();
        require!(
            self.dtype == dtype && len.is_multiple_of(size_of::<T>()),
            "{} is not the {} array that Cubulus wrote; write the store again",
            self.place,
            dtype.name()
        );
        let mut elements = bytemuck::zeroed_vec(len / size_of::<T>());
        let bytes = bytemuck::cast_slice_mut(&mut elements);
        self.assemble(&self.whole(), bytes, dtype.size(), Values::bytes, false)?;
        Ok(elements)
    }

    /// Rows of such an array, in C order. Those of a whole chunk are not copied.
    pub fn read_own_rows(&self, rows: &Range<usize>) -> Result<Values> {
        let mut region = self.whole();
        region[0] = rows.clone();
        let len = self.len_to_hold(&region, 2)? * self.dtype.size();
        if self.chunks[1..] == self.shape[1..]
            && self.extent(0, rows.start / self.chunks[0]) == *rows
        {
            let chunk =
                self.chunks_in(&region).next().map(|index| self.chunk(&index)).transpose()?;
            if let Some(Chunk { values: Values::Raw(bytes), strides, is_absent: false, .. }) = chunk
                && strides == c_strides(&self.chunks)
            {
                return Ok(Values::Raw(bytes.slice(..len)));
            }
        }
        let mut bytes = vec![0u8; len];
        self.assemble(&region, &mut bytes, self.dtype.size(), Values::bytes, false)?;
        Ok(Values::Raw(bytes.into()))
    }

    /// The elements in a region, if there is room for so many copies of it.
    pub fn len_to_hold(&self, region: &[Range<usize>], copies: usize) -> Result<usize> {
        let len: usize = region.iter().map(ExactSizeIterator::len).product();
        let size = self.dtype.size() + self.fill.texts().first().map_or(0, String::len);
        require!(
            room::check(len.saturating_mul(size * copies)).is_ok(),
            "{} {} is too large for this machine's memory; the metadata may be damaged",
            self.place,
            self.sizes()
        );
        Ok(len)
    }

    fn assemble<T: Clone + Send>(
        &self,
        region: &[Range<usize>],
        out: &mut [T],
        width: usize,
        items: fn(&Values) -> &[T],
        may_be_absent: bool,
    ) -> Result<()> {
        let lens: Vec<usize> = region.iter().map(ExactSizeIterator::len).collect();
        let out_strides = c_strides(&lens);
        // One lock for each row of chunks along the first axis.
        let first_row = region.first().map_or(0, |range| range.start / self.chunks[0]);
        let (mut rows, mut rest) = (Vec::new(), out);
        let count = region.first().map_or(1, |range| range.len() / self.chunks[0] + 2);
        let count = count.min(rest.len());
        room::reserve(&mut rows, count).map_err(|cause| self.too_large(cause))?;
        while !rest.is_empty() {
            let held = |range| {
                overlap(range, &self.extent(0, first_row + rows.len())).len() * out_strides[0]
            };
            let (row, after) = rest.split_at_mut(region.first().map_or(1, held) * width);
            rows.push(Mutex::new(row));
            rest = after;
        }
        let place = |index: &Vec<usize>| {
            let chunk = self.chunk(index)?;
            if chunk.is_absent && !may_be_absent {
                return Err(self.damaged(index, "it is missing"));
            }
            let (mut from, mut to, mut lens) = (0, 0, Vec::new());
            for (axis, range) in region.iter().enumerate() {
                let extent = self.extent(axis, index[axis]);
                let shared = overlap(range, &extent);
                from += (shared.start - extent.start) * chunk.strides[axis];
                to += if axis == 0 { 0 } else { (shared.start - range.start) * out_strides[axis] };
                lens.push(shared.len());
            }
            let mut row = rows[index.first().map_or(0, |row| row - first_row)].lock();
            let (from, to) = (&items(&chunk.values)[from * width..], &mut row[to * width..]);
            copy(from, &chunk.strides, to, &out_strides, &lens, width);
            Ok(())
        };
        let mut chunks = self.chunks_in(region).peekable();
        while chunks.peek().is_some() {
            let batch: Vec<_> = chunks.by_ref().take(4096).collect();
            if self.is_far {
                concurrently(&batch, place)?;
            } else {
                batch.par_iter().try_for_each(place)?;
            }
        }
        Ok(())
    }
}

pub(crate) fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Copies a box of elements that are `width` items each.
fn copy<T: Clone>(
    from: &[T],
    from_strides: &[usize],
    to: &mut [T],
    to_strides: &[usize],
    lens: &[usize],
    width: usize,
) {
    let is_dense = |strides: &[usize]| {
        let next = |dense, (&len, &stride)| (len == 1 || stride == dense).then_some(dense * len);
        lens.iter().zip(strides).rev().try_fold(1, next).is_some()
    };
    if is_dense(from_strides) && is_dense(to_strides) {
        let len = lens.iter().product::<usize>() * width;
        return to[..len].clone_from_slice(&from[..len]);
    }
    for at in 0..lens[0] {
        let (from, to) =
            (&from[at * from_strides[0] * width..], &mut to[at * to_strides[0] * width..]);
        copy(from, &from_strides[1..], to, &to_strides[1..], &lens[1..], width);
    }
}

pub(crate) fn c_strides(shape: &[usize]) -> Vec<usize> {
    (0..shape.len()).map(|axis| shape[axis + 1..].iter().product()).collect()
}

/// Every index in a box, in C order.
pub(crate) fn indices(ranges: Vec<Range<usize>>) -> impl Iterator<Item = Vec<usize>> {
    let count: usize = ranges.iter().map(ExactSizeIterator::len).product();
    (0..count).map(move |mut flat| {
        let mut index = vec![0; ranges.len()];
        for (at, range) in index.iter_mut().zip(&ranges).rev() {
            *at = range.start + flat % range.len();
            flat /= range.len();
        }
        index
    })
}
