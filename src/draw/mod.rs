//! Turns labels into pixels.

pub(crate) mod canvas;
mod map;

pub(crate) use map::Map;
