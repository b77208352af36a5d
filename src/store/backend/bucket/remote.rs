//! The backend for one location in a bucket or on a web server.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path as Key;
use object_store::{
    Error as Fault, GetOptions, GetRange, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode,
    UpdateVersion,
};

use super::client::Client;
use super::faults::{is_passing, redact, status};
use super::options::StorageOptions;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::store::backend::interface::{Backend, ByteRange, Object};
use crate::store::backend::stamp::Stamp;

/// An upload may take the retry time, plus its size at this many bytes a second.
const SLOWEST_UPLOAD: f64 = 50_000.0;

/// Whole objects kept from a server that ignores `Range`.
const KEPT_OBJECTS: usize = 4;

pub(in crate::store::backend) struct Remote {
    client: Arc<Client>,
    prefix: String,
    shown: String,
    control: Control,
}

/// Without an entity tag or a date, the size is all there is to go by.
fn stamp(meta: &ObjectMeta) -> Stamp {
    match &meta.e_tag {
        Some(tag) => Stamp::tagged(meta.size, tag),
        None => Stamp::dated(meta.size, meta.last_modified.timestamp(), 0),
    }
}

impl Remote {
    pub fn open(
        scheme: &str,
        rest: &str,
        options: &StorageOptions,
        control: &Control,
        clients: &mut HashMap<String, Arc<Client>>,
    ) -> Result<Self> {
        let scheme = match scheme.to_lowercase().as_str() {
            "s3" | "s3a" => "s3",
            "gs" | "gcs" => "gs",
            "az" | "azure" | "abfs" => "az",
            "http" => "http",
            "https" => "https",
            other => {
                return Err(invalid!(
                    "{other}:// is not supported; use s3://, gs://, az://, http(s):// or a path"
                ));
            }
        };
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
            let client = Client::connect(scheme, host, login, query, options)
                .map_err(|error| error.within(&shown))?;
            clients.insert(name.clone(), Arc::new(client));
        }
        Ok(Self { client: clients[&name].clone(), prefix, shown, control: control.clone() })
    }

    fn key(&self, key: &str) -> Result<Key> {
        Key::parse(format!("{}/{key}", self.prefix).trim_matches('/'))
            .map_err(|error| invalid!("{} is not a valid object name: {error}", self.describe(key)))
    }

    fn is_web(&self) -> bool {
        self.client.scheme.starts_with("http")
    }

    /// Makes a request, again after passing faults. The inner error is the server's last word.
    fn request<T, F>(
        &self,
        limit: Option<Duration>,
        send: impl Fn() -> F,
    ) -> Result<Result<T, Fault>>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let attempts = async {
            let (mut first_fault, mut pause) = (None, Duration::from_millis(50));
            loop {
                let timed = tokio::time::timeout(limit.unwrap_or(Duration::MAX), send()).await;
                let answer = timed.unwrap_or_else(|_| {
                    Err(Fault::Generic { store: "request", source: "timed out".into() })
                });
                if !answer.as_ref().is_err_and(is_passing)
                    || first_fault.get_or_insert_with(Instant::now).elapsed() + pause
                        > self.client.patience
                {
                    return answer;
                }
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                pause = (pause * 2).min(Duration::from_secs(4));
            }
        };
        self.client.runtime.block_on(async {
            let mut attempts = std::pin::pin!(attempts);
            loop {
                self.control.check()?;
                if let Ok(answer) =
                    tokio::time::timeout(Duration::from_millis(100), &mut attempts).await
                {
                    return Ok(answer);
                }
            }
        })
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
        let advice = match status(fault) {
            Some(401 | 403) => {
                "; check the credentials, and that they may read, write and list here"
            }
            _ if fault.to_string().contains("redirect without") => {
                "; set AWS_REGION or the storage option region to the bucket's region"
            }
            _ if is_passing(fault) => "; retries did not help, so check the server and run again",
            _ => "",
        };
        Error::storage(action, self.describe(key), redact(fault, &self.client.secrets) + advice)
    }

    fn get(&self, key: &Key, range: Option<&GetRange>) -> Result<Result<Object, Fault>> {
        self.request(None, || async {
            let options = GetOptions { range: range.cloned(), ..GetOptions::default() };
            let answer = self.client.store.get_opts(key, options).await?;
            let (meta, promised) = (answer.meta.clone(), answer.range.end - answer.range.start);
            let bytes = answer.bytes().await?;
            if bytes.len() as u64 != promised {
                return Err(Fault::Generic {
                    store: "request",
                    source: "the body was cut short".into(),
                });
            }
            Ok(Object {
                bytes,
                stamp: stamp(&meta),
                is_torn: false,
                condition: Some(UpdateVersion { e_tag: meta.e_tag, version: meta.version }),
            })
        })
    }

    fn slice_of_whole(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let (path, mut kept) = (self.key(key)?, self.client.whole_objects.lock());
        if !kept.iter().any(|(other, _)| *other == path) {
            let Some(whole) = self.read(key, ByteRange::All)? else { return Ok(None) };
            kept.truncate(KEPT_OBJECTS - 1);
            kept.push_front((path.clone(), whole));
        }
        let found =
            kept.iter().find(|(other, _)| *other == path).map(|(_, whole)| whole.slice(range));
        found.transpose().map_err(|cause| Error::damaged(self.describe(key), cause))
    }

    fn put(&self, key: &str, bytes: &Bytes, mode: &PutMode) -> Result<Result<(), Fault>> {
        require!(
            !self.is_web(),
            "{} is read-only; write to a folder, s3://, gs:// or az://",
            self.shown
        );
        let path = self.key(key)?;
        let limit =
            self.client.silence() + Duration::from_secs_f64(bytes.len() as f64 / SLOWEST_UPLOAD);
        let send = || self.client.store.put_opts(&path, bytes.clone().into(), mode.clone().into());
        Ok(self.request(Some(limit), send)?.map(drop))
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
            _ if self.client.ignores_ranges.load(Relaxed) => {
                return self.slice_of_whole(key, range);
            }
            ByteRange::At { offset, len } => {
                (GetRange::Bounded(offset..offset.saturating_add(len.max(1))), len)
            }
            // Azure has no suffix ranges, and not every web server has.
            ByteRange::Last(len) if !matches!(self.client.scheme, "s3" | "gs") => {
                let Some(size) = self.size(key)? else { return Ok(None) };
                return self.read(
                    key,
                    ByteRange::At { offset: range.within(size).map_err(cut_short)?.start, len },
                );
            }
            ByteRange::Last(len) => (GetRange::Suffix(len), len),
        };
        let answer = self.get(&path, Some(&asked))?;
        if matches!(answer, Err(Fault::NotSupported { .. })) {
            self.client.ignores_ranges.store(true, Relaxed);
            return self.slice_of_whole(key, range);
        }
        let Some(mut object) = self.unless_absent(key, answer)? else { return Ok(None) };
        range.within(object.stamp.size).map_err(cut_short)?;
        object.bytes.truncate(len as usize);
        Ok(Some(object))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        let path = self.key(key)?;
        if path.as_ref().is_empty() {
            return Ok(None);
        }
        match self.request(None, || self.client.store.head(&path))? {
            // Signed URLs and simple servers allow GET alone.
            Err(fault) if self.is_web() && matches!(status(&fault), Some(403 | 405 | 501)) => {
                Ok(self.read(key, ByteRange::At { offset: 0, len: 0 })?.map(|object| object.stamp))
            }
            Err(fault) if status(&fault) == Some(501) => {
                Ok(self.read(key, ByteRange::All)?.map(|object| object.stamp))
            }
            answer => Ok(self.unless_absent(key, answer)?.as_ref().map(stamp)),
        }
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        if self.is_web() {
            return Ok(None);
        }
        let path = self.key(folder)?;
        match self.request(None, || self.client.store.list_with_delimiter(Some(&path)))? {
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
        self.put(key, &bytes, &PutMode::Overwrite)?
            .map_err(|fault| self.failed("write", key, &fault))
    }

    fn replace(&self, key: &str, old: Option<&Object>, bytes: Bytes) -> Result<bool> {
        let mode =
            old.and_then(|old| old.condition.clone()).map_or(PutMode::Create, PutMode::Update);
        match self.put(key, &bytes, &mode)? {
            Ok(()) => Ok(true),
            Err(Fault::AlreadyExists { .. } | Fault::Precondition { .. }) => Ok(false),
            Err(fault) if status(&fault) == Some(501) => {
                self.control.warn(
                    WarningKind::Storage,
                    format!(
                        "{} has no conditional writes; run one job at a time on it",
                        self.shown
                    ),
                );
                let unchanged = self.read(key, ByteRange::All)?.map(|now| now.bytes)
                    == old.map(|old| old.bytes.clone());
                if unchanged { self.write(key, bytes).map(|()| true) } else { Ok(false) }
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
        self.request(None, all)?.map_err(|fault| self.failed("remove", key, &fault))
    }

    fn endpoint(&self) -> Option<&str> {
        Some(&self.client.endpoint)
    }
}
