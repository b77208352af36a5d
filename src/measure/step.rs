//! Adds up the strips of one step.

use rayon::prelude::*;

use super::shapes::{Shape, Shapes};
use super::strip::{StripSums, Summary, Volume};
use super::tally::total;
use crate::mesh::mix;

/// Each list has one entry for each component, in label order.
#[derive(Default)]
pub(crate) struct Measured {
    pub volumes: Vec<Volume>,
    pub shapes: Vec<Shape>,
    /// For each variable.
    pub summaries: Vec<Vec<Summary>>,
}

impl Measured {
    pub fn bytes(&self) -> usize {
        size_of_val(&self.volumes[..])
            + size_of_val(&self.shapes[..])
            + self.summaries.iter().map(|one| size_of_val(&one[..])).sum::<usize>()
    }

    /// Differs if the variables' statistics do.
    pub fn hash_of_summaries(&self) -> u32 {
        let numbers = |one: &Summary| [one.least, one.most, one.integral, one.area];
        // What is unknown is NaN, whose bits differ between processors.
        let known = self.summaries.iter().flatten().flat_map(numbers).filter(|at| !at.is_nan());
        (known.fold(0, |hash, number| mix(hash ^ number.to_bits())) >> 32) as u32
    }

    /// `None` unless the strips have met exactly the labels 1 to `count`.
    pub fn of(mut strips: Vec<StripSums>, count: usize, shapes: &Shapes) -> Option<Self> {
        let mut met = strips.iter().flat_map(|strip| strip.volumes.keys());
        if met.clone().count() < count || met.any(|&label| label as usize > count) {
            return None;
        }
        let volumes = total(strips.iter().map(|strip| &strip.volumes), count, Volume::merge);
        if volumes.iter().any(|volume| volume.cells == 0) {
            return None;
        }
        let of_variable = |at: usize| {
            total(strips.iter().map(|strip| &strip.summaries[at]), count, Summary::merge)
        };
        let summaries = (0..strips[0].summaries.len()).map(of_variable).collect();
        let footprints: Vec<_> = strips.par_iter_mut().map(StripSums::take_footprints).collect();
        drop(strips);
        Some(Self { volumes, shapes: shapes.of(&footprints, count), summaries })
    }
}
