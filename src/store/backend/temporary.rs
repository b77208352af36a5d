//! Files that have no name yet: where they lie, and how those of other jobs are swept away.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

pub(super) const PREFIX: &str = ".cubulus-partial-";

/// It is removed unless it gets a name.
pub(super) struct Temporary(PathBuf);

impl Temporary {
    pub fn rename(mut self, target: &Path) -> io::Result<bool> {
        fs::rename(&self.0, target)?;
        self.0.clear();
        Ok(true)
    }

    /// A hard link is the one portable way to create a file whole, and only if it is absent.
    pub fn create(self, target: &Path) -> io::Result<bool> {
        match fs::hard_link(&self.0, target) {
            Ok(()) => Ok(true),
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
        if !self.0.as_os_str().is_empty() {
            let _ = fs::remove_file(&self.0);
        }
    }
}

/// Makes the temporary files of one job in one store.
pub(super) struct Temporaries {
    own_prefix: String,
    /// Whether each folder is to be swept before its first use, and those that were.
    sweeps: AtomicBool,
    swept: Mutex<BTreeSet<PathBuf>>,
}

impl Temporaries {
    pub fn new() -> Self {
        let own_prefix = format!("{PREFIX}{}-{:x}-", std::process::id(), fastrand::u64(..));
        Self { own_prefix, sweeps: false.into(), swept: Mutex::default() }
    }

    /// Makes the folder if it is not there.
    pub fn create_in(&self, folder: &Path) -> io::Result<(Temporary, File)> {
        let path = folder.join(format!("{}{:x}", self.own_prefix, fastrand::u64(..)));
        let is_first = self.swept.lock().insert(folder.to_owned());
        let file = match File::create_new(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(folder).and_then(|()| File::create_new(&path))?
            }
            file => {
                if is_first && self.sweeps.load(Relaxed) {
                    self.sweep(folder);
                }
                file?
            }
        };
        Ok((Temporary(path), file))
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
    pub fn sweep_from(&self, root: &Path) {
        self.sweep(root);
        *self.swept.lock() = BTreeSet::from([root.to_owned()]);
        self.sweeps.store(true, Relaxed);
    }
}
