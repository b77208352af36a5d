//! Reads where a grid's vertices and cells lie, and how large the cells are, as they are stored.

use std::f64::consts::PI;
use std::ops::Range;

use rayon::prelude::*;

use super::form::{Pair, timeless};
use super::topology::{Rows, timeless_region};
use crate::error::{Error, Result, require};
use crate::input::cf::{Decoding, units};
use crate::mesh::{Point, Surface};
use crate::store::{Array, Group, Header};

/// Values are read in pieces of about this many, so that they are never in memory twice.
const PIECE: usize = 1 << 19;

/// An array with one value for each cell or vertex.
struct Vector {
    array: Array,
    /// Its first time, if it has several.
    region: Vec<Range<usize>>,
    axis: usize,
}

impl Vector {
    fn open(group: &Group, header: &Header) -> Result<Self> {
        let array = group.array(&header.name)?;
        let region = timeless_region(&array).map_err(|error| error.within(&array.place))?;
        require!(
            timeless(&array).len() == 1,
            "{}: it is {}, not one value for each cell or vertex",
            array.place,
            array.sizes()
        );
        array.len_to_hold(&region, 4)?;
        let axis = array.dims.iter().position(|dim| dim != "time").unwrap_or(0);
        Ok(Self { array, region, axis })
    }

    fn len(&self) -> usize {
        self.region[self.axis].len()
    }

    fn read_into<T: Send>(&self, out: &mut [T], put: impl Fn(&mut T, f64) + Sync) -> Result<()> {
        let Self { array, region, axis } = self;
        let decoding = Decoding::new(array.dtype, &array.attrs);
        let decoding = decoding.map_err(|error| error.within(&array.place))?;
        let len = (PIECE << if array.is_far { 4 } else { 0 }).next_multiple_of(array.chunks[*axis]);
        out.par_chunks_mut(len).enumerate().try_for_each(|(piece, out)| {
            let mut region = region.clone();
            region[*axis] = piece * len..piece * len + out.len();
            let values = array.read(&region).map_err(|error| error.within(&array.place))?;
            out.iter_mut().zip(decoding.values(&values)).for_each(|(out, value)| put(out, value));
            Ok(())
        })
    }
}

pub(super) fn points(group: &Group, pair: Option<&Pair>) -> Result<Option<Vec<Point>>> {
    let Some([x, y]) = pair else { return Ok(None) };
    let (xs, ys) = (Vector::open(group, x)?, Vector::open(group, y)?);
    require!(
        xs.len() == ys.len(),
        "`{}` and `{}` differ in length; use the original grid file",
        x.name,
        y.name
    );
    let mut points = vec![[0.0; 2]; xs.len()];
    xs.read_into(&mut points, |point, x| point[0] = x)?;
    ys.read_into(&mut points, |point, y| point[1] = y)?;
    Ok(Some(points))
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
    let Some(header) = header else { return Ok(None) };
    let vector = Vector::open(group, header)?;
    let mut areas = vec![0.0; vector.len()];
    vector.read_into(&mut areas, |area, value| *area = value).map(|()| Some(areas))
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
    cells: &[[u32; 3]],
    n_vertices: usize,
    surface: Surface,
) -> Option<Vec<Point>> {
    let pairs = || cells.as_flattened().iter().map(|&vertex| vertex as usize).zip(corners);
    let mut vertices = vec![[0.0; 2]; n_vertices];
    pairs().for_each(|(vertex, &point)| vertices[vertex] = point);
    let near = if let Surface::Sphere { radius } = surface { 1e-5 * radius } else { 0.01 };
    let agrees = |(vertex, &point): (usize, &Point)| {
        vertices[vertex] == point || surface.between(vertices[vertex], point) < near
    };
    (corners.len() == 3 * cells.len() && pairs().all(agrees)).then_some(vertices)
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
