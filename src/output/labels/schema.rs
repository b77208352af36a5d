//! What a label store for some job looks like: its settings, its chunks and its arrays.

use clap::ValueEnum;
use serde_json::{Map, Value, json};

use crate::error::{Result, invalid, require};
use crate::input::cf::{Axes, Coordinate, Dating, Series};
use crate::input::field::{Coordinates, Field, Variables};
use crate::input::grid::{DOMAIN_COORDINATES, Grid};
use crate::label::Criteria;
use crate::output;
use crate::output::OutputOptions;
use crate::store::zarr::{NewArray, ZarrFormat};
use crate::store::{Array, Attributes, DType, Header};

/// What a store has a number of for each cell.
#[derive(Clone, Copy)]
pub(crate) struct Contents {
    pub kind: &'static str,
    pub array: &'static str,
    pub dtype: DType,
    long_name: &'static str,
}

pub(crate) const LABELS: Contents = Contents {
    kind: "labels",
    array: "labels",
    dtype: DType::U32,
    long_name: "number of the connected component, largest first; 0 is background",
};
pub(crate) const IDS: Contents = Contents {
    kind: "ids",
    array: "track",
    dtype: DType::U64,
    long_name: "number of the track; 0 is background",
};
pub(crate) const COUNTS: &str = "n_components";

/// Labels in a default chunk: 4 MiB before compression.
const CHUNK_VALUES: usize = 1 << 20;
const MAX_CHUNK_VALUES: usize = 1 << 28;
const COUNTS_IN_CHUNK: usize = 1024;

/// For each nest, its number of a model level less the labels' number.
pub(super) const LEVEL_SHIFTS: &str = "nest_level_shifts";

/// The attributes in which two runs on one store must agree.
pub(crate) const SETTINGS: [&str; 19] = [
    "variable",
    "threshold",
    "compare",
    "where",
    "core",
    "close",
    "open",
    "connectivity",
    "min_cells",
    "min_area_km2",
    "per_level",
    "first_level",
    LEVEL_SHIFTS,
    "dimensions",
    "cell_dim",
    "level_dim",
    "time_dim",
    "grid_fingerprint",
    "grid_radius",
];

/// The values in each of these.
pub(crate) struct ValuesIn {
    pub chunk: usize,
    pub object: usize,
}

pub(crate) struct Schema<'a> {
    pub field: &'a Field,
    /// The field's, with the cells of all domains.
    pub axes: Axes,
    pub contents: Contents,
    /// Unless the field is labels, which bring all that a store takes from its grid.
    pub grid: Option<&'a Grid>,
    pub options: &'a OutputOptions,
    pub(crate) attrs: Map<String, Value>,
    pub(crate) coordinates: Vec<Coordinate>,
    pub(crate) cell_coordinates: Vec<Array>,
    pub(crate) mapping: Option<Array>,
}

fn word(choice: &impl ValueEnum) -> Option<Value> {
    choice.to_possible_value().map(|value| value.get_name().into())
}

