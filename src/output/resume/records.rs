//! For each step of a store: what it was read from, and a hash of what came out.
//!
//! Records lie in objects of their own that readers of Zarr and Parquet pass over. Each object
//! holds those of 1,024 steps, and is changed by compare-and-swap.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::cf::MAX_STEPS;
use crate::mesh::mix;
use crate::store::Store;

const IN_OBJECT: usize = 1024;
const RECORD_BYTES: usize = 17;

/// The bits of a record's `input` that hold the depth, if it has one.
const DEPTH: u64 = 0xffff;

/// What a step is read from.
#[derive(Clone, Copy, Default)]
pub(crate) struct Input {
    /// Of the size and the entity tag or time of all its chunks or files.
    pub hash: u64,
    /// How many times come before it in its files, which tells apart files that repeat a time.
    pub depth: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    /// The [`Input`]; or while the step is claimed, the outcome that is being written.
    pub(super) input: u64,
    /// A hash of a step's labels; in a table, of those that its rows were made from.
    pub outcome: u64,
    flags: u8,
}

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// It has an outcome. Steps of format version 1 have no record.
    Known = 1,
    /// The step was among the newest when it was read, and no run has seen it unchanged since.
    Watched = 2,
    /// All its values were zero, as unwritten ones are in a file without fill values.
    Zeros = 4,
    /// Part of its input looked unwritten.
    Provisional = 8,
    /// It came out otherwise than before, and the steps around it have not been compared since.
    Changed = 16,
    /// A run has begun to replace its objects, so it may be a mixture.
    Claimed = 32,
    /// It can never be finished, because its input is gone; or it is final, and held no values.
    Gap = 64,
    /// Its input has a depth.
    Depth = 128,
}

/// What a record says of the objects of its step, each with an outcome.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Open,
    Claimed(u64),
    Done(u64),
}

impl State {
    /// Claimed for no outcome at all.
    pub const DROPPED: Self = Self::Claimed(0);

    pub fn names(self, outcome: u64) -> bool {
        [Self::Claimed(outcome), Self::Done(outcome)].contains(&self)
    }
}

impl Record {
    pub const DROPPED: Self = Self { input: 0, outcome: 0, flags: Flag::Claimed as u8 };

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

    #[must_use]
    pub fn read_from(self, Input { hash, depth }: Input) -> Self {
        Self { input: hash & !DEPTH | DEPTH.min(depth as u64), ..self.with(Flag::Depth, true) }
    }

    pub fn is_from(self, input: Input) -> bool {
        let ignored = if self.is(Flag::Depth) { DEPTH } else { 0 };
        !self.is(Flag::Claimed) && (self.input ^ input.hash) & !ignored == 0
    }

    /// Whether it was made when its step was read, and not later from what is stored.
    pub fn has_input(self) -> bool {
        self.input != 0
    }

    /// How the depth of an input compares with the recorded one, if there is one.
    pub fn compare_depth(self, input: Input) -> Option<Ordering> {
        self.is(Flag::Depth).then(|| DEPTH.min(input.depth as u64).cmp(&(self.input & DEPTH)))
    }

    /// That of the last time that the step was done.
    pub fn known_outcome(self) -> Option<u64> {
        self.is(Flag::Known).then_some(self.outcome)
    }

    /// Whether a step that is found stored with this outcome is what some run meant it to be.
    pub fn vouches_for(self, outcome: u64) -> bool {
        self.known_outcome() == Some(outcome) || self.state().names(outcome)
    }

    pub fn is_done_with(self, outcome: u64) -> bool {
        self.state() == State::Done(outcome)
    }

    pub(super) fn state(self) -> State {
        if self.is(Flag::Claimed) {
            State::Claimed(self.input)
        } else {
            self.known_outcome().map_or(State::Open, State::Done)
        }
    }

