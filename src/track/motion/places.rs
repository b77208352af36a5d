//! Where cells and objects lie.

use super::bins::Bins;
use super::spot::{Spot, Vector, dot};
use crate::mesh::{Surface, arc};
use crate::track::runs::Runs;

/// Of the objects of one step, by label from 0.
#[derive(Default)]
pub(crate) struct Centres {
    pub(super) spots: Vec<Spot>,
    pub(super) sizes: Vec<f32>,
}

pub(crate) struct Places {
    pub(super) surface: Surface,
    pub(super) cells: Vec<Spot>,
    /// Only if cells are moved.
    bins: Option<Bins>,
    /// Of any cell.
    most_width: f32,
}

impl Places {
    pub const BYTES_PER_CELL: usize = 28;

    pub fn new(surface: Surface, cells: Vec<Spot>, are_moved: bool) -> Self {
        let most_width = cells.iter().fold(0.0, |most, cell| cell.width.max(most));
        Self { surface, bins: are_moved.then(|| Bins::new(surface, &cells)), cells, most_width }
    }

    /// Brings a point back to the sphere.
    #[inline(always)]
    fn on_surface(&self, at: Vector) -> Vector {
        let Surface::Sphere { radius } = self.surface else { return at };
        let scale = radius as f32 / dot(at, at).sqrt().max(f32::MIN_POSITIVE);
        at.map(|own| own * scale)
    }

    /// For each cell with its shift, the cell whose centre is then nearest, unless it has left the
    /// grid.
    pub(super) fn landings(
        &self,
        moves: impl Iterator<Item = (usize, Vector)> + Clone,
    ) -> Vec<Option<usize>> {
        let Some(bins) = &self.bins else { return Vec::new() };
        let target = |(cell, shift): (usize, Vector)| {
            let at = self.cells[cell].at;
            self.on_surface([at[0] + shift[0], at[1] + shift[1], at[2] + shift[2]])
        };
        let targets: Vec<_> = moves.clone().map(target).collect();
        bins.preload(&self.cells, &targets);
        let landing = |((cell, _), at): ((usize, _), Vector)| {
            // The first radius is enough but in a coarser cell, or outside all.
            for radius in [0.6 * self.cells[cell].width, self.most_width] {
                let (nearest, square) = bins.nearest(&self.cells, at, radius);
                if square <= self.cells[nearest].width.powi(2) {
                    return Some(nearest);
                }
            }
            None
        };
        moves.zip(targets).map(landing).collect()
    }

    /// Each cell of each level counts by its area. They are summed in order, so that the result
    /// does not depend on how the runs were cut.
    pub fn centres(&self, runs: &Runs) -> Centres {
        let wraps = !self.surface.is_sphere() && self.surface.periods() != [None; 2];
        let mut spots = vec![Spot::default(); runs.sizes.len()];
        // Where a plane wraps, cells are taken near their object's first, and then near its centre.
        for _ in 0..=usize::from(wraps) {
            let mut sums = vec![[0.0; 4]; spots.len()];
            for level in 0..runs.n_levels() {
                for (label, cells) in runs.objects(level) {
                    let (mut sum, anchor) = (sums[label as usize], &mut spots[label as usize]);
                    for cell in &self.cells[cells] {
                        let [mut x, mut y, z] = cell.at.map(f64::from);
                        if wraps {
                            *anchor = if anchor.width > 0.0 { *anchor } else { *cell };
                            let anchor = [anchor.at[0].into(), anchor.at[1].into()];
                            [x, y] = self.surface.nearest_copy([x, y], anchor);
                        }
                        let area = f64::from(cell.width).powi(2);
                        sum = [
                            sum[0] + area * x,
                            sum[1] + area * y,
                            sum[2] + area * z,
                            sum[3] + area,
                        ];
                    }
                    sums[label as usize] = sum;
                }
            }
            let spot = |([x, y, z, area], &size): ([f64; 4], &u64)| {
                let at = self.on_surface([x, y, z].map(|own| (own / area) as f32));
                let width = (area / size as f64).sqrt() as f32;
                if area > 0.0 { Spot { at, width } } else { Spot::default() }
            };
            spots = sums.into_iter().zip(&runs.sizes).map(spot).collect();
        }
        Centres { spots, sizes: runs.sizes.iter().map(|&size| size as f32).collect() }
    }

    /// From the centre of an earlier label to that of a later one, in metres to the east and the
    /// north halfway between them, or along x and y.
    pub fn way(&self, ends: [(&Centres, u32); 2]) -> [f64; 2] {
        let [from, to] = ends.map(|(all, label)| all.spots[label as usize].at.map(f64::from));
        let Surface::Sphere { radius } = self.surface else {
            let [x, y] = self.surface.nearest_copy([to[0], to[1]], [from[0], from[1]]);
            return [x - from[0], y - from[1]];
        };
        let [x, y, z] = [0, 1, 2].map(|axis| to[axis] - from[axis]);
        let middle = [0, 1, 2].map(|axis| to[axis] + from[axis]);
        let across = (middle[0].powi(2) + middle[1].powi(2)).sqrt();
        let [cos_lon, sin_lon] =
            if across > 0.0 { [middle[0] / across, middle[1] / across] } else { [1.0, 0.0] };
        let length = (across.powi(2) + middle[2].powi(2)).sqrt().max(f64::MIN_POSITIVE);
        let east = cos_lon * y - sin_lon * x;
        let north = (across * z - middle[2] * (cos_lon * x + sin_lon * y)) / length;
        let square = ((east * east + north * north) / (radius * radius)).max(1e-24);
        let stretch = arc(square) / square.sqrt();
        [stretch * east, stretch * north]
    }
}
