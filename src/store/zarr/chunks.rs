//! Finds a Zarr array's chunks in its store, also inside shards.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::Value;

use super::codecs::Codecs;
use super::documents::{Documents, sizes};
use super::metadata::{Element, Storage, fill_from_json, named};
use crate::error::{Error, Result, invalid, require};
use crate::store::array::{Array, Chunk, ChunkSource, Fetched, Header, check_limits};
use crate::store::backend::{ByteRange, Identity, Store};
use crate::store::container::join;
use crate::store::values::{DType, Values};

const KEPT_INDEXES: usize = 1024;
const MAX_CHUNKS_IN_SHARD: usize = 1 << 24;
const NO_CHUNK: [u64; 2] = [u64::MAX; 2];

pub(crate) struct ZarrArray {
    store: Store,
    path: String,
    document_name: &'static str,
    pub header: Header,
    pub dtype: DType,
    /// The unit of decoding; in a sharded array, the inner chunk.
    pub chunks: Vec<usize>,
    pub fill: Values,
    storage: Storage,
    codecs: Codecs,
    sharding: Option<Sharding>,
}

struct Sharding {
    /// Chunks along each axis of a shard.
    counts: Vec<usize>,
    index_codecs: Codecs,
    index_range: ByteRange,
    /// The inner lock makes readers of one shard wait for one request.
    indexes: Mutex<HashMap<String, Arc<IndexSlot>>>,
}

type IndexSlot = Mutex<Option<Arc<ShardIndex>>>;

/// Empty if the shard is absent.
#[derive(Default)]
struct ShardIndex {
    entries: Vec<[u64; 2]>,
    shard: Identity,
}

impl Sharding {
    fn parse(settings: &Value, shard: &[usize], chunks: &[usize]) -> Result<Self> {
        require!(
            shard.len() == chunks.len()
                && shard.iter().zip(chunks).all(|(shard, chunk)| *shard > 0 && shard % chunk == 0),
            "its shards {shard:?} are no multiple of its chunks {chunks:?}"
        );
        let counts: Vec<usize> =
            shard.iter().zip(chunks).map(|(shard, chunk)| shard / chunk).collect();
        let count = counts.iter().fold(1usize, |all, &count| all.saturating_mul(count));
        require!(
            count <= MAX_CHUNKS_IN_SHARD,
            "its shards {shard:?} hold more than {MAX_CHUNKS_IN_SHARD} chunks; use smaller ones"
        );
        let codecs = settings["index_codecs"].as_array().map_or(&[][..], Vec::as_slice);
        let is = |name| move |codec: &&Value| named(codec).is_some_and(|codec| codec.0 == name);
        let checksums = codecs.iter().filter(is("crc32c")).count();
        let element = Element::from_code("u8")
            .filter(|_| checksums + codecs.iter().filter(is("bytes")).count() == codecs.len());
        let element = element.ok_or_else(|| {
            invalid!("its shard index has unusual codecs; save it again with xarray")
        })?;
        let index_codecs =
            Codecs::parse(codecs, &[2 * count], element, &Values::blank(DType::U64))?;
        let len = (16 * count + 4 * checksums) as u64;
        let index_range = if settings["index_location"] == "start" {
            ByteRange::At { offset: 0, len }
        } else {
            ByteRange::Last(len)
        };
        Ok(Self { counts, index_codecs, index_range, indexes: Mutex::default() })
    }

    /// A chunk's shard, and its number there.
    fn locate(&self, index: &[usize]) -> (Vec<usize>, usize) {
        let along = || index.iter().zip(&self.counts);
        (
            along().map(|(at, count)| at / count).collect(),
            along().fold(0, |flat, (at, count)| flat * count + at % count),
        )
    }

