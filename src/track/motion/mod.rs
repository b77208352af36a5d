//! Links objects that move further than their own size.
//!
//! 1. `places` knows where the cells lie, and from that the centre of each object.
//! 2. `votes` finds how far each earlier object has moved: as most of its neighbours have.
//! 3. `landing` moves its cells that far, and counts the later objects that they land in.
//!
//! `bins` finds the cells or objects near a `spot`, on a sphere, a plane or a torus.

mod bins;
mod landing;
mod places;
mod spot;
mod votes;

pub(crate) use places::{Centres, Places};
pub(crate) use spot::Spot;

use super::runs::{Overlap, Runs};

/// The labels of a step, and where its objects lie if that is known.
pub(crate) struct Scene {
    pub runs: Runs,
    pub centres: Centres,
}

/// The overlaps after each earlier object has moved by at most `reach` metres, in any order.
pub(super) fn overlaps(places: &Places, [earlier, later]: [&Scene; 2], reach: f64) -> Vec<Overlap> {
    let shifts = votes::shifts(places.surface, &earlier.centres, &later.centres, reach as f32);
    landing::overlaps(places, [&earlier.runs, &later.runs], &earlier.centres, shifts)
}
