//! Zarr v2 and v3, as xarray writes and reads them.

mod catalog;
mod chunks;
mod codecs;
mod documents;
mod filters;
mod group;
mod metadata;
mod schema;

pub(crate) use catalog::Catalog;
pub(crate) use chunks::ZarrArray;
pub(super) use codecs::decompress;
pub(crate) use documents::Documents;
pub use documents::ZarrFormat;
pub(super) use group::{ZarrGroup, is_denial};
pub(super) use metadata::fill_from_json;
pub use schema::Codec;
pub(crate) use schema::NewArray;
