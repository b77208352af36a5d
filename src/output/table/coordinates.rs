//! The coordinates of a label store's steps, as columns.

use super::parquet::{Cells, Column, NULL};
use crate::control::Control;
use crate::error::Result;
use crate::input::cf::{Coordinate, Meaning};
use crate::output::labels::LabelStore;

pub(crate) struct StepCoordinate<'a> {
    labels: &'a LabelStore,
    pub coordinate: Coordinate,
    /// With all its values.
    column: Column,
}

impl<'a> StepCoordinate<'a> {
    /// Their names keep clear of each other, and of those that are `taken`.
    pub fn all(labels: &'a LabelStore, taken: &[&str], control: &Control) -> Result<Vec<Self>> {
        let mut all = Vec::<Self>::new();
        for coordinate in labels.step_coordinates(control)? {
            let mut name = coordinate.header.name.clone();
            while taken.contains(&name.as_str()) || all.iter().any(|one| one.column.name == name) {
                name += "_coordinate";
            }
            let (cells, units) = cells_of(&coordinate);
            let column = Column { name, units: units.map(str::to_owned), cells };
            all.push(Self { labels, coordinate, column });
        }
        Ok(all)
    }

    /// A column with its values at these steps.
    pub fn at(&self, steps: impl Iterator<Item = usize>) -> Column {
        let mut latest = (usize::MAX, 0);
        let offset = |step: usize| {
            if step != latest.0 {
                latest = (step, self.labels.offset_in(&self.coordinate, step));
            }
            latest.1
        };
        self.picked(steps.map(offset))
    }

    /// A column with the values at these places among all.
    pub fn picked(&self, offsets: impl Iterator<Item = usize>) -> Column {
        let Column { name, units, cells } = &self.column;
        Column { name: name.clone(), units: units.clone(), cells: cells.pick(offsets) }
    }

    pub fn hash_at(&self, step: usize) -> u64 {
        self.column.cells.hash_at(self.labels.offset_in(&self.coordinate, step))
    }

    /// Whether it only counts from 0, as for a dimension without a coordinate.
    pub fn is_index(&self) -> bool {
        let Cells::Integer(values) = &self.column.cells else { return false };
        values.iter().copied().eq(0..values.len() as i64)
    }

    pub fn is_timestamp(&self) -> bool {
        matches!(self.column.cells, Cells::Timestamp(_))
    }
}

/// A coordinate as a column, with its units.
fn cells_of(coordinate: &Coordinate) -> (Cells, Option<&str>) {
    let (meanings, units) = (coordinate.meanings(), coordinate.header.attrs.text("units"));
    let instant = |meaning: &Meaning| {
        if let Meaning::Time(instant) = meaning { Some(*instant) } else { None }
    };
    let integer = |meaning: &Meaning| {
        if let Meaning::Integer(value) = meaning { i64::try_from(*value).ok() } else { None }
    };
    let float = |meaning: &Meaning| match *meaning {
        Meaning::Integer(value) => value as f64,
        Meaning::Float(value) => value,
        Meaning::Time(nanoseconds) => nanoseconds as f64 / 1e9,
        _ => f64::NAN,
    };
    match coordinate.clock() {
        Some(clock) if clock.has_timestamps() => (
            Cells::Timestamp(
                meanings
                    .iter()
                    .map(|meaning| {
                        instant(meaning).and_then(|at| clock.microseconds(at)).unwrap_or(NULL)
                    })
                    .collect(),
            ),
            None,
        ),
        Some(clock) if clock.is_duration() => {
            (Cells::Float(meanings.iter().map(float).collect()), Some("s"))
        }
        None if coordinate.dtype.is_numeric() => match meanings.iter().map(integer).collect() {
            Some(integers) => (Cells::Integer(integers), units),
            None => (Cells::Float(meanings.iter().map(float).collect()), units),
        },
        _ => (Cells::Text(meanings.iter().map(|meaning| coordinate.show(meaning)).collect()), None),
    }
}
