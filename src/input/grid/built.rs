//! A grid that is cubulated here and now, from its mesh.

use std::borrow::Cow;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::OnceLock;

use super::file::{has_mesh, read_mesh};
use super::uuid::uuid_of;
use super::{Declared, Details, Grid, Triangles};
use crate::control::Control;
use crate::cubulation::{Charts, Layout, Nesting};
use crate::error::Result;
use crate::mesh::{Areas, Geometry, Known, Mesh, Patch, Point, SplitSide};
use crate::store::{Group, StorageOptions};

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

struct Built {
    mesh: Mesh,
    geometry: Geometry,
    nesting: Option<Nesting>,
    start_cell: usize,
    radius: Option<usize>,
    charts: OnceLock<Charts>,
}

impl Grid {
    /// The grid in a grid file, or the one that a dataset declares.
    pub fn of_file(group: &Group, options: &CubulateOptions) -> Result<Self> {
        if !options.nests.is_empty() {
            return Self::of_nested(group, options);
        }
        if let Some(field) = Declared::any_field(group)
            .filter(|_| !has_mesh(group, &options.wanted).unwrap_or(false))
        {
            return Declared::of(group, &field).grid(None, None, options);
        }
        let (mesh, geometry, name) = read_mesh(group, options)?;
        Ok(Self {
            uuid: uuid_of(&group.attrs),
            mesh: name,
            source: Some(group.store.clone()),
            ..Self::of_mesh(mesh, geometry, options)?
        })
    }

    pub fn of_mesh(mesh: Mesh, geometry: Geometry, options: &CubulateOptions) -> Result<Self> {
        Self::of_joined(mesh, geometry, None, options)
    }

    pub(super) fn of_joined(
        mesh: Mesh,
        geometry: Geometry,
        nesting: Option<Nesting>,
        options: &CubulateOptions,
    ) -> Result<Self> {
        let CubulateOptions { start_cell, radius, .. } = *options;
        Charts::check_start(&mesh, start_cell)?;
        Ok(Self {
            n_cells: mesh.n_cells(),
            layout: OnceLock::new(),
            start_cell,
            radius,
            uuid: None,
            mesh: None,
            fingerprint: format!("{:016x}", mesh.fingerprint()),
            surface: geometry.surface,
            nests: None,
            source: None,
            details: Box::new(Built {
                mesh,
                geometry,
                nesting,
                start_cell,
                radius,
                charts: OnceLock::new(),
            }),
        })
    }
}

impl Built {
    fn all_neighbours(&self) -> &[[u32; 3]] {
        self.nesting.as_ref().map_or(&self.mesh.neighbours, |nesting| &nesting.neighbours)
    }

    fn charts(&self, control: &Control) -> Result<&Charts> {
        if let Some(charts) = self.charts.get() {
            return Ok(charts);
        }
        let charts = match &self.nesting {
            Some(nesting) => {
                Charts::grow_uncovered(&self.mesh, self.start_cell, &nesting.is_covered, control)?
            }
            None => Charts::grow(&self.mesh, self.start_cell, self.radius, control)?,
        };
        Ok(self.charts.get_or_init(|| charts))
    }
}

impl Details for Built {
    fn lay_out(&self, control: &Control) -> Result<Layout> {
        let joins = self.nesting.as_ref().map_or(&[][..], |nesting| &nesting.seams);
        Layout::build(&self.mesh, self.charts(control)?, joins)
    }

    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>> {
        Ok(Cow::from(&self.charts(&Control::default())?.coordinates))
    }

    fn chart(&self) -> Result<Cow<'_, [i32]>> {
        Ok(Cow::from(&self.charts(&Control::default())?.chart))
    }

    fn some_centres(&self, axis: usize, cells: Range<usize>) -> Result<Vec<f64>> {
        let centres = self.geometry.centres.iter().flat_map(|centres| &centres[cells.clone()]);
        Ok(centres.map(|centre| centre[axis]).collect())
    }

    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()> {
        let (corners, neighbours, geometry) =
            (&self.mesh.corners, self.all_neighbours(), &self.geometry);
        let (centres, areas) = (geometry.centres.as_deref(), geometry.areas.as_deref());
        visit(Patch { centres, areas, ..Patch::of_triangles(corners, neighbours) }.slice(&cells));
        Ok(())
    }

    fn areas(&self) -> Result<Option<Areas<'_>>> {
        Ok(self.geometry.areas.as_deref().map(Areas::Each))
    }

    fn known(&self) -> Result<Known> {
        let Geometry { vertices, centres, areas, .. } = &self.geometry;
        Ok(Known {
            areas: areas.is_some(),
            centres: centres.is_some(),
            vertices: vertices.is_some(),
        })
    }

    fn bytes_per_cell(&self) -> usize {
        90
    }

    fn triangles(&self) -> Option<&dyn Triangles> {
        Some(self)
    }
}

impl Triangles for Built {
    fn corners(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        Ok(Cow::from(&self.mesh.corners))
    }

    fn neighbours(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        Ok(self.all_neighbours().into())
    }

    fn split_sides(&self) -> Result<Cow<'_, [SplitSide]>> {
        Ok(self.nesting.as_ref().map(|nesting| Cow::from(&nesting.split_sides)).unwrap_or_default())
    }

    fn vertices(&self, _corners: &[[u32; 3]]) -> Result<Option<Cow<'_, [Point]>>> {
        Ok(self.geometry.vertices.as_ref().map(Cow::from))
    }

    fn centres(&self) -> Result<Option<Cow<'_, [Point]>>> {
        Ok(self.geometry.centres.as_ref().map(Cow::from))
    }
}
