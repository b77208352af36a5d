//! One array's folder in a [`Store`], as storage for `zarrs`.

use zarrs::storage::byte_range::{ByteRange as Asked, ByteRangeIterator};
use zarrs::storage::{MaybeBytesIterator, ReadableStorageTraits, StorageError, StoreKey};

use crate::error::Error;
use crate::store::backend::{ByteRange, Store};
use crate::store::container::join;

/// The array is the root here, because `zarrs` refuses some names that xarray gives.
pub(super) struct Adapter {
    pub store: Store,
    pub path: String,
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
