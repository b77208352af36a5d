//! What other people's arrays mean, and whether they are plausible.

pub(crate) mod cf;
pub(crate) mod field;
pub(crate) mod format;
pub(crate) mod grid;
