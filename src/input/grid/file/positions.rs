//! Reads where a grid's vertices and cells lie, and how large the cells are, as they are stored.

use std::f64::consts::PI;

use rayon::prelude::*;

use super::form::{Pair, timeless};
use super::topology::{Rows, read_timeless};
use crate::error::{Error, Result, require};
use crate::input::cf::{Decoding, units};
use crate::mesh::{Mesh, Point, Surface};
use crate::store::{Group, Header};

fn vector(group: &Group, header: &Header) -> Result<Vec<f64>> {
    let array = group.array(&header.name)?;
    let read = || {
        let (values, is_vector) = (read_timeless(&array)?, timeless(&array).len() == 1);
        require!(is_vector, "it is {}, not one value for each cell or vertex", array.sizes());
        Ok::<_, Error>(Decoding::new(array.dtype, &array.attrs)?.values(&values))
    };
    read().map_err(|error| error.within(&array.place))
}

pub(super) fn points(group: &Group, pair: Option<&Pair>) -> Result<Option<Vec<Point>>> {
    let Some([x, y]) = pair else { return Ok(None) };
    let (xs, ys) = rayon::join(|| vector(group, x), || vector(group, y));
    let (xs, ys) = (xs?, ys?);
    require!(
        xs.len() == ys.len(),
        "`{}` and `{}` differ in length; use the original grid file",
        x.name,
        y.name
    );
    Ok(Some(xs.par_iter().zip(&ys).map(|(&x, &y)| [x, y]).collect()))
}

/// Three for each cell. Corners that are missing or repeated only pad a row.
pub(super) fn corners(
    group: &Group,
    pair: Option<&Pair>,
    cell_dim: &str,
) -> Result<Option<Vec<Point>>> {
    let Some([x, y]) = pair else { return Ok(None) };
    let read = |header: &Header| {
        let array = group.array(&header.name)?;
        let rows = Rows::read(&array, 3, cell_dim).map_err(|error| error.within(&array.place))?;
        Ok::<_, Error>((Decoding::new(array.dtype, &array.attrs)?.values(&rows.values), rows))
    };
    let ((xs, x_rows), (ys, y_rows)) = (read(x)?, read(y)?);
    require!(
        (x_rows.len, x_rows.width) == (y_rows.len, y_rows.width) && x_rows.width >= 3,
        "`{}` {} and `{}` {} are not the corners of triangles",
        x.name,
        x.sizes(),
        y.name,
        y.sizes()
    );
    let of_cell = |cell| {
        let corner = |at| [xs[x_rows.offset(cell, at)], ys[y_rows.offset(cell, at)]];
        let (mut three, mut count) = ([0, 1, 2].map(corner), 0);
        for point in (0..x_rows.width).map(corner).filter(|point| !point[0].is_nan()) {
            if x_rows.width > 3 && !three[..count].contains(&point) {
                require!(
                    count < 3,
                    "cell {cell} is no triangle: it has more than 3 corners, and Cubulus needs a \
                     triangular grid"
                );
                (three[count], count) = (point, count + 1);
            }
        }
        Ok(three)
    };
    let corners: Vec<_> = (0..x_rows.len).into_par_iter().map(of_cell).collect::<Result<_>>()?;
    Ok(Some(corners.into_flattened()))
}

pub(super) fn areas(group: &Group, header: Option<&Header>) -> Result<Option<Vec<f64>>> {
    header.map(|header| vector(group, header)).transpose()
}

pub(super) fn to_square_metres(areas: &mut [f64], header: &Header, surface: Surface) {
    let stated = header.attrs.text("units").and_then(units::in_square_metres);
    let scale = match (stated, surface) {
        (Some(scale), _) => scale,
        // Many ICON grids say "steradian" and hold square metres, so the values decide.
        (_, Surface::Sphere { radius }) if areas.iter().sum::<f64>() < 4.1 * PI => radius * radius,
        _ => 1.0,
    };
    if scale != 1.0 {
        areas.par_iter_mut().for_each(|area| *area *= scale);
    }
}

/// The vertices' positions from the cells' corners, if both list the corners in one order.
pub(super) fn vertices_from_corners(
    corners: &[Point],
    mesh: &Mesh,
    surface: Surface,
) -> Option<Vec<Point>> {
    let pairs = || mesh.corners.as_flattened().iter().map(|&vertex| vertex as usize).zip(corners);
    let mut vertices = vec![[0.0; 2]; mesh.n_vertices()];
    pairs().for_each(|(vertex, &point)| vertices[vertex] = point);
    let near = if let Surface::Sphere { radius } = surface { 1e-5 * radius } else { 0.01 };
    let agrees = |(vertex, &point): (usize, &Point)| {
        vertices[vertex] == point || surface.between(vertices[vertex], point) < near
    };
    (corners.len() == 3 * mesh.n_cells() && pairs().all(agrees)).then_some(vertices)
}

/// A torus may be glued straight or along its slanted grid lines; the edges show which.
pub(super) fn with_shear(surface: Surface, cells: &[[u32; 3]], vertices: &[Point]) -> Surface {
    let Surface::Plane { periods: periods @ [_, Some(height)], .. } = surface else {
        return surface;
    };
    let total_length = |surface: &Surface| -> f64 {
        let side =
            |from: u32, to: u32| surface.between(vertices[from as usize], vertices[to as usize]);
        cells.iter().map(|&[a, b, c]| side(a, b) + side(a, c)).sum()
    };
    let slanted =
        [1.0, -1.0].map(|slant| Surface::Plane { periods, shear: slant * height / 3f64.sqrt() });
    slanted.into_iter().fold(surface, |best, other| {
        if total_length(&other) < total_length(&best) * (1.0 - 1e-9) { other } else { best }
    })
}
