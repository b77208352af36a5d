//! A folder of a store, as a store of its own.

use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::handle::Store;
use super::interface::{Backend, ByteRange, Object, Replacement};
use super::stamp::Stamp;
use crate::error::Result;

struct Folder {
    parent: Store,
    name: &'static str,
    path: Option<PathBuf>,
}

impl Store {
    pub fn folder(&self, name: &'static str) -> Self {
        let path = self.local_path().map(|path| path.join(name));
        Self::new(Folder { parent: self.clone(), name, path }).charging(self.ledger())
    }
}

impl Folder {
    fn key(&self, key: &str) -> String {
        if key.is_empty() { self.name.to_owned() } else { format!("{}/{key}", self.name) }
    }
}

impl Backend for Folder {
    fn describe(&self, key: &str) -> String {
        self.parent.describe(&self.key(key))
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        self.parent.read(&self.key(key), range)
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        self.parent.stamp(&self.key(key))
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        self.parent.list(&self.key(folder))
    }

    fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.parent.write(&self.key(key), bytes)
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        self.parent.replace(&self.key(key), old, bytes)
    }

    fn remove(&self, key: &str) -> Result<()> {
        self.parent.remove(&self.key(key))
    }

    fn gains_by_batches(&self) -> bool {
        self.parent.gains_by_batches()
    }

    fn replace_together(&self, all: &[Replacement]) -> Result<Vec<bool>> {
        let inside = |one: &Replacement| Replacement { key: self.key(&one.key), ..one.clone() };
        self.parent.replace_together(&all.iter().map(inside).collect::<Vec<_>>())
    }

    fn copy(&self, key: &str, from: &dyn Backend, from_key: &str) -> Result<()> {
        self.parent.copy(&self.key(key), from, from_key)
    }

    fn flush(&self) -> Result<()> {
        self.parent.flush()
    }

    fn has_latency(&self) -> bool {
        self.parent.has_latency()
    }

    fn local_path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    fn endpoint(&self) -> Option<&str> {
        self.parent.endpoint()
    }
}
