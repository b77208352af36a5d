//! The tables `objects` and `links`, whose parts are named after their first steps.

use std::collections::BTreeSet;
use std::ops::Range;

use rayon::prelude::*;

use super::state::State;
use super::tables::{File, OF_OBJECTS, OF_VELOCITY, Tables, counts, floats};
use crate::error::{Error, Result, invalid};
use crate::output::table::parquet::{Cells, Column};
use crate::track::{Link, Overlap, Velocity};

pub(super) const OBJECTS: &str = "objects";
pub(super) const LINKS: &str = "links";
const OF_LINKS: [&str; 5] = ["step", "label", "earlier_step", "earlier_label", "shared_cells"];

/// Of both tables.
pub(super) fn keys(first_step: usize) -> [String; 2] {
    [OBJECTS, LINKS].map(|table| format!("{table}/part-{first_step:08}.parquet"))
}

/// The steps that are to be the next part. They become rows on the threads that encode them.
#[derive(Default)]
pub(super) struct StepRows {
    steps: Vec<(usize, StoredStep)>,
    /// At least those of the longer table.
    n_rows: usize,
}

impl StepRows {
    pub fn add(&mut self, step: usize, stored: StoredStep) {
        self.n_rows += stored.tracks.len().saturating_sub(1).max(stored.links.len());
        self.steps.push((step, stored));
    }

    pub fn len(&self) -> usize {
        self.n_rows
    }

    /// Takes out the rows from a step on.
    pub fn split_off(&mut self, step: usize) -> Self {
        let mut later = Self::default();
        for (step, stored) in self.steps.drain(self.steps.partition_point(|own| own.0 < step)..) {
            later.add(step, stored);
        }
        self.n_rows -= later.n_rows;
        later
    }

    /// `fill` appends the values that a step has in one of the columns.
    fn columns<const N: usize>(
        &self,
        names: [&str; N],
        fill: impl Fn(usize, usize, &StoredStep, &mut Vec<i64>) + Sync,
    ) -> Vec<Column> {
        let column = |(at, name)| {
            let mut values = Vec::with_capacity(self.n_rows);
            self.steps.iter().for_each(|(step, stored)| fill(at, *step, stored, &mut values));
            Column::plain(name, Cells::Count(values))
        };
        names.into_par_iter().enumerate().map(column).collect()
    }

    fn velocities(&self) -> [Column; 2] {
        [0, 1].map(|axis| {
            let mut values = Vec::with_capacity(self.n_rows);
            for (_, StoredStep { tracks, velocities, .. }) in &self.steps {
                let objects = velocities.iter().zip(tracks).filter(|own| *own.1 > 0);
                values.extend(objects.map(|own| own.0[axis]));
            }
            floats(OF_VELOCITY[axis], "m s-1", values)
        })
    }

    pub fn encode(self, tables: &Tables, first_step: usize) -> Result<[File; 2]> {
        let [objects, links] = keys(first_step);
        let of_objects = || {
            let mut columns =
                self.columns(OF_OBJECTS, |at, step, StoredStep { tracks, sizes, .. }, out| {
                    let labels = (1..tracks.len()).filter(|&label| tracks[label] > 0);
                    let row =
                        |label: usize| [step as u64, label as u64, tracks[label], sizes[label]];
                    out.extend(labels.map(|label| row(label)[at] as i64));
                });
            let steps = || columns[0].cells.integers().iter().map(|&step| step as usize);
            let coordinates: Vec<_> =
                tables.coordinates.iter().map(|one| one.at(steps())).collect();
            columns.splice(1..1, coordinates);
            columns.extend(tables.has_grid().then(|| self.velocities()).into_iter().flatten());
            tables.encode(objects, &columns)
        };
        let of_links = || {
            let columns = self.columns(OF_LINKS, |at, step, stored, out| {
                let row = |&Link { earlier_step, overlap: Overlap { shared, earlier, later } }| {
                    [step as u64, later.into(), earlier_step as u64, earlier.into(), shared]
                };
                out.extend(stored.links.iter().map(|link| row(link)[at] as i64));
            });
            tables.encode(links, &columns)
        };
        let both = rayon::join(of_objects, of_links);
        Ok([both.0?, both.1?])
    }
}

/// Fails if steps were tracked at other times or members than the labels have. That is all that
/// labels in memory can show.
pub(super) fn check_coordinates(
    tables: &Tables,
    state: &State,
    wanted: &Range<usize>,
) -> Result<()> {
    for span in state.spans().filter(|span| span.start < wanted.end && wanted.start < span.end) {
        let [key, _] = keys(span.start);
        // What either side merely counts says nothing of the other's values.
        for coordinate in tables.coordinates.iter().filter(|one| !one.is_index()) {
            let model = [Column::plain("step", Cells::Count(Vec::new())), coordinate.at(0..0)];
            let Ok(columns) = tables.load(&key, &model) else { continue };
            let steps = columns[0].cells.integers().iter().map(|&step| step as usize);
            let differs = |&(row, step): &(usize, usize)| {
                wanted.contains(&step) && columns[1].cells.hash_at(row) != coordinate.hash_at(step)
            };
            if let Some((_, step)) = steps.enumerate().find(differs) {
                return Err(invalid!(
                    "step {step} of the labels has another `{}` than in {}; pass all the labels \
                     that were tracked, and choose with --step",
                    model[1].name,
                    tables.store
                ));
            }
        }
    }
    Ok(())
}

