//! Hands over the arrays of a triangle mesh and of its layout.

use rayon::prelude::*;
use serde_json::{Value, json};

use super::{
    AREAS, CELL, CENTRES, CHARTS, CORNERS, CUBE_COORDINATES, KEYS, NEIGHBOURS, SEAMS, SPLIT_SIDES,
    Shelf, VERTICES,
};
use crate::control::Control;
use crate::cubulation::Layout;
use crate::error::Result;
use crate::input::cf::Coordinate;
use crate::input::grid::{Grid, domain_coordinates, map_coordinates};
use crate::mesh::{Patch, SplitSide, Surface};

fn about(text: &str) -> Value {
    json!({"long_name": text})
}

pub(crate) fn save_mesh(grid: &Grid, shelf: &mut dyn Shelf, control: &Control) -> Result<()> {
    // What is stored may be damaged, which must show before anything is replaced.
    if grid.details.stored().is_some() {
        grid.layout(control)?;
    }
    let (vertices, split_sides) = (grid.details.vertices()?, grid.details.split_sides()?);
    let mut saved = Ok(());
    grid.details.lend(0..grid.n_cells, &mut |cells| {
        saved = shelf.claim().and_then(|()| {
            let cells = Patch { vertices: &vertices, ..cells };
            // Charts grow on one thread, so the others write meanwhile.
            let put = || put_mesh(shelf, cells, &split_sides, grid.surface);
            let (layout, written) = rayon::join(|| grid.layout(control), put);
            written.and(layout).and_then(|layout| put_layout(shelf, grid, layout))
        });
    })?;
    saved
}

fn put_coordinate(shelf: &mut dyn Shelf, coordinate: Coordinate) -> Result<()> {
    shelf.put(coordinate.header, coordinate.dtype, coordinate.values.bytes())
}

/// What does not depend on the charts.
fn put_mesh(
    shelf: &mut dyn Shelf,
    cells: Patch,
    split_sides: &[SplitSide],
    surface: Surface,
) -> Result<()> {
    CORNERS.put(shelf, cells.corners, &json!({"start_index": 0}))?;
    NEIGHBOURS.put(shelf, cells.neighbours, &about("cell opposite each corner, or -1"))?;
    if !split_sides.is_empty() {
        let meaning = about("coarse cell, fine cell across its side, and their two vertices");
        SPLIT_SIDES.put(shelf, split_sides, &meaning)?;
    }
    let units = json!({"units": if surface.is_sphere() { "radian" } else { "m" }});
    if !cells.vertices.is_empty() {
        VERTICES.put(shelf, cells.vertices, &units)?;
    }
    if let Some(centres) = cells.centres {
        CENTRES.put(shelf, centres, &units)?;
        for coordinate in map_coordinates(&surface, centres, CELL) {
            put_coordinate(shelf, coordinate)?;
        }
    }
    cells.areas.map_or(Ok(()), |areas| AREAS.put(shelf, areas, &json!({"units": "m2"})))
}

fn put_layout(shelf: &mut dyn Shelf, grid: &Grid, layout: &Layout) -> Result<()> {
    let mut meaning = about("chart of the cell, or -1 beyond the radius");
    if grid.details.known()?.centres {
        meaning["coordinates"] = grid.surface.map_names().join(" ").into();
    }
    CHARTS.put(shelf, &grid.details.chart()?, &meaning)?;
    let meaning = about("position in the chart's cubulation");
    CUBE_COORDINATES.put(shelf, &grid.details.cube_coordinates()?, &meaning)?;
    let keys: Vec<u32> = (0..grid.n_cells).into_par_iter().map(|cell| layout.key(cell)).collect();
    KEYS.put(shelf, &keys, &about("65536 block + 512 row + column"))?;
    for ([cells, ends], seams) in SEAMS.as_chunks().0.iter().zip(&layout.seams) {
        cells.put(shelf, &seams.cells, &about("groups of cells that touch"))?;
        ends.put(shelf, &seams.ends, &about("where each group ends"))?;
    }
    let mut domains = grid.nests.iter().flat_map(|all| domain_coordinates(all, CELL));
    domains.try_for_each(|coordinate| put_coordinate(shelf, coordinate))
}
