//! The store that holds a prepared grid.

mod writer;
