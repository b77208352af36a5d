//! A store that lives in memory.

use std::collections::BTreeMap;

use bytes::Bytes;
use parking_lot::Mutex;

use super::interface::{Backend, ByteRange, Object};
use super::stamp::Stamp;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct MemoryBackend(Mutex<BTreeMap<String, Object>>);

fn object(bytes: Bytes) -> Object {
    let stamp = Stamp::dated(bytes.len() as u64, fastrand::i64(..), 0);
    Object { bytes, stamp, is_torn: false, condition: None }
}

fn inside<'a>(key: &'a str, folder: &str) -> Option<&'a str> {
    if folder.is_empty() { Some(key) } else { key.strip_prefix(folder)?.strip_prefix('/') }
}

impl Backend for MemoryBackend {
    fn describe(&self, key: &str) -> String {
        format!("<memory>/{key}").trim_end_matches('/').to_owned()
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let found = self.0.lock().get(key).map(|object| object.slice(range));
        found.transpose().map_err(|cause| Error::damaged(self.describe(key), cause))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        Ok(self.0.lock().get(key).map(|object| object.stamp))
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        let objects = self.0.lock();
        let names = objects.keys().filter_map(|key| inside(key, folder)?.split('/').next());
        let mut names: Vec<String> = names.map(str::to_owned).collect();
        names.dedup();
        Ok(Some(names))
    }

    fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.0.lock().insert(key.to_owned(), object(bytes));
        Ok(())
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        let mut objects = self.0.lock();
        let unchanged = objects.get(key).map(|now| &now.bytes) == old.map(|old| &old.bytes);
        if unchanged {
            objects.insert(key.to_owned(), object(bytes));
        }
        Ok(unchanged)
    }

    fn remove(&self, key: &str) -> Result<()> {
        self.0.lock().retain(|other, _| other != key && inside(other, key).is_none());
        Ok(())
    }
}
