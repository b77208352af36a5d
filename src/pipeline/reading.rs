//! Turns input chunks into bits, finished levels into pieces, and finished steps into labels.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::prelude::*;

use super::plan::Batch;
use super::sync::Permit;
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::cf::Axes;
use crate::input::field::{Extremes, Field, Threshold, WrittenTimes};
use crate::input::grid::Grid;
use crate::label::Criteria;
use crate::label::{Level, Minimum, Step};
use crate::output::labels::Finished;
use crate::store::{Fetched, overlap};

pub(crate) struct Reader<'a> {
    pub field: &'a Field,
    pub written: &'a WrittenTimes,
    pub extremes: Extremes,
    grid: &'a Grid,
    criteria: &'a Criteria,
    minimum: Minimum<'a>,
    /// For each part, since each file may be packed in its own way.
    thresholds: Vec<Threshold>,
    control: &'a Control,
}

pub(crate) struct Labelled {
    pub labels: Step,
    pub finished: Finished,
    _permit: Option<Permit>,
}

pub(crate) struct OpenBatch {
    pub part: usize,
    steps: Vec<OpenStep>,
}

struct OpenStep {
    step: usize,
    origin: Vec<usize>,
    planes: Vec<Mutex<Plane>>,
    levels: Mutex<Levels>,
    lacks_input: AtomicBool,
    absent_cells: AtomicUsize,
}

/// The foreground of one level, while its chunks come in.
#[derive(Default)]
struct Plane {
    bits: Vec<u64>,
    cells: usize,
}

struct Levels {
    done: Vec<(usize, Level)>,
    permit: Option<Permit>,
}

impl OpenBatch {
    pub fn new(batch: Batch, permits: Vec<Permit>, axes: &Axes) -> Self {
        let open = |((step, origin), permit)| OpenStep {
            step,
            origin,
            planes: (0..axes.n_levels()).map(|_| Mutex::default()).collect(),
            levels: Mutex::new(Levels { done: Vec::new(), permit: Some(permit) }),
            lacks_input: false.into(),
            absent_cells: 0.into(),
        };
        Self { part: batch.part, steps: batch.steps.into_iter().zip(permits).map(open).collect() }
    }
}

impl Plane {
    /// Adds the bits of `len` cells from `start` on, and gives up the plane if it is whole.
    fn add(
        &mut self,
        bits: Vec<u64>,
        start: usize,
        len: usize,
        n_cells: usize,
    ) -> Option<Vec<u64>> {
        if len == n_cells {
            return Some(bits);
        }
        if self.bits.is_empty() {
            self.bits = vec![0; n_cells.div_ceil(64)];
        }
        let (words, shift) = (&mut self.bits[start / 64..], start % 64);
        words.iter_mut().zip(&bits).for_each(|(word, bits)| *word |= bits << shift);
        if shift > 0 {
            words[1..].iter_mut().zip(&bits).for_each(|(word, bits)| *word |= bits >> (64 - shift));
        }
        self.cells += len;
        (self.cells == n_cells).then(|| std::mem::take(&mut self.bits))
    }
}

impl<'a> Reader<'a> {
    pub fn new(
        field: &'a Field,
        grid: &'a Grid,
        criteria: &'a Criteria,
        minimum: Minimum<'a>,
        written: &'a WrittenTimes,
        control: &'a Control,
    ) -> Self {
        let thresholds =
            field.files.iter().map(|part| Threshold::new(&part.decoding, criteria)).collect();
        Self {
            field,
            written,
            extremes: Extremes::new(criteria.threshold),
            grid,
            criteria,
            minimum,
            thresholds,
            control,
        }
    }

    /// Takes in one chunk, and hands each step that it completes to `emit`.
    pub fn absorb(
        &self,
        batch: &OpenBatch,
        index: &[usize],
        fetched: Fetched,
        emit: &(dyn Fn(Labelled) -> Result<()> + Sync),
    ) -> Result<()> {
        let (axes, part, first_level) =
            (&self.field.axes, &self.field.files[batch.part], self.field.first_level);
        let (array, chunk) = (&part.array, part.array.decode(index, fetched)?);
        let cells = array.extent(axes.cell, index[axes.cell]);
        let chosen = first_level..first_level + axes.n_levels();
        let levels = axes.level().map_or(first_level..first_level + 1, |axis| {
            overlap(&array.extent(axis, index[axis]), &chosen)
        });

        let threshold_row = |row: usize| {
            let (step, level) =
                (&batch.steps[row / levels.len()], levels.start + row % levels.len());
            let mut start = step.origin.clone();
            if let Some(axis) = axes.level() {
                start[axis] = level;
            }
            start.iter_mut().zip(&array.chunks).for_each(|(at, len)| *at %= len);
            let stored = chunk.row(array.dtype, &start, axes.cell, cells.len());
            let is_last = step.step / axes.steps_per_time() + 1 == self.written.end;
            if chunk.is_absent {
                step.absent_cells.fetch_add(cells.len(), Relaxed);
            }
            if is_last && !step.lacks_input.load(Relaxed) {
                let mut position = axes.position(step.step);
                position[axes.cell] = cells.start;
                if let Some(axis) = axes.level() {
                    position[axis] = level - first_level;
                }
                step.lacks_input.fetch_or(
                    chunk.is_absent || self.field.awaits_values(&stored, position)?,
                    Relaxed,
                );
            }
            self.extremes.watch(&part.decoding, &stored);
            let mut bits = vec![0; cells.len().div_ceil(64)];
            self.thresholds[batch.part].apply(&stored, &mut bits);
            let whole = step.planes[level - first_level].lock().add(
                bits,
                cells.start,
                cells.len(),
                axes.n_cells(),
            );
            Ok(whole.map(|bits| (step, level, bits)))
        };
        let rows = batch.steps.len() * levels.len();
        let whole: Vec<_> = (0..rows)
            .into_par_iter()
            .with_min_len((1 << 18) / cells.len() + 1)
            .filter_map(|row| threshold_row(row).transpose())
            .collect::<Result<_>>()?;
        drop(chunk);
        self.control.advance(rows * cells.len());
        whole
            .into_par_iter()
            .try_for_each(|(step, level, bits)| self.label(step, level, bits)?.map_or(Ok(()), emit))
    }

    fn label(&self, step: &OpenStep, level: usize, bits: Vec<u64>) -> Result<Option<Labelled>> {
        self.control.check()?;
        let labelled = Level::new(&self.grid.layout, bits, self.criteria.connectivity);
        let (mut done, permit) = {
            let mut levels = step.levels.lock();
            levels.done.push((level, labelled));
            if levels.done.len() < step.planes.len() {
                return Ok(None);
            }
            (std::mem::take(&mut levels.done), levels.permit.take())
        };
        done.sort_unstable_by_key(|&(level, _)| level);
        let labels = Step::new(done.into_iter().map(|(_, level)| level).collect(), self.minimum)?;
        let absent_cells = step.absent_cells.load(Relaxed);
        let finished = Finished {
            step: step.step,
            n_components: labels.n_components,
            is_provisional: step.lacks_input.load(Relaxed),
            saw_absence: absent_cells > 0,
        };
        if absent_cells == step.planes.len() * self.grid.n_cells()
            && !finished.is_provisional
            && !self.written.is_declared
        {
            self.control.warn(WarningKind::Input, "some steps have no stored chunk, and were labelled as fill values for good; if they are \
                 still to be written, label again with --overwrite afterwards");
        }
        Ok(Some(Labelled { labels, finished, _permit: permit }))
    }
}
