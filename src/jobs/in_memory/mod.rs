//! Labels arrays that are in memory, with the engine that the pipeline uses.

mod arrays;

use std::ops::Range;

use ndarray::{Array, ArrayD, ArrayView, Dimension, IxDyn};
use rayon::prelude::*;

pub use self::arrays::{Element, Values};
use super::Cubulation;
use crate::control::Control;
use crate::error::{Error, Result, require};
use crate::input::cf::{Decoding, MAX_LEVELS};
use crate::input::field::{Conditions, Positions, Stored, Tests};
use crate::input::grid::Grid;
use crate::label::{Criteria, Level, Marks, Step};
use crate::store::Attributes;

/// Cells that one thread tests or paints at a time.
const SHARE: usize = 1 << 16;

/// The result of [`label`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Labels<D: Dimension> {
    /// In the shape of the values: 0 for background, 1 for each step's largest component, and so
    /// on.
    pub labels: Array<u32, D>,
    /// The number of components in each step, in the shape of the leading axes.
    pub n_components: ArrayD<u32>,
}

/// Labels an array whose axes are `(cell)`, `(level, cell)` or `(..., level, cell)`.
///
/// Each index of the leading axes is a step of its own, as is each level with
/// [`Criteria::per_level`]. The work runs on the current rayon thread pool.
///
/// ```
/// use cubulus::{Connectivity, Criteria, CubulateOptions, Cubulation, label};
/// use ndarray::array;
///
/// // A strip of three triangles; the outer two share only vertex 2.
/// let strip = array![[0, 1, 2], [1, 2, 3], [2, 3, 4]];
/// let grid = Cubulation::from_triangles(strip.view(), &CubulateOptions::default())?;
/// let cover = array![0.7_f32, 0.1, 0.9];
///
/// let mut criteria = Criteria::new(0.7);
/// assert_eq!(label(cover.view(), &grid, &criteria)?.labels, array![1, 0, 1]);
/// criteria.connectivity = Connectivity::Edge;
/// assert_eq!(label(cover.view(), &grid, &criteria)?.labels, array![1, 0, 2]);
/// # Ok::<(), cubulus::Error>(())
/// ```
///
/// # Errors
/// If the last axis is not as long as the grid, or the criteria make no sense or name variables.
pub fn label<T: Element, D: Dimension>(
    values: ArrayView<T, D>,
    grid: &Cubulation,
    criteria: &Criteria,
) -> Result<Labels<D>> {
    require!(
        criteria.condition.is_none() && criteria.core.is_none(),
        "conditions need variables with names; use label_where"
    );
    let mut labels = Array::zeros(values.raw_dim());
    let out = labels.as_slice_mut().unwrap_or_default();
    let n_components =
        InMemory::new(&[&values.into()], "", &grid.0, criteria)?.label(&Control::default(), out)?;
    Ok(Labels { labels, n_components })
}

/// [`label`] by [`Criteria::condition`], on arrays with names.
///
/// They are broadcast against each other from the last axis on. One inside `full` has one more
/// level than the labels.
///
/// ```
/// use cubulus::{Criteria, CubulateOptions, Cubulation, label_where};
/// use ndarray::array;
///
/// let strip = array![[0, 1, 2], [1, 2, 3], [2, 3, 4]];
/// let grid = Cubulation::from_triangles(strip.view(), &CubulateOptions::default())?;
/// let (w, land) = (array![[3.0_f32, 3.0, 0.0], [1.0, 1.0, 0.0]], array![true, false, false]);
///
/// let variables = [("w", w.view().into()), ("land", land.view().into())];
/// let found = label_where(&variables, &grid, &Criteria::matching("full(w) > 1 and not land"))?;
/// assert_eq!(found.labels, array![[0, 1, 0]].into_dyn());
/// # Ok::<(), cubulus::Error>(())
/// ```
///
/// # Errors
/// If a condition has a mistake, or the shapes fit neither each other nor the grid.
pub fn label_where(
    variables: &[(&str, Values)],
    grid: &Cubulation,
    criteria: &Criteria,
) -> Result<Labels<IxDyn>> {
    require!(
        criteria.condition.is_some(),
        "the criteria have no condition; begin with Criteria::matching"
    );
    let (conditions, mut arrays) = (Conditions::new("", criteria)?, Vec::new());
    for (number, wanted) in conditions.variables.iter().enumerate() {
        let mut found = variables.iter().filter(|variable| variable.0 == wanted.name);
        let (Some((_, values)), None) = (found.next(), found.next()) else {
            let names: Vec<_> = variables.iter().map(|variable| variable.0).collect();
            return Err(conditions.blame(
                number,
                format!("`{}` is not just one of the variables {}", wanted.name, names.join(", ")),
            ));
        };
        arrays.push(values);
    }
    let job = InMemory::new(&arrays, "", &grid.0, criteria)?;
    let mut labels = Array::zeros(job.shape.clone());
    let n_components = job.label(&Control::default(), labels.as_slice_mut().unwrap_or_default())?;
    Ok(Labels { labels, n_components })
}

