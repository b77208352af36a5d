//! The CF conventions as xarray follows them: axes, coordinates, times and packed values.

mod axes;
pub(crate) mod bearing;
mod calendar;
mod coordinate;
mod dating;
mod decoding;
mod misfit;
mod reference;
mod roles;
mod time;
pub(crate) mod units;

pub use axes::Dimensions;
pub(crate) use axes::{Axes, MAX_LEVELS, MAX_STEPS, Moment};
pub(crate) use calendar::{Instant, Period};
pub(crate) use coordinate::{Coordinate, Meaning, between_halves};
pub(crate) use dating::{Dating, Series, TimeKey, Times, positions};
pub(crate) use decoding::Decoding;
pub(crate) use misfit::{mentions_healpix, other_kind};
pub(crate) use roles::{
    LevelType, is_cell_dim, is_independent, is_member, is_time, is_vertical, names_lead_time,
    names_start, stem,
};
pub(crate) use time::{Clock, check_reference_date};
