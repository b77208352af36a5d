//! Kerchunk references: each key stands for some bytes of another file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;

use super::{Contents, object};
use crate::error::{Error, Result};
use crate::resources::{Cache, Charged};
use crate::store::backend::interface::{ByteRange, Object};
use crate::store::backend::{Stamp, Store};

/// Ranges that follow each other with no wider gap are fetched together, up to this size.
const WIDEST_GAP: u64 = 16 << 10;
const SPAN_BYTES: u64 = 1 << 20;
const KEPT_SPANS: usize = 64;
const KEPT_TARGETS: usize = 64;
/// The memory of a target's name beyond its letters.
pub(super) const TARGET_COST: usize = 80;
const SPAN_COST: usize = 48;

#[derive(Clone)]
pub(super) enum Reference {
    Inline(Arc<[u8]>),
    Whole(Arc<str>),
    Part { target: Arc<str>, offset: u64, len: u64, span: Option<Arc<Span>> },
}

/// A stretch of a file that holds the parts of several references.
pub(super) struct Span {
    range: Range<u64>,
    /// Its parts that have not been read yet.
    unread: AtomicU32,
}

impl Span {
    /// Returns the memory that it takes.
    fn share(range: Range<u64>, parts: Vec<&mut Option<Arc<Self>>>) -> usize {
        if parts.len() < 2 {
            return 0;
        }
        let span = Arc::new(Self { range, unread: (parts.len() as u32).into() });
        for part in parts {
            *part = Some(span.clone());
        }
        SPAN_COST
    }
}

impl Reference {
    pub fn inline(bytes: &[u8]) -> Result<Self, String> {
        let Some(text) = bytes.strip_prefix(b"base64:") else {
            return Ok(Self::Inline(bytes.into()));
        };
        let decoded = BASE64_STANDARD.decode(text).map_err(|error| error.to_string())?;
        Ok(Self::Inline(decoded.into()))
    }

    pub fn inline_bytes(&self) -> usize {
        if let Self::Inline(bytes) = self { bytes.len() + 40 } else { 0 }
    }

    pub fn target(&self) -> Option<&Arc<str>> {
        match self {
            Self::Inline(_) => None,
            Self::Whole(target) | Self::Part { target, .. } => Some(target),
        }
    }

    /// Gives spans to the references of one array, which come in the order of its chunks.
    /// Returns the memory that they take.
    pub fn join_neighbours<'a>(references: impl Iterator<Item = &'a mut Self>) -> usize {
        let (mut parts, mut range, mut latest, mut bytes) = (Vec::new(), 0..0, None, 0);
        for reference in references {
            let Self::Part { target, offset, len, span } = reference else { continue };
            let (target, end) = (Some(&*target), *offset + *len);
            let is_near = offset.checked_sub(range.end).is_some_and(|gap| gap <= WIDEST_GAP);
            if target != latest || !is_near || end - range.start > SPAN_BYTES {
                bytes += Span::share(range, std::mem::take(&mut parts));
                range = *offset..end;
            }
            (range.end, latest) = (end, target);
            parts.push(span);
        }
        bytes + Span::share(range, parts)
    }
}

/// Where the references of a store are looked up.
pub(super) trait Index: Send + Sync + 'static {
    fn find(&self, key: &str) -> Result<Option<Reference>>;
    fn list(&self, folder: &str) -> Result<Option<Vec<String>>>;
    /// Where some reference in a folder points.
    fn any_target(&self, folder: &str) -> Option<Arc<str>>;
}

#[derive(Clone, PartialEq)]
struct SpanName {
    target: Arc<str>,
    range: Range<u64>,
}

pub(super) struct References<I> {
    base: Store,
    index: I,
    targets: Cache<Arc<str>, Store>,
    stamps: Cache<Arc<str>, Stamp>,
    spans: Cache<SpanName, Charged<Object>>,
}

/// Changes if the reference does, or its target. Of the path only the end counts, so it may move.
fn stamp_of(reference: &Reference, target: Stamp) -> Stamp {
    let name = reference.target().and_then(|target| target.split('?').next()?.rsplit('/').next());
    let (offset, len, hashed) = match reference {
        Reference::Inline(bytes) => (0, bytes.len() as u64, &bytes[..]),
        Reference::Whole(_) => (0, target.size, name.unwrap_or_default().as_bytes()),
        Reference::Part { offset, len, .. } => (*offset, *len, name.unwrap_or_default().as_bytes()),
    };
    Stamp::of(len, [3, target.version, offset, crc32c::crc32c(hashed).into()])
}

