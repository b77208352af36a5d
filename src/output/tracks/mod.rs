//! The folder that holds tracks: three tables, and a store with the track of each cell.
//!
//! The summary is the commit point. `objects` and `links` only gain parts, each of which counts
//! once the summary lists it. `tracks` follows from those two, and is made again from them whenever
//! the summary does not vouch for it. `ids.zarr` keeps its own record of the steps that it has.

mod folder;
mod ids;
mod lives;
mod state;
mod steps;
mod writer;

pub(crate) use folder::{Folder, TrackSettings};
pub(crate) use ids::{Ids, Listed, OrderedSink};
pub(crate) use writer::TrackWriter;
