//! One array's folder in a [`Store`], as storage for `zarrs`.

use std::sync::OnceLock;

use zarrs::storage::byte_range::{ByteRange as Asked, ByteRangeIterator};
use zarrs::storage::{MaybeBytesIterator, ReadableStorageTraits, StorageError, StoreKey};

use crate::error::Error;
use crate::store::backend::{ByteRange, Store};
use crate::store::container::join;

/// The array is the root here, because `zarrs` refuses some names that xarray gives.
pub(super) struct Adapter {
    store: Store,
    path: String,
    /// Of the first object that was read, since `zarrs` passes on the bytes alone.
    version: OnceLock<u64>,
}

impl Adapter {
    pub fn new(store: &Store, path: &str) -> Self {
        Self { store: store.clone(), path: path.to_owned(), version: OnceLock::new() }
    }

    pub fn version(&self) -> u64 {
        self.version.get().copied().unwrap_or(0)
    }
}

fn wrap(error: Error) -> StorageError {
    std::io::Error::other(error).into()
}

pub(super) fn backend_error(error: &StorageError) -> Error {
    let ours = match error {
        StorageError::IOError(error) => error.get_ref().and_then(|inner| inner.downcast_ref()),
        _ => None,
    };
    ours.cloned().unwrap_or_else(|| Error::Internal(error.to_string()))
}

impl ReadableStorageTraits for Adapter {
    fn get_partial_many<'a>(
        &'a self,
        key: &StoreKey,
        ranges: ByteRangeIterator<'a>,
    ) -> Result<MaybeBytesIterator<'a>, StorageError> {
        let (key, mut found) = (join(&self.path, key.as_str()), Vec::new());
        for asked in ranges {
            let (range, skipped) = match asked {
                Asked::FromStart(offset, None) => (ByteRange::All, offset as usize),
                Asked::FromStart(offset, Some(len)) => (ByteRange::At { offset, len }, 0),
                Asked::Suffix(len) => (ByteRange::Last(len), 0),
            };
            let Some(object) = self.store.read(&key, range).map_err(wrap)? else { return Ok(None) };
            self.version.get_or_init(|| object.stamp.version);
            found.push(Ok(object.bytes.slice(skipped.min(object.bytes.len())..)));
        }
        Ok(Some(Box::new(found.into_iter())))
    }

    fn size_key(&self, key: &StoreKey) -> Result<Option<u64>, StorageError> {
        self.store.size(&join(&self.path, key.as_str())).map_err(wrap)
    }

    fn supports_get_partial(&self) -> bool {
        true
    }
}
