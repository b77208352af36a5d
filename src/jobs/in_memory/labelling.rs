//! Turns arrays into marks for the driver of each step, and paints its labels.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ndarray::{ArrayD, IxDyn};
use rayon::prelude::*;

use super::Values;
use crate::control::Control;
use crate::error::{Error, Result, require};
use crate::input::cf::{Decoding, MAX_LEVELS};
use crate::input::field::{Conditions, Positions, Stored, Tests};
use crate::input::grid::Grid;
use crate::label::{Criteria, Driver, Marks};
use crate::mesh::Domains;
use crate::store::{Attributes, view};

/// Cells that one thread tests or paints at a time.
const SHARE: usize = 1 << 16;

/// An array at the time before each step, and the hours since as floats of 64 bits, one for each
/// step.
pub(crate) type EarlierValues<'a> = [Values<'a>; 2];

pub(crate) struct InMemory<'a> {
    /// One for each variable of the conditions, domain after domain.
    arrays: &'a [&'a Values<'a>],
    /// For each array with a rate. It is empty if none has one.
    earlier: &'a [Option<EarlierValues<'a>>],
    domains: Domains,
    tests: Vec<Tests>,
    conditions: Conditions,
    grid: &'a Grid,
    criteria: &'a Criteria,
    /// Of the labels.
    pub shape: Vec<usize>,
    /// Booleans that are true where all values count as missing.
    pub masked: Option<&'a Values<'a>>,
    /// Sees the bytes of all values, with the number of their array.
    pub watch: &'a (dyn Fn(usize, &[u8]) + Sync),
    /// Is told of each step that holds only missing values.
    pub on_missing: &'a (dyn Fn(usize) + Sync),
}

/// The shape that the arrays of all variables are broadcast to.
fn common_shape(
    arrays: &[&Values],
    conditions: &Conditions,
    domains: &Domains,
) -> Result<Vec<usize>> {
    let mut common = vec![1; arrays.iter().map(|array| array.shape().len()).max().unwrap_or(0)];
    let (mut layers, n_variables) = (Vec::new(), conditions.variables.len());
    for (at, (array, variable)) in
        arrays.iter().zip(conditions.variables.iter().cycle()).enumerate()
    {
        let (mut shape, name, n_cells) =
            (array.shape().to_vec(), &variable.name, domains.0[at / n_variables].cells);
        let whose = if domains.n_nests() > 0 {
            format!("domain {}", at / n_variables + 1)
        } else {
            "the grid".to_owned()
        };
        require!(
            shape.last() == Some(&n_cells),
            "the values have the shape {shape:?}, but {whose} has {n_cells} cells, which must be \
             the last axis"
        );
        shape.iter_mut().rev().take(1).for_each(|len| *len = domains.cells(domains.n_nests()).end);
        if variable.is_half {
            let axis = shape.len().saturating_sub(2);
            require!(
                shape.len() > 1 && shape[axis] > 1,
                "`{name}` has the shape {shape:?}, and no half levels before its cells"
            );
            shape[axis] -= 1;
            layers.push(shape[axis]);
        }
        for (all, &own) in common.iter_mut().rev().zip(shape.iter().rev()) {
            require!(
                *all == own || *all == 1 || own == 1,
                "`{name}` has the shape {:?}, which does not fit the others; for half levels use \
                 full({name})",
                array.shape()
            );
            *all = if own == 1 { *all } else { own };
        }
    }
    require!(
        layers.iter().all(|&len| len == common[common.len() - 2]),
        "a variable inside `full` needs one more level than the others"
    );
    Ok(common)
}

