//! What Cubulus stores, and how a store is resumed.

pub(crate) mod cubulation;
pub(crate) mod labels;
mod rules;
pub(crate) mod table;

pub(crate) use rules::*;
