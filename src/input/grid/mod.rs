//! Grids: read from their files, and prepared for labelling.

mod file;
mod positions;
mod prepared;
mod topology;

pub use file::CubulateOptions;
pub(crate) use file::{check_uuid, has_grid, read_mesh, uuid_of};
pub(crate) use prepared::{CHUNK_ROWS, Grid, KIND, SEAMS, map_coordinates};
