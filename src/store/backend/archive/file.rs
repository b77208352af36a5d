//! One state of an archive's file, which is read in pieces.

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::store::backend::{ByteRange, Stamp, Store};

pub(super) struct File {
    pub store: Store,
    pub stamp: Stamp,
}

impl File {
    pub fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        let range = ByteRange::At { offset, len };
        range.within(self.stamp.size).map_err(|cause| Error::damaged(&self.store, cause))?;
        match self.store.read("", range) {
            Ok(Some(found)) if found.is_from(self.stamp) => Ok(found.bytes),
            Ok(_) | Err(Error::Damaged { .. }) => {
                Err(Error::storage("read", &self.store, "it was changed during the run; run again"))
            }
            Err(error) => Err(error),
        }
    }
}
