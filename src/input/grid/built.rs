//! A grid that is cubulated here and now, from its mesh.

use std::borrow::Cow;
use std::ops::Range;

use super::file::read_mesh;
use super::uuid::uuid_of;
use super::{Details, Grid};
use crate::control::Control;
use crate::cubulation::{Charts, Layout};
use crate::error::Result;
use crate::mesh::{Geometry, Mesh, Point};
use crate::store::{Group, StorageOptions};

/// How to read and cubulate a grid. The defaults cover every cell.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CubulateOptions {
    /// The cell at (0, 0, 0).
    pub start_cell: usize,
    /// Keeps only the cells within this many edge steps of the start cell.
    pub radius: Option<usize>,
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
    corners: Vec<[u32; 3]>,
    neighbours: Vec<[u32; 3]>,
    charts: Charts,
    geometry: Geometry,
}

impl Grid {
    /// Cubulates the grid in a grid file.
    pub fn of_file(group: &Group, options: &CubulateOptions) -> Result<Self> {
        let (mesh, geometry, name) = read_mesh(group, options)?;
        Ok(Self {
            uuid: uuid_of(&group.attrs),
            mesh: name,
            source: Some(group.store.clone()),
            ..Self::build(mesh, geometry, options, |_, _| Ok(()))?
        })
    }

    /// `meanwhile` runs beside the growing of the charts.
    pub fn build(
        mesh: Mesh,
        geometry: Geometry,
        options: &CubulateOptions,
        meanwhile: impl FnOnce(&Mesh, &Geometry) -> Result<()> + Send,
    ) -> Result<Self> {
        let lay_out = || -> Result<_> {
            let charts = Charts::grow(&mesh, options.start_cell, options.radius, &options.control)?;
            Ok((Layout::build(&mesh, &charts)?, charts))
        };
        let (laid_out, fingerprint) =
            rayon::join(lay_out, || meanwhile(&mesh, &geometry).map(|()| mesh.fingerprint()));
        let ((layout, charts), fingerprint) = (laid_out?, fingerprint?);
        Ok(Self {
            layout,
            n_charts: charts.count,
            start_cell: options.start_cell,
            radius: options.radius,
            uuid: None,
            mesh: None,
            fingerprint: format!("{fingerprint:016x}"),
            surface: geometry.surface,
            source: None,
            details: Box::new(Built {
                corners: mesh.corners,
                neighbours: mesh.neighbours,
                charts,
                geometry,
            }),
        })
    }
}

impl Details for Built {
    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>> {
        Ok(Cow::from(&self.charts.coordinates))
    }

    fn chart(&self) -> Result<Cow<'_, [i32]>> {
        Ok(Cow::from(&self.charts.chart))
    }

    fn corners(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        Ok(Cow::from(&self.corners))
    }

    fn neighbours(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        Ok(Cow::from(&self.neighbours))
    }

    fn vertices(&self, _corners: &[[u32; 3]]) -> Result<Option<Cow<'_, [Point]>>> {
        Ok(self.geometry.vertices.as_ref().map(Cow::from))
    }

    fn centres(&self) -> Result<Option<Cow<'_, [Point]>>> {
        Ok(self.geometry.centres.as_ref().map(Cow::from))
    }

    fn has_centres(&self) -> Result<bool> {
        Ok(self.geometry.centres.is_some())
    }

    fn some_centres(&self, axis: usize, cells: Range<usize>) -> Result<Vec<f64>> {
        let centres = self.geometry.centres.iter().flat_map(|centres| &centres[cells.clone()]);
        Ok(centres.map(|centre| centre[axis]).collect())
    }

    fn areas(&self) -> Result<Option<&[f64]>> {
        Ok(self.geometry.areas.as_deref())
    }
}
