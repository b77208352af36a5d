//! Grids: read from their files, and prepared for labelling.

mod built;
mod centres;
mod file;
mod healpix;
mod nests;
mod open;
mod shelf;
mod stored;
mod uuid;

use std::borrow::Cow;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::OnceLock;

use rayon::prelude::*;
use serde_json::Value;

pub(crate) use self::centres::map_coordinates;
pub(crate) use self::file::{named_by, no_grid};
pub(crate) use self::healpix::Declared;
pub(crate) use self::nests::{DOMAIN_COORDINATES, domain_coordinates, domains_of};
pub(crate) use self::open::{cubulate, has_grid, open_grid, read_grid};
pub(crate) use self::shelf::{CUBULATION, Saved, Shelf};
pub(crate) use self::uuid::{check_uuid, uuid_of};
use crate::control::Control;
use crate::cubulation::Layout;
use crate::error::{Result, invalid};
use crate::input::format::CHUNK_ROWS;
use crate::label::{Criteria, Minimum};
use crate::mesh::{Areas, Domains, Figures, Known, Mesh, Patch, Point, SplitSide, Surface};
use crate::store::{Group, StorageOptions, Store};

/// The attribute under which a store keeps [`Details::name`].
pub(crate) const GRID_NAME: &str = "grid_healpix";
/// The attribute under which a store lists its domains, as JSON.
const DOMAINS: &str = "grid_domains";

/// How to read and cubulate a grid. The defaults cover every cell.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CubulateOptions {
    /// The cell at (0, 0, 0).
    pub start_cell: usize,
    /// Keeps only the cells within this many edge steps of the start cell.
    pub radius: Option<usize>,
    /// The grid files of its nests, as paths or URLs. Their cells follow the grid's in this order.
    pub nests: Vec<PathBuf>,
    /// How to reach the grid, if it is in a bucket.
    pub storage: StorageOptions,
    /// Receives warnings, and can stop the work.
    pub control: Control,
    /// The names by which a field points to its grid, for a file that holds several.
    pub(crate) wanted: Vec<String>,
}

impl CubulateOptions {
    /// For a job that only has to read its grid.
    pub(crate) fn reaching(storage: &StorageOptions, control: &Control) -> Self {
        Self { storage: storage.clone(), control: control.clone(), ..Self::default() }
    }
}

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

/// What a store knows a grid again by, as in a [`Grid`].
#[derive(Default)]
pub(crate) struct Identity {
    uuid: Option<String>,
    mesh: Option<String>,
    name: Option<String>,
    nests: Option<String>,
    fingerprint: String,
}

impl Identity {
    /// Whether format version 1 can hold it, which knows neither grids without a file nor nests.
    pub fn is_plain(&self) -> bool {
        self.name.is_none() && self.nests.is_none()
    }

    pub fn attrs(&self) -> [(&'static str, Option<Value>); 5] {
        [
            ("uuidOfHGrid", self.uuid.clone()),
            ("grid_mesh", self.mesh.clone()),
            (GRID_NAME, self.name.clone()),
            (DOMAINS, self.nests.clone()),
            ("grid_fingerprint", Some(self.fingerprint.clone())),
        ]
        .map(|(name, text)| (name, text.map(Value::from)))
    }
}

fn fingerprint_of(mesh: &Mesh) -> String {
    format!("{:016x}", mesh.fingerprint())
}

/// A kind of grid. It gives on request what not every job needs.
pub(crate) trait Details: Send + Sync {
    fn lay_out(&self, control: &Control) -> Result<Layout>;
    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>>;
    fn chart(&self) -> Result<Cow<'_, [i32]>>;
    fn known(&self) -> Result<Known>;
    /// Those of some cells, in single precision at least; none if they are unknown.
    fn some_centres(&self, cells: Range<usize>) -> Result<Vec<Point>>;
    /// Shows a stretch of cells to `visit`, and holds no more than those for it.
    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()>;
    fn areas(&self) -> Result<Option<Areas<'_>>>;
    /// `None` if the vertices are unknown.
    fn figures(&self) -> Result<Option<Figures<'_>>>;
    /// What it holds in memory once it is laid out.
    fn bytes_per_cell(&self) -> usize;

