//! The store that holds a prepared grid.

mod reader;
mod writer;

pub(crate) use reader::read_grid;
pub(crate) use writer::{check_output, save};

const KIND: &str = "cubulation";
const SEAMS: [&str; 2] = ["vertex_seam", "edge_seam"];
const SPLIT_SIDES: &str = "split_side";
const PIXELS: &str = "healpix_index";
