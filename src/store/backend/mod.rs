//! Bytes under keys: in folders, in buckets or in memory.

mod access;
mod bucket;
mod disk;
mod file_system;
mod handle;
mod interface;
#[cfg(feature = "python")]
mod memory;
mod stamp;
mod threads;

pub(crate) use access::Access;
pub use bucket::StorageOptions;
pub(crate) use handle::Store;
pub(crate) use interface::ByteRange;
#[cfg(feature = "python")]
pub(crate) use memory::{Loan, Supply};
pub(super) use stamp::Stamp;
pub(crate) use threads::concurrently;
