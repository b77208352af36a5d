//! Uploads that take more than one plain request: in parts, or on a condition.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use object_store::multipart::MultipartStore;
use object_store::path::Path as Key;
use object_store::{Error as Fault, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::time::timeout;

use super::client::{Answer, Client};
use super::faults::{is_passing, status};
use crate::control::Control;
use crate::store::backend::stamp::bare;

const MAX_PARTS: usize = 10_000;

/// Passes on a server's refusal, as `?` does an error.
macro_rules! granted {
    ($answer:expr) => {
        match $answer? {
            Ok(value) => value,
            Err(fault) => return Ok(Err(fault)),
        }
    };
}

impl Client {
    pub(super) fn is_in_parts(&self, bytes: &Bytes) -> bool {
        self.parts.is_some() && bytes.len() > self.pool.options.part_bytes()
    }

    pub(super) fn upload(&self, control: &Control, key: &Key, bytes: &Bytes) -> Answer<()> {
        let part = self.pool.options.part_bytes().max(bytes.len().div_ceil(MAX_PARTS));
        let Some(parts) = self.parts.as_deref().filter(|_| self.is_in_parts(bytes)) else {
            return self.put(control, key, bytes, &PutMode::Overwrite);
        };
        let attempt = || {
            let id = granted!(self.request(control, || parts.create_multipart(key)));
            let answer = self.send_parts(control, parts, key, &id, bytes, part);
            if !matches!(answer, Ok(Ok(()))) {
                // Parts that are left behind cost money.
                let abort = async {
                    timeout(Duration::from_secs(2), parts.abort_multipart(key, &id)).await
                };
                let _ = self.pool.runtime.block_on(abort);
            }
            answer
        };
        match attempt()? {
            // If the answer to the last request is lost, its repetition finds the upload gone.
            Err(fault) if status(&fault) == Some(404) => attempt(),
            answer => Ok(answer),
        }
    }

    fn send_parts(
        &self,
        control: &Control,
        store: &dyn MultipartStore,
        key: &Key,
        id: &String,
        bytes: &Bytes,
        part: usize,
    ) -> Answer<()> {
        let mut sent = Vec::new();
        for (number, part) in bytes.chunks(part).enumerate() {
            let send = || store.put_part(key, id, number, bytes.slice_ref(part).into());
            sent.push(granted!(self.request(control, send)));
        }
        Ok(self.request(control, || store.complete_multipart(key, id, sent.clone()))?.map(drop))
    }

    fn put(&self, control: &Control, key: &Key, bytes: &Bytes, mode: &PutMode) -> Answer<()> {
        let send = || self.store.put_opts(key, bytes.clone().into(), mode.clone().into());
        Ok(self.request(control, send)?.map(drop))
    }

    /// Writes only if the object is still `old`, or absent, and says whether it did.
    pub(super) fn upload_if(
        &self,
        control: &Control,
        key: &Key,
        old: Option<&UpdateVersion>,
        bytes: &Bytes,
    ) -> Answer<bool> {
        let attempt = |mode| -> Answer<bool> {
            Ok(match self.put(control, key, bytes, &mode)? {
                Ok(()) => Ok(true),
                Err(fault) if is_passing(&fault) => Err(fault),
                Err(Fault::AlreadyExists { .. } | Fault::Precondition { .. }) => Ok(false),
                Err(fault) => Err(fault),
            })
        };
        let Some(old) = old else { return attempt(PutMode::Create) };
        let Some(tag) = old.e_tag.as_deref().filter(|_| self.scheme == "s3") else {
            return attempt(PutMode::Update(old.clone()));
        };
        // Ceph refuses a tag in quotes. A bare one is tried only while the object is unchanged,
        // since another server might ignore it.
        let mut is_bare = self.wants_bare_tags.load(Relaxed);
        for _ in 0..6 {
            let e_tag = Some(if is_bare { bare(tag) } else { tag }.to_owned());
            if granted!(attempt(PutMode::Update(UpdateVersion { e_tag, ..old.clone() }))) {
                self.wants_bare_tags.store(is_bare, Relaxed);
                return Ok(Ok(true));
            }
            match self.request(control, || self.store.head(key))? {
                Ok(now) if now.e_tag.as_deref().map(bare) == Some(bare(tag)) => is_bare = !is_bare,
                Err(fault) if status(&fault) != Some(404) => return Ok(Err(fault)),
                _ => return Ok(Ok(false)),
            }
        }
        let source = "the server answers 412 to If-Match although the object is unchanged; \
            write to a folder or another server";
        Ok(Err(Fault::NotSupported { source: source.into() }))
    }
}
