//! Finds encoded chunks in shards, and packs them into shards.

use std::num::NonZeroU64;
use std::sync::Arc;

use bytes::Bytes;
use zarrs::array::codec::{ShardingCodecConfigurationV1, ShardingIndexLocation};
use zarrs::array::{BytesRepresentation, CodecChain, data_type};

use super::codecs::unusable;
use super::codecs::{Codecs, lens};
use crate::error::{Error, Result, require};
use crate::resources::{Cache, Charged};
use crate::store::array::Fetched;
use crate::store::backend::{ByteRange, Stamp, Store};
use crate::store::room::Promise;
use crate::store::values::DType;

const KEPT_INDEXES: usize = 1024;
const KEPT_INDEX_BYTES: usize = 64 << 20;
/// What keeping an index takes besides its entries.
const SLOT_BYTES: usize = 400;
const MAX_CHUNKS_IN_SHARD: usize = 1 << 24;
const NO_CHUNK: [u64; 2] = [u64::MAX; 2];

pub(super) struct Sharding {
    /// Chunks along each axis of a shard.
    counts: Vec<usize>,
    index_codecs: Codecs,
    index_range: ByteRange,
    indexes: Cache<String, Charged<ShardIndex>>,
}

/// Empty if the shard is absent.
#[derive(Default)]
struct ShardIndex {
    entries: Vec<[u64; 2]>,
    shard: Stamp,
}

/// Repeats a read that gives `None` because a simulation rewrote the shard meanwhile.
fn until_settled<T>(store: &Store, key: &str, read: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let cause = "it keeps changing; run again when it is written";
    let settled = (0..5).find_map(|_| read().transpose());
    settled.unwrap_or_else(|| Err(Error::storage("read", store.describe(key), cause)))
}

impl Sharding {
    pub fn new(settings: &ShardingCodecConfigurationV1, shard: &[usize]) -> Result<Self> {
        let chunks = lens(&settings.chunk_shape);
        require!(
            shard.len() == chunks.len()
                && shard.iter().zip(&chunks).all(|(all, one)| all % one == 0),
            "its shards {shard:?} are no multiple of its chunks {chunks:?}"
        );
        let counts: Vec<usize> = shard.iter().zip(&chunks).map(|(all, one)| all / one).collect();
        let count = counts.iter().fold(1usize, |all, &count| all.saturating_mul(count));
        require!(
            count <= MAX_CHUNKS_IN_SHARD,
            "its shards {shard:?} hold more than {MAX_CHUNKS_IN_SHARD} chunks; use smaller ones"
        );
        let chain = CodecChain::from_metadata(&settings.index_codecs).map_err(unusable)?;
        let shape = Vec::from_iter(NonZeroU64::new(2 * count as u64));
        let index_codecs = Codecs::new(&chain, &shape, data_type::uint64(), u64::MAX.into())?;
        let BytesRepresentation::FixedSize(len) = index_codecs.encoded_size()? else {
            return Err(unusable("its shard index has no fixed size"));
        };
        let index_range = match settings.index_location {
            ShardingIndexLocation::Start => ByteRange::At { offset: 0, len },
            ShardingIndexLocation::End => ByteRange::Last(len),
        };
        let kept = (KEPT_INDEX_BYTES / (count * size_of_val(&NO_CHUNK))).clamp(2, KEPT_INDEXES);
        Ok(Self { counts, index_codecs, index_range, indexes: Cache::new(kept) })
    }

    pub fn shard_of(&self, chunk: &[usize]) -> Vec<usize> {
        chunk.iter().zip(&self.counts).map(|(at, count)| at / count).collect()
    }

    /// A chunk's offset and length in its shard.
    fn entry(&self, index: &ShardIndex, chunk: &[usize]) -> Option<[u64; 2]> {
        let number =
            chunk.iter().zip(&self.counts).fold(0, |flat, (at, count)| flat * count + at % count);
        index.entries.get(number).copied().filter(|&entry| entry != NO_CHUNK)
    }

    fn index_bytes(&self) -> usize {
        self.counts.iter().product::<usize>() * size_of_val(&NO_CHUNK)
    }

    fn index(&self, store: &Store, key: &str) -> Result<Arc<Charged<ShardIndex>>> {
        self.indexes.get(store.ledger(), key.to_owned(), || {
            // As it is stored, decoded and kept.
            let mut charge = store.ledger().for_cache(3 * self.index_bytes() + SLOT_BYTES)?;
            let index = until_settled(store, key, || self.read_index(store, key))?;
            charge.set(size_of_val(&index.entries[..]) + SLOT_BYTES)?;
            Ok(charge.with(index))
        })
    }

    fn read_index(&self, store: &Store, key: &str) -> Result<Option<ShardIndex>> {
        let Some(object) = store.read(key, self.index_range)? else {
            return Ok(Some(ShardIndex::default()));
        };
        if object.is_torn {
            return Ok(None);
        }
        let _room = Promise::of(2 * self.index_bytes())
            .map_err(|cause| Error::storage("read", store.describe(key), cause))?;
        let decoded = self.index_codecs.decode(&object.bytes, DType::U64).map_err(|cause| {
            Error::damaged(format!("the chunk index of the shard {}", store.describe(key)), cause)
        })?;
        Ok(Some(ShardIndex { entries: decoded.view().into_owned(), shard: object.stamp }))
    }

    pub fn fetch(&self, store: &Store, key: &str, chunk: &[usize]) -> Result<Fetched> {
        until_settled(store, key, || {
            let index = self.index(store, key)?;
            let Some([offset, len]) = self.entry(&index, chunk) else {
                return Ok(Some(Fetched::Absent));
            };
            let version = index.shard.version;
            match store.read(key, ByteRange::At { offset, len }) {
                Ok(Some(object)) if object.is_from(index.shard) => {
                    return Ok(Some(Fetched::Encoded { bytes: object.bytes, version }));
                }
                // The old offset may lie beyond the end of a new shard.
                Err(Error::Damaged { .. })
                    if store.stamp(key)?.is_none_or(|now| now.version != version) => {}
                other => drop(other?),
            }
            self.indexes.forget(&key.to_owned());
            Ok(None)
        })
    }

    pub fn version(&self, store: &Store, key: &str, chunk: &[usize]) -> Result<u64> {
        let index = self.index(store, key)?;
        Ok(self.entry(&index, chunk).map_or(0, |_| index.shard.version))
    }

    pub fn is_writable(&self) -> bool {
        matches!(self.index_range, ByteRange::Last(_))
    }

    pub fn pack(&self, chunks: Vec<Option<Vec<u8>>>) -> Result<Bytes> {
        let (mut shard, mut entries) = (Vec::new(), Vec::new());
        for chunk in chunks {
            let entry = chunk.as_ref().map(|chunk| [shard.len() as u64, chunk.len() as u64]);
            entries.push(entry.unwrap_or(NO_CHUNK));
            shard.extend(chunk.unwrap_or_default());
        }
        shard.extend(self.index_codecs.encode(bytemuck::cast_slice(&entries), &[])?);
        Ok(shard.into())
    }
}
