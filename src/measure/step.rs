//! Measures the components of one step.
//!
//! The cells are cut into strips. Each strip keeps its own sums while the levels pass by, and the
//! strips are added up in order, so results do not depend on the threads or on any chunking.

use std::ops::Range;

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::shapes::{Shape, Shapes};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::input::cf::Decoding;
use crate::input::field::{Aligned, Reach};
use crate::input::field::{Slab, SlabReader};
use crate::mesh::{Columns, Footprints};
use crate::number::Number;
use crate::output::labels::LabelStore;
use crate::resources::Workers;
use crate::simd::{accelerated, between, ones, pack};
use crate::store::{view, with_number};

pub(crate) const STRIP: usize = 1 << 14;

/// Sums for the labels that one strip has met.
pub(crate) type Tally<T> = FxHashMap<u32, T>;

#[derive(Clone, Copy)]
pub(crate) struct Volume {
    pub cells: u64,
    pub levels: [u32; 2],
}

impl Default for Volume {
    fn default() -> Self {
        Self { cells: 0, levels: [u32::MAX, 0] }
    }
}

impl Volume {
    fn merge(&mut self, other: &Self) {
        self.cells += other.cells;
        self.levels = [self.levels[0].min(other.levels[0]), self.levels[1].max(other.levels[1])];
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub least: f64,
    pub most: f64,
    pub integral: f64,
    pub area: f64,
}

impl Default for Summary {
    fn default() -> Self {
        Self { least: f64::INFINITY, most: f64::NEG_INFINITY, integral: 0.0, area: 0.0 }
    }
}

impl Summary {
    #[inline(always)]
    fn add(&mut self, value: f64, area: f64) {
        if !value.is_nan() {
            self.merge(&Self { least: value, most: value, integral: value * area, area });
        }
    }

    #[inline(always)]
    fn merge(&mut self, other: &Self) {
        self.least = if other.least < self.least { other.least } else { self.least };
        self.most = if other.most > self.most { other.most } else { self.most };
        self.integral += other.integral;
        self.area += other.area;
    }
}

/// Each list has one entry for each component, in label order.
pub(crate) struct Measured {
    pub volumes: Vec<Volume>,
    pub shapes: Vec<Shape>,
    pub summaries: Vec<Vec<Summary>>,
    /// Whether a variable has chunks that may yet be written.
    pub lacks_input: bool,
}

pub(crate) struct Measurer<'a> {
    pub labels: (&'a LabelStore, SlabReader<'a>),
    pub variables: Vec<(&'a Aligned, SlabReader<'a>)>,
    pub shapes: &'a Shapes<'a>,
    pub slab_levels: usize,
    pub workers: &'a Workers,
    pub control: &'a Control,
}

struct Strip {
    cells: Range<usize>,
    volumes: Tally<Volume>,
    summaries: Vec<Tally<Summary>>,
}

