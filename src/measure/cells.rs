//! The geometry of the cells, strip by strip: borrowed from the grid when it is needed, or kept.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use rayon::prelude::*;

use super::step::Measured;
use super::tally::{STRIP, total};
use crate::error::Result;
use crate::mesh::{
    Cover, Footprints, Known, Outline, Patch, Point, Span, SplitSide, Surface, is_plain,
    to_unit_vector,
};
use crate::simd::{accelerated, ones, pack};

/// For each borrowed cell, as stored and as decoded.
const BORROWED_BYTES: usize = 80;
const KEPT_BYTES: usize = 57;
/// For a cell on a plane, or one that brings its own vertices.
const MORE_KEPT_BYTES: usize = 28;

/// Shows a stretch of a grid's cells to a function.
pub(crate) type Lend<'a> =
    dyn Fn(Range<usize>, &mut dyn FnMut(Patch)) -> Result<()> + Send + Sync + 'a;

type LoadVertices<'a> = dyn Fn() -> Result<Vec<Point>> + Send + Sync + 'a;

/// What a grid knows about its cells.
pub(crate) struct GridCells<'a> {
    pub surface: Surface,
    pub spans: [Span; 2],
    pub n_cells: usize,
    /// Empty if each patch brings its own, or if they are to be loaded.
    pub vertices: Cow<'a, [Point]>,
    pub load_vertices: Option<Box<LoadVertices<'a>>>,
    pub loaded_vertices: OnceLock<Vec<Point>>,
    pub split_sides: Cow<'a, [SplitSide]>,
    pub known: Known,
    /// The cells to borrow at a time: a whole number of strips.
    pub block: usize,
    pub lend: Box<Lend<'a>>,
    /// How many blocks may be borrowed at once.
    pub lanes: usize,
    pub kept: OnceLock<Vec<Cells<'static>>>,
}

/// The cells of one strip, in the form that is quickest to measure with.
pub(crate) struct Cells<'a> {
    pub(super) first: usize,
    /// The area, and on a sphere the centre's unit vector times that. What is unknown is 0.
    pub(super) weights: Vec<[f64; 4]>,
    pub(super) n_sides: usize,
    pub(super) neighbours: Cow<'a, [u32]>,
    pub(super) corners: Cow<'a, [u32]>,
    /// Empty if the corners point to the grid's.
    vertices: Vec<Point>,
    /// On a plane.
    pub(super) centres: Vec<Point>,
    /// A bit for each cell that counts for the bounds even inside a footprint: those at a pole or
    /// beside a nest, or all on a plane.
    pub(super) bounding: [u64; STRIP / 64],
}

