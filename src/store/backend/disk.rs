//! Folders and files. Every write goes to a temporary file that is synced and then renamed.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use super::file_system::{FileSystem, is_on_network};
use super::interface::{Backend, ByteRange, Object, Replacement, copy_through_memory};
use super::stamp::Stamp;
use super::temporary::{self, Temporaries, Temporary};
use super::threads::concurrently;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::store::room;

/// Fewer files or folders are synced one by one, which does not wait for other people's writes.
const MANY: usize = 16;
/// The calls to a local disk that are worth a thread.
const SHARE: usize = 16;

/// A lock is held for moments. After pauses that add up to two seconds, its holder has stalled.
const LONGEST_PAUSE_MS: u64 = 64;
/// Inodes are reused and times are coarse, so this much of the contents is compared too.
const COMPARED_BYTES: usize = 1 << 20;

pub(super) struct Disk {
    root: PathBuf,
    control: Control,
    /// Folders with new entries that are not yet durable.
    unsynced: Mutex<BTreeSet<PathBuf>>,
    flushing: Mutex<()>,
    temporaries: Temporaries,
    is_on_network: OnceLock<bool>,
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn stamp(file: &fs::Metadata) -> Stamp {
    Stamp { inode: file.ino(), ..Stamp::dated(file.len(), file.mtime(), file.mtime_nsec()) }
}

impl Disk {
    pub fn new(root: &Path, control: &Control) -> Self {
        // Drops a trailing slash, which would hide a file.
        let root: PathBuf = root.components().collect();
        Self {
            temporaries: Temporaries::new(&root),
            root,
            control: control.clone(),
            unsynced: Mutex::default(),
            flushing: Mutex::default(),
            is_on_network: OnceLock::new(),
        }
    }

    fn path(&self, key: &str) -> PathBuf {
        if key.is_empty() { self.root.clone() } else { self.root.join(key) }
    }

    fn failed(&self, action: &'static str, key: &str) -> impl Fn(io::Error) -> Error {
        move |cause| Error::storage(action, self.describe(key), cause)
    }

    /// git-annex and tape archives leave such links for data that is elsewhere, not absent.
    fn is_behind_broken_link(&self, path: &Path) -> bool {
        let nearest = path
            .ancestors()
            .take_while(|path| path.starts_with(&self.root))
            .find(|path| path.symlink_metadata().is_ok());
        nearest.is_some_and(|path| path.is_symlink() && !path.exists())
    }

    fn stage(
        &self,
        key: &str,
        fill: impl Fn(&mut File) -> io::Result<()>,
        syncs: bool,
    ) -> Result<Temporary> {
        let write = || {
            let (folder, home) = (self.staging_folder(key), parent(&self.path(key)));
            if key.matches('/').count() == 1 && !home.is_dir() {
                fs::create_dir_all(home)?;
            }
            let (temporary, mut file) = self.temporaries.create_in(&folder)?;
            fill(&mut file)?;
            if syncs { file.sync_data() } else { Ok(()) }.map(|()| temporary)
        };
        write().map_err(self.failed("write", key))
    }

    /// A temporary file lies beside its target, since a network file system makes changes to one
    /// folder take turns. But the store's top folder stands in for those right below it, which may
    /// be too large to sweep every night.
    fn staging_folder(&self, key: &str) -> PathBuf {
        match key.rsplit_once('/') {
            Some((folder, _)) if folder.contains('/') => self.root.join(folder),
            _ if key.is_empty() => parent(&self.root),
            _ => self.root.clone(),
        }
    }

    /// Says whether `name` gave a temporary file its name. It may have been swept away.
    fn publish(&self, key: &str, name: impl FnOnce(&Path) -> io::Result<bool>) -> Result<bool> {
        let target = self.path(key);
        let is_named = unless_absent(name(&target)).map_err(self.failed("write", key))?;
        let inside = target.ancestors().take_while(|path| path.starts_with(&self.root));
        self.unsynced.lock().extend(inside.map(parent));
        Ok(is_named == Some(true))
    }

