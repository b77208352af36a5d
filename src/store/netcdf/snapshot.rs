//! Runs the NetCDF reader on one state of a file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use bytemuck::Pod;
use hdf5_reader::Hdf5File;
use netcdf_reader::classic::data::compute_record_stride;
use netcdf_reader::{
    NcFile, NcGroup, NcMetadataMode, NcOpenOptions, NcReadable, NcSliceInfo, NcSliceInfoElem,
};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::contiguous::Contiguous;
use super::layout::Layout;
use super::ranges::Ranges;
use super::{classic, filters};
use crate::error::{Error, Result, catching, invalid};
use crate::store::array::MAX_CHUNK_BYTES;
use crate::store::values::{DType, Values};

/// A box of one variable's values.
#[derive(Clone)]
pub(super) struct Selection {
    pub path: String,
    pub dtype: DType,
    pub region: Vec<Range<usize>>,
    pub chunk_bytes: usize,
    pub is_chunked: bool,
}

pub(super) struct Snapshot {
    pub ranges: Arc<Ranges>,
    pub root: NcGroup,
    pub layout: Layout,
    /// From before its first read.
    pub begun: Instant,
    file: NcFile,
    /// By path, for the variables that have been looked up.
    contiguous: Mutex<FxHashMap<String, Option<Contiguous>>>,
    /// What a compressed chunk may unpack to. The reader does not tell our filters.
    chunk_limit: Arc<AtomicUsize>,
}

/// Runs the reader, and blames the file for whatever goes wrong in it.
fn guarded<T, E: std::fmt::Display>(
    ranges: &Ranges,
    read: impl FnOnce() -> Result<T, E>,
) -> Result<T> {
    let damaged = |cause: String| Error::damaged(&ranges.store, cause);
    let result = catching(damaged, || {
        read().map_err(|error| {
            let cause = error.to_string();
            if cause.contains("unsupported filter") {
                return invalid!(
                    "{} uses a compression that Cubulus cannot read ({cause}); \
                     rewrite it with `nccopy -F none -d 1`",
                    ranges.store
                );
            }
            damaged(cause)
        })
    });
    ranges.failure().map_or(result, Err)
}

impl Snapshot {
    pub fn parse(
        ranges: &Arc<Ranges>,
        begun: Instant,
        chunk_limit: &Arc<AtomicUsize>,
    ) -> Result<Self> {
        let options = NcOpenOptions {
            chunk_cache_bytes: 0,
            metadata_mode: NcMetadataMode::Lossy,
            filter_registry: Some(filters::registry(chunk_limit)),
            max_chunk_bytes: hdf5_reader::HDF5_MAX_CHUNK_BYTES,
            max_read_bytes: MAX_CHUNK_BYTES,
            ..NcOpenOptions::default()
        };
        let file = guarded(ranges, || NcFile::from_storage_with_options(ranges.clone(), options))?;
        let mut root = guarded(ranges, || file.root_group().cloned())?;
        let layout = Layout::of(&mut root, file.as_classic().is_some());
        // Ours, two of the reader's, and the headers that are made of it; and HDF5's own.
        let copies = if file.as_classic().is_some() { 4 } else { 5 };
        ranges.end_parsing(copies * layout.parsed_bytes)?;
        let (ranges, chunk_limit) = (ranges.clone(), chunk_limit.clone());
        Ok(Self { ranges, root, layout, begun, file, contiguous: Mutex::default(), chunk_limit })
    }

    pub fn is_classic(&self) -> bool {
        self.file.as_classic().is_some()
    }

    /// The shape of a variable's chunks in NetCDF-4, if it has any.
    pub fn stored_chunks(&self, path: &str, dtype: DType) -> Result<Option<Vec<usize>>> {
        let chunks = guarded(&self.ranges, || {
            let file = Hdf5File::from_storage(self.ranges.clone())?;
            let dataset = file.dataset(path)?;
            let found = Contiguous::of(&file, &dataset, dtype)?;
            self.contiguous.lock().insert(path.to_owned(), found);
            Ok::<_, hdf5_reader::error::Error>(dataset.chunks())
        })?;
        let chunks = chunks.map(|lens| lens.iter().map(|&len| len as usize).collect::<Vec<_>>());
        let bytes = chunks.iter().flatten().fold(dtype.size(), |all, &len| all.saturating_mul(len));
        self.chunk_limit.fetch_max(bytes.min(MAX_CHUNK_BYTES), Relaxed);
        Ok(chunks)
    }

    fn numbers<T: NcReadable + Pod + Send>(
        &self,
        wanted: &Selection,
    ) -> netcdf_reader::Result<Values> {
        let slice = |range: &Range<usize>| NcSliceInfoElem::Slice {
            start: range.start as u64,
            end: range.end as u64,
            step: 1,
        };
        let array = if wanted.region.is_empty() {
            self.file.read_variable::<T>(&wanted.path)?
        } else {
            let selections = wanted.region.iter().map(slice).collect();
            self.file.read_variable_slice(&wanted.path, &NcSliceInfo { selections })?
        };
        Ok(Values::of(array.into_raw_vec_and_offset().0))
    }

    /// In NetCDF-4 text is read whole, whatever the region.
    pub fn read(&self, wanted: &Selection) -> Result<Values> {
        let Selection { path, dtype, region, chunk_bytes, is_chunked } = wanted;
        filters::LIKELY_BYTES.set(*chunk_bytes);
        if let Some(variable) = self.root.variable(path).filter(|_| self.is_classic()) {
            let record_bytes =
                guarded(&self.ranges, || compute_record_stride(&self.root.variables))?;
            return classic::read(&self.ranges, variable, record_bytes, *dtype, region);
        }
        if !is_chunked && !self.contiguous.lock().contains_key(path) {
            self.stored_chunks(path, *dtype)?;
        }
        let stretch =
            self.contiguous.lock().get(path).and_then(|found| found.as_ref()?.stretch(region));
        if let Some(Range { start, end }) = stretch {
            return self.ranges.read(start, end - start).map(Values::Raw);
        }
        guarded(&self.ranges, || match *dtype {
            DType::I8 => self.numbers::<i8>(wanted),
            DType::I16 => self.numbers::<i16>(wanted),
            DType::I32 => self.numbers::<i32>(wanted),
            DType::I64 => self.numbers::<i64>(wanted),
            DType::U8 => self.numbers::<u8>(wanted),
            DType::U16 => self.numbers::<u16>(wanted),
            DType::U32 => self.numbers::<u32>(wanted),
            DType::U64 => self.numbers::<u64>(wanted),
            DType::F32 => self.numbers::<f32>(wanted),
            DType::F64 => self.numbers::<f64>(wanted),
            DType::Text => self.file.read_variable_as_strings(path).map(Values::Text),
            _ => self.file.read_variable_raw_bytes(path).map(Values::of),
        })
    }
}
