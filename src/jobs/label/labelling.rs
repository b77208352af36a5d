//! Turns tiles into bits, finished levels into pieces, and finished steps into labels.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::prelude::*;

use super::rule::Rule;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::input::field::{Field, Stored, WrittenTimes};
use crate::label::{Level, Marks, Plane, Step};
use crate::output::{Finished, Flag, Record};
use crate::pipeline::{Computation, Newest, Row, Tile};
use crate::resources::Charge;
use crate::store::Chunk;

pub(super) struct Labelling<'a> {
    pub rule: &'a Rule<'a>,
    pub written: &'a WrittenTimes,
    pub newest: &'a Newest<'a>,
    pub input_complete: bool,
    pub control: &'a Control,
}

pub(super) struct OpenStep {
    step: usize,
    planes: Vec<Mutex<(Plane, Charge)>>,
    levels: Vec<Mutex<Level>>,
    /// For each source but those that do not follow time.
    seen: Vec<Option<Seen>>,
    lacks_input: AtomicBool,
    /// For the levels that are labelled, and their number.
    charge: Mutex<(Charge, usize)>,
}

/// The signs that one variable of a step is not written yet.
struct Seen {
    /// If its time is the last with data: the index of its first element, and its axis of levels.
    last: Option<(Vec<usize>, Option<usize>)>,
    absent_cells: AtomicUsize,
    is_zeros: AtomicBool,
}

impl Seen {
    fn new(last: Option<(Vec<usize>, Option<usize>)>) -> Self {
        Self { last, absent_cells: 0.into(), is_zeros: true.into() }
    }

    /// Notes a row, and the half level after it. Says whether their values may be still to come.
    fn add(
        &self,
        field: &Field,
        rows: &[&Row],
        (level, must_look): (usize, bool),
        cells: &Range<usize>,
    ) -> Result<bool> {
        if rows[0].absent.is_some() {
            self.absent_cells.fetch_add(cells.len(), Relaxed);
        }
        let is_zeros = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all | byte) == 0;
        if self.is_zeros.load(Relaxed) && !rows[0].stored.chunks(256).all(is_zeros) {
            self.is_zeros.store(false, Relaxed);
        }
        let Some((origin, level_axis)) = self.last.as_ref().filter(|_| must_look) else {
            return Ok(false);
        };
        for (shift, row) in rows.iter().enumerate() {
            let mut position = origin.clone();
            position[field.axes.cell] = cells.start - field.first_cell;
            for (axis, by) in [(*level_axis, level), (field.axes.vertical, shift)] {
                position[axis.unwrap_or(0)] += axis.map_or(0, |_| by);
            }
            if row.absent.is_some() || field.awaits_values(&row.stored, position)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl OpenStep {
    /// Adds to a shortage of memory what the other levels will take, if they are like those so far.
    fn for_all_levels(&self, mut error: Error) -> Error {
        let (charge, count) = &*self.charge.lock();
        if let Error::Memory { needed, .. } = &mut error {
            let rest = charge.bytes() / (*count).max(1) * (self.levels.len() - count);
            *needed += (rest + rest / 8) as u64;
        }
        error
    }
}

impl Labelling<'_> {
    fn label_level(&self, open: &OpenStep, at: usize, mut marks: Marks) -> Result<()> {
        self.control.check()?;
        let (layout, criteria) = (self.rule.grid.layout(self.control)?, self.rule.criteria);
        let mut charge =
            self.control.ledger.charge(Level::peak_bytes(layout, &marks.foreground))?;
        let mask = Level::mask(layout, &mut marks, criteria);
        if criteria.smooths() {
            charge.set(Level::peak_bytes(layout, &marks.foreground))?;
        }
        let level = Level::of_marks(layout, marks, mask, criteria.connectivity);
        charge.set(level.bytes_until_numbered())?;
        *open.levels[at].lock() = level;
        open.planes[at].lock().1.set(0)?;
        let (all, count) = &mut *open.charge.lock();
        all.take_over(charge);
        *count += 1;
        Ok(())
    }

    /// Tests one row of a tile, and returns the level's marks if that completes it.
    fn add_row(
        &self,
        (number, open): (usize, &OpenStep),
        level: usize,
        tile: &Tile,
    ) -> Result<Option<Marks>> {
        let (rule, cells, n_cells) = (self.rule, &tile.cells, self.rule.grid.n_cells());
        let sources = &rule.variables.places[rule.variables.domains.of_cell(cells.start)];
        let of_source = |&source: &usize| {
            (tile.row(source, number, level, cells), tile.next_half(source, number, level, cells))
        };
        let (rows, mut stored): (Vec<_>, _) = (sources.iter().map(of_source).collect(), Vec::new());
        for ((row, next), &source) in rows.iter().zip(sources) {
            let both: Vec<_> = std::iter::once(row).chain(next).collect();
            for row in &both {
                row.file.valid.watch(&row.stored, self.control);
            }
            if let Some((seen, field)) =
                open.seen[source].as_ref().zip(rule.variables.fields().nth(source))
            {
                let must_look = !open.lacks_input.load(Relaxed);
                open.lacks_input
                    .fetch_or(seen.add(field, &both, (level, must_look), cells)?, Relaxed);
            }
            let tests = &rule.tests[source][row.file_number];
            stored.push(Stored { tests, rows: [&row.stored, &both[both.len() - 1].stored] });
        }
        if let Some(extremes) = &rule.extremes {
            extremes.watch(&stored[0].tests.decoding, stored[0].rows[0]);
        }
        let marks = rule.conditions.marks(&stored, rule.positions()?, cells)?;
        let mut plane = open.planes[level].lock();
        if plane.0.is_empty() {
            plane.1.set(n_cells / 8 * rule.bits_per_cell())?;
        }
        Ok(plane.0.add(marks, cells.start, cells.len(), n_cells))
    }
}

impl Computation for Labelling<'_> {
    type State = OpenStep;
    type Outcome = (Step, Charge);

