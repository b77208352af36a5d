//! The keys of an archive, which may be millions, in little memory that is counted.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::resources::{Charge, Ledger};
use crate::store::backend::Store;

/// What each name in a listing takes.
const NAME_BYTES: usize = 64;

struct Row<T> {
    start: usize,
    len: u32,
    stem_len: u32,
    value: T,
}

impl<T> Row<T> {
    fn key<'a>(&self, keys: &'a str) -> &'a str {
        &keys[self.start..][..self.len as usize]
    }

    fn place<'a>(&self, keys: &'a str) -> Place<'a> {
        let (stem, indices) = self.key(keys).split_at(self.stem_len as usize);
        Place { stem, indices }
    }
}

/// A key, cut before the indices of a chunk.
#[derive(Clone, Copy)]
struct Place<'a> {
    stem: &'a str,
    indices: &'a str,
}

impl<'a> Place<'a> {
    fn of(key: &'a str) -> Self {
        let stem = key.trim_end_matches(|letter: char| letter.is_ascii_digit() || letter == '.');
        Self { stem, indices: &key[stem.len()..] }
    }

    /// Keeps each folder together, and an array's chunks in C order.
    fn order(self, other: Self) -> Ordering {
        let numbers = |place: Self| {
            place.indices.as_bytes().split(|&byte| byte == b'.').map(|index| (index.len(), index))
        };
        self.stem.cmp(other.stem).then_with(|| numbers(self).cmp(numbers(other)))
    }
}

/// Is filled by [`Self::push`], and can be asked after [`Self::finish`].
pub(super) struct Table<T> {
    keys: String,
    rows: Vec<Row<T>>,
    ledger: Arc<Ledger>,
    charge: Charge,
    needed: usize,
    /// Once the budget is spent, the rest is only counted, to say how much all would take.
    refusal: Option<Error>,
}

impl<T> Table<T> {
    pub fn new(store: &Store) -> Self {
        let (ledger, charge) = (store.ledger().clone(), store.ledger().for_metadata());
        Self { keys: String::new(), rows: Vec::new(), ledger, charge, needed: 0, refusal: None }
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    /// Counts bytes that the values point to.
    pub fn count(&mut self, bytes: usize) {
        self.needed += bytes;
        if self.refusal.is_none() {
            self.refusal = self.charge.set(self.needed).err();
        }
    }

    pub fn push(&mut self, key: &str, value: T) {
        self.count(key.len() + size_of::<Row<T>>());
        if self.refusal.is_none() {
            let (len, stem_len) = (key.len() as u32, Place::of(key).stem.len() as u32);
            self.rows.push(Row { start: self.keys.len(), len, stem_len, value });
            self.keys.push_str(key);
        }
    }

    /// Fails unless the budget holds all that was counted.
    pub fn check(&mut self) -> Result<()> {
        self.charge.set(self.needed)?;
        self.refusal.take().map_or(Ok(()), Err)
    }

    pub fn finish(&mut self) -> Result<()> {
        self.check()?;
        let keys = &self.keys;
        self.rows.sort_unstable_by(|a, b| {
            a.place(keys).order(b.place(keys)).then(b.start.cmp(&a.start))
        });
        Ok(())
    }

    /// Of values with one key, the last that was pushed.
    pub fn get(&self, key: &str) -> Option<&T> {
        let wanted = Place::of(key);
        let at = self.rows.partition_point(|row| row.place(&self.keys).order(wanted).is_lt());
        self.rows.get(at).filter(|row| row.key(&self.keys) == key).map(|row| &row.value)
    }

    /// The values in and below a folder, each with its path from there.
    pub fn below(&self, folder: &str) -> impl Iterator<Item = (&str, &T)> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let first = self.rows.partition_point(|row| *row.place(&self.keys).stem < *prefix);
        let inside = self.rows[first..].iter();
        inside.map_while(move |row| Some((row.key(&self.keys).strip_prefix(&prefix)?, &row.value)))
    }

    pub fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        let names = || {
            let (paths, mut last) = (self.below(folder), None);
            let names = paths.filter_map(|(path, _)| path.split('/').next());
            names.filter(move |&name| last.replace(name) != Some(name))
        };
        let _listing = self.ledger.hold(NAME_BYTES * names().count())?;
        Ok(names().map(str::to_owned).collect())
    }

    /// The values of keys that differ only in their indices, in the order of those.
    pub fn arrays_mut(&mut self) -> impl Iterator<Item = impl Iterator<Item = &mut T>> {
        let keys = &self.keys;
        let arrays = self.rows.chunk_by_mut(move |a, b| a.place(keys).stem == b.place(keys).stem);
        arrays.map(|rows| rows.iter_mut().map(|row| &mut row.value))
    }

    /// Keeps what is in a folder, under the keys from there. `prefix` is empty or ends in `/`.
    pub fn enter(&mut self, prefix: &str) {
        self.rows.retain(|row| row.key(&self.keys).starts_with(prefix));
        for row in &mut self.rows {
            row.start += prefix.len();
            row.len -= prefix.len() as u32;
            row.stem_len -= prefix.len() as u32;
        }
    }
}
