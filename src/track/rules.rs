//! Which steps may be linked, and which overlaps are enough.

use std::cmp::Reverse;
use std::ops::Range;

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

pub(crate) struct Rules {
    pub overlap: f64,
    pub of: OverlapOf,
    /// The steps of one time, each of which belongs to a series of its own.
    pub per_time: usize,
    pub bridge: usize,
    /// For each time, over how many times before it links may reach.
    reach: Vec<usize>,
}

impl Rules {
    /// `follows` says of each time whether it comes after another without a gap.
    pub fn new(
        (overlap, of): (f64, OverlapOf),
        per_time: usize,
        bridge: usize,
        follows: &[bool],
    ) -> Self {
        let next = |reach: &mut usize, &follows: &bool| {
            *reach = if follows { bridge.min(*reach) + 1 } else { 0 };
            Some(*reach)
        };
        Self { overlap, of, per_time, bridge, reach: follows.iter().scan(0, next).collect() }
    }

    /// The earlier steps that a step may be linked to, nearest first.
    pub fn partners(&self, step: usize) -> impl ExactSizeIterator<Item = usize> + use<> {
        let (reach, per_time) =
            (self.reach.get(step / self.per_time).copied().unwrap_or(0), self.per_time);
        (0..reach).map(move |lag| step - (lag + 1) * per_time)
    }

    /// The steps before this one that it, or any after it, could be linked to.
    pub fn window(&self, step: usize) -> Range<usize> {
        step.saturating_sub(self.per_time * (self.bridge + 1))..step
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
