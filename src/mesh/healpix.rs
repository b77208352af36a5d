//! The arithmetic of HEALPix: twelve faces, each a square lattice of pixels.
//!
//! Faces 0 to 3 touch the north pole, 4 to 7 lie on the equator, and 8 to 11 touch the south pole.
//! On each, x runs to the north-east and y to the north-west.

use std::f64::consts::{FRAC_PI_2, FRAC_PI_4, PI, TAU};

use rayon::prelude::*;

use super::{MAX_CELLS, Point, mix};
use crate::error::{Result, invalid, require};

pub(crate) const MAX_ZOOM: u32 = 29;

/// How the pixels of one zoom are numbered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scheme {
    pub zoom: u32,
    pub is_ring: bool,
}

/// A pixel, or the vertex at its southern corner.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Pixel {
    pub face: i64,
    pub x: i64,
    pub y: i64,
}

/// Every second bit, from the lowest on.
#[inline]
fn even_bits(mut bits: u64) -> i64 {
    bits &= 0x5555_5555_5555_5555;
    for (shift, kept) in [1, 2, 4, 8, 16].into_iter().zip(&SPREAD[1..]) {
        bits = (bits | bits >> shift) & kept;
    }
    bits as i64
}

#[inline]
fn spread(number: i64) -> u64 {
    let steps = [1, 2, 4, 8, 16].into_iter().zip(SPREAD).rev();
    steps.fold(number as u64, |bits, (shift, kept)| (bits | bits << shift) & kept)
}

/// Bits in groups of 1, 2, 4 and so on, with equal gaps.
const SPREAD: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0F0F_0F0F_0F0F_0F0F,
    0x00FF_00FF_00FF_00FF,
    0x0000_FFFF_0000_FFFF,
    0x0000_0000_FFFF_FFFF,
];

/// A face's southern corner in rings from the north pole, over the side; and its middle in eighths
/// of a turn.
fn anchor(face: i64) -> (i64, i64) {
    (2 + face / 4, 2 * (face % 4) + i64::from(face / 4 != 1))
}

impl Scheme {
    pub fn side(self) -> i64 {
        1 << self.zoom
    }

    pub fn n_pixels(self) -> u64 {
        12 << (2 * self.zoom)
    }

    /// The zoom at which so many pixels cover the sphere.
    pub fn zoom_of(n_pixels: u64) -> Option<u32> {
        (0..=MAX_ZOOM).find(|&zoom| 12 << (2 * zoom) == n_pixels)
    }

    #[inline]
    pub fn pixel(self, index: u64) -> Pixel {
        if self.is_ring {
            return self.pixel_in_rings(index as i64);
        }
        let within = index & ((1 << (2 * self.zoom)) - 1);
        let face = (index >> (2 * self.zoom)) as i64;
        Pixel { face, x: even_bits(within), y: even_bits(within >> 1) }
    }

    fn pixel_in_rings(self, index: i64) -> Pixel {
        let (side, from_end) = (self.side(), self.n_pixels() as i64 - 1 - index);
        let in_cap = 2 * side * (side - 1);
        if index.min(from_end) >= in_cap {
            let (ring, along) =
                ((index - in_cap) >> (self.zoom + 2), (index - in_cap) & (4 * side - 1));
            // In the belt, the faces are squares of one slanted lattice.
            let (east, north) = (2 * along + 1 - ring % 2, 2 * side - ring - 1);
            let (x, y) = ((north + east) >> 1, (north - east) >> 1);
            let (right, left) = (x >> self.zoom, -(y >> self.zoom));
            let row = 1 + left - right;
            return Pixel {
                face: 4 * row + right.min(left) % 4,
                x: x & (side - 1),
                y: y & (side - 1),
            };
        }
        // The southern cap is the northern one, turned over and counted backwards.
        let near = index.min(from_end);
        let ring = ((1 + 2 * near).isqrt() + 1) >> 1;
        let along = near - 2 * ring * (ring - 1);
        let (column, across) = (along / ring, along % ring);
        if near == index {
            Pixel { face: column, x: side - ring + across, y: side - 1 - across }
        } else {
            Pixel { face: 11 - column, x: ring - 1 - across, y: across }
        }
    }

