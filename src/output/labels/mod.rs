//! The store that holds labels.

mod extension;
mod marks;
mod painting;
mod reader;
mod schema;
mod writer;

pub(crate) use marks::Finished;
pub(crate) use painting::{Canvases, Painter};
pub(crate) use reader::LabelStore;
pub(crate) use schema::{SETTINGS, Schema};
pub(crate) use writer::LabelWriter;
