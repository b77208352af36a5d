//! Records in a label store which steps are done, and which must be labelled again.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde_json::json;

use super::progress::{PROVISIONAL, Progress, UNSETTLED, step_list};
use super::schema::COUNTS;
use super::writer::{LabelWriter, TIMES_REPLACED};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::output::{Fate, Finished, Flag, Record};
use crate::store::zarr::Catalog;
use crate::store::{Values, indices};

impl LabelWriter<'_> {
    /// A step's chunk of `n_components`, and its offset there. The step may lie past the last.
    fn count_place(&self, step: usize) -> (Vec<usize>, usize) {
        let mut position = self.axes().position(step);
        if let Some(axis) = self.axes().growth() {
            position[axis] = step / self.axes().steps_per_time();
        }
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
        if changes.is_empty() {
            return Ok(());
        }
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

    /// The catalog of a store with other settings or times that has taken the place of this one.
    fn replacement(&self) -> Result<Option<Catalog>> {
        let is_other = |now: &Catalog| {
            !self.schema.differences(now.attrs()).is_empty()
                || now.attrs()[TIMES_REPLACED].as_u64().unwrap_or(0) > self.times_replaced()
        };
        Ok(Catalog::read_as(&self.store, self.found.format)?.filter(is_other))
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

    /// Withdraws steps, and forgets their records, so that whatever comes of them is written.
    pub fn reopen(&self, steps: &[usize], progress: &mut Progress) -> Result<()> {
        self.withdraw(steps)?;
        progress.records.update(steps, |_, _| Record::default())?;
        for &step in steps {
            progress.records.assume(step, Record::default());
            if let Some(count) = progress.counts.get_mut(step) {
                *count = -1;
            }
        }
        Ok(())
    }

    /// Reopens the stored steps whose times are about to give way, also those that will be cut off.
    pub fn reopen_replaced(&self, progress: &mut Progress) -> Result<()> {
        let Some(time) = self.extension.replaced_from else { return Ok(()) };
        let first = time * self.axes().steps_per_time();
        let n_stored: usize = self.found.nodes[COUNTS].header(COUNTS)?.shape.iter().product();
        self.reopen(&(first..n_stored).collect::<Vec<_>>(), progress)?;
        progress.provisional.retain(|&step| step < first);
        self.change_notes(|provisional, unsettled| {
            provisional.retain(|&step| step < first);
            unsettled.retain(|&step| step < first);
        })
    }

    /// Blanks the chunks of `n_components` that cannot be read, which reopens their steps.
    pub fn blank_damaged_counts(&self) -> Result<()> {
        let along = self.counts.header.shape.iter().zip(&self.counts.chunks);
        let chunks = indices(along.map(|(len, &chunk)| 0..len.div_ceil(chunk)).collect());
        let blank = Bytes::from(self.counts.encode(&self.blank_count_chunk())?);
        self.store.map(&chunks.collect::<Vec<_>>(), |index| {
            self.store.update(&self.counts.object_key(index), |old| {
                let is_damaged =
                    |old: &Bytes| self.counts.decode_values(index, old.clone()).is_err();
                Ok(old.is_some_and(is_damaged).then(|| blank.clone()))
            })
        })?;
        self.store.flush()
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

    /// Makes the labels and records of these steps durable, and then says so in `n_components`.
    /// `saw` is the progress from before they were read.
    pub fn mark(&self, steps: &[Finished], saw: &Progress, control: &Control) -> Result<()> {
        if self.replacement()?.is_some() {
            return Err(Error::storage(
                "continue",
                &self.store,
                "another job replaced it or its times meanwhile; run one of the two again",
            ));
        }
        let is_written = |done: &Finished| matches!(done.fate, Fate::New | Fate::Changed);
        let numbers: Vec<usize> = steps.iter().map(|done| done.step).collect();
        let records = saw.records.update(&numbers, |at, now| {
            let (done, before) = (&steps[at], saw.records.get(steps[at].step));
            let is_other = |record: Record| {
                record.known_outcome().is_some_and(|outcome| outcome != done.record.outcome)
            };
            let record = done.record.with(Flag::Changed, now.is(Flag::Changed) || is_other(before));
            match is_written(done) {
                true => record.replacing(before, now),
                false if is_other(now) || now.is(Flag::Spoiled) => now,
                false => record,
            }
        })?;
        self.store.flush()?;
        let mut counts = Vec::new();
        for (done, record) in steps.iter().zip(records).filter(|(done, _)| is_written(done)) {
            if record.is(Flag::Spoiled) {
                control.warn(
                    WarningKind::Pending,
                    "another job has labelled some of the same steps from other input meanwhile; \
                     they are left for the next run",
                );
            }
            counts.push((
                done.step,
                if record.is(Flag::Spoiled) { -1 } else { done.n_components.into() },
            ));
        }
        self.change_counts(&counts, |_, &count| count)?;
        let is_noted =
            |done: &&Finished| done.is_provisional() || saw.provisional.contains(&done.step);
        let noted: Vec<_> = steps.iter().filter(is_noted).collect();
        if noted.is_empty() {
            return Ok(());
        }
        self.change_notes(|provisional, unsettled| {
            for done in &noted {
                // An unsettled writer may be dead or just slow, so its step gets one more run.
                if done.is_provisional() || saw.unsettled.contains(&done.step) {
                    unsettled.remove(&done.step);
                } else if !unsettled.contains(&done.step) {
                    provisional.remove(&done.step);
                }
            }
        })
    }
}
