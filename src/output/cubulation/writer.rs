//! Writes a cubulation store. It lists its arrays only once all of them are stored.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bytemuck::cast_slice;
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::control::Control;
use crate::cubulation::Layout;
use crate::error::{Result, require};
use crate::input::format::CHUNK_ROWS;
use crate::input::grid::stored::{KIND, PIXELS, SEAMS, SPLIT_SIDES};
use crate::input::grid::{DOMAINS, Grid, SCHEME, Triangles, domain_coordinates, map_coordinates};
use crate::mesh::{Healpix, Point, SplitSide, Surface};
use crate::output::{self, OutputOptions};
use crate::store::zarr::{Catalog, Codec, Documents, NewArray, ZarrFormat};
use crate::store::{Attributes, DType, Header, Store};

const CELL: (&str, usize) = ("cell", 0);

struct Writer<'a> {
    store: &'a Store,
    format: ZarrFormat,
    control: &'a Control,
    nodes: BTreeMap<String, Documents>,
}

pub(crate) fn save(
    grid: &Grid,
    store: &Store,
    options: &OutputOptions,
    control: &Control,
) -> Result<()> {
    grid.source.iter().try_for_each(|source| store.keep_apart_from(source))?;
    let Some(mesh) = grid.details.triangles() else {
        return Writer::claim(store, options, control)?.finish_healpix(grid);
    };
    // What is stored may be damaged, which must show before anything is replaced.
    if grid.stored().is_some() {
        grid.layout(control)?;
    }
    let mesh = MeshArrays::of(grid, mesh)?;
    let mut writer = Writer::claim(store, options, control)?;
    // Charts grow on one thread, so the others write meanwhile.
    let (layout, written) = rayon::join(|| grid.layout(control), || writer.write_mesh(&mesh));
    written.and(layout).and_then(|layout| writer.finish(grid, layout))
}

/// What does not depend on the charts.
struct MeshArrays<'a> {
    corners: Cow<'a, [[u32; 3]]>,
    neighbours: Cow<'a, [[u32; 3]]>,
    split_sides: Cow<'a, [SplitSide]>,
    surface: Surface,
    vertices: Option<Cow<'a, [Point]>>,
    centres: Option<Cow<'a, [Point]>>,
    areas: Option<&'a [f64]>,
}

impl<'a> MeshArrays<'a> {
    fn of(grid: &'a Grid, mesh: &'a dyn Triangles) -> Result<Self> {
        let corners = mesh.corners()?;
        Ok(Self {
            neighbours: mesh.neighbours()?,
            split_sides: mesh.split_sides()?,
            surface: grid.surface,
            vertices: mesh.vertices(&corners)?,
            centres: mesh.centres()?,
            areas: grid.details.areas()?.map(|areas| areas.of(&(0..grid.n_cells()))),
            corners,
        })
    }
}

/// Fails if a cubulation may not be saved here. Returns what would have to be removed first.
pub(crate) fn check_output(store: &Store, overwrite: bool) -> Result<Option<Catalog>> {
    let existing = output::inspect(store)?;
    let is_unfinished =
        |old: &Catalog| old.attrs()["n_charts"].is_null() && old.attrs()[output::KIND] == KIND;
    require!(
        overwrite
            || existing
                .as_ref()
                .is_none_or(|old| is_unfinished(old) || output::is_being_removed(old)),
        "{store} exists already; pass --overwrite to replace it, or choose another output"
    );
    Ok(existing)
}

fn about(text: &str) -> Value {
    json!({"long_name": text})
}

impl<'a> Writer<'a> {
    fn claim(store: &'a Store, options: &OutputOptions, control: &'a Control) -> Result<Self> {
        if let Some(old) = check_output(store, options.overwrite)? {
            output::remove(store, &old)?;
        }
        let format = options.zarr_format.unwrap_or_default();
        let claim = Catalog::new(format, output::mark(KIND)).to_bytes();
        require!(
            store.replace(Catalog::key(format), None, claim)?,
            "another job is writing {store}; wait for it"
        );
        store.sweep();
        Ok(Self { store, format, control, nodes: BTreeMap::new() })
    }

    /// The length of the first dimension follows from the bytes.
    fn write(
        &mut self,
        name: &str,
        dims: &[(&str, usize)],
        dtype: DType,
        bytes: &[u8],
        attrs: &Value,
    ) -> Result<()> {
        let (dims, mut shape): (Vec<String>, Vec<usize>) =
            dims.iter().map(|&(dim, len)| (dim.to_owned(), len)).unzip();
        shape[0] = bytes.len() / dtype.size() / shape[1..].iter().product::<usize>();
        let chunks = [&[shape[0].clamp(1, CHUNK_ROWS)], &shape[1..]].concat();
        let header = Header { name: name.to_owned(), dims, shape, attrs: Attributes::of(attrs) };
        let new =
            NewArray { checksum: true, ..NewArray::new(header, dtype, chunks, Codec::SHUFFLED) };
        self.nodes.insert(
            name.to_owned(),
            output::write_array(self.store, self.format, &new, bytes, self.control)?,
        );
        Ok(())
    }

