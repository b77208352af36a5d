//! Follows objects through time; no I/O.
//!
//! 1. `runs` keeps a step's labels as runs, and counts the cells that two steps' objects share.
//! 2. `rules` says which steps may be linked, and which overlaps are enough. With a highest speed,
//!    `motion` first moves the earlier objects to where they are expected.
//! 3. `matching` takes the steps in order, and continues or starts a track for each object.
//! 4. `book` holds the tracks that may still change, and joins their families.
//! 5. `census` counts what shows whether all that has worked.
//!
//! A number depends only on the steps up to its own, so later steps never change it.

mod book;
mod census;
mod matching;
mod motion;
mod rules;
mod runs;

pub(crate) use book::{Book, End, Origin, Track};
pub(crate) use census::{Census, FEW_CELLS};
pub(crate) use matching::{Contacts, Link, Matched, Tracker};
pub(crate) use motion::{Centres, Places, Scene, Spot};
pub use rules::OverlapOf;
pub(crate) use rules::{Linking, Meeting, Rules, Velocity};
pub(crate) use runs::{Overlap, Runs, runs_of};