    #[inline]
    pub fn index(self, Pixel { face, x, y }: Pixel) -> u64 {
        if !self.is_ring {
            return (face as u64) << (2 * self.zoom) | spread(x) | spread(y) << 1;
        }
        let (side, (south, middle)) = (self.side(), anchor(face));
        let ring = south * side - x - y - 1;
        let quarter = ring.min(4 * side - ring).min(side);
        let (before, shift) = match ring {
            _ if ring < side => (2 * quarter * (quarter - 1), 0),
            _ if ring > 3 * side => (self.n_pixels() as i64 - 2 * quarter * (quarter + 1), 0),
            _ => (2 * side * (2 * ring - side - 1), (ring - side) % 2),
        };
        (before + ((middle * quarter + x - y - 1 + shift) >> 1).rem_euclid(4 * quarter)) as u64
    }

    /// The pixel one step away along either axis or both. Where only three faces meet, the step
    /// along both leads to one of those beside.
    #[inline]
    pub fn beside(self, pixel: Pixel, [right, left]: [i64; 2]) -> Pixel {
        let (side, mut at) =
            (self.side(), Pixel { x: pixel.x + right, y: pixel.y + left, ..pixel });
        loop {
            let (Pixel { x, y, .. }, row) = (at, at.face / 4);
            // The row of faces that it moves to, and by how many columns to the east.
            let (row, turn, x, y) = match (row, x.div_euclid(side), y.div_euclid(side)) {
                (_, 0, 0) => return at,
                (0, 1, _) => (0, 1, y, 2 * side - 1 - x),
                (_, 1, _) => (row - 1, row - 1, x - side, y),
                (2, -1, _) => (2, 3, y, -1 - x),
                (_, -1, _) => (row + 1, 3 * row, x + side, y),
                (0, _, 1) => (0, 3, 2 * side - 1 - y, x),
                (_, _, 1) => (row - 1, 2 + row, x, y - side),
                (2, ..) => (2, 1, -1 - y, x),
                _ => (row + 1, 1 - row, x, y + side),
            };
            at = Pixel { face: 4 * row + (at.face + turn) % 4, x, y };
        }
    }

    /// The point that lies so many pixels along each axis from a vertex.
    pub fn position(self, Pixel { face, x, y }: Pixel, offset: [f64; 2]) -> Point {
        let (side, (south, middle)) = (self.side() as f64, anchor(face));
        let (x, y) = ((x as f64 + offset[0]) / side, (y as f64 + offset[1]) / side);
        let ring = south as f64 - x - y;
        let width = ring.min(4.0 - ring).min(1.0);
        let lat = if width < 1.0 {
            (FRAC_PI_2 - 2.0 * (width / 6f64.sqrt()).asin()).copysign(2.0 - ring)
        } else {
            ((2.0 - ring) / 1.5).asin()
        };
        let lon = FRAC_PI_4 * (middle as f64 + if width > 0.0 { (x - y) / width } else { 0.0 });
        [if lon > PI { lon - TAU } else { lon }, lat]
    }
}

/// As `--grid` takes it.
impl std::fmt::Display for Scheme {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "healpix:{}:{}", self.zoom, if self.is_ring { "ring" } else { "nested" })
    }
}

/// The pixels that are a grid's cells.
pub(crate) struct Healpix {
    pub scheme: Scheme,
    /// Of each cell, unless they are all pixels in order.
    indices: Option<Vec<u64>>,
    /// The cells by rising index, unless they are so already.
    sorted: Option<Vec<u32>>,
}

impl Healpix {
    /// A pixel's corners from its southern one: east, north, west, south.
    pub const CORNERS: [[i64; 2]; 4] = [[1, 0], [1, 1], [0, 1], [0, 0]];
    /// The steps across its sides. As in a triangle, side k joins the corners k + 1 and k + 2.
    pub const SIDES: [[i64; 2]; 4] = [[0, 1], [-1, 0], [0, -1], [1, 0]];

