//! The threads and memory that a job may use.

mod allocator;
mod cache;
mod ledger;
mod limits;
mod workers;

pub(crate) use allocator::{keep_freed_memory, own_the_process};
pub(crate) use cache::Cache;
pub(crate) use ledger::{Charge, Charged, Ledger};
pub(crate) use limits::{machine_memory, parse_size};
pub(crate) use workers::Workers;
