//! NetCDF-3 and NetCDF-4 files, read a piece at a time.
//!
//! No file stays open between reads and only the latest few stay parsed, so any number of files
//! can be part of one job.

mod classic;
mod contiguous;
mod file;
mod filters;
mod group;
mod layout;
mod metadata;
mod ranges;
mod snapshot;
mod variable;

pub(super) use group::NetCdf;
