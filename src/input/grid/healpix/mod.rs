//! Grids of HEALPix pixels, which need no grid file.

mod declared;

use std::borrow::Cow;
use std::f64::consts::PI;
use std::ops::Range;
use std::sync::OnceLock;

pub(crate) use self::declared::{Declared, parse_scheme};
use super::{CubulateOptions, Details, Grid};
use crate::control::Control;
use crate::cubulation::{Layout, STRIP_CELLS};
use crate::error::{Result, require};
use crate::mesh::{Areas, Healpix, Known, Patch, Pixel, Surface};

/// The attribute under which a store names its zoom and order, as `--grid` takes them.
pub(crate) const SCHEME: &str = "grid_healpix";

struct Pixels {
    healpix: Healpix,
    /// Those of a strip.
    areas: Vec<f64>,
}

impl Grid {
    pub fn of_healpix(healpix: Healpix, radius: f64, options: &CubulateOptions) -> Result<Self> {
        require!(
            options.start_cell == 0 && options.radius.is_none(),
            "HEALPix has no start cell or radius; select cells in the data, with their indices as \
             a coordinate"
        );
        let area = 4.0 * PI * radius * radius / healpix.scheme.n_pixels() as f64;
        Ok(Self {
            n_cells: healpix.n_cells(),
            layout: OnceLock::new(),
            start_cell: 0,
            radius: None,
            uuid: None,
            mesh: None,
            fingerprint: format!("{:016x}", healpix.fingerprint()),
            surface: Surface::Sphere { radius },
            nests: None,
            source: None,
            details: Box::new(Pixels { healpix, areas: vec![area; STRIP_CELLS] }),
        })
    }

    pub fn scheme(&self) -> Option<String> {
        self.details.healpix().map(|healpix| healpix.scheme.to_string())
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

    fn some_centres(&self, axis: usize, cells: Range<usize>) -> Result<Vec<f64>> {
        Ok(cells.map(|cell| self.healpix.centre(cell)[axis]).collect())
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

    fn healpix(&self) -> Option<&Healpix> {
        Some(&self.healpix)
    }
}
