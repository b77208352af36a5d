//! The coordinates of a label store's steps, as columns.

use super::parquet::{Cells, Column, NULL};
use crate::control::Control;
use crate::error::Result;
use crate::input::cf::{Clock, Coordinate, Meaning};
use crate::output::labels::LabelStore;

pub(crate) struct StepCoordinate<'a> {
    labels: &'a LabelStore,
    pub coordinate: Coordinate,
    /// With all its values.
    column: Column,
    /// What signatures are made of, if not the column: they must stay those of earlier releases.
    timestamps: Option<Cells>,
    /// Whether it is a sum of other coordinates.
    pub is_derived: bool,
}

impl<'a> StepCoordinate<'a> {
    /// Their names keep clear of each other, and of those that are `taken`.
    /// With `adds_time`, a valid time that the labels only imply is the last.
    pub fn all(
        labels: &'a LabelStore,
        taken: &[&str],
        adds_time: bool,
        control: &Control,
    ) -> Result<Vec<Self>> {
        let (mut all, own) = (Vec::<Self>::new(), labels.step_coordinates(control)?);
        let derived = labels.field.dating()?.derived(&labels.field.axes).filter(|_| adds_time);
        let own = own.into_iter().map(|one| (one, false));
        for (coordinate, is_derived) in own.chain(derived.map(|one| (one, true))) {
            let mut name = coordinate.header.name.clone();
            while taken.contains(&name.as_str()) || all.iter().any(|one| one.column.name == name) {
                name += "_coordinate";
            }
            let (mut cells, units) = cells_of(&coordinate);
            let timestamps =
                is_julian(&coordinate).then(|| std::mem::replace(&mut cells, as_text(&coordinate)));
            let column = Column { name, units: units.map(str::to_owned), cells };
            all.push(Self { labels, coordinate, column, timestamps, is_derived });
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
    fn picked(&self, offsets: impl Iterator<Item = usize>) -> Column {
        let Column { name, units, cells } = &self.column;
        Column { name: name.clone(), units: units.clone(), cells: cells.pick(offsets) }
    }

    /// For each step, its date or lead time in seconds since the first step's. NaN if it has none.
    pub fn seconds(&self) -> Vec<f64> {
        let meanings = self.coordinate.meanings();
        let instant = |step| match meanings[self.labels.offset_in(&self.coordinate, step)] {
            Meaning::Time(instant) => Some(instant),
            _ => None,
        };
        let all = || (0..self.labels.field.axes.n_steps()).map(instant);
        let first = all().flatten().next().unwrap_or(0);
        all().map(|own| own.map_or(f64::NAN, |own| (own - first) as f64 / 1e9)).collect()
    }

    pub fn hash_at(&self, step: usize) -> u64 {
        self.column.cells.hash_at(self.labels.offset_in(&self.coordinate, step))
    }

    /// What it adds to the signature of a step.
    pub fn signed_at(&self, step: usize) -> Option<u64> {
        let cells = self.timestamps.as_ref().unwrap_or(&self.column.cells);
        (!self.is_derived).then(|| cells.hash_at(self.labels.offset_in(&self.coordinate, step)))
    }

    /// Whether releases before format version 3 made timestamps of what is text now.
    pub fn was_timestamp(&self) -> bool {
        self.timestamps.is_some()
    }

    /// Whether it only counts from 0, as for a dimension without a coordinate.
    pub fn is_index(&self) -> bool {
        let Cells::Integer(values) = &self.column.cells else { return false };
        values.iter().copied().eq(0..values.len() as i64)
    }

    pub fn is_timestamp(&self) -> bool {
        matches!(self.column.cells, Cells::Timestamp(_)) || self.was_timestamp()
    }
}

/// Whether it begins before the Gregorian calendar, so that timestamps would show other dates.
fn is_julian(coordinate: &Coordinate) -> bool {
    let first = || coordinate.meanings().into_iter().find(|time| *time != Meaning::Missing);
    let clock = coordinate.clock().filter(Clock::has_timestamps);
    clock.is_some_and(|clock| matches!(first(), Some(Meaning::Time(at)) if clock.is_julian_at(at)))
}

fn as_text(coordinate: &Coordinate) -> Cells {
    Cells::Text(coordinate.meanings().iter().map(|meaning| coordinate.show(meaning)).collect())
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
        _ => (as_text(coordinate), None),
    }
}