impl<I: Index> References<I> {
    pub fn new(base: &Store, index: I) -> Self {
        Self {
            base: base.clone(),
            index,
            targets: Cache::new(KEPT_TARGETS),
            stamps: Cache::new(KEPT_TARGETS),
            spans: Cache::new(KEPT_SPANS),
        }
    }

    fn open(&self, target: &Arc<str>) -> Result<Arc<Store>> {
        self.targets.get(self.base.ledger(), target.clone(), || self.base.follow(target))
    }

    /// An answer from a key's target, which must exist.
    fn expect<T>(&self, key: &str, target: &Store, answer: Result<Option<T>>) -> Result<T> {
        let key = self.base.describe(key);
        let failed = |cause: String| Error::storage("read", target, cause);
        match answer {
            Ok(Some(found)) => Ok(found),
            Ok(None) => Err(failed(format!(
                "it does not exist, but {key} refers to it; restore it, or make the references \
                 again"
            ))),
            Err(Error::Damaged { cause, .. }) => Err(failed(format!(
                "{cause}, so it is too short for what {key} refers to; restore it, or make the \
                 references again"
            ))),
            Err(Error::Storage { cause, .. }) if cause.contains("answered 40") => {
                Err(failed(format!(
                    "{cause}. References lead with credentials only to their own bucket or host, \
                     and to those in the storage option trust, such as trust=s3://BUCKET"
                )))
            }
            Err(error) => Err(error),
        }
    }

    fn fetch(&self, key: &str, target: &Arc<str>, range: ByteRange) -> Result<Object> {
        let target = self.open(target)?;
        self.expect(key, &target, target.read("", range))
    }

    /// A part through its span, which is let go when all of its parts have been read.
    fn through_span(
        &self,
        key: &str,
        target: &Arc<str>,
        span: &Span,
        part: Range<u64>,
    ) -> Result<Object> {
        let (ledger, Range { start, end }) = (self.base.ledger(), span.range.clone());
        let name = SpanName { target: target.clone(), range: start..end };
        let whole = self.spans.get(ledger, name.clone(), || {
            let charge = ledger.for_cache((end - start) as usize)?;
            Ok(charge.with(self.fetch(
                key,
                target,
                ByteRange::At { offset: start, len: end - start },
            )?))
        })?;
        if span.unread.fetch_sub(1, Relaxed) == 1 {
            self.spans.forget(&name);
        }
        // A slice would keep the whole alive.
        let bytes = &whole.bytes[(part.start - start) as usize..(part.end - start) as usize];
        Ok(object(Bytes::copy_from_slice(bytes), whole.stamp))
    }
}

impl<I: Index> Contents for References<I> {
    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let Some(reference) = self.index.find(key)? else { return Ok(None) };
        let too_short = |cause| Error::damaged(self.base.describe(key), cause);
        let found = match &reference {
            Reference::Inline(bytes) => {
                let whole = object(
                    Bytes::from_owner(bytes.clone()),
                    stamp_of(&reference, Stamp::default()),
                );
                return whole.slice(range).map(Some).map_err(too_short);
            }
            Reference::Whole(target) => self.fetch(key, target, range)?,
            Reference::Part { target, offset, len, span } => {
                let part = range.within(*len).map_err(too_short)?;
                let (offset, len) = (offset + part.start, part.end - part.start);
                match span {
                    Some(span) if self.open(target)?.is_remote() => {
                        self.through_span(key, target, span, offset..offset + len)?
                    }
                    _ => self.fetch(key, target, ByteRange::At { offset, len })?,
                }
            }
        };
        Ok(Some(object(found.bytes, stamp_of(&reference, found.stamp))))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        let Some(reference) = self.index.find(key)? else { return Ok(None) };
        let of_target = |name: &Arc<str>| {
            let target = self.open(name)?;
            let ask = || self.expect(key, &target, target.stamp(""));
            self.stamps.get(self.base.ledger(), name.clone(), ask).map(|stamp| *stamp)
        };
        let target = reference.target().map(of_target).transpose()?;
        Ok(Some(stamp_of(&reference, target.unwrap_or_default())))
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        self.index.list(folder)
    }

    fn leads_far(&self, folder: &str) -> bool {
        let target = self.index.any_target(folder);
        target.is_some_and(|target| target.contains("://") && !target.starts_with("file://"))
    }
}