pub(crate) struct InMemory<'a> {
    /// One for each variable of the conditions.
    arrays: &'a [&'a Values<'a>],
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
}

/// The shape that the arrays of all variables are broadcast to.
fn common_shape(arrays: &[&Values], conditions: &Conditions, n_cells: usize) -> Result<Vec<usize>> {
    let mut common = vec![1; arrays.iter().map(|array| array.shape().len()).max().unwrap_or(0)];
    let mut layers = Vec::new();
    for (array, variable) in arrays.iter().zip(&conditions.variables) {
        let (mut shape, name) = (array.shape().to_vec(), &variable.name);
        require!(
            shape.last() == Some(&n_cells),
            "the values have the shape {shape:?}, but the grid has {n_cells} cells, which must be \
             the last axis"
        );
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
        conditions.check(&tests.iter().collect::<Vec<_>>(), grid)?;
        let shape = common_shape(arrays, &conditions, grid.n_cells())?;
        Ok(Self {
            arrays,
            tests,
            conditions,
            grid,
            criteria,
            shape,
            masked: None,
            watch: &|_, _| (),
        })
    }

    /// `index` has all axes but the last.
    fn marks(&self, index: &[usize], cells: &Range<usize>, positions: &Positions) -> Result<Marks> {
        let mut next = index.to_vec();
        next.iter_mut().rev().take(1).for_each(|level| *level += 1);
        let rows = |(number, array): (usize, &&'a Values)| {
            let half = self.conditions.variables[number].is_half.then(|| array.bytes(&next, cells));
            let rows = [array.bytes(index, cells), half.unwrap_or_default()];
            for row in &rows {
                (self.watch)(number, row);
            }
            rows
        };
        let rows: Vec<_> = self.arrays.iter().enumerate().map(rows).collect();
        let stored: Vec<_> = rows
            .iter()
            .zip(&self.tests)
            .map(|([a, b], tests)| Stored { tests, rows: [a, b] })
            .collect();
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
        crate::resources::keep_freed_memory();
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
        let label_row = |mut row: usize| {
            control.check()?;
            let mut index = shape[..shape.len() - 1].to_vec();
            for at in index.iter_mut().rev() {
                (*at, row) = (row % *at, row / *at);
            }
            let share =
                |first: usize| self.marks(&index, &(first..n_cells.min(first + SHARE)), &positions);
            let shares = (0..n_cells)
                .into_par_iter()
                .step_by(SHARE)
                .map(share)
                .collect::<Result<Vec<_>>>()?;
            let mut marks = Marks::of(Vec::with_capacity(n_cells.div_ceil(64)));
            for share in shares {
                marks.append(share);
            }
            Ok(Level::new(layout, marks, criteria))
        };
        let label_step = |(step, out): (usize, &mut [u32])| {
            let levels = (step * n_levels..(step + 1) * n_levels)
                .into_par_iter()
                .map(label_row)
                .collect::<Result<_>>()?;
            let labels = Step::new(levels, minimum)?;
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
