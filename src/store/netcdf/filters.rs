//! The HDF5 filters that the reader lacks, or has in a slower form.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hdf5_reader::FilterRegistry;
use hdf5_reader::filters::{FILTER_DEFLATE, FILTER_SHUFFLE};

use crate::store::inflate::inflate;
use crate::store::shuffle::unshuffle;
use crate::store::zarr::decompress;

thread_local! {
    /// The bytes in a chunk of what this thread reads. The reader does not tell its filters.
    pub(super) static LIKELY_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// `limit` is the most that a chunk may unpack to.
pub(super) fn registry(limit: &Arc<AtomicUsize>) -> FilterRegistry {
    let mut registry = FilterRegistry::new();
    for (id, name) in [(FILTER_DEFLATE, "zlib"), (32015, "zstd"), (307, "bz2"), (32001, "blosc")] {
        let limit = limit.clone();
        let unpack = move |bytes: &[u8]| match id {
            // Filters that come before it may add a few bytes.
            FILTER_DEFLATE => inflate(bytes, LIKELY_BYTES.get() + 64, limit.load(Relaxed) + 64),
            _ => decompress(name, bytes, limit.load(Relaxed)),
        };
        let failed = |cause| std::io::Error::other(cause).into();
        registry.register(id, Box::new(move |_, bytes, _| unpack(bytes).map_err(failed)));
    }
    registry.register(FILTER_SHUFFLE, Box::new(|_, bytes, size| Ok(unshuffle(bytes, size))));
    registry
}
