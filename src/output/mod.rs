//! What Cubulus stores, and how a store is resumed.

pub(crate) mod cubulation;
pub(crate) mod labels;
mod options;
mod rules;
pub(crate) mod table;

pub use options::OutputOptions;
pub(crate) use rules::*;
