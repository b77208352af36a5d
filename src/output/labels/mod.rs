//! The store that holds labels.

mod cell_coordinates;
mod extension;
mod marks;
mod painting;
mod placing;
mod progress;
mod reader;
mod schema;
mod sink;
mod writer;

pub(super) use painting::{Canvases, Paintable, Painter};
pub(crate) use placing::{Leeway, place_input};
pub(crate) use progress::Progress;
pub(crate) use reader::LabelStore;
pub(crate) use schema::{Contents, IDS, LABELS, SETTINGS, Schema};
pub(crate) use sink::LabelSink;
pub(crate) use writer::LabelWriter;
