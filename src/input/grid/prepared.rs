//! A cubulated grid, fresh or read from its store.

use std::borrow::Cow;
use std::sync::OnceLock;

use bytemuck::Pod;
use rayon::prelude::*;
use serde_json::{Value, json};

use super::{CubulateOptions, uuid_of};
use crate::input::cf::Coordinate;
use crate::input::field::Criteria;
use crate::output;

use crate::cubulation::{Charts, Layout, STRIP_CELLS, Seams, Strip};
use crate::error::{Result, invalid, require};
use crate::label::Minimum;
use crate::mesh::{Geometry, MAX_CELLS, Mesh, NONE, Point, Surface};

use crate::store::{Array, Attributes, DType, Group, Header, Store, Values, concurrently};

pub(crate) const KIND: &str = "cubulation";
pub(crate) const SEAMS: [&str; 2] = ["vertex_seam", "edge_seam"];

/// Rows in one chunk of any array that has a row for each cell.
pub(crate) const CHUNK_ROWS: usize = 1 << 19;

pub(crate) struct Grid {
    pub layout: Layout,
    pub n_charts: usize,
    pub start_cell: usize,
    pub radius: Option<usize>,
    pub uuid: Option<String>,
    /// Of the topology: the same for a grid in any file format.
    pub fingerprint: String,
    pub surface: Surface,
    /// Where it was read from.
    pub source: Option<Store>,
    body: Body,
    stored_areas: OnceLock<Option<Vec<f64>>>,
}

/// What labelling does not need, and a store therefore gives only on request.
enum Body {
    Built { corners: Vec<[u32; 3]>, neighbours: Vec<[u32; 3]>, charts: Charts, geometry: Geometry },
    Stored(Group),
}

impl Grid {
    /// Reads a stored cubulation, or cubulates a grid.
    pub fn read(group: &Group, options: &CubulateOptions) -> Result<Self> {
        if group.attrs.text(output::KIND) == Some(KIND)
            && options.start_cell == 0
            && options.radius.is_none()
        {
            return Self::load(group);
        }
        require!(
            group.attrs.text(output::KIND) != Some(KIND),
            "{group} is a cubulation already; choose the start cell and radius on the grid file"
        );
        let (mesh, geometry) = super::read_mesh(group, &options.control)?;
        Ok(Self {
            uuid: uuid_of(&group.attrs),
            source: Some(group.store.clone()),
            ..Self::build(mesh, geometry, options, |_, _| Ok(()))?
        })
    }

    /// `meanwhile` runs beside the growing of the charts.
    pub(crate) fn build(
        mesh: Mesh,
        geometry: Geometry,
        options: &CubulateOptions,
        meanwhile: impl FnOnce(&Mesh, &Geometry) -> Result<()> + Send,
    ) -> Result<Self> {
        let lay_out = || -> Result<_> {
            let charts = Charts::grow(&mesh, options.start_cell, options.radius, &options.control)?;
            Ok((Layout::build(&mesh, &charts)?, charts))
        };
        let (laid_out, fingerprint) =
            rayon::join(lay_out, || meanwhile(&mesh, &geometry).map(|()| mesh.fingerprint()));
        let ((layout, charts), fingerprint) = (laid_out?, fingerprint?);
        Ok(Self {
            layout,
            n_charts: charts.count,
            start_cell: options.start_cell,
            radius: options.radius,
            uuid: None,
            fingerprint: format!("{fingerprint:016x}"),
            surface: geometry.surface,
            source: None,
            body: Body::Built {
                corners: mesh.corners,
                neighbours: mesh.neighbours,
                charts,
                geometry,
            },
            stored_areas: OnceLock::new(),
        })
    }

