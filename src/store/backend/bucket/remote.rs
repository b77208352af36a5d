//! The backend for one location in a bucket or on a web server.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path as Key;
use object_store::{
    Error as Fault, GetOptions, GetRange, GetResult, ObjectStore, ObjectStoreExt, UpdateVersion,
};

use super::client::{Answer, Client};
use super::faults::{Refusal, advice, redact, refusal, status};
use super::pool::Pool;
use super::transport::Packed;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::store::backend::interface::{Backend, ByteRange, Object};
use crate::store::backend::stamp::Stamp;

pub(in crate::store::backend) struct Remote {
    client: Arc<Client>,
    prefix: String,
    shown: String,
    /// With its secrets.
    url: String,
    /// Whether the server ignores `Range` here, or applies it to packed bytes.
    has_no_parts: AtomicBool,
    control: Control,
}

/// Without an entity tag or a date, the size is all there is to go by.
fn stamp(answer: &GetResult) -> Stamp {
    // A HEAD request knows only the size before unpacking.
    let meta = &answer.meta;
    let sent = answer.extensions.get::<Packed>().map_or(meta.size, |packed| packed.0);
    let stamp = match &meta.e_tag {
        Some(tag) => Stamp::tagged(sent, tag),
        None => Stamp::dated(sent, meta.last_modified.timestamp(), 0),
    };
    Stamp { size: meta.size, ..stamp }
}

pub(in crate::store::backend) fn usual_scheme(scheme: &str) -> Option<&'static str> {
    Some(match scheme.to_lowercase().as_str() {
        "s3" | "s3a" => "s3",
        "gs" | "gcs" => "gs",
        "az" | "azure" | "abfs" => "az",
        "http" => "http",
        "https" => "https",
        _ => return None,
    })
}

impl Remote {
    pub fn open(
        scheme: &str,
        rest: &str,
        pool: &Arc<Pool>,
        control: &Control,
        clients: &mut HashMap<String, Arc<Client>>,
    ) -> Result<Self> {
        let scheme = usual_scheme(scheme).ok_or_else(|| {
            invalid!("{scheme}:// is not supported; use s3://, gs://, az://, http(s):// or a path")
        })?;
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = address.split_once('/').unwrap_or((address, ""));
        let (login, host) = authority.rsplit_once('@').unwrap_or(("", authority));
        // A slash in a password ends the host early, and the rest must not be shown or sent.
        let port = host.rsplit_once(':').map(|(_, port)| port).filter(|port| !port.ends_with(']'));
        require!(
            port.is_none_or(|port| scheme.starts_with("http") && port.parse::<u16>().is_ok()),
            "a {scheme}:// URL has a colon in its host or bucket; give credentials in the \
             environment or as storage options"
        );
        let path = path.trim_matches('/');
        let shown = format!("{scheme}://{host}/{path}").trim_end_matches('/').to_owned();
        let is_web = scheme.starts_with("http");
        require!(!host.is_empty(), "a {scheme}:// URL names no bucket or host");
        require!(
            is_web || (login.is_empty() && query.is_empty()),
            "{shown}: give credentials in the environment or as storage options, not in the URL"
        );
        let prefix = if is_web { Key::from_url_path(path) } else { Key::parse(path) };
        let prefix =
            prefix.map_err(|error| invalid!("{shown} is not a valid URL: {error}"))?.to_string();
        let name = format!("{scheme}://{authority}?{query}");
        if !clients.contains_key(&name) {
            let client = Client::connect(scheme, host, login, query, pool)
                .map_err(|error| error.within(&shown))?;
            clients.insert(name.clone(), Arc::new(client));
        }
        Ok(Self {
            client: clients[&name].clone(),
            prefix,
            shown,
            url: format!("{scheme}://{rest}"),
            has_no_parts: false.into(),
            control: control.clone(),
        })
    }

    fn key(&self, key: &str) -> Result<Key> {
        Key::parse(format!("{}/{key}", self.prefix).trim_matches('/'))
            .map_err(|error| invalid!("{} is not a valid object name: {error}", self.describe(key)))
    }

    fn is_web(&self) -> bool {
        self.client.scheme.starts_with("http")
    }

