//! Turns labels into pixels.

mod canvas;
mod map;
mod picture;
mod view;

pub(crate) use canvas::SOFTWARE;
pub(crate) use picture::Picture;
pub(crate) use view::{STRIP, Sight, View};
