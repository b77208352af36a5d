//! Counts what shows whether tracking has worked.

use std::collections::BTreeMap;

use super::book::{End, Origin, Track};

/// An object with more cells than this is no speck.
pub(crate) const FEW_CELLS: u64 = 4;
/// Fewer tracks show nothing.
const FEW_TRACKS: u64 = 4;

/// Of the steps from some step on, and of the tracks that reach into them.
#[derive(Default)]
pub(crate) struct Census {
    first_step: usize,
    /// The objects of the steps that follow another, and those of them with a link to an earlier
    /// one.
    following: u64,
    linked: u64,
    /// How many tracks last so many microseconds.
    durations: BTreeMap<i64, u64>,
    /// The tracks of objects that are no specks, and those of them without any link.
    sizeable: u64,
    lone: u64,
}

impl Census {
    pub fn from(first_step: usize) -> Self {
        Self { first_step, ..Self::default() }
    }

    pub fn add_step(&mut self, n_following: usize, n_linked: usize) {
        self.following += n_following as u64;
        self.linked += n_linked as u64;
    }

    /// `seconds` is its duration, or NaN.
    pub fn add_track(&mut self, track: &Track, seconds: f64) {
        if track.last_step < self.first_step {
            return;
        }
        if seconds.is_finite() {
            *self.durations.entry((seconds * 1e6).round() as i64).or_default() += 1;
        }
        let is_once = track.n_steps == 1;
        let had_no_chance =
            is_once && track.origin == Origin::Unknown && track.fate == End::Unknown;
        if track.max_cells > FEW_CELLS && !had_no_chance {
            self.sizeable += 1;
            self.lone += u64::from(is_once && track.parent == 0 && track.successor == 0);
        }
    }

    pub fn share_linked(&self) -> Option<f64> {
        (self.following > 0).then(|| self.linked as f64 / self.following as f64)
    }

    /// In seconds.
    pub fn median_duration(&self) -> Option<f64> {
        let count: u64 = self.durations.values().sum();
        let at_rank = |mut rank: u64| {
            for (&microseconds, &n_tracks) in &self.durations {
                if rank < n_tracks {
                    return Some(microseconds as f64 / 1e6);
                }
                rank -= n_tracks;
            }
            None
        };
        Some(at_rank(count.checked_sub(1)? / 2)?.midpoint(at_rank(count / 2)?))
    }

    /// If most tracks of objects that are no specks are lone ones: how many, and of how many.
    pub fn mostly_lone(&self) -> Option<[u64; 2]> {
        (self.sizeable >= FEW_TRACKS && 2 * self.lone > self.sizeable)
            .then_some([self.lone, self.sizeable])
    }
}
