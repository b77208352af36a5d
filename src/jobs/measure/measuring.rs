//! Feeds tiles of labels and variables to the sums of their strips.
//!
//! The labels are the first source, and the variables follow. Those that count in the components'
//! own cells come beside the labels; those that count in footprints come after all levels.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rayon::prelude::*;

use crate::control::Control;
use crate::error::Result;
use crate::input::cf::Decoding;
use crate::input::field::{Aligned, Reach, Taken};
use crate::measure::{Measured, STRIP, Shapes, StripSums};
use crate::number::Number;
use crate::output::labels::LabelStore;
use crate::output::{Finished, Flag, Record};
use crate::pipeline::{Computation, Demands, Newest, Row, Source, Tile};
use crate::resources::{Charge, Shared};
use crate::store::{Chunk, Values, overlap, view, with_number};

#[derive(Clone, Copy)]
pub(super) struct Measuring<'a> {
    pub labels: &'a LabelStore,
    pub variables: &'a [Aligned],
    pub shapes: &'a Shapes<'a>,
    pub newest: &'a Newest<'a>,
    pub control: &'a Control,
}

pub(super) struct OpenStep {
    step: usize,
    /// Each is made when its first tile comes.
    strips: Vec<Mutex<(Option<StripSums>, Charge)>>,
    /// For each variable, whether its absent chunks may yet be written.
    may_grow: Vec<bool>,
    lacks_input: AtomicBool,
}

fn decoded(row: &Row) -> Vec<f64> {
    row.file.decoding.values(&Values::of(row.stored.to_vec()))
}

/// The values of a row, or their mean with those of the half level after it.
fn on_full_level(row: &Row, next: Option<&Row>) -> Vec<f64> {
    let mut values = decoded(row);
    for (value, next) in values.iter_mut().zip(next.map(decoded).unwrap_or_default()) {
        *value = row.file.decoding.mean([*value, next]);
    }
    values
}

impl<'a> Measuring<'a> {
    pub fn sources(&self) -> Vec<Source<'a>> {
        let labels = &self.labels.field;
        let mut next_row = labels.axes.n_levels();
        let mut sources = vec![Source::stepping(labels, 0..next_row)];
        // The labels have a hash of their own, which a copy of them keeps.
        sources[0].is_recorded = false;
        for variable in self.variables {
            let n_rows = variable.levels.as_ref().map_or(1, |(_, levels)| levels.len());
            let first_row = if variable.reach == Reach::Cells { 0 } else { next_row };
            next_row = next_row.max(first_row + n_rows);
            sources.push(Source::aligned(variable, labels, first_row..first_row + n_rows));
        }
        let earlier = self.variables.iter().map(|variable| variable.earlier.as_ref());
        Source::with_earlier(sources, std::iter::once(None).chain(earlier))
    }

    pub fn demands(&self, output_is_far: bool) -> Demands {
        let (n_levels, n_cells) =
            (self.labels.field.axes.n_levels(), self.labels.field.axes.n_cells());
        let most_rows =
            self.labels.progress.counts.iter().max().map_or(0, |&count| count.max(0) as usize);
        let rows = most_rows.saturating_mul(600 + 100 * self.variables.len());
        Demands {
            step: rows.saturating_add(n_cells * n_levels.min(16) / 2),
            object: self.shapes.bytes_for(0),
            output_is_far,
            ordered_strips: Some(STRIP),
            ..Demands::default()
        }
    }

    /// The number of variables before a place in their list, each counted once for all its domains.
    fn column_of(&self, place: usize) -> usize {
        self.variables[..place].iter().filter(|variable| variable.field.first_cell == 0).count()
    }

    fn add_row(
        &self,
        open: &OpenStep,
        number: usize,
        tile: &Tile,
        row: usize,
        cells: &Range<usize>,
        sums: &mut StripSums,
    ) -> Result<()> {
        let mut groups = None;
        if tile.has(0) {
            let labels = tile.row(0, number, row, cells);
            self.labels.check_absent(open.step, labels.absent.as_deref())?;
            groups = sums.add_labels(row, &view(&labels.stored));
        }
        for (at, variable) in self.variables.iter().enumerate().filter(|(at, _)| tile.has(at + 1)) {
            let own = overlap(cells, &variable.field.cells());
            if own.is_empty() {
                continue;
            }
            let (values, next) =
                (tile.row(at + 1, number, row, &own), tile.next_half(at + 1, number, row, &own));
            for values in std::iter::once(&values).chain(&next) {
                open.lacks_input.fetch_or(values.absent.is_some() && open.may_grow[at], Relaxed);
                values.file.valid.watch(&values.stored, self.control);
            }
            let (column, areas, decoding) =
                (self.column_of(at + 1) - 1, self.shapes.areas(cells), &values.file.decoding);
            let is_in_cells = variable.reach == Reach::Cells;
            if is_in_cells && groups.is_none() {
                continue;
            }
            let is_as_stored = next.is_none() && variable.earlier.is_none();
            if let Some(groups) =
                groups.as_ref().filter(|_| is_in_cells && is_as_stored && own == *cells)
            {
                with_number!(decoding.dtype, T => {
                    let stored = view::<T>(&values.stored);
                    let value = |cell: usize| Number::to_f64(stored[cell]);
                    if decoding.is_plain() {
                        sums.add(column, Some(groups), |summary, cell| {
                            summary.add(Decoding::plain_value(value(cell)), areas[cell]);
                        });
                    } else {
                        sums.add(column, Some(groups), |summary, cell| {
                            summary.add(decoding.value(value(cell)), areas[cell]);
                        });
                    }
                });
                continue;
            }
            let (skipped, groups) =
                (own.start - cells.start, groups.as_ref().filter(|_| is_in_cells));
            if let Some(next) = next.as_ref().filter(|_| variable.taken == Taken::Heights) {
                let (values, next) = (decoded(&values), decoded(next));
                sums.add(column, groups, |summary, cell| {
                    let at = cell.wrapping_sub(skipped);
                    if let Some((&value, &next)) = values.get(at).zip(next.get(at)) {
                        summary.add_layer([value, next], areas[cell]);
                    }
                });
                continue;
            }
            let mut values = on_full_level(&values, next.as_ref());
            if let Some((source, earlier)) = tile.earlier(at + 1) {
                let hours = earlier.hours(open.step);
                let next = tile.next_half(source, number, row, &own);
                let before = on_full_level(&tile.row(source, number, row, &own), next.as_ref());
                for (value, before) in values.iter_mut().zip(before) {
                    *value = decoding.rate([before, *value], hours);
                }
            }
            sums.add(column, groups, |summary, cell| {
                if let Some(&value) = values.get(cell.wrapping_sub(skipped)) {
                    summary.add(value, areas[cell]);
                }
            });
        }
        Ok(())
    }
}