impl<'a> Schema<'a> {
    /// The criteria come with their conditions in regular spacing.
    pub fn new(
        variables: &'a Variables,
        grid: &'a Grid,
        criteria: &Criteria,
        [condition, core]: [Option<&str>; 2],
        options: &'a OutputOptions,
        coordinates: Coordinates,
    ) -> Result<Self> {
        let field = &variables.lead;
        let (mut axes, first) = (field.axes.clone(), &field.files[0]);
        axes.shape[axes.cell] = grid.n_cells();
        let name = |axis: Option<usize>| axis.map(|axis| Value::from(axes.dims[axis].clone()));
        let sized = |(axis, dim): (usize, &String)| match axes.shape[axis] {
            _ if Some(axis) == axes.growth() => dim.clone(),
            len => format!("{dim}={len}"),
        };
        let dimensions = axes.dims.iter().enumerate().map(sized).collect::<Vec<_>>().join(" ");
        let Chunking { chunks, shards } = chunking(&axes, options)?;
        require!(
            shards.is_none() || options.zarr_format != Some(ZarrFormat::V2),
            "Zarr v2 has no shards; drop --shards or --zarr-format 2"
        );
        let described = [
            ("variable", Some(first.array.name.clone().into())),
            ("threshold", condition.is_none().then(|| criteria.threshold.into())),
            ("compare", word(&criteria.compare).filter(|_| condition.is_none())),
            ("where", condition.map(Value::from)),
            ("core", core.map(Value::from)),
            ("close", (criteria.close > 0).then(|| criteria.close.into())),
            ("open", (criteria.open > 0).then(|| criteria.open.into())),
            ("connectivity", word(&criteria.connectivity)),
            ("min_cells", Some(criteria.min_cells.max(1).into())),
            ("min_area_km2", criteria.min_area.filter(|&area| area > 0.0).map(Value::from)),
            ("per_level", Some(u8::from(axes.vertical.is_some() && criteria.per_level).into())),
            ("first_level", axes.vertical.map(|_| field.first_level.into())),
            (LEVEL_SHIFTS, variables.level_shifts.as_ref().map(|shifts| json!(shifts))),
            ("input_levels", field.input_levels().map(Value::from)),
            ("dimensions", Some(dimensions.trim_end().into())),
            ("cell_dim", name(Some(axes.cell))),
            ("level_dim", name(axes.vertical)),
            ("time_dim", name(axes.time)),
            ("source", Some(first.group.store.absolute().into())),
            ("grid_source", grid.source.as_ref().map(|store| store.absolute().into())),
            // The grid's own takes its place.
            ("uuidOfHGrid", first.uuid().map(Value::from)),
        ];
        let rest = [
            (
                "grid_radius",
                grid.radius
                    .map(|radius| format!("{radius} around cell {}", grid.start_cell).into()),
            ),
            ("label_codec", Some(options.codec.unwrap_or_default().to_string().into())),
            ("label_chunks", Some(json!(chunks))),
            ("label_shards", shards.map(|shards| json!(shards))),
        ];
        let mut attrs = output::mark(LABELS.kind);
        let described = described.into_iter().chain(grid.identity().attrs()).chain(rest);
        attrs.extend(described.filter_map(|(name, value)| Some((name.to_owned(), value?))));
        let Coordinates { small: mut coordinates, on_cells: mut cell_coordinates, mapping } =
            coordinates;
        let mut origins = vec![Dating::new(&axes, &coordinates).origin(&axes)];
        for other in &variables.others {
            origins.push(other.field.dating()?.origin(&other.field.axes));
        }
        let origin = origins.into_iter().flatten().next();
        output::mark_dating(&mut attrs, origin, variables.are_redated());
        if grid.nests.is_some() {
            // A parent's own coordinates do not reach over its nests.
            let is_free = |name: &String| !DOMAIN_COORDINATES.contains(&name.as_str());
            cell_coordinates.retain(|array| axes == field.axes && is_free(&array.name));
            coordinates.retain(|coordinate| is_free(&coordinate.header.name));
        }
        let (contents, grid) = (LABELS, Some(grid));
        Ok(Self {
            field,
            axes,
            contents,
            grid,
            options,
            attrs,
            coordinates,
            cell_coordinates,
            mapping,
        })
    }

    /// Of a store with the tracks of these labels, which were followed with these `settings`.
    pub fn of_ids(
        labels: &'a Field,
        settings: Map<String, Value>,
        options: &'a OutputOptions,
        coordinates: Coordinates,
    ) -> Result<Self> {
        let mut attrs = labels.files[0].group.attrs.map.clone();
        attrs.retain(|name, _| {
            SETTINGS.contains(&name.as_str()) || name.starts_with("grid_") || name == "uuidOfHGrid"
        });
        attrs.extend(settings.into_iter().chain(output::mark(IDS.kind)));
        attrs
            .insert("label_codec".to_owned(), options.codec.unwrap_or_default().to_string().into());
        attrs.insert("label_chunks".to_owned(), json!(chunking(&labels.axes, options)?.chunks));
        let Coordinates { small: mut coordinates, on_cells: cell_coordinates, mapping } =
            coordinates;
        coordinates.retain(|coordinate| coordinate.header.name != IDS.array);
        Ok(Self {
            field: labels,
            axes: labels.axes.clone(),
            contents: IDS,
            grid: None,
            options,
            attrs,
            coordinates,
            cell_coordinates,
            mapping,
        })
    }

