//! NetCDF-3 and NetCDF-4 files, read a piece at a time.
//!
//! No file stays open between reads and only the latest few stay parsed, so any number of files
//! can be part of one job.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use bytemuck::Pod;
use bytes::Bytes;
use hdf5_reader::storage::{Storage, StorageBuffer};
use hdf5_reader::{FilterRegistry, Hdf5File};
use netcdf_reader::{
    NcAttrValue, NcAttribute, NcFile, NcFormat, NcGroup, NcMetadataMode, NcOpenOptions, NcReadable,
    NcSliceInfo, NcSliceInfoElem, NcType, NcVariable,
};
use parking_lot::Mutex;
use serde_json::Value;

use super::array::{ChunkSource, MAX_CHUNK_BYTES, check_limits};
use super::backend::Part;
use super::group::{Container, join};
use super::{
    Array, Attributes, Chunk, DType, Fetched, Header, Store, Values, c_strides, float_json,
};
use crate::error::{Error, Result, catching, invalid};

/// Unchunked variables are read in pieces of about this many values.
const PIECE: usize = 1 << 20;
/// Small reads, as of metadata, fetch and keep whole pages.
const PAGE: u64 = 1 << 16;
const KEPT_PAGES: usize = 32;
const KEPT_FILES: usize = 32;

static RECENT: Mutex<VecDeque<Arc<NcFile>>> = Mutex::new(VecDeque::new());

/// Lets the NetCDF reader read from a [`Store`].
struct Ranges {
    store: Store,
    size: u64,
    pages: Mutex<VecDeque<(u64, Bytes)>>,
    /// Shared with the [`File`], because the reader would blur the error or swallow it.
    failure: Arc<Mutex<Option<Error>>>,
}

impl Ranges {
    fn fetch(&self, offset: u64, len: u64) -> Result<Bytes> {
        let object = self.store.read("", Part::At { offset, len })?;
        object.map(|object| object.bytes).ok_or_else(|| Error::NotFound(self.store.to_string()))
    }

    fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        Part::At { offset, len }
            .within(self.size)
            .map_err(|cause| Error::damaged(&self.store, cause))?;
        let start = offset / PAGE * PAGE;
        if len == 0 {
            return Ok(Bytes::new());
        } else if offset + len > start + PAGE {
            return self.fetch(offset, len);
        }
        let kept = self.pages.lock().iter().find(|page| page.0 == start).map(|page| page.1.clone());
        let page = if let Some(page) = kept {
            page
        } else {
            let page = self.fetch(start, PAGE.min(self.size - start))?;
            let mut pages = self.pages.lock();
            pages.truncate(KEPT_PAGES - 1);
            pages.push_front((start, page.clone()));
            page
        };
        Ok(page.slice((offset - start) as usize..(offset - start + len) as usize))
    }
}

impl Storage for Ranges {
    fn len(&self) -> u64 {
        self.size
    }

    fn read_range(&self, offset: u64, len: usize) -> hdf5_reader::error::Result<StorageBuffer> {
        match self.read(offset, len as u64) {
            Ok(bytes) => StorageBuffer::from_shared_owner(Arc::new(bytes), 0, len),
            Err(error) => {
                Err(std::io::Error::other(self.failure.lock().get_or_insert(error).to_string())
                    .into())
            }
        }
    }
}

struct File {
    store: Store,
    size: u64,
    parsed: Mutex<Weak<NcFile>>,
    failure: Arc<Mutex<Option<Error>>>,
}

impl File {
    fn ranges(&self) -> Arc<Ranges> {
        Arc::new(Ranges {
            store: self.store.clone(),
            size: self.size,
            pages: Mutex::default(),
            failure: self.failure.clone(),
        })
    }

