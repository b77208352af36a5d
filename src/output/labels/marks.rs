//! Records in a label store which steps are done, and which must be labelled again.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde_json::json;

use super::LabelWriter;
use super::reader::{PROVISIONAL, step_list};
use crate::error::{Error, Result};
use crate::output::Finished;
use crate::store::Values;
use crate::store::zarr::Catalog;

/// Provisional steps whose writer has not reported back, and so may still be writing.
const UNSETTLED: &str = "unsettled_steps";

impl LabelWriter<'_> {
    /// A step's chunk of `n_components`, and its offset there.
    fn count_place(&self, step: usize) -> (Vec<usize>, usize) {
        let position = self.axes().position(step);
        let along = || {
            self.axes()
                .sorted_steps()
                .into_iter()
                .map(|axis| position[axis])
                .zip(&self.counts.chunks)
        };
        (
            along().map(|(at, len)| at / len).collect(),
            along().fold(0, |offset, (at, len)| offset * len + at % len),
        )
    }

    fn change_counts<T: Sync>(
        &self,
        changes: &[(usize, T)],
        change: impl Fn(i64, &T) -> i64 + Sync,
    ) -> Result<()> {
        let mut by_chunk = BTreeMap::<_, Vec<_>>::new();
        for (step, how) in changes {
            let (index, offset) = self.count_place(*step);
            by_chunk.entry(index).or_default().push((offset, how));
        }
        self.store.map(&by_chunk.into_iter().collect::<Vec<_>>(), |(index, changes)| {
            self.store.update(&self.counts.object_key(index), |old| {
                let old = old.map_or(Ok(self.blank_count_chunk()), |old| {
                    self.counts.decode_values(index, old.clone())
                })?;
                let mut counts = old.view::<i64>().into_owned();
                for &(offset, how) in changes {
                    counts[offset] = change(counts[offset], how);
                }
                let new = Values::of(counts);
                (new != old).then(|| self.counts.encode(&new).map(Bytes::from)).transpose()
            })
        })?;
        self.store.flush()
    }

    fn change_notes(
        &self,
        change: impl Fn(&mut BTreeSet<usize>, &mut BTreeSet<usize>),
    ) -> Result<()> {
        Catalog::update(&self.store, self.found.format, |catalog| {
            let [mut provisional, mut unsettled] =
                [PROVISIONAL, UNSETTLED].map(|name| step_list(&catalog.attrs()[name]));
            change(&mut provisional, &mut unsettled);
            for (name, steps) in [(PROVISIONAL, provisional), (UNSETTLED, unsettled)] {
                catalog.set_attr(name, (!steps.is_empty()).then(|| json!(steps)));
            }
            Ok(())
        })?;
        self.store.flush()
    }

    /// The catalog of a store with other settings that has taken the place of this one.
    fn replacement(&self) -> Result<Option<Catalog>> {
        Ok(Catalog::read_as(&self.store, self.found.format)?
            .filter(|now| !self.schema.differences(now.attrs()).is_empty()))
    }

    /// After a failure: if the store was replaced, takes back the steps that this job may have
    /// written over.
    pub fn withdraw_if_replaced(&self, steps: &[usize]) -> Result<()> {
        let counts_alike = |now: &Catalog| {
            ["dimensions", "per_level"]
                .iter()
                .all(|&name| now.attrs()[name] == self.found.attrs()[name])
        };
        if self.replacement()?.as_ref().is_some_and(counts_alike) {
            self.withdraw(steps)
        } else {
            Ok(())
        }
    }

    /// Withdraws steps whose labels are about to change.
    pub fn withdraw(&self, steps: &[usize]) -> Result<()> {
        self.change_counts(&steps.iter().map(|&step| (step, ())).collect::<Vec<_>>(), |_, ()| -1)
    }

    /// Notes, before any of its labels are written, that a step comes from incomplete input.
    /// Says whether to write them: a job with later input may have finished the step meanwhile.
    pub fn begin_provisional(&self, step: usize) -> Result<bool> {
        self.change_notes(|provisional, unsettled| {
            provisional.insert(step);
            unsettled.insert(step);
        })?;
        let (index, offset) = self.count_place(step);
        let stored = self
            .store
            .get(&self.counts.object_key(&index))?
            .map(|bytes| self.counts.decode_values(&index, bytes))
            .transpose()?;
        let is_open = stored.is_none_or(|counts| counts.view::<i64>()[offset] < 0);
        if !is_open {
            self.change_notes(|_, unsettled| _ = unsettled.remove(&step))?;
        }
        Ok(is_open)
    }

    /// Makes the labels of these steps durable, and then says so in `n_components`.
    pub fn mark(&self, steps: &[Finished]) -> Result<()> {
        self.store.flush()?;
        if self.replacement()?.is_some() {
            return Err(Error::storage(
                "continue",
                &self.store,
                "another job replaced it with --overwrite; run one of the two again",
            ));
        }
        // If another job finished a provisional step otherwise, its chunks may be a mixture.
        let count = |old: i64, done: &&Finished| {
            if done.is_provisional && old >= 0 && old != i64::from(done.n_components) {
                -1
            } else {
                done.n_components.into()
            }
        };
        self.change_counts(&steps.iter().map(|done| (done.step, done)).collect::<Vec<_>>(), count)?;
        let [was_provisional, was_unsettled] =
            [PROVISIONAL, UNSETTLED].map(|name| step_list(&self.found.attrs()[name]));
        let noted: Vec<_> = steps
            .iter()
            .filter(|done| done.is_provisional || was_provisional.contains(&done.step))
            .collect();
        if noted.is_empty() {
            return Ok(());
        }
        self.change_notes(|provisional, unsettled| {
            for done in &noted {
                // An unsettled writer may be dead or just slow, so its step gets one more run.
                if done.is_provisional || was_unsettled.contains(&done.step) {
                    unsettled.remove(&done.step);
                } else if !unsettled.contains(&done.step) {
                    provisional.remove(&done.step);
                }
            }
        })
    }
}
