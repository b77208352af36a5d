//! The store that holds a prepared grid.

mod reader;
mod writer;

pub(crate) use reader::read_grid;
pub(crate) use writer::{cubulate_into, save};

const KIND: &str = "cubulation";
const SEAMS: [&str; 2] = ["vertex_seam", "edge_seam"];