    /// How the settings differ from those of an existing store.
    pub(crate) fn differences(&self, stored: &Value) -> Vec<String> {
        let options = self.options;
        let asked = [
            ("label_codec", options.codec.is_some()),
            ("label_chunks", !options.chunks.is_empty()),
            ("label_shards", !options.shards.is_empty()),
        ];
        let has_uuid = self.grid.is_some_and(|grid| grid.uuid.is_some());
        let uuid = ("uuidOfHGrid", has_uuid && !stored["uuidOfHGrid"].is_null());
        let names = SETTINGS
            .into_iter()
            .chain(asked.into_iter().chain([uuid]).filter(|asked| asked.1).map(|asked| asked.0));
        output::differences(names, stored, &Value::from(self.attrs.clone()))
    }

    /// Whether the settings differ in more than follows from the number of levels and members.
    pub(crate) fn differs_but_in_size(&self, stored: &Map<String, Value>) -> bool {
        let mut stored = Value::from(stored.clone());
        for name in ["dimensions", "input_levels", "variable"] {
            let is_setting = name == "variable" && stored["where"].is_null();
            if let Some(own) = self.attrs.get(name).filter(|_| !is_setting) {
                stored[name] = own.clone();
            }
        }
        !self.differences(&stored).is_empty()
    }

    /// What to say if a forecast has got more lead times, in a store that grows by forecasts.
    pub(super) fn hint_of_growth(&self, stored: &Value) -> Option<String> {
        let dating = Dating::new(&self.axes, &self.coordinates);
        let axis = Series::of(&dating, &self.axes).axis.filter(|&own| Some(own) != self.axes.time);
        let dim = &self.axes.dims[axis?];
        (stored["dimensions"] != self.attrs["dimensions"])
            .then(|| format!("a store that is to grow along `{dim}` needs --time-dim {dim}"))
    }

    /// The dimensions with their sizes and roles.
    pub fn sizes(&self) -> String {
        Series::of(&Dating::new(&self.axes, &self.coordinates), &self.axes).sizes()
    }

    /// The grid mapping, and whether it is stored as a scalar, as one is that xarray has repeated
    /// along the field's dimensions.
    pub(super) fn mapping(&self) -> Option<(&Array, bool)> {
        let is_scalar = |mapping: &Array| {
            mapping.dims.is_empty()
                || mapping.shape.iter().product::<usize>() > 1
                || mapping.dims.iter().any(|dim| self.axes.dims.contains(dim))
        };
        self.mapping.as_ref().map(|mapping| (mapping, is_scalar(mapping)))
    }

    /// Those that the input brings.
    fn own_coordinates(&self) -> impl Iterator<Item = &Header> {
        let small = self.coordinates.iter().map(|coordinate| &coordinate.header);
        small.chain(self.cell_coordinates.iter().map(|array| &array.header))
    }

