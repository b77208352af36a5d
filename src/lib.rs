//! Finds connected objects, such as clouds, on the triangular grids of the ICON model.
//!
//! - [`Cubulation`] is a grid prepared for labelling.
//! - [`label`] labels an `ndarray` in memory.
//! - [`LabelJob`] labels a dataset of any size from store to store, and resumes where it left off.
//! - [`MeasureJob`] and [`PlotJob`] turn a label store into a table or a picture.
//!
//! Options are structs that may gain fields: start from their `new` or `default`, then set fields.

#[cfg(not(all(unix, target_pointer_width = "64", target_endian = "little")))]
compile_error!("Cubulus needs a 64-bit, little-endian Linux or macOS");

#[doc(hidden)]
pub mod cli;
mod control;
mod cubulation;
mod dataset;
mod error;
mod in_memory;
#[doc(hidden)]
pub mod internals;
mod label;
mod measure;
mod mesh;
mod number;
mod pipeline;
mod plot;
#[cfg(feature = "python")]
mod python;
mod report;
mod resources;
mod simd;
mod store;

pub use control::Control;
pub use cubulation::Connectivity;
pub use dataset::{
    Compare, Criteria, CubulateOptions, Cubulation, Dimensions, GridSource, OutputOptions,
};
pub use error::{Error, Result};
pub use in_memory::{Element, Labels, label};
pub use measure::{MeasureJob, Variable};
pub use pipeline::LabelJob;
pub use plot::PlotJob;
pub use report::Report;
pub use store::StorageOptions;
pub use store::zarr::{Codec, ZarrFormat};