    fn load(group: &Group) -> Result<Self> {
        output::check_kind(&group.attrs.map, KIND, group)?;
        let incomplete =
            || invalid!("the cubulation {group} is incomplete; run `cubulus cubulate` again");
        let keys = group.find("key")?.ok_or_else(incomplete)?;
        require!(
            keys.shape.len() == 1 && (1..=MAX_CELLS).contains(&keys.shape[0]),
            "{} has the impossible shape {}",
            keys.place,
            keys.sizes()
        );
        let names = SEAMS.map(|seam| ["cells", "ends"].map(|part| format!("{seam}_{part}")));
        let names: Vec<&str> = names.as_flattened().iter().map(String::as_str).collect();
        let read = |name: &&str| group.array(name)?.read_own::<u32>(DType::U32);
        let mut arrays = group.store.map(&names, read)?.into_iter();
        let mut next = || arrays.next().unwrap_or_default();
        let seams = SEAMS.map(|_| Seams { cells: next(), ends: next() });
        let count =
            |name| group.attrs.map.get(name).and_then(Value::as_u64).map(|count| count as usize);
        let surface = group.attrs.text("surface").and_then(|text| serde_json::from_str(text).ok());
        Ok(Self {
            layout: Layout::new(read_strips(&keys)?, keys.shape[0], seams)
                .map_err(|error| error.within(group))?,
            n_charts: count("n_charts").ok_or_else(incomplete)?,
            start_cell: count("start_cell").ok_or_else(incomplete)?,
            radius: count("radius"),
            uuid: uuid_of(&group.attrs),
            fingerprint: group.attrs.text("grid_fingerprint").ok_or_else(incomplete)?.to_owned(),
            surface: surface.ok_or_else(incomplete)?,
            source: Some(group.store.clone()),
            body: Body::Stored(group.clone()),
            stored_areas: OnceLock::new(),
        })
    }

    pub fn n_cells(&self) -> usize {
        self.layout.n_cells()
    }

    pub fn stored(&self) -> Option<&Group> {
        if let Body::Stored(group) = &self.body { Some(group) } else { None }
    }

    /// A stored array, if the store has it.
    fn load_rows<T: Pod>(&self, name: &str, dtype: DType) -> Result<Option<Vec<T>>> {
        let Some(array) = self.stored().map(|group| group.find(name)).transpose()?.flatten() else {
            return Ok(None);
        };
        let rows = array.read_own::<T>(dtype)?;
        require!(
            name == "vertex_position" || rows.len() == self.n_cells(),
            "{} does not fit the cells; run `cubulus cubulate` again",
            array.place
        );
        Ok(Some(rows))
    }

    fn required<T: Pod>(&self, name: &str, dtype: DType) -> Result<Cow<'static, [T]>> {
        self.load_rows(name, dtype)?
            .map(Cow::Owned)
            .ok_or_else(|| invalid!("the cubulation lacks `{name}`; run `cubulus cubulate` again"))
    }

    pub fn coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>> {
        if let Body::Built { charts, .. } = &self.body {
            Ok(Cow::from(&charts.coordinates))
        } else {
            self.required("cube_coordinates", DType::I32)
        }
    }

    pub fn chart(&self) -> Result<Cow<'_, [i32]>> {
        if let Body::Built { charts, .. } = &self.body {
            Ok(Cow::from(&charts.chart))
        } else {
            self.required("chart", DType::I32)
        }
    }

    pub fn corners(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        if let Body::Built { corners, .. } = &self.body {
            Ok(corners.into())
        } else {
            self.required("vertex_of_cell", DType::U32)
        }
    }

    pub fn neighbours(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        if let Body::Built { neighbours, .. } = &self.body {
            return Ok(neighbours.into());
        }
        let neighbours: Cow<[[u32; 3]]> = self.required("neighbor_cell_index", DType::I32)?;
        let in_range = neighbours
            .as_flattened()
            .par_iter()
            .all(|&cell| cell == NONE || (cell as usize) < self.n_cells());
        require!(
            in_range,
            "the cubulation's neighbours are out of range; run `cubulus cubulate` again"
        );
        Ok(neighbours)
    }

    /// The positions of the vertices, which reach as far as `corners` point.
    pub fn vertices(&self, corners: &[[u32; 3]]) -> Result<Option<Cow<'_, [Point]>>> {
        if let Body::Built { geometry, .. } = &self.body {
            return Ok(geometry.vertices.as_ref().map(Cow::from));
        }
        let Some(vertices) = self.load_rows("vertex_position", DType::F64)? else {
            return Ok(None);
        };
        let in_range =
            corners.as_flattened().par_iter().all(|&vertex| (vertex as usize) < vertices.len());
        require!(
            in_range,
            "the cubulation's vertices are out of range; run `cubulus cubulate` again"
        );
        Ok(Some(vertices.into()))
    }

    pub fn centres(&self) -> Result<Option<Cow<'_, [Point]>>> {
        match &self.body {
            Body::Built { geometry, .. } => Ok(geometry.centres.as_ref().map(Cow::from)),
            Body::Stored(_) => Ok(self.load_rows("cell_position", DType::F64)?.map(Cow::Owned)),
        }
    }

    /// The latitudes of up to `count` cells, in radians; none if they are unknown.
    pub fn first_latitudes(&self, count: usize) -> Result<Vec<f64>> {
        let cells = 0..count.min(self.n_cells());
        match &self.body {
            _ if !matches!(self.surface, Surface::Sphere { .. }) => Ok(Vec::new()),
            Body::Built { geometry, .. } => {
                Ok(geometry.centres.iter().flatten().take(count).map(|centre| centre[1]).collect())
            }
            Body::Stored(group) => {
                match group.find("clat")?.filter(|array| array.shape == [self.n_cells()]) {
                    Some(array) => Ok(array.read(&[cells])?.to_f64(array.dtype)),
                    None => Ok(Vec::new()),
                }
            }
        }
    }

    pub fn has_centres(&self) -> Result<bool> {
        match &self.body {
            Body::Built { geometry, .. } => Ok(geometry.centres.is_some()),
            Body::Stored(group) => Ok(group.header("cell_position")?.is_some()),
        }
    }

    /// In square metres.
    pub fn areas(&self) -> Result<Option<&[f64]>> {
        if let Body::Built { geometry, .. } = &self.body {
            return Ok(geometry.areas.as_deref());
        }
        if self.stored_areas.get().is_none() {
            let _ = self.stored_areas.set(self.load_rows("cell_area", DType::F64)?);
        }
        Ok(self.stored_areas.get().and_then(Option::as_deref))
    }

    /// The least size of a component, in the terms of this grid.
    pub fn minimum(&self, criteria: &Criteria) -> Result<Minimum<'_>> {
        let no_areas = || {
            invalid!(
                "--min-area needs cell areas, but the grid has neither cell_area nor positions; use --min-cells"
            )
        };
        let area = |km2: f64| Ok((km2 * 1e6, self.areas()?.ok_or_else(no_areas)?));
        Ok(Minimum {
            cells: criteria.min_cells,
            area: criteria.min_area.filter(|&km2| km2 > 0.0).map(area).transpose()?,
        })
    }
}