    /// The grid, if its cell centres are added because the input brings none.
    pub(crate) fn map_from(&self) -> Result<Option<&'a Grid>> {
        let Some(grid) = self.grid else { return Ok(None) };
        let mut names = self.own_coordinates().map(|header| &header.name).chain(&self.axes.dims);
        let is_taken = names.any(|name| grid.surface.map_names().contains(&name.as_str()));
        let details = &grid.details;
        let needs_map = !is_taken && !details.is_placed_by_index() && details.known()?.centres;
        Ok(needs_map.then_some(grid))
    }

    /// The `labels` array, laid out as the store's attributes say.
    pub(crate) fn labels(&self, stored: &Value) -> Result<NewArray> {
        let axes = &self.axes;
        let is_auxiliary = |header: &&Header| {
            !axes.dims.contains(&header.name)
                && header.dims.iter().all(|dim| axes.dims.contains(dim))
        };
        let auxiliary = self.own_coordinates().filter(is_auxiliary);
        let mut names: Vec<&str> = auxiliary.map(|header| header.name.as_str()).collect();
        if let Some(grid) = self.map_from()? {
            names.extend(grid.surface.map_names());
        }
        if self.grid.is_some_and(|grid| grid.nests.is_some()) {
            names.extend(DOMAIN_COORDINATES);
        }
        let mut attrs = json!({"long_name": self.contents.long_name});
        if stored["per_level"] == 1 {
            // The array may be passed on without its store.
            attrs["per_level"] = 1.into();
        }
        if !stored[LEVEL_SHIFTS].is_null() {
            for name in [LEVEL_SHIFTS, "level_dim", "input_levels"] {
                attrs[name] = stored[name].clone();
            }
        }
        if let Some((mapping, is_scalar)) = self.mapping() {
            attrs["grid_mapping"] = mapping.name.clone().into();
            names.extend(is_scalar.then_some(mapping.name.as_str()));
        }
        if !names.is_empty() {
            attrs["coordinates"] = names.join(" ").into();
        }
        let header = Header {
            name: self.contents.array.to_owned(),
            dims: axes.dims.clone(),
            shape: axes.shape.clone(),
            attrs: Attributes::of(&attrs),
        };
        let sizes = |name: &str| serde_json::from_value(stored[name].clone()).ok();
        let codec = stored["label_codec"].as_str().unwrap_or_default().parse()?;
        Ok(NewArray {
            shards: sizes("label_shards"),
            checksum: true,
            ..NewArray::new(
                header,
                self.contents.dtype,
                sizes("label_chunks").unwrap_or_default(),
                codec,
            )
        })
    }

    pub(crate) fn counts(&self) -> Result<NewArray> {
        let axes = &self.axes;
        let chunk = |&axis: &usize| {
            if Some(axis) == axes.growth() {
                COUNTS_IN_CHUNK / axes.steps_per_time()
            } else {
                axes.shape[axis]
            }
            .max(1)
        };
        let steps = axes.sorted_steps();
        let long_name = "number of components, or -1 until the step's labels are stored";
        let header = Header {
            name: COUNTS.to_owned(),
            dims: steps.iter().map(|&axis| axes.dims[axis].clone()).collect(),
            shape: steps.iter().map(|&axis| axes.shape[axis]).collect(),
            attrs: Attributes::of(&json!({"long_name": long_name})),
        };
        Ok(NewArray {
            unwritten: Some((-1).into()),
            checksum: true,
            ..NewArray::new(header, DType::I64, steps.iter().map(chunk).collect(), "zstd".parse()?)
        })
    }

    /// The values in a chunk and in an object of the labels, as this job would create them.
    pub fn values_in(&self) -> Result<ValuesIn> {
        let Chunking { chunks, shards } = chunking(&self.axes, self.options)?;
        Ok(ValuesIn {
            chunk: chunks.iter().product(),
            object: shards.as_ref().unwrap_or(&chunks).iter().product(),
        })
    }
}

/// Neither spans steps, so that every step is written on its own.
struct Chunking {
    chunks: Vec<usize>,
    shards: Option<Vec<usize>>,
}

fn chunking(axes: &Axes, options: &OutputOptions) -> Result<Chunking> {
    let asked = |flag: &str, sizes: &[(String, usize)]| {
        let mut by_axis = vec![None; axes.dims.len()];
        for (name, len) in sizes {
            let by_role = [("cell", Some(axes.cell)), ("level", axes.vertical)]
                .into_iter()
                .find(|role| role.0 == name)
                .and_then(|role| role.1);
            let axis = axes.dims.iter().position(|dim| dim == name).or(by_role);
            let axis = axis.ok_or_else(|| {
                invalid!("{flag} names `{name}`, but the dimensions are {}", axes.dims.join(", "))
            })?;
            require!(
                *len == 1 || !axes.steps.contains(&axis),
                "{flag} must have {name}=1, because each step is written on its own"
            );
            by_axis[axis] =
                Some(if *len == 0 { axes.shape[axis] } else { axes.shape[axis].min(*len) }.max(1));
        }
        Ok(by_axis)
    };
    let (for_chunks, for_shards) =
        (asked("--chunks", &options.chunks)?, asked("--shards", &options.shards)?);
    let even = |axis: usize, most: usize| {
        let len = for_shards[axis].unwrap_or(axes.shape[axis]);
        len.div_ceil(len.div_ceil(most.max(1)))
    };
    let mut chunks = vec![1; axes.dims.len()];
    chunks[axes.cell] = for_chunks[axes.cell]
        .unwrap_or(CHUNK_VALUES.min(for_shards[axes.cell].unwrap_or(axes.n_cells())));
    if let Some(level) = axes.level() {
        chunks[level] = for_chunks[level].unwrap_or(even(level, CHUNK_VALUES / chunks[axes.cell]));
    }
    require!(
        chunks.iter().product::<usize>() <= MAX_CHUNK_VALUES,
        "--chunks {chunks:?} would be over 1 GiB each; use --shards to get fewer files"
    );
    let shard =
        |(asked, &chunk): (Option<usize>, &usize)| asked.unwrap_or(chunk).next_multiple_of(chunk);
    let shards = (!options.shards.is_empty())
        .then(|| for_shards.iter().copied().zip(&chunks).map(shard).collect());
    Ok(Chunking { chunks, shards })
}
