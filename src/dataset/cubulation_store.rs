//! A cubulated grid, fresh or stored, and the store that holds one.

use std::borrow::Cow;
use std::sync::OnceLock;

use bytemuck::{Pod, cast_slice};
use rayon::prelude::*;
use serde_json::{Value, json};

use super::{Coordinate, Criteria, CubulateOptions, OutputOptions, output, uuid_of};
use crate::control::Control;
use crate::cubulation::{Charts, Layout, Seams};
use crate::error::{Result, invalid, require};
use crate::label::Minimum;
use crate::mesh::{Geometry, MAX_CELLS, Mesh, NONE, Point, Surface};
use crate::store::zarr::{Catalog, Codec, NewArray};
use crate::store::{Attributes, DType, Group, Header, Store, Values};

const KIND: &str = "cubulation";
const SEAMS: [&str; 2] = ["vertex_seam", "edge_seam"];

/// Rows in one chunk of any array that has a row for each cell.
pub(super) const CHUNK_ROWS: usize = 1 << 19;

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
        let (mesh, geometry) = super::grid::read_mesh(group, &options.control)?;
        Ok(Self {
            uuid: uuid_of(&group.attrs),
            source: Some(group.store.clone()),
            ..Self::build(mesh, geometry, options)?
        })
    }

    pub(super) fn build(mesh: Mesh, geometry: Geometry, options: &CubulateOptions) -> Result<Self> {
        let (charts, fingerprint) = rayon::join(
            || Charts::grow(&mesh, options.start_cell, options.radius, &options.control),
            || mesh.fingerprint(),
        );
        let charts = charts?;
        Ok(Self {
            layout: Layout::build(&mesh, &charts)?,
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
        let names: Vec<&str> =
            names.as_flattened().iter().map(String::as_str).chain(["key"]).collect();
        let read = |name: &&str| group.array(name)?.read_own::<u32>(DType::U32);
        let mut arrays = group.store.map(&names, read)?.into_iter();
        let mut next = || arrays.next().unwrap_or_default();
        let seams = SEAMS.map(|_| Seams { cells: next(), ends: next() });
        let count =
            |name| group.attrs.map.get(name).and_then(Value::as_u64).map(|count| count as usize);
        let surface = group.attrs.text("surface").and_then(|text| serde_json::from_str(text).ok());
        Ok(Self {
            layout: Layout::new(next(), seams).map_err(|error| error.within(group))?,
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

    /// The names of the coordinates that place cells on a map.
    pub fn map_names(&self) -> [&'static str; 2] {
        if matches!(self.surface, Surface::Sphere { .. }) { ["clon", "clat"] } else { ["x", "y"] }
    }

    /// The cell centres as xarray coordinates, in single precision like ICON's own.
    pub fn map_coordinates(&self, dim: &str) -> Result<Vec<Coordinate>> {
        let Some(centres) = self.centres()? else { return Ok(Vec::new()) };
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
        Ok(self.map_names().into_iter().enumerate().map(coordinate).collect())
    }

    /// Fails if a cubulation may not be saved here. Returns what would have to be removed first.
    pub fn check_output(store: &Store, overwrite: bool) -> Result<Option<Catalog>> {
        let existing = output::inspect(store)?;
        let is_unfinished =
            |old: &Catalog| old.nodes.is_empty() && old.attrs()[output::KIND] == KIND;
        require!(
            overwrite
                || existing
                    .as_ref()
                    .is_none_or(|old| is_unfinished(old) || output::is_being_removed(old)),
            "{store} exists already; pass --overwrite to replace it, or choose another output"
        );
        Ok(existing)
    }

    pub fn save(&self, store: &Store, options: &OutputOptions, control: &Control) -> Result<()> {
        self.source.iter().try_for_each(|source| store.keep_apart_from(source))?;
        if let Some(old) = Self::check_output(store, options.overwrite)? {
            output::remove(store, &old)?;
        }
        let mut attrs = output::mark(KIND);
        attrs.extend(
            [
                ("n_charts", Some(self.n_charts.into())),
                ("start_cell", Some(self.start_cell.into())),
                ("radius", self.radius.map(Value::from)),
                ("uuidOfHGrid", self.uuid.clone().map(Value::from)),
                ("grid_fingerprint", Some(self.fingerprint.clone().into())),
                ("surface", Some(json!(self.surface).to_string().into())),
            ]
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?))),
        );
        let format = options.zarr_format.unwrap_or_default();
        let mut catalog = Catalog::new(format, attrs);
        require!(
            store.replace(Catalog::key(format), None, catalog.to_bytes())?,
            "another job is writing {store}; wait for it"
        );
        store.sweep();

        let mut write =
            |name: &str, dims: &[(&str, usize)], dtype: DType, bytes: &[u8], attrs: Value| {
                let (dims, mut shape): (Vec<String>, Vec<usize>) =
                    dims.iter().map(|&(dim, len)| (dim.to_owned(), len)).unzip();
                shape[0] = bytes.len() / dtype.size() / shape[1..].iter().product::<usize>();
                let chunks = [&[shape[0].clamp(1, CHUNK_ROWS)], &shape[1..]].concat();
                let header =
                    Header { name: name.to_owned(), dims, shape, attrs: Attributes::of(&attrs) };
                let new = NewArray {
                    checksum: true,
                    ..NewArray::new(header, dtype, chunks, Codec::SHUFFLED)
                };
                output::write_array(store, format, &new, bytes, control)
                    .map(|documents| drop(catalog.nodes.insert(name.to_owned(), documents)))
            };
        let (cell, about) = (("cell", 0), |text: &str| json!({"long_name": text}));
        let mut of_chart = about("chart of the cell, or -1 beyond the radius");
        for coordinate in self.map_coordinates("cell")? {
            write(
                &coordinate.header.name,
                &[cell],
                DType::F32,
                coordinate.values.bytes(),
                coordinate.header.attrs.map.into(),
            )?;
            of_chart["coordinates"] = self.map_names().join(" ").into();
        }
        write("chart", &[cell], DType::I32, cast_slice(&self.chart()?), of_chart)?;
        write(
            "cube_coordinates",
            &[cell, ("xyz", 3)],
            DType::I32,
            cast_slice(&self.coordinates()?),
            about("position in the chart's cubulation"),
        )?;
        write(
            "key",
            &[cell],
            DType::U32,
            cast_slice(&self.layout.keys),
            about("65536 block + 512 row + column"),
        )?;
        for (name, seams) in SEAMS.into_iter().zip(&self.layout.seams) {
            write(
                &format!("{name}_cells"),
                &[(&format!("{name}_entry"), 0)],
                DType::U32,
                cast_slice(&seams.cells),
                about("groups of cells that touch"),
            )?;
            write(
                &format!("{name}_ends"),
                &[(name, 0)],
                DType::U32,
                cast_slice(&seams.ends),
                about("where each group ends"),
            )?;
        }
        let corners = self.corners()?;
        write(
            "vertex_of_cell",
            &[cell, ("nv", 3)],
            DType::U32,
            cast_slice(&corners),
            json!({"start_index": 0}),
        )?;
        write(
            "neighbor_cell_index",
            &[cell, ("nv", 3)],
            DType::I32,
            cast_slice(&self.neighbours()?),
            about("cell opposite each corner, or -1"),
        )?;
        let units = json!({"units": if matches!(self.surface, Surface::Sphere { .. }) { "radian" } else { "m" }});
        if let Some(vertices) = self.vertices(&corners)? {
            write(
                "vertex_position",
                &[("vertex", 0), ("xy", 2)],
                DType::F64,
                cast_slice(&vertices),
                units.clone(),
            )?;
        }
        if let Some(centres) = self.centres()? {
            write("cell_position", &[cell, ("xy", 2)], DType::F64, cast_slice(&centres), units)?;
        }
        if let Some(areas) = self.areas()? {
            write("cell_area", &[cell], DType::F64, cast_slice(areas), json!({"units": "m2"}))?;
        }
        store.flush()?;
        Catalog::update(store, format, |stored| {
            stored.nodes.clone_from(&catalog.nodes);
            Ok(())
        })?;
        store.flush()
    }
}
