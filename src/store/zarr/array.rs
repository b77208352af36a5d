//! A Zarr array, opened through `zarrs`.

use std::sync::Arc;

use bytes::Bytes;
use zarrs::array::codec::ShardingCodecConfigurationV1;
use zarrs::array::{ArrayMetadata, ArrayShardedExt, CodecChain};

use super::adapter::{Adapter, backend_error};
use super::codecs::{Codecs, lens};
use super::codecs::{restate, unusable};
use super::conformance;
use super::documents::{Documents, ZarrFormat};
use super::element::Element;
use super::schema::{NewArray, Storing};
use super::shards::Sharding;
use crate::error::{Error, Result};
use crate::store::array::{Array, Chunk, ChunkSource, Fetched, Header, check_limits, indices};
use crate::store::attributes::fill_from_json;
use crate::store::backend::{Store, concurrently};
use crate::store::container::join;
use crate::store::values::{DType, Values};

pub(crate) struct ZarrArray {
    store: Store,
    path: String,
    array: zarrs::array::Array<Adapter>,
    pub header: Header,
    pub dtype: DType,
    /// The unit of decoding; in a sharded array, the inner chunk.
    pub chunks: Vec<usize>,
    pub fill: Values,
    object_shape: Vec<usize>,
    codecs: Codecs,
    sharding: Option<Sharding>,
    as_ours: Option<Storing>,
}

fn wide(index: &[usize]) -> Vec<u64> {
    index.iter().map(|&at| at as u64).collect()
}

impl Array {
    pub fn zarr(&self) -> Option<&ZarrArray> {
        (&*self.source as &dyn std::any::Any).downcast_ref()
    }
}

impl ZarrArray {
    pub fn open(store: &Store, path: &str, documents: &Documents) -> Result<Self> {
        documents.check_members()?;
        let (header, element) = (documents.header(path)?, Element::of(documents.main())?);
        conformance::check(documents, element)?;
        let (store, path, dtype) = (store.clone(), path.to_owned(), element.dtype);
        let fill = fill_from_json(&documents.main()["fill_value"], dtype)?;
        let adapter = Arc::new(Adapter::new(&store, &path));
        let metadata = restate(documents, element, &fill)?;
        let array =
            zarrs::array::Array::new_with_metadata(adapter, "/", metadata).map_err(unusable)?;
        let mut shape = array.chunk_shape(&vec![0; header.shape.len()]).map_err(unusable)?;
        let (object_shape, mut chain, mut sharding) = (lens(&shape), array.codecs(), None);
        if let (ArrayMetadata::V3(v3), true) = (array.metadata(), array.is_exclusively_sharded()) {
            let inner: ShardingCodecConfigurationV1 =
                v3.codecs[0].to_typed_configuration().map_err(unusable)?;
            sharding = Some(Sharding::new(&inner, &object_shape)?);
            chain = CodecChain::from_metadata(&inner.codecs).map_err(unusable)?.into();
            shape = inner.chunk_shape;
        }
        let chunks = lens(&shape);
        check_limits(&header.shape, &chunks, element.stored_size())?;
        let codecs =
            Codecs::new(&chain, &shape, array.data_type().clone(), array.fill_value().clone())?;
        let as_ours = Storing::of(documents).filter(|_| dtype.is_numeric() && !element.big_endian);
        Ok(Self {
            store,
            path,
            array,
            header,
            dtype,
            chunks,
            fill,
            object_shape,
            codecs,
            sharding,
            as_ours,
        })
    }

    pub fn into_array(self) -> Array {
        Array {
            header: self.header.clone(),
            dtype: self.dtype,
            chunks: self.chunks.clone(),
            fill: self.fill.clone(),
            place: self.store.describe(&self.path),
            is_far: self.store.is_far(&self.path),
            shows_absence: true,
            source: Arc::new(self),
        }
    }

    pub fn is_in_files(&self) -> bool {
        self.store.local_path().is_some() && !self.store.has_index()
    }

    /// The shape of what one object holds: a shard, or else a chunk.
    pub fn object_shape(&self) -> &[usize] {
        &self.object_shape
    }

    pub fn object_key(&self, index: &[usize]) -> String {
        join(&self.path, self.array.chunk_key(&wide(index)).as_str())
    }

    fn key_of_chunk(&self, index: &[usize]) -> String {
        let shard = self.sharding.as_ref().map(|sharding| sharding.shard_of(index));
        self.object_key(shard.as_deref().unwrap_or(index))
    }

    /// Whether Cubulus can write this array, as it can all that it creates.
    pub fn is_writable(&self) -> bool {
        let is_utf32 = self.dtype == DType::Text && self.array.data_type().is_fixed();
        !is_utf32 && self.codecs.is_writable() && self.sharding.iter().all(Sharding::is_writable)
    }

    pub fn encode(&self, values: &Values) -> Result<Vec<u8>> {
        self.codecs.encode(values.bytes(), values.texts())
    }

