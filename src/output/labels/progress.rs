//! Reads how far each step of a label store has got.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::control::Control;
use crate::error::{Result, require};
use crate::input::cf::Axes;
use crate::output::{Flag, Records};
use crate::store::{Array, DType, Store, Values, c_strides};

/// The attribute that lists steps labelled from input that looked partly unwritten.
pub(super) const PROVISIONAL: &str = "provisional_steps";
/// Those whose writer has not reported back, and so may still be writing.
pub(super) const UNSETTLED: &str = "unsettled_steps";
/// Inside an array, where no reader of Zarr looks, and where they go when the counts go.
const RECORDS: &str = "n_components/records";

pub(crate) struct Progress {
    /// For each step; -1 if it is not finished.
    pub counts: Vec<i64>,
    pub provisional: BTreeSet<usize>,
    pub(super) unsettled: BTreeSet<usize>,
    pub records: Records,
}

impl Progress {
    /// `attrs` are the store's, and `counts` its `n_components` unless it is still being created.
    pub(super) fn read(
        store: &Store,
        attrs: &Value,
        counts: Option<Array>,
        axes: &Axes,
        control: &Control,
    ) -> Result<Self> {
        // Records first: labels that change after this then differ from the record that was seen.
        let n_stored = counts.as_ref().map_or(0, |counts| counts.shape.iter().product());
        let records = Records::read(store, RECORDS, axes.n_steps().min(n_stored), control)?;
        let mut counts = match counts {
            Some(counts) => read_counts(counts, axes)?,
            None => vec![-1; axes.n_steps()],
        };
        for (step, count) in counts.iter_mut().enumerate() {
            *count = if records.get(step).is(Flag::Spoiled) { -1 } else { *count };
        }
        let [provisional, unsettled] = [PROVISIONAL, UNSETTLED].map(|name| step_list(&attrs[name]));
        Ok(Self { counts, provisional, unsettled, records })
    }

    /// Whether a step's labels are stored, and no writer can still be at them.
    pub fn is_done(&self, step: usize) -> bool {
        let is_accounted_for =
            || self.records.get(step).is(Flag::Provisional) && !self.unsettled.contains(&step);
        self.counts[step] >= 0 && (!self.provisional.contains(&step) || is_accounted_for())
    }
}

pub(super) fn step_list(list: &Value) -> BTreeSet<usize> {
    list.as_array().into_iter().flatten().filter_map(|step| Some(step.as_u64()? as usize)).collect()
}

/// `n_components` in the order of the steps. Steps beyond its end count as not finished.
fn read_counts(mut array: Array, axes: &Axes) -> Result<Vec<i64>> {
    let steps = axes.sorted_steps();
    let fits =
        |(&axis, &len): (&usize, &usize)| Some(axis) == axes.growth() || axes.shape[axis] == len;
    require!(
        array.dtype == DType::I64
            && array.dims.iter().eq(steps.iter().map(|&axis| &axes.dims[axis]))
            && steps.iter().zip(&array.shape).all(fits),
        "{} does not fit the labels; restore it, or label into another store",
        array.place
    );
    array.fill = Values::of(vec![-1i64]);
    let (stored, strides) = (array.read(&array.whole())?, c_strides(&array.shape));
    let stored = stored.view::<i64>();
    let count = |step| {
        let position = axes.position(step);
        let along = steps.iter().zip(&array.shape).zip(&strides);
        let offset: Option<usize> = along
            .map(|((&axis, &len), stride)| (position[axis] < len).then(|| position[axis] * stride))
            .sum();
        offset.map_or(-1, |offset| stored[offset])
    };
    Ok((0..axes.n_steps()).map(count).collect())
}
