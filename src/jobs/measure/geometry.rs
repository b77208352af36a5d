//! Loads what a grid knows about its cells, and says what it does not.

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::grid::Grid;
use crate::measure::{GridCells, Shapes};
use crate::mesh::{Geometry, NONE};
use crate::output::labels::LabelStore;
use crate::resources::Charge;

/// What the geometry of one cell takes, once it is loaded and while it is.
const BYTES_PER_CELL: [usize; 2] = [80, 100];

/// Also returns the charge for the grid, of which `grid_bytes` are in memory already.
pub(super) fn load<'a>(
    grid: Option<&'a Grid>,
    grid_bytes: usize,
    labels: &LabelStore,
    control: &Control,
) -> Result<(Shapes<'a>, Charge)> {
    let Some(grid) = grid else {
        let warning = format!(
            "the grid of {} was not found, so areas, positions, means and integrals are null; \
             pass it with --grid, and --overwrite this table",
            labels.group()
        );
        control.warn(WarningKind::Grid, warning);
        let shapes = Shapes::new(Geometry::UNKNOWN.surface, GridCells::default());
        return Ok((shapes, control.ledger.nothing()));
    };
    // A grid that was built here lends all but the embedded positions.
    let [loaded, loading] = if grid.details.stored().is_some() { BYTES_PER_CELL } else { [40, 52] };
    let mut charge = control.ledger.charge(grid_bytes + loading * grid.n_cells())?;
    let (mut neighbours, corners) = (grid.details.neighbours()?, grid.details.corners()?);
    if grid.radius.is_some() {
        for cell in neighbours.to_mut().as_flattened_mut() {
            if *cell != NONE && grid.layout(control)?.key(*cell as usize) == NONE {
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
    charge.set(grid_bytes + loaded * grid.n_cells()).map(|()| (shapes, charge))
}
