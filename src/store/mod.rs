//! Named, chunked arrays from Zarr or NetCDF, on disk or in a bucket.

mod array;
mod attributes;
mod backend;
mod credentials;
mod disk;
#[cfg(feature = "python")]
mod foreign;
mod group;
#[cfg(feature = "python")]
mod memory;
mod netcdf;
mod remote;
mod values;
pub(crate) mod zarr;

pub(crate) use array::{Array, Chunk, Fetched, Header, c_strides, indices, overlap};
pub(crate) use attributes::{Attributes, float_json, parse_json};
pub(crate) use backend::{Access, Store, concurrently};
pub use credentials::StorageOptions;
pub(crate) use group::Group;
pub(crate) use values::{DType, Values, view, with_number};
