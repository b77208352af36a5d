//! Chooses the backend for a path or a URL.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bucket::{Client, Pool, Remote, StorageOptions};
use super::disk::Disk;
use super::handle::Store;
use super::trust::{Reach, judge, local_path};
use crate::control::Control;
use crate::error::{Result, require};
use crate::resources::Ledger;

/// Opens locations with one set of options, sharing connections among them.
pub(crate) struct Access {
    own: Arc<Connections>,
    /// For where references lead that the user has not named.
    anonymous: Arc<Connections>,
    ledger: Arc<Ledger>,
}

struct Connections {
    options: StorageOptions,
    control: Control,
    /// Started for the first URL.
    pool: Mutex<Option<Arc<Pool>>>,
    clients: Mutex<HashMap<String, Arc<Client>>>,
}

impl Access {
    pub fn new(options: &StorageOptions, control: &Control) -> Self {
        let connections = |options| {
            let (pool, clients) = Default::default();
            Arc::new(Connections { options, control: control.clone(), pool, clients })
        };
        Self {
            own: connections(options.clone()),
            anonymous: connections(options.without_credentials()),
            ledger: Some(control.ledger.clone())
                .filter(|own| !own.is_for_data_only())
                .unwrap_or_default(),
        }
    }

    pub fn open(&self, location: &Path) -> Result<Store> {
        #[cfg(feature = "python")]
        if let Some(lent) = super::Loan::find(location) {
            return Ok(lent);
        }
        let location =
            location.to_str().map_or(Ok(location), |text| unchained(text).map(Path::new))?;
        let (own, anonymous, origin) =
            (self.own.clone(), self.anonymous.clone(), location.to_owned());
        let follow = move |target: &str| match judge(&origin, target, &own.options.trusted())? {
            Reach::Local(path) => own.open(&path),
            Reach::WithCredentials(url) => own.open(url.as_ref()),
            Reach::Anonymous(url) => anonymous.open(url.as_ref()),
        };
        Ok(self.own.open(location)?.following(Arc::new(follow)).charging(&self.ledger))
    }
}

/// Catalogues chain fsspec's file systems, as in `reference::s3://bucket/refs.json`. What those
/// for references, zip files and caches do, happens here without them.
fn unchained(mut location: &str) -> Result<&str> {
    while let Some((link, rest)) = location.split_once("::") {
        let name = link.strip_suffix("://").unwrap_or(link);
        if name.is_empty()
            || !name.bytes().all(|byte| byte.is_ascii_lowercase())
            || Path::new(location).exists()
        {
            break;
        }
        require!(
            ["reference", "zip", "simplecache", "filecache", "blockcache"].contains(&name),
            "`{link}::` is a prefix of fsspec that Cubulus does not follow; name the store itself"
        );
        location = rest;
    }
    Ok(location)
}

impl Connections {
    fn open(&self, location: &Path) -> Result<Store> {
        require!(!location.as_os_str().is_empty(), "a path is empty; name a file or a store");
        let local = |path: &Path| Store::new(Disk::new(path, &self.control));
        if let Some(path) = location.to_str().and_then(local_path) {
            return Ok(local(Path::new(path)));
        }
        let Some((scheme, rest)) = location.to_str().and_then(|text| text.split_once("://")) else {
            return Ok(local(location));
        };
        let mut slot = self.pool.lock();
        let pool = match &*slot {
            Some(pool) => pool,
            None => slot.insert(Arc::new(Pool::new(&self.options)?)),
        };
        Remote::open(scheme, rest, pool, &self.control, &mut self.clients.lock()).map(Store::new)
    }
}