    fn request<T, F: Future<Output = Result<T, Fault>>>(&self, send: impl Fn() -> F) -> Answer<T> {
        self.client.request(&self.control, send)
    }

    fn unless_absent<T>(&self, key: &str, answer: Result<T, Fault>) -> Result<Option<T>> {
        match answer {
            // The HTTP client calls a 405 "not found" too.
            Err(fault @ Fault::NotFound { .. })
                if status(&fault).is_none_or(|code| code == 404) =>
            {
                Ok(None)
            }
            other => other.map(Some).map_err(|fault| self.failed("read", key, &fault)),
        }
    }

    fn failed(&self, action: &'static str, key: &str, fault: &Fault) -> Error {
        let cause = redact(fault, &self.client.secrets) + advice(fault);
        Error::storage(action, self.describe(key), cause)
    }

    fn get(&self, key: &Key, range: Option<&GetRange>) -> Answer<Object> {
        self.request(|| async {
            let options = GetOptions { range: range.cloned(), ..GetOptions::default() };
            let answer = self.client.store.get_opts(key, options).await?;
            let (meta, promised) = (answer.meta.clone(), answer.range.end - answer.range.start);
            let (stamp, bytes) = (stamp(&answer), answer.bytes().await?);
            if bytes.len() as u64 != promised {
                return Err(Fault::Generic {
                    store: "request",
                    source: "the body was cut short".into(),
                });
            }
            let condition = Some(UpdateVersion { e_tag: meta.e_tag, version: meta.version });
            Ok(Object { bytes, stamp, is_torn: false, condition })
        })
    }

    /// An object's stamp, and whether the object is sent packed.
    fn head(&self, key: &str) -> Result<Option<(Stamp, bool)>> {
        let path = self.key(key)?;
        if path.as_ref().is_empty() {
            return Ok(None);
        }
        let options = || GetOptions { head: true, ..GetOptions::default() };
        match self.request(|| self.client.store.get_opts(&path, options()))? {
            // Signed URLs and simple servers allow GET alone.
            Err(fault)
                if matches!(
                    (status(&fault), self.is_web()),
                    (Some(403 | 405), true) | (Some(501), _)
                ) || refusal(&fault).is_some() =>
            {
                let found = match self.read(key, ByteRange::At { offset: 0, len: 0 }) {
                    // An empty object has no first byte to ask for.
                    Err(Error::Damaged { .. }) => self.read(key, ByteRange::All),
                    found => found,
                };
                Ok(found?.map(|object| (object.stamp, false)))
            }
            answer => Ok(self
                .unless_absent(key, answer)?
                .map(|answer| (stamp(&answer), answer.extensions.get::<Packed>().is_some()))),
        }
    }

    /// The end of an object, from a server that may have no suffix ranges.
    fn read_end(&self, key: &str, len: u64) -> Result<Option<Object>> {
        let Some((stamp, is_packed)) = self.head(key)? else { return Ok(None) };
        if is_packed {
            return self.slice_of_whole(key, ByteRange::Last(len));
        }
        let range = ByteRange::Last(len).within(stamp.size);
        let offset = range.map_err(|cause| Error::damaged(self.describe(key), cause))?.start;
        let found = self.read(key, ByteRange::At { offset, len })?;
        Ok(found.map(|object| Object { is_torn: object.stamp.size != stamp.size, ..object }))
    }

    fn slice_of_whole(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let load = || {
            let whole = self.read(key, ByteRange::All)?;
            let bytes = whole.as_ref().map_or(0, |whole| whole.bytes.len());
            Ok(self.control.ledger.for_cache(bytes)?.with(whole))
        };
        let url = format!("{}/{key}", self.url);
        let whole = self.client.pool.whole_objects.get(&self.control.ledger, url, load)?;
        let found = Option::as_ref(&whole).map(|whole| whole.slice(range));
        found.transpose().map_err(|cause| Error::damaged(self.describe(key), cause))
    }

    fn writable_key(&self, key: &str) -> Result<Key> {
        require!(
            !self.is_web(),
            "{} is read-only; write to a folder, s3://, gs:// or az://",
            self.shown
        );
        self.key(key)
    }
}

