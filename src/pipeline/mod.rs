//! Streams a dataset through the stages, from store to store.

pub(crate) mod plan;
pub(crate) mod reading;
pub(crate) mod stream;
mod sync;
