//! A grid's cell centres as coordinates of the stores that Cubulus writes.

use rayon::prelude::*;
use serde_json::{Value, json};

use crate::input::cf::Coordinate;
use crate::mesh::{Point, Surface};
use crate::store::{Attributes, DType, Header, Values};

pub(super) fn on_cells<T: bytemuck::Pod + Send + Sync>(
    name: &str,
    dim: &str,
    attrs: &Value,
    dtype: DType,
    values: Vec<T>,
) -> Coordinate {
    let (dims, shape) = (vec![dim.to_owned()], vec![values.len()]);
    let header = Header { name: name.to_owned(), dims, shape, attrs: Attributes::of(attrs) };
    Coordinate { header, dtype, values: Values::of(values) }
}

/// The cell centres as xarray coordinates, in single precision like ICON's own.
pub(crate) fn map_coordinates(
    surface: &Surface,
    centres: &[Point],
    dim: &str,
) -> impl Iterator<Item = Coordinate> {
    let coordinate = move |(axis, name): (usize, &str)| {
        let angle = |what: &str| {
            let long_name = format!("center {what}");
            json!({"standard_name": what, "long_name": long_name, "units": "radian"})
        };
        let attrs = match name {
            "clon" => angle("longitude"),
            "clat" => angle("latitude"),
            _ => json!({"long_name": format!("center {name}"), "units": "m"}),
        };
        let values = centres.par_iter().map(|point| point[axis] as f32).collect();
        on_cells(name, dim, &attrs, DType::F32, values)
    };
    surface.map_names().into_iter().enumerate().map(coordinate)
}