impl Backend for Remote {
    fn describe(&self, key: &str) -> String {
        if key.is_empty() { self.shown.clone() } else { format!("{}/{key}", self.shown) }
    }

    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let path = self.key(key)?;
        let cut_short = |cause| Error::damaged(self.describe(key), cause);
        let (asked, len) = match range {
            ByteRange::All => return self.unless_absent(key, self.get(&path, None)?),
            _ if self.has_no_parts.load(Relaxed) => {
                return self.slice_of_whole(key, range);
            }
            ByteRange::At { offset, len } => {
                (GetRange::Bounded(offset..offset.saturating_add(len.max(1))), len)
            }
            // Azure has no suffix ranges, and not every web server has.
            ByteRange::Last(len) if !matches!(self.client.scheme, "s3" | "gs") => {
                return self.read_end(key, len);
            }
            ByteRange::Last(len) => (GetRange::Suffix(len), len),
        };
        let answer = self.get(&path, Some(&asked))?;
        match &answer {
            Err(fault) if matches!(refusal(fault), Some(Refusal::NoParts)) => {
                self.has_no_parts.store(true, Relaxed);
                return self.slice_of_whole(key, range);
            }
            Err(fault) if status(fault) == Some(416) => {
                return Err(cut_short("it ends before the bytes that are needed".to_owned()));
            }
            _ => {}
        }
        let Some(mut object) = self.unless_absent(key, answer)? else { return Ok(None) };
        range.within(object.stamp.size).map_err(cut_short)?;
        object.bytes.truncate(len as usize);
        Ok(Some(object))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        Ok(self.head(key)?.map(|(stamp, _)| stamp))
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        if self.is_web() {
            return Ok(None);
        }
        let path = self.key(folder)?;
        match self.request(|| self.client.store.list_with_delimiter(Some(&path)))? {
            Ok(listing) => {
                let keys = listing
                    .common_prefixes
                    .into_iter()
                    .chain(listing.objects.into_iter().map(|meta| meta.location));
                Ok(Some(
                    keys.filter(|key| *key != path)
                        .filter_map(|key| key.filename().map(str::to_owned))
                        .collect(),
                ))
            }
            Err(fault) if matches!(status(&fault), Some(401 | 403)) => Ok(None),
            Err(fault) => Err(self.failed("list", folder, &fault)),
        }
    }

    fn write(&self, key: &str, bytes: Bytes) -> Result<()> {
        self.client
            .upload(&self.control, &self.writable_key(key)?, &bytes)?
            .map_err(|fault| self.failed("write", key, &fault))
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        let (path, condition) =
            (self.writable_key(key)?, old.and_then(|old| old.condition.as_ref()));
        let compare_and_write = || {
            let is_as_it_was = self.stamp(key)? == old.map(|old| old.stamp);
            if is_as_it_was { self.write(key, bytes.clone()).map(|()| true) } else { Ok(false) }
        };
        // An upload in parts takes no condition.
        if self.client.is_in_parts(&bytes) {
            return compare_and_write();
        }
        match self.client.upload_if(&self.control, &path, condition, &bytes)? {
            Ok(is_written) => Ok(is_written),
            Err(fault) if status(&fault) == Some(501) => {
                self.control.warn(
                    WarningKind::Storage,
                    format!(
                        "{} has no conditional writes; run one job at a time on it",
                        self.shown
                    ),
                );
                compare_and_write()
            }
            Err(fault) => Err(self.failed("write", key, &fault)),
        }
    }

    fn remove(&self, key: &str) -> Result<()> {
        let (path, store) = (self.key(key)?, &self.client.store);
        let delete = |path: Key| async move {
            match store.delete(&path).await {
                Err(Fault::NotFound { .. }) => Ok(()),
                other => other,
            }
        };
        let all = || {
            let inside = store.list(Some(&path)).map_ok(|meta| meta.location);
            inside
                .chain(futures_util::stream::iter([Ok(path.clone())]))
                .try_for_each_concurrent(32, delete)
        };
        self.request(all)?.map_err(|fault| self.failed("remove", key, &fault))
    }

    fn endpoint(&self) -> Option<&str> {
        Some(&self.client.endpoint)
    }
}
