//! Adds up the strips of one step.

use rayon::prelude::*;

use super::strip::{StripSums, Summary, Volume};
use super::tally::total;
use crate::mesh::{Footprints, mix};
use crate::resources::Shared;

#[derive(Default)]
pub(crate) struct Measured {
    /// For each component, in label order.
    pub volumes: Vec<Volume>,
    /// For each strip. Shapes are found from these later, for several steps at once.
    pub(super) footprints: Vec<Footprints>,
    /// For each variable and component.
    pub summaries: Vec<Vec<Summary>>,
}

impl Measured {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.volumes[..])
            + self.footprints.iter().map(Footprints::bytes).sum::<usize>()
            + self.summaries.iter().map(|one| size_of_val(&one[..])).sum::<usize>()
    }

    /// Differs if the variables' statistics do.
    pub fn hash_of_summaries(&self) -> u32 {
        let numbers = |one: &Summary| [one.least, one.most, one.integral, one.area];
        // What is unknown is NaN, whose bits differ between processors.
        let known = self.summaries.iter().flatten().flat_map(numbers).filter(|at| !at.is_nan());
        (known.fold(0, |hash, number| mix(hash ^ number.to_bits())) >> 32) as u32
    }

    /// Whether every label up to the highest has cells.
    pub fn is_gapless(&self) -> bool {
        self.volumes.iter().all(|volume| volume.cells > 0)
    }

    /// `count` is the highest label that the strips have met.
    pub fn of(strips: Vec<StripSums>, count: usize) -> Self {
        if count == 0 {
            return Self::default();
        }
        let volumes = total(strips.iter().flat_map(|strip| &strip.volumes), count, Volume::merge);
        let of_variable = |at: usize| {
            total(strips.iter().flat_map(|strip| &strip.summaries[at]), count, Summary::merge)
        };
        let summaries = (0..strips[0].summaries.len()).map(of_variable).collect();
        let footprints = |mut strip: StripSums| {
            strip.footprints.finish();
            strip.footprints
        };
        let footprints: Vec<_> = strips.into_par_iter().shared(1).map(footprints).collect();
        Self { volumes, footprints, summaries }
    }
}
