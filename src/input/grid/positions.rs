//! Reads where a grid's vertices and cells lie, and how large the cells are.

use std::f64::consts::{FRAC_PI_2, PI};

use rayon::prelude::*;

use super::topology::{Rows, timeless};
use crate::error::{Result, invalid, require};
use crate::input::cf::Decoding;
use crate::mesh::{Point, Surface, unit_vector};
use crate::store::{Array, Group, Header};

const CORNER_NAMES: [[&str; 2]; 5] = [
    ["clon_vertices", "clat_vertices"],
    ["clon_bnds", "clat_bnds"],
    ["clon_bounds", "clat_bounds"],
    ["lon_vertices", "lat_vertices"],
    ["lon_bnds", "lat_bnds"],
];

pub(crate) struct Positions<'a> {
    group: &'a Group,
    /// The UGRID variable that describes the mesh, if there is one.
    ugrid: Option<&'a Header>,
    pub surface: Surface,
}

impl<'a> Positions<'a> {
    pub fn new(group: &'a Group, ugrid: Option<&'a Header>) -> Result<Self> {
        let number = |name| {
            group
                .attrs
                .number(name)
                .ok()
                .flatten()
                .filter(|value| value.is_finite() && *value > 0.0)
        };
        let radius =
            number("sphere_radius").or(number("semi_major_axis")).unwrap_or(Surface::EARTH_RADIUS);
        let mut positions = Self { group, ugrid, surface: Surface::Sphere { radius } };
        let is_in_metres =
            |[x, _]: [Array; 2]| matches!(x.attrs.text("units"), Some("m" | "meters" | "metres"));
        // ICON numbers its geometries: sphere, torus, channel, plane.
        let periods = match number("grid_geometry").map(|code| code as u32) {
            Some(2) => Some([number("domain_length"), number("domain_height")]),
            Some(3) => Some([number("domain_length"), None]),
            Some(4) => Some([None, None]),
            _ => positions
                .pair(&[], "node_coordinates")?
                .is_some_and(is_in_metres)
                .then_some([None, None]),
        };
        if let Some(periods) = periods {
            positions.surface = Surface::Plane { periods, shear: 0.0 };
        }
        Ok(positions)
    }

    pub fn is_sphere(&self) -> bool {
        matches!(self.surface, Surface::Sphere { .. })
    }

    /// The first pair of arrays that exists, among these names or those that UGRID gives.
    fn pair(&self, names: &[[&str; 2]], ugrid_role: &str) -> Result<Option<[Array; 2]>> {
        let stated = self
            .ugrid
            .and_then(|mesh| mesh.attrs.text(ugrid_role)?.split_once(' '))
            .map(|(x, y)| [x, y.trim()]);
        for [x, y] in stated.iter().chain(names) {
            if let Some(x) = self.group.find(x)?
                && let Some(y) = self.group.find(y)?
            {
                let is_latitude = x.attrs.text("standard_name") == Some("latitude")
                    || x.attrs.text("units") == Some("degrees_north");
                return Ok(Some(if is_latitude { [y, x] } else { [x, y] }));
            }
        }
        Ok(None)
    }

    /// What to multiply by to get radians. Without units, values too large for radians are degrees.
    fn scale(&self, units: Option<&str>, points: &[Point]) -> f64 {
        let is_large = |&[lon, lat]: &Point| lat.abs() > FRAC_PI_2 + 1e-3 || lon.abs() > 4.0 * PI;
        let is_degrees = || {
            units.is_some_and(|units| units.to_lowercase().starts_with("deg"))
                || points.par_iter().any(is_large)
        };
        if self.is_sphere() && is_degrees() { PI / 180.0 } else { 1.0 }
    }

    fn points(&self, pair: Option<[Array; 2]>) -> Result<Option<Vec<Point>>> {
        let Some([x, y]) = pair else { return Ok(None) };
        let (xs, ys) = rayon::join(|| vector(&x), || vector(&y));
        let (xs, ys) = (xs?, ys?);
        require!(
            xs.len() == ys.len(),
            "`{}` and `{}` differ in length; use the original grid file",
            x.name,
            y.name
        );
        let mut points: Vec<Point> = xs.par_iter().zip(&ys).map(|(&x, &y)| [x, y]).collect();
        let scale = self.scale(x.attrs.text("units"), &points);
        if scale != 1.0 {
            points.as_flattened_mut().par_iter_mut().for_each(|value| *value *= scale);
        }
        Ok(Some(points))
    }

    pub fn vertices(&self) -> Result<Option<Vec<Point>>> {
        let on_sphere = [
            ["vlon", "vlat"],
            ["longitude_vertices", "latitude_vertices"],
            ["node_lon", "node_lat"],
        ];
        let on_plane = [["cartesian_x_vertices", "cartesian_y_vertices"]];
        self.points(
            self.pair(if self.is_sphere() { &on_sphere } else { &on_plane }, "node_coordinates")?,
        )
    }

    pub fn centres(&self) -> Result<Option<Vec<Point>>> {
        let on_sphere = [["clon", "clat"], ["lon_cell_centre", "lat_cell_centre"]];
        let on_plane = [["cell_circumcenter_cartesian_x", "cell_circumcenter_cartesian_y"]];
        self.points(
            self.pair(if self.is_sphere() { &on_sphere } else { &on_plane }, "face_coordinates")?,
        )
    }

