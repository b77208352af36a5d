//! The folder of Parquet files that holds one row for each component.

mod columns;
pub(super) mod coordinates;
pub(super) mod parquet;
mod parts;
mod sink;
pub(super) mod survey;
mod writer;

pub(crate) use columns::TableColumns;
pub(crate) use sink::TableSink;
pub(crate) use writer::Table;
pub(super) use writer::stated_count;
