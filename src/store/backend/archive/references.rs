//! Kerchunk references: each key stands for some bytes of another file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;

use super::{Contents, Recent, object};
use crate::error::{Error, Result};
use crate::store::backend::interface::{ByteRange, Object};
use crate::store::backend::{Stamp, Store};

/// Ranges that follow each other with no wider gap are fetched together, up to this size.
const WIDEST_GAP: u64 = 16 << 10;
const SPAN_BYTES: u64 = 1 << 20;
const KEPT_SPANS: usize = 64;
const KEPT_TARGETS: usize = 64;

#[derive(Clone)]
pub(super) enum Reference {
    Inline(Bytes),
    Whole(Arc<str>),
    Part { span: Arc<Span>, offset: u64, len: u64 },
}

/// A stretch of a file that holds the parts of one or more references.
pub(super) struct Span {
    target: Arc<str>,
    range: Range<u64>,
    /// Its parts that have not been read yet.
    unread: AtomicU32,
    is_shared: bool,
}

impl Reference {
    pub fn inline(bytes: Bytes) -> Result<Self, String> {
        let Some(text) = bytes.strip_prefix(b"base64:") else { return Ok(Self::Inline(bytes)) };
        BASE64_STANDARD
            .decode(text)
            .map(|bytes| Self::Inline(bytes.into()))
            .map_err(|error| error.to_string())
    }

    pub fn target(&self) -> Option<&Arc<str>> {
        match self {
            Self::Inline(_) => None,
            Self::Whole(target) => Some(target),
            Self::Part { span, .. } => Some(&span.target),
        }
    }

    /// References to these ranges, which are those of one array in the order of its chunks.
    pub fn parts(ranges: &[(Arc<str>, Range<u64>)]) -> impl Iterator<Item = Self> {
        let mut start = ranges.first().map_or(0, |first| first.1.start);
        let mut ends = vec![0];
        for (at, pair) in ranges.windows(2).enumerate() {
            let ((target, before), (other, next)) = (&pair[0], &pair[1]);
            let is_near = next.start.checked_sub(before.end).is_some_and(|gap| gap <= WIDEST_GAP);
            if target != other || !is_near || next.end - start > SPAN_BYTES {
                ends.push(at + 1);
                start = next.start;
            }
        }
        ends.extend((!ranges.is_empty()).then_some(ranges.len()));
        (1..ends.len()).flat_map(move |at| {
            let own = &ranges[ends[at - 1]..ends[at]];
            let span = Arc::new(Span {
                target: own[0].0.clone(),
                range: own[0].1.start..own[own.len() - 1].1.end,
                unread: (own.len() as u32).into(),
                is_shared: own.len() > 1,
            });
            own.iter().map(move |(_, range)| Self::Part {
                span: span.clone(),
                offset: range.start,
                len: range.end - range.start,
            })
        })
    }
}

/// Where the references of a store are looked up.
pub(super) trait Index: Send + Sync + 'static {
    fn find(&self, key: &str) -> Result<Option<Reference>>;
    fn list(&self, folder: &str) -> Option<Vec<String>>;
    /// Where some reference in a folder points.
    fn any_target(&self, folder: &str) -> Option<Arc<str>>;
}

type SpanName = (Arc<str>, Range<u64>);

pub(super) struct References<I> {
    base: Store,
    index: I,
    targets: Recent<Arc<str>, Store>,
    stamps: Recent<Arc<str>, Stamp>,
    spans: Recent<SpanName, Object>,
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
            targets: Recent::default(),
            stamps: Recent::default(),
            spans: Recent::default(),
        }
    }

    fn open(&self, target: &Arc<str>) -> Result<Store> {
        self.targets.get(target.clone(), KEPT_TARGETS, || self.base.follow(target))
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

    /// A part through its span, which is let go when all of its parts have been read.
    fn through_span(
        &self,
        key: &str,
        target: &Store,
        span: &Span,
        part: Range<u64>,
    ) -> Result<Object> {
        let (name, Range { start, end }) =
            ((span.target.clone(), span.range.clone()), span.range.clone());
        let load = || {
            self.expect(
                key,
                target,
                target.read("", ByteRange::At { offset: start, len: end - start }),
            )
        };
        let whole = self.spans.get(name.clone(), KEPT_SPANS, load)?;
        if span.unread.fetch_sub(1, Relaxed) == 1 {
            self.spans.0.lock().retain(|kept| kept.0 != name);
        }
        let bytes = whole.bytes.slice((part.start - start) as usize..(part.end - start) as usize);
        Ok(Object { bytes, ..whole })
    }
}

impl<I: Index> Contents for References<I> {
    fn read(&self, key: &str, range: ByteRange) -> Result<Option<Object>> {
        let Some(reference) = self.index.find(key)? else { return Ok(None) };
        let too_short = |cause| Error::damaged(self.base.describe(key), cause);
        let found = match &reference {
            Reference::Inline(bytes) => {
                let whole = object(bytes.clone(), stamp_of(&reference, Stamp::default()));
                return whole.slice(range).map(Some).map_err(too_short);
            }
            Reference::Whole(target) => {
                let target = self.open(target)?;
                self.expect(key, &target, target.read("", range))?
            }
            Reference::Part { span, offset, len } => {
                let (target, part) =
                    (self.open(&span.target)?, range.within(*len).map_err(too_short)?);
                let (offset, len) = (offset + part.start, part.end - part.start);
                if span.is_shared && target.is_remote() {
                    self.through_span(key, &target, span, offset..offset + len)?
                } else {
                    self.expect(key, &target, target.read("", ByteRange::At { offset, len }))?
                }
            }
        };
        Ok(Some(object(found.bytes, stamp_of(&reference, found.stamp))))
    }

    fn stamp(&self, key: &str) -> Result<Option<Stamp>> {
        let Some(reference) = self.index.find(key)? else { return Ok(None) };
        let of_target = |name: &Arc<str>| {
            let target = self.open(name)?;
            self.stamps
                .get(name.clone(), KEPT_TARGETS, || self.expect(key, &target, target.stamp("")))
        };
        let target = reference.target().map(of_target).transpose()?;
        Ok(Some(stamp_of(&reference, target.unwrap_or_default())))
    }

    fn list(&self, folder: &str) -> Option<Vec<String>> {
        self.index.list(folder)
    }

    fn leads_far(&self, folder: &str) -> bool {
        let target = self.index.any_target(folder);
        target.is_some_and(|target| target.contains("://") && !target.starts_with("file://"))
    }
}
