//! Turns tiles into bits, finished levels into pieces, and finished steps into labels.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::prelude::*;

use crate::control::{Control, WarningKind};
use crate::cubulation::Connectivity;
use crate::error::{Error, Result};
use crate::input::field::{
    Extremes, Field, FieldFile, Order, Threshold, WrittenTimes, plausibility,
};
use crate::input::grid::Grid;
use crate::label::{Criteria, Level, Minimum, Plane, Step};
use crate::output::labels::Schema;
use crate::output::{Finished, Flag, Record};
use crate::pipeline::{Computation, Demands, Newest, Tile};
use crate::resources::Charge;
use crate::store::Chunk;

/// What all the steps of a job are labelled by.
pub(super) struct Rule<'a> {
    pub extremes: Extremes,
    field: &'a Field,
    grid: &'a Grid,
    connectivity: Connectivity,
    minimum: Minimum<'a>,
    /// For each file, since each may be packed in its own way.
    thresholds: Vec<Threshold>,
}

pub(super) struct Labelling<'a> {
    pub rule: &'a Rule<'a>,
    pub written: &'a WrittenTimes,
    pub newest: &'a Newest<'a>,
    pub input_complete: bool,
    pub control: &'a Control,
}

pub(super) struct OpenStep {
    step: usize,
    /// Of the times with data in its series.
    is_last: bool,
    planes: Vec<Mutex<(Plane, Charge)>>,
    levels: Vec<Mutex<Level>>,
    lacks_input: AtomicBool,
    absent_cells: AtomicUsize,
    is_zeros: AtomicBool,
    /// For the levels that are labelled, and their number.
    charge: Mutex<(Charge, usize)>,
}

/// `grid_bytes` is what the grid adds to the job.
pub(super) fn demands(
    schema: &Schema,
    grid_bytes: usize,
    output_is_remote: bool,
) -> Result<Demands> {
    let (axes, (painted, object_values)) = (&schema.field.axes, schema.chunk_and_object_values()?);
    Ok(Demands {
        fixed: grid_bytes,
        // Two bits a cell, and as much again for spans and pieces at the roughness of real clouds.
        step: axes.n_levels() * axes.n_cells() / 2 + 512 * axes.n_levels(),
        // Labelling the level that a tile completes, if a fifth of it is foreground.
        tile: 5 * axes.n_cells(),
        // Labels compress to a few percent.
        object: object_values / 2 + 8 * painted,
        output_is_remote,
        ordered_strips: None,
    })
}

impl<'a> Rule<'a> {
    pub fn new(field: &'a Field, grid: &'a Grid, criteria: &Criteria) -> Result<Self> {
        let threshold = |file: &FieldFile| Threshold::new(&file.decoding, criteria);
        Ok(Self {
            extremes: Extremes::new(criteria.threshold),
            field,
            grid,
            connectivity: criteria.connectivity,
            minimum: grid.minimum(criteria)?,
            thresholds: field.files.iter().map(threshold).collect(),
        })
    }