/// The cell centres as xarray coordinates, in single precision like ICON's own.
pub(crate) fn map_coordinates(surface: &Surface, centres: &[Point], dim: &str) -> Vec<Coordinate> {
    let coordinate = |(axis, name): (usize, &str)| {
        let attrs = match name {
            "clon" => {
                json!({"standard_name": "longitude", "long_name": "center longitude", "units": "radian"})
            }
            "clat" => {
                json!({"standard_name": "latitude", "long_name": "center latitude", "units": "radian"})
            }
            _ => json!({"long_name": format!("center {name}"), "units": "m"}),
        };
        let header = Header {
            name: name.to_owned(),
            dims: vec![dim.to_owned()],
            shape: vec![centres.len()],
            attrs: Attributes::of(&attrs),
        };
        Coordinate {
            header,
            dtype: DType::F32,
            values: Values::of(centres.par_iter().map(|point| point[axis] as f32).collect()),
        }
    };
    surface.map_names().into_iter().enumerate().map(coordinate).collect()
}

/// Turns the keys into strips chunk by chunk, so that they are never all in memory.
fn read_strips(keys: &Array) -> Result<Vec<Strip>> {
    let strips = |keys: &[u32]| keys.chunks(STRIP_CELLS).map(Strip::new).collect::<Vec<_>>();
    if keys.dtype != DType::U32 || !keys.chunks[0].is_multiple_of(STRIP_CELLS) {
        return Ok(strips(&keys.read_own(DType::U32)?));
    }
    let of_chunk = |index: &Vec<usize>| match keys.chunk(index)? {
        chunk if chunk.is_absent => Err(keys.damaged(index, "it is missing")),
        chunk => Ok(strips(&chunk.values.view()[..keys.extent(0, index[0]).len()])),
    };
    let indices: Vec<_> = keys.chunks_in(&keys.whole()).collect();
    let parts: Vec<_> = if keys.is_remote {
        concurrently(&indices, of_chunk)?
    } else {
        indices.par_iter().map(of_chunk).collect::<Result<_>>()?
    };
    Ok(parts.into_iter().flatten().collect())
}
