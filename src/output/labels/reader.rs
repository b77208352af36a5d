//! Reads a label store.

use serde_json::{Value, json};

use super::schema::{COUNTS, Contents, LABELS, LEVEL_SHIFTS};
use super::{copies, counts};
use crate::control::Control;
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{Axes, Coordinate, Series};
use crate::input::field::{Field, FieldFile, Reference};
use crate::input::format;
use crate::input::grid::Grid;
use crate::output::{Head, OVERWRITE, Progress, Records};
use crate::store::{Attributes, DType, Group, Header, Store, Values, c_strides};

pub(crate) struct LabelStore {
    pub field: Field,
    pub progress: Progress,
    /// Labels in memory are not. Their counts are then guesses, and their numbers may have gaps.
    pub is_counted: bool,
}

impl LabelStore {
    pub fn open(store: &Store, control: &Control) -> Result<Self> {
        let group = Group::open(store)?;
        Head::check_arrays(store)?;
        Self::of(&group, LABELS, control)
    }

    pub fn of(group: &Group, contents: Contents, control: &Control) -> Result<Self> {
        format::check_kind(&group.attrs.map, contents.kind, group)?;
        let unfinished = || invalid!("{group} has no labels yet; run `cubulus label` on it again");
        let labels = group.find(contents.array)?.ok_or_else(unfinished)?;
        let axis = |role| group.attrs.text(role).and_then(|dim| labels.axis(dim));
        let cell = axis("cell_dim").filter(|_| labels.dtype == contents.dtype);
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
        axes.check_fits(control)?;
        let is_counted = !group.store.is_in_memory();
        let counts = is_counted.then(|| group.find(COUNTS)?.ok_or_else(unfinished)).transpose()?;
        let attrs = group.attrs.map.clone().into();
        let folder = Head::blank(Head::ZARR[0]).records();
        let records = Records::read(&group.store, folder, Some(axes.n_steps()), control)?;
        let mut progress =
            counts::progress(records, &attrs, counts, &axes).map_err(counts::with_remedy)?;
        if !is_counted {
            progress.counts.fill((axes.n_levels() * axes.n_cells() / 1000 + 1) as i64);
            progress.listed_missing.iter().for_each(|&step| progress.counts[step] = 0);
        }
        let field = Field::of_file(FieldFile::new(group.clone(), labels)?, axes);
        Ok(Self { field, progress, is_counted })
    }

    pub fn group(&self) -> &Group {
        &self.field.files[0].group
    }

    pub fn series(&self) -> Result<Series<'_>> {
        Ok(Series::of(self.field.dating()?, &self.field.axes))
    }

    /// Fails if a chunk of a finished step was `absent`, and should not have been.
    pub fn check_absent(&self, step: usize, absent: Option<&[usize]>) -> Result<()> {
        let array = &self.field.files[0].array;
        // Cubulus writes every chunk. A copy with other chunks came from xarray, which skips empty
        // ones.
        let is_original =
            || self.group().attrs.map.get("label_chunks") == Some(&json!(array.chunks));
        match absent.filter(|_| self.progress.counts[step] > 0 && is_original()) {
            Some(index) => {
                Err(array.damaged(index, "it is missing; `cubulus label --recheck` mends that"))
            }
            None => Ok(()),
        }
    }

    /// Fails if an output that `is_continued` may have been made from other labels in memory.
    pub fn check_may_continue(&self, output: &Store, is_continued: bool) -> Result<()> {
        require!(
            self.is_counted || !is_continued,
            "{output} exists, and labels in memory cannot show whether it was made from them; \
             choose another output, or {OVERWRITE}"
        );
        Ok(())
    }

    /// The refusal of a step whose labels are not the numbers that its count says.
    pub fn miscounted(&self, step: usize) -> Error {
        let count = self.progress.counts[step];
        Error::damaged(
            format_args!("step {step} of {}", self.group()),
            format!("its labels are not 1 to {count}, as in a store that was cut with xarray"),
        )
    }

    /// Fails unless the labels were made on this grid.
    pub fn check_grid(&self, grid: &Grid) -> Result<()> {
        let (attrs, n_cells) = (&self.group().attrs, self.field.axes.n_cells());
        let uuids = grid.uuid.as_deref().zip(attrs.text("uuidOfHGrid"));
        require!(
            grid.n_cells() == n_cells
                && attrs
                    .text("grid_fingerprint")
                    .map_or(!self.is_counted, |own| own == grid.fingerprint)
                && uuids.is_none_or(|(ours, theirs)| ours == theirs),
            "{} ({} cells) is not the grid that {} ({n_cells} cells) was labelled on: its cells \
             or its uuidOfHGrid differ; pass that grid with --grid",
            grid.source.as_ref().map_or("the grid".to_owned(), Store::to_string),
            grid.n_cells(),
            self.group()
        );
        Ok(())
    }

    /// Where the store says that its grid was. A store may come from anyone, so it cannot send us,
    /// with our credentials, to a server of its choice.
    pub fn grid_location(&self) -> Option<&str> {
        let server = |location: &str| {
            location.contains("://").then(|| location.split('/').take(3).collect::<String>())
        };
        let own_server = server(&self.group().to_string());
        let named = self.group().attrs.text("grid_source");
        named.filter(|named| server(named).is_none_or(|server| Some(server) == own_server))
    }

    /// The coordinates that have one value for each step, and the index of step dimensions that
    /// have none.
    pub fn step_coordinates(&self, control: &Control) -> Result<Vec<Coordinate>> {
        let axes = &self.field.axes;
        let is_step = |dim: &String| axes.steps.iter().any(|&axis| axes.dims[axis] == *dim);
        let mut coordinates = self.field.coordinates(control)?.small;
        coordinates.retain(|coordinate| coordinate.header.dims.iter().all(is_step));
        for coordinate in coordinates.iter().filter(|_| self.is_counted) {
            // Lost times would read as zeros, and pass for other labels.
            copies::check_all(&self.group().store, &self.group().array(&coordinate.header.name)?)?;
        }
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
        if axes.time.is_some_and(|axis| header.dims == axes.dims[axis..=axis]) {
            return step / axes.steps_per_time();
        }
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

    /// What variables are lined up with.
    pub fn reference(&self, input_complete: bool) -> Reference<'_> {
        let count = |name| {
            self.group().attrs.map.get(name).and_then(Value::as_u64).map(|count| count as usize)
        };
        Reference {
            field: &self.field,
            input_levels: count("input_levels").unwrap_or(0),
            first_level: count("first_level"),
            input_complete,
            nest: None,
        }
    }

    /// The number that a nest, counted from 1, has for a model level, less the labels' number.
    pub fn level_shift(&self, nest: usize) -> Option<f64> {
        self.group().attrs.map.get(LEVEL_SHIFTS)?.get(nest - 1)?.as_f64()
    }
}
