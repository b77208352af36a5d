//! Grids: read from their files, and prepared for labelling.

mod built;
mod centres;
mod doubts;
mod file;
mod form;
mod healpix;
mod nests;
mod positions;
mod scale;
pub(crate) mod stored;
mod topology;
mod uuid;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use rayon::prelude::*;

pub use self::built::CubulateOptions;
pub(crate) use self::centres::map_coordinates;
pub(crate) use self::file::{has_grid, no_grid};
pub(crate) use self::form::named_by;
pub(crate) use self::healpix::{Declared, SCHEME, parse_scheme};
pub(crate) use self::nests::{DOMAIN_COORDINATES, DOMAINS, domain_coordinates, domains_of};
pub(crate) use self::stored::read_grid;
pub(crate) use self::uuid::{check_uuid, uuid_of};
use crate::control::Control;
use crate::cubulation::Layout;
use crate::error::{Result, invalid};
use crate::label::{Criteria, Minimum};
use crate::mesh::{Areas, Domains, Figures, Healpix, Known, Patch, Point, SplitSide, Surface};
use crate::store::{Group, Store};

/// A grid in cube space, wherever it came from.
pub(crate) struct Grid {
    pub n_cells: usize,
    /// Made on request, since only labelling needs it.
    pub layout: OnceLock<Layout>,
    pub start_cell: usize,
    pub radius: Option<usize>,
    pub uuid: Option<String>,
    /// Its name in a file that holds several.
    pub mesh: Option<String>,
    /// Of the topology: the same for a grid in any file format.
    pub fingerprint: String,
    pub surface: Surface,
    /// All its domains, if it has more than one.
    pub nests: Option<Domains>,
    /// Where it was read from.
    pub source: Option<Store>,
    pub details: Box<dyn Details>,
}

/// What not every job needs, and a grid may therefore give only on request.
pub(crate) trait Details: Send + Sync {
    fn lay_out(&self, control: &Control) -> Result<Layout>;
    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>>;
    fn chart(&self) -> Result<Cow<'_, [i32]>>;
    fn known(&self) -> Result<Known>;
    /// One axis of some cells' centres, in single precision at least; none if they are unknown.
    fn some_centres(&self, axis: usize, cells: Range<usize>) -> Result<Vec<f64>>;
    /// Shows a stretch of cells to `visit`, and holds no more than those for it.
    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()>;
    fn areas(&self) -> Result<Option<Areas<'_>>>;
    /// What it holds in memory once it is laid out.
    fn bytes_per_cell(&self) -> usize;

    fn triangles(&self) -> Option<&dyn Triangles> {
        None
    }

    fn healpix(&self) -> Option<&Healpix> {
        None
    }
}

/// The whole arrays of a triangle mesh.
pub(crate) trait Triangles {
    fn corners(&self) -> Result<Cow<'_, [[u32; 3]]>>;
    fn neighbours(&self) -> Result<Cow<'_, [[u32; 3]]>>;
    /// The positions of the vertices, which reach as far as `corners` point.
    fn vertices(&self, corners: &[[u32; 3]]) -> Result<Option<Cow<'_, [Point]>>>;
    fn centres(&self) -> Result<Option<Cow<'_, [Point]>>>;

    /// Where a cell has itself for a neighbour, the stretches of that side, by rising cells.
    fn split_sides(&self) -> Result<Cow<'_, [SplitSide]>>;

    /// The cubulation store that holds all this, if one does.
    fn stored(&self) -> Option<&Group> {
        None
    }
}

impl Grid {
    pub fn n_cells(&self) -> usize {
        self.n_cells
    }

    pub fn layout(&self, control: &Control) -> Result<&Layout> {
        if let Some(layout) = self.layout.get() {
            return Ok(layout);
        }
        // Not inside `get_or_init`: a rayon thread that waits there may be handed this same call.
        let layout = self.details.lay_out(control)?;
        Ok(self.layout.get_or_init(|| layout))
    }

    pub fn n_charts(&self, control: &Control) -> Result<usize> {
        match self.details.healpix() {
            Some(healpix) => Ok(healpix.n_faces()),
            None => self.layout(control).map(|layout| layout.n_charts),
        }
    }

    pub fn domains(&self) -> Domains {
        self.nests.clone().unwrap_or_else(|| Domains::one(self.n_cells, self.uuid.clone()))
    }

    /// What a store says of them under [`DOMAINS`].
    pub fn nests_as_text(&self) -> Option<String> {
        self.nests.as_ref().map(|domains| serde_json::json!(domains).to_string())
    }

    pub fn resident_bytes(&self) -> usize {
        self.n_cells * self.details.bytes_per_cell()
    }

    /// The cubulation store that holds its mesh, if one does.
    pub fn stored(&self) -> Option<&Group> {
        self.details.triangles()?.stored()
    }

    /// The longitude, from -180 to 180, or the latitude of each cell on a sphere.
    pub fn degrees(&self, axis: usize) -> Result<Vec<f64>> {
        let degrees = |point: Point| match point[axis].to_degrees() {
            angle if angle.abs() > 180.0 => (angle + 180.0).rem_euclid(360.0) - 180.0,
            angle => angle,
        };
        if let Some(healpix) = self.details.healpix() {
            return Ok((0..self.n_cells)
                .into_par_iter()
                .map(|cell| degrees(healpix.centre(cell)))
                .collect());
        }
        let centres = self.details.triangles().map(Triangles::centres).transpose()?.flatten();
        Ok(centres.unwrap_or_default().par_iter().copied().map(degrees).collect())
    }

    /// `None` if the vertices are unknown.
    pub fn figures(&self) -> Result<Option<Figures<'_>>> {
        let Some(mesh) = self.details.triangles() else {
            return Ok(self.details.healpix().map(Figures::Pixels));
        };
        let corners = mesh.corners()?;
        Ok(mesh.vertices(&corners)?.map(|vertices| Figures::Triangles { corners, vertices }))
    }

    /// The least size of a component, in the terms of this grid.
    pub fn minimum(&self, criteria: &Criteria) -> Result<Minimum<'_>> {
        let no_areas = || {
            invalid!(
                "--min-area needs cell areas, but the grid has neither cell_area nor positions; \
                 use --min-cells"
            )
        };
        let area = |km2: f64| Ok((km2 * 1e6, self.details.areas()?.ok_or_else(no_areas)?));
        Ok(Minimum {
            cells: criteria.min_cells,
            needs_core: criteria.core.is_some(),
            area: criteria.min_area.filter(|&km2| km2 > 0.0).map(area).transpose()?,
        })
    }
}