    /// In square metres.
    pub fn areas(&self) -> Result<Option<Vec<f64>>> {
        let Some(array) = self.group.find("cell_area")? else { return Ok(None) };
        let mut areas = vector(&array)?;
        let scale = match (array.attrs.text("units").unwrap_or_default(), self.surface) {
            (units, _) if units.contains("km") || units.contains("kilomet") => 1e6,
            // Many ICON grids say "steradian" and hold square metres, so the values decide.
            (units, Surface::Sphere { radius })
                if !units.contains('m') && areas.iter().sum::<f64>() < 4.1 * PI =>
            {
                radius * radius
            }
            _ => return Ok(Some(areas)),
        };
        for area in &mut areas {
            *area *= scale;
        }
        Ok(Some(areas))
    }

    pub fn corner_arrays(&self) -> Result<Option<[Array; 2]>> {
        let bounds = |name| {
            self.group
                .header(name)
                .ok()
                .flatten()
                .and_then(|header| header.attrs.text("bounds").map(str::to_owned))
        };
        let stated = bounds("clon").zip(bounds("clat"));
        let names: Vec<[&str; 2]> =
            stated.iter().map(|(x, y)| [x.as_str(), y.as_str()]).chain(CORNER_NAMES).collect();
        // The bounds of a lat-lon grid have two ends, not three corners.
        Ok(self
            .pair(&names, "")?
            .filter(|[x, _]| x.shape.iter().all(|&len| len != 2) || x.shape.contains(&3)))
    }

    /// Each cell's corners on the sphere.
    pub fn corners(&self) -> Result<Option<Vec<[Point; 3]>>> {
        let Some([x, y]) = self.corner_arrays()?.filter(|_| self.is_sphere()) else {
            return Ok(None);
        };
        let read = |array: &Array| {
            let rows = Rows::read(array, 3)?;
            Ok((Decoding::new(array.dtype, &array.attrs)?.values(&rows.values), rows))
        };
        let read = |array: &Array| -> Result<_> {
            read(array).map_err(|error: crate::Error| error.within(&array.place))
        };
        let ((lons, lon_rows), (lats, lat_rows)) = (read(&x)?, read(&y)?);
        require!(
            (lon_rows.len, lon_rows.width) == (lat_rows.len, lat_rows.width) && lon_rows.width >= 3,
            "`{}` {} and `{}` {} are not the corners of triangles",
            x.name,
            x.sizes(),
            y.name,
            y.sizes()
        );
        let of_cell = |cell| {
            let corner = |at| [lons[lon_rows.offset(cell, at)], lats[lat_rows.offset(cell, at)]];
            let three = [0, 1, 2].map(corner);
            let is_padding = |point: Point| point[0].is_nan() || three.contains(&point);
            require!(
                (3..lon_rows.width).map(corner).all(is_padding),
                "cell {cell} is no triangle: it has {} corners, and Cubulus needs a triangular \
                 grid",
                lon_rows.width
            );
            Ok(three)
        };
        let mut corners: Vec<[Point; 3]> =
            (0..lon_rows.len).into_par_iter().map(of_cell).collect::<Result<_>>()?;
        let centre = self.group.header("clon")?.or(self.group.header("lon")?);
        let units =
            x.attrs.text("units").or(centre.as_ref().and_then(|centre| centre.attrs.text("units")));
        let scale = self.scale(units, corners.as_flattened());
        corners
            .as_flattened_mut()
            .as_flattened_mut()
            .par_iter_mut()
            .for_each(|value| *value *= scale);
        Ok(Some(corners))
    }

    /// The vertices' positions from the cells' corners, if both list the corners in one order.
    pub fn vertices_from_corners(
        &self,
        cells: &[[u32; 3]],
        n_vertices: usize,
    ) -> Result<Option<Vec<Point>>> {
        let Some(corners) = self.corners()?.filter(|corners| corners.len() == cells.len()) else {
            return Ok(None);
        };
        let pairs = || {
            cells.as_flattened().iter().map(|&vertex| vertex as usize).zip(corners.as_flattened())
        };
        let mut vertices = vec![[0.0; 2]; n_vertices];
        pairs().for_each(|(vertex, &point)| vertices[vertex] = point);
        let apart = |a, b| Surface::Sphere { radius: 1.0 }.distance(unit_vector(a), unit_vector(b));
        let agree = pairs().all(|(vertex, &point)| {
            vertices[vertex] == point || apart(vertices[vertex], point) < 1e-5
        });
        Ok(agree.then_some(vertices))
    }

    /// A torus may be glued straight or along its slanted grid lines; the edges show which.
    pub fn find_shear(&mut self, cells: &[[u32; 3]], vertices: &[Point]) {
        let Surface::Plane { periods: periods @ [_, Some(height)], .. } = self.surface else {
            return;
        };
        let total_length = |surface: &Surface| -> f64 {
            let at =
                |vertex: u32| [vertices[vertex as usize][0], vertices[vertex as usize][1], 0.0];
            cells
                .iter()
                .map(|&[a, b, c]| surface.distance(at(a), at(b)) + surface.distance(at(a), at(c)))
                .sum()
        };
        let candidates = [0.0, 1.0, -1.0]
            .map(|slant| Surface::Plane { periods, shear: slant * height / 3f64.sqrt() });
        for candidate in candidates {
            if total_length(&candidate) < total_length(&self.surface) * (1.0 - 1e-9) {
                self.surface = candidate;
            }
        }
    }
}

fn vector(array: &Array) -> Result<Vec<f64>> {
    let read = || match timeless(array)? {
        (dims, values) if dims.len() == 1 => {
            Ok(Decoding::new(array.dtype, &array.attrs)?.values(&values))
        }
        _ => Err(invalid!("it is {}, not one value for each cell or vertex", array.sizes())),
    };
    read().map_err(|error| error.within(&array.place))
}
