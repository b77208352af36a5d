//! A grid that is cubulated here and now, from its mesh.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use super::file::{MeshFile, read_mesh};
use super::uuid::uuid_of;
use super::{CubulateOptions, Details, Grid, fingerprint_of};
use crate::control::Control;
use crate::cubulation::{Charts, Layout, Nesting};
use crate::error::Result;
use crate::mesh::{Areas, Figures, Geometry, Known, Mesh, Patch, Point, SplitSide};
use crate::store::Group;

struct Built {
    mesh: Mesh,
    geometry: Geometry,
    nesting: Option<Nesting>,
    start_cell: usize,
    radius: Option<usize>,
    charts: OnceLock<Charts>,
}

impl Grid {
    pub(super) fn of_mesh_file(group: &Group, options: &CubulateOptions) -> Result<Self> {
        let MeshFile { mesh, geometry, name } = read_mesh(group, options)?;
        Ok(Self {
            uuid: uuid_of(&group.attrs),
            mesh: name,
            source: Some(group.store.clone()),
            ..Self::of_mesh(mesh, geometry, None, options)?
        })
    }

    pub fn of_mesh(
        mesh: Mesh,
        geometry: Geometry,
        nesting: Option<Nesting>,
        options: &CubulateOptions,
    ) -> Result<Self> {
        let CubulateOptions { start_cell, radius, .. } = *options;
        Charts::check_start(mesh.n_cells(), start_cell)?;
        let (n_cells, surface) = (mesh.n_cells(), geometry.surface);
        let fingerprint = fingerprint_of(&mesh);
        let built = Built { mesh, geometry, nesting, start_cell, radius, charts: OnceLock::new() };
        Ok(Self { start_cell, radius, ..Self::new(n_cells, fingerprint, surface, built) })
    }
}

impl Built {
    fn charts(&self, control: &Control) -> Result<&Charts> {
        if let Some(charts) = self.charts.get() {
            return Ok(charts);
        }
        let is_covered = self.nesting.as_ref().map_or(&[][..], |nesting| &nesting.is_covered);
        let charts = Charts::grow(&self.mesh, self.start_cell, self.radius, is_covered, control)?;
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

    fn some_centres(&self, cells: Range<usize>) -> Result<Vec<Point>> {
        let centres = self.geometry.centres.iter().flat_map(|centres| &centres[cells.clone()]);
        Ok(centres.copied().collect())
    }

    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()> {
        let Self { mesh: Mesh { corners, neighbours, .. }, geometry, nesting, .. } = self;
        let neighbours = nesting.as_ref().map_or(neighbours, |nesting| &nesting.neighbours);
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

    fn split_sides(&self) -> Result<Cow<'_, [SplitSide]>> {
        Ok(self.nesting.as_ref().map(|nesting| Cow::from(&nesting.split_sides)).unwrap_or_default())
    }

    fn vertices(&self) -> Result<Cow<'_, [Point]>> {
        Ok(self.geometry.vertices.as_deref().unwrap_or_default().into())
    }

    fn centres(&self) -> Result<Cow<'_, [Point]>> {
        Ok(self.geometry.centres.as_deref().unwrap_or_default().into())
    }

    fn figures(&self) -> Result<Option<Figures<'_>>> {
        let (corners, vertices) = (Cow::from(&self.mesh.corners), self.geometry.vertices.as_ref());
        Ok(vertices.map(|vertices| Figures::Triangles { corners, vertices: vertices.into() }))
    }
}
