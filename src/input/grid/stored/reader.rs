//! Reads a cubulation store.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use bytemuck::Pod;
use rayon::prelude::*;
use serde_json::Value;

use super::{KIND, PIXELS, SEAMS, SPLIT_SIDES};
use crate::control::Control;
use crate::cubulation::{Layout, STRIP_CELLS, Seams, Strip};
use crate::error::{Error, Result, invalid, require};
use crate::input::format;
use crate::input::grid::{
    CubulateOptions, Details, Grid, SCHEME, Triangles, domains_of, parse_scheme, uuid_of,
};
use crate::mesh::{Areas, Healpix, Known, MAX_CELLS, Patch, Point, SplitSide, Surface};
use crate::store::{Array, DType, Group, Values, concurrently};

fn is_cubulation(group: &Group) -> bool {
    group.attrs.text(format::KIND) == Some(KIND)
}

/// Opens a stored cubulation, or reads a grid file. Neither is laid out yet.
pub(crate) fn read_grid(group: &Group, options: &CubulateOptions) -> Result<Grid> {
    if !is_cubulation(group) {
        return Grid::of_file(group, options);
    }
    require!(
        options.start_cell == 0 && options.radius.is_none() && options.nests.is_empty(),
        "{group} is a cubulation already; choose the start cell, radius and nests on the grid file"
    );
    load(group, options)
}

fn load(group: &Group, options: &CubulateOptions) -> Result<Grid> {
    format::check_kind(&group.attrs.map, KIND, group)?;
    let incomplete =
        || invalid!("the cubulation {group} is incomplete; run `cubulus cubulate` again");
    let surface = group.attrs.text("surface").and_then(|text| serde_json::from_str(text).ok());
    let surface: Surface = surface.ok_or_else(incomplete)?;
    let scheme = group.attrs.text(SCHEME).map(parse_scheme).transpose()?.flatten();
    if let (Some(scheme), Surface::Sphere { radius }) = (scheme, surface) {
        let indices = group.find(PIXELS)?.map(|array| array.read_own(DType::U64)).transpose()?;
        let grid = Grid::of_healpix(Healpix::new(scheme, indices)?, radius, options)?;
        let is_whole = group.attrs.text("grid_fingerprint") == Some(&grid.fingerprint);
        return is_whole
            .then(|| Grid { source: Some(group.store.clone()), ..grid })
            .ok_or_else(incomplete);
    }
    let keys = group.find("key")?.ok_or_else(incomplete)?;
    require!(
        keys.shape.len() == 1 && (1..=MAX_CELLS).contains(&keys.shape[0]),
        "{} has the impossible shape {}",
        keys.place,
        keys.sizes()
    );
    options.control.ledger.spare_after(5 * keys.shape[0])?;
    let count =
        |name| group.attrs.map.get(name).and_then(Value::as_u64).map(|count| count as usize);
    Ok(Grid {
        n_cells: keys.shape[0],
        layout: OnceLock::new(),
        start_cell: count("start_cell").ok_or_else(incomplete)?,
        radius: count("radius"),
        uuid: uuid_of(&group.attrs),
        mesh: group.attrs.text("grid_mesh").map(str::to_owned),
        fingerprint: group.attrs.text("grid_fingerprint").ok_or_else(incomplete)?.to_owned(),
        surface,
        nests: Some(domains_of(group, keys.shape[0])?).filter(|domains| domains.n_nests() > 0),
        source: Some(group.store.clone()),
        details: Box::new(Stored {
            group: group.clone(),
            n_cells: keys.shape[0],
            n_charts: count("n_charts").ok_or_else(incomplete)?,
            keys,
            map_names: surface.map_names(),
            areas: OnceLock::new(),
        }),
    })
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

struct Stored {
    group: Group,
    n_cells: usize,
    n_charts: usize,
    keys: Array,
    map_names: [&'static str; 2],
    areas: OnceLock<Option<Vec<f64>>>,
}

impl Stored {
    /// An array, if the store has it.
    fn optional<T: Pod>(&self, name: &str, dtype: DType) -> Result<Option<Vec<T>>> {
        let Some(array) = self.group.find(name)? else { return Ok(None) };
        let rows = array.read_own::<T>(dtype)?;
        require!(
            ["vertex_position", SPLIT_SIDES].contains(&name) || rows.len() == self.n_cells,
            "{} does not fit the cells; run `cubulus cubulate` again",
            array.place
        );
        Ok(Some(rows))
    }

    /// Some rows of an array along the cells, if the store has it.
    fn rows(
        &self,
        name: &str,
        (dtype, width): (DType, usize),
        cells: &Range<usize>,
    ) -> Result<Option<Values>> {
        let Some(array) = self.group.find(name)? else { return Ok(None) };
        require!(
            array.dtype == dtype
                && array.shape.first() == Some(&self.n_cells)
                && array.shape[1..].iter().product::<usize>() == width,
            "{} does not fit the cells; run `cubulus cubulate` again",
            array.place
        );
        array.read_own_rows(cells).map(Some)
    }

    fn check_neighbours(&self, neighbours: &[[u32; 3]]) -> Result<()> {
        // `NONE` wraps around to 0.
        let highest =
            neighbours.as_flattened().iter().fold(0, |most, &cell| cell.wrapping_add(1).max(most));
        require!(
            highest as usize <= self.n_cells,
            "the cubulation's neighbours are out of range; run `cubulus cubulate` again"
        );
        Ok(())
    }

    fn required<T: Pod>(&self, name: &str, dtype: DType) -> Result<Cow<'static, [T]>> {
        self.optional(name, dtype)?.map(Cow::Owned).ok_or_else(|| lacks(name))
    }
}

fn lacks(name: &str) -> Error {
    invalid!("the cubulation lacks `{name}`; run `cubulus cubulate` again")
}

fn check_corners(corners: &[[u32; 3]], n_vertices: usize) -> Result<()> {
    let highest = corners.as_flattened().iter().fold(0, |most, &vertex| vertex.max(most));
    require!(
        corners.is_empty() || (highest as usize) < n_vertices,
        "the cubulation's vertices are out of range; run `cubulus cubulate` again"
    );
    Ok(())
}

impl Details for Stored {
    fn lay_out(&self, _: &Control) -> Result<Layout> {
        let names = SEAMS.map(|seam| ["cells", "ends"].map(|part| format!("{seam}_{part}")));
        let read = |name: &String| self.group.array(name)?.read_own::<u32>(DType::U32);
        let (seams, strips) = rayon::join(
            || self.group.store.map(names.as_flattened(), read),
            || read_strips(&self.keys),
        );
        let mut arrays = seams?.into_iter();
        let mut next = || arrays.next().unwrap_or_default();
        let seams = SEAMS.map(|_| Seams { cells: next(), ends: next() });
        Layout::new(strips?, (self.n_cells, self.n_charts), seams)
            .map_err(|error| error.within(&self.group))
    }

    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>> {
        self.required("cube_coordinates", DType::I32)
    }

    fn chart(&self) -> Result<Cow<'_, [i32]>> {
        self.required("chart", DType::I32)
    }

    fn some_centres(&self, axis: usize, cells: Range<usize>) -> Result<Vec<f64>> {
        match self.group.find(self.map_names[axis])?.filter(|array| array.shape == [self.n_cells]) {
            Some(array) => Ok(array.read(&[cells])?.to_f64(array.dtype)),
            None => Ok(Vec::new()),
        }
    }

    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()> {
        let arrays = [
            ("vertex_of_cell", (DType::U32, 3)),
            ("neighbor_cell_index", (DType::I32, 3)),
            ("cell_position", (DType::F64, 2)),
            ("cell_area", (DType::F64, 1)),
        ];
        let rows = self.group.store.map(&arrays, |&(name, form)| self.rows(name, form, &cells))?;
        let table =
            |at: usize| rows[at].as_ref().map(Values::view).ok_or_else(|| lacks(arrays[at].0));
        let (corners, neighbours) = (&table(0)?, &table(1)?);
        let (centres, areas) =
            (rows[2].as_ref().map(Values::view), rows[3].as_ref().map(Values::view));
        self.check_neighbours(neighbours)?;
        if let Some(vertices) = self.group.header("vertex_position")? {
            check_corners(corners, vertices.shape.iter().product::<usize>() / 2)?;
        }
        let (centres, areas) = (centres.as_deref(), areas.as_deref());
        visit(Patch { centres, areas, ..Patch::of_triangles(corners, neighbours) });
        Ok(())
    }

    fn areas(&self) -> Result<Option<Areas<'_>>> {
        if self.areas.get().is_none() {
            let _ = self.areas.set(self.optional("cell_area", DType::F64)?);
        }
        Ok(self.areas.get().and_then(Option::as_deref).map(Areas::Each))
    }

    fn known(&self) -> Result<Known> {
        let has = |name| self.group.header(name).map(|found| found.is_some());
        Ok(Known {
            areas: has("cell_area")?,
            centres: has("cell_position")?,
            vertices: has("vertex_position")?,
        })
    }

    fn bytes_per_cell(&self) -> usize {
        5
    }

    fn triangles(&self) -> Option<&dyn Triangles> {
        Some(self)
    }
}

