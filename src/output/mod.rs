//! What Cubulus stores, and how a store is resumed.

pub(crate) mod cubulation;
pub(crate) mod labels;
mod options;
mod resume;
mod rules;
mod sink;
pub(crate) mod table;
pub(crate) mod tracks;

pub use options::OutputOptions;
pub(crate) use resume::{
    Encoded, Fate, Finished, Flag, Found, Head, Hold, Input, Journal, Progress, Record, Records,
    Ticket, is_overtaken,
};
pub(crate) use rules::*;
pub(crate) use sink::{Gathered, Sink};