    /// Checks the files that hold these steps. The first has been checked before.
    pub fn check_cells(&self, steps: &[usize], control: &Control) -> Result<()> {
        let positions = steps.iter().map(|&step| self.field.axes.position(step));
        plausibility::check_later_cells(self.field, positions, Order::Grid(self.grid), control)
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
    fn label_level(&self, open: &OpenStep, at: usize, bits: Vec<u64>) -> Result<()> {
        self.control.check()?;
        let layout = self.rule.grid.layout(self.control)?;
        let mut charge = self.control.ledger.charge(Level::peak_bytes(layout, &bits))?;
        let level = Level::new(layout, bits, self.rule.connectivity);
        charge.set(level.bytes_until_numbered())?;
        *open.levels[at].lock() = level;
        open.planes[at].lock().1.set(0)?;
        let (all, count) = &mut *open.charge.lock();
        all.take_over(charge);
        *count += 1;
        Ok(())
    }

    /// Thresholds one row of a tile, and returns the level's foreground if that completes it.
    fn add_row(
        &self,
        (number, open): (usize, &OpenStep),
        level: usize,
        tile: &Tile,
    ) -> Result<Option<Vec<u64>>> {
        let (axes, cells) = (&self.rule.field.axes, &tile.cells);
        let row = tile.row(0, number, level, cells);
        if row.absent.is_some() {
            open.absent_cells.fetch_add(cells.len(), Relaxed);
        }
        if open.is_last && !open.lacks_input.load(Relaxed) {
            let mut position = axes.position(open.step);
            position[axes.cell] = cells.start;
            if let Some(axis) = axes.level() {
                position[axis] = level;
            }
            let lacks =
                row.absent.is_some() || self.rule.field.awaits_values(&row.stored, position)?;
            open.lacks_input.fetch_or(lacks, Relaxed);
        }
        let is_zeros = |bytes: &[u8]| bytes.iter().fold(0, |all, byte| all | byte) == 0;
        if open.is_zeros.load(Relaxed) && !row.stored.chunks(256).all(is_zeros) {
            open.is_zeros.store(false, Relaxed);
        }
        self.rule.extremes.watch(&row.file.decoding, &row.stored);
        row.file.valid.watch(&row.stored, self.control);
        let mut bits = vec![0; cells.len().div_ceil(64)];
        self.rule.thresholds[row.file_number].apply(&row.stored, &mut bits);
        let mut plane = open.planes[level].lock();
        if plane.0.is_empty() {
            plane.1.set(axes.n_cells() / 8)?;
        }
        Ok(plane.0.add(bits, cells.start, cells.len(), axes.n_cells()))
    }
}

impl Computation for Labelling<'_> {
    type State = OpenStep;
    type Outcome = (Step, Charge);

    fn prepare(&self) -> Result<()> {
        self.rule.grid.layout(self.control)?.contacts(self.rule.connectivity);
        Ok(())
    }

    fn take_read(&self, file: usize, index: &[usize]) -> Option<Chunk> {
        self.written.take_probed(file, index)
    }

    fn begin(&self, step: usize) -> OpenStep {
        let levels = || 0..self.rule.field.axes.n_levels();
        OpenStep {
            step,
            is_last: self.written.is_last(self.rule.field.axes.series_and_time(step)),
            planes: levels()
                .map(|_| Mutex::new((Plane::default(), self.control.ledger.nothing())))
                .collect(),
            levels: levels().map(|_| Mutex::default()).collect(),
            lacks_input: false.into(),
            absent_cells: 0.into(),
            is_zeros: true.into(),
            charge: Mutex::new((self.control.ledger.nothing(), 0)),
        }
    }

    fn add(&self, steps: &[OpenStep], tile: Tile) -> Result<()> {
        let add_row = |row: usize| {
            let (number, level) = (row / tile.rows.len(), tile.rows.start + row % tile.rows.len());
            let whole = self.add_row((number, &steps[number]), level, &tile).transpose()?;
            Some(whole.map(|bits| (&steps[number], level, bits)))
        };
        let whole: Vec<_> = (0..steps.len() * tile.rows.len())
            .into_par_iter()
            .with_min_len((1 << 18) / tile.cells.len() + 1)
            .filter_map(add_row)
            .collect::<Result<_>>()?;
        drop(tile);
        whole.into_par_iter().try_for_each(|(open, level, bits)| {
            self.label_level(open, level, bits).map_err(|error| open.for_all_levels(error))
        })
    }

    fn finish(&self, open: OpenStep) -> Result<(Finished, Self::Outcome)> {
        let n_values = open.levels.len() * self.rule.grid.n_cells();
        let levels = open.levels.into_iter().map(Mutex::into_inner).collect();
        let labels = Step::new(levels, self.rule.minimum)?;
        let mut charge = open.charge.into_inner().0;
        charge.set(labels.bytes())?;
        let is_provisional = open.lacks_input.into_inner();
        if open.absent_cells.into_inner() == n_values && !is_provisional && !self.input_complete {
            self.control.warn(
                WarningKind::Input,
                "some steps have no stored chunk, and were labelled as fill values; if they are \
                 still to be written, pass --recheck afterwards",
            );
        }
        let record = Record::of(labels.digest())
            .with(Flag::Provisional, is_provisional)
            .with(Flag::Zeros, open.is_zeros.into_inner())
            .with(Flag::Watched, self.newest.holds(open.step));
        Ok((Finished::new(open.step, labels.n_components, record), (labels, charge)))
    }
}
