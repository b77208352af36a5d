//! Warns of meshes that can be read, but probably do not mean what their author did.

use std::f64::consts::FRAC_PI_2;

use rayon::prelude::*;

use super::form::Topology;
use crate::control::{Control, WarningKind};
use crate::mesh::{Geometry, Mesh, NONE, Point, Surface, doubled_vertices};

/// Whether a mesh is a ring that passes all longitudes, as a torus is in ICON's made-up
/// coordinates.
fn is_closed_band(mesh: &Mesh, vertices: &[Point], open_sides: usize) -> bool {
    let has_sector = |sector: i32| {
        vertices.iter().any(|point| ((point[0] / FRAC_PI_2).floor() as i32).rem_euclid(4) == sector)
    };
    2 * mesh.n_vertices() == mesh.n_cells() + open_sides && (0..4).all(has_sector)
}

/// Whether many centres are far from their cells. One that is the middle of the circle through the
/// corners may lie somewhat outside.
fn have_strayed(
    centres: &[Point],
    cells: &[[u32; 3]],
    vertices: &[Point],
    surface: Surface,
) -> bool {
    let is_far = |&cell: &usize| {
        let corners = cells[cell].map(|vertex| vertices[vertex as usize]);
        let side = |at: usize| surface.between(corners[at], corners[(at + 1) % 3]);
        let longest = side(0).max(side(1)).max(side(2));
        corners.iter().any(|&corner| surface.between(corner, centres[cell]) > 1.1 * longest)
    };
    let sample = (0..cells.len()).step_by((cells.len() / 4096) | 1);
    4 * sample.clone().filter(is_far).count() > sample.len()
}

pub(super) fn of_mesh(topology: &Topology, mesh: &Mesh, geometry: &Geometry, control: &Control) {
    let warn = |warning: &str| control.warn(WarningKind::Grid, warning);
    let open_sides =
        mesh.neighbours.as_flattened().par_iter().filter(|&&cell| cell == NONE).count();
    if matches!(topology, Topology::Neighbours(_)) && open_sides > 0 {
        warn(
            "the grid has only a table of neighbours, which cannot show cells that touch at just \
             one vertex of a boundary; for vertex connectivity, pass a grid with vertex_of_cell",
        );
    }
    let (Some(vertices), surface) = (&geometry.vertices, geometry.surface) else { return };
    if matches!(topology, Topology::Corners) {
        if surface.is_sphere() && is_closed_band(mesh, vertices, open_sides) {
            warn(
                "the corners form a band around the globe; if this is a torus, pass its grid file \
                 with --grid, since corners do not show that it wraps from top to bottom",
            );
        }
    } else if let doubled @ 1.. = doubled_vertices(mesh, vertices, surface) {
        warn(&format!(
            "{doubled} vertices of the grid lie where another does, as along a seam at the \
             dateline, and objects are cut there; give the cells on both sides the same vertices"
        ));
    }
}

/// Drops centres that cannot be those of the cells.
pub(super) fn of_centres(cells: &[[u32; 3]], geometry: &mut Geometry, control: &Control) {
    let (Some(vertices), surface) = (&geometry.vertices, geometry.surface) else { return };
    if geometry.centres.take_if(|centres| have_strayed(centres, cells, vertices, surface)).is_some()
    {
        control.warn(
            WarningKind::Grid,
            "the grid's cell centres do not lie in its cells, and are ignored; if data was sorted \
             together with them, it is in another cell order than the grid, and the labels are \
             wrong",
        );
    }
}
