//! Zarr stores whose objects lie inside other files: in a zip file, or where references point.

mod file;
mod json;
mod parquet;
mod references;
mod table;
mod template;
mod zip;

use std::path::Path;

use bytes::Bytes;

use self::file::File;
use self::references::References;
use super::handle::Store;
use super::interface::{Backend, ByteRange, Object};
use super::stamp::Stamp;
use crate::error::{Error, Result, invalid};
use crate::store::json::BOM;

/// The store in a file that begins with `start`, if it is an archive.
pub(in crate::store) fn in_file(
    store: &Store,
    start: &[u8],
    stamp: Stamp,
) -> Result<Option<Store>> {
    let file = File { store: store.clone(), stamp };
    Ok(Some(match start.strip_prefix(BOM).unwrap_or(start).trim_ascii_start() {
        [b'P', b'K', 3 | 5, ..] => Archive::store(store, zip::Zip::open(file)?),
        [b'{', ..] => Archive::store(store, References::new(store, json::Listed::read(&file)?)),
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
    fn list(&self, folder: &str) -> Result<Option<Vec<String>>>;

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
        Store::new(Self { base: base.clone(), contents }).charging(base.ledger())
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
        self.contents.list(folder)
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
        self.base.has_latency() || self.contents.leads_far(folder)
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
