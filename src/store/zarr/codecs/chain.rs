//! Runs a `zarrs` codec chain between stored bytes and [`Values`].

use std::borrow::Cow;
use std::num::NonZeroU64;

use bytes::Bytes;
use serde_json::Value;
use zarrs::array::{
    ArrayBytes, ArrayToBytesCodecTraits, BytesRepresentation, Codec, CodecChain,
    CodecMetadataOptions, CodecOptions, DataType, Element as _, ElementOwned, FillValue,
};
use zarrs::metadata::v3::MetadataV3;
use zarrs::plugin::ZarrVersion;

use super::plugin::Plugin;
use super::restate::{codec, unusable};
use super::runs;
use crate::error::{Error, Result};
use crate::store::array::c_strides;
use crate::store::values::{DType, Values};

pub(in crate::store::zarr) struct Codecs {
    /// Without transpositions, which only change the shape and the strides.
    chain: CodecChain,
    stored_shape: Vec<NonZeroU64>,
    pub strides: Vec<usize>,
    data_type: DataType,
    fill: FillValue,
}

/// Work is spread over chunks, not within one.
fn options() -> CodecOptions {
    CodecOptions::default().with_concurrent_target(1)
}

/// Undoes one compressor, for formats other than Zarr.
pub(in crate::store) fn decompress(
    name: &str,
    bytes: &[u8],
    most: usize,
) -> Result<Vec<u8>, String> {
    let stated = codec(name, &Value::Null, DType::U8).ok().flatten().unwrap_or_default();
    let stated: Option<MetadataV3> = serde_json::from_value(stated).ok();
    let Some(Ok(Codec::BytesToBytes(codec))) = stated.as_ref().map(Codec::from_metadata) else {
        return Err(format!("no codec {name}"));
    };
    let size = BytesRepresentation::BoundedSize(most as u64);
    let decoded = codec.decode(bytes.into(), &size, &options());
    decoded.map(Cow::into_owned).map_err(|error| format!("{name}: {error}"))
}

impl Codecs {
    pub fn new(
        chain: &CodecChain,
        shape: &[NonZeroU64],
        data_type: DataType,
        fill: FillValue,
    ) -> Result<Self> {
        // Transposing the shape 1, 2, 3... tells where each axis goes.
        let mut order: Vec<_> = (1..=shape.len() as u64).filter_map(NonZeroU64::new).collect();
        for transposition in chain.array_to_array_codecs() {
            order = transposition.encoded_shape(&order).map_err(unusable)?;
        }
        let order: Vec<usize> = lens(&order).iter().map(|axis| axis - 1).collect();
        let stored_shape: Vec<_> = order.iter().map(|&axis| shape[axis]).collect();
        let mut strides = vec![0; shape.len()];
        for (&axis, stride) in order.iter().zip(c_strides(&lens(&stored_shape))) {
            strides[axis] = stride;
        }
        let (serializer, stages) = (chain.array_to_bytes_codec(), chain.bytes_to_bytes_codecs());
        let chain = CodecChain::new(Vec::new(), serializer.clone(), stages.to_vec());
        let codecs = Self { chain, stored_shape, strides, data_type, fill };
        // Refuses a data type that the codecs cannot hold, such as Python objects.
        codecs.encoded_size().map(|_| codecs)
    }

    pub fn encoded_size(&self) -> Result<BytesRepresentation> {
        let Self { chain, stored_shape, data_type, fill, .. } = self;
        chain.encoded_representation(stored_shape, data_type, fill).map_err(unusable)
    }

    pub fn decode(&self, bytes: &Bytes, dtype: DType) -> Result<Values, String> {
        let Self { chain, stored_shape, data_type, fill, .. } = self;
        let decoded = chain.decode(bytes[..].into(), stored_shape, data_type, fill, &options());
        Ok(match decoded.map_err(|error| error.to_string())? {
            ArrayBytes::Fixed(utf32) if dtype == DType::Text => {
                let letter = |code: &[u8; 4]| char::from_u32(u32::from_le_bytes(*code));
                let text = |codes: &[u8]| {
                    codes.as_chunks().0.iter().filter_map(letter).filter(|&c| c != '\0').collect()
                };
                Values::Text(utf32.chunks(data_type.fixed_size().unwrap_or(4)).map(text).collect())
            }
            ArrayBytes::Fixed(Cow::Borrowed(plain)) => Values::Raw(bytes.slice_ref(plain)),
            ArrayBytes::Fixed(Cow::Owned(decoded)) => Values::Raw(decoded.into()),
            texts => Values::Text(
                String::from_array_bytes(data_type, texts).map_err(|error| error.to_string())?,
            ),
        })
    }

    pub fn is_writable(&self) -> bool {
        let stages = self.chain.bytes_to_bytes_codecs().iter();
        self.strides == c_strides(&lens(&self.stored_shape))
            && !stages.filter_map(|stage| stage.as_any().downcast_ref()).any(Plugin::is_read_only)
    }

    /// Encodes a whole chunk: `bytes` for numbers, `texts` for text.
    pub fn encode(&self, bytes: &[u8], texts: &[String]) -> Result<Vec<u8>> {
        let Self { chain, stored_shape, data_type, fill, .. } = self;
        let failed = |cause: String| Error::Internal(format!("cannot encode a chunk: {cause}"));
        let elements = match texts {
            [] => ArrayBytes::new_flen(bytes),
            _ => String::to_array_bytes(data_type, texts)
                .map_err(|error| failed(error.to_string()))?,
        };
        let encoded = chain.encode(elements, stored_shape, data_type, fill, &options());
        encoded.map(trimmed).map_err(|error| failed(error.to_string()))
    }

    /// The level of zstd, if compressing runs does as well as that level would.
    fn level_for_runs(&self) -> Option<i32> {
        let settings = self
            .chain
            .array_to_bytes_codec()
            .configuration(ZarrVersion::V3, &CodecMetadataOptions::default())?;
        let first: &Plugin = self.chain.bytes_to_bytes_codecs().first()?.as_any().downcast_ref()?;
        // Level 0 stands for 3.
        let is_fast = |&level: &i32| level < 0 || level == 1;
        first
            .plain_zstd_level()
            .filter(is_fast)
            .filter(|_| settings.get("endian") == Some(&"little".into()))
    }

    pub fn takes_runs(&self) -> bool {
        self.level_for_runs().is_some()
    }

    /// Encodes a whole chunk from its runs, unless that takes the values themselves.
    pub fn encode_runs<T: Copy + Into<u64>>(&self, runs: &[(u32, T)]) -> Option<Vec<u8>> {
        let len = lens(&self.stored_shape).iter().product();
        let mut bytes = Cow::from(runs::compress(runs, len, self.level_for_runs()?)?);
        for stage in &self.chain.bytes_to_bytes_codecs()[1..] {
            bytes = stage.encode(bytes, &options()).ok()?;
        }
        Some(trimmed(bytes))
    }
}

/// Compressors reserve room for the worst case.
fn trimmed(bytes: Cow<[u8]>) -> Vec<u8> {
    let mut bytes = bytes.into_owned();
    bytes.shrink_to_fit();
    bytes
}

pub(in crate::store::zarr) fn lens(shape: &[NonZeroU64]) -> Vec<usize> {
    shape.iter().map(|len| len.get() as usize).collect()
}