    /// Those that it lists, which the corners of all its patches point to.
    fn vertices(&self) -> Result<Cow<'_, [Point]>> {
        Ok(Cow::default())
    }

    /// Those that it lists: of all cells, or of none.
    fn centres(&self) -> Result<Cow<'_, [Point]>> {
        Ok(Cow::default())
    }

    /// Where a cell has itself for a neighbour, the stretches of that side, by rising cells.
    fn split_sides(&self) -> Result<Cow<'_, [SplitSide]>> {
        Ok(Cow::default())
    }

    /// What `pick` makes of each cell's centre, listed or not; none if they are unknown.
    fn map_centres(&self, pick: &(dyn Fn(Point) -> f64 + Sync)) -> Result<Vec<f64>> {
        Ok(self.centres()?.par_iter().copied().map(pick).collect())
    }

    /// The cells that are best lent at a time: a whole number of strips.
    fn cells_to_lend(&self) -> usize {
        CHUNK_ROWS
    }

    /// Their number, if it is known without a layout.
    fn n_charts(&self) -> Option<usize> {
        None
    }

    /// Whether a cell's index says where it lies, so that no centres need to be listed, and
    /// [`Self::check_field`] compares the indices.
    fn is_placed_by_index(&self) -> bool {
        false
    }

    /// As `--grid` takes it, if no file is needed.
    fn name(&self) -> Option<String> {
        None
    }

    /// What `info` says of this kind alone.
    fn description(&self) -> Option<String> {
        None
    }

    /// The cubulation store that its geometry is loaded from, if there is one.
    fn stored(&self) -> Option<&Group> {
        None
    }

    /// Fails if a field says that its cells are not those of `grid`, whose details these are.
    fn check_field(&self, _grid: &Grid, field: &Declared, _cell_dim: &str) -> Result<()> {
        field.check_is_on_mesh()
    }

    /// What to warn of, if a field leaves it open whether its cells are those of the grid.
    fn doubt_of(&self, _field: &Declared) -> Option<String> {
        None
    }

    /// Stores the arrays that `grid`, whose details these are, can be opened from.
    fn save(&self, grid: &Grid, shelf: &mut dyn Shelf, control: &Control) -> Result<()> {
        shelf::save_mesh(grid, shelf, control)
    }
}

impl Grid {
    /// A whole grid of one domain, which has no UUID and is from no file.
    fn new(
        n_cells: usize,
        fingerprint: String,
        surface: Surface,
        details: impl Details + 'static,
    ) -> Self {
        Self {
            n_cells,
            layout: OnceLock::new(),
            start_cell: 0,
            radius: None,
            uuid: None,
            mesh: None,
            fingerprint,
            surface,
            nests: None,
            source: None,
            details: Box::new(details),
        }
    }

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
        self.details.n_charts().map_or_else(|| Ok(self.layout(control)?.n_charts), Ok)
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

    pub fn identity(&self) -> Identity {
        Identity {
            uuid: self.uuid.clone(),
            mesh: self.mesh.clone(),
            name: self.details.name(),
            nests: self.nests_as_text(),
            fingerprint: self.fingerprint.clone(),
        }
    }

    pub fn save(&self, shelf: &mut dyn Shelf, control: &Control) -> Result<Saved> {
        self.details.save(self, shelf, control)?;
        let &Self { n_cells, start_cell, radius, surface, .. } = self;
        let (n_charts, identity) = (self.n_charts(control)?, self.identity());
        Ok(Saved { n_cells, n_charts, start_cell, radius, surface, identity })
    }

    pub fn is_from(&self, group: &Group) -> bool {
        self.source.as_ref().is_some_and(|source| source.absolute() == group.store.absolute())
    }

    /// The longitude, from -180 to 180, or the latitude of each cell on a sphere.
    pub fn degrees(&self, axis: usize) -> Result<Vec<f64>> {
        self.details.map_centres(&|point| match point[axis].to_degrees() {
            angle if angle.abs() > 180.0 => (angle + 180.0).rem_euclid(360.0) - 180.0,
            angle => angle,
        })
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
