//! Reads a NetCDF variable chunk by chunk.

use std::sync::Arc;

use super::file::File;
use super::snapshot::Selection;
use crate::error::{Error, Result};
use crate::store::array::{Chunk, ChunkSource, Fetched, c_strides};
use crate::store::room::Promise;
use crate::store::values::{DType, Values};

/// Unchunked variables are read in pieces of about this many values.
const PIECE: usize = 1 << 20;

/// Chunks for an unchunked variable: contiguous in the file, and within one index of the first
/// axis if that is long enough to be worth a read.
pub(super) fn pieces(shape: &[usize]) -> Vec<usize> {
    let mut chunks = vec![1; shape.len()];
    // Coordinates are often only sampled.
    let mut held = if shape.len() == 1 { 4 } else { 1 };
    for axis in (0..shape.len())
        .rev()
        .take_while(|&axis| axis > 0 || shape[1..].iter().all(|&len| len < 64))
    {
        chunks[axis] = shape[axis].clamp(1, PIECE / held);
        held *= chunks[axis];
        if chunks[axis] < shape[axis] {
            break;
        }
    }
    chunks
}

pub(super) struct Variable {
    pub file: Arc<File>,
    pub path: String,
    pub dtype: DType,
    pub shape: Vec<usize>,
    pub chunks: Vec<usize>,
    /// If not, those are only [`pieces`].
    pub is_chunked: bool,
    pub is_unlimited: Vec<bool>,
}

impl Variable {
    /// Keeps a sample by which to know the file again. The last record may still be being written,
    /// and values that are all the same may not have been written at all.
    fn sample(&self, mut selection: Selection, values: &Values) {
        let region = &mut selection.region;
        if region.is_empty() || !self.dtype.is_numeric() || self.file.has_sample(&self.path) {
            return;
        }
        let end = |axis: usize| self.shape[axis].saturating_sub(self.is_unlimited[axis].into());
        // Each time in NetCDF-3 costs a read of its own.
        let most = if region.len() == 1 { region[0].start + 2 } else { usize::MAX };
        region[0].end = region[0].end.min(end(0)).min(most);
        let size = self.dtype.size();
        let bytes =
            &values.bytes()[..size * region.iter().map(ExactSizeIterator::len).product::<usize>()];
        if (1..region.len()).all(|axis| region[axis].end <= end(axis))
            && bytes.len() > size
            && bytes[size..] != bytes[..bytes.len() - size]
        {
            self.file.add_sample(selection, bytes);
        }
    }
}

impl ChunkSource for Variable {
    fn describe(&self, index: &[usize]) -> String {
        format!("{index:?} of `{}` in {}", self.path, self.file.store)
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let extent = |((&at, &chunk), &len): ((&usize, &usize), &usize)| {
            at * chunk..len.min((at + 1) * chunk)
        };
        let region: Vec<_> = index.iter().zip(&self.chunks).zip(&self.shape).map(extent).collect();
        let lens: Vec<usize> = region.iter().map(ExactSizeIterator::len).collect();
        let chunk_bytes = self.chunks.iter().product::<usize>() * self.dtype.size();
        let selection = Selection {
            path: self.path.clone(),
            dtype: self.dtype,
            region,
            chunk_bytes,
            is_chunked: self.is_chunked,
        };
        let damaged =
            |cause| Error::damaged(format_args!("the chunk {}", self.describe(index)), cause);
        // The reader holds the stored bytes, the unpacked ones and the result.
        let _room = Promise::of(3 * chunk_bytes).map_err(|cause| {
            Error::storage("read", format_args!("the chunk {}", self.describe(index)), cause)
        })?;
        let mut values =
            self.file.read(|snapshot| snapshot.read(&selection)).map_err(|error| match error {
                Error::Damaged { cause, .. } => damaged(cause),
                other => other,
            })?;
        let len = lens.iter().product::<usize>();
        // Text comes with the records that were added since the file was opened.
        match &mut values {
            _ if self.is_unlimited.first() != Some(&true) => {}
            Values::Text(texts) => texts.truncate(len),
            Values::Raw(bytes) => bytes.truncate(len * self.dtype.size()),
        }
        if values.len(self.dtype) != len {
            return Err(damaged("it has the wrong number of values".to_owned()));
        }
        self.sample(selection, &values);
        let version = self.file.opened.version;
        Ok(Fetched::Decoded(Chunk { values, strides: c_strides(&lens), is_absent: false, version }))
    }

    fn version(&self, _index: &[usize]) -> Result<u64> {
        Ok(self.file.opened.version)
    }
}
