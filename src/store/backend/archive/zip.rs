//! A zipped Zarr store, read in place.

use std::sync::OnceLock;

use bytes::Bytes;
use parking_lot::Mutex;
use rawzip::{ReaderAt, ZipLocator};

use super::file::File;
use super::table::Table;
use super::{Contents, object};
use crate::error::{Error, Result, invalid, require};
use crate::resources::{Cache, Charged};
use crate::store::backend::Stamp;
use crate::store::backend::interface::{ByteRange, Object};
use crate::store::inflate::inflate_bare;

const STORED: u16 = 0;
const DEFLATED: u16 = 8;
/// The fixed part of the header before each entry's bytes.
const HEADER: u64 = 30;
/// What is fetched for the rest of that header before its length is known.
const LIKELY_EXTRA: u64 = 128;
const KEPT_SHARDS: usize = 4;
/// The most entries whose names are checked when a chunk is missing: on disk, and from a server.
const CHECKED_NAMES: [usize; 2] = [4096, 32];

struct Entry {
    header: u64,
    name_len: u16,
    name_crc: u32,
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

fn directory(reader: Reader, entries: &mut Table<Entry>) -> Result<(), rawzip::Error> {
    let (size, mut buffer) = (reader.0.stamp.size, vec![0; 1 << 20]);
    let located = ZipLocator::new().locate_in_reader(reader, &mut buffer[..1 << 17], size);
    let archive = located.map_err(|failure| failure.1)?;
    let (mut records, mut count) = (archive.entries(&mut buffer), 0u64);
    while let Some(record) = records.next_entry()? {
        let path = record.file_path();
        let name = String::from_utf8_lossy(path.as_ref()).replace('\\', "/");
        let entry = Entry {
            header: record.local_header_offset(),
            name_len: path.as_ref().len() as u16,
            name_crc: libdeflater::crc32(path.as_ref()),
            packed_len: record.compressed_size_hint(),
            len: record.uncompressed_size_hint(),
            crc: record.crc32(),
            method: (!record.flags().is_encrypted()).then(|| record.compression_method().as_u16()),
            start: OnceLock::new(),
        };
        if !record.is_dir() {
            entries.push(name.trim_start_matches("./"), entry);
        }
        count += 1;
    }
    // Lost entries would be taken for absent chunks. Some writers let the count wrap around.
    if count as u16 != archive.entries_hint() as u16 {
        return Err(std::io::Error::other("its directory lacks entries").into());
    }
    Ok(())
}

pub(super) struct Zip {
    file: File,
    entries: Table<Entry>,
    /// Deflated entries that are read in parts, by their place.
    unpacked: Cache<u64, Charged<Bytes>>,
    names_checked: OnceLock<Result<()>>,
}

impl Zip {
    pub fn open(file: File) -> Result<Self> {
        let (store, failure) = (&file.store, Mutex::default());
        let mut entries = Table::new(store);
        directory(Reader(&file, &failure), &mut entries).map_err(|cause| {
            failure.into_inner().unwrap_or_else(|| Error::damaged(store, cause))
        })?;
        // Of entries with one name the last counts, since that is how a zip file is updated.
        entries.finish()?;
        // `zip -r` puts the store's own folder in front of all names.
        let folder_of = |(key, _): (&str, _)| {
            let (folder, name) = key.split_at(key.rfind('/').map_or(0, |at| at + 1));
            ["zarr.json", ".zgroup", ".zmetadata"].contains(&name).then(|| folder.to_owned())
        };
        let folders: Vec<String> = entries.below("").filter_map(folder_of).collect();
        let root = folders.iter().min_by_key(|folder| folder.len()).ok_or_else(|| {
            invalid!("{store} is a zip file, but holds no Zarr store; unpack it first")
        })?;
        require!(
            folders.iter().all(|folder| folder.starts_with(root)),
            "{store} holds several Zarr stores; unpack it, or zip each on its own"
        );
        entries.enter(root);
        Ok(Self {
            file,
            entries,
            unpacked: Cache::new(KEPT_SHARDS),
            names_checked: OnceLock::new(),
        })
    }

    fn damaged(&self, key: &str, cause: impl std::fmt::Display) -> Error {
        Error::damaged(self.file.store.describe(key), cause)
    }

    /// The directory has no checksum, and a damaged name in it would be taken for an absent chunk.
    fn entry(&self, key: &str) -> Result<Option<&Entry>> {
        let (store, entry) = (&self.file.store, self.entries.get(key));
        let check_names = || {
            let most = CHECKED_NAMES[usize::from(store.is_remote())];
            let entries: Vec<_> = self.entries.below("").take(most).collect();
            store.map(&entries, |(key, entry)| self.packed(key, entry, 0, 0).map(drop)).map(drop)
        };
        if entry.is_none() && key.ends_with(|last: char| last.is_ascii_digit()) {
            self.names_checked.get_or_init(check_names).clone()?;
        }
        Ok(entry)
    }

    /// Some of an entry's bytes as they are in the file. From the start, that takes one request.
    fn packed(&self, key: &str, entry: &Entry, offset: u64, len: u64) -> Result<Bytes> {
        if let Some(start) = entry.start.get() {
            return self.file.read(start.saturating_add(offset), len);
        }
        let name = HEADER as usize..HEADER as usize + usize::from(entry.name_len);
        let likely =
            (name.end as u64 + LIKELY_EXTRA).saturating_add(if offset == 0 { len } else { 0 });
        let rest = self.file.stamp.size.saturating_sub(entry.header);
        let bytes = self.file.read(entry.header, likely.min(rest))?;
        let header = bytes
            .first_chunk::<{ HEADER as usize }>()
            .filter(|header| header.starts_with(b"PK\x03\x04"));
        let header = header.ok_or_else(|| self.damaged(key, "its header is missing"))?;
        if bytes.get(name).map(libdeflater::crc32) != Some(entry.name_crc) {
            return Err(self.damaged(key, "its header gives it another name than the directory"));
        }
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
        let Some(entry) = self.entry(key)? else { return Ok(None) };
        let part = range.within(entry.len).map_err(|cause| self.damaged(key, cause))?;
        let bytes = match range {
            ByteRange::All => self.whole(key, entry)?,
            _ if entry.method == Some(STORED) => {
                self.packed(key, entry, part.start, part.end - part.start)?
            }
            _ => {
                let ledger = self.file.store.ledger();
                let whole = self.unpacked.get(ledger, entry.header, || {
                    let charge =
                        ledger.for_cache(entry.len.saturating_add(entry.packed_len) as usize)?;
                    Ok(charge.with(self.whole(key, entry)?))
                })?;
                // A slice would keep the whole alive.
                Bytes::copy_from_slice(&whole[part.start as usize..part.end as usize])
            }
        };
        Ok(Some(object(bytes, entry.stamp())))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        Ok(self.entry(key)?.map(Entry::stamp))
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        self.entries.names_in(folder).map(Some)
    }
}
