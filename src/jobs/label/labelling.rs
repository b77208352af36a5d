//! Turns tiles into marks for the driver of each step, and notes what is not written yet.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;

use super::rule::Rule;
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::field::{Earlier, Field, Stored, Tests, WrittenTimes};
use crate::label::{Driver, Marks, Step};
use crate::output::{Finished, Flag, Record};
use crate::pipeline::{Computation, Newest, Row, Tile};
use crate::resources::{Charge, Shared};
use crate::store::Chunk;

pub(super) struct Labelling<'a> {
    pub rule: &'a Rule<'a>,
    pub written: &'a WrittenTimes,
    pub newest: &'a Newest<'a>,
    pub input_complete: bool,
    pub control: &'a Control,
}

pub(super) struct OpenStep<'a> {
    step: usize,
    driver: Driver<'a>,
    /// For each source but those that do not follow time.
    seen: Vec<Option<Seen>>,
    lacks_input: AtomicBool,
    has_values: AtomicBool,
}

/// The signs that one variable of a step is not written yet.
struct Seen {
    /// The index of its first element, if its time is the last with data.
    last: Option<Vec<usize>>,
    level_axis: Option<usize>,
    absent_cells: AtomicUsize,
    is_zeros: AtomicBool,
}

impl Seen {
    fn new(last: Option<Vec<usize>>, level_axis: Option<usize>) -> Self {
        Self { last, level_axis, absent_cells: 0.into(), is_zeros: true.into() }
    }

