//! The arrays and attributes of a cubulation store.

mod reader;

pub(crate) use reader::read_grid;

pub(crate) const KIND: &str = "cubulation";
pub(crate) const SEAMS: [&str; 2] = ["vertex_seam", "edge_seam"];
pub(crate) const SPLIT_SIDES: &str = "split_side";
pub(crate) const PIXELS: &str = "healpix_index";
