//! Turns labels into the numbers that describe each component.

mod shapes;
mod step;

pub(crate) use shapes::{Shape, Shapes};
pub(crate) use step::{Measured, Measurer, Summary};