    fn write_mesh(&mut self, mesh: &MeshArrays) -> Result<()> {
        let corner = [CELL, ("nv", 3)];
        self.write(
            "vertex_of_cell",
            &corner,
            DType::U32,
            cast_slice(&mesh.corners),
            &json!({"start_index": 0}),
        )?;
        let meaning = about("cell opposite each corner, or -1");
        self.write(
            "neighbor_cell_index",
            &corner,
            DType::I32,
            cast_slice(&mesh.neighbours),
            &meaning,
        )?;
        if !mesh.split_sides.is_empty() {
            let meaning = about("coarse cell, fine cell across its side, and their two vertices");
            self.write(
                SPLIT_SIDES,
                &[("stretch", 0), ("entry", 4)],
                DType::U32,
                cast_slice(&mesh.split_sides),
                &meaning,
            )?;
        }
        let is_sphere = matches!(mesh.surface, Surface::Sphere { .. });
        let units = json!({"units": if is_sphere { "radian" } else { "m" }});
        if let Some(vertices) = &mesh.vertices {
            self.write(
                "vertex_position",
                &[("vertex", 0), ("xy", 2)],
                DType::F64,
                cast_slice(vertices),
                &units,
            )?;
        }
        if let Some(centres) = &mesh.centres {
            self.write(
                "cell_position",
                &[CELL, ("xy", 2)],
                DType::F64,
                cast_slice(centres),
                &units,
            )?;
            for coordinate in map_coordinates(&mesh.surface, centres, CELL.0) {
                let Header { name, attrs, .. } = coordinate.header;
                self.write(
                    &name,
                    &[CELL],
                    DType::F32,
                    coordinate.values.bytes(),
                    &attrs.map.into(),
                )?;
            }
        }
        mesh.areas.map_or(Ok(()), |areas| {
            self.write("cell_area", &[CELL], DType::F64, cast_slice(areas), &json!({"units": "m2"}))
        })
    }

    fn finish(mut self, grid: &Grid, layout: &Layout) -> Result<()> {
        let mut meaning = about("chart of the cell, or -1 beyond the radius");
        if grid.details.known()?.centres {
            meaning["coordinates"] = grid.surface.map_names().join(" ").into();
        }
        self.write("chart", &[CELL], DType::I32, cast_slice(&grid.details.chart()?), &meaning)?;
        let meaning = about("position in the chart's cubulation");
        self.write(
            "cube_coordinates",
            &[CELL, ("xyz", 3)],
            DType::I32,
            cast_slice(&grid.details.cube_coordinates()?),
            &meaning,
        )?;
        let keys: Vec<u32> =
            (0..grid.n_cells()).into_par_iter().map(|cell| layout.key(cell)).collect();
        self.write(
            "key",
            &[CELL],
            DType::U32,
            cast_slice(&keys),
            &about("65536 block + 512 row + column"),
        )?;
        for (name, seams) in SEAMS.into_iter().zip(&layout.seams) {
            let [cells, ends, entry] =
                ["cells", "ends", "entry"].map(|part| format!("{name}_{part}"));
            self.write(
                &cells,
                &[(&entry, 0)],
                DType::U32,
                cast_slice(&seams.cells),
                &about("groups of cells that touch"),
            )?;
            self.write(
                &ends,
                &[(name, 0)],
                DType::U32,
                cast_slice(&seams.ends),
                &about("where each group ends"),
            )?;
        }
        for coordinate in grid.nests.iter().flat_map(|all| domain_coordinates(all, CELL.0)) {
            let Header { name, attrs, .. } = coordinate.header;
            self.write(&name, &[CELL], DType::I32, coordinate.values.bytes(), &attrs.map.into())?;
        }
        self.commit(grid, layout.n_charts)
    }

    /// All else about such a grid is arithmetic.
    fn finish_healpix(mut self, grid: &Grid) -> Result<()> {
        let healpix = grid.details.healpix();
        if let Some(indices) = healpix.and_then(Healpix::indices) {
            let meaning = json!({"standard_name": "healpix_index"});
            self.write(PIXELS, &[CELL], DType::U64, cast_slice(indices), &meaning)?;
        }
        self.commit(grid, healpix.map_or(0, Healpix::n_faces))
    }

    fn commit(self, grid: &Grid, n_charts: usize) -> Result<()> {
        self.store.flush()?;
        Catalog::update(self.store, self.format, |catalog| {
            if grid.scheme().is_some() || grid.nests.is_some() {
                catalog.set_attr(output::VERSION, Some(output::LATEST_VERSION.into()));
            }
            catalog.set_attr(SCHEME, grid.scheme().map(Value::from));
            catalog.set_attr(DOMAINS, grid.nests_as_text().map(Value::from));
            catalog.set_attr("n_charts", Some(n_charts.into()));
            catalog.set_attr("start_cell", Some(grid.start_cell.into()));
            catalog.set_attr("radius", grid.radius.map(Value::from));
            catalog.set_attr("uuidOfHGrid", grid.uuid.clone().map(Value::from));
            catalog.set_attr("grid_mesh", grid.mesh.clone().map(Value::from));
            catalog.set_attr("grid_fingerprint", Some(grid.fingerprint.clone().into()));
            catalog.set_attr("surface", Some(json!(grid.surface).to_string().into()));
            catalog.nodes.clone_from(&self.nodes);
            Ok(())
        })?;
        self.store.flush()
    }
}
