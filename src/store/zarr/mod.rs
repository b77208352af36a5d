//! Zarr v2 and v3, as xarray writes and reads them.

mod adapter;
mod array;
mod catalog;
mod codecs;
mod conformance;
mod documents;
mod element;
mod group;
mod schema;
mod shards;
#[cfg(test)]
mod tests;

pub(crate) use array::ZarrArray;
pub(crate) use catalog::Catalog;
pub(super) use codecs::decompress;
pub(crate) use documents::Documents;
pub use documents::ZarrFormat;
pub(super) use group::{ZarrGroup, is_denial};
pub use schema::Codec;
pub(crate) use schema::NewArray;