    pub fn encode_bytes(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        self.codecs.encode(bytes, &[])
    }

    pub fn takes_runs(&self) -> bool {
        self.codecs.takes_runs()
    }

    /// A chunk from its runs in C order, each a place and the value from there on. `None` if it
    /// must be encoded from its values.
    pub fn encode_runs<T: Copy + Into<u64>>(&self, runs: &[(u32, T)]) -> Option<Vec<u8>> {
        self.codecs.encode_runs(runs).filter(|_| size_of::<T>() == self.dtype.size())
    }

    pub fn decode_values(&self, index: &[usize], encoded: Bytes) -> Result<Values> {
        self.decode(encoded, 0).map(|chunk| chunk.values).map_err(|cause| {
            Error::damaged(format_args!("the chunk {}", self.describe(index)), cause)
        })
    }

    /// Stores a copy under another header without decoding it. Does nothing, and returns `None`, if
    /// a chunk is absent or Cubulus would not store chunks so.
    pub fn copy_to(
        &self,
        to: &Store,
        format: ZarrFormat,
        header: Header,
    ) -> Result<Option<Documents>> {
        let fits = |storing: &Storing| format == ZarrFormat::V3 || !storing.checksum;
        let Some(Storing { codec, checksum }) = self.as_ours.filter(fits) else { return Ok(None) };
        let along =
            header.shape.iter().zip(&self.chunks).map(|(len, &chunk)| 0..len.div_ceil(chunk));
        let chunks: Vec<_> = indices(along.collect()).collect();
        if self.store.map(&chunks, |index| self.version(index))?.contains(&0) {
            return Ok(None);
        }
        let new =
            NewArray { checksum, ..NewArray::new(header, self.dtype, self.chunks.clone(), codec) };
        let (name, documents) = (&new.header.name, new.documents(format)?);
        let copy = Self::open(to, name, &documents)?;
        concurrently(&chunks, |at| {
            to.copy(&copy.object_key(at), &*self.store, &self.object_key(at))
        })?;
        documents.store(to, name).map(|()| Some(documents))
    }

    /// One object from its encoded chunks in C order. Those beyond the array's end are `None`.
    pub fn pack(&self, chunks: Vec<Option<Vec<u8>>>) -> Result<Bytes> {
        match &self.sharding {
            Some(sharding) => sharding.pack(chunks),
            None => Ok(chunks.into_iter().flatten().next().unwrap_or_default().into()),
        }
    }
}

impl ChunkSource for ZarrArray {
    fn describe(&self, index: &[usize]) -> String {
        let object = self.store.describe(&self.key_of_chunk(index));
        if self.sharding.is_some() { format!("{index:?} in the shard {object}") } else { object }
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        if let Some(sharding) = &self.sharding {
            return sharding.fetch(&self.store, &self.key_of_chunk(index), index);
        }
        let adapter = Arc::new(Adapter::new(&self.store, &self.path));
        let found = self.array.with_storage(adapter.clone()).retrieve_encoded_chunk(&wide(index));
        Ok(match found.map_err(|error| backend_error(&error))? {
            Some(bytes) => Fetched::Encoded { bytes: bytes.into(), version: adapter.version() },
            None => Fetched::Absent,
        })
    }

    fn decode(&self, encoded: Bytes, version: u64) -> Result<Chunk, String> {
        let values = self.codecs.decode(&encoded, self.dtype)?;
        Ok(Chunk { values, strides: self.codecs.strides.clone(), is_absent: false, version })
    }

    fn version(&self, index: &[usize]) -> Result<u64> {
        let key = self.key_of_chunk(index);
        match &self.sharding {
            Some(sharding) => sharding.version(&self.store, &key, index),
            None => Ok(self.store.stamp(&key)?.map_or(0, |stamp| stamp.version)),
        }
    }

    fn is_present(&self) -> Result<bool> {
        let is_v3 = matches!(self.array.metadata(), ArrayMetadata::V3(_));
        let own = join(&self.path, if is_v3 { "zarr.json" } else { ".zarray" });
        // A web server may hold consolidated metadata alone.
        let keys = [&own, "zarr.json", ".zmetadata"];
        for key in &keys[..if self.store.is_remote() { 3 } else { 1 }] {
            if self.store.size(key)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn stored_extent(&self, axis: usize) -> Result<Option<usize>> {
        let first = self.array.chunk_key(&vec![0; self.chunks.len()]);
        if axis > 0 && first.as_str().contains('/') {
            return Ok(None);
        }
        let folder = join(&self.path, if first.as_str().starts_with("c/") { "c" } else { "" });
        let Some(names) = self.store.list(&folder)? else { return Ok(None) };
        let position = |name: &String| {
            name.trim_start_matches("c.").split('.').nth(axis)?.parse::<usize>().ok()
        };
        let objects =
            names.iter().filter_map(position).max().map_or(0, |last| last.saturating_add(1));
        Ok(Some(objects.saturating_mul(self.object_shape[axis])))
    }
}
