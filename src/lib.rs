//! Finds connected objects, such as clouds, on the triangular and HEALPix grids of the ICON model.
//!
//! - [`Cubulation`] is a grid prepared for labelling.
//! - [`label`] labels an `ndarray` in memory, and [`label_where`] several by a condition.
//! - [`LabelJob`] labels a dataset of any size from store to store, and resumes where it left off.
//! - [`MeasureJob`] and [`PlotJob`] turn a label store into a table or a picture.
//! - [`TrackJob`] follows its objects through time.
//!
//! Options are structs that may gain fields: start from their `new` or `default`, then set fields.

#[cfg(not(all(unix, target_pointer_width = "64", target_endian = "little")))]
compile_error!("Cubulus needs a 64-bit, little-endian Linux or macOS");

#[doc(hidden)]
pub mod cli;
mod control;
mod cubulation;
mod draw;
mod error;
mod formula;
mod input;
#[doc(hidden)]
pub mod internals;
mod jobs;
mod label;
mod measure;
mod mesh;
mod number;
mod output;
mod pipeline;
#[cfg(feature = "python")]
mod python;
mod resources;
mod simd;
mod store;
mod text;
mod track;

pub use control::Control;
pub use cubulation::Connectivity;
pub use error::{Error, Result};
pub use input::cf::Dimensions;
pub use input::field::RepeatedTimes;
pub use input::grid::CubulateOptions;
pub use jobs::{
    Cubulation, Element, GridSource, LabelJob, Labels, MeasureJob, PlotJob, Report, TrackJob,
    Values, Variable, label, label_where,
};
pub use label::{Compare, Criteria};
pub use output::OutputOptions;
pub use store::StorageOptions;
pub use store::zarr::{Codec, ZarrFormat};
pub use track::OverlapOf;
