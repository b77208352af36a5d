//! A zipped Zarr store, read in place.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use bytes::Bytes;
use parking_lot::Mutex;
use rawzip::{ReaderAt, ZipLocator};

use super::{Contents, Recent, names_in, object};
use crate::error::{Error, Result, invalid, require};
use crate::store::backend::interface::{ByteRange, Object};
use crate::store::backend::{Stamp, Store};
use crate::store::inflate::inflate_bare;

const STORED: u16 = 0;
const DEFLATED: u16 = 8;
/// The fixed part of the header before each entry's bytes.
const HEADER: u64 = 30;
/// What is fetched for the rest of that header before its length is known.
const LIKELY_EXTRA: u64 = 128;
const KEPT_SHARDS: usize = 4;

struct Entry {
    header: u64,
    name_len: u64,
    packed_len: u64,
    len: u64,
    crc: u32,
    /// `None` if it is encrypted.
    method: Option<u16>,
    /// Where its bytes begin, once that is known.
    start: OnceLock<u64>,
}

impl Entry {
    /// From the contents alone, so it stays while the file grows.
    fn stamp(&self) -> Stamp {
        Stamp::of(self.len, [2, self.crc.into()])
    }
}

/// One state of the file.
struct File {
    store: Store,
    stamp: Stamp,
}

impl File {
    fn read(&self, offset: u64, len: u64) -> Result<Bytes> {
        let range = ByteRange::At { offset, len };
        range.within(self.stamp.size).map_err(|cause| Error::damaged(&self.store, cause))?;
        match self.store.read("", range) {
            Ok(Some(found)) if found.is_from(self.stamp) => Ok(found.bytes),
            Ok(_) | Err(Error::Damaged { .. }) => {
                Err(Error::storage("read", &self.store, "it was changed during the run; run again"))
            }
            Err(error) => Err(error),
        }
    }
}

/// Also keeps the first failure, which the library would blur.
struct Reader<'a>(&'a File, &'a Mutex<Option<Error>>);

impl ReaderAt for Reader<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> std::io::Result<usize> {
        let len = self.0.stamp.size.saturating_sub(offset).min(buffer.len() as u64);
        if len > 0 {
            let failed =
                |error| std::io::Error::other(self.1.lock().get_or_insert(error).to_string());
            buffer[..len as usize].copy_from_slice(&self.0.read(offset, len).map_err(failed)?);
        }
        Ok(len as usize)
    }
}

/// Of entries with one name the last counts, since that is how a zip file is updated.
fn directory(reader: Reader) -> Result<BTreeMap<String, Entry>, rawzip::Error> {
    let (size, mut buffer) = (reader.0.stamp.size, vec![0; 1 << 20]);
    let located = ZipLocator::new().locate_in_reader(reader, &mut buffer[..1 << 17], size);
    let (archive, mut entries) = (located.map_err(|failure| failure.1)?, BTreeMap::new());
    let (mut records, mut count) = (archive.entries(&mut buffer), 0u64);
    while let Some(record) = records.next_entry()? {
        let path = record.file_path();
        let name = String::from_utf8_lossy(path.as_ref()).replace('\\', "/");
        let entry = Entry {
            header: record.local_header_offset(),
            name_len: path.as_ref().len() as u64,
            packed_len: record.compressed_size_hint(),
            len: record.uncompressed_size_hint(),
            crc: record.crc32(),
            method: (!record.flags().is_encrypted()).then(|| record.compression_method().as_u16()),
            start: OnceLock::new(),
        };
        entries
            .extend((!record.is_dir()).then(|| (name.trim_start_matches("./").to_owned(), entry)));
        count += 1;
    }
    // Lost entries would be taken for absent chunks. Some writers let the count wrap around.
    if count as u16 != archive.entries_hint() as u16 {
        return Err(std::io::Error::other("its directory lacks entries").into());
    }
    Ok(entries)
}

pub(super) struct Zip {
    file: File,
    entries: BTreeMap<String, Entry>,
    /// Deflated entries that are read in parts, by their place.
    unpacked: Recent<u64, Bytes>,
}

