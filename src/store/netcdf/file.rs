//! Runs the NetCDF reader on a file in any backend.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use hdf5_reader::FilterRegistry;
use hdf5_reader::storage::{Storage, StorageBuffer};
use netcdf_reader::{NcFile, NcMetadataMode, NcOpenOptions};
use parking_lot::Mutex;

use crate::error::{Error, Result, catching, invalid};
use crate::store::array::MAX_CHUNK_BYTES;
use crate::store::backend::{ByteRange, Stamp, Store};
use crate::store::zarr::decompress;

/// Small reads, as of metadata, fetch and keep whole pages.
const PAGE: u64 = 1 << 16;
const KEPT_PAGES: usize = 32;
const KEPT_FILES: usize = 32;

static RECENT: Mutex<VecDeque<Arc<NcFile>>> = Mutex::new(VecDeque::new());

/// Lets the NetCDF reader read from a [`Store`].
pub(super) struct Ranges {
    store: Store,
    size: u64,
    pages: Mutex<VecDeque<(u64, Bytes)>>,
    /// Shared with the [`File`], because the reader would blur the error or swallow it.
    failure: Arc<Mutex<Option<Error>>>,
}

impl Ranges {
    fn fetch(&self, offset: u64, len: u64) -> Result<Bytes> {
        let object = self.store.read("", ByteRange::At { offset, len })?;
        object.map(|object| object.bytes).ok_or_else(|| Error::NotFound(self.store.to_string()))
    }

    fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        ByteRange::At { offset, len }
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

pub(super) struct File {
    pub store: Store,
    pub opened: Stamp,
    parsed: Mutex<Weak<NcFile>>,
    failure: Arc<Mutex<Option<Error>>>,
}

impl File {
    pub fn new(store: &Store, opened: Stamp) -> Self {
        Self { store: store.clone(), opened, parsed: Mutex::default(), failure: Arc::default() }
    }

    pub fn ranges(&self) -> Arc<Ranges> {
        Arc::new(Ranges {
            store: self.store.clone(),
            size: self.opened.size,
            pages: Mutex::default(),
            failure: self.failure.clone(),
        })
    }

    /// Runs the reader, and blames the file for whatever goes wrong in it.
    pub fn guarded<T, E: std::fmt::Display>(
        &self,
        read: impl FnOnce() -> Result<T, E>,
    ) -> Result<T> {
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

    pub fn parsed(&self) -> Result<Arc<NcFile>> {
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
                decompress(name, bytes, MAX_CHUNK_BYTES / 8)
                    .map_err(|cause| std::io::Error::other(cause).into())
            }),
        );
    }
    registry
}