    /// Runs the reader, and blames the file for whatever goes wrong in it.
    fn guarded<T, E: std::fmt::Display>(&self, read: impl FnOnce() -> Result<T, E>) -> Result<T> {
        let damaged = |cause: String| Error::damaged(&self.store, cause);
        let result = catching(damaged, || {
            read().map_err(|error| {
                let cause = error.to_string();
                if cause.contains("unsupported filter") {
                    return invalid!(
                        "{} uses a compression that Cubulus cannot read ({cause}); \
                         rewrite it with `nccopy -F none -d 1`",
                        self.store
                    );
                }
                damaged(cause)
            })
        });
        self.failure.lock().clone().map_or(result, Err)
    }

    fn parsed(&self) -> Result<Arc<NcFile>> {
        let mut parsed = self.parsed.lock();
        if let Some(file) = parsed.upgrade() {
            return Ok(file);
        }
        let options = NcOpenOptions {
            chunk_cache_bytes: 0,
            metadata_mode: NcMetadataMode::Lossy,
            filter_registry: Some(filters()),
            max_chunk_bytes: hdf5_reader::HDF5_MAX_CHUNK_BYTES,
            max_read_bytes: MAX_CHUNK_BYTES,
            ..NcOpenOptions::default()
        };
        let file =
            Arc::new(self.guarded(|| NcFile::from_storage_with_options(self.ranges(), options))?);
        *parsed = Arc::downgrade(&file);
        let mut recent = RECENT.lock();
        recent.truncate(KEPT_FILES - 1);
        recent.push_front(file.clone());
        Ok(file)
    }
}

/// Adds the HDF5 filters that newer NetCDF libraries write.
fn filters() -> FilterRegistry {
    let mut registry = FilterRegistry::new();
    for (id, name) in [(32015, "zstd"), (307, "bz2"), (32001, "blosc")] {
        registry.register(
            id,
            Box::new(move |_, bytes, _| {
                super::zarr::decompress(name, bytes)
                    .map_err(|cause| std::io::Error::other(cause).into())
            }),
        );
    }
    registry
}

pub(super) struct NetCdf {
    file: Arc<File>,
    is_classic: bool,
}

impl NetCdf {
    pub fn open(store: &Store, size: u64) -> Result<Self> {
        let file = Arc::new(File {
            store: store.clone(),
            size,
            parsed: Mutex::default(),
            failure: Arc::default(),
        });
        let is_classic = !matches!(file.parsed()?.format(), NcFormat::Nc4 | NcFormat::Nc4Classic);
        Ok(Self { file, is_classic })
    }

    pub fn format_name(&self) -> &'static str {
        if self.is_classic { "NetCDF-3" } else { "NetCDF-4" }
    }

    fn with_root<T>(&self, look: impl FnOnce(&NcGroup) -> T) -> Result<T> {
        let file = self.file.parsed()?;
        self.file.guarded(|| file.root_group().map(look))
    }

    fn variable(&self, path: &str) -> Result<Option<NcVariable>> {
        self.with_root(|root| root.variable(path).cloned())
    }

    fn stored_chunks(&self, path: &str) -> Result<Option<Vec<u32>>> {
        if self.is_classic {
            return Ok(None);
        }
        let file = self.file.guarded(|| Hdf5File::from_storage(self.file.ranges()))?;
        self.file.guarded(|| file.dataset(path).map(|dataset| dataset.chunks()))
    }
}

impl Container for NetCdf {
    fn attrs(&self, group: &str) -> Result<Option<Attributes>> {
        self.with_root(|root| root.group(group).map(|group| attributes(&group.attributes)))
    }

    fn paths(&self, group: &str) -> Result<Option<Vec<String>>> {
        fn below(group: &NcGroup, path: &str) -> Vec<String> {
            let own = group.variables.iter().map(|variable| join(path, &variable.name));
            own.chain(group.groups.iter().flat_map(|child| below(child, &join(path, &child.name))))
                .collect()
        }
        self.with_root(|root| {
            Some(root.group(group).map(|found| below(found, group)).unwrap_or_default())
        })
    }