impl Computation for Measuring<'_> {
    type State = OpenStep;
    type Outcome = (Measured, Charge);

    fn reads(&self, step: usize) -> bool {
        self.labels.progress.counts[step] > 0
    }

    fn take_read(&self, source: usize, file: usize, index: &[usize]) -> Option<Chunk> {
        self.variables[source.checked_sub(1)?].take_probed(file, index)
    }

    fn begin(&self, step: usize) -> OpenStep {
        let labels = &self.labels.field;
        let may_grow = |variable: &Aligned| {
            variable.position(labels, step).is_some_and(|at| variable.is_last_written(&at))
        };
        let blank = |_| Mutex::new((None, self.control.ledger.nothing()));
        OpenStep {
            step,
            strips: (0..labels.axes.n_cells().div_ceil(STRIP)).map(blank).collect(),
            may_grow: self.variables.iter().map(may_grow).collect(),
            lacks_input: false.into(),
        }
    }

    fn add(&self, steps: &[OpenStep], tile: Tile) -> Result<()> {
        let strips = tile.strips(STRIP);
        steps.par_iter().enumerate().shared(1).try_for_each(|(number, open)| {
            strips.par_iter().shared(1).try_for_each(|(strip, cells)| {
                let (sums, charge) = &mut *open.strips[*strip].lock();
                let sums = sums
                    .get_or_insert_with(|| StripSums::new(self.column_of(self.variables.len())));
                tile.rows.clone().try_for_each(|row| {
                    self.add_row(open, number, &tile, row, cells, sums)?;
                    charge.set(charge.bytes().max(sums.bytes()))
                })
            })
        })
    }

    fn finish(&self, open: OpenStep) -> Result<(Finished, Self::Outcome)> {
        let (step, count) = (open.step, self.labels.progress.counts[open.step] as usize);
        let (strips, charges): (Vec<_>, Vec<_>) =
            open.strips.into_iter().map(Mutex::into_inner).unzip();
        let strips: Vec<_> = strips.into_iter().flatten().collect();
        let highest = strips.iter().map(StripSums::highest_label).max().unwrap_or(0);
        // A count that the strips do not bear out is damage, and no reason to ask for memory.
        let is_counted = self.labels.is_counted;
        if is_counted
            && (highest != count || strips.iter().map(StripSums::n_labels).sum::<usize>() < count)
        {
            return Err(self.labels.miscounted(step));
        }
        let mut charge = self.control.ledger.charge(highest * (16 + 32 * self.variables.len()))?;
        let measured = Measured::of(strips, highest);
        if is_counted && !measured.is_gapless() {
            return Err(self.labels.miscounted(step));
        }
        let progress = &self.labels.progress;
        let may_change = progress.provisional.contains(&step) && !progress.is_gap(step);
        let is_provisional = open.lacks_input.into_inner() || may_change;
        drop(charges);
        charge.set(measured.bytes())?;
        // The table adds the outcome.
        let is_watched = !self.variables.is_empty() && self.newest.holds(step);
        let record =
            Record::of(0).with(Flag::Provisional, is_provisional).with(Flag::Watched, is_watched);
        Ok((Finished::new(step, highest as u32, record), (measured, charge)))
    }
}
