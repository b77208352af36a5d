//! The public handle to a cubulated grid.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ndarray::{Array1, Array2, ArrayView2};

use crate::control::Control;
use crate::error::{Error, Result, catching, require};
use crate::input::field::FieldFile;
use crate::input::grid::{CubulateOptions, GRID_NAME, Grid, Saved, cubulate, open_grid};
use crate::mesh::{Geometry, Mesh};
use crate::output::OutputOptions;
use crate::output::cubulation::{check_output, save};
use crate::output::labels::LabelStore;
use crate::store::{Access, Store};

/// A grid in cube space, ready for labelling. Cloning is cheap.
#[derive(Clone)]
pub struct Cubulation(pub(crate) Arc<Grid>);

pub(crate) fn cubulate_into(
    location: &Path,
    options: &CubulateOptions,
    store: &Store,
    output: &OutputOptions,
) -> Result<Saved> {
    // Before the work, so that a mistake costs no time.
    let access = Access::new(&options.storage, &options.control);
    for grid in options.nests.iter().map(PathBuf::as_path).chain([location]) {
        store.keep_apart_from(&access.open(grid)?)?;
    }
    check_output(store, output.overwrite)?;
    save(store, output, &options.control, |shelf| cubulate(location, shelf, options))
}

impl Cubulation {
    pub(crate) fn of(grid: Grid, control: &Control) -> Result<Self> {
        catching(Error::Internal, || grid.layout(control).map(drop))?;
        Ok(Self(Arc::new(grid)))
    }

    /// Cubulates the grid in a NetCDF file or Zarr store, or opens a stored cubulation. In place of
    /// a location, `healpix:ZOOM` and `healpix:ZOOM:ring` name the whole sphere.
    ///
    /// ```
    /// use cubulus::{CubulateOptions, Cubulation};
    ///
    /// let grid = Cubulation::open("fixtures/clouds.zarr", &CubulateOptions::default())?;
    /// assert_eq!(grid.n_cells(), 5120);
    /// # Ok::<(), cubulus::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the location cannot be read, or holds no valid grid.
    pub fn open(location: impl AsRef<Path>, options: &CubulateOptions) -> Result<Self> {
        Self::of(open_grid(location.as_ref(), options)?, &options.control)
    }

    /// Cubulates a mesh that is given as one row of three vertex numbers for each cell, from 0.
    ///
    /// # Errors
    /// If a row is no triangle, or the numbers are far beyond the count of corners.
    #[expect(clippy::needless_pass_by_value, reason = "views are passed by value")]
    pub fn from_triangles(
        vertex_of_cell: ArrayView2<u32>,
        options: &CubulateOptions,
    ) -> Result<Self> {
        require!(
            vertex_of_cell.ncols() == 3,
            "the table must be (cell, 3), not {:?}; transpose it",
            vertex_of_cell.dim()
        );
        require!(options.nests.is_empty(), "nests need their parent's grid file; use `open`");
        let highest = vertex_of_cell.iter().max().map_or(0, |&vertex| vertex as usize);
        require!(
            highest <= vertex_of_cell.len().max(1 << 24),
            "the vertex index {highest} is out of range; number the vertices from 0 without gaps"
        );
        let mesh = Mesh::new(
            vertex_of_cell.rows().into_iter().map(|row| [row[0], row[1], row[2]]).collect(),
        )?;
        Self::of(Grid::of_mesh(mesh, Geometry::UNKNOWN, None, options)?, &options.control)
    }

    /// Writes a cubulation store. Of the options, `overwrite`, `zarr_format` and `storage` apply.
    ///
    /// # Errors
    /// If something is there that may not be replaced, or writing fails.
    pub fn save(&self, location: impl AsRef<Path>, options: &OutputOptions) -> Result<()> {
        let control = Control::default();
        let store = Access::new(&options.storage, &control).open(location.as_ref())?;
        self.save_in(&store, options, &control)
    }

    pub(crate) fn save_in(
        &self,
        store: &Store,
        options: &OutputOptions,
        control: &Control,
    ) -> Result<()> {
        self.0.source.iter().try_for_each(|source| store.keep_apart_from(source))?;
        save(store, options, control, |shelf| self.0.save(shelf, control)).map(drop)
    }

