//! Fields: one variable of a dataset, which may be spread over many files.

mod aligned;
mod cell_order;
mod conditions;
mod domains;
mod earlier;
mod half_levels;
mod joined;
mod pieces;
pub(crate) mod plausibility;
mod threshold;
mod valid;
mod variables;
mod written;

pub(crate) use aligned::{Aligned, Reach};
pub(crate) use cell_order::Order;
pub(crate) use conditions::{Conditions, Positions, Stored, Tests};
pub(crate) use domains::{OnNest, Place, Reference, given_domains};
pub(crate) use earlier::{Before, Earlier};
pub(crate) use half_levels::Taken;
pub use joined::RepeatedTimes;
pub(crate) use joined::promote_lone_time;
pub(crate) use joined::{Coordinates, Field, FieldFile};
pub(crate) use pieces::Extent;
pub(crate) use threshold::{Extremes, Threshold};
#[cfg(feature = "python")]
pub(crate) use valid::ValidRange;
pub(crate) use variables::{Datasets, Found, Reading, Variables};
pub(crate) use written::WrittenTimes;
