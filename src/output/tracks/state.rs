//! How far a folder of tracks has got, as its summary says.

use serde_json::{Value, json};

use crate::output::table::summary::{count, extent};

/// The job that may write. One that begins takes it over, and the one before it then gives way.
pub(super) const OWNER: &str = "cubulus_owner";

#[derive(Clone, PartialEq)]
pub(super) struct State {
    /// The steps in `objects` and `links`.
    pub done: usize,
    /// If it is more, their last parts may have rows of later steps.
    pub extent: usize,
    /// The first step of each of their parts, from 0 on.
    pub parts: Vec<usize>,
    /// The steps that `tracks` is up to date with; 0 while it is written.
    pub summed_up: usize,
    /// The tracks in those steps.
    pub n_tracks: u64,
}

impl State {
    pub fn of(summary: &Value) -> Self {
        let (done, stated) = (count(&summary["done"][0][1]), &summary["cubulus_tracks"]);
        let parts: Vec<_> =
            summary["cubulus_parts"].as_array().into_iter().flatten().map(count).collect();
        let mut state = Self {
            done,
            extent: extent(summary),
            parts,
            summed_up: count(&stated["steps"]),
            n_tracks: stated["count"].as_u64().unwrap_or(0),
        };
        let is_sound = state.parts.first() == Some(&0) && state.parts.is_sorted_by(|a, b| a < b);
        state.go_back_to(if is_sound { done } else { 0 });
        state
    }

    pub fn store_in(&self, summary: &mut Value) {
        summary["done"] = if self.done == 0 { json!([]) } else { json!([[0, self.done]]) };
        summary["extent"] = self.extent.into();
        summary["cubulus_parts"] = json!(self.parts);
        summary["cubulus_tracks"] = json!({"steps": self.summed_up, "count": self.n_tracks});
    }

    pub fn go_back_to(&mut self, step: usize) {
        self.done = self.done.min(step);
        self.parts.retain(|&first| 0 < first && first < self.done);
        self.parts.insert(0, 0);
        if self.summed_up > self.done {
            self.distrust_tracks();
        }
    }

    pub fn distrust_tracks(&mut self) {
        (self.summed_up, self.n_tracks) = (0, 0);
    }

    /// The steps of each part.
    pub fn spans(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let ends = self.parts[1..].iter().chain([&self.done]);
        self.parts.iter().zip(ends).map(|(&first, &end)| first..end)
    }
}
