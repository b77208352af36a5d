//! The CF conventions as xarray follows them: axes, coordinates, times and packed values.

mod axes;
mod coordinate;
mod decoding;
mod time;

pub use axes::Dimensions;
pub(crate) use axes::{
    Axes, MAX_LEVELS, MAX_STEPS, is_cell_dim, is_time, is_vertical, other_kind, stem,
};
pub(crate) use coordinate::{Coordinate, Meaning};
pub(crate) use decoding::Decoding;