impl Measurer<'_> {
    pub fn measure(&self, step: usize) -> Result<Measured> {
        let (labels, label_reader) = &self.labels;
        let (axes, count) = (&labels.field.axes, labels.counts[step] as usize);
        let mut measured = Measured {
            volumes: Vec::new(),
            shapes: Vec::new(),
            summaries: Vec::new(),
            lacks_input: false,
        };
        if count == 0 {
            self.control.advance(axes.n_levels());
            return Ok(measured);
        }
        let new_strip = |start: usize| {
            let cells = start..axes.n_cells().min(start + STRIP);
            (
                Columns::new(cells.len()),
                Strip {
                    cells,
                    volumes: Tally::default(),
                    summaries: vec![Tally::default(); self.variables.len()],
                },
            )
        };
        let (mut columns, mut strips): (Vec<_>, Vec<_>) =
            (0..axes.n_cells()).step_by(STRIP).map(new_strip).unzip();
        let slabs = |n_levels: usize| {
            (0..n_levels)
                .step_by(self.slab_levels)
                .map(move |first| first..n_levels.min(first + self.slab_levels))
        };
        let with_reach = |reach| {
            (0..self.variables.len()).filter(move |&at| self.variables[at].0.reach == reach)
        };
        let mut read = |at: usize, levels: &Range<usize>| -> Result<(usize, Slab)> {
            let (variable, reader) = &self.variables[at];
            let position = variable.position(labels, step).unwrap_or_default();
            let may_grow = variable.is_last_written(&position);
            let slab = reader.read(position, variable.level, levels.clone(), self.workers)?;
            measured.lacks_input |= may_grow && slab.absent.is_some();
            Ok((at, slab))
        };

        for levels in slabs(axes.n_levels()) {
            self.control.check()?;
            let slab = labels.read(label_reader, step, levels.clone(), self.workers)?;
            let values =
                with_reach(Reach::Cells).map(|at| read(at, &levels)).collect::<Result<Vec<_>>>()?;
            let add = |(strip, columns): (&mut Strip, &mut Columns)| {
                levels
                    .clone()
                    .for_each(|level| self.add_level(strip, columns, level, &slab, &values));
            };
            self.workers.0.install(|| strips.par_iter_mut().zip(&mut columns).for_each(add));
            self.control.advance(levels.len());
        }
        let footprints: Vec<Footprints> =
            self.workers.0.install(|| columns.into_par_iter().map(Columns::finish).collect());
        for at in with_reach(Reach::Footprint) {
            let variable = self.variables[at].0;
            for levels in slabs(variable.level.map_or(1, |axis| variable.field.axes.shape[axis])) {
                self.control.check()?;
                let (_, slab) = read(at, &levels)?;
                let add = |(strip, footprints)| {
                    self.add_columns(strip, footprints, at, &slab, levels.clone());
                };
                self.workers.0.install(|| strips.par_iter_mut().zip(&footprints).for_each(add));
            }
        }

        let mut met = strips.iter().flat_map(|strip| strip.volumes.keys());
        let damaged = || {
            Error::damaged(
                format_args!("step {step} of {}", labels.group()),
                format_args!(
                    "its labels are not 1 to {count}, as in a store that was cut with xarray"
                ),
            )
        };
        if met.clone().count() < count || met.any(|&label| label as usize > count) {
            return Err(damaged());
        }
        measured.volumes = total(strips.iter().map(|strip| &strip.volumes), count, Volume::merge);
        if measured.volumes.iter().any(|volume| volume.cells == 0) {
            return Err(damaged());
        }
        let of_variable = |at: usize| {
            total(strips.iter().map(|strip| &strip.summaries[at]), count, Summary::merge)
        };
        measured.summaries = (0..self.variables.len()).map(of_variable).collect();
        drop(strips);
        measured.shapes = self.workers.0.install(|| self.shapes.of(&footprints, count));
        Ok(measured)
    }

    fn areas(&self, cells: &Range<usize>) -> &[f64] {
        static UNKNOWN: [f64; STRIP] = [f64::NAN; STRIP];
        self.shapes.areas.map_or(&UNKNOWN[..cells.len()], |areas| &areas[cells.clone()])
    }

    fn decoding(&self, at: usize, slab: &Slab) -> &Decoding {
        &self.variables[at].0.field.files[slab.file].decoding
    }

    fn add_level(
        &self,
        strip: &mut Strip,
        columns: &mut Columns,
        level: usize,
        labels: &Slab,
        values: &[(usize, Slab)],
    ) {
        let row = labels.row(level, &strip.cells);
        let labels = view::<u32>(&row);
        let groups = group_by_label(&labels);
        if groups.is_empty() {
            return;
        }
        columns.add_level(&labels);
        for same in groups.chunk_by(|a, b| a.label == b.label) {
            let cells = same.iter().map(|group| u64::from(group.count)).sum();
            strip
                .volumes
                .entry(same[0].label)
                .or_default()
                .merge(&Volume { cells, levels: [level as u32; 2] });
        }
        for (at, slab) in values {
            let (stored, decoding, areas) =
                (slab.row(level, &strip.cells), self.decoding(*at, slab), self.areas(&strip.cells));
            let summaries = &mut strip.summaries[*at];
            with_number!(decoding.dtype, T => {
                let stored = view::<T>(&stored);
                let value = |cell: usize| Number::to_f64(stored[cell]);
                if decoding.is_identity() {
                    summarise(&groups, areas, value, summaries);
                } else {
                    summarise(&groups, areas, |cell| decoding.value(value(cell)), summaries);
                }
            });
        }
    }

    fn add_columns(
        &self,
        strip: &mut Strip,
        footprints: &Footprints,
        at: usize,
        slab: &Slab,
        levels: Range<usize>,
    ) {
        for level in levels {
            let stored = crate::store::Values::of(slab.row(level, &strip.cells).into_owned());
            let values = self.decoding(at, slab).values(&stored);
            for (cell, (&value, &area)) in values.iter().zip(self.areas(&strip.cells)).enumerate() {
                for &label in footprints.at(cell) {
                    strip.summaries[at].entry(label).or_default().add(value, area);
                }
            }
        }
    }
}

/// The cells with one label among 64 in a row.
struct Group {
    label: u32,
    count: u32,
    first_cell: usize,
    bits: u64,
}

fn group_by_label(labels: &[u32]) -> Vec<Group> {
    let (mut foreground, mut groups) = ([0; STRIP / 64], Vec::with_capacity(STRIP / 32));
    between(labels, 1, u32::MAX, &mut foreground);
    accelerated(
        #[inline(always)]
        || {
            for (word, (labels, mut left)) in labels.chunks(64).zip(foreground).enumerate() {
                while left != 0 {
                    let (label, mut is_same) = (labels[left.trailing_zeros() as usize], [0; 64]);
                    match <&[u32; 64]>::try_from(labels) {
                        Ok(whole) => {
                            (0..64).for_each(|at| is_same[at] = u8::from(whole[at] == label));
                        }
                        Err(_) => is_same
                            .iter_mut()
                            .zip(labels)
                            .for_each(|(flag, &other)| *flag = u8::from(other == label)),
                    }
                    let bits = pack(&is_same);
                    groups.push(Group {
                        label,
                        count: bits.count_ones(),
                        first_cell: 64 * word,
                        bits,
                    });
                    left &= !bits;
                }
            }
        },
    );
    groups
}

#[inline(always)]
fn summarise(
    groups: &[Group],
    areas: &[f64],
    value: impl Fn(usize) -> f64,
    summaries: &mut Tally<Summary>,
) {
    accelerated(
        #[inline(always)]
        || {
            for same in groups.chunk_by(|a, b| a.label == b.label) {
                let mut summary = Summary::default();
                for group in same {
                    for bit in ones(group.bits) {
                        summary.add(value(group.first_cell + bit), areas[group.first_cell + bit]);
                    }
                }
                summaries.entry(same[0].label).or_default().merge(&summary);
            }
        },
    );
}

/// Adds up the strips, in order, into one entry for each of the labels 1 to `count`.
pub(crate) fn total<'a, T: Default + Clone + 'a>(
    strips: impl Iterator<Item = &'a Tally<T>>,
    count: usize,
    merge: impl Fn(&mut T, &T),
) -> Vec<T> {
    let mut totals = vec![T::default(); count];
    for (&label, part) in strips.flatten() {
        merge(&mut totals[label as usize - 1], part);
    }
    totals
}
