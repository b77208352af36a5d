//! The threads and memory that a job may use.

mod buffers;
mod cache;
mod ledger;
mod limits;
mod process;
mod sharing;
mod shelf;
mod threads;
mod workers;

pub use buffers::Buffers;
pub(crate) use buffers::Keeping;
pub(crate) use cache::Cache;
pub(crate) use ledger::{Charge, Charged, Ledger};
pub(crate) use limits::{is_allocation_limited, machine_memory, parse_size};
pub(crate) use process::own_the_process;
pub(crate) use sharing::{Shared, alone_if, is_alone};
pub(crate) use threads::Threads;
pub(crate) use workers::Workers;
