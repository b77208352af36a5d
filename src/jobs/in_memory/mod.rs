//! Labels arrays that are in memory, with the engine that the pipeline uses.

use std::borrow::Cow;

use ndarray::{Array, ArrayD, ArrayView, ArrayView1, ArrayViewD, Axis, Dimension, IxDyn};
use rayon::prelude::*;

use super::Cubulation;
use crate::control::Control;
use crate::error::{Error, Result, require};
use crate::input::cf::Decoding;
use crate::input::field::Threshold;
use crate::input::grid::Grid;
use crate::label::Criteria;
use crate::label::{Level, Step};
use crate::store::{Attributes, DType};

/// Cells that one thread thresholds or paints at a time.
const SHARE: usize = 1 << 16;

mod sealed {
    pub trait Sealed: bytemuck::NoUninit + Send + Sync {
        const NAME: &str;
    }
}

/// An element type that can be labelled: any integer up to 64 bits, any float, or `bool`.
pub trait Element: sealed::Sealed {}

macro_rules! elements {
    ($($type:ty = $name:literal),*) => {$(
        impl sealed::Sealed for $type {
            const NAME: &str = $name;
        }
        impl Element for $type {}
    )*};
}
elements!(
    bool = "b1",
    i8 = "i1",
    i16 = "i2",
    i32 = "i4",
    i64 = "i8",
    u8 = "u1",
    u16 = "u2",
    u32 = "u4",
    u64 = "u8",
    half::f16 = "f2",
    f32 = "f4",
    f64 = "f8"
);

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
/// If the last axis is not as long as the grid, or the criteria make no sense.
pub fn label<T: Element, D: Dimension>(
    values: ArrayView<T, D>,
    grid: &Cubulation,
    criteria: &Criteria,
) -> Result<Labels<D>> {
    let mut labels = Array::zeros(values.raw_dim());
    let out = labels.as_slice_mut().unwrap_or_default();
    let n_components = label_into(
        (&values.into_dyn(), None),
        &grid.0,
        criteria,
        &|_| (),
        &Control::default(),
        out,
    )?;
    Ok(Labels { labels, n_components })
}

/// [`label`] into a buffer in C order. Cells that are `masked` are background. `watch` sees the
/// bytes of all values.
pub(crate) fn label_into<T: Element>(
    (values, masked): (&ArrayViewD<T>, Option<&ArrayViewD<bool>>),
    grid: &Grid,
    criteria: &Criteria,
    watch: &(dyn Fn(&[u8]) + Sync),
    control: &Control,
    out: &mut [u32],
) -> Result<ArrayD<u32>> {
    criteria.validate()?;
    crate::resources::keep_freed_memory();
    let (shape, n_cells) = (values.shape(), grid.n_cells());
    require!(
        shape.last() == Some(&n_cells),
        "the values have the shape {shape:?}, but the grid has {n_cells} cells, which must be the \
         last axis"
    );
    let (steps, core) =
        shape.split_at(shape.len().saturating_sub(if criteria.per_level { 1 } else { 2 }));
    let n_levels = core.iter().product::<usize>() / n_cells;
    require!(
        (1..=crate::input::cf::MAX_LEVELS).contains(&n_levels),
        "there are {n_levels} levels, and Cubulus takes 1 to {}",
        crate::input::cf::MAX_LEVELS
    );
    let dtype = DType::named(T::NAME).unwrap_or(DType::U8);
    let threshold = Threshold::new(&Decoding::new(dtype, &Attributes::default())?, criteria);
    let (minimum, layout) = (grid.minimum(criteria)?, grid.layout(control)?);

    let label_row = |row: usize| {
        control.check()?;
        let mut bits = vec![0; n_cells.div_ceil(64)];
        let (values, masked) = (row_of(values, row), masked.map(|masked| row_of(masked, row)));
        bits.par_chunks_mut(SHARE / 64).enumerate().for_each(|(at, bits)| {
            let share = share_of(&values, at);
            watch(bytemuck::cast_slice(&share));
            threshold.apply(bytemuck::cast_slice(&share), bits);
            if let Some(masked) = &masked {
                let mut visible = vec![0; bits.len()];
                crate::simd::between(&share_of(masked, at), false, false, &mut visible);
                bits.iter_mut().zip(visible).for_each(|(bits, visible)| *bits &= visible);
            }
        });
        Ok(Level::new(layout, bits, criteria.connectivity))
    };
    let label_step = |(step, out): (usize, &mut [u32])| {
        let levels = (step * n_levels..(step + 1) * n_levels)
            .into_par_iter()
            .map(label_row)
            .collect::<Result<_>>()?;
        let labels = Step::new(levels, minimum)?;
        out.par_chunks_mut(n_cells).enumerate().try_for_each(|(level, out)| {
            out.par_chunks_mut(SHARE)
                .enumerate()
                .for_each(|(at, out)| labels.paint(level, at * SHARE..at * SHARE + out.len(), out));
            control.check()
        })?;
        Ok(labels.n_components)
    };
    let counts = out
        .par_chunks_mut(n_levels * n_cells)
        .enumerate()
        .map(label_step)
        .collect::<Result<Vec<u32>>>()?;
    ArrayD::from_shape_vec(IxDyn(steps), counts).map_err(|error| Error::Internal(error.to_string()))
}

/// The cells of one level, with levels and steps counted together in C order.
fn row_of<'a, T>(array: &'a ArrayViewD<T>, mut row: usize) -> ArrayView1<'a, T> {
    let mut view = array.view();
    for axis in (0..array.ndim() - 1).rev().map(Axis) {
        view.index_axis_inplace(axis, row % array.len_of(axis));
        row /= array.len_of(axis);
    }
    view.into_dimensionality().unwrap_or_else(|_| unreachable!("one axis is left"))
}

/// One share of a row, copied only if it is not contiguous.
fn share_of<'a, T: Copy>(row: &'a ArrayView1<T>, share: usize) -> Cow<'a, [T]> {
    let part = row.slice_axis(Axis(0), (share * SHARE..row.len().min((share + 1) * SHARE)).into());
    part.to_slice().map_or_else(|| part.to_vec().into(), Cow::Borrowed)
}