    fn index(&self, store: &Store, key: &str) -> Result<Arc<ShardIndex>> {
        let slot = {
            let mut indexes = self.indexes.lock();
            if indexes.len() >= KEPT_INDEXES && !indexes.contains_key(key) {
                indexes.clear();
            }
            indexes.entry(key.to_owned()).or_default().clone()
        };
        let mut slot = slot.lock();
        if let Some(index) = &*slot {
            return Ok(index.clone());
        }
        let mut index = ShardIndex::default();
        if let Some(object) = store.read(key, self.index_range)? {
            let damaged = |cause| {
                Error::damaged(
                    format_args!("the chunk index of the shard {}", store.describe(key)),
                    cause,
                )
            };
            let shard = object.identity();
            let entries =
                self.index_codecs.decode(object.bytes).map_err(damaged)?.values.view().into_owned();
            index = ShardIndex { entries, shard };
        }
        Ok(slot.insert(Arc::new(index)).clone())
    }

    fn fetch(&self, store: &Store, key: &str, number: usize) -> Result<Option<Bytes>> {
        // A simulation may rewrite a shard between our reading its index and its chunk.
        for _ in 0..5 {
            let index = self.index(store, key)?;
            let Some(&[offset, len]) =
                index.entries.get(number).filter(|&&entry| entry != NO_CHUNK)
            else {
                return Ok(None);
            };
            match store.read(key, ByteRange::At { offset, len })? {
                Some(object) if object.identity() == index.shard => return Ok(Some(object.bytes)),
                _ => self.indexes.lock().remove(key),
            };
        }
        Err(Error::storage(
            "read",
            store.describe(key),
            "it keeps changing; run again when it is written",
        ))
    }
}

impl ZarrArray {
    pub fn open(store: &Store, path: &str, documents: &Documents) -> Result<Self> {
        let (header, element) = (documents.header(path)?, Element::of(documents)?);
        let storage = Storage::of(documents, element)?;
        let fill = fill_from_json(&documents.main()["fill_value"], element.dtype)?;
        let shard_settings = match &storage.codecs[..] {
            [only] => {
                named(only).filter(|codec| codec.0 == "sharding_indexed").map(|codec| codec.1)
            }
            _ => None,
        };
        let (chunks, codecs) = match shard_settings {
            Some(settings) => (
                sizes(&settings["chunk_shape"], "chunk shape")?,
                settings["codecs"].as_array().cloned().unwrap_or_default(),
            ),
            None => (storage.chunks.clone(), storage.codecs.clone()),
        };
        check_limits(&header.shape, &chunks, element.stored_size())?;
        let sharding = shard_settings
            .map(|settings| Sharding::parse(settings, &storage.chunks, &chunks))
            .transpose()?;
        let codecs = Codecs::parse(&codecs, &chunks, element, &fill)?;
        Ok(Self {
            store: store.clone(),
            path: path.to_owned(),
            document_name: if matches!(documents, Documents::V3(_)) {
                "zarr.json"
            } else {
                ".zarray"
            },
            header,
            dtype: element.dtype,
            chunks,
            fill,
            storage,
            codecs,
            sharding,
        })
    }

    pub fn into_array(self) -> Array {
        Array {
            header: self.header.clone(),
            dtype: self.dtype,
            chunks: self.chunks.clone(),
            fill: self.fill.clone(),
            place: self.store.describe(&self.path),
            is_remote: self.store.is_remote(),
            shows_absence: true,
            source: Arc::new(self),
        }
    }

    /// The shape of what one object holds: a shard, or else a chunk.
    pub fn object_shape(&self) -> &[usize] {
        &self.storage.chunks
    }

    pub fn object_key(&self, index: &[usize]) -> String {
        let Storage { key_prefix, separator, .. } = self.storage;
        let parts = (!key_prefix.is_empty())
            .then(|| key_prefix.to_owned())
            .into_iter()
            .chain(index.iter().map(usize::to_string));
        let name = parts.collect::<Vec<_>>().join(separator);
        join(&self.path, if name.is_empty() { "0" } else { &name })
    }

