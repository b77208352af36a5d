//! Bytes under keys: the one interface to folders, buckets and memory.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::StorageOptions;
use super::disk::Disk;
use super::remote::{Client, Remote};
use crate::control::Control;
use crate::error::{Error, Result, catching, require};

/// Which bytes of an object to read.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    All,
    At { offset: u64, len: u64 },
    Last(u64),
}

impl Part {
    /// The offsets in an object of `size` bytes, or why it is too short.
    pub(super) fn within(self, size: u64) -> Result<std::ops::Range<u64>, String> {
        let range = match self {
            Self::All => Some(0..size),
            Self::At { offset, len } => offset.checked_add(len).map(|end| offset..end),
            Self::Last(len) => size.checked_sub(len).map(|start| start..size),
        };
        range.filter(|range| range.end <= size).ok_or_else(|| format!("it ends after {size} bytes"))
    }
}

/// What a read found.
#[derive(Clone)]
pub(crate) struct Object {
    pub bytes: Bytes,
    /// Of the whole object.
    pub size: u64,
    pub(super) version: Option<object_store::UpdateVersion>,
}

/// An object's size and entity tag, which change when it is rewritten.
pub(super) type Identity = (u64, Option<String>);

impl Object {
    pub(super) fn identity(&self) -> Identity {
        (self.size, self.version.as_ref().and_then(|version| version.e_tag.clone()))
    }

    pub(super) fn part(&self, part: Part) -> Result<Self, String> {
        let range = part.within(self.size)?;
        Ok(Self {
            bytes: self.bytes.slice(range.start as usize..range.end as usize),
            ..self.clone()
        })
    }
}

/// The empty key is the location itself. `None` means "not found" and nothing else.
pub(crate) trait Backend: Send + Sync {
    /// A key as messages may show it: without secrets.
    fn describe(&self, key: &str) -> String;
    fn read(&self, key: &str, part: Part) -> Result<Option<Object>>;
    fn size(&self, key: &str) -> Result<Option<u64>>;
    /// The names directly in a folder, or `None` where the server cannot list.
    fn list(&self, folder: &str) -> Result<Option<Vec<String>>>;
    /// Readers see the old object or the new one, never a mixture.
    fn write(&self, key: &str, bytes: Bytes) -> Result<()>;
    /// Writes only if the object is still `old`, and says whether it did.
    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool>;
    /// Removes an object, or a folder with all in it.
    fn remove(&self, key: &str) -> Result<()>;

    /// Writes a copy of an object from another store.
    fn copy(&self, key: &str, from: &dyn Backend, from_key: &str) -> Result<()> {
        copy_through_memory(self, key, from, from_key)
    }

    /// Makes everything written so far survive a power cut.
    fn flush(&self) -> Result<()> {
        Ok(())
    }

    /// Removes what killed writers left behind.
    fn sweep(&self) {}

    fn local_path(&self) -> Option<&Path> {
        None
    }

    /// Tells apart buckets of one name on different servers. Local stores have none.
    fn endpoint(&self) -> Option<&str> {
        None
    }
}

pub(super) fn copy_through_memory(
    to: &(impl Backend + ?Sized),
    key: &str,
    from: &dyn Backend,
    from_key: &str,
) -> Result<()> {
    let object = from.read(from_key, Part::All)?;
    to.write(
        key,
        object.ok_or_else(|| Error::damaged(from.describe(from_key), "it is missing"))?.bytes,
    )
}

/// A location that holds a file or a tree of keys.
#[derive(Clone)]
pub(crate) struct Store(Arc<dyn Backend>);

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
    #[cfg(feature = "python")]
    pub fn in_memory() -> Self {
        Self(Arc::new(super::memory::MemoryBackend::default()))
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
        Ok(self.read(key, Part::All)?.map(|object| object.bytes))
    }

    /// Changes an object that other jobs may be changing too. `change` sees the latest contents,
    /// perhaps several times, and returns the new ones or `None` to leave them.
    pub fn update(
        &self,
        key: &str,
        mut change: impl FnMut(Option<&Bytes>) -> Result<Option<Bytes>>,
    ) -> Result<()> {
        for attempt in 0..200u64 {
            let old = self.read(key, Part::All)?;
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

/// Opens locations with one set of options, sharing connections among them.
pub(crate) struct Access {
    options: StorageOptions,
    control: Control,
    clients: Mutex<HashMap<String, Arc<Client>>>,
}

impl Access {
    pub fn new(options: &StorageOptions, control: &Control) -> Self {
        Self { options: options.clone(), control: control.clone(), clients: Mutex::default() }
    }

    pub fn open(&self, location: &Path) -> Result<Store> {
        require!(!location.as_os_str().is_empty(), "a path is empty; name a file or a store");
        let local = |path: &Path| Store(Arc::new(Disk::new(path, &self.control)));
        let Some((scheme, rest)) = location.to_str().and_then(|text| text.split_once("://")) else {
            return Ok(local(location));
        };
        if scheme == "file" {
            return Ok(local(Path::new(rest)));
        }
        let remote =
            Remote::open(scheme, rest, &self.options, &self.control, &mut self.clients.lock())?;
        Ok(Store(Arc::new(remote)))
    }
}

/// Maps `work` over `items` on threads of their own, for work that mostly waits for storage.
pub(crate) fn concurrently<I: Sync, T: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    const THREADS: usize = 32;
    let next = AtomicUsize::new(0);
    let results = Mutex::new(Vec::with_capacity(items.len()));
    let drain = || {
        loop {
            let at = next.fetch_add(1, Relaxed);
            let Some(item) = items.get(at) else { break };
            let result = catching(Error::Internal, || work(item));
            if result.is_err() {
                next.store(items.len(), Relaxed);
            }
            results.lock().push((at, result));
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..items.len().min(THREADS) {
            // If the system refuses a thread, the others do its share.
            let _ = std::thread::Builder::new().spawn_scoped(scope, drain);
        }
        drain();
    });
    let mut results = results.into_inner();
    results.sort_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}
