//! The folder of Parquet files that holds one row for each component.

mod columns;
mod parquet;
mod parts;
mod sink;
mod summary;
mod writer;

pub(crate) use columns::TableColumns;
pub(crate) use sink::TableSink;
pub(crate) use summary::describe;
pub(crate) use writer::{Found, Table};
