//! Zarr stores whose objects lie inside other files: in a zip file, or where references point.

mod json;
mod parquet;
mod references;
mod template;
mod zip;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

use self::references::References;
use super::handle::Store;
use super::interface::{Backend, ByteRange, Object};
use super::stamp::Stamp;
use crate::error::{Error, Result, invalid};

/// The store in a file that begins with `start`, if it is an archive.
pub(in crate::store) fn in_file(file: &Store, start: &[u8], size: u64) -> Result<Option<Store>> {
    Ok(Some(match start.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(start).trim_ascii_start() {
        [b'P', b'K', 3 | 5, ..] => Archive::store(file, zip::Zip::open(file, size)?),
        [b'{', ..] => Archive::store(file, References::new(file, json::Listed::read(file, size)?)),
        _ => return Ok(None),
    }))
}

/// The store in a folder with this `.zmetadata`, if that is one of references in Parquet.
pub(in crate::store) fn in_folder(folder: &Store, metadata: &[u8]) -> Result<Option<Store>> {
    let parts = parquet::Parts::open(folder, metadata)?;
    Ok(parts.map(|parts| Archive::store(folder, References::new(folder, parts))))
}

/// What differs between kinds of archives.
trait Contents: Send + Sync + 'static {
    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>>;
    fn stamp(&self, key: &str) -> Result<Option<Stamp>>;
    fn list(&self, folder: &str) -> Option<Vec<String>>;

    /// Whether what is in a folder lies on a server, although the archive does not.
    fn leads_far(&self, _folder: &str) -> bool {
        false
    }
}

struct Archive<C> {
    base: Store,
    contents: C,
}

impl<C: Contents> Archive<C> {
    fn store(base: &Store, contents: C) -> Store {
        Store::new(Self { base: base.clone(), contents })
    }

    fn read_only(&self) -> Error {
        invalid!("{} is read-only; write to a folder, s3://, gs:// or az://", self.base)
    }
}

impl<C: Contents> Backend for Archive<C> {
    fn describe(&self, key: &str) -> String {
        self.base.describe(key)
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        self.contents.read(key, range)
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        self.contents.stamp(key)
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        Ok(self.contents.list(folder))
    }

    fn write(&self, _: &str, _: Bytes) -> Result<()> {
        Err(self.read_only())
    }

    fn replace(&self, _: &str, _: Option<&Object>, _: Bytes) -> Result<bool> {
        Err(self.read_only())
    }

    fn remove(&self, _: &str) -> Result<()> {
        Err(self.read_only())
    }

    fn has_index(&self) -> bool {
        true
    }

    fn is_far(&self, folder: &str) -> bool {
        self.base.is_remote() || self.contents.leads_far(folder)
    }

    fn local_path(&self) -> Option<&Path> {
        self.base.local_path()
    }

    fn endpoint(&self) -> Option<&str> {
        self.base.endpoint()
    }
}

fn object(bytes: Bytes, stamp: Stamp) -> Object {
    Object { bytes, stamp, is_torn: false, condition: None }
}

/// The entries in and below a folder, each with its path from there.
fn below<'a, T>(
    entries: &'a BTreeMap<String, T>,
    folder: &str,
) -> impl Iterator<Item = (&'a str, &'a T)> {
    let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
    entries
        .range(prefix.clone()..)
        .map_while(move |(key, entry)| Some((key.strip_prefix(&prefix)?, entry)))
}

fn names_in<T>(entries: &BTreeMap<String, T>, folder: &str) -> Vec<String> {
    let names: BTreeSet<_> =
        below(entries, folder).filter_map(|(path, _)| path.split('/').next()).collect();
    names.into_iter().map(str::to_owned).collect()
}

/// The latest things that were loaded. Threads that want the same one wait for one load.
struct Recent<K, T>(Mutex<VecDeque<(K, Slot<T>)>>);

type Slot<T> = Arc<OnceLock<Result<T>>>;

impl<K, T> Default for Recent<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: PartialEq, T: Clone> Recent<K, T> {
    /// Keeps at most `most`.
    fn get(&self, key: K, most: usize, load: impl FnOnce() -> Result<T>) -> Result<T> {
        let slot = {
            let mut kept = self.0.lock();
            let known = kept.iter().position(|entry| entry.0 == key).and_then(|at| kept.remove(at));
            kept.truncate(most - 1);
            kept.push_front(known.unwrap_or_else(|| (key, Slot::default())));
            kept[0].1.clone()
        };
        let forget = |_: &Error| self.0.lock().retain(|entry| !Arc::ptr_eq(&entry.1, &slot));
        slot.get_or_init(load).clone().inspect_err(forget)
    }
}
