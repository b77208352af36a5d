//! Named, chunked arrays from Zarr or NetCDF, on disk or in a bucket.

mod array;
mod attributes;
mod backend;
mod container;
#[cfg(feature = "python")]
mod foreign;
mod group;
mod netcdf;
mod room;
mod values;
pub(crate) mod zarr;

pub(crate) use array::{Array, Chunk, Fetched, Header, c_strides, indices, overlap};
pub(crate) use attributes::{Attributes, parse_json};
pub use backend::StorageOptions;
pub(crate) use backend::{Access, ByteRange, Store, concurrently};
pub(crate) use group::Group;
pub(crate) use values::{DType, Values, view, with_number};
