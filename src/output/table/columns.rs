//! The table's columns: their names, units and contents.

use rayon::prelude::*;

use super::coordinates::StepCoordinate;
use super::parquet::{Cells, Column};
use crate::control::Control;
use crate::error::{Result, invalid};
use crate::input::cf::units;
use crate::input::field::{Aligned, Taken};
use crate::measure::{Measured, Summary};
use crate::measure::{Shape, Shapes};
use crate::mesh::mix;
use crate::output::Flag;
use crate::output::labels::LabelStore;

/// Marks the columns that are in degrees on a sphere and in metres on a plane.
const EAST: &str = "degrees_east";
const NORTH: &str = "degrees_north";

type Pick<T> = fn(&T) -> f64;

const OF_SHAPE: [(&str, &str, Pick<Shape>); 8] = [
    ("area", "m2", |shape| shape.area),
    ("perimeter", "m", |shape| shape.perimeter),
    ("lon", EAST, |shape| shape.centre[0]),
    ("lat", NORTH, |shape| shape.centre[1]),
    ("lon_min", EAST, |shape| shape.bounds[0][0]),
    ("lon_max", EAST, |shape| shape.bounds[0][1]),
    ("lat_min", NORTH, |shape| shape.bounds[1][0]),
    ("lat_max", NORTH, |shape| shape.bounds[1][1]),
];

const OF_SUMMARY: [(&str, Pick<Summary>); 4] = [
    ("min", |summary| summary.least),
    ("max", |summary| summary.most),
    ("mean", |summary| summary.integral / summary.area),
    ("integral", |summary| summary.integral),
];

/// Where a column's values come from.
enum Source {
    Step,
    Coordinate(usize),
    Label,
    Size,
    Shape(Pick<Shape>),
    Level(usize),
    Boundary,
    /// With a factor.
    Summary(usize, Pick<Summary>, f64),
}

pub(crate) struct TableColumns<'a> {
    pub(super) labels: &'a LabelStore,
    columns: Vec<(Column, Source)>,
    coordinates: Vec<StepCoordinate<'a>>,
    /// What the grid cannot give.
    pub unknown: Vec<&'static str>,
    /// Of the valid time, unless the labels and all variables have it on their time axis.
    pub(super) origin: Option<String>,
    /// Whether releases before format version 3 would fill them otherwise.
    pub(super) are_redated: bool,
}

impl<'a> TableColumns<'a> {
    /// With `adds_time`, a valid time that the labels only imply gets a column.
    pub fn new(
        labels: &'a LabelStore,
        shapes: &Shapes,
        variables: &[Aligned],
        adds_time: bool,
        control: &Control,
    ) -> Result<Self> {
        let column = |name: &str, units: Option<&str>, cells| Column {
            name: name.to_owned(),
            units: units.map(str::to_owned),
            cells,
        };
        let (integers, floats) = (|| Cells::Integer(Vec::new()), || Cells::Float(Vec::new()));
        let mut columns = vec![
            (column("step", None, integers()), Source::Step),
            (column("label", None, integers()), Source::Label),
            (column("n_cells", None, integers()), Source::Size),
        ];
        for (name, units, pick) in OF_SHAPE {
            let units =
                if !shapes.is_sphere() && [EAST, NORTH].contains(&units) { "m" } else { units };
            columns.push((column(name, Some(units), floats()), Source::Shape(pick)));
        }
        columns.extend([
            (column("level_min", None, integers()), Source::Level(0)),
            (column("level_max", None, integers()), Source::Level(1)),
            (column("touches_boundary", None, Cells::Flag(Vec::new())), Source::Boundary),
        ]);
        for (at, variable) in variables.iter().filter(|one| one.field.first_cell == 0).enumerate() {
            if variable.taken == Taken::Heights {
                let of_layers =
                    |(name, units, source)| (column(name, Some(units), floats()), source);
                columns.extend(of_heights(variable, at)?.map(of_layers));
                continue;
            }
            let units = variable.field.files[0].array.attrs.text("units");
            let hourly = variable.earlier.as_ref().and(units).map(|units| format!("{units} h-1"));
            let units = hourly.as_deref().or(units);
            for (statistic, pick) in OF_SUMMARY {
                let units = if statistic == "integral" {
                    Some(units.map_or("m2".to_owned(), |units| format!("{units} m2")))
                } else {
                    units.map(str::to_owned)
                };
                let mut name = format!("{}_{statistic}", variable.name);
                while columns.iter().any(|(column, _)| column.name == name) {
                    name += "_variable";
                }
                columns.push((
                    column(&name, units.as_deref(), floats()),
                    Source::Summary(at, pick, 1.0),
                ));
            }
        }
        let taken: Vec<_> = columns.iter().map(|(column, _)| column.name.as_str()).collect();
        let coordinates = StepCoordinate::all(labels, &taken, adds_time, control)?;
        let of_coordinate = |at: usize| (coordinates[at].at(0..0), Source::Coordinate(at));
        columns.splice(1..1, (0..coordinates.len()).map(of_coordinate));
        let mut origin = None;
        for field in std::iter::once(&labels.field).chain(variables.iter().map(|one| &one.field)) {
            origin = origin.or(field.dating()?.origin(&field.axes));
        }
        let are_redated = variables.iter().any(|one| one.is_redated)
            || coordinates.iter().any(StepCoordinate::was_timestamp);
        Ok(Self { labels, columns, coordinates, unknown: shapes.unknown(), origin, are_redated })
    }

