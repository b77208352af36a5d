//! What every backend can do.

use std::path::Path;

use bytes::Bytes;

use super::stamp::Stamp;
use super::threads::concurrently;
use crate::error::{Error, Result};

/// Which bytes of an object to read.
#[derive(Clone, Copy)]
pub(crate) enum ByteRange {
    All,
    At { offset: u64, len: u64 },
    Last(u64),
}

impl ByteRange {
    /// The offsets in an object of `size` bytes, or why it is too short.
    pub(in crate::store) fn within(self, size: u64) -> Result<std::ops::Range<u64>, String> {
        let range = match self {
            Self::All => Some(0..size),
            Self::At { offset, len } => offset.checked_add(len).map(|end| offset..end),
            Self::Last(len) => size.checked_sub(len).map(|start| start..size),
        };
        range.filter(|range| range.end <= size).ok_or_else(|| format!("it ends after {size} bytes"))
    }
}

/// What a read found.
#[derive(Clone)]
pub(crate) struct Object {
    pub bytes: Bytes,
    /// Of the whole object, from no later than the read.
    pub stamp: Stamp,
    /// Whether a file was written to while part of it was read.
    pub(in crate::store) is_torn: bool,
    /// What a conditional write must name.
    pub(super) condition: Option<object_store::UpdateVersion>,
}

impl Object {
    /// Whether all bytes are those of the object in the state `stamp`.
    pub(in crate::store) fn is_from(&self, stamp: Stamp) -> bool {
        self.stamp == stamp && !self.is_torn
    }

    pub(super) fn slice(&self, range: ByteRange) -> Result<Self, String> {
        let range = range.within(self.stamp.size)?;
        Ok(Self {
            bytes: self.bytes.slice(range.start as usize..range.end as usize),
            ..self.clone()
        })
    }
}

/// An object to write, unless another has taken the place of the `old` one, or of none.
#[derive(Clone)]
pub(crate) struct Replacement {
    pub key: String,
    pub old: Option<Object>,
    pub bytes: Bytes,
}

/// The empty key is the location itself. `None` means "not found" and nothing else.
pub(crate) trait Backend: Send + Sync {
    /// A key as messages may show it: without secrets.
    fn describe(&self, key: &str) -> String;
    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>>;
    fn stamp(&self, key: &str) -> Result<Option<Stamp>>;
    /// The names directly in a folder, or `None` where the server cannot list.
    fn list(&self, folder: &str) -> Result<Option<Vec<String>>>;
    /// Readers see the old object or the new one, never a mixture.
    fn write(&self, key: &str, bytes: Bytes) -> Result<()>;
    /// Writes only if the object is still `old`, and says whether it did. It may also decline
    /// because another job got in its way.
    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool>;
    /// Removes an object, or a folder with all in it.
    fn remove(&self, key: &str) -> Result<()>;

    fn size(&self, key: &str) -> Result<Option<u64>> {
        Ok(self.stamp(key)?.map(|stamp| stamp.size))
    }

    /// Whether [`Self::replace_together`] is cheaper for many small objects than writing each.
    fn gains_by_batches(&self) -> bool {
        false
    }

    /// [`Self::replace`] for each. On disk none is replaced unless there is room for all.
    fn replace_together(&self, all: &[Replacement]) -> Result<Vec<bool>> {
        concurrently(all, |one| self.replace(&one.key, one.old.as_ref(), one.bytes.clone()))
    }

    /// Writes a copy of an object from another store.
    fn copy(&self, key: &str, from: &dyn Backend, from_key: &str) -> Result<()> {
        copy_through_memory(self, key, from, from_key)
    }

    /// Makes everything written so far survive a power cut.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// Removes what killed writers left behind, and foils the writes that stalled ones have begun.
    fn sweep(&self) {}

    /// What is in memory is whole, and says nothing about a later run.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Whether all keys are known without a request.
    fn has_index(&self) -> bool {
        false
    }

    /// Whether each call waits for a server, so that many should be in flight.
    fn has_latency(&self) -> bool {
        self.endpoint().is_some()
    }

    /// The same for reading what is in a folder, which references may put elsewhere.
    fn is_far(&self, _folder: &str) -> bool {
        self.has_latency()
    }

    fn local_path(&self) -> Option<&Path> {
        None
    }

    /// Tells apart buckets of one name on different servers. Local stores have none.
    fn endpoint(&self) -> Option<&str> {
        None
    }
}

pub(super) fn copy_through_memory(
    to: &(impl Backend + ?Sized),
    key: &str,
    from: &dyn Backend,
    from_key: &str,
) -> Result<()> {
    let object = from.read(from_key, ByteRange::All)?;
    to.write(
        key,
        object.ok_or_else(|| Error::damaged(from.describe(from_key), "it is missing"))?.bytes,
    )
}
