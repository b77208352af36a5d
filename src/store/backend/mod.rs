//! Bytes under keys: in folders, in buckets or in memory.

mod access;
mod bucket;
mod disk;
mod handle;
mod interface;
#[cfg(feature = "python")]
mod memory;
mod threads;

pub(crate) use access::Access;
pub use bucket::StorageOptions;
pub(crate) use handle::Store;
pub(super) use interface::{ByteRange, Identity};
pub(crate) use threads::concurrently;
