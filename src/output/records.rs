//! For each step of a store: what it was read from, and a hash of what came out.
//!
//! Records lie in objects of their own that readers of Zarr and Parquet pass over. Each object
//! holds those of 1,024 steps, and is changed by compare-and-swap.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::mesh::mix;
use crate::store::Store;

const IN_OBJECT: usize = 1024;
const RECORD_BYTES: usize = 17;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// A hash of the size and the entity tag or time of everything that the step was read from.
    pub input: u64,
    /// A hash of a step's labels; in a table, of those that its rows were made from.
    pub outcome: u64,
    flags: u8,
}

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// Steps of format version 1 have no record.
    Known = 1,
    /// The step was among the newest when it was read, and no run has seen it unchanged since.
    Watched = 2,
    /// All its values were zero, as unwritten ones are in a file without fill values.
    Zeros = 4,
    /// Part of its input looked unwritten.
    Provisional = 8,
    /// It came out otherwise than before, and the steps around it have not been compared since.
    Changed = 16,
    /// Two jobs wrote it from different inputs, so it may be a mixture.
    Spoiled = 32,
}

impl Record {
    pub fn of(outcome: u64) -> Self {
        Self { input: 0, outcome, flags: Flag::Known as u8 }
    }

    pub fn is(self, flag: Flag) -> bool {
        self.flags & flag as u8 != 0
    }

    #[must_use]
    pub fn with(self, flag: Flag, is_set: bool) -> Self {
        Self { flags: self.flags & !(flag as u8) | if is_set { flag as u8 } else { 0 }, ..self }
    }

    pub fn known_outcome(self) -> Option<u64> {
        self.is(Flag::Known).then_some(self.outcome)
    }

    /// What is left when a job that `saw` one record, and has written its step, finds `now`.
    #[must_use]
    pub fn replacing(self, saw: Self, now: Self) -> Self {
        let theirs = now.known_outcome().filter(|_| now.known_outcome() != saw.known_outcome());
        let is_spoiled = theirs.is_some_and(|theirs| theirs != self.outcome)
            || (now.is(Flag::Spoiled) && !saw.is(Flag::Spoiled));
        self.with(Flag::Spoiled, is_spoiled)
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    bytes.iter().fold(1, |hash, &byte| mix(hash ^ u64::from(byte))).to_le_bytes()
}

fn encode(records: &[Record]) -> Bytes {
    let len =
        records.iter().rposition(|record| *record != Record::default()).map_or(0, |at| at + 1);
    let mut bytes = Vec::with_capacity(len * RECORD_BYTES + 8);
    for record in &records[..len] {
        bytes.extend([record.input, record.outcome].map(u64::to_le_bytes).as_flattened());
        bytes.push(record.flags);
    }
    bytes.extend(checksum(&bytes));
    bytes.into()
}

/// `None` if the bytes are damaged.
fn decode(bytes: &[u8]) -> Option<Vec<Record>> {
    let (body, sum) = bytes.split_last_chunk()?;
    let record = |bytes: &[u8; RECORD_BYTES]| {
        let words = bytes.as_chunks().0;
        let [input, outcome] = [words[0], words[1]].map(u64::from_le_bytes);
        Record { input, outcome, flags: bytes[16] }
    };
    (checksum(body) == *sum)
        .then(|| body.as_chunks().0.iter().take(IN_OBJECT).map(record).collect())
}

/// The records of a store as a job found them.
pub(crate) struct Records {
    store: Store,
    folder: &'static str,
    found: BTreeMap<usize, Vec<Record>>,
}

impl Records {
    /// Reads those of the first `n_steps`.
    pub fn read(
        store: &Store,
        folder: &'static str,
        n_steps: usize,
        control: &Control,
    ) -> Result<Self> {
        let read = |&number: &usize| {
            let key = format!("{folder}/{number}");
            let Some(bytes) = store.get(&key)? else { return Ok(None) };
            let records = decode(&bytes);
            if records.is_none() {
                let warning = format!(
                    "{} is damaged, so its steps have no record of their input; for labels, \
                     --recheck writes it again",
                    store.describe(&key)
                );
                control.warn(WarningKind::Storage, warning);
            }
            Ok(records.map(|records| (number, records)))
        };
        let numbers: Vec<usize> = (0..n_steps.div_ceil(IN_OBJECT)).collect();
        let found = store.map(&numbers, read)?.into_iter().flatten().collect();
        Ok(Self { store: store.clone(), folder, found })
    }

    pub fn get(&self, step: usize) -> Record {
        let records = self.found.get(&(step / IN_OBJECT));
        records.and_then(|records| records.get(step % IN_OBJECT)).copied().unwrap_or_default()
    }

    /// Changes what this job takes a record to be, and nothing that is stored.
    pub fn assume(&mut self, step: usize, record: Record) {
        let records = self.found.entry(step / IN_OBJECT).or_default();
        records.resize(records.len().max(step % IN_OBJECT + 1), Record::default());
        records[step % IN_OBJECT] = record;
    }

    /// Changes the stored records of some steps, and returns them as they are then. `change` sees
    /// the place of a step among `steps`, and its latest record, perhaps several times.
    pub fn update(
        &self,
        steps: &[usize],
        change: impl Fn(usize, Record) -> Record + Sync,
    ) -> Result<Vec<Record>> {
        let mut by_object = BTreeMap::<_, Vec<_>>::new();
        for (at, step) in steps.iter().enumerate() {
            by_object.entry(step / IN_OBJECT).or_default().push(at);
        }
        let update = |(number, places): &(usize, Vec<usize>)| {
            let mut records = Vec::new();
            self.store.update(&format!("{}/{number}", self.folder), |old| {
                records = old.and_then(|old| decode(old)).unwrap_or_default();
                records.resize(IN_OBJECT, Record::default());
                for &at in places {
                    records[steps[at] % IN_OBJECT] = change(at, records[steps[at] % IN_OBJECT]);
                }
                let is_blank = records.iter().all(|record| *record == Record::default());
                Ok((old.is_some() || !is_blank).then(|| encode(&records)))
            })?;
            Ok((*number, records))
        };
        let updated = self.store.map(&by_object.into_iter().collect::<Vec<_>>(), update)?;
        let updated: BTreeMap<_, _> = updated.into_iter().collect();
        Ok(steps.iter().map(|step| updated[&(step / IN_OBJECT)][step % IN_OBJECT]).collect())
    }

    /// Clears a flag of these steps, unless another job has read them since.
    pub fn clear(&self, flag: Flag, steps: impl Iterator<Item = usize>) -> Result<()> {
        let steps: Vec<usize> = steps.filter(|&step| self.get(step).is(flag)).collect();
        let clear = |at: usize, now: Record| {
            now.with(flag, now.is(flag) && now.input != self.get(steps[at]).input)
        };
        self.update(&steps, clear).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_is_noticed() {
        let records = [Record::default(), Record { input: 7, ..Record::of(u64::MAX) }];
        let bytes = encode(&records);
        assert_eq!(decode(&bytes).unwrap(), records);
        for bit in 0..8 * bytes.len() {
            let mut flipped = bytes.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode(&flipped), None);
        }
    }
}