    fn note(&self, row: &Row, cells: &Range<usize>) {
        if row.absent.is_some() {
            self.absent_cells.fetch_add(cells.len(), Relaxed);
        }
        let is_zeros = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all | byte) == 0;
        if self.is_zeros.load(Relaxed) && !row.stored.chunks(256).all(is_zeros) {
            self.is_zeros.store(false, Relaxed);
        }
    }

    /// Whether the values of a row, or of the half level after it, may be still to come.
    fn awaits(&self, field: &Field, rows: &[&Row], level: usize, cell: usize) -> Result<bool> {
        let Some(origin) = &self.last else { return Ok(false) };
        for (shift, row) in rows.iter().enumerate() {
            let mut position = origin.clone();
            position[field.axes.cell] = cell - field.first_cell;
            for (axis, by) in [(self.level_axis, level), (field.axes.vertical, shift)] {
                position[axis.unwrap_or(0)] += axis.map_or(0, |_| by);
            }
            if row.absent.is_some() || field.awaits_values(&row.stored, position)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// A row, with the half level after it if it is on those. `tests` are those of each file.
fn as_stored<'a>((row, next): &'a (Row, Option<Row>), tests: &'a [Tests]) -> Stored<'a> {
    let next = next.as_ref().map_or(&row.stored, |next| &next.stored);
    Stored::new(&tests[row.file_number], [&row.stored, next])
}

impl Labelling<'_> {
    /// Tests one row of a tile, and returns the level's marks if that completes it. `number`
    /// counts the tile's steps.
    fn add_row(
        &self,
        open: &OpenStep,
        number: usize,
        level: usize,
        tile: &Tile,
    ) -> Result<Option<Marks>> {
        let (rule, cells) = (self.rule, &tile.cells);
        let sources = &rule.variables.places[rule.variables.domains.of_cell(cells.start)];
        let rows_of = |source: usize| {
            (tile.row(source, number, level, cells), tile.next_half(source, number, level, cells))
        };
        let of_source = |&source: &usize| {
            let before =
                |(behind, earlier): (_, &Earlier)| (rows_of(behind), earlier.hours(open.step));
            (rows_of(source), tile.earlier(source).map(before))
        };
        let (rows, mut stored): (Vec<_>, _) = (sources.iter().map(of_source).collect(), Vec::new());
        for ((now @ (row, next), before), &source) in rows.iter().zip(sources) {
            let both: Vec<_> = std::iter::once(row).chain(next).collect();
            for row in &both {
                row.file.valid.watch(&row.stored, self.control);
            }
            if let Some((seen, field)) =
                open.seen[source].as_ref().zip(rule.variables.fields().nth(source))
            {
                seen.note(row, cells);
                if !open.lacks_input.load(Relaxed)
                    && seen.awaits(field, &both, level, cells.start)?
                {
                    open.lacks_input.store(true, Relaxed);
                }
            }
            let tests = &rule.tests[source];
            let earlier =
                before.as_ref().map(|(rows, hours)| (as_stored(rows, tests).into(), *hours));
            stored.push(Stored { earlier, ..as_stored(now, tests) });
        }
        if let Some(extremes) = &rule.extremes {
            extremes.watch(&stored[0].tests.decoding, stored[0].rows[0]);
        }
        if !open.has_values.load(Relaxed) && rule.conditions.knows_any(&stored, cells.len()) {
            open.has_values.store(true, Relaxed);
        }
        open.driver.add(level, cells, rule.conditions.marks(&stored, rule.positions()?, cells)?)
    }
}

impl<'a> Computation for Labelling<'a> {
    type State = OpenStep<'a>;
    type Outcome = (Step, Charge);

    fn prepare(&self) -> Result<()> {
        self.rule.load(self.control)
    }

    fn take_read(&self, source: usize, file: usize, index: &[usize]) -> Option<Chunk> {
        match source.checked_sub(1) {
            Some(other) => self.rule.variables.others[other].take_probed(file, index),
            None => self.written.take_probed(file, index),
        }
    }

    fn begin(&self, step: usize) -> OpenStep<'a> {
        let (lead, axes) = (self.rule.lead(), &self.rule.lead().axes);
        let is_last = self.written.is_last(axes.moment(step));
        let own = Seen::new(is_last.then(|| axes.position(step)), axes.level());
        let others = self.rule.variables.others.iter().map(|other| {
            let last = other.position(lead, step).filter(|at| other.is_last_written(at));
            let level_axis = other.levels.as_ref().map(|levels| levels.0);
            other.follows_time().then(|| Seen::new(last, level_axis))
        });
        let Rule { grid, criteria, .. } = self.rule;
        OpenStep {
            step,
            driver: Driver::new(axes.n_levels(), grid.n_cells(), criteria, self.control),
            seen: std::iter::once(Some(own)).chain(others).collect(),
            lacks_input: false.into(),
            has_values: false.into(),
        }
    }

    fn add(&self, steps: &[OpenStep], tile: Tile) -> Result<()> {
        let add_row = |row: usize| {
            let (number, level) = (row / tile.rows.len(), tile.rows.start + row % tile.rows.len());
            let whole = self.add_row(&steps[number], number, level, &tile).transpose()?;
            Some(whole.map(|marks| (&steps[number], level, marks)))
        };
        let whole: Vec<_> = (0..steps.len() * tile.rows.len())
            .into_par_iter()
            .shared((1 << 18) / tile.cells.len() + 1)
            .filter_map(add_row)
            .collect::<Result<_>>()?;
        drop(tile);
        let layout = self.rule.grid.layout(self.control)?;
        whole
            .into_par_iter()
            .shared(1)
            .try_for_each(|(open, at, marks)| open.driver.label(layout, at, marks))
    }

    fn finish(&self, open: OpenStep) -> Result<(Finished, Self::Outcome)> {
        let n_levels = self.rule.lead().axes.n_levels();
        let (labels, charge) = open.driver.finish(self.rule.minimum)?;
        let is_provisional = open.lacks_input.into_inner();
        let is_absent = open.seen.iter().zip(self.rule.variables.fields()).any(|(seen, field)| {
            let n_values = n_levels * field.axes.n_cells();
            seen.as_ref().is_some_and(|seen| seen.absent_cells.load(Relaxed) == n_values)
        });
        if is_absent && !is_provisional && !self.input_complete {
            self.control.warn(
                WarningKind::Input,
                "some steps have no stored chunk, and were labelled as fill values; if they are \
                 still to be written, pass --recheck afterwards",
            );
        }
        let is_missing = !open.has_values.into_inner() && !is_provisional;
        if is_missing && self.rule.lead().axes.time.is_some() {
            self.control.warn(
                WarningKind::Input,
                "some steps hold only missing values; they are gaps rather than clear sky, and are \
                 listed in the attribute `missing_steps`",
            );
        }
        let record = Record::of(labels.digest())
            .with(Flag::Gap, is_missing)
            .with(Flag::Provisional, is_provisional)
            .with(Flag::Zeros, open.seen.iter().flatten().any(|seen| seen.is_zeros.load(Relaxed)))
            .with(Flag::Watched, self.newest.holds(open.step));
        Ok((Finished::new(open.step, labels.n_components, record), (labels, charge)))
    }
}