    fn put(&self, key: &str, fill: impl Fn(&mut File) -> io::Result<()>) -> Result<()> {
        for _ in 0..100 {
            let temporary = self.stage(key, &fill, true)?;
            if self.publish(key, |target| temporary.rename(target))? {
                return Ok(());
            }
        }
        Err(self.failed("write", key)(ErrorKind::NotFound.into()))
    }

    fn file_system_for(&self, n_syncs: usize) -> Option<FileSystem> {
        (n_syncs >= MANY).then(|| FileSystem::holding(&self.root)).flatten()
    }

    /// Renames under a lock on the old file, so that two jobs cannot both replace it.
    fn swap(&self, temporary: &Temporary, key: &str, old: &Object) -> io::Result<bool> {
        let target = &self.path(key);
        let file = File::options().read(true).write(true).open(target)?;
        if !self.lock(&file) {
            // Earlier releases keep all their temporary files at the top.
            self.temporaries.sweep(&self.root);
            self.temporaries.sweep(&self.staging_folder(key));
        }
        let mut start = Vec::new();
        (&file).take(COMPARED_BYTES as u64).read_to_end(&mut start)?;
        let is_as_it_was = stamp(&fs::metadata(target)?) == old.stamp
            && start == old.bytes[..old.bytes.len().min(COMPARED_BYTES)];
        if is_as_it_was { temporary.rename(target) } else { Ok(false) }
    }

    fn lock(&self, file: &File) -> bool {
        for pause in 0..LONGEST_PAUSE_MS {
            match file.try_lock() {
                Ok(()) => return true,
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(pause)),
                Err(TryLockError::Error(error)) => {
                    let warning = format!(
                        "the file system of {} has no locks ({error}); run one job at a time on \
                         this output",
                        self.root.display()
                    );
                    self.control.warn(WarningKind::Storage, warning);
                    return true;
                }
            }
        }
        false
    }
}

/// Maps short calls to a local disk over `items`, on as many threads as they are worth.
fn in_shares<I: Sync, T: Send>(
    items: &[I],
    call: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let shares: Vec<&[I]> = items.chunks(SHARE).collect();
    let all = concurrently(&shares, |share| share.iter().map(&call).collect::<Result<Vec<_>>>())?;
    Ok(all.into_iter().flatten().collect())
}

fn parent(path: &Path) -> PathBuf {
    path.parent().map(|up| Path::new(".").join(up)).unwrap_or_default()
}

impl Backend for Disk {
    fn describe(&self, key: &str) -> String {
        self.path(key).display().to_string()
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let (path, failed) = (self.path(key), self.failed("read", key));
        let Some(file) = unless_absent(File::open(&path)).map_err(&failed)? else {
            let broken = self
                .is_behind_broken_link(&path)
                .then(|| failed(io::Error::other("it is a broken link")));
            return broken.map_or(Ok(None), Err);
        };
        let before = stamp(&file.metadata().map_err(&failed)?);
        let is_part = !matches!(range, ByteRange::All);
        let range =
            range.within(before.size).map_err(|cause| Error::damaged(self.describe(key), cause))?;
        let (mut bytes, len) = (Vec::new(), range.end - range.start);
        room::reserve(&mut bytes, len as usize).map_err(|cause| failed(io::Error::other(cause)))?;
        // All in one call: `read_to_end` begins with small ones, and each may be a request.
        while (bytes.len() as u64) < len {
            let offset = range.start + bytes.len() as u64;
            match rustix::io::pread(&file, spare_capacity(&mut bytes), offset) {
                Ok(0) => {
                    return Err(Error::damaged(self.describe(key), "it shrank while it was read"));
                }
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(failed(error.into())),
            }
        }
        bytes.truncate(len as usize);
        let is_torn = is_part && stamp(&file.metadata().map_err(&failed)?) != before;
        Ok(Some(Object { bytes: bytes.into(), stamp: before, is_torn, condition: None }))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        let path = self.path(key);
        Ok(match unless_absent(fs::metadata(&path)).map_err(self.failed("read", key))? {
            Some(entry) => (!entry.is_dir()).then(|| stamp(&entry)),
            None => self.is_behind_broken_link(&path).then(|| Stamp::dated(0, 0, 0)),
        })
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        let failed = self.failed("list", folder);
        let mut names = Vec::new();
        for entry in
            unless_absent(fs::read_dir(self.path(folder))).map_err(&failed)?.into_iter().flatten()
        {
            names.push(entry.map_err(&failed)?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| !name.starts_with(temporary::PREFIX));
        Ok(Some(names))
    }

    fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.put(key, |file| file.write_all(&bytes))
    }