impl GridCells<'_> {
    /// What borrowing takes for each of the `lanes`.
    pub fn bytes_in_lane(&self) -> usize {
        BORROWED_BYTES * self.n_cells.min(self.block)
    }

    pub fn n_blocks(&self) -> usize {
        self.n_cells.div_ceil(self.block)
    }

    pub fn bytes_to_keep(&self) -> usize {
        let is_plain =
            self.load_vertices.is_some() || (self.surface.is_sphere() && !self.vertices.is_empty());
        self.n_cells * (KEPT_BYTES + if is_plain { 0 } else { MORE_KEPT_BYTES })
    }

    /// What one pass over the strips takes.
    pub fn bytes_to_borrow(&self) -> usize {
        if self.kept.get().is_some() { 0 } else { self.lanes * self.bytes_in_lane() }
    }

    /// What the corners of these cells point to.
    #[inline(always)]
    pub(super) fn points<'c>(&'c self, cells: &'c Cells) -> Option<&'c [Point]> {
        let all = self.loaded_vertices.get().map_or(&self.vertices[..], Vec::as_slice);
        let points = if cells.vertices.is_empty() { all } else { &cells.vertices };
        self.known.vertices.then_some(points)
    }

    pub(super) fn has_centres(&self) -> bool {
        let Known { areas, centres, vertices } = self.known;
        areas && centres && (self.surface.is_sphere() || vertices)
    }

    /// Slants a sheared torus upright, so that each axis wraps on its own.
    #[inline]
    pub(super) fn upright(&self, [x, y]: Point) -> Point {
        [x - self.slant() * (y - self.spans[1].start), y]
    }

    pub(super) fn slant(&self) -> f64 {
        self.surface.periods()[1].map_or(0.0, |height| self.surface.shear() / height)
    }

    pub(super) fn outlines(&self, cells: &Cells, cell: usize, mut visit: impl FnMut(Outline)) {
        let Some(points) = self.points(cells) else { return };
        let corners = &cells.corners[cells.n_sides * cell..][..cells.n_sides];
        for mut outline in Outline::of_cell(&self.surface, corners, points) {
            if !self.surface.is_sphere() {
                outline.corners = outline.corners.map(|corner| self.upright(corner));
            }
            visit(outline);
        }
    }

    pub(super) fn add_outline(&self, covers: &mut [Cover; 2], cells: &Cells, cell: usize) {
        self.outlines(cells, cell, |outline| outline.add_to(covers, self.spans));
    }

    /// Those of the strip that begins at a cell.
    pub(super) fn split_sides_from(&self, first: usize) -> &[SplitSide] {
        let [from, to] = [first, first + STRIP]
            .map(|cell| self.split_sides.partition_point(|side| (side[0] as usize) < cell));
        &self.split_sides[from..to.max(from)]
    }

    /// Must come before any shapes are found. With `keeps`, it works out all strips for many
    /// passes.
    pub fn load(&self, keeps: bool) -> Result<()> {
        if let Some(load) =
            self.load_vertices.as_ref().filter(|_| self.loaded_vertices.get().is_none())
        {
            let _ = self.loaded_vertices.set(load()?);
        }
        if keeps && self.kept.get().is_none() {
            let own = |cells: Cells| Cells {
                neighbours: cells.neighbours.into_owned().into(),
                corners: cells.corners.into_owned().into(),
                ..cells
            };
            let _ = self.kept.set(self.borrow(|_| true, own)?);
        }
        Ok(())
    }

    /// For each step, adds up what `sum_strip` gives for its labels, in the order of the strips.
    /// All steps take their turn while a strip is in the cache.
    pub(super) fn sum<T: Default + Clone + Send + Sync>(
        &self,
        steps: &[&Measured],
        sum_strip: impl Fn(usize, &Cells) -> Vec<(u32, T)> + Sync,
        merge: impl Fn(&mut T, &T) + Sync,
    ) -> Result<Vec<Vec<T>>> {
        let has = |step: &Measured, strip| {
            step.footprints.get(strip).is_some_and(|own: &Footprints| !own.is_empty())
        };
        let is_wanted = |strip: usize| steps.iter().any(|step| has(step, strip));
        let work = |cells: &Cells| -> Vec<_> {
            let of_step = |at| {
                if has(steps[at], cells.first / STRIP) { sum_strip(at, cells) } else { Vec::new() }
            };
            (0..steps.len()).into_par_iter().with_min_len(4).map(of_step).collect()
        };
        let strips: Vec<_> = match self.kept.get() {
            Some(kept) => kept.par_iter().with_max_len(1).map(work).collect(),
            None => self.borrow(is_wanted, |own| work(&own))?,
        };
        let of_step = |(at, step): (usize, &&Measured)| {
            let parts = strips.iter().flat_map(|strip| &strip[at]);
            total(parts.map(|(label, sums)| (label, sums)), step.volumes.len(), &merge)
        };
        Ok(steps.par_iter().enumerate().map(of_step).collect())
    }

    fn borrow<T: Send>(
        &self,
        is_wanted: impl Fn(usize) -> bool + Sync,
        work: impl Fn(Cells) -> T + Sync,
    ) -> Result<Vec<T>> {
        let of_block = |block: usize| {
            let cells = block * self.block..self.n_cells.min((block + 1) * self.block);
            let strips = cells.start / STRIP..cells.end.div_ceil(STRIP);
            let (strips, mut results) =
                (strips.filter(|&strip| is_wanted(strip)).collect::<Vec<_>>(), Vec::new());
            if !strips.is_empty() {
                (self.lend)(cells.clone(), &mut |patch| {
                    let of_strip = |&strip: &usize| {
                        let start = strip * STRIP - cells.start;
                        let own = patch.slice(&(start..cells.len().min(start + STRIP)));
                        work(self.cells(strip * STRIP, own))
                    };
                    results = strips.par_iter().map(of_strip).collect();
                })?;
            }
            Ok((block, results))
        };
        let n_blocks = self.n_blocks();
        let of_lane = |lane: usize| (lane..n_blocks).step_by(self.lanes).map(of_block);
        let lanes = (0..self.lanes).into_par_iter().flat_map_iter(of_lane);
        let mut blocks = lanes.collect::<Result<Vec<_>>>()?;
        blocks.sort_unstable_by_key(|block| block.0);
        Ok(blocks.into_iter().flat_map(|block| block.1).collect())
    }

    fn cells<'p>(&self, first: usize, patch: Patch<'p>) -> Cells<'p> {
        let is_sphere = self.surface.is_sphere();
        let weights = match (patch.areas, patch.centres) {
            (Some(areas), Some(centres)) if is_sphere => weights(areas, centres),
            (Some(areas), _) => areas.iter().map(|&area| [area, 0.0, 0.0, 0.0]).collect(),
            (None, _) => vec![[0.0; 4]; patch.corners.len() / patch.n_sides],
        };
        let mut cells = Cells {
            first,
            weights,
            n_sides: patch.n_sides,
            neighbours: patch.neighbours.into(),
            corners: patch.corners.into(),
            vertices: patch.vertices.to_vec(),
            centres: patch.centres.filter(|_| !is_sphere).unwrap_or_default().to_vec(),
            bounding: [if is_sphere { 0 } else { u64::MAX }; STRIP / 64],
        };
        if let Some(points) = self.points(&cells).filter(|_| is_sphere) {
            cells.bounding = match cells.n_sides {
                3 => polar::<3>(&self.surface, patch.corners, points),
                _ => polar::<4>(&self.surface, patch.corners, points),
            };
        }
        for side in self.split_sides_from(first) {
            let cell = side[0] as usize % STRIP;
            cells.bounding[cell / 64] |= 1 << (cell % 64);
        }
        cells
    }
}

