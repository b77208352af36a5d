//! The bytes of one state of a file, as the NetCDF reader asks for them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use hdf5_reader::storage::{Storage, StorageBuffer};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::resources::Charge;
use crate::store::backend::{ByteRange, Stamp, Store};
use crate::store::room;

/// Small reads, as of metadata, fetch and keep whole pages.
const PAGE: u64 = 1 << 16;
const KEPT_PAGES: usize = 32;
/// What the reader is taken to make of each byte of a header, until it is done.
const PARSED_PER_BYTE: usize = 3;
/// Where NetCDF-3 has its number of records.
const COUNT_OFFSET: usize = 4;

pub(super) struct Ranges {
    pub store: Store,
    pub stamp: Stamp,
    /// For NetCDF-3, the number of records to show. The file's own may be ahead of its size.
    pub count: Option<Bytes>,
    pages: Mutex<VecDeque<(u64, Bytes)>>,
    /// Kept, because the reader would blur the error or swallow it.
    failure: Mutex<Option<Error>>,
    is_stale: AtomicBool,
    /// For the pages, and for what has been parsed from them.
    charge: Mutex<Charge>,
    is_parsing: AtomicBool,
}

fn gone(store: &Store) -> Error {
    Error::storage("read", store, "it was moved or removed during the run; run again")
}

impl Ranges {
    /// The file as it is now, which must have at least `size` bytes.
    pub fn new(store: &Store, size: u64, count: Option<Bytes>) -> Result<Self> {
        let first = store.read("", ByteRange::At { offset: 0, len: size.min(PAGE) })?;
        let first = first.ok_or_else(|| gone(store))?;
        let own_count = match first.bytes[..] {
            [b'C', b'D', b'F', form, ..] if first.bytes.len() >= 12 => Some(
                Bytes::copy_from_slice(&first.bytes[COUNT_OFFSET..if form == 5 { 12 } else { 8 }]),
            ),
            _ => None,
        };
        let ranges = Self {
            store: store.clone(),
            stamp: first.stamp,
            count: count.or(own_count),
            pages: Mutex::default(),
            failure: Mutex::default(),
            is_stale: first.is_torn.into(),
            charge: store.ledger().for_cache(PAGE as usize)?.into(),
            is_parsing: true.into(),
        };
        if first.bytes.len() as u64 == first.stamp.size.min(PAGE) {
            ranges.pages.lock().push_front((0, ranges.with_count(first.bytes)));
        }
        Ok(ranges)
    }

    /// Whether any read has found the file in another state.
    pub fn is_stale(&self) -> bool {
        self.is_stale.load(SeqCst)
    }

    /// Charges what the parsed header really takes, in place of the guess.
    pub fn end_parsing(&self, parsed_bytes: usize) -> Result<()> {
        self.is_parsing.store(false, SeqCst);
        let pages = self.pages.lock().len();
        self.charge.lock().set(parsed_bytes + pages * PAGE as usize)
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().clone()
    }

    fn with_count(&self, start: Bytes) -> Bytes {
        let Some(count) = &self.count else { return start };
        let place = COUNT_OFFSET..COUNT_OFFSET + count.len();
        if start.get(place.clone()).is_none_or(|own| own == count) {
            return start;
        }
        let mut start = Vec::from(start);
        start[place].copy_from_slice(count);
        start.into()
    }

    fn fetch(&self, offset: u64, len: u64) -> Result<Bytes> {
        if offset == 0 {
            // The reader doubles a NetCDF-3 header until its counts fit, and allocates by them.
            room::check((len as usize).saturating_mul(32)).map_err(|cause| {
                Error::damaged(format_args!("the header of {}", self.store), cause)
            })?;
        }
        let found = self.store.read("", ByteRange::At { offset, len });
        // A range that was inside the file can only fail if that has shrunk.
        if !matches!(&found, Ok(Some(object)) if object.is_from(self.stamp)) {
            self.is_stale.store(true, SeqCst);
        }
        let bytes = found?.ok_or_else(|| gone(&self.store))?.bytes;
        Ok(if offset == 0 { self.with_count(bytes) } else { bytes })
    }

    pub fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        ByteRange::At { offset, len }
            .within(self.stamp.size)
            .map_err(|cause| Error::damaged(&self.store, cause))?;
        let start = offset / PAGE * PAGE;
        if len == 0 {
            return Ok(Bytes::new());
        } else if offset + len > start + PAGE {
            return self.fetch(offset, len);
        }
        let kept = self.pages.lock().iter().find(|page| page.0 == start).map(|page| page.1.clone());
        let page = if let Some(page) = kept {
            page
        } else {
            let page = self.fetch(start, PAGE.min(self.stamp.size - start))?;
            let mut pages = self.pages.lock();
            // Without room for another page, the oldest gives way.
            if pages.len() == KEPT_PAGES || self.charge.lock().add(PAGE as usize).is_err() {
                pages.pop_back();
            }
            pages.push_front((start, page.clone()));
            page
        };
        Ok(page.slice((offset - start) as usize..(offset - start + len) as usize))
    }
}

impl Storage for Ranges {
    fn len(&self) -> u64 {
        self.stamp.size
    }

    fn read_range(&self, offset: u64, len: usize) -> hdf5_reader::error::Result<StorageBuffer> {
        let is_inside = offset.saturating_add(len as u64) <= self.stamp.size;
        let parsed =
            if is_inside && self.is_parsing.load(SeqCst) { PARSED_PER_BYTE * len } else { 0 };
        let charged = if parsed > 0 { self.charge.lock().add(parsed) } else { Ok(()) };
        match charged.and_then(|()| self.read(offset, len as u64)) {
            Ok(bytes) => StorageBuffer::from_shared_owner(Arc::new(bytes), 0, len),
            Err(error) => {
                Err(std::io::Error::other(self.failure.lock().get_or_insert(error).to_string())
                    .into())
            }
        }
    }
}