    fn gains_by_batches(&self) -> bool {
        FileSystem::holding(&self.root).is_some()
    }

    fn replace_together(&self, all: &[Replacement]) -> Result<Vec<bool>> {
        let stage = |one: &Replacement, syncs| {
            self.stage(&one.key, |file| file.write_all(&one.bytes), syncs)
        };
        let temporaries = match self.file_system_for(all.len()) {
            Some(file_system) => {
                let staged = in_shares(all, |one| stage(one, false))?;
                file_system.sync().map_err(self.failed("sync", "")).map(|()| staged)?
            }
            None => concurrently(all, |one| stage(one, true))?,
        };
        let publish = |(one, temporary): &(&Replacement, Temporary)| {
            self.publish(&one.key, |target| match &one.old {
                Some(old) => self.swap(temporary, &one.key, old),
                None => temporary.create(target),
            })
        };
        let staged: Vec<_> = all.iter().zip(temporaries).collect();
        if self.has_latency() {
            concurrently(&staged, publish)
        } else {
            in_shares(&staged, publish)
        }
    }

    /// Between files the kernel copies, or shares the blocks where the file system can.
    fn copy(&self, key: &str, from: &dyn Backend, from_key: &str) -> Result<()> {
        let Some(source) =
            from.local_path().map(|root| root.join(from_key)).filter(|path| path.is_file())
        else {
            return copy_through_memory(self, key, from, from_key);
        };
        self.put(key, |file| io::copy(&mut File::open(&source)?, file).map(drop))
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        let one = Replacement { key: key.to_owned(), old: old.cloned(), bytes };
        Ok(self.replace_together(&[one])?[0])
    }

    fn remove(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        let remove =
            || if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
        // A job that has been overtaken may still add a few files.
        let is_refilled = |error: &io::Error| error.kind() == ErrorKind::DirectoryNotEmpty;
        let removed = (0..100).map(|_| remove()).find(|one| !one.as_ref().is_err_and(is_refilled));
        let removed = removed.unwrap_or_else(remove);
        self.unsynced.lock().insert(self.root.clone());
        unless_absent(removed).map(drop).map_err(self.failed("remove", key))
    }

    fn flush(&self) -> Result<()> {
        // Held throughout: a second caller must not return while its folders still sync here.
        let _flushing = self.flushing.lock();
        let folders: Vec<PathBuf> =
            std::mem::take(&mut *self.unsynced.lock()).into_iter().collect();
        if let Some(file_system) = self.file_system_for(folders.len()) {
            return file_system.sync().map_err(self.failed("sync", ""));
        }
        let sync = |folder: &PathBuf| match File::open(folder).and_then(|folder| folder.sync_all())
        {
            // Some file systems cannot sync a folder, and the store's parent may be unreadable.
            Err(error)
                if !matches!(
                    error.kind(),
                    ErrorKind::InvalidInput
                        | ErrorKind::Unsupported
                        | ErrorKind::PermissionDenied
                        | ErrorKind::NotFound
                ) =>
            {
                Err(Error::storage("sync", folder.display(), error))
            }
            _ => Ok(()),
        };
        if self.has_latency() { concurrently(&folders, sync) } else { in_shares(&folders, sync) }
            .map(drop)
    }

    fn sweep(&self) {
        self.temporaries.sweep_all();
    }

    fn has_latency(&self) -> bool {
        *self.is_on_network.get_or_init(|| is_on_network(&self.root))
    }

    fn local_path(&self) -> Option<&Path> {
        Some(&self.root)
    }
}
