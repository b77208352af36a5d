//! Writes a cubulation store. It lists its arrays only once all of them are stored.

use std::collections::BTreeMap;

use bytemuck::cast_slice;
use rayon::prelude::*;
use serde_json::{Value, json};

use super::cubulation_store::{CHUNK_ROWS, KIND, SEAMS};
use super::{Grid, OutputOptions, output};
use crate::control::Control;
use crate::error::{Result, require};
use crate::mesh::Surface;
use crate::store::zarr::{Catalog, Codec, Documents, NewArray, ZarrFormat};
use crate::store::{Attributes, DType, Header, Store};

impl Grid {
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
        let catalog = Catalog::new(format, attrs);
        require!(
            store.replace(Catalog::key(format), None, catalog.to_bytes())?,
            "another job is writing {store}; wait for it"
        );
        store.sweep();

        let nodes = self.write_arrays(store, format, control)?;
        store.flush()?;
        Catalog::update(store, format, |stored| {
            stored.nodes.clone_from(&nodes);
            Ok(())
        })?;
        store.flush()
    }

    fn write_arrays(
        &self,
        store: &Store,
        format: ZarrFormat,
        control: &Control,
    ) -> Result<BTreeMap<String, Documents>> {
        let mut nodes = BTreeMap::new();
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
                    .map(|documents| drop(nodes.insert(name.to_owned(), documents)))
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
            cast_slice(
                &(0..self.n_cells())
                    .into_par_iter()
                    .map(|cell| self.layout.key(cell))
                    .collect::<Vec<_>>(),
            ),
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
        Ok(nodes)
    }
}
