//! The store that holds a prepared grid.

mod writer;

pub(crate) use writer::{check_output, save};

pub(crate) use crate::input::grid::read_grid;
