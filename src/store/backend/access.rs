//! Chooses the backend for a path or a URL.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bucket::{Client, Pool, Remote, StorageOptions};
use super::disk::Disk;
use super::handle::Store;
use crate::control::Control;
use crate::error::{Result, require};

/// Opens locations with one set of options, sharing connections among them.
pub(crate) struct Access {
    options: StorageOptions,
    control: Control,
    /// Started for the first URL.
    pool: Mutex<Option<Arc<Pool>>>,
    clients: Mutex<HashMap<String, Arc<Client>>>,
}

impl Access {
    pub fn new(options: &StorageOptions, control: &Control) -> Self {
        Self {
            options: options.clone(),
            control: control.clone(),
            pool: Mutex::default(),
            clients: Mutex::default(),
        }
    }

    pub fn open(&self, location: &Path) -> Result<Store> {
        require!(!location.as_os_str().is_empty(), "a path is empty; name a file or a store");
        #[cfg(feature = "python")]
        if let Some(lent) = super::Loan::find(location) {
            return Ok(lent);
        }
        let local = |path: &Path| Store(Arc::new(Disk::new(path, &self.control)));
        let Some((scheme, rest)) = location.to_str().and_then(|text| text.split_once("://")) else {
            return Ok(local(location));
        };
        if scheme == "file" {
            return Ok(local(Path::new(rest)));
        }
        let mut slot = self.pool.lock();
        let pool = match &*slot {
            Some(pool) => pool,
            None => slot.insert(Arc::new(Pool::new(&self.options)?)),
        };
        let remote = Remote::open(scheme, rest, pool, &self.control, &mut self.clients.lock())?;
        Ok(Store(Arc::new(remote)))
    }
}
