//! Hands over the arrays of a triangle mesh and of its layout.

use rayon::prelude::*;
use serde_json::{Value, json};

use super::{
    AREAS, CELL, CENTRES, CHARTS, CORNERS, CUBE_COORDINATES, KEYS, NEIGHBOURS, SEAMS, SPLIT_SIDES,
    Saved, Shelf, VERTICES,
};
use crate::control::Control;
use crate::cubulation::{Charts, Layout, Places, Seams};
use crate::error::Result;
use crate::input::cf::Coordinate;
use crate::input::grid::file::{MeshFile, read_triangles};
use crate::input::grid::{
    CubulateOptions, Grid, Identity, domain_coordinates, fingerprint_of, map_coordinates, uuid_of,
};
use crate::mesh::{Mesh, Point, SplitSide, Surface};
use crate::store::Group;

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
            let put = || {
                put_vertices(shelf, &vertices, grid.surface)?;
                put_areas(shelf, cells.areas)?;
                put_centres(shelf, cells.centres, grid.surface)?;
                put_cells(shelf, cells.corners, cells.neighbours, &split_sides)
            };
            // Charts grow on one thread, so the others write meanwhile.
            let (layout, written) = rayon::join(|| grid.layout(control), put);
            written.and(layout).and_then(|layout| put_layout(shelf, grid, layout))
        });
    })?;
    saved
}

/// Cubulates a grid file straight into a shelf. Each array is let go as soon as it is stored, which
/// takes half the memory of a [`Grid`] that is saved.
pub(in crate::input::grid) fn cubulate_file(
    group: &Group,
    shelf: &mut dyn Shelf,
    options: &CubulateOptions,
) -> Result<Saved> {
    let &CubulateOptions { start_cell, radius, ref control, .. } = options;
    let mut file = read_triangles(group, options)?;
    let (n_cells, surface) = (file.corners.len(), file.geometry.surface);
    let has_centres = file.geometry.centres.is_some();
    Charts::check_start(n_cells, start_cell)?;
    shelf.claim()?;
    put_areas(shelf, file.geometry.areas.take().as_deref())?;
    put_centres(shelf, file.geometry.centres.take().as_deref(), surface)?;

    let MeshFile { mesh, geometry, name } = file.connect(control)?;
    let (fingerprint, mesh) = (fingerprint_of(&mesh), mesh.without_fans());
    put_vertices(shelf, &geometry.vertices.unwrap_or_default(), surface)?;
    let (charts, written) = rayon::join(
        || Charts::grow(&mesh, start_cell, radius, &[], control),
        || put_cells(shelf, mesh.corners.as_flattened(), mesh.neighbours.as_flattened(), &[]),
    );
    let (charts, corners) = (written.and(charts)?, { mesh }.corners);
    let (places, written) = rayon::join(
        || Places::of(&charts),
        || put_charts(shelf, &charts.chart, &charts.coordinates, has_centres.then_some(surface)),
    );
    let (places, n_charts) = (written.and(places)?, { charts }.count);
    put_keys(shelf, &places.keys, &places.seams(&Mesh::without_neighbours(corners)?))?;
    let identity =
        Identity { uuid: uuid_of(&group.attrs), mesh: name, fingerprint, ..Identity::default() };
    Ok(Saved { n_cells, n_charts, start_cell, radius, surface, identity })
}

fn put_coordinate(shelf: &mut dyn Shelf, coordinate: Coordinate) -> Result<()> {
    shelf.put(coordinate.header, coordinate.dtype, coordinate.values.bytes())
}

fn units(surface: Surface) -> Value {
    json!({"units": if surface.is_sphere() { "radian" } else { "m" }})
}

fn put_vertices(shelf: &mut dyn Shelf, vertices: &[Point], surface: Surface) -> Result<()> {
    if vertices.is_empty() { Ok(()) } else { VERTICES.put(shelf, vertices, &units(surface)) }
}

fn put_areas(shelf: &mut dyn Shelf, areas: Option<&[f64]>) -> Result<()> {
    areas.map_or(Ok(()), |areas| AREAS.put(shelf, areas, &json!({"units": "m2"})))
}

fn put_centres(shelf: &mut dyn Shelf, centres: Option<&[Point]>, surface: Surface) -> Result<()> {
    let Some(centres) = centres else { return Ok(()) };
    CENTRES.put(shelf, centres, &units(surface))?;
    map_coordinates(&surface, centres, CELL).try_for_each(|one| put_coordinate(shelf, one))
}

fn put_cells(
    shelf: &mut dyn Shelf,
    corners: &[u32],
    neighbours: &[u32],
    split_sides: &[SplitSide],
) -> Result<()> {
    CORNERS.put(shelf, corners, &json!({"start_index": 0}))?;
    NEIGHBOURS.put(shelf, neighbours, &about("cell opposite each corner, or -1"))?;
    let meaning = about("coarse cell, fine cell across its side, and their two vertices");
    if split_sides.is_empty() { Ok(()) } else { SPLIT_SIDES.put(shelf, split_sides, &meaning) }
}

/// `centres` is the surface of the cells' centres, if they are known.
fn put_charts(
    shelf: &mut dyn Shelf,
    charts: &[i32],
    coordinates: &[[i32; 3]],
    centres: Option<Surface>,
) -> Result<()> {
    let mut meaning = about("chart of the cell, or -1 beyond the radius");
    if let Some(surface) = centres {
        meaning["coordinates"] = surface.map_names().join(" ").into();
    }
    CHARTS.put(shelf, charts, &meaning)?;
    CUBE_COORDINATES.put(shelf, coordinates, &about("position in the chart's cubulation"))
}

fn put_keys(shelf: &mut dyn Shelf, keys: &[u32], seams: &[Seams; 2]) -> Result<()> {
    KEYS.put(shelf, keys, &about("65536 block + 512 row + column"))?;
    SEAMS.as_chunks().0.iter().zip(seams).try_for_each(|([cells, ends], seams)| {
        cells.put(shelf, &seams.cells, &about("groups of cells that touch"))?;
        ends.put(shelf, &seams.ends, &about("where each group ends"))
    })
}

fn put_layout(shelf: &mut dyn Shelf, grid: &Grid, layout: &Layout) -> Result<()> {
    let (details, centres) = (&grid.details, grid.details.known()?.centres.then_some(grid.surface));
    put_charts(shelf, &details.chart()?, &details.cube_coordinates()?, centres)?;
    let keys: Vec<u32> = (0..grid.n_cells).into_par_iter().map(|cell| layout.key(cell)).collect();
    put_keys(shelf, &keys, &layout.seams)?;
    let mut domains = grid.nests.iter().flat_map(|all| domain_coordinates(all, CELL));
    domains.try_for_each(|coordinate| put_coordinate(shelf, coordinate))
}
