//! Reads a label store.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde_json::Value;

use super::schema::{COUNTS, KIND, LABELS};
use crate::control::Control;
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{Axes, Coordinate};
use crate::input::field::{Field, FieldFile, Slab, SlabReader};
use crate::input::grid::{CubulateOptions, Grid};
use crate::jobs::{Cubulation, GridSource};
use crate::output;
use crate::resources::Workers;
use crate::store::{Array, Attributes, DType, Group, Header, Store, Values, c_strides};

/// The attribute that lists steps labelled from incomplete input, to be labelled again.
pub(crate) const PROVISIONAL: &str = "provisional_steps";

pub(crate) struct LabelStore {
    pub field: Field,
    /// For each step; -1 if it is not finished.
    pub counts: Vec<i64>,
    pub provisional: BTreeSet<usize>,
}

pub(crate) fn step_list(list: &Value) -> BTreeSet<usize> {
    list.as_array().into_iter().flatten().filter_map(|step| Some(step.as_u64()? as usize)).collect()
}

/// `n_components` in the order of the steps. Steps beyond its end count as not finished.
pub(crate) fn read_counts(mut array: Array, axes: &Axes) -> Result<Vec<i64>> {
    let steps = axes.sorted_steps();
    let fits =
        |(&axis, &len): (&usize, &usize)| Some(axis) == axes.growth() || axes.shape[axis] == len;
    require!(
        array.dtype == DType::I64
            && array.dims.iter().eq(steps.iter().map(|&axis| &axes.dims[axis]))
            && steps.iter().zip(&array.shape).all(fits),
        "{} does not fit the labels; label again with --overwrite",
        array.place
    );
    array.fill = Values::of(vec![-1i64]);
    let (stored, strides) = (array.read(&array.whole())?, c_strides(&array.shape));
    let stored = stored.view::<i64>();
    let count = |step| {
        let position = axes.position(step);
        let along = steps.iter().zip(&array.shape).zip(&strides);
        let offset: Option<usize> = along
            .map(|((&axis, &len), stride)| (position[axis] < len).then(|| position[axis] * stride))
            .sum();
        offset.map_or(-1, |offset| stored[offset])
    };
    Ok((0..axes.n_steps()).map(count).collect())
}

impl LabelStore {
    pub fn open(store: &Store) -> Result<Self> {
        Self::of(&Group::open(store)?)
    }

    pub fn of(group: &Group) -> Result<Self> {
        output::check_kind(&group.attrs.map, KIND, group)?;
        let unfinished = || invalid!("{group} has no labels yet; run `cubulus label` on it again");
        let labels = group.find(LABELS)?.ok_or_else(unfinished)?;
        let axis = |role| group.attrs.text(role).and_then(|dim| labels.axis(dim));
        let cell = axis("cell_dim").filter(|_| labels.dtype == DType::U32);
        let cell = cell.ok_or_else(|| {
            invalid!(
                "{} is not the uint32 array on cells that Cubulus wrote; label again",
                labels.place
            )
        })?;
        let per_level = group.attrs.number("per_level")? == Some(1.0);
        let axes = Axes::new(
            labels.dims.clone(),
            labels.shape.clone(),
            cell,
            axis("level_dim"),
            axis("time_dim"),
            per_level,
        )?;
        let counts = read_counts(group.find(COUNTS)?.ok_or_else(unfinished)?, &axes)?;
        let provisional = step_list(group.attrs.map.get(PROVISIONAL).unwrap_or(&Value::Null));
        Ok(Self {
            field: Field::of_file(FieldFile::new(group.clone(), labels)?, axes),
            counts,
            provisional,
        })
    }

    pub fn group(&self) -> &Group {
        &self.field.files[0].group
    }

