//! The folder of Parquet files that holds one row for each component.

mod columns;
mod parquet;
mod sink;
mod writer;

pub(crate) use columns::TableColumns;
pub(crate) use sink::TableSink;
pub(crate) use writer::{Table, describe};
