//! The folder of Parquet files that holds one row for each component.

mod columns;
mod parquet;
mod writer;

pub(crate) use columns::TableColumns;
pub(crate) use writer::{Table, describe};
