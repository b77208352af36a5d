//! Finds how far each object has moved, from the centres of two steps.
//!
//! An object has many later ones within reach, and votes for the way to each. Neighbours move
//! alike, so their true votes agree, and the others scatter.

use rayon::prelude::*;

use super::bins::Bins;
use super::places::Centres;
use super::spot::{Spot, Vector, dot, minus};
use crate::mesh::Surface;
use crate::resources::Shared;

const OBJECTS_IN_TASK: usize = 2048;

/// Of one object, and the objects whose votes count for one.
const MOST_VOTES: usize = 16;
const MOST_VOTERS: usize = 24;
/// In reaches: how far away a voter may be, and where its say has halved.
const RANGE: f32 = 4.0;
const HALF_SAY: f32 = 2.0;
/// An object has less say than a neighbour, or it would follow whatever lies within its reach.
const OWN_SAY: f32 = 0.4;
/// In widths of a cell: votes that differ by more do not agree at all.
const TOLERANCE: f32 = 3.5;

#[derive(Clone, Copy, Default)]
struct Vote {
    way: Vector,
    weight: f32,
}

/// A list for each label.
struct Lists<T>(Vec<(Vec<u32>, Vec<T>)>);

impl<T: Send + Copy> Lists<T> {
    /// `fill` gets a buffer to search with, too.
    fn of(
        n_labels: usize,
        fill: impl Fn(usize, &mut Vec<(u32, Vector)>, &mut Vec<T>) + Sync,
    ) -> Self {
        let part = |first: usize| {
            let (mut starts, mut all, mut own) = (vec![0], Vec::new(), Vec::new());
            let mut found = Vec::new();
            for label in first..n_labels.min(first + OBJECTS_IN_TASK) {
                fill(label, &mut found, &mut own);
                all.append(&mut own);
                starts.push(all.len() as u32);
            }
            (starts, all)
        };
        Self((0..n_labels).into_par_iter().step_by(OBJECTS_IN_TASK).shared(1).map(part).collect())
    }

    fn at(&self, label: usize) -> &[T] {
        let ((starts, all), own) = (&self.0[label / OBJECTS_IN_TASK], label % OBJECTS_IN_TASK);
        &all[starts[own] as usize..starts[own + 1] as usize]
    }
}

/// Keeps those with the highest weights.
fn keep_most<T>(all: &mut Vec<T>, most: usize, weight: impl Fn(&T) -> f32) {
    if all.len() > most {
        all.select_nth_unstable_by(most, |a, b| weight(b).total_cmp(&weight(a)));
        all.truncate(most);
    }
}

/// For each object, the ways to the later ones within reach.
fn votes(surface: Surface, earlier: &Centres, later: &Centres, reach: f32) -> Lists<Vote> {
    let bins = Bins::new(surface, &later.spots);
    let area = |all: &Centres, label: usize| all.sizes[label] * all.spots[label].width.powi(2);
    Lists::of(earlier.spots.len(), |label, found, votes| {
        if earlier.spots[label].width > 0.0 {
            bins.near(&later.spots, earlier.spots[label].at, reach, found);
            // A vote counts the more, the larger the object is, and the more like the later one.
            let (own, bulk) = (area(earlier, label), earlier.sizes[label].ln_1p());
            votes.extend(found.iter().map(|&(other, way)| {
                let other = area(later, other as usize);
                Vote { way, weight: bulk * (own.min(other) / own.max(other)).powi(2) }
            }));
            keep_most(votes, MOST_VOTES, |vote| vote.weight);
        }
    })
}

/// For each object, the nearest that have votes, itself among them, with the say that each has.
fn voters(surface: Surface, spots: &[Spot], votes: &Lists<Vote>, reach: f32) -> Lists<(u32, f32)> {
    let if_voting =
        |(label, &spot)| if votes.at(label).is_empty() { Spot::default() } else { spot };
    let bins = Bins::new(surface, &spots.iter().enumerate().map(if_voting).collect::<Vec<_>>());
    let per_square = (HALF_SAY * reach).powi(-2);
    Lists::of(spots.len(), |label, found, voters| {
        if spots[label].width > 0.0 {
            bins.near(spots, spots[label].at, RANGE * reach, found);
            keep_most(found, MOST_VOTERS, |own| -dot(own.1, own.1));
            voters.extend(found.iter().map(|&(other, way)| {
                let say = 1.0 / (1.0 + dot(way, way) * per_square);
                (other, if other as usize == label { OWN_SAY } else { say })
            }));
        }
    })
}

/// The mean of the votes that agree with a way, and their weight. `width` is that of a cell.
fn support(ballot: &[Vote], way: Vector, width: f32) -> Vote {
    let (per_square, mut sum) = ((TOLERANCE * width).powi(-2), Vote::default());
    for vote in ballot {
        let off = minus(vote.way, way);
        let agreement = (1.0 - dot(off, off) * per_square).max(0.0).powi(2);
        // A narrow peak on top lets exact agreement stand out where stray votes are dense. Its
        // floor keeps clear of subnormal numbers, which are slow.
        let weight = vote.weight * agreement * (1.0 + agreement.max(0.1).powi(15));
        sum.way = [0, 1, 2].map(|axis| sum.way[axis] + weight * vote.way[axis]);
        sum.weight += weight;
    }
    Vote { way: sum.way.map(|own| own / sum.weight.max(f32::MIN_POSITIVE)), ..sum }
}

fn strongest(votes: impl IntoIterator<Item = Vote>) -> Vote {
    let stronger = |best: Vote, vote: Vote| if vote.weight > best.weight { vote } else { best };
    votes.into_iter().fold(Vote::default(), stronger)
}

/// For each earlier label, a way of at most `reach` metres.
pub(super) fn shifts(
    surface: Surface,
    earlier: &Centres,
    later: &Centres,
    reach: f32,
) -> Vec<Vector> {
    let (spots, votes) = (&earlier.spots, votes(surface, earlier, later, reach));
    let voters = voters(surface, spots, &votes, reach);
    let fill = |ballot: &mut Vec<Vote>, label: usize| {
        ballot.clear();
        for &(voter, say) in voters.at(label) {
            let own = votes.at(voter as usize).iter();
            ballot.extend(own.map(|vote| Vote { weight: say * vote.weight, ..*vote }));
        }
    };
    let labels = || (0..spots.len()).into_par_iter().shared(OBJECTS_IN_TASK);
    let favourite = |ballot: &mut Vec<Vote>, label: usize| {
        fill(ballot, label);
        let width = spots[label].width;
        strongest(votes.at(label).iter().map(|own| support(ballot, own.way, width)))
    };
    let favourites: Vec<Vote> = labels().map_init(Vec::new, favourite).collect();
    // An object that ends, merges or splits has no true vote of its own, but its neighbours have.
    let shift = |ballot: &mut Vec<Vote>, label: usize| {
        let (own, width) = (favourites[label], spots[label].width);
        let offered = strongest(voters.at(label).iter().map(|&(voter, say)| {
            let Vote { way, weight } = favourites[voter as usize];
            Vote { way, weight: say * weight }
        }));
        let off = minus(offered.way, own.way);
        if dot(off, off) <= width * width && own.weight > 0.0 {
            return own.way;
        }
        fill(ballot, label);
        strongest([own, support(ballot, offered.way, width)]).way
    };
    labels().map_init(Vec::new, shift).collect()
}