impl<'a> InMemory<'a> {
    /// `variable` is the name of the one with the threshold, if there is one.
    pub fn new(
        arrays: &'a [&'a Values<'a>],
        earlier: &'a [Option<EarlierValues<'a>>],
        variable: &str,
        grid: &'a Grid,
        criteria: &'a Criteria,
    ) -> Result<Self> {
        criteria.validate()?;
        let conditions = Conditions::new(variable, criteria)?;
        let tests = |array: &&Values| {
            Ok(Tests::new(&Decoding::new(array.dtype, &Attributes::default())?, criteria))
        };
        let tests = arrays.iter().map(tests).collect::<Result<Vec<_>>>()?;
        let (n_variables, mut domains) = (conditions.variables.len(), grid.domains());
        let has_earlier = |at: usize| earlier.get(at).is_some_and(Option::is_some);
        let firsts: Vec<_> = (0..n_variables).map(|at| (&tests[at], has_earlier(at))).collect();
        conditions.check(&firsts, grid)?;
        if arrays.len() == n_variables {
            domains = Domains::one(grid.n_cells(), None);
        }
        let (given, expected) = (arrays.len() / n_variables - 1, domains.n_nests());
        require!(
            given == expected,
            "the grid has {expected} nests, but values are given for {given}; pass one array for \
             each"
        );
        let shape = common_shape(arrays, &conditions, &domains)?;
        Ok(Self {
            arrays,
            earlier,
            domains,
            tests,
            conditions,
            grid,
            criteria,
            shape,
            masked: None,
            watch: &|_, _| (),
            on_missing: &|_| (),
        })
    }

    /// `index` has all axes but the last, and the cells are of one domain.
    fn marks(
        &self,
        index: &[usize],
        cells: &Range<usize>,
        positions: &Positions,
        has_values: &AtomicBool,
    ) -> Result<Marks> {
        let mut next = index.to_vec();
        next.iter_mut().rev().take(1).for_each(|level| *level += 1);
        let (domain, variables) = (self.domains.of_cell(cells.start), &self.conditions.variables);
        let (first, first_cell) = (domain * variables.len(), self.domains.cells(domain).start);
        let own = &(cells.start - first_cell..cells.end - first_cell);
        let rows_of = |array: &'a Values, number: usize| {
            let half = variables[number].is_half.then(|| array.bytes(&next, own));
            [array.bytes(index, own), half.unwrap_or_default()]
        };
        let rows = |number: usize| {
            let rows = rows_of(self.arrays[first + number], number);
            for row in &rows {
                (self.watch)(first + number, row);
            }
            let before = |[values, hours]: &'a EarlierValues| {
                (rows_of(values, number), view::<f64>(&hours.bytes(index, &(0..1)))[0])
            };
            (rows, self.earlier.get(first + number).and_then(Option::as_ref).map(before))
        };
        let (rows, mut stored): (Vec<_>, _) =
            ((0..variables.len()).map(rows).collect(), Vec::new());
        for (([a, b], before), tests) in rows.iter().zip(&self.tests[first..]) {
            let earlier =
                before.as_ref().map(|([a, b], hours)| (Stored::new(tests, [a, b]).into(), *hours));
            stored.push(Stored { earlier, ..Stored::new(tests, [a, b]) });
        }
        if !has_values.load(Relaxed) && self.conditions.knows_any(&stored, cells.len()) {
            has_values.store(true, Relaxed);
        }
        let mut marks = self.conditions.marks(&stored, positions, cells)?;
        if let Some(masked) = self.masked {
            let mut hidden = vec![0; marks.foreground.len()];
            crate::simd::between(&masked.bytes(index, cells), 1, u8::MAX, &mut hidden);
            marks.foreground.iter_mut().zip(&hidden).for_each(|(bits, hidden)| *bits &= !hidden);
            marks.missing.iter_mut().zip(&hidden).for_each(|(bits, hidden)| *bits |= hidden);
        }
        Ok(marks)
    }

    /// Fills a buffer in C order, and returns the number of components in each step.
    pub fn label(&self, control: &Control, out: &mut [u32]) -> Result<ArrayD<u32>> {
        let (Self { grid, criteria, shape, .. }, n_cells) = (self, self.grid.n_cells());
        let (steps, core) =
            shape.split_at(shape.len().saturating_sub(if criteria.per_level { 1 } else { 2 }));
        let n_levels = core.iter().product::<usize>() / n_cells;
        require!(
            (1..=MAX_LEVELS).contains(&n_levels),
            "there are {n_levels} levels, and Cubulus takes 1 to {MAX_LEVELS}"
        );
        let (minimum, layout, positions) =
            (grid.minimum(criteria)?, grid.layout(control)?, self.conditions.positions(grid)?);
        let cut = |cells: Range<usize>| {
            cells.clone().step_by(SHARE).map(move |first| first..cells.end.min(first + SHARE))
        };
        let shares: Vec<_> = (0..=self.domains.n_nests())
            .flat_map(|domain| cut(self.domains.cells(domain)))
            .collect();
        let label_row = |driver: &Driver, has_values: &AtomicBool, mut row: usize| {
            control.check()?;
            let level = row % n_levels;
            let mut index = shape[..shape.len() - 1].to_vec();
            for at in index.iter_mut().rev() {
                (*at, row) = (row % *at, row / *at);
            }
            shares.par_iter().try_for_each(|cells| {
                let marks = self.marks(&index, cells, &positions, has_values)?;
                let whole = driver.add(level, cells, marks)?;
                whole.map_or(Ok(()), |marks| driver.label(layout, level, marks))
            })
        };
        let label_step = |(step, out): (usize, &mut [u32])| {
            let driver = Driver::new(n_levels, n_cells, criteria, control);
            let rows = step * n_levels..(step + 1) * n_levels;
            let has_values = AtomicBool::new(false);
            rows.into_par_iter().try_for_each(|row| label_row(&driver, &has_values, row))?;
            if !has_values.into_inner() {
                (self.on_missing)(step);
            }
            let (labels, _charge) = driver.finish(minimum)?;
            out.par_chunks_mut(n_cells).enumerate().try_for_each(|(level, out)| {
                out.par_chunks_mut(SHARE).enumerate().for_each(|(at, out)| {
                    labels.paint(level, at * SHARE..at * SHARE + out.len(), out);
                });
                control.check()
            })?;
            Ok(labels.n_components)
        };
        let counts = out
            .par_chunks_mut(n_levels * n_cells)
            .enumerate()
            .map(label_step)
            .collect::<Result<Vec<u32>>>()?;
        ArrayD::from_shape_vec(IxDyn(steps), counts)
            .map_err(|error| Error::Internal(error.to_string()))
    }
}
