//! Turns labels into the numbers that describe each component.
//!
//! The cells are cut into strips. Each strip keeps its own sums while the levels pass by, and the
//! strips are added up in order, so results do not depend on the threads or on any chunking.

mod cells;
mod plane;
mod rims;
mod shape;
mod shapes;
mod step;
mod strip;
mod tally;

pub(crate) use cells::{GridCells, Lend};
pub(crate) use shape::Shape;
pub(crate) use shapes::Shapes;
pub(crate) use step::Measured;
pub(crate) use strip::{StripSums, Summary};
pub(crate) use tally::STRIP;
