//! Reads a file as it was when it was opened, although it may grow or be replaced meanwhile.
//!
//! Every read of bytes also tells the file's state. When that differs from the state that the
//! offsets came from, the file is parsed again. It has only grown if its header is the same but for
//! more records, and if samples of what was read before are still there. Otherwise the run ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::layout::Layout;
use super::ranges::Ranges;
use super::snapshot::{Selection, Snapshot};
use crate::error::{Error, Result};
use crate::resources::{Cache, Charge};
use crate::store::backend::{Stamp, Store};

const KEPT_FILES: usize = 32;
/// Allows for text, whose chunks we do not look up.
const LEAST_CHUNK_LIMIT: usize = 16 << 20;
const TAIL_BYTES: u64 = 512;

/// By the numbers of their files.
static RECENT: Cache<usize, Snapshot> = Cache::new(KEPT_FILES);
static N_OPENED: AtomicUsize = AtomicUsize::new(0);

pub(super) struct File {
    pub store: Store,
    pub opened: Stamp,
    pub is_classic: bool,
    layout: Layout,
    count: Option<Bytes>,
    /// The last bytes of a NetCDF-3 file on disk.
    tail: Option<Bytes>,
    /// For each variable, some values that were read, and their hash.
    samples: Mutex<Vec<(Selection, u64)>>,
    number: usize,
    chunk_limit: Arc<AtomicUsize>,
    is_replaced: AtomicBool,
    _charge: Charge,
}

impl Drop for File {
    fn drop(&mut self) {
        RECENT.forget(&self.number);
    }
}

/// Paces attempts over two seconds or so. A writer leaves its file in disorder for moments.
fn attempts() -> impl Iterator<Item = u64> {
    let start = Instant::now();
    let go_on = move |&attempt: &u64| attempt < 6 || start.elapsed() < Duration::from_secs(2);
    (0..).take_while(go_on).inspect(|attempt| {
        if *attempt > 2 {
            std::thread::sleep(Duration::from_millis(attempt * attempt));
        }
    })
}

/// Whether a change of the file could be behind an error.
fn blames_contents(error: &Error) -> bool {
    matches!(error, Error::Damaged { .. } | Error::Invalid(_))
}

fn changed(store: &Store) -> Error {
    Error::storage("read", store, "it was replaced or rewritten during the run; run again")
}

fn digest(bytes: &[u8]) -> u64 {
    std::hash::BuildHasher::hash_one(&rustc_hash::FxBuildHasher, bytes)
}

/// The bytes that end at `end`.
fn tail(ranges: &Ranges, end: u64) -> Result<Bytes> {
    ranges.read(end.saturating_sub(TAIL_BYTES), end.min(TAIL_BYTES))
}

impl File {
    pub fn open(store: &Store, size: u64) -> Result<Self> {
        let chunk_limit = Arc::new(AtomicUsize::new(LEAST_CHUNK_LIMIT));
        for attempt in attempts() {
            let begun = Instant::now();
            let ranges = Arc::new(Ranges::new(store, size, None)?);
            let opened = ranges.stamp;
            let snapshot = match Snapshot::parse(&ranges, begun, &chunk_limit) {
                Err(error) if blames_contents(&error) && ranges.is_stale() => continue,
                // A file that never rests is checked again with each read.
                Ok(_) if ranges.is_stale() && attempt < 2 => continue,
                parsed => parsed?,
            };
            let is_classic = snapshot.is_classic();
            let tail = (is_classic && !store.is_remote()).then(|| tail(&ranges, opened.size));
            let file = Self {
                store: store.clone(),
                opened,
                is_classic,
                layout: snapshot.layout.clone(),
                count: ranges.count.clone(),
                tail: tail.transpose()?.map(|tail| Bytes::copy_from_slice(&tail)),
                samples: Mutex::default(),
                number: N_OPENED.fetch_add(1, Relaxed),
                chunk_limit,
                is_replaced: false.into(),
                _charge: store.ledger().hold(snapshot.layout.bytes() + TAIL_BYTES as usize)?,
            };
            return RECENT.get(store.ledger(), file.number, || Ok(snapshot)).map(|_| file);
        }
        Err(changed(store))
    }

