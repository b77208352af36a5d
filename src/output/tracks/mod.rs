//! The folder that holds tracks: three tables, and a store with the track of each cell.
//!
//! The head is the commit point. A part of `objects` and `links` counts once the head lists it.
//! `tracks` follows from those two, and is made again from them whenever the head does not vouch
//! for it. Rows that no longer hold stay until new ones replace them, part by part. `ids.zarr` is
//! resumed like a label store.

mod folder;
mod ids;
mod lives;
mod state;
mod steps;
mod tables;
mod writer;

pub(crate) use folder::{Folder, settings};
pub(crate) use ids::{Ids, Listed, OrderedSink};
pub(crate) use tables::Signatures;
pub(crate) use writer::TrackWriter;
