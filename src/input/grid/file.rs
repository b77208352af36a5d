//! Reads a grid file into a mesh and its geometry.

use std::f64::consts::FRAC_PI_2;

use rayon::prelude::*;

use super::positions::Positions;
use super::topology::Table;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::mesh::{Geometry, MAX_CELLS, Mesh, NONE, Point, weld};
use crate::store::{Array, Group, Header};

fn ugrid_mesh(group: &Group) -> Option<Header> {
    group
        .catalogued_headers()
        .into_iter()
        .find(|header| header.attrs.text("face_node_connectivity").is_some())
}

/// Where a grid's topology is to be found.
#[expect(clippy::large_enum_variant, reason = "there is one for each grid")]
enum Source {
    Vertices(Array),
    Edges(Array, Array),
    Corners,
}

fn source(group: &Group, ugrid: Option<&Header>, positions: &Positions) -> Result<Option<Source>> {
    let stated = ugrid
        .and_then(|mesh| mesh.attrs.text("face_node_connectivity").map(str::to_owned))
        .or_else(|| {
            let has_role =
                |header: &Header| header.attrs.text("cf_role") == Some("face_node_connectivity");
            group.catalogued_headers().into_iter().find(has_role).map(|header| header.name)
        });
    if let Some(table) = group
        .find_any(&["vertex_of_cell", stated.as_deref().unwrap_or("face_node_connectivity")])?
    {
        return Ok(Some(Source::Vertices(table)));
    }
    if let Some((sides, ends)) = group.find("edge_of_cell")?.zip(group.find("edge_vertices")?) {
        return Ok(Some(Source::Edges(sides, ends)));
    }
    // Corners alone cannot show how a torus wraps around.
    Ok(positions.corner_arrays()?.filter(|_| positions.is_sphere()).map(|_| Source::Corners))
}

/// The most memory that reading and cubulating a grid takes.
fn peak_bytes(source: &Source, positions: &Positions) -> Result<usize> {
    // Reading refuses a table beyond the limit, for which no memory is the remedy.
    let cells = |table: &Array| {
        table.shape.iter().copied().max().filter(|&len| len <= 3 * MAX_CELLS).unwrap_or(0)
    };
    Ok(match source {
        Source::Vertices(table) | Source::Edges(table, _) => 120 * cells(table),
        Source::Corners => positions.corner_arrays()?.map_or(0, |[x, _]| 200 * cells(&x)),
    })
}

pub(crate) fn has_grid(group: &Group) -> Result<bool> {
    let ugrid = ugrid_mesh(group);
    Ok(source(group, ugrid.as_ref(), &Positions::new(group, ugrid.as_ref())?)?.is_some())
}

/// Labelling needs no geometry, so a part of it that makes no sense is only left out.
fn if_usable<T>(
    read: Result<Option<Vec<T>>>,
    what: &str,
    is_sound: impl Fn(&[T]) -> bool,
    control: &Control,
) -> Result<Option<Vec<T>>> {
    let cause = match read {
        Ok(Some(values)) if !is_sound(&values) => "they are incomplete".to_owned(),
        Err(Error::Invalid(cause)) => cause,
        other => return other,
    };
    control.warn(WarningKind::Grid, format!("the grid's {what} are ignored: {cause}"));
    Ok(None)
}

fn all_finite(values: &[f64]) -> bool {
    values
        .par_chunks(1 << 16)
        .all(|values| values.iter().fold(true, |all, value| all & value.is_finite()))
}

/// Whether a mesh is a ring that passes all longitudes, as a torus is in ICON's made-up
/// coordinates.
fn is_closed_band(mesh: &Mesh, vertices: &[Point]) -> bool {
    let open_sides =
        mesh.neighbours.as_flattened().par_iter().filter(|&&cell| cell == NONE).count();
    let has_sector = |sector: i32| {
        vertices.iter().any(|point| ((point[0] / FRAC_PI_2).floor() as i32).rem_euclid(4) == sector)
    };
    2 * mesh.n_vertices() == mesh.n_cells() + open_sides && (0..4).all(has_sector)
}

pub(crate) fn read_mesh(group: &Group, control: &Control) -> Result<(Mesh, Geometry)> {
    let ugrid = ugrid_mesh(group);
    let mut positions = Positions::new(group, ugrid.as_ref())?;
    let source = source(group, ugrid.as_ref(), &positions)?.ok_or_else(|| {
        invalid!(
            "{group} holds no grid: it needs vertex_of_cell, or edge_of_cell with edge_vertices, \
             or UGRID's face_node_connectivity, or (on a sphere) clon_bnds with clat_bnds; pass \
             the ICON grid file"
        )
    })?;
    control.ledger.spare_after(peak_bytes(&source, &positions)?)?;
    let are_points = |points: &[Point]| all_finite(points.as_flattened());
    let mut vertices = if_usable(positions.vertices(), "vertex positions", are_points, control)?;
    let within = |array: &Array| {
        let place = array.place.clone();
        move |error: Error| error.within(&place)
    };
    let is_welded = matches!(source, Source::Corners);
    let cells = match source {
        Source::Vertices(table) => Table::read(&table)
            .and_then(|table| table.into_vertices(vertices.as_deref()))
            .map_err(within(&table))?,
        Source::Edges(sides, ends) => {
            let edges = Table::read(&ends)
                .and_then(|table| table.into_vertices(vertices.as_deref()))
                .map_err(within(&ends))?;
            Table::read(&sides)
                .and_then(|table| table.through_edges(&edges))
                .map_err(within(&sides))?
        }
        Source::Corners => {
            let welded = positions.corners().and_then(|corners| weld(&corners.unwrap_or_default()));
            let (cells, points) = welded.map_err(|error| error.within(group))?;
            vertices = Some(points);
            cells
        }
    };
    control.check()?;
    // Part of building the mesh is serial, which leaves threads for reading.
    let (mesh, (centres, areas)) =
        rayon::join(|| Mesh::new(cells), || (positions.centres(), positions.areas()));
    let mesh = mesh.map_err(|error| error.within(group))?;
    control.check()?;
    if is_welded && vertices.as_ref().is_some_and(|vertices| is_closed_band(&mesh, vertices)) {
        control.warn(
            WarningKind::Grid,
            "the corners form a band around the globe; if this is a torus, pass its grid file with \
             --grid, since corners do not show that it wraps from top to bottom",
        );
    }
    if vertices.is_none() {
        vertices = if_usable(
            positions.vertices_from_corners(&mesh.corners, mesh.n_vertices()),
            "corner positions",
            are_points,
            control,
        )?;
    }
    if let Some(vertices) = &vertices {
        positions.find_shear(&mesh.corners, vertices);
    }
    let n_cells = mesh.n_cells();
    let centres = if_usable(
        centres,
        "cell centres",
        |points| points.len() == n_cells && are_points(points),
        control,
    )?;
    let areas = if_usable(
        areas,
        "cell areas",
        |areas| areas.len() == n_cells && all_finite(areas),
        control,
    )?;
    let mut geometry = Geometry { surface: positions.surface, vertices, centres, areas };
    geometry.complete(&mesh.corners);
    Ok((mesh, geometry))
}