    pub fn is_writable(&self) -> bool {
        self.codecs.is_writable()
            && self
                .sharding
                .as_ref()
                .is_none_or(|sharding| matches!(sharding.index_range, ByteRange::Last(_)))
    }

    pub fn encode(&self, values: &Values) -> Result<Vec<u8>> {
        self.codecs.encode(values.bytes(), values.texts())
    }

    pub fn encode_bytes(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        self.codecs.encode(bytes, &[])
    }

    pub fn decode_values(&self, index: &[usize], encoded: Bytes) -> Result<Values> {
        let decoded = self.codecs.decode(encoded).map(|chunk| chunk.values);
        decoded.map_err(|cause| {
            Error::damaged(format_args!("the chunk {}", self.describe(index)), cause)
        })
    }

    /// One object from its encoded chunks in C order. Those beyond the array's end are `None`.
    pub fn pack(&self, chunks: Vec<Option<Vec<u8>>>) -> Result<Bytes> {
        let Some(sharding) = &self.sharding else {
            return Ok(chunks.into_iter().flatten().next().unwrap_or_default().into());
        };
        let (mut shard, mut entries) = (Vec::new(), Vec::new());
        for chunk in chunks {
            entries.push(
                chunk.as_ref().map_or(NO_CHUNK, |chunk| [shard.len() as u64, chunk.len() as u64]),
            );
            shard.extend(chunk.unwrap_or_default());
        }
        shard.extend(sharding.index_codecs.encode(bytemuck::cast_slice(&entries), &[])?);
        Ok(shard.into())
    }
}

impl ChunkSource for ZarrArray {
    fn describe(&self, index: &[usize]) -> String {
        match &self.sharding {
            Some(sharding) => format!(
                "{index:?} in the shard {}",
                self.store.describe(&self.object_key(&sharding.locate(index).0))
            ),
            None => self.store.describe(&self.object_key(index)),
        }
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let bytes = match &self.sharding {
            Some(sharding) => {
                let (shard, number) = sharding.locate(index);
                sharding.fetch(&self.store, &self.object_key(&shard), number)?
            }
            None => self.store.get(&self.object_key(index))?,
        };
        Ok(bytes.map_or(Fetched::Absent, Fetched::Encoded))
    }

    fn decode(&self, encoded: Bytes) -> Result<Chunk, String> {
        self.codecs.decode(encoded)
    }

    fn exists(&self, index: &[usize]) -> Result<bool> {
        let Some(sharding) = &self.sharding else {
            return Ok(self.store.size(&self.object_key(index))?.is_some());
        };
        let (shard, number) = sharding.locate(index);
        Ok(sharding
            .index(&self.store, &self.object_key(&shard))?
            .entries
            .get(number)
            .is_some_and(|&entry| entry != NO_CHUNK))
    }

    fn is_present(&self) -> Result<bool> {
        // A web server may hold consolidated metadata alone.
        let keys =
            [join(&self.path, self.document_name), "zarr.json".to_owned(), ".zmetadata".to_owned()];
        for key in &keys[..if self.store.is_remote() { 3 } else { 1 }] {
            if self.store.size(key)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn stored_extent(&self, axis: usize) -> Result<Option<usize>> {
        let Storage { key_prefix, separator, .. } = self.storage;
        if separator == "/" && axis > 0 {
            return Ok(None);
        }
        let folder =
            if separator == "/" { join(&self.path, key_prefix) } else { self.path.clone() };
        let Some(names) = self.store.list(&folder)? else { return Ok(None) };
        let position = |name: &String| {
            name.trim_start_matches("c.").split('.').nth(axis)?.parse::<usize>().ok()
        };
        let objects =
            names.iter().filter_map(position).max().map_or(0, |last| last.saturating_add(1));
        Ok(Some(objects.saturating_mul(self.storage.chunks[axis])))
    }
}