    /// The number of cells in the grid, including any beyond the radius or under a nest.
    #[must_use]
    pub fn n_cells(&self) -> usize {
        self.0.n_cells()
    }

    /// The number of charts that cover the grid.
    #[must_use]
    pub fn n_charts(&self) -> usize {
        self.0.layout.get().map_or(0, |layout| layout.n_charts)
    }

    /// The number of cells in each domain: the grid's own, and then each nest's.
    #[must_use]
    pub fn domain_cells(&self) -> Vec<usize> {
        self.0.domains().0.iter().map(|domain| domain.cells).collect()
    }

    /// The grid's `uuidOfHGrid`, if it has one.
    #[must_use]
    pub fn uuid(&self) -> Option<&str> {
        self.0.uuid.as_deref()
    }

    /// Each cell's (x, y, z) in its chart. The sum is 0 or 1.
    ///
    /// # Errors
    /// If the cubulation is stored and the array cannot be read.
    pub fn cube_coordinates(&self) -> Result<Array2<i32>> {
        Ok(self.0.details.cube_coordinates()?.into_owned().into())
    }

    /// Each cell's chart, or -1 beyond the radius or under a nest.
    ///
    /// # Errors
    /// If the cubulation is stored and the array cannot be read.
    pub fn chart(&self) -> Result<Array1<i32>> {
        Ok(self.0.details.chart()?.into_owned().into())
    }
}

impl std::fmt::Debug for Cubulation {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "Cubulation({} cells, {} charts)", self.n_cells(), self.n_charts())
    }
}

/// Where a job gets its grid.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum GridSource {
    /// From the job's input, or from where a label store says that its grid was.
    #[default]
    Input,
    /// From a grid file or a stored cubulation, or `healpix:ZOOM` or `healpix:ZOOM:ring`.
    Location(PathBuf),
    /// From a cubulation that is open already.
    Loaded(Cubulation),
}

impl GridSource {
    /// The grid of a field, unless it is to be looked for among the other arrays of its file.
    pub(crate) fn open(
        &self,
        file: &FieldFile,
        cell_dim: Option<&str>,
        options: &CubulateOptions,
    ) -> Result<Option<Arc<Grid>>> {
        let location = match self {
            Self::Loaded(cubulation) => return Ok(Some(cubulation.0.clone())),
            Self::Input => None,
            Self::Location(location) => Some(location.as_path()),
        };
        Ok(Grid::under(&file.declared(), cell_dim, location, options)?.map(Arc::new))
    }

    /// What a grid from this source adds to the memory of a job.
    pub(super) fn added_bytes(&self, grid: &Grid, control: &Control) -> usize {
        let is_free = matches!(self, Self::Loaded(_)) || control.ledger.is_for_data_only();
        if is_free { 0 } else { grid.resident_bytes() }
    }

    /// The grid that labels were made on: this one, or else the one that their store names if that
    /// is still there.
    pub(super) fn open_for(
        &self,
        labels: &LabelStore,
        options: &CubulateOptions,
    ) -> Result<Option<Arc<Grid>>> {
        let wanted = labels.group().attrs.text("grid_mesh").into_iter().map(str::to_owned);
        let options = &CubulateOptions { wanted: wanted.collect(), ..options.clone() };
        let checked = |grid: Arc<Grid>| labels.check_grid(&grid).map(|()| grid);
        let (field, attrs) = (&labels.field, &labels.group().attrs);
        let (file, cell_dim) = (&field.files[0], Some(field.axes.dims[field.axes.cell].as_str()));
        if !matches!(self, Self::Input) {
            return self.open(file, cell_dim, options)?.map(checked).transpose();
        }
        let stated = attrs.text(GRID_NAME).map_or(Self::Input, |name| Self::Location(name.into()));
        match stated.open(file, cell_dim, options).and_then(|grid| grid.map(checked).transpose()) {
            // Without their indices, the labels of a limited area do not tell their grid.
            Ok(None) | Err(Error::Invalid(_)) => {}
            found => return found,
        }
        let open = |location| checked(Arc::new(open_grid(Path::new(&location), options)?));
        match labels.grid_location().map(open).transpose() {
            Err(Error::NotFound(_) | Error::Invalid(_) | Error::Storage { .. }) => Ok(None),
            other => other,
        }
    }
}
