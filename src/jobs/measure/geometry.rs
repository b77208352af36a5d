//! Opens what a grid knows about its cells, and says what it does not.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::grid::Grid;
use crate::measure::{GridCells, Lend, Shapes};
use crate::mesh::{NONE, Patch, Span};
use crate::output::OVERWRITE;
use crate::output::labels::LabelStore;
use crate::resources::Charge;

/// Beside labels with more levels, reading the cells again for each part hardly counts.
const FEW_LEVELS: usize = 32;
const FEW_BYTES: usize = 256 << 20;

/// Also returns the charge for the grid, of which `grid_bytes` are in memory already.
pub(super) fn open<'a>(
    grid: Option<&'a Grid>,
    grid_bytes: usize,
    has_variables: bool,
    labels: &LabelStore,
    control: &Control,
) -> Result<(Shapes<'a>, Charge)> {
    let Some(grid) = grid else {
        let warning = format!(
            "the grid of {} was not found, so areas, positions, means and integrals are null; \
             pass it with --grid. For this table also {OVERWRITE}",
            labels.group()
        );
        control.warn(WarningKind::Grid, warning);
        return Ok((Shapes::new(None, None), control.ledger.nothing()));
    };
    // Half a vertex for each cell, and its area. Only a stored grid has to load them.
    let (details, n_cells) = (&grid.details, grid.n_cells());
    let each = if details.stored().is_some() { 8 + 8 * usize::from(has_variables) } else { 0 };
    let charge = control.ledger.charge(grid_bytes + each * n_cells)?;
    // Only a plane needs them before the first labels are read.
    let loads_later = details.stored().is_some() && grid.surface.is_sphere();
    let vertices = if loads_later { Cow::default() } else { details.vertices()? };
    let load = || details.vertices().map(Cow::into_owned);
    let mut cells = GridCells {
        surface: grid.surface,
        spans: Span::of(&grid.surface, &vertices),
        n_cells,
        block: details.cells_to_lend(),
        vertices,
        load_vertices: if loads_later { Some(Box::new(load)) } else { None },
        loaded_vertices: OnceLock::new(),
        split_sides: details.split_sides()?,
        known: details.known()?,
        lend: lender(grid, control)?,
        lanes: 1,
        kept: OnceLock::new(),
    };
    let most_lanes = cells.n_blocks().min(rayon::current_num_threads());
    cells.lanes = (control.ledger.spare_after(0)? / 4 / cells.bytes_in_lane()).clamp(1, most_lanes);
    let shapes = Shapes::new(Some(cells), if has_variables { details.areas()? } else { None });
    let unknown = shapes.unknown().join(", ");
    if !unknown.is_empty() {
        let warning = format!(
            "the grid lacks positions or areas, so these are null: {unknown}; pass the full grid \
             file with --grid"
        );
        control.warn(WarningKind::Grid, warning);
    }
    Ok((shapes, charge))
}

/// Cells beyond a radius are no neighbours.
fn lender<'a>(grid: &'a Grid, control: &Control) -> Result<Box<Lend<'a>>> {
    let layout = grid.radius.map(|_| grid.layout(control)).transpose()?;
    Ok(Box::new(move |cells: Range<usize>, visit: &mut dyn FnMut(Patch)| {
        grid.details.lend(cells, &mut |patch| {
            let Some(layout) = layout else { return visit(patch) };
            let if_kept =
                |cell| if cell == NONE || layout.key(cell as usize) == NONE { NONE } else { cell };
            let neighbours: Vec<_> = patch.neighbours.iter().copied().map(if_kept).collect();
            visit(Patch { neighbours: &neighbours, ..patch });
        })
    }))
}

/// The charge for keeping all cells through so many parts, if that pays and leaves the run room.
pub(super) fn room_to_keep(
    shapes: &Shapes,
    labels: &LabelStore,
    n_parts: usize,
    least_bytes: usize,
    control: &Control,
) -> Option<Charge> {
    let bytes = shapes.grid.as_ref()?.bytes_to_keep();
    let pays = n_parts > 1 && (labels.field.axes.n_levels() <= FEW_LEVELS || bytes <= FEW_BYTES);
    let fits = control.ledger.spare_after(least_bytes.saturating_add(2 * bytes)).is_ok();
    (pays && fits).then(|| control.ledger.charge(bytes).ok()).flatten()
}