    /// The parsed file, with the records that it had when it was opened.
    pub fn parsed(&self) -> Result<Arc<Snapshot>> {
        self.parsed_since(None)
    }

    fn parsed_since(&self, time: Option<Instant>) -> Result<Arc<Snapshot>> {
        let is_fresh = |snapshot: &Snapshot| {
            !snapshot.ranges.is_stale() && time.is_none_or(|time| snapshot.begun > time)
        };
        RECENT.get_fresh(self.store.ledger(), self.number, is_fresh, || {
            for _ in attempts().take_while(|_| !self.is_replaced.load(Relaxed)) {
                match self.parse_again() {
                    Ok(Some(snapshot)) => return Ok(snapshot),
                    Err(error) if !blames_contents(&error) => return Err(error),
                    _ => {}
                }
            }
            self.is_replaced.store(true, Relaxed);
            Err(changed(&self.store))
        })
    }

    fn parse_again(&self) -> Result<Option<Snapshot>> {
        let begun = Instant::now();
        let ranges = Arc::new(Ranges::new(&self.store, self.opened.size, self.count.clone())?);
        let mut snapshot = Snapshot::parse(&ranges, begun, &self.chunk_limit)?;
        let is_untouched = ranges.stamp == self.opened && !ranges.is_stale();
        if !snapshot.layout.extends(&self.layout)
            || !(is_untouched || self.has_only_grown(&snapshot)?)
        {
            return Ok(None);
        }
        self.layout.impose(&mut snapshot.root);
        Ok(Some(snapshot))
    }

    fn has_only_grown(&self, snapshot: &Snapshot) -> Result<bool> {
        let (then, now) = (self.opened, snapshot.ranges.stamp);
        let is_another = now.inode != then.inode && now.version != then.version;
        let is_longer = now.size > then.size || snapshot.layout != self.layout;
        if now.size < then.size || (is_another && !is_longer) {
            return Ok(false);
        }
        // To lengthen a header in place, the NetCDF library first moves the values, from the end.
        if let Some(old) = &self.tail
            && tail(&snapshot.ranges, now.size)? == old
            && tail(&snapshot.ranges, then.size)? != old
        {
            return Ok(false);
        }
        let samples = self.samples.lock().clone();
        for (selection, hash) in &samples {
            if digest(snapshot.read(selection)?.bytes()) != *hash {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A result counts if the file did not change under it. While a writer is busy, it also counts
    /// if it comes out the same after the file was parsed and checked again.
    pub fn read<T: PartialEq>(&self, read: impl Fn(&Snapshot) -> Result<T>) -> Result<T> {
        let (mut last, mut time) = (None, None);
        for _ in attempts() {
            let snapshot = self.parsed_since(time)?;
            let (result, ranges) = (read(&snapshot), &snapshot.ranges);
            match result {
                Ok(value) if !ranges.is_stale() || last.as_ref() == Some(&value) => {
                    return Ok(value);
                }
                Ok(value) => last = Some(value),
                Err(error) if !blames_contents(&error) => return Err(error),
                Err(error) if !ranges.is_stale() && ranges.stamp == self.opened => {
                    return Err(error);
                }
                Err(_) => {}
            }
            time = Some(Instant::now());
        }
        Err(changed(&self.store))
    }

    pub fn has_sample(&self, path: &str) -> bool {
        self.samples.lock().iter().any(|(selection, _)| selection.path == path)
    }

    /// Notes values that no writer has reason to touch again.
    pub fn add_sample(&self, selection: Selection, bytes: &[u8]) {
        let (hash, mut samples) = (digest(bytes), self.samples.lock());
        if samples.iter().all(|(other, _)| other.path != selection.path) {
            samples.push((selection, hash));
        }
    }
}