impl Triangles for Stored {
    fn corners(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        self.required("vertex_of_cell", DType::U32)
    }

    fn neighbours(&self) -> Result<Cow<'_, [[u32; 3]]>> {
        let neighbours: Cow<[[u32; 3]]> = self.required("neighbor_cell_index", DType::I32)?;
        self.check_neighbours(&neighbours).map(|()| neighbours)
    }

    fn vertices(&self, corners: &[[u32; 3]]) -> Result<Option<Cow<'_, [Point]>>> {
        let Some(vertices) = self.optional("vertex_position", DType::F64)? else { return Ok(None) };
        check_corners(corners, vertices.len()).map(|()| Some(vertices.into()))
    }

    fn centres(&self) -> Result<Option<Cow<'_, [Point]>>> {
        Ok(self.optional("cell_position", DType::F64)?.map(Cow::Owned))
    }

    fn split_sides(&self) -> Result<Cow<'_, [SplitSide]>> {
        let sides: Vec<SplitSide> = self.optional(SPLIT_SIDES, DType::U32)?.unwrap_or_default();
        if let Some(vertices) = self.group.header("vertex_position")? {
            let ends: Vec<_> = sides.iter().map(|&[_, _, a, b]| [a, b, b]).collect();
            check_corners(&ends, vertices.shape.iter().product::<usize>() / 2)?;
        }
        Ok(sides.into())
    }

    fn stored(&self) -> Option<&Group> {
        Some(&self.group)
    }
}
