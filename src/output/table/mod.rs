//! The folder of Parquet files that holds one row for each component.

mod columns;
pub(super) mod coordinates;
pub(super) mod parquet;
mod parts;
mod sink;
pub(super) mod summary;
mod writer;

pub(crate) use columns::TableColumns;
pub(super) use parts::picked;
pub(crate) use sink::TableSink;
pub(crate) use summary::describe;
pub(super) use writer::RECORDS;
pub(crate) use writer::{Found, Table};
