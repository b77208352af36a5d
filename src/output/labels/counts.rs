//! How a Zarr store shows readers which steps are done: `n_components`, and lists in its
//! attributes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde_json::{Value, json};

use super::schema::COUNTS;
use crate::error::{Result, require};
use crate::input::cf::Axes;
use crate::output::resume::{Latest, Shown};
use crate::output::{Head, Hold, Progress, Records};
use crate::store::zarr::ZarrArray;
use crate::store::{Array, DType, Store, Values, c_strides, indices};

const PROVISIONAL: &str = "provisional_steps";
const MISSING: &str = "missing_steps";
/// Earlier releases listed here the provisional steps that were being written.
const UNSETTLED: &str = "unsettled_steps";

/// `attrs` are the store's, and `counts` its `n_components` unless it is still being created.
pub(super) fn progress(
    records: Records,
    attrs: &Value,
    counts: Option<Array>,
    axes: &Axes,
) -> Result<Progress> {
    let counts =
        counts.map_or_else(|| Ok(vec![-1; axes.n_steps()]), |counts| read(counts, axes))?;
    let mut listed_missing = listed(attrs, MISSING);
    listed_missing.split_off(&counts.len());
    Ok(Progress { listed_missing, ..Progress::new(records, counts, listed(attrs, PROVISIONAL)) })
}

fn listed(attrs: &Value, list: &str) -> BTreeSet<usize> {
    let listed = attrs[list].as_array().into_iter().flatten();
    listed.filter_map(|step| Some(step.as_u64()? as usize)).collect()
}

/// Puts steps on a list of the head, or takes them off.
fn relist(head: &mut Head, list: &str, changes: impl Iterator<Item = (usize, bool)>) {
    let mut steps = listed(head.attrs(), list);
    for (step, is_on) in changes {
        _ = if is_on { steps.insert(step) } else { steps.remove(&step) };
    }
    head.catalog.set_attr(list, (!steps.is_empty()).then(|| json!(steps)));
}

pub(super) fn relist_lost(hold: &Hold, progress: &Progress) -> Result<()> {
    let provisional = progress.provisional.iter().copied().filter(|&step| progress.is_shown(step));
    let missing = progress.records.steps().filter(|&step| progress.is_missing(step));
    for (list, steps) in
        [(PROVISIONAL, provisional.collect()), (MISSING, missing.collect::<BTreeSet<_>>())]
    {
        let lost = &steps - &listed(hold.head.attrs(), list);
        if !lost.is_empty() {
            hold.update(|head| {
                relist(head, list, lost.iter().map(|&step| (step, true)));
                Ok(())
            })?;
        }
    }
    Ok(())
}

/// In the order of the steps. Those beyond its end, or with an impossible count, are not finished.
fn read(mut array: Array, axes: &Axes) -> Result<Vec<i64>> {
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
    let lens: Vec<usize> =
        steps.iter().zip(&array.shape).map(|(&axis, &len)| len.min(axes.shape[axis])).collect();
    let stored = array.read(&lens.iter().map(|&len| 0..len).collect::<Vec<_>>())?;
    let (stored, strides) = (stored.view::<i64>(), c_strides(&lens));
    let possible = 0..=(axes.n_levels() * axes.n_cells()) as i64;
    let count = |step| {
        let position = axes.position(step);
        let along = steps.iter().zip(&lens).zip(&strides);
        let offset: Option<usize> = along
            .map(|((&axis, &len), stride)| (position[axis] < len).then(|| position[axis] * stride))
            .sum();
        offset.map(|offset| stored[offset]).filter(|count| possible.contains(count)).unwrap_or(-1)
    };
    Ok((0..axes.n_steps()).map(count).collect())
}

/// `n_components`, for a run that writes it.
pub(super) struct Counts<'a> {
    pub array: ZarrArray,
    pub axes: &'a Axes,
}