    pub(super) fn len(&self) -> usize {
        self.columns.len()
    }

    pub fn empty(&self) -> Vec<Column> {
        self.columns.iter().map(|(column, _)| column.clone()).collect()
    }

    /// The rows of some steps, each with the shapes of its labels.
    pub fn rows(&self, steps: &[(usize, &Measured, &[Shape])]) -> Vec<Column> {
        let n_rows = steps.iter().map(|one| one.2.len()).sum();
        let of_column = |(column, source): &(Column, Source)| {
            let mut column = column.clone();
            for &(step, measured, shapes) in steps.iter().filter(|one| !one.1.volumes.is_empty()) {
                column.cells.extend_to(self.cells(source, step, measured, shapes), n_rows);
            }
            column
        };
        self.columns.par_iter().with_max_len(1).map(of_column).collect()
    }

    fn cells(&self, source: &Source, step: usize, measured: &Measured, shapes: &[Shape]) -> Cells {
        let (axes, volumes) = (&self.labels.field.axes, &measured.volumes);
        let own_level = axes.vertical.map_or(0, |axis| axes.position(step)[axis]) as i64;
        let cells = match source {
            Source::Step => Cells::Integer(vec![step as i64; volumes.len()]),
            Source::Coordinate(at) => {
                self.coordinates[*at].at(std::iter::repeat_n(step, volumes.len())).cells
            }
            Source::Label => Cells::Integer((1..=volumes.len() as i64).collect()),
            Source::Size => {
                Cells::Integer(volumes.iter().map(|volume| volume.cells as i64).collect())
            }
            Source::Shape(pick) => Cells::Float(shapes.iter().map(pick).collect()),
            Source::Level(end) => Cells::Integer(
                volumes.iter().map(|volume| own_level + i64::from(volume.levels[*end])).collect(),
            ),
            Source::Boundary => {
                Cells::Flag(shapes.iter().map(|shape| shape.touches_boundary).collect())
            }
            Source::Summary(at, pick, factor) => {
                let unless_all_missing = |summary: &Summary| {
                    if summary.least > summary.most { f64::NAN } else { factor * pick(summary) }
                };
                Cells::Float(measured.summaries[*at].iter().map(unless_all_missing).collect())
            }
        };
        // Labels in a store were found to be without gaps.
        if self.labels.is_counted {
            return cells;
        }
        cells.pick((0..volumes.len()).filter(|&at| volumes[at].cells > 0))
    }

    /// A step's outcome: a hash of its labels and coordinates in the high half, and the hash of its
    /// `statistics` in the low. So it tells, with nothing read, whether the labels have changed.
    pub(super) fn outcome(&self, step: usize, statistics: u32) -> u64 {
        let digest = self.labels.progress.records.get(step).known_outcome();
        self.labels_half(step, digest) << 32 | u64::from(statistics)
    }

    fn labels_half(&self, step: usize, digest: Option<u64>) -> u64 {
        let words = self.coordinates.iter().filter_map(|one| one.signed_at(step)).chain(digest);
        (words.fold(self.signature(step), |hash, word| mix(hash ^ word)) >> 32).max(1)
    }

    /// Whether rows with this outcome are of a step's labels, if the labels can tell.
    pub(super) fn is_of_labels(&self, step: usize, outcome: u64) -> Option<bool> {
        let progress = &self.labels.progress;
        if !progress.is_shown(step) {
            return progress.is_dropped(step).then_some(false);
        }
        let record = progress.records.get(step);
        let fits = |digest| self.labels_half(step, digest) == outcome >> 32;
        if fits(record.known_outcome()) || (!record.has_input() && fits(None)) {
            return Some(true);
        }
        // The labels may have got or lost their record since.
        (record.is(Flag::Known) && !fits(None)).then_some(false)
    }

    /// All that format version 1 knows of a step: a hash of its number, its count and its times.
    pub(super) fn signature(&self, step: usize) -> u64 {
        let count = self.labels.progress.counts.get(step).copied().unwrap_or(-1);
        let times = self.coordinates.iter().filter(|one| count >= 0 && one.is_timestamp());
        let words = times.filter_map(|times| times.signed_at(step)).chain([count as u64]);
        words.fold(mix(step as u64 + 1), |hash, word| mix(hash ^ word))
    }
}

/// The names, units and sources of the columns that the variable `at` gives as heights.
fn of_heights(heights: &Aligned, at: usize) -> Result<[(&'static str, &'static str, Source); 3]> {
    let attrs = &heights.field.files[0].array.attrs;
    let stated = attrs.text("units").unwrap_or("m");
    let metres = units::in_metres(stated).ok_or_else(|| {
        invalid!(
            "the heights `{}` are in `{stated}`, which is no length; pass heights in m",
            heights.name
        )
    })?;
    let mut ends: [Pick<Summary>; 2] = [|layers| layers.least, |layers| layers.most];
    if attrs.text("positive").is_some_and(|way| way.eq_ignore_ascii_case("down")) {
        ends.reverse();
    }
    let source = |pick| Source::Summary(at, pick, metres);
    Ok([
        ("volume", "m3", source(|layers| layers.integral)),
        ("base", "m", source(ends[0])),
        ("top", "m", source(ends[1])),
    ])
}
