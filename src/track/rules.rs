//! Which steps may be linked, and which overlaps are enough.

use std::cmp::Reverse;
use std::ops::Range;
use std::time::Duration;

use super::runs::{Overlap, Runs};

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
}

pub(crate) struct Rules {
    overlap: f64,
    of: OverlapOf,
    /// From one step of a series to the next.
    pub stride: usize,
    pub bridge: usize,
    /// For each step, over how many times before it links may reach.
    reach: Vec<u16>,
}

impl Rules {
    /// `follows` says of each step whether it comes after another of its series without a gap.
    pub fn new(linking: Linking, stride: usize, follows: impl Iterator<Item = bool>) -> Self {
        let (Linking { overlap, overlap_of: of, bridge, .. }, mut reach) =
            (linking, Vec::<u16>::new());
        for (step, follows) in follows.enumerate() {
            reach.push(if follows { reach[step - stride].min(bridge as u16) + 1 } else { 0 });
        }
        Self { overlap, of, stride, bridge, reach }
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

    /// Those that are enough for a link, strongest first.
    pub fn overlaps(&self, earlier: &Runs, later: &Runs) -> Vec<Overlap> {
        let mut overlaps = later.overlaps(earlier);
        overlaps.retain(|overlap| {
            let (a, b) =
                (earlier.sizes[overlap.earlier as usize], later.sizes[overlap.later as usize]);
            let whole = match self.of {
                OverlapOf::Smaller => a.min(b),
                OverlapOf::Larger => a.max(b),
                OverlapOf::Earlier => a,
                OverlapOf::Later => b,
            };
            overlap.shared as f64 / whole as f64 >= self.overlap
        });
        overlaps.sort_unstable_by_key(|one| (Reverse(one.shared), one.earlier, one.later));
        overlaps
    }
}
