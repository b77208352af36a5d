//! A shared handle on a backend, and what can be built on any of them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::interface::{Backend, ByteRange};
use super::threads::concurrently;
use crate::error::{Error, Result, invalid, require};
use crate::resources::Ledger;

/// A location that holds a file or a tree of keys.
#[derive(Clone)]
pub(crate) struct Store(Arc<dyn Backend>, Option<Follow>, Arc<Ledger>);

/// Opens what a reference in a store points to, if it may.
type Follow = Arc<dyn Fn(&str) -> Result<Store> + Send + Sync>;

impl std::ops::Deref for Store {
    type Target = dyn Backend;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl fmt::Display for Store {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.describe(""))
    }
}

impl Store {
    pub(super) fn new(backend: impl Backend + 'static) -> Self {
        Self(Arc::new(backend), None, Arc::default())
    }

    pub(super) fn following(self, follow: Follow) -> Self {
        Self(self.0, Some(follow), self.2)
    }

    pub(super) fn charging(self, ledger: &Arc<Ledger>) -> Self {
        Self(self.0, self.1, ledger.clone())
    }

    /// What its metadata and caches count against.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.2
    }

    pub(super) fn follow(&self, target: &str) -> Result<Self> {
        let follow = self.1.as_ref().ok_or_else(|| invalid!("{self} cannot refer to other files"));
        follow?(target)
    }

    pub fn is_remote(&self) -> bool {
        self.endpoint().is_some()
    }

    /// Maps small reads over `items`: all at once where each costs a round trip, else in turn.
    pub fn map<I: Sync, T: Send>(
        &self,
        items: &[I],
        read: impl Fn(&I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        if self.is_remote() { concurrently(items, read) } else { items.iter().map(read).collect() }
    }

    pub fn get(&self, key: &str) -> Result<Option<Bytes>> {
        Ok(self.read(key, ByteRange::All)?.map(|object| object.bytes))
    }

    /// Changes an object that other jobs may be changing too. `change` sees the latest contents,
    /// perhaps several times, and returns the new ones or `None` to leave them.
    pub fn update(
        &self,
        key: &str,
        mut change: impl FnMut(Option<&Bytes>) -> Result<Option<Bytes>>,
    ) -> Result<()> {
        for attempt in 0..200u64 {
            let old = self.read(key, ByteRange::All)?;
            let old_bytes = old.as_ref().map(|object| &object.bytes);
            let Some(new) = change(old_bytes)?.filter(|new| Some(new) != old_bytes) else {
                return Ok(());
            };
            if self.replace(key, old.as_ref(), new)? {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(..=2 * attempt)));
        }
        Err(Error::storage(
            "update",
            self.describe(key),
            "other jobs keep changing it; run fewer at once",
        ))
    }

    /// [`Self::update`] for an object that probably does not exist, which saves a request.
    pub fn create_or_update(
        &self,
        key: &str,
        mut change: impl FnMut(Option<&Bytes>) -> Result<Option<Bytes>>,
    ) -> Result<()> {
        match change(None)? {
            Some(new) if self.replace(key, None, new.clone())? => Ok(()),
            _ => self.update(key, change),
        }
    }

    /// The location in a form that is the same from any working directory.
    pub fn absolute(&self) -> String {
        self.local_path()
            .map_or_else(|| self.to_string(), |path| resolve(path).display().to_string())
    }

    /// Fails if writing here would touch `input`.
    pub fn keep_apart_from(&self, input: &Self) -> Result<()> {
        let (ours, theirs) = (PathBuf::from(self.absolute()), PathBuf::from(input.absolute()));
        require!(
            !(ours.starts_with(&theirs) || theirs.starts_with(&ours))
                || self.endpoint() != input.endpoint(),
            "the output {self} is, holds or lies in the input {input}; choose another output"
        );
        Ok(())
    }
}

/// The real path, also where its end does not exist yet.
fn resolve(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.clone(),
    })
}
