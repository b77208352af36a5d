//! Says what a field is that does not lie on the cells of its grid.

use super::roles::{NOT_CELLS, is_among, is_geographic};
use crate::error::{Error, invalid};
use crate::store::Header;

pub(crate) fn mentions_healpix(field: &Header) -> bool {
    let mentions = |text: &str| text.to_lowercase().contains("healpix");
    field.attrs.map.keys().any(|name| mentions(name))
        || ["grid_mapping", "grid_mapping_name", "grid_type", "gridType", "GRIB_gridType"]
            .iter()
            .any(|name| field.attrs.text(name).is_some_and(mentions))
}

/// Where UGRID says that a field lies, if not on the faces.
pub(super) fn off_faces(field: &Header) -> Option<&str> {
    let place = field.attrs.text("mesh").and(field.attrs.text("location"));
    place.filter(|place| matches!(*place, "node" | "edge"))
}

/// What a field looks like, if not like one on the cells of a triangular grid.
pub(crate) fn other_kind(field: &Header, size: Option<usize>) -> Option<&'static str> {
    let sides = size.filter(|size| size % 12 == 0).map(|size| size / 12);
    let has = |name: &str| field.dims.iter().any(|dim| dim == name);
    if mentions_healpix(field)
        || sides.is_some_and(|sides| sides.is_power_of_two() && sides.trailing_zeros() % 2 == 0)
    {
        Some(
            "HEALPix data; if it does not say so itself, pass --grid healpix:ZOOM for nested \
             order, or healpix:ZOOM:ring",
        )
    } else if field.dims.iter().filter(|dim| is_geographic(dim)).count() >= 2
        || (has("x") && has("y"))
    {
        Some(
            "lat-lon data; use the output on ICON's own grid or on HEALPix, or scipy.ndimage.label",
        )
    } else {
        None
    }
}

pub(super) fn not_on_cells(field: &Header, cell: Option<usize>, n_cells: usize) -> Error {
    let shown = format!("`{}` {}", field.name, field.sizes());
    let size =
        cell.map(|axis| field.shape[axis]).or(field.shape.iter().copied().max()).unwrap_or(0);
    // A grid has about 3/2 as many edges as cells and half as many vertices; a boundary adds some.
    let near = |halves: usize| {
        let rim = 2 + (4 * n_cells.isqrt()).max(n_cells / 20);
        (halves * n_cells / 2..=halves * n_cells / 2 + rim).contains(&size)
    };
    let named = |edges: bool| {
        field.dims.iter().any(|dim| is_among(dim, NOT_CELLS) && dim.contains("edge") == edges)
    };
    let kind = if let Some(kind) = other_kind(field, None) {
        Some(kind)
    } else if field.axis("nCells").is_some() {
        Some("MPAS data on polygons; only variables on nVertices lie on its triangles")
    } else if off_faces(field).map_or(named(true) || near(3), |place| place == "edge") {
        Some("data on edges; Cubulus labels data on cells, so interpolate it to them")
    } else if off_faces(field).is_some() || named(false) || near(1) {
        Some("data on vertices; Cubulus labels data on cells, so interpolate it to them")
    } else {
        other_kind(field, Some(size))
    };
    match (kind, cell) {
        (Some(kind), _) => {
            invalid!(
                "{shown} does not fit the grid's {n_cells} cells. Unless it is on another grid, it \
                 looks like {kind}"
            )
        }
        (None, Some(_)) => invalid!(
            "{shown} has {size} cells, but the grid has {n_cells}; pass the grid that it was \
             computed on"
        ),
        (None, None) if size < n_cells / 4 && field.dims.len() < 2 => invalid!(
            "{shown} does not lie on the grid's {n_cells} cells; check the grid, or give it the \
             cell dimension"
        ),
        (None, None) => invalid!(
            "cannot tell which dimension of {shown} holds the grid's {n_cells} cells; check the \
             grid, or pass --cell-dim NAME"
        ),
    }
}
