//! Folders and files. Every write goes to a temporary file that is synced and then renamed.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::Mutex;

use super::file_system::FileSystem;
use super::interface::{Backend, ByteRange, Object, copy_through_memory};
use super::stamp::Stamp;
use super::threads::concurrently;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::store::room;

/// Temporary files lie in the store's top folder, where they are cheap to find.
const TEMPORARY: &str = ".cubulus-partial-";

/// Fewer files or folders are synced one by one, which does not wait for other people's writes.
const MANY: usize = 16;

pub(super) struct Disk {
    root: PathBuf,
    control: Control,
    /// Folders with new entries that are not yet durable.
    unsynced: Mutex<BTreeSet<PathBuf>>,
    flushing: Mutex<()>,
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
        let root = root.components().collect();
        Self {
            root,
            control: control.clone(),
            unsynced: Mutex::default(),
            flushing: Mutex::default(),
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

    /// Writes a temporary file and lets `publish` give it its name.
    fn stage(
        &self,
        key: &str,
        fill: impl Fn(&mut File) -> io::Result<()>,
        publish: impl Fn(&Path, &Path) -> io::Result<bool>,
    ) -> Result<bool> {
        let target = self.path(key);
        let scratch = if key.is_empty() { parent(&target) } else { self.root.clone() };
        let attempt = || {
            fs::create_dir_all(parent(&target))?;
            let temporary = temporary_in(&scratch);
            let mut file = File::create_new(&temporary)?;
            let written = fill(&mut file).and_then(|()| file.sync_data());
            let published = written.and_then(|()| publish(&temporary, &target));
            let _ = fs::remove_file(&temporary);
            published
        };
        let mut outcome = attempt();
        // Another job that starts up sweeps away every temporary file, ours too.
        for _ in 0..100 {
            match &outcome {
                Err(error) if error.kind() == ErrorKind::NotFound => outcome = attempt(),
                _ => break,
            }
        }
        self.note_unsynced(&target);
        outcome.map_err(self.failed("write", key))
    }

    fn file_system_for(&self, n_syncs: usize) -> Option<FileSystem> {
        (n_syncs >= MANY).then(|| FileSystem::holding(&self.root)).flatten()
    }

    fn note_unsynced(&self, target: &Path) {
        let inside = target.ancestors().take_while(|path| path.starts_with(&self.root));
        self.unsynced.lock().extend(inside.map(parent));
    }

    /// As [`Self::stage`], with one sync for all the temporary files.
    fn stage_together(
        &self,
        objects: &[(String, Bytes)],
        temporaries: &[PathBuf],
        file_system: &FileSystem,
    ) -> Result<()> {
        for ((key, bytes), temporary) in objects.iter().zip(temporaries) {
            let written = File::create_new(temporary).and_then(|mut file| file.write_all(bytes));
            written.map_err(self.failed("write", key))?;
        }
        file_system.sync().map_err(self.failed("sync", ""))?;
        for ((key, bytes), temporary) in objects.iter().zip(temporaries) {
            let target = self.path(key);
            let named =
                fs::create_dir_all(parent(&target)).and_then(|()| rename(temporary, &target));
            self.note_unsynced(&target);
            if unless_absent(named).map_err(self.failed("write", key))?.is_none() {
                // It was swept away.
                self.write(key, bytes.clone())?;
            }
        }
        Ok(())
    }

    /// Renames under a lock on the old file, so that two jobs cannot both replace it.
    fn swap(&self, temporary: &Path, target: &Path, old: &[u8]) -> io::Result<bool> {
        let Some(mut file) = unless_absent(File::options().read(true).write(true).open(target))?
        else {
            return Ok(false);
        };
        if let Err(error) = file.lock() {
            self.control.warn(
                WarningKind::Storage,
                format!(
                    "the file system of {} has no locks ({error}); \
                 run one job at a time on this output",
                    self.root.display()
                ),
            );
        }
        let mut now = Vec::new();
        file.read_to_end(&mut now)?;
        let unchanged = now == old && file.metadata()?.ino() == fs::metadata(target)?.ino();
        if unchanged {
            fs::rename(temporary, target)?;
        }
        Ok(unchanged)
    }
}

fn parent(path: &Path) -> PathBuf {
    path.parent().map(|up| Path::new(".").join(up)).unwrap_or_default()
}

fn temporary_in(folder: &Path) -> PathBuf {
    folder.join(format!("{TEMPORARY}{}-{:x}", std::process::id(), fastrand::u64(..)))
}

fn rename(temporary: &Path, target: &Path) -> io::Result<bool> {
    fs::rename(temporary, target).map(|()| true)
}

/// A hard link is the one portable way to create a file whole, and only if it is absent.
fn create(temporary: &Path, target: &Path) -> io::Result<bool> {
    match fs::hard_link(temporary, target) {
        Ok(()) => Ok(true),
        Err(_) if target.exists() => Ok(false),
        Err(error)
            if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::PermissionDenied) =>
        {
            rename(temporary, target)
        }
        Err(error) => Err(error),
    }
}

impl Backend for Disk {
    fn describe(&self, key: &str) -> String {
        self.path(key).display().to_string()
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let (path, failed) = (self.path(key), self.failed("read", key));
        let Some(mut file) = unless_absent(File::open(&path)).map_err(&failed)? else {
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
        if range.start > 0 {
            file.seek(SeekFrom::Start(range.start)).map_err(&failed)?;
        }
        if (&file).take(len).read_to_end(&mut bytes).map_err(&failed)? as u64 != len {
            return Err(Error::damaged(self.describe(key), "it shrank while it was read"));
        }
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
        names.retain(|name| !name.starts_with(TEMPORARY));
        Ok(Some(names))
    }

    fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.stage(key, |file| file.write_all(&bytes), rename).map(drop)
    }

    fn gains_by_batches(&self) -> bool {
        FileSystem::holding(&self.root).is_some()
    }

    fn write_together(&self, objects: &[(String, Bytes)]) -> Result<()> {
        let Some(file_system) = self.file_system_for(objects.len()) else {
            return concurrently(objects, |(key, bytes)| self.write(key, bytes.clone())).map(drop);
        };
        let temporaries: Vec<_> = objects.iter().map(|_| temporary_in(&self.root)).collect();
        self.stage_together(objects, &temporaries, &file_system).inspect_err(|_| {
            for temporary in &temporaries {
                let _ = fs::remove_file(temporary);
            }
        })
    }

    /// Between files the kernel copies, or shares the blocks where the file system can.
    fn copy(&self, key: &str, from: &dyn Backend, from_key: &str) -> Result<()> {
        let Some(source) =
            from.local_path().map(|root| root.join(from_key)).filter(|path| path.is_file())
        else {
            return copy_through_memory(self, key, from, from_key);
        };
        self.stage(key, |file| io::copy(&mut File::open(&source)?, file).map(drop), rename)
            .map(drop)
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        self.stage(
            key,
            |file| file.write_all(&bytes),
            |temporary, target| match old {
                Some(old) => self.swap(temporary, target, &old.bytes),
                None => create(temporary, target),
            },
        )
    }

    fn remove(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        let removed =
            if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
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
        let shares: Vec<&[PathBuf]> = folders.chunks(16).collect();
        concurrently(&shares, |share| share.iter().try_for_each(sync)).map(drop)
    }

    fn sweep(&self) {
        for entry in fs::read_dir(&self.root).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(TEMPORARY) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn local_path(&self) -> Option<&Path> {
        Some(&self.root)
    }
}
