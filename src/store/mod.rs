//! Named, chunked arrays from Zarr, NetCDF or GRIB2, on disk or in a bucket.

mod array;
mod attributes;
mod backend;
mod container;
mod grib;
mod group;
mod inflate;
mod json;
mod netcdf;
mod repeated;
mod room;
mod shuffle;
mod values;
pub(crate) mod zarr;

pub(crate) use array::{
    Array, Chunk, Fetched, Header, MAX_DIMENSIONS, c_strides, indices, overlap,
};
pub(crate) use attributes::Attributes;
pub use backend::StorageOptions;
pub(crate) use backend::{Access, ByteRange, Replacement, Store, concurrently, for_each_input};
#[cfg(feature = "python")]
pub(crate) use backend::{Loan, Supply};
pub(crate) use grib::read_grib;
pub(crate) use group::Group;
pub(crate) use json::{json_bytes, parse_json};
pub(crate) use values::{DType, Values, view, with_number};
