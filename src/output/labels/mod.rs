//! The store that holds labels.

mod cell_coordinates;
mod copies;
mod counts;
mod extension;
mod painting;
mod placing;
mod reader;
mod schema;
mod sink;
mod writer;

pub(crate) use copies::restore_coordinates;
pub(super) use painting::Paintable;
pub(crate) use placing::{Leeway, Placed, place_input};
pub(crate) use reader::LabelStore;
pub(crate) use schema::{Contents, IDS, LABELS, SETTINGS, Schema};
pub(crate) use sink::LabelSink;
pub(super) use sink::StepToPaint;
pub(crate) use writer::LabelWriter;
