//! The codecs between stored bytes and values.

mod chain;
mod checksums;
mod filters;
mod plugin;
mod restate;
mod runs;

pub(in crate::store) use chain::decompress;
pub(super) use chain::{Codecs, lens};
pub(super) use restate::{restate, unusable};
