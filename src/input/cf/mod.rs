//! The CF conventions as xarray follows them: axes, coordinates, times and packed values.

mod axes;
pub(crate) mod bearing;
mod calendar;
mod coordinate;
mod decoding;
mod misfit;
mod reference;
mod roles;
mod time;
pub(crate) mod units;

pub use axes::Dimensions;
pub(crate) use axes::{Axes, MAX_LEVELS, MAX_STEPS, Moment};
pub(crate) use calendar::Period;
pub(crate) use coordinate::{Coordinate, Meaning, between_halves};
pub(crate) use decoding::Decoding;
pub(crate) use misfit::{mentions_healpix, other_kind};
pub(crate) use roles::{is_cell_dim, is_independent, is_time, is_vertical, stem};
pub(crate) use time::check_reference_date;
