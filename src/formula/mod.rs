//! Conditions such as `qc + qi > 1e-5 and full(w) > 1`, computed as `NumPy` would; no I/O.
//!
//! 1. `tokens` cuts the text into words, and `parse` makes a tree of them.
//! 2. `evaluate` walks the tree for a block of cells, with the operations of `arithmetic`.
//! 3. `column` holds the values, in the type that `NumPy` would give them.

mod arithmetic;
mod column;
mod evaluate;
mod parse;
mod tokens;

use crate::error::{Error, invalid};
use crate::text::escaped;

pub(crate) use column::{Column, Kind};
pub(crate) use evaluate::Operand;
pub(crate) use parse::{Formula, Mention};

/// What is wrong with a formula, and at which of its characters, counted from 0.
#[derive(Debug)]
pub(crate) struct Mistake {
    pub position: usize,
    pub complaint: String,
}

impl Mistake {
    pub fn new(position: usize, complaint: impl Into<String>) -> Self {
        Self { position, complaint: complaint.into() }
    }

    /// The complaint, and under it the text with a mark at the place.
    pub fn shown_in(&self, flag: &str, text: &str) -> Error {
        const CONTEXT: usize = 50;
        let skipped = self.position.saturating_sub(CONTEXT);
        let near = text.chars().skip(skipped).take(2 * CONTEXT);
        let near = near.map(|letter| if letter.is_control() { ' ' } else { letter });
        let before = escaped(near.clone().take(self.position - skipped).collect::<String>());
        invalid!("in {flag} at position {}, {}", self.position + 1, self.complaint)
            .with_line(format_args!("    {}", near.collect::<String>()))
            .with_line(format_args!("    {}^", " ".repeat(before.chars().count())))
    }
}