/// A bit for each cell that touches or holds a pole.
fn polar<const SIDES: usize>(
    surface: &Surface,
    corners: &[u32],
    points: &[Point],
) -> [u64; STRIP / 64] {
    let mut polar = [0; STRIP / 64];
    for (word, cells) in polar.iter_mut().zip(corners.as_chunks::<SIDES>().0.chunks(64)) {
        let mut is_odd = [0; 64];
        for (is_odd, cell) in is_odd.iter_mut().zip(cells) {
            let is_near = |at: usize| is_plain(points[cell[0] as usize], points[cell[at] as usize]);
            *is_odd = u8::from(!(1..SIDES).fold(true, |all, at| all & is_near(at)));
        }
        let is_polar = |&bit: &usize| {
            Outline::of_cell(surface, &cells[bit], points).any(|part| part.pole.is_some())
        };
        *word = ones(pack(&is_odd)).filter(is_polar).fold(0, |all, bit| all | 1 << bit);
    }
    polar
}

fn weights(areas: &[f64], centres: &[Point]) -> Vec<[f64; 4]> {
    let mut weights = Vec::with_capacity(areas.len());
    accelerated(
        #[inline(always)]
        || {
            for (areas, centres) in areas.chunks(256).zip(centres.chunks(256)) {
                // Axis by axis, which is what vectorises.
                let [mut xs, mut ys, mut zs] = [[0.0; 256]; 3];
                for (at, &centre) in centres.iter().enumerate().take(256) {
                    [xs[at], ys[at], zs[at]] = to_unit_vector(centre);
                }
                let axes = areas.iter().zip(&xs).zip(&ys).zip(&zs);
                weights
                    .extend(axes.map(|(((&area, x), y), z)| [area, area * x, area * y, area * z]));
            }
        },
    );
    weights
}