    fn prepare(&self) -> Result<()> {
        let (layout, criteria) = (self.rule.grid.layout(self.control)?, self.rule.criteria);
        rayon::join(
            || layout.contacts(criteria.connectivity),
            || criteria.smooths().then(|| layout.all_keys()),
        );
        self.rule.positions().map(drop)
    }

    fn take_read(&self, source: usize, file: usize, index: &[usize]) -> Option<Chunk> {
        match source.checked_sub(1) {
            Some(other) => self.rule.variables.others[other].take_probed(file, index),
            None => self.written.take_probed(file, index),
        }
    }

    fn begin(&self, step: usize) -> OpenStep {
        let (lead, axes) = (self.rule.lead(), &self.rule.lead().axes);
        let is_last = self.written.is_last(axes.series_and_time(step));
        let own = Seen::new(is_last.then(|| (axes.position(step), axes.level())));
        let others = self.rule.variables.others.iter().map(|other| {
            let last = other.position(lead, step).filter(|at| other.is_last_written(at));
            let level_axis = other.levels.as_ref().map(|levels| levels.0);
            other.follows_time().then(|| Seen::new(last.map(|origin| (origin, level_axis))))
        });
        let blank = |_| Mutex::new((Plane::default(), self.control.ledger.nothing()));
        OpenStep {
            step,
            planes: (0..axes.n_levels()).map(blank).collect(),
            levels: (0..axes.n_levels()).map(|_| Mutex::default()).collect(),
            seen: std::iter::once(Some(own)).chain(others).collect(),
            lacks_input: false.into(),
            charge: Mutex::new((self.control.ledger.nothing(), 0)),
        }
    }

    fn add(&self, steps: &[OpenStep], tile: Tile) -> Result<()> {
        let add_row = |row: usize| {
            let (number, level) = (row / tile.rows.len(), tile.rows.start + row % tile.rows.len());
            let whole = self.add_row((number, &steps[number]), level, &tile).transpose()?;
            Some(whole.map(|marks| (&steps[number], level, marks)))
        };
        let whole: Vec<_> = (0..steps.len() * tile.rows.len())
            .into_par_iter()
            .with_min_len((1 << 18) / tile.cells.len() + 1)
            .filter_map(add_row)
            .collect::<Result<_>>()?;
        drop(tile);
        whole.into_par_iter().try_for_each(|(open, level, marks)| {
            self.label_level(open, level, marks).map_err(|error| open.for_all_levels(error))
        })
    }

    fn finish(&self, open: OpenStep) -> Result<(Finished, Self::Outcome)> {
        let n_levels = open.levels.len();
        let levels = open.levels.into_iter().map(Mutex::into_inner).collect();
        let labels = Step::new(levels, self.rule.minimum)?;
        let mut charge = open.charge.into_inner().0;
        charge.set(labels.bytes())?;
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
        let record = Record::of(labels.digest())
            .with(Flag::Provisional, is_provisional)
            .with(Flag::Zeros, open.seen.iter().flatten().any(|seen| seen.is_zeros.load(Relaxed)))
            .with(Flag::Watched, self.newest.holds(open.step));
        Ok((Finished::new(open.step, labels.n_components, record), (labels, charge)))
    }
}