impl Zip {
    pub fn open(store: &Store, size: u64) -> Result<Self> {
        let first = store.read("", ByteRange::At { offset: 0, len: size.min(1) })?;
        let stamp = first.ok_or_else(|| Error::NotFound(store.to_string()))?.stamp;
        let (file, failure) = (File { store: store.clone(), stamp }, Mutex::default());
        let entries = directory(Reader(&file, &failure));
        let entries = entries.map_err(|cause| {
            failure.into_inner().unwrap_or_else(|| Error::damaged(store, cause))
        })?;
        // `zip -r` puts the store's own folder in front of all names.
        let folder_of = |key: &String| {
            let (folder, name) = key.split_at(key.rfind('/').map_or(0, |at| at + 1));
            ["zarr.json", ".zgroup", ".zmetadata"].contains(&name).then(|| folder.to_owned())
        };
        let folders: Vec<String> = entries.keys().filter_map(folder_of).collect();
        let root = folders.iter().min_by_key(|folder| folder.len()).ok_or_else(|| {
            invalid!("{store} is a zip file, but holds no Zarr store; unpack it first")
        })?;
        require!(
            folders.iter().all(|folder| folder.starts_with(root)),
            "{store} holds several Zarr stores; unpack it, or zip each on its own"
        );
        let inside =
            |(key, entry): (String, Entry)| Some((key.strip_prefix(root)?.to_owned(), entry));
        Ok(Self {
            file,
            entries: entries.into_iter().filter_map(inside).collect(),
            unpacked: Recent::default(),
        })
    }

    fn damaged(&self, key: &str, cause: impl std::fmt::Display) -> Error {
        Error::damaged(self.file.store.describe(key), cause)
    }

    /// Some of an entry's bytes as they are in the file. From the start, that takes one request.
    fn packed(&self, key: &str, entry: &Entry, offset: u64, len: u64) -> Result<Bytes> {
        if let Some(start) = entry.start.get() {
            return self.file.read(start.saturating_add(offset), len);
        }
        let likely = (HEADER + entry.name_len + LIKELY_EXTRA).saturating_add(if offset == 0 {
            len
        } else {
            0
        });
        let bytes = self
            .file
            .read(entry.header, likely.min(self.file.stamp.size.saturating_sub(entry.header)))?;
        let header = bytes
            .first_chunk::<{ HEADER as usize }>()
            .filter(|header| header.starts_with(b"PK\x03\x04"));
        let header = header.ok_or_else(|| self.damaged(key, "its header is missing"))?;
        let field = |at: usize| u64::from(u16::from_le_bytes([header[at], header[at + 1]]));
        let skipped = HEADER + field(26) + field(28);
        let start = *entry.start.get_or_init(|| entry.header + skipped);
        match (ByteRange::At { offset: skipped.saturating_add(offset), len })
            .within(bytes.len() as u64)
        {
            Ok(range) => Ok(bytes.slice(range.start as usize..range.end as usize)),
            Err(_) => self.file.read(start.saturating_add(offset), len),
        }
    }

    fn whole(&self, key: &str, entry: &Entry) -> Result<Bytes> {
        let packed = || self.packed(key, entry, 0, entry.packed_len);
        let bytes = match entry.method {
            Some(STORED) => packed()?,
            Some(DEFLATED) => inflate_bare(&packed()?, entry.len as usize)
                .map_err(|cause| self.damaged(key, cause))?
                .into(),
            other => {
                let how = other
                    .map_or("encrypted".to_owned(), |method| format!("packed by method {method}"));
                let place = self.file.store.describe(key);
                return Err(invalid!(
                    "{place} is {how}; unpack the file, or zip it again with `zip -0`"
                ));
            }
        };
        let is_sound = bytes.len() as u64 == entry.len && libdeflater::crc32(&bytes) == entry.crc;
        is_sound.then_some(bytes).ok_or_else(|| self.damaged(key, "its checksum is wrong"))
    }
}

impl Contents for Zip {
    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let Some(entry) = self.entries.get(key) else { return Ok(None) };
        let part = range.within(entry.len).map_err(|cause| self.damaged(key, cause))?;
        let bytes = match range {
            ByteRange::All => self.whole(key, entry)?,
            _ if entry.method == Some(STORED) => {
                self.packed(key, entry, part.start, part.end - part.start)?
            }
            _ => {
                let whole =
                    self.unpacked.get(entry.header, KEPT_SHARDS, || self.whole(key, entry))?;
                whole.slice(part.start as usize..part.end as usize)
            }
        };
        Ok(Some(object(bytes, entry.stamp())))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        Ok(self.entries.get(key).map(Entry::stamp))
    }

    fn list(&self, folder: &str) -> Option<Vec<String>> {
        Some(names_in(&self.entries, folder))
    }
}
