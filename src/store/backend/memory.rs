//! A store that lives in memory, or whose objects another program makes on request.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use parking_lot::Mutex;

use super::handle::Store;
use super::interface::{Backend, ByteRange, Object};
use super::stamp::Stamp;
use crate::error::{Error, Result};

/// Gives the object with a key, if there is one.
pub(crate) type Supply = Box<dyn Fn(&str) -> Result<Option<Bytes>> + Send + Sync>;

static LENT: Mutex<BTreeMap<String, Store>> = Mutex::new(BTreeMap::new());

/// Lets jobs of this process open a store by a location, until this is dropped.
pub(crate) struct Loan {
    pub location: String,
    pub store: Store,
}

impl Loan {
    /// `name` is what messages call the store.
    pub fn new(name: String, supply: Option<Supply>) -> Self {
        let stamp = Stamp::dated(0, fastrand::i64(..), 0);
        let store = Store::new(MemoryBackend { name, objects: Mutex::default(), supply, stamp });
        let location = format!("memory://{:x}", stamp.version);
        LENT.lock().insert(location.clone(), store.clone());
        Self { location, store }
    }

    pub(super) fn find(location: &Path) -> Option<Store> {
        LENT.lock().get(location.to_str()?).cloned()
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        LENT.lock().remove(&self.location);
    }
}

struct MemoryBackend {
    name: String,
    objects: Mutex<BTreeMap<String, Object>>,
    supply: Option<Supply>,
    /// Of all that is supplied, so that nothing has to be made to tell.
    stamp: Stamp,
}

fn object(bytes: Bytes) -> Object {
    let stamp = Stamp::dated(bytes.len() as u64, fastrand::i64(..), 0);
    Object { bytes, stamp, is_torn: false, condition: None }
}

fn inside<'a>(key: &'a str, folder: &str) -> Option<&'a str> {
    if folder.is_empty() { Some(key) } else { key.strip_prefix(folder)?.strip_prefix('/') }
}

impl Backend for MemoryBackend {
    fn describe(&self, key: &str) -> String {
        if key.is_empty() { self.name.clone() } else { format!("`{key}` of {}", self.name) }
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let found = match &self.supply {
            Some(supply) => supply(key)?.map(|bytes| Object {
                stamp: Stamp { size: bytes.len() as u64, ..self.stamp },
                ..object(bytes)
            }),
            None => self.objects.lock().get(key).cloned(),
        };
        found
            .map(|object| object.slice(range))
            .transpose()
            .map_err(|cause| Error::damaged(self.describe(key), cause))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        let supplied = (self.supply.is_some() && !key.is_empty()).then_some(self.stamp);
        Ok(supplied.or_else(|| self.objects.lock().get(key).map(|object| object.stamp)))
    }

    fn is_in_memory(&self) -> bool {
        true
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        let objects = self.objects.lock();
        let names = objects.keys().filter_map(|key| inside(key, folder)?.split('/').next());
        let mut names: Vec<String> = names.map(str::to_owned).collect();
        names.dedup();
        Ok(Some(names))
    }

    fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.objects.lock().insert(key.to_owned(), object(bytes));
        Ok(())
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        let mut objects = self.objects.lock();
        let unchanged = objects.get(key).map(|now| &now.bytes) == old.map(|old| &old.bytes);
        if unchanged {
            objects.insert(key.to_owned(), object(bytes));
        }
        Ok(unchanged)
    }

    fn remove(&self, key: &str) -> Result<()> {
        self.objects.lock().retain(|other, _| other != key && inside(other, key).is_none());
        Ok(())
    }
}
