//! Turns labels into pixels.

mod canvas;
mod map;
mod picture;
mod view;

pub(crate) use canvas::{SOFTWARE, to_png};
pub(crate) use picture::{Picture, Stage};
pub(crate) use view::{STRIP, Sight, View};