    fn header(&self, path: &str) -> Result<Option<Header>> {
        Ok(self.variable(path)?.as_ref().map(header))
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        let Some(variable) = self.variable(path)? else { return Ok(None) };
        let header = header(&variable);
        let (dtype, default_fill) = element_type(&variable)?;
        let chunks = if dtype.is_numeric() && !header.shape.is_empty() {
            let stored = self
                .stored_chunks(path)?
                .map(|chunks| chunks.iter().map(|&len| len as usize).collect());
            stored.unwrap_or_else(|| pieces(&header.shape))
        } else {
            header.shape.iter().map(|&len| len.max(1)).collect()
        };
        check_limits(&header.shape, &chunks, dtype.size())?;
        let fill = super::zarr::fill_from_json(
            header.attrs.map.get("_FillValue").unwrap_or(&default_fill),
            dtype,
        );
        let (file, shape) = (self.file.clone(), header.shape.clone());
        let source = Arc::new(Variable {
            file,
            path: path.to_owned(),
            dtype,
            shape,
            chunks: chunks.clone(),
        });
        let (place, is_remote) =
            (format!("`{path}` in {}", self.file.store), self.file.store.is_remote());
        let fill = fill.unwrap_or_else(|_| Values::blank(dtype));
        Ok(Some(Array {
            header,
            dtype,
            chunks,
            fill,
            place,
            is_remote,
            shows_absence: false,
            source,
        }))
    }
}

/// The type, and the value that the NetCDF library leaves in unwritten elements.
fn element_type(variable: &NcVariable) -> Result<(DType, Value)> {
    Ok(match &variable.dtype {
        NcType::Byte => (DType::I8, (-127).into()),
        NcType::UByte => (DType::U8, u8::MAX.into()),
        NcType::Short => (DType::I16, (-i16::MAX).into()),
        NcType::UShort => (DType::U16, u16::MAX.into()),
        NcType::Int => (DType::I32, (-i32::MAX).into()),
        NcType::UInt => (DType::U32, u32::MAX.into()),
        NcType::Int64 => (DType::I64, (1 - i64::MAX).into()),
        NcType::UInt64 => (DType::U64, (u64::MAX - 1).into()),
        NcType::Float => (DType::F32, 9.969_209_968_386_869e36.into()),
        NcType::Double => (DType::F64, 9.969_209_968_386_869e36.into()),
        NcType::Char => (
            DType::Chars(variable.dimensions.last().map_or(1, |dim| dim.size.max(1) as usize)),
            Value::Null,
        ),
        NcType::String => (DType::Text, Value::Null),
        _ => {
            return Err(invalid!(
                "its type is user-defined, which is not supported; save it as plain numbers"
            ));
        }
    })
}

fn header(variable: &NcVariable) -> Header {
    // The last dimension of a character array is the length of its strings.
    let rank =
        variable.dimensions.len().saturating_sub(usize::from(variable.dtype == NcType::Char));
    let (dims, shape) =
        variable.dimensions[..rank].iter().map(|dim| (dim.name.clone(), dim.size as usize)).unzip();
    Header { name: variable.name.clone(), dims, shape, attrs: attributes(&variable.attributes) }
}

