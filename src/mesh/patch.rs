//! The geometry of cells, in forms that serve any kind of grid.

use std::borrow::Cow;
use std::ops::Range;

use super::{Healpix, NONE, Outline, Point, Surface};

/// Which parts of its geometry a grid gives.
#[derive(Clone, Copy, Default)]
pub(crate) struct Known {
    pub areas: bool,
    pub centres: bool,
    pub vertices: bool,
}

/// The areas of a grid's cells, in square metres.
#[derive(Clone, Copy)]
pub(crate) enum Areas<'a> {
    Each(&'a [f64]),
    /// As many as are ever asked for at once.
    Equal(&'a [f64]),
}

impl<'a> Areas<'a> {
    /// Of at most a strip of cells.
    pub fn of(self, cells: &Range<usize>) -> &'a [f64] {
        match self {
            Self::Each(areas) => &areas[cells.start..areas.len().min(cells.end)],
            Self::Equal(areas) => &areas[..cells.len()],
        }
    }
}

/// What a grid knows of a stretch of its cells. Side k of a cell joins its corners k + 1 and k + 2.
#[derive(Clone, Copy)]
pub(crate) struct Patch<'a> {
    /// Of each cell: 3 or 4.
    pub n_sides: usize,
    pub corners: &'a [u32],
    pub neighbours: &'a [u32],
    /// What the corners point to, if not the vertices of the whole grid.
    pub vertices: &'a [Point],
    pub centres: Option<&'a [Point]>,
    pub areas: Option<&'a [f64]>,
}

impl<'a> Patch<'a> {
    /// Without positions and areas.
    pub fn of_triangles(corners: &'a [[u32; 3]], neighbours: &'a [[u32; 3]]) -> Self {
        let (corners, neighbours) = (corners.as_flattened(), neighbours.as_flattened());
        Self { n_sides: 3, corners, neighbours, vertices: &[], centres: None, areas: None }
    }

    pub fn slice(self, cells: &Range<usize>) -> Self {
        let sides = self.n_sides * cells.start..self.n_sides * cells.end;
        Self {
            corners: &self.corners[sides.clone()],
            neighbours: &self.neighbours[sides],
            centres: self.centres.map(|centres| &centres[cells.clone()]),
            areas: self.areas.map(|areas| &areas[cells.clone()]),
            ..self
        }
    }
}

impl Healpix {
    /// Works out a stretch of cells with these areas, and shows it to `visit`.
    pub fn lend(&self, cells: &Range<usize>, areas: &[f64], visit: &mut dyn FnMut(Patch)) {
        let pixels: Vec<_> = cells.clone().map(|cell| self.pixel(cell)).collect();
        // Each cell's southern corner comes first, and serves the cells around it too.
        let mut vertices: Vec<Point> = pixels.iter().map(|&pixel| self.corner(pixel, 3)).collect();
        let (mut corners, mut neighbours) = (Vec::new(), Vec::new());
        for (cell, &pixel) in cells.clone().zip(&pixels) {
            let across = Self::SIDES.map(|step| self.neighbour(cell, pixel, step));
            neighbours.extend(across.map(|other| other.map_or(NONE, |other| other as u32)));
            let owners = [across[3], self.neighbour(cell, pixel, [1, 1]), across[0], Some(cell)];
            for (corner, owner) in owners.into_iter().enumerate() {
                let near = owner.filter(|at| cells.contains(at)).map(|at| at - cells.start);
                let shared = near.filter(|&at| pixels[at].face == pixel.face);
                corners.push(shared.unwrap_or(vertices.len()) as u32);
                vertices.extend(shared.is_none().then(|| self.corner(pixel, corner)));
            }
        }
        let centre = |&pixel| self.scheme.position(pixel, [0.5; 2]);
        visit(Patch {
            n_sides: 4,
            corners: &corners,
            neighbours: &neighbours,
            vertices: &vertices,
            centres: Some(&pixels.iter().map(centre).collect::<Vec<_>>()),
            areas: Some(areas),
        });
    }
}

/// The corners of all cells of a grid, for drawing them.
pub(crate) enum Figures<'a> {
    Triangles { corners: Cow<'a, [[u32; 3]]>, vertices: Cow<'a, [Point]> },
    Pixels(&'a Healpix),
}

impl Figures<'_> {
    pub fn n_cells(&self) -> usize {
        match self {
            Self::Triangles { corners, .. } => corners.len(),
            Self::Pixels(healpix) => healpix.n_cells(),
        }
    }

    /// Those that a plane's extent is taken from.
    pub fn vertices(&self) -> &[Point] {
        if let Self::Triangles { vertices, .. } = self { vertices } else { &[] }
    }

    /// Calls `visit` with each triangle of a cell.
    #[inline]
    pub fn outlines(&self, surface: &Surface, cell: usize, visit: impl FnMut(Outline)) {
        match self {
            Self::Triangles { corners, vertices } => {
                Outline::of_cell(surface, &corners[cell], vertices).for_each(visit);
            }
            Self::Pixels(healpix) => {
                let pixel = healpix.pixel(cell);
                let points = [0, 1, 2, 3].map(|corner| healpix.corner(pixel, corner));
                Outline::of_cell(surface, &[0, 1, 2, 3], &points).for_each(visit);
            }
        }
    }
}
