//! What arrays mean: grids, fields, CF decoding, and the cubulation and label stores.

mod axes;
mod coordinate;
mod cubulation;
mod cubulation_store;
mod decoding;
mod field;
mod frontier;
mod grid;
mod label_extension;
mod label_schema;
mod label_store;
mod label_writer;
pub(crate) mod output;
mod positions;
mod slab;
mod threshold;
mod time;
mod topology;

pub use axes::Dimensions;
pub(crate) use axes::{Axes, MAX_LEVELS};
pub(crate) use coordinate::{Coordinate, Meaning};
pub use cubulation::{Cubulation, GridSource};
pub(crate) use cubulation_store::Grid;
pub(crate) use decoding::Decoding;
pub(crate) use field::{Field, Part};
pub(crate) use frontier::Frontier;
pub use grid::CubulateOptions;
pub(crate) use grid::{check_uuid, has_grid, uuid_of};
pub use label_schema::OutputOptions;
pub(crate) use label_schema::{SETTINGS, Schema};
pub(crate) use label_store::LabelStore;
pub(crate) use label_writer::{Finished, LabelWriter};
pub(crate) use slab::{Slab, SlabReader};
pub use threshold::{Compare, Criteria};
pub(crate) use threshold::{Extremes, Threshold};