    /// The grid that the labels were made on: the one given, or else the one that the store names
    /// if that is still there.
    pub fn grid(
        &self,
        source: &GridSource,
        options: &CubulateOptions,
    ) -> Result<Option<Arc<Grid>>> {
        let attrs = &self.group().attrs;
        let checked = |grid: Arc<Grid>| {
            let shown = grid.source.as_ref().map_or("the grid".to_owned(), Store::to_string);
            let same_uuid = grid
                .uuid
                .as_deref()
                .zip(attrs.text("uuidOfHGrid"))
                .is_none_or(|(ours, theirs)| ours == theirs);
            require!(
                grid.n_cells() == self.field.axes.n_cells()
                    && attrs.text("grid_fingerprint") == Some(&grid.fingerprint)
                    && same_uuid,
                "{shown} ({} cells) is not the grid that {} ({} cells) was labelled on: its cells \
                 or its uuidOfHGrid differ; pass that grid with --grid",
                grid.n_cells(),
                self.group(),
                self.field.axes.n_cells()
            );
            Ok(grid)
        };
        if let Some(grid) = source.open(options)? {
            return checked(grid).map(Some);
        }
        // A store may come from anyone, so it cannot send us, with our credentials, to a server of its choice.
        let server = |location: &str| {
            location.contains("://").then(|| location.split('/').take(3).collect::<String>())
        };
        let own_server = server(&self.group().to_string());
        let named = attrs
            .text("grid_source")
            .filter(|named| server(named).is_none_or(|server| Some(server) == own_server));
        match named.map(|named| checked(Cubulation::open(named, options)?.0)).transpose() {
            Err(Error::NotFound(_) | Error::Invalid(_) | Error::Storage { .. }) => Ok(None),
            other => other,
        }
    }

    /// The labels of some levels of a finished step.
    pub fn read(
        &self,
        reader: &SlabReader,
        step: usize,
        levels: Range<usize>,
        workers: &Workers,
    ) -> Result<Slab> {
        let slab = reader.read(
            self.field.axes.position(step),
            self.field.axes.level(),
            levels,
            workers,
        )?;
        // Cubulus writes every chunk. A copy with other chunks came from xarray, which skips empty ones.
        let array = &self.field.files[0].array;
        let is_original =
            self.group().attrs.map.get("label_chunks") == Some(&serde_json::json!(array.chunks));
        match slab.absent.as_ref().filter(|_| is_original && self.counts[step] > 0) {
            Some(index) => Err(array.damaged(index, "it is missing")),
            None => Ok(slab),
        }
    }

    /// The coordinates that have one value for each step, and the index of step dimensions that have none.
    pub fn step_coordinates(&self, control: &Control) -> Result<Vec<Coordinate>> {
        let axes = &self.field.axes;
        let is_step = |dim: &String| axes.steps.iter().any(|&axis| axes.dims[axis] == *dim);
        let mut coordinates = self.field.coordinates(control)?.0;
        coordinates.retain(|coordinate| coordinate.header.dims.iter().all(is_step));
        for &axis in &axes.steps {
            let (name, len) = (axes.dims[axis].clone(), axes.shape[axis]);
            if coordinates.iter().all(|coordinate| coordinate.header.name != name) {
                let header = Header {
                    dims: vec![name.clone()],
                    name,
                    shape: vec![len],
                    attrs: Attributes::default(),
                };
                coordinates.push(Coordinate {
                    header,
                    dtype: DType::I64,
                    values: Values::of((0..len as i64).collect()),
                });
            }
        }
        Ok(coordinates)
    }

    /// Where a step's value stands in one of the [`Self::step_coordinates`].
    pub fn offset_in(&self, coordinate: &Coordinate, step: usize) -> usize {
        let (axes, header) = (&self.field.axes, &coordinate.header);
        let position = axes.position(step);
        let along = |dim: &String| {
            axes.dims.iter().position(|other| other == dim).map_or(0, |axis| position[axis])
        };
        header
            .dims
            .iter()
            .zip(c_strides(&header.shape))
            .map(|(dim, stride)| along(dim) * stride)
            .sum()
    }

    /// The levels of the input, before any were chosen.
    pub fn input_levels(&self) -> usize {
        self.group().attrs.map.get("input_levels").and_then(Value::as_u64).unwrap_or(0) as usize
    }

    /// The first chosen level's index in the input.
    pub fn first_level(&self) -> usize {
        self.group().attrs.map.get("first_level").and_then(Value::as_u64).unwrap_or(0) as usize
    }
}
