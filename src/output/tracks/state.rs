//! How far a folder of tracks has got, as its head says.

use serde_json::{Value, json};

use crate::output::Head;
use crate::output::table::stated_count;

#[derive(Clone, PartialEq)]
pub(super) struct State {
    /// The steps in `objects` and `links`.
    pub done: usize,
    /// If it is more, those tables may still have old rows of later steps.
    pub extent: usize,
    /// The first step of each of their parts, from 0 on.
    pub parts: Vec<usize>,
    /// The steps that `tracks` is up to date with; 0 while it is written.
    pub summed_up: usize,
    /// The tracks in those steps.
    pub n_tracks: u64,
    /// Whether an earlier release has written `tracks`, which then lacks `duration`.
    pub lacks_durations: bool,
}

impl State {
    pub fn of(attrs: &Value) -> Self {
        let (done, stated) = (stated_count(&attrs["done"][0][1]), &attrs["cubulus_tracks"]);
        let parts = attrs["cubulus_parts"].as_array().into_iter().flatten().map(stated_count);
        let mut state = Self {
            done,
            extent: stated_count(&attrs["extent"]).max(done),
            parts: parts.collect(),
            summed_up: stated_count(&stated["steps"]),
            n_tracks: stated["count"].as_u64().unwrap_or(0),
            lacks_durations: stated["durations"] != true,
        };
        let is_sound = state.parts.first() == Some(&0) && state.parts.is_sorted_by(|a, b| a < b);
        state.go_back_to(if is_sound { done } else { 0 });
        state
    }

    pub fn store_in(&self, head: &mut Head) {
        let (steps, count, durations) = (self.summed_up, self.n_tracks, !self.lacks_durations);
        for (name, value) in [
            ("done", if self.done == 0 { json!([]) } else { json!([[0, self.done]]) }),
            ("extent", json!(self.extent)),
            ("cubulus_parts", json!(self.parts)),
            ("cubulus_tracks", json!({"steps": steps, "count": count, "durations": durations})),
        ] {
            head.catalog.set_attr(name, Some(value));
        }
    }

    pub fn go_back_to(&mut self, step: usize) {
        self.done = self.done.min(step);
        self.parts.retain(|&first| 0 < first && first < self.done);
        self.parts.insert(0, 0);
        if self.summed_up > self.done || self.summed_up == 0 {
            self.distrust_tracks();
        }
    }

    pub fn distrust_tracks(&mut self) {
        (self.summed_up, self.n_tracks, self.lacks_durations) = (0, 0, false);
    }

    /// The steps of each part.
    pub fn spans(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let ends = self.parts[1..].iter().chain([&self.done]);
        self.parts.iter().zip(ends).map(|(&first, &end)| first..end)
    }
}
