//! Reads a cubulation store.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use bytemuck::Pod;
use rayon::prelude::*;
use serde_json::Value;

use super::healpix::parse_scheme;
use super::shelf::{
    AREAS, CELL, CENTRES, CHARTS, CORNERS, CUBE_COORDINATES, KEYS, NEIGHBOURS, PIXELS, SEAMS,
    SPLIT_SIDES, Table, VERTICES,
};
use super::{CUBULATION, CubulateOptions, Details, GRID_NAME, Grid, domains_of, uuid_of};
use crate::control::Control;
use crate::cubulation::{Layout, STRIP_CELLS, Seams, Strip};
use crate::error::{Error, Result, invalid, require};
use crate::input::format::check_kind;
use crate::mesh::{Areas, Figures, Healpix, Known, MAX_CELLS, Patch, Point, SplitSide, Surface};
use crate::store::{Array, DType, Group, Values, concurrently};

pub(super) fn load(group: &Group, options: &CubulateOptions) -> Result<Grid> {
    require!(
        options.start_cell == 0 && options.radius.is_none() && options.nests.is_empty(),
        "{group} is a cubulation already; choose the start cell, radius and nests on the grid file"
    );
    check_kind(&group.attrs.map, CUBULATION, group)?;
    let incomplete =
        || invalid!("the cubulation {group} is incomplete; run `cubulus cubulate` again");
    let surface = group.attrs.text("surface").and_then(|text| serde_json::from_str(text).ok());
    let surface: Surface = surface.ok_or_else(incomplete)?;
    let scheme = group.attrs.text(GRID_NAME).map(parse_scheme).transpose()?.flatten();
    if let (Some(scheme), Surface::Sphere { radius }) = (scheme, surface) {
        let indices =
            group.find(PIXELS.name)?.map(|array| array.read_own(PIXELS.dtype)).transpose()?;
        let grid = Grid::of_healpix(Healpix::new(scheme, indices)?, radius, false, options)?;
        let is_whole = group.attrs.text("grid_fingerprint") == Some(&grid.fingerprint);
        return is_whole
            .then(|| Grid { source: Some(group.store.clone()), ..grid })
            .ok_or_else(incomplete);
    }
    let keys = group.find(KEYS.name)?.ok_or_else(incomplete)?;
    require!(
        keys.shape.len() == 1 && (1..=MAX_CELLS).contains(&keys.shape[0]),
        "{} has the impossible shape {}",
        keys.place,
        keys.sizes()
    );
    options.control.ledger.spare_after(5 * keys.shape[0])?;
    let count =
        |name| group.attrs.map.get(name).and_then(Value::as_u64).map(|count| count as usize);
    let fingerprint = group.attrs.text("grid_fingerprint").ok_or_else(incomplete)?.to_owned();
    let (n_cells, n_charts) = (keys.shape[0], count("n_charts").ok_or_else(incomplete)?);
    let (map_names, areas) = (surface.map_names(), OnceLock::new());
    let stored = Stored { group: group.clone(), n_cells, n_charts, keys, map_names, areas };
    Ok(Grid {
        start_cell: count("start_cell").ok_or_else(incomplete)?,
        radius: count("radius"),
        uuid: uuid_of(&group.attrs),
        mesh: group.attrs.text("grid_mesh").map(str::to_owned),
        nests: Some(domains_of(group, n_cells)?).filter(|domains| domains.n_nests() > 0),
        source: Some(group.store.clone()),
        ..Grid::new(n_cells, fingerprint, surface, stored)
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
    let parts: Vec<_> = if keys.is_far {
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
    fn optional<T: Pod>(&self, table: &Table) -> Result<Option<Vec<T>>> {
        let Some(array) = self.group.find(table.name)? else { return Ok(None) };
        let rows = array.read_own::<T>(table.dtype)?;
        if table.dims[0] == CELL && rows.len() != self.n_cells {
            return Err(misfit(&array));
        }
        Ok(Some(rows))
    }

    fn required<T: Pod>(&self, table: &Table) -> Result<Cow<'static, [T]>> {
        self.optional(table)?.map(Cow::Owned).ok_or_else(|| lacks(table))
    }

    /// Some rows of an array along the cells, if the store has it.
    fn rows(&self, table: &Table, cells: &Range<usize>) -> Result<Option<Values>> {
        let Some(array) = self.group.find(table.name)? else { return Ok(None) };
        let fits = array.dtype == table.dtype
            && array.shape.first() == Some(&self.n_cells)
            && array.shape[1..].iter().product::<usize>() == table.width;
        if fits { array.read_own_rows(cells).map(Some) } else { Err(misfit(&array)) }
    }

    /// Fails unless these are among the vertices, if the store has their positions.
    fn check_vertices<'a>(&self, vertices: impl Iterator<Item = &'a u32>) -> Result<()> {
        let Some(positions) = self.group.header(VERTICES.name)? else { return Ok(()) };
        let n_vertices = positions.shape.iter().product::<usize>() / VERTICES.width;
        require!(
            vertices.copied().reduce(u32::max).is_none_or(|most| (most as usize) < n_vertices),
            "the cubulation's vertices are out of range; run `cubulus cubulate` again"
        );
        Ok(())
    }
}

fn lacks(table: &Table) -> Error {
    invalid!("the cubulation lacks `{}`; run `cubulus cubulate` again", table.name)
}

fn misfit(array: &Array) -> Error {
    invalid!("{} does not fit the cells; run `cubulus cubulate` again", array.place)
}

impl Details for Stored {
    fn lay_out(&self, _: &Control) -> Result<Layout> {
        let read = |table: &Table| self.group.array(table.name)?.read_own::<u32>(table.dtype);
        let (seams, strips) =
            rayon::join(|| self.group.store.map(&SEAMS, read), || read_strips(&self.keys));
        let mut arrays = seams?.into_iter();
        let mut next = || arrays.next().unwrap_or_default();
        let seams = std::array::from_fn(|_| Seams { cells: next(), ends: next() });
        Layout::new(strips?, self.n_cells, self.n_charts, seams)
            .map_err(|error| error.within(&self.group))
    }

    fn cube_coordinates(&self) -> Result<Cow<'_, [[i32; 3]]>> {
        self.required(&CUBE_COORDINATES)
    }

    fn chart(&self) -> Result<Cow<'_, [i32]>> {
        self.required(&CHARTS)
    }

    fn some_centres(&self, cells: Range<usize>) -> Result<Vec<Point>> {
        let [x, y] = self.map_names.map(|name| {
            match self.group.find(name)?.filter(|array| array.shape == [self.n_cells]) {
                Some(array) => Ok(array.read(std::slice::from_ref(&cells))?.to_f64(array.dtype)),
                None => Result::Ok(Vec::new()),
            }
        });
        Ok(x?.into_iter().zip(y?).map(Point::from).collect())
    }

    fn lend(&self, cells: Range<usize>, visit: &mut dyn FnMut(Patch)) -> Result<()> {
        let tables = [CORNERS, NEIGHBOURS, CENTRES, AREAS];
        let read = |table: &Table| self.rows(table, &cells);
        let rows = if self.keys.is_far {
            concurrently(&tables, read)?
        } else {
            tables.par_iter().map(read).collect::<Result<_>>()?
        };
        let required =
            |at: usize| rows[at].as_ref().map(Values::view).ok_or_else(|| lacks(&tables[at]));
        let (corners, neighbours) = (&required(0)?, &required(1)?);
        let (centres, areas) =
            (rows[2].as_ref().map(Values::view), rows[3].as_ref().map(Values::view));
        let (centres, areas) = (centres.as_deref(), areas.as_deref());
        let patch = Patch { centres, areas, ..Patch::of_triangles(corners, neighbours) };
        // `NONE` wraps around to 0.
        let highest = patch.neighbours.iter().fold(0, |most, &cell| cell.wrapping_add(1).max(most));
        require!(
            highest as usize <= self.n_cells,
            "the cubulation's neighbours are out of range; run `cubulus cubulate` again"
        );
        self.check_vertices(patch.corners.iter())?;
        visit(patch);
        Ok(())
    }

    fn areas(&self) -> Result<Option<Areas<'_>>> {
        if self.areas.get().is_none() {
            let _ = self.areas.set(self.optional(&AREAS)?);
        }
        Ok(self.areas.get().and_then(Option::as_deref).map(Areas::Each))
    }

    fn known(&self) -> Result<Known> {
        let has = |table: Table| self.group.header(table.name).map(|found| found.is_some());
        Ok(Known { areas: has(AREAS)?, centres: has(CENTRES)?, vertices: has(VERTICES)? })
    }

    fn bytes_per_cell(&self) -> usize {
        5
    }

    fn figures(&self) -> Result<Option<Figures<'_>>> {
        let corners: Cow<[[u32; 3]]> = self.required(&CORNERS)?;
        let Some(vertices) = self.optional(&VERTICES)? else { return Ok(None) };
        self.check_vertices(corners.as_flattened().iter())?;
        Ok(Some(Figures::Triangles { corners, vertices: vertices.into() }))
    }

    fn vertices(&self) -> Result<Cow<'_, [Point]>> {
        Ok(self.optional(&VERTICES)?.unwrap_or_default().into())
    }

    fn centres(&self) -> Result<Cow<'_, [Point]>> {
        Ok(self.optional(&CENTRES)?.unwrap_or_default().into())
    }

    fn split_sides(&self) -> Result<Cow<'_, [SplitSide]>> {
        let sides: Vec<SplitSide> = self.optional(&SPLIT_SIDES)?.unwrap_or_default();
        self.check_vertices(sides.iter().flat_map(|side| &side[2..]))?;
        Ok(sides.into())
    }

    fn stored(&self) -> Option<&Group> {
        Some(&self.group)
    }
}
