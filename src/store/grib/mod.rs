//! GRIB2 on ICON's triangles and on HEALPix. The messages of all inputs make one dataset.
//!
//! 1. `files` finds the files, and `scan` the messages in each, whose `sections` give a `heading`.
//! 2. `dataset` sorts the messages into variables, which have their `names` from a table.
//! 3. `variable` shows one as an array with a chunk for each message, which `unpack` decodes, and
//!    `view` puts its coordinates beside it.
//!
//! `referred` reads the messages that a reference set points to.

mod dataset;
mod files;
mod heading;
mod levels;
mod names;
mod octets;
mod referred;
mod scan;
mod sections;
mod unpack;
mod variable;
mod view;

pub(super) use dataset::Grib;
pub(super) use files::Files;
pub(super) use referred::Referred;
pub(super) use scan::is_grib;
pub(crate) use scan::read_all as read_grib;
