//! The dataflow engine under every job that streams steps.
//!
//! ```text
//! order reads ─▶ fetch ─▶ decode, compute ─▶ gather ─▶ encode ─▶ write ─▶ mark as done
//!  (1 thread)   (many)        (rayon)      (1 thread)  (rayon)   (many)    (1 thread)
//! ```
//!
//! A job names its fields as [`Source`]s, says what to make of their values in a [`Computation`],
//! and where that goes in a [`Sink`](crate::output::Sink).
//!
//! 1. `work` selects the steps that are left, and `review` the done ones to compare.
//! 2. `plan` shares the memory budget among the stages.
//! 3. `schedule` cuts the steps into *tiles*, in an order that needs each chunk once.
//! 4. `reading` fetches and decodes chunks, and computes each [`Tile`] when it has all of its own.
//! 5. `writing` takes the finished steps to the sink.
//!
//! Threads of their own do all the waiting. They take a permit before they hand work to rayon, and
//! the channels that rayon sends to have room for every permit, so computing never blocks.

mod computation;
mod engine;
mod plan;
mod reading;
mod review;
mod schedule;
mod source;
mod sync;
mod tile;
mod work;
mod writing;

pub(crate) use computation::Computation;
pub(crate) use engine::{Attempt, Engine};
pub(crate) use plan::Demands;
pub(crate) use review::{Newest, Review};
pub(crate) use source::Source;
pub(crate) use tile::{Row, Tile};
pub(crate) use work::Work;
pub(crate) use writing::Totals;
