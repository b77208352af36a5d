//! A shared handle on a backend, and what can be built on any of them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::interface::{Backend, ByteRange, Object};
use super::threads::concurrently;
use crate::error::{Error, Result, invalid, require};
use crate::resources::Ledger;

/// A location that holds a file or a tree of keys.
#[derive(Clone)]
pub(crate) struct Store {
    backend: Arc<dyn Backend>,
    follow: Option<Follow>,
    guards: Vec<Guard>,
    ledger: Arc<Ledger>,
}

/// Fails if a store may no longer be changed.
type Guard = Arc<dyn Fn() -> Result<()> + Send + Sync>;

/// Opens what a reference in a store points to, if it may.
type Follow = Arc<dyn Fn(&str) -> Result<Store> + Send + Sync>;

impl std::ops::Deref for Store {
    type Target = dyn Backend;

    fn deref(&self) -> &Self::Target {
        &*self.backend
    }
}

impl fmt::Display for Store {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.describe(""))
    }
}

impl Store {
    pub(super) fn new(backend: impl Backend + 'static) -> Self {
        Self {
            backend: Arc::new(backend),
            follow: None,
            guards: Vec::new(),
            ledger: Arc::default(),
        }
    }

    pub(super) fn following(self, follow: Follow) -> Self {
        Self { follow: Some(follow), ..self }
    }

    pub(super) fn charging(self, ledger: &Arc<Ledger>) -> Self {
        Self { ledger: ledger.clone(), ..self }
    }

    /// What its metadata and caches count against.
    pub fn ledger(&self) -> &Arc<Ledger> {
        &self.ledger
    }

    pub(super) fn follow(&self, target: &str) -> Result<Self> {
        let follow =
            self.follow.as_ref().ok_or_else(|| invalid!("{self} cannot refer to other files"));
        follow?(target)
    }

    /// The same store, which asks `guard` before it changes a single object. Since an old object is
    /// read before it is replaced, that is then safe however long the job stalls.
    pub fn guarded(&self, guard: impl Fn() -> Result<()> + Send + Sync + 'static) -> Self {
        let mut store = self.clone();
        store.guards.push(Arc::new(guard));
        store
    }

    pub fn ask_guards(&self) -> Result<()> {
        self.guards.iter().try_for_each(|guard| guard())
    }

    pub fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.ask_guards().and_then(|()| self.backend.write(key, bytes))
    }

    pub fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        self.ask_guards().and_then(|()| self.backend.replace(key, old, bytes))
    }

    pub fn copy(&self, key: &str, from: &dyn Backend, from_key: &str) -> Result<()> {
        self.ask_guards().and_then(|()| self.backend.copy(key, from, from_key))
    }

    pub fn remove(&self, key: &str) -> Result<()> {
        self.ask_guards().and_then(|()| self.backend.remove(key))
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
        if items.len() > 1 && self.has_latency() {
            concurrently(items, read)
        } else {
            items.iter().map(read).collect()
        }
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
        self.insist(key, || {
            let old = self.read(key, ByteRange::All)?;
            let old_bytes = old.as_ref().map(|object| &object.bytes);
            let new = change(old_bytes)?.filter(|new| Some(new) != old_bytes);
            new.map_or(Ok(true), |new| self.replace(key, old.as_ref(), new))
        })
    }

    /// Repeats an attempt to change an object until it says that it has worked.
    pub fn insist(&self, key: &str, mut attempt: impl FnMut() -> Result<bool>) -> Result<()> {
        for failures in 0..200u64 {
            if attempt()? {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(..=2 * failures)));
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
