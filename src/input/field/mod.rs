//! Fields: one variable of a dataset, which may be spread over many files.

mod aligned;
mod joined;
mod joining;
pub(crate) mod plausibility;
mod threshold;
mod valid;
mod written;

pub(crate) use aligned::{Aligned, Reach, Reference};
pub(crate) use joined::{Coordinates, Field, FieldFile};
pub use joining::RepeatedTimes;
pub(crate) use threshold::{Extremes, Threshold};
pub(crate) use valid::ValidRange;
pub(crate) use written::WrittenTimes;
