//! How users want a store written.

use crate::store::StorageOptions;
use crate::store::zarr::{Codec, ZarrFormat};

/// How to write a store. What is left unset follows the existing store, or else the defaults.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OutputOptions {
    /// Replaces a store that Cubulus wrote, instead of continuing it or refusing.
    pub overwrite: bool,
    /// The version of Zarr.
    pub zarr_format: Option<ZarrFormat>,
    /// The compression of the labels.
    pub codec: Option<Codec>,
    /// The labels' chunk length by dimension name, or by `cell` and `level`. 0 means all.
    pub chunks: Vec<(String, usize)>,
    /// The same for shards, which gather chunks into fewer objects.
    pub shards: Vec<(String, usize)>,
    /// How to reach the store, if it is in a bucket.
    pub storage: StorageOptions,
}
