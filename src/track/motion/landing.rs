//! Moves the cells of earlier objects, and counts the later objects that they land in.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::places::{Centres, Places};
use super::spot::{Vector, dot};
use crate::resources::Shared;
use crate::track::runs::{Overlap, Runs};

/// An object whose shift is within the error of its estimate is not moved if it is at least so like
/// a later one where it lies.
const NEARLY_AT_REST: f32 = 0.25;
/// An overlap where an object lies is unlikely to be chance if the two are so alike, or if it has
/// so many cells. It then stays there if it fits better than where its neighbours would take it, as
/// over a mountain.
const AT_REST: f32 = 0.6;
const LARGE: f32 = 50.0;
/// The cells that are moved at a time.
const BATCH: usize = 256;

/// For each earlier label, the largest share that it has in common with a later one, of the cells
/// that either has.
fn likeness(overlaps: &[Overlap], [earlier, later]: [&Runs; 2]) -> Vec<f32> {
    let mut best = vec![0.0; earlier.sizes.len()];
    for &Overlap { shared, earlier: from, later: to } in overlaps {
        let either = earlier.sizes[from as usize] + later.sizes[to as usize] - shared;
        best[from as usize] = (shared as f32 / either as f32).max(best[from as usize]);
    }
    best
}

/// Of the earlier objects that have a shift. Each level moves within itself.
fn moved(places: &Places, [earlier, later]: [&Runs; 2], shifts: &[Option<Vector>]) -> Vec<Overlap> {
    let of_level = |level: usize| {
        let (mut counts, mut reader) =
            (FxHashMap::<(u32, u32), u64>::default(), later.reader(level));
        let mut land = |batch: &mut Vec<(u32, usize, Vector)>| {
            let landings = places.landings(batch.iter().map(|own| (own.1, own.2)));
            let pair =
                |(own, cell): (&(u32, _, _), Option<usize>)| Some((own.0, reader.label_at(cell?)));
            let pairs: Vec<_> =
                batch.iter().zip(landings).filter_map(pair).filter(|pair| pair.1 > 0).collect();
            for same in pairs.chunk_by(|a, b| a == b) {
                *counts.entry(same[0]).or_default() += same.len() as u64;
            }
            batch.clear();
        };
        let mut batch = Vec::with_capacity(BATCH);
        for (label, cells) in earlier.objects(level) {
            let Some(shift) = shifts[label as usize] else { continue };
            for cell in cells {
                batch.push((label, cell, shift));
                if batch.len() == BATCH {
                    land(&mut batch);
                }
            }
        }
        land(&mut batch);
        counts
    };
    let add = |mut all: FxHashMap<_, u64>, part: FxHashMap<_, u64>| {
        for (pair, shared) in part {
            *all.entry(pair).or_default() += shared;
        }
        all
    };
    let counts = (0..earlier.n_levels()).into_par_iter().shared(1).map(of_level).reduce_with(add);
    // Several cells may land in one.
    let overlap = |((from, to), shared): ((u32, u32), u64)| Overlap {
        shared: shared.min(later.sizes[to as usize]),
        earlier: from,
        later: to,
    };
    counts.into_iter().flatten().map(overlap).collect()
}

/// Each earlier object's overlaps after its shift, or else where it lies.
pub(super) fn overlaps(
    places: &Places,
    steps @ [earlier, later]: [&Runs; 2],
    centres: &Centres,
    shifts: Vec<Vector>,
) -> Vec<Overlap> {
    let mut in_place = later.overlaps(earlier);
    let at_rest = likeness(&in_place, steps);
    let if_worthwhile = |(label, shift): (usize, Vector)| {
        let widths = dot(shift, shift).sqrt() / centres.spots[label].width;
        // The centre of a large object wanders as its rim changes.
        let error = (centres.sizes[label].sqrt() / 4.0).max(1.5);
        let is_at_rest = widths < error && at_rest[label] >= NEARLY_AT_REST;
        (widths > 0.5 && !is_at_rest).then_some(shift)
    };
    let shifts: Vec<_> = shifts.into_iter().enumerate().map(if_worthwhile).collect();
    let mut moved = moved(places, steps, &shifts);
    let in_motion = likeness(&moved, steps);
    let stays = |overlap: &Overlap| {
        let label = overlap.earlier as usize;
        let is_no_chance = centres.sizes[label] >= LARGE || at_rest[label] >= AT_REST;
        shifts[label].is_none() || (is_no_chance && at_rest[label] > in_motion[label])
    };
    in_place.retain(stays);
    moved.retain(|overlap| !stays(overlap));
    [in_place, moved].concat()
}
