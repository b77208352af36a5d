//! What Cubulus stores, and how a store is resumed.

pub(crate) mod cubulation;
pub(crate) mod labels;
mod options;
mod records;
mod rules;
mod sink;
pub(crate) mod table;
pub(crate) mod tracks;

pub use options::OutputOptions;
pub(crate) use records::{Flag, Record, Records};
pub(crate) use rules::*;
pub(crate) use sink::{Encoded, Fate, Finished, Gathered, Sink};
