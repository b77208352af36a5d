//! Bytes under keys: in folders, in buckets, in archives or in memory.

mod access;
pub(super) mod archive;
mod bucket;
mod disk;
mod file_system;
mod folder;
mod handle;
mod interface;
#[cfg(feature = "python")]
mod memory;
mod stamp;
mod temporary;
mod threads;
mod trust;

pub(crate) use access::Access;
pub use bucket::StorageOptions;
pub(crate) use handle::Store;
pub(crate) use interface::{ByteRange, Replacement};
#[cfg(feature = "python")]
pub(crate) use memory::{Loan, Supply};
pub(super) use stamp::Stamp;
pub(crate) use threads::{concurrently, for_each_input};
