//! Grids of HEALPix pixels, which need no grid file.

mod declared;
mod stated;

use std::borrow::Cow;
use std::f64::consts::PI;
use std::ops::Range;

use rayon::prelude::*;
use serde_json::json;

pub(crate) use self::declared::Declared;
pub(crate) use self::stated::parse_scheme;
use super::shelf::PIXELS;
use super::{CubulateOptions, Details, Grid, Shelf};
use crate::control::Control;
use crate::cubulation::{Layout, STRIP_CELLS};
use crate::error::{Result, require};
use crate::mesh::{Areas, Figures, Healpix, Known, Patch, Pixel, Point, Surface};

struct Pixels {
    healpix: Healpix,
    /// Those of a strip.
    areas: Vec<f64>,
    /// Whether data has stated the order, rather than the user.
    is_declared: bool,
}

impl Grid {
    pub(super) fn of_healpix(
        healpix: Healpix,
        radius: f64,
        is_declared: bool,
        options: &CubulateOptions,
    ) -> Result<Self> {
        require!(
            options.start_cell == 0 && options.radius.is_none(),
            "HEALPix has no start cell or radius; select cells in the data, with their indices as \
             a coordinate"
        );
        let area = 4.0 * PI * radius * radius / healpix.scheme.n_pixels() as f64;
        let (n_cells, fingerprint) = (healpix.n_cells(), format!("{:016x}", healpix.fingerprint()));
        let pixels = Pixels { healpix, areas: vec![area; STRIP_CELLS], is_declared };
        Ok(Self::new(n_cells, fingerprint, Surface::Sphere { radius }, pixels))
    }
}

impl Pixels {
    fn each<T: Clone>(&self, of_pixel: impl Fn(Pixel) -> T) -> Cow<'static, [T]> {
        (0..self.healpix.n_cells()).map(|cell| of_pixel(self.healpix.pixel(cell))).collect()
    }
}

impl Details for Pixels {
    fn lay_out(&self, _: &Control) -> Result<Layout> {
        Layout::of_healpix(&self.healpix)
    }

    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>> {
        Ok(self.each(|Pixel { x, y, .. }| [y as i32, x as i32, -(x + y) as i32]))
    }

    fn chart(&self) -> Result<Cow<'_, [i32]>> {
        Ok(self.each(|pixel| pixel.face as i32))
    }

    fn known(&self) -> Result<Known> {
        Ok(Known { areas: true, centres: true, vertices: true })
    }

    fn some_centres(&self, cells: Range<usize>) -> Result<Vec<Point>> {
        Ok(cells.map(|cell| self.healpix.centre(cell)).collect())
    }

    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()> {
        self.healpix.lend(&cells, &vec![self.areas[0]; cells.len()], visit);
        Ok(())
    }

    fn areas(&self) -> Result<Option<Areas<'_>>> {
        Ok(Some(Areas::Equal(&self.areas)))
    }

    fn bytes_per_cell(&self) -> usize {
        // In nested order, the keys of all words follow a few patterns.
        match (self.healpix.indices(), self.healpix.scheme.is_ring) {
            (None, false) => 2,
            (None, true) => 7,
            (Some(_), _) => 19,
        }
    }

    fn map_centres(&self, pick: &(dyn Fn(Point) -> f64 + Sync)) -> Result<Vec<f64>> {
        let cells = (0..self.healpix.n_cells()).into_par_iter();
        Ok(cells.map(|cell| pick(self.healpix.centre(cell))).collect())
    }

    fn figures(&self) -> Result<Option<Figures<'_>>> {
        Ok(Some(Figures::Pixels(&self.healpix)))
    }

    fn cells_to_lend(&self) -> usize {
        STRIP_CELLS
    }

    fn n_charts(&self) -> Option<usize> {
        Some(self.healpix.n_faces())
    }

    fn is_placed_by_index(&self) -> bool {
        true
    }

    fn name(&self) -> Option<String> {
        Some(self.healpix.scheme.to_string())
    }

    fn description(&self) -> Option<String> {
        let scheme = self.healpix.scheme;
        let order = if scheme.is_ring { "ring" } else { "nested" };
        let is_whole = self.healpix.n_cells() as u64 == scheme.n_pixels();
        let extent = if is_whole { "whole sphere" } else { "limited area" };
        Some(format!("HEALPix: zoom {}, {order} order, {extent}", scheme.zoom))
    }

    fn check_field(&self, grid: &Grid, field: &Declared, cell_dim: &str) -> Result<()> {
        field.check_is_on(&self.healpix, grid, cell_dim)
    }

    fn doubt_of(&self, field: &Declared) -> Option<String> {
        field.doubt_of_order(self.healpix.scheme).filter(|_| self.is_declared)
    }

    /// All but the indices is arithmetic.
    fn save(&self, _: &Grid, shelf: &mut dyn Shelf, _: &Control) -> Result<()> {
        shelf.claim()?;
        let Some(indices) = self.healpix.indices() else { return Ok(()) };
        PIXELS.put(shelf, indices, &json!({"standard_name": "healpix_index"}))
    }
}
