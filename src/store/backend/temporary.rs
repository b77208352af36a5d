//! Files that have no name yet: where they lie, and how those of other jobs are swept away.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub(super) const PREFIX: &str = ".cubulus-partial-";

/// It is removed unless it gets a name.
pub(super) struct Temporary {
    path: PathBuf,
    is_gone: AtomicBool,
}

impl Temporary {
    pub fn rename(&self, target: &Path) -> io::Result<bool> {
        fs::rename(&self.path, target)?;
        self.is_gone.store(true, Relaxed);
        Ok(true)
    }

    fn remove(&self) {
        if !self.is_gone.swap(true, Relaxed) {
            let _ = fs::remove_file(&self.path);
        }
    }

    /// A hard link is the one portable way to create a file whole, and only if it is absent.
    pub fn create(&self, target: &Path) -> io::Result<bool> {
        match fs::hard_link(&self.path, target) {
            Ok(()) => {
                self.remove();
                Ok(true)
            }
            Err(_) if target.exists() => Ok(false),
            Err(error)
                if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::PermissionDenied) =>
            {
                self.rename(target)
            }
            Err(error) => Err(error),
        }
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        self.remove();
    }
}

/// Makes the temporary files of one job in one store.
pub(super) struct Temporaries {
    own_prefix: String,
    root: PathBuf,
    /// Whether each folder is to be swept before its first use.
    sweeps: AtomicBool,
    swept: Mutex<BTreeSet<PathBuf>>,
    /// For each folder that was needed, whether it was there already.
    folders: Mutex<FxHashMap<PathBuf, Arc<OnceLock<bool>>>>,
}

impl Temporaries {
    pub fn new(root: &Path) -> Self {
        let own_prefix = format!("{PREFIX}{}-{:x}-", std::process::id(), fastrand::u64(..));
        Self {
            own_prefix,
            root: root.to_owned(),
            sweeps: false.into(),
            swept: Mutex::default(),
            folders: Mutex::default(),
        }
    }

    /// Makes a folder only once, since even a vain attempt holds up all who change its parent.
    /// Says whether it was there already.
    fn prepare(&self, folder: &Path) -> bool {
        let once = self.folders.lock().entry(folder.to_owned()).or_default().clone();
        *once.get_or_init(|| {
            let inside = folder.parent().filter(|up| up.starts_with(&self.root));
            if let Some(up) = inside {
                self.prepare(up);
            }
            fs::create_dir(folder).is_err()
        })
    }

    /// Makes the folder if it is not there.
    pub fn create_in(&self, folder: &Path) -> io::Result<(Temporary, File)> {
        if self.prepare(folder)
            && self.sweeps.load(Relaxed)
            && self.swept.lock().insert(folder.to_owned())
        {
            self.sweep(folder);
        }
        let path = folder.join(format!("{}{:x}", self.own_prefix, fastrand::u64(..)));
        let file = File::create_new(&path).or_else(|error| match error.kind() {
            // It may have been removed since, or lack more than its parent.
            ErrorKind::NotFound => {
                fs::create_dir_all(folder).and_then(|()| File::create_new(&path))
            }
            _ => Err(error),
        });
        file.map(|file| (Temporary { path, is_gone: false.into() }, file))
    }

    /// Removes those of other jobs, which then have nothing left to rename.
    pub fn sweep(&self, folder: &Path) {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let name = name.to_string_lossy();
            if name.starts_with(PREFIX) && !name.starts_with(&self.own_prefix) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Sweeps a store's top folder now, and any other when it is next written to. A killed job has
    /// left files only where its work is still to be done.
    pub fn sweep_all(&self) {
        let root = &self.root;
        self.sweep(root);
        *self.swept.lock() = BTreeSet::from([root.to_owned()]);
        self.sweeps.store(true, Relaxed);
    }
}