    pub(super) fn claimed(self, outcome: u64) -> Self {
        Self { input: outcome, ..self.with(Flag::Claimed, true).with(Flag::Depth, false) }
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

/// The records of a store as a run found them.
#[derive(Clone)]
pub(crate) struct Records {
    folder: &'static str,
    found: BTreeMap<usize, Vec<Record>>,
}

impl Records {
    pub fn none(folder: &'static str) -> Self {
        Self { folder, found: BTreeMap::new() }
    }

    /// Reads those of the first `n_steps`, or else all that there are.
    pub fn read(
        store: &Store,
        folder: &'static str,
        n_steps: Option<usize>,
        control: &Control,
    ) -> Result<Self> {
        let mut numbers: Vec<usize> = (0..n_steps.unwrap_or(0).div_ceil(IN_OBJECT)).collect();
        if n_steps.is_none() {
            let names = store.list(folder)?;
            numbers.extend(names.iter().flatten().filter_map(|name| name.parse::<usize>().ok()));
            while names.is_none() && store.size(&format!("{folder}/{}", numbers.len()))?.is_some() {
                numbers.push(numbers.len());
            }
            numbers.retain(|&number| number <= MAX_STEPS / IN_OBJECT);
        }
        control.ledger.spare_after(numbers.len() * IN_OBJECT * size_of::<Record>())?;
        Self::none(folder).load(store, &numbers, |place| {
            let warning = format!("{place} is damaged; a run that writes the store makes it again");
            control.warn(WarningKind::Storage, warning);
        })
    }

    fn load(
        &self,
        store: &Store,
        numbers: &[usize],
        if_damaged: impl Fn(String) + Sync,
    ) -> Result<Self> {
        let read = |&number: &usize| {
            let key = format!("{}/{number}", self.folder);
            let records = store.get(&key)?.map(|bytes| decode(&bytes));
            if matches!(records, Some(None)) {
                if_damaged(store.describe(&key));
            }
            Ok(records.flatten().map(|records| (number, records)))
        };
        Ok(Self {
            folder: self.folder,
            found: store.map(numbers, read)?.into_iter().flatten().collect(),
        })
    }

    pub fn get(&self, step: usize) -> Record {
        let records = self.found.get(&(step / IN_OBJECT));
        records.and_then(|records| records.get(step % IN_OBJECT)).copied().unwrap_or_default()
    }

    /// Whether the object that would hold a step's record is absent or damaged.
    pub fn lacks(&self, step: usize) -> bool {
        !self.found.contains_key(&(step / IN_OBJECT))
    }

    /// The steps that have one, rising.
    pub fn steps(&self) -> impl Iterator<Item = usize> {
        let all = self
            .found
            .iter()
            .flat_map(|(number, records)| (number * IN_OBJECT..).take(records.len()));
        all.filter(|&step| self.get(step) != Record::default())
    }

    /// Changes what this run takes a record to be, and nothing that is stored.
    pub fn assume(&mut self, step: usize, record: Record) {
        let records = self.found.entry(step / IN_OBJECT).or_default();
        records.resize(records.len().max(step % IN_OBJECT + 1), Record::default());
        records[step % IN_OBJECT] = record;
    }

    /// Those of some steps as they are stored now.
    pub(super) fn latest(&self, store: &Store, steps: &[usize]) -> Result<Vec<Record>> {
        let numbers: BTreeSet<usize> = steps.iter().map(|step| step / IN_OBJECT).collect();
        let latest = self.load(store, &Vec::from_iter(numbers), drop)?;
        Ok(steps.iter().map(|&step| latest.get(step)).collect())
    }

    /// Changes the stored records of some steps, and returns them as they are then. `change` sees
    /// the place of a step among `steps`, and its latest record, perhaps several times.
    pub fn update(
        &self,
        store: &Store,
        steps: &[usize],
        change: impl Fn(usize, Record) -> Record + Sync,
    ) -> Result<Vec<Record>> {
        let mut by_object = BTreeMap::<_, Vec<_>>::new();
        for (at, step) in steps.iter().enumerate() {
            by_object.entry(step / IN_OBJECT).or_default().push(at);
        }
        let update = |(number, places): &(usize, Vec<usize>)| {
            let mut records = Vec::new();
            store.update(&format!("{}/{number}", self.folder), |old| {
                records = old.and_then(|old| decode(old)).unwrap_or_default();
                records.resize(IN_OBJECT, Record::default());
                for &at in places {
                    records[steps[at] % IN_OBJECT] = change(at, records[steps[at] % IN_OBJECT]);
                }
                Ok(Some(encode(&records)))
            })?;
            Ok((*number, records))
        };
        let found = store.map(&Vec::from_iter(by_object), update)?.into_iter().collect();
        let updated = Self { folder: self.folder, found };
        Ok(steps.iter().map(|&step| updated.get(step)).collect())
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
