//! Labels arrays that are in memory, with the driver that labels stores.

mod arrays;
mod labelling;

use ndarray::{Array, ArrayD, ArrayView, Dimension, IxDyn};

pub use self::arrays::{Element, Values};
pub(crate) use self::labelling::InMemory;
use super::Cubulation;
use crate::control::Control;
use crate::error::{Result, require};
use crate::input::field::Conditions;
use crate::label::Criteria;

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
/// [`Criteria::per_level`]. On a nested grid, the cells of its domains follow one another. The work
/// runs on the current rayon thread pool.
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
    let n_components = InMemory::new(&[&values.into()], &[], "", &grid.0, criteria)?
        .label(&Control::default(), out)?;
    Ok(Labels { labels, n_components })
}

/// [`label`] by [`Criteria::condition`], on arrays with names.
///
/// They are broadcast against each other from the last axis on. One inside `full` has one more
/// level than the labels. They have no times, so `rate` needs a [`LabelJob`](crate::LabelJob).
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
    let job = InMemory::new(&arrays, &[], "", &grid.0, criteria)?;
    let mut labels = Array::zeros(job.shape.clone());
    let n_components = job.label(&Control::default(), labels.as_slice_mut().unwrap_or_default())?;
    Ok(Labels { labels, n_components })
}