fn attributes(stored: &[NcAttribute]) -> Attributes {
    fn list<T: Clone + Into<Value>>(values: &[T]) -> Vec<Value> {
        values.iter().cloned().map(Into::into).collect()
    }
    let mut attrs = Attributes::default();
    for NcAttribute { name, value } in stored {
        let mut values = match value {
            NcAttrValue::Chars(text) => vec![text.trim_end_matches('\0').into()],
            NcAttrValue::Strings(values) => list(values),
            NcAttrValue::Bytes(values) => list(values),
            NcAttrValue::UBytes(values) => list(values),
            NcAttrValue::Shorts(values) => list(values),
            NcAttrValue::UShorts(values) => list(values),
            NcAttrValue::Ints(values) => list(values),
            NcAttrValue::UInts(values) => list(values),
            NcAttrValue::Int64s(values) => list(values),
            NcAttrValue::UInt64s(values) => list(values),
            NcAttrValue::Doubles(values) => values.iter().copied().map(float_json).collect(),
            NcAttrValue::Floats(values) => {
                attrs.single_precision.push(name.clone());
                values.iter().map(|&value| float_json(value.into())).collect()
            }
            NcAttrValue::UserDefined { .. } => continue,
        };
        attrs
            .map
            .insert(name.clone(), if values.len() == 1 { values.remove(0) } else { values.into() });
    }
    attrs
}

/// Chunks for an unchunked variable: contiguous in the file, and within one index of the first
/// axis if that is long enough to be worth a read.
fn pieces(shape: &[usize]) -> Vec<usize> {
    let mut chunks = vec![1; shape.len()];
    let mut held = 1;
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

struct Variable {
    file: Arc<File>,
    path: String,
    dtype: DType,
    shape: Vec<usize>,
    chunks: Vec<usize>,
}

impl Variable {
    fn numbers<T: NcReadable + Pod + Send>(
        &self,
        file: &NcFile,
        slice: &NcSliceInfo,
    ) -> netcdf_reader::Result<Values> {
        let array = if self.shape.is_empty() {
            file.read_variable::<T>(&self.path)?
        } else {
            file.read_variable_slice(&self.path, slice)?
        };
        Ok(Values::of(array.into_raw_vec_and_offset().0))
    }

    fn read(&self, file: &NcFile, slice: &NcSliceInfo) -> netcdf_reader::Result<Values> {
        match self.dtype {
            DType::I8 => self.numbers::<i8>(file, slice),
            DType::I16 => self.numbers::<i16>(file, slice),
            DType::I32 => self.numbers::<i32>(file, slice),
            DType::I64 => self.numbers::<i64>(file, slice),
            DType::U8 => self.numbers::<u8>(file, slice),
            DType::U16 => self.numbers::<u16>(file, slice),
            DType::U32 => self.numbers::<u32>(file, slice),
            DType::U64 => self.numbers::<u64>(file, slice),
            DType::F32 => self.numbers::<f32>(file, slice),
            DType::F64 => self.numbers::<f64>(file, slice),
            DType::Text => file.read_variable_as_strings(&self.path).map(Values::Text),
            DType::Chars(len) if file.as_classic().is_some() => {
                file.read_variable_as_strings(&self.path).map(|texts| Values::chars(texts, len))
            }
            _ => file.read_variable_raw_bytes(&self.path).map(Values::of),
        }
    }
}

impl ChunkSource for Variable {
    fn describe(&self, index: &[usize]) -> String {
        format!("{index:?} of `{}` in {}", self.path, self.file.store)
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let (mut selections, mut lens) = (Vec::new(), Vec::new());
        for ((&at, &chunk), &len) in index.iter().zip(&self.chunks).zip(&self.shape) {
            let (start, end) = (at * chunk, len.min((at + 1) * chunk));
            selections.push(NcSliceInfoElem::Slice {
                start: start as u64,
                end: end as u64,
                step: 1,
            });
            lens.push(end - start);
        }
        let file = self.file.parsed()?;
        let damaged =
            |cause| Error::damaged(format_args!("the chunk {}", self.describe(index)), cause);
        let values = self.file.guarded(|| self.read(&file, &NcSliceInfo { selections })).map_err(
            |error| match error {
                Error::Damaged { cause, .. } => damaged(cause),
                other => other,
            },
        )?;
        if values.len(self.dtype) != lens.iter().product::<usize>() {
            return Err(damaged("it has the wrong number of values".to_owned()));
        }
        Ok(Fetched::Decoded(Chunk { values, strides: c_strides(&lens), is_absent: false }))
    }
}
