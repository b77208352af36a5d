//! Loads what a grid knows about its cells, and says what it does not.

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::grid::Grid;
use crate::measure::{GridCells, Shapes};
use crate::mesh::{Geometry, NONE};
use crate::output::labels::LabelStore;

pub(super) fn load<'a>(
    grid: Option<&'a Grid>,
    labels: &LabelStore,
    control: &Control,
) -> Result<Shapes<'a>> {
    let Some(grid) = grid else {
        let warning = format!(
            "the grid of {} was not found, so areas, positions, means and integrals are null; \
             pass it with --grid, and --overwrite this table",
            labels.group()
        );
        control.warn(WarningKind::Grid, warning);
        return Ok(Shapes::new(Geometry::UNKNOWN.surface, GridCells::default()));
    };
    let (mut neighbours, corners) = (grid.details.neighbours()?, grid.details.corners()?);
    if grid.radius.is_some() {
        for cell in neighbours.to_mut().as_flattened_mut() {
            if *cell != NONE && grid.layout.key(*cell as usize) == NONE {
                *cell = NONE;
            }
        }
    }
    let cells = GridCells {
        areas: grid.details.areas()?,
        neighbours: Some(neighbours),
        centres: grid.details.centres()?,
        vertices: grid.details.vertices(&corners)?,
        corners,
    };
    let shapes = Shapes::new(grid.surface, cells);
    let unknown = shapes.unknown().join(", ");
    if !unknown.is_empty() {
        let warning = format!(
            "the grid lacks positions or areas, so these are null: {unknown}; pass the full grid \
             file with --grid"
        );
        control.warn(WarningKind::Grid, warning);
    }
    Ok(shapes)
}