    pub fn new(scheme: Scheme, mut indices: Option<Vec<u64>>) -> Result<Self> {
        let (zoom, n_pixels) = (scheme.zoom, scheme.n_pixels());
        let n_cells = indices.as_ref().map_or(n_pixels, |indices| indices.len() as u64);
        require!(
            (1..=MAX_CELLS as u64).contains(&n_cells),
            "at zoom {zoom} the grid has {n_cells} cells, and Cubulus takes 1 to {MAX_CELLS}; \
             select a region, with the cells' indices as their coordinate"
        );
        let all = indices.as_deref().unwrap_or_default();
        if let Some(index) = all.par_iter().find_first(|&&index| index >= n_pixels) {
            return Err(invalid!(
                "the HEALPix index {index} is out of range: zoom {zoom} has 0 to {}; correct the \
                 zoom or the indices",
                n_pixels - 1
            ));
        }
        let sorted = (!all.is_sorted()).then(|| {
            let mut cells: Vec<u32> = (0..all.len() as u32).collect();
            cells.par_sort_unstable_by_key(|&cell| all[cell as usize]);
            cells
        });
        let nth = |rank: usize| all[sorted.as_ref().map_or(rank, |cells| cells[rank] as usize)];
        if let Some(rank) = (1..all.len()).find(|&rank| nth(rank - 1) == nth(rank)) {
            return Err(invalid!(
                "the HEALPix index {} is repeated; keep one cell for each, with integers as \
                 indices",
                nth(rank)
            ));
        }
        indices.take_if(|_| n_cells == n_pixels && sorted.is_none());
        Ok(Self { scheme, indices, sorted })
    }

    pub fn n_cells(&self) -> usize {
        self.indices.as_ref().map_or(self.scheme.n_pixels() as usize, Vec::len)
    }

    pub fn indices(&self) -> Option<&[u64]> {
        self.indices.as_deref()
    }

    #[inline]
    fn index(&self, cell: usize) -> u64 {
        self.indices.as_ref().map_or(cell as u64, |indices| indices[cell])
    }

    #[inline]
    pub fn pixel(&self, cell: usize) -> Pixel {
        self.scheme.pixel(self.index(cell))
    }

    /// The cell one step from a cell at this pixel, if the grid has it.
    #[inline]
    pub fn neighbour(&self, cell: usize, pixel: Pixel, step: [i64; 2]) -> Option<usize> {
        let wanted = self.scheme.index(self.scheme.beside(pixel, step));
        let Some(indices) = &self.indices else { return Some(wanted as usize) };
        // Mostly no cell is left out between the two.
        let guess = cell.wrapping_add(wanted.wrapping_sub(indices[cell]) as usize);
        match &self.sorted {
            _ if indices.get(guess) == Some(&wanted) => Some(guess),
            None => indices.binary_search(&wanted).ok(),
            Some(cells) => {
                let rank = cells.binary_search_by_key(&wanted, |&cell| indices[cell as usize]);
                rank.ok().map(|rank| cells[rank] as usize)
            }
        }
    }

    pub fn centre(&self, cell: usize) -> Point {
        self.scheme.position(self.pixel(cell), [0.5; 2])
    }

    pub fn corner(&self, pixel: Pixel, corner: usize) -> Point {
        self.scheme.position(pixel, Self::CORNERS[corner].map(|step| step as f64))
    }

    pub fn n_faces(&self) -> usize {
        let face = |&index: &u64| 1u32 << self.scheme.pixel(index).face;
        let faces = |indices: &[u64]| indices.par_iter().map(face).reduce(|| 0, |a, b| a | b);
        self.indices().map_or(12, |indices| faces(indices).count_ones() as usize)
    }

    /// Stores keep it, so it must never change.
    pub fn fingerprint(&self) -> u64 {
        let start = mix(u64::from(2 * self.scheme.zoom + u32::from(self.scheme.is_ring)) + 1);
        self.indices.iter().flatten().fold(start, |hash, &index| mix(hash ^ index).wrapping_add(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indices_lead_back_and_neighbours_share_their_corners() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let scheme =
                Scheme { zoom: [0, 1, 2, 3, 14, 29][random.usize(..6)], is_ring: random.bool() };
            let index = random.u64(..scheme.n_pixels());
            let pixel = scheme.pixel(index);
            assert_eq!(scheme.index(pixel), index, "{scheme}");
            let corners =
                |pixel| Healpix::CORNERS.map(|at| scheme.position(pixel, at.map(|n| n as f64)));
            for (side, step) in Healpix::SIDES.into_iter().enumerate() {
                let (own, theirs) = (corners(pixel), corners(scheme.beside(pixel, step)));
                for corner in [own[(side + 1) % 4], own[(side + 2) % 4]] {
                    let is_same =
                        |&other: &Point| crate::mesh::square_of_chord(corner, other) < 1e-24;
                    assert!(theirs.iter().any(is_same), "{scheme}, {pixel:?}, side {side}");
                }
            }
        }
    }
}
