//! Which steps may be linked, and which overlaps are enough.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::motion::{self, Places, Scene};
use super::runs::Overlap;

/// The object of which two must share enough to be linked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum OverlapOf {
    /// The one with fewer cells.
    #[default]
    Smaller,
    /// The one with more cells.
    Larger,
    /// The one that comes first.
    Earlier,
    /// The one that follows.
    Later,
}

/// What the user has said about linking.
#[derive(Clone, Copy)]
pub(crate) struct Linking {
    pub overlap: f64,
    pub overlap_of: OverlapOf,
    pub bridge: usize,
    pub max_gap: Option<Duration>,
    /// In m/s.
    pub max_speed: Option<f64>,
    /// Whether it is known where objects lie, and so how fast they move.
    pub has_grid: bool,
}

/// In m/s to the east and the north, or along x and y.
pub(crate) type Velocity = [f64; 2];

/// What a step has in common with an earlier one.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Meeting {
    /// Those that are enough for a link, strongest first.
    pub overlaps: Vec<Overlap>,
    /// For each of them, if there is a grid.
    pub velocities: Vec<Velocity>,
}

pub(crate) struct Rules {
    linking: Linking,
    /// From one step of a series to the next.
    pub stride: usize,
    pub bridge: usize,
    /// For each step, over how many times before it links may reach.
    reach: Vec<u16>,
    /// For each step, those since the one before. Empty without a grid.
    seconds: Vec<f64>,
}

impl Rules {
    /// `follows` says of each step whether it comes after another of its series without a gap.
    pub fn new(
        linking: Linking,
        stride: usize,
        follows: impl Iterator<Item = bool>,
        seconds: impl Iterator<Item = f64>,
    ) -> Self {
        let (bridge, mut reach) = (linking.bridge, Vec::<u16>::new());
        for (step, follows) in follows.enumerate() {
            reach.push(if follows { reach[step - stride].min(bridge as u16) + 1 } else { 0 });
        }
        let seconds = seconds.take_while(|_| linking.has_grid).collect();
        Self { linking, stride, bridge, reach, seconds }
    }

    pub fn has_grid(&self) -> bool {
        self.linking.has_grid
    }

    /// From a partner to its step.
    pub fn seconds(&self, [earlier, later]: [usize; 2]) -> f64 {
        self.seconds[earlier + self.stride..=later].iter().step_by(self.stride).sum()
    }

    /// The earlier steps that a step may be linked to, nearest first.
    pub fn partners(&self, step: usize) -> impl ExactSizeIterator<Item = usize> + use<> {
        let (reach, stride) =
            (self.reach.get(step).map_or(0, |&reach| usize::from(reach)), self.stride);
        (0..reach).map(move |lag| step - (lag + 1) * stride)
    }

    /// The steps before this one that it, or any after it, could be linked to.
    pub fn window(&self, step: usize) -> Range<usize> {
        step.saturating_sub(self.stride * (self.bridge + 1))..step
    }

    /// Of a partner and its step.
    pub fn meeting(
        &self,
        steps: [usize; 2],
        scenes: [&Scene; 2],
        places: Option<&Places>,
    ) -> Meeting {
        let ([earlier, later], linking) = (scenes.map(|scene| &scene.runs), self.linking);
        let mut overlaps = match places.zip(linking.max_speed) {
            Some((places, speed)) => motion::overlaps(places, scenes, speed * self.seconds(steps)),
            None => later.overlaps(earlier),
        };
        overlaps.retain(|overlap| {
            let (a, b) =
                (earlier.sizes[overlap.earlier as usize], later.sizes[overlap.later as usize]);
            let whole = match linking.overlap_of {
                OverlapOf::Smaller => a.min(b),
                OverlapOf::Larger => a.max(b),
                OverlapOf::Earlier => a,
                OverlapOf::Later => b,
            };
            overlap.shared as f64 / whole as f64 >= linking.overlap
        });
        overlaps.sort_unstable_by_key(|one| (Reverse(one.shared), one.earlier, one.later));
        let velocities = places.map_or(Vec::new(), |places| {
            let ([from, to], seconds) = (scenes.map(|scene| &scene.centres), self.seconds(steps));
            let way = |one: &Overlap| places.way([(from, one.earlier), (to, one.later)]);
            overlaps.iter().map(|one| way(one).map(|metres| metres / seconds)).collect()
        });
        Meeting { overlaps, velocities }
    }
}
