//! The arrays of a cubulation store, and how a grid hands them over to be stored.

mod mesh;

use bytemuck::Pod;
use serde_json::Value;

pub(super) use self::mesh::{cubulate_file, save_mesh};
use super::Identity;
use crate::error::Result;
use crate::mesh::Surface;
use crate::store::DType::{self, F64, I32, U32, U64};
use crate::store::{Attributes, Header};

/// The kind of the store.
pub(crate) const CUBULATION: &str = "cubulation";
pub(super) const CELL: &str = "cell";

/// Where a grid puts its arrays.
pub(crate) trait Shelf: Send {
    /// Replaces what is there. It comes before the first array, and after all that may be damaged
    /// has been read.
    fn claim(&mut self) -> Result<()>;
    fn put(&mut self, header: Header, dtype: DType, bytes: &[u8]) -> Result<()>;
}

/// What is said of a grid once all its arrays are stored.
pub(crate) struct Saved {
    pub n_cells: usize,
    pub n_charts: usize,
    pub start_cell: usize,
    pub radius: Option<usize>,
    pub surface: Surface,
    pub identity: Identity,
}

/// An array of rows, which has a second dimension if they are wider than 1.
pub(super) struct Table {
    pub name: &'static str,
    pub dims: &'static [&'static str],
    pub width: usize,
    pub dtype: DType,
}

pub(super) const CORNERS: Table = Table::new("vertex_of_cell", &[CELL, "nv"], 3, U32);
pub(super) const NEIGHBOURS: Table = Table::new("neighbor_cell_index", &[CELL, "nv"], 3, I32);
pub(super) const SPLIT_SIDES: Table = Table::new("split_side", &["stretch", "entry"], 4, U32);
pub(super) const VERTICES: Table = Table::new("vertex_position", &["vertex", "xy"], 2, F64);
pub(super) const CENTRES: Table = Table::new("cell_position", &[CELL, "xy"], 2, F64);
pub(super) const AREAS: Table = Table::new("cell_area", &[CELL], 1, F64);
pub(super) const CHARTS: Table = Table::new("chart", &[CELL], 1, I32);
pub(super) const CUBE_COORDINATES: Table = Table::new("cube_coordinates", &[CELL, "xyz"], 3, I32);
pub(super) const KEYS: Table = Table::new("key", &[CELL], 1, U32);
pub(super) const PIXELS: Table = Table::new("healpix_index", &[CELL], 1, U64);
/// The cells and the ends of the seams at vertices, and then of those at edges.
pub(super) const SEAMS: [Table; 4] = [
    Table::new("vertex_seam_cells", &["vertex_seam_entry"], 1, U32),
    Table::new("vertex_seam_ends", &["vertex_seam"], 1, U32),
    Table::new("edge_seam_cells", &["edge_seam_entry"], 1, U32),
    Table::new("edge_seam_ends", &["edge_seam"], 1, U32),
];

impl Table {
    const fn new(name: &'static str, dims: &'static [&str], width: usize, dtype: DType) -> Self {
        Self { name, dims, width, dtype }
    }

    pub fn put<T: Pod>(&self, shelf: &mut dyn Shelf, values: &[T], attrs: &Value) -> Result<()> {
        let n_rows = size_of_val(values) / self.dtype.size() / self.width;
        let header = Header {
            name: self.name.to_owned(),
            dims: self.dims.iter().map(|&dim| dim.to_owned()).collect(),
            shape: [n_rows, self.width][..self.dims.len()].to_vec(),
            attrs: Attributes::of(attrs),
        };
        shelf.put(header, self.dtype, bytemuck::cast_slice(values))
    }
}