impl Counts<'_> {
    /// A step's chunk, and its offset there. The step may lie past the last.
    fn place(&self, step: usize) -> (Vec<usize>, usize) {
        let (axes, mut position) = (self.axes, self.axes.position(step));
        if let Some(axis) = axes.growth() {
            position[axis] = step / axes.steps_per_time();
        }
        let along =
            || axes.sorted_steps().into_iter().map(|axis| position[axis]).zip(&self.array.chunks);
        (
            along().map(|(at, len)| at / len).collect(),
            along().fold(0, |offset, (at, len)| offset * len + at % len),
        )
    }

    fn blank_chunk(&self) -> Values {
        Values::of(vec![-1i64; self.array.chunks.iter().product()])
    }

    /// Gives every chunk that is absent or damaged the count -1 throughout.
    pub fn blank_unreadable(&self, store: &Store) -> Result<()> {
        let along = self.array.header.shape.iter().zip(&self.array.chunks);
        let chunks = indices(along.map(|(len, &chunk)| 0..len.div_ceil(chunk)).collect());
        let blank = Bytes::from(self.array.encode(&self.blank_chunk())?);
        let mend = |index: &Vec<usize>| {
            store.update(&self.array.object_key(index), |old| {
                let is_sound =
                    old.is_some_and(|old| self.array.decode_values(index, old.clone()).is_ok());
                Ok((!is_sound).then(|| blank.clone()))
            })
        };
        store.map(&chunks.collect::<Vec<_>>(), mend).map(drop)
    }

    /// A step is listed as provisional before it gets its count, and for as long as it has that.
    pub fn show(&self, hold: &Hold, news: &[Shown], latest: &Latest, saw: &Progress) -> Result<()> {
        let relist_if =
            |list, is_news: &(dyn Fn(&Shown) -> bool + Sync), is_on: fn(&Shown) -> bool| {
                if !news.iter().any(is_news) {
                    return Ok(());
                }
                hold.update(|head| {
                    let changes = latest()?.into_iter().filter(is_news);
                    relist(head, list, changes.map(|one| (one.step, is_on(&one))));
                    head.catalog.set_attr(UNSETTLED, None);
                    Ok(())
                })
                .map(drop)
            };
        relist_if(PROVISIONAL, &|one| one.is_provisional, |_| true)?;
        let is_news = |one: &Shown| {
            one.count >= 0 && one.is_missing != saw.listed_missing.contains(&one.step)
        };
        relist_if(MISSING, &is_news, |one| one.is_missing)?;
        let mut by_chunk = BTreeMap::<_, BTreeMap<_, _>>::new();
        for one in news {
            let (index, offset) = self.place(one.step);
            by_chunk.entry(index).or_default().insert(one.step, offset);
        }
        hold.store.map(&Vec::from_iter(by_chunk), |(index, offsets)| {
            hold.store.update(&self.array.object_key(index), |old| {
                let old = old.map_or(Ok(self.blank_chunk()), |old| {
                    self.array.decode_values(index, old.clone())
                })?;
                let mut counts = old.view::<i64>().into_owned();
                for one in latest()? {
                    offsets
                        .get(&one.step)
                        .into_iter()
                        .for_each(|&offset| counts[offset] = one.count);
                }
                let new = Values::of(counts);
                (new != old).then(|| self.array.encode(&new).map(Bytes::from)).transpose()
            })
        })?;
        hold.store.flush()?;
        let is_news = |one: &Shown| !one.is_provisional && saw.provisional.contains(&one.step);
        relist_if(PROVISIONAL, &is_news, |_| false)
    }
}

/// Adds the remedy to the damage of a chunk of [`COUNTS`].
pub(super) fn with_remedy(error: crate::Error) -> crate::Error {
    match error {
        crate::Error::Damaged { object, cause } => crate::Error::damaged(
            object,
            format!("{cause}; the next `cubulus label` makes `{COUNTS}` again"),
        ),
        other => other,
    }
}