/// The steps that have objects in a part; none if it is lost or damaged.
pub(super) fn with_rows(tables: &Tables, first_step: usize) -> Result<BTreeSet<usize>> {
    match tables.load(&keys(first_step)[0], &counts(["step"], Default::default())) {
        Err(Error::Damaged { .. }) => Ok(BTreeSet::new()),
        part => Ok(part?[0].cells.integers().iter().map(|&step| step as usize).collect()),
    }
}

/// The rows of one step.
#[derive(Default)]
pub(super) struct StoredStep {
    /// By label, from 0.
    pub tracks: Vec<u64>,
    pub sizes: Vec<u64>,
    /// Empty without a grid.
    pub velocities: Vec<Velocity>,
    pub links: Vec<Link>,
}

/// Where the rows of one step are, in a table that is in the order of its steps.
fn span_of(columns: &[Column], step: usize) -> Range<usize> {
    let steps = columns.first().map_or(&[][..], |steps| steps.cells.integers());
    steps.partition_point(|&own| own < step as i64)
        ..steps.partition_point(|&own| own <= step as i64)
}

/// The first columns of those rows.
fn rows_of<const N: usize>(columns: &[Column], step: usize) -> impl Iterator<Item = [u64; N]> {
    let values: [&[i64]; N] =
        std::array::from_fn(|at| columns.get(at).map_or(&[][..], |one| one.cells.integers()));
    span_of(columns, step)
        .map(move |row| values.map(|column| column.get(row).map_or(0, |&value| value as u64)))
}

/// Shows each of the `wanted` steps to `visit`, and holds one part at a time.
pub(super) fn read(
    tables: &Tables,
    state: &State,
    wanted: Range<usize>,
    with_links: bool,
    mut visit: impl FnMut(usize, StoredStep) -> Result<()>,
) -> Result<()> {
    for span in state.spans().filter(|span| span.start < wanted.end && wanted.start < span.end) {
        let keys = keys(span.start);
        let mut model = counts(OF_OBJECTS, Default::default());
        let has_velocities = with_links && tables.has_grid();
        let velocities = OF_VELOCITY.into_iter().filter(|_| has_velocities);
        model.extend(velocities.map(|name| floats(name, "", Vec::new())));
        let objects = tables.load(&keys[0], &model)?;
        let links = with_links
            .then(|| tables.load(&keys[1], &counts(OF_LINKS, Default::default())))
            .transpose()?
            .unwrap_or_default();
        for step in crate::store::overlap(&span, &wanted) {
            let misfit = |at: usize| {
                tables.damaged(&keys[at], &format!("step {step} does not fit its labels"))
            };
            let rows: Vec<[u64; 4]> = rows_of(&objects, step).collect();
            let highest = rows.iter().map(|row| row[1]).max().unwrap_or(0);
            let (axes, progress) = (&tables.labels.field.axes, &tables.labels.progress);
            let count = (tables.is_counted() && progress.is_final(step))
                .then(|| progress.counts[step] as u64);
            let is_possible = highest <= (axes.n_levels() * axes.n_cells()) as u64;
            if count.map_or(!is_possible, |count| [highest, rows.len() as u64] != [count; 2]) {
                return Err(misfit(0));
            }
            let blank = vec![0; highest as usize + 1];
            let velocities = vec![[f64::NAN; 2]; if has_velocities { blank.len() } else { 0 }];
            let mut stored =
                StoredStep { tracks: blank.clone(), sizes: blank, velocities, links: Vec::new() };
            for ([_, label, track, size], row) in rows.into_iter().zip(span_of(&objects, step)) {
                (stored.tracks[label as usize], stored.sizes[label as usize]) = (track, size);
                if let Some(velocity) = stored.velocities.get_mut(label as usize) {
                    let value = |at: usize| objects[at].cells.floats().get(row).copied();
                    *velocity = [4, 5].map(|at| value(at).unwrap_or(f64::NAN));
                }
            }
            for [_, later, earlier_step, earlier, shared] in rows_of(&links, step) {
                if stored.sizes.get(later as usize).is_none_or(|&size| size == 0) {
                    return Err(misfit(1));
                }
                let overlap = Overlap { shared, earlier: earlier as u32, later: later as u32 };
                stored.links.push(Link { earlier_step: earlier_step as usize, overlap });
            }
            visit(step, stored)?;
        }
    }
    Ok(())
}
