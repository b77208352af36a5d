//! A chunk's way from stored bytes to values and back. `zarrs` supplies the codecs, except LZ4 and
//! the filters in [`super::filters`], which it lacks or rounds otherwise than `NumPy`.

use std::borrow::Cow;
use std::num::NonZeroU64;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::{Value, json};
use zarrs::array::{
    ArrayBytes, ArrayToBytesCodecTraits, BytesRepresentation, BytesToBytesCodecTraits, Codec,
    CodecOptions, DataType, FillValue,
};
use zarrs::metadata::v3::MetadataV3;

use super::documents::sizes;
use super::filters::{Filter, swap_bytes};
use super::metadata::{Element, named};
use crate::error::{Error, Result, invalid, require};
use crate::store::array::{Chunk, MAX_CHUNK_BYTES, c_strides};
use crate::store::values::{DType, Values};

enum Stage {
    Library(String, Arc<dyn BytesToBytesCodecTraits>),
    Lz4,
    Filter(Filter),
}

/// What turns elements into bytes.
enum Serializer {
    Plain { big_endian: bool },
    Library(Arc<dyn ArrayToBytesCodecTraits>, DataType, FillValue),
}

pub(super) struct Codecs {
    element: Element,
    /// The chunk's shape as stored, after any transposition.
    stored_shape: Vec<NonZeroU64>,
    strides: Vec<usize>,
    serializer: Serializer,
    /// In the order of encoding.
    stages: Vec<Stage>,
}

fn metadata(extension: Value) -> Option<MetadataV3> {
    serde_json::from_value(extension).ok()
}

/// Work is spread over chunks, not within one.
fn options() -> CodecOptions {
    CodecOptions::default().with_concurrent_target(1)
}

/// A `zarrs` codec. Settings that only steer compression are optional, as they are for numcodecs.
fn library_codec(name: &str, settings: &Value) -> Option<Codec> {
    let level = |usual: i64, least: i64, most: i64| {
        settings["level"].as_i64().unwrap_or(usual).clamp(least, most)
    };
    let (name, settings) = match name {
        "zstd" => {
            (name, json!({"level": level(0, -100, 22), "checksum": settings["checksum"] == true}))
        }
        "gzip" => (name, json!({"level": level(1, 0, 9)})),
        "zlib" => ("numcodecs.zlib", json!({"level": level(1, 0, 9)})),
        "bz2" => ("numcodecs.bz2", json!({"level": level(1, 1, 9)})),
        "blosc" => {
            let numbered = ["noshuffle", "shuffle", "bitshuffle"]
                .get(settings["shuffle"].as_u64().unwrap_or(1) as usize);
            (
                name,
                json!({
                    "cname": settings["cname"].as_str().unwrap_or("lz4"),
                    "clevel": settings["clevel"].as_u64().unwrap_or(5),
                    "shuffle": settings["shuffle"].as_str().or(numbered.copied()),
                    "typesize": settings["typesize"].as_u64().unwrap_or(4),
                    "blocksize": 0,
                }),
            )
        }
        "shuffle" => (
            "numcodecs.shuffle",
            json!({"elementsize": settings["elementsize"].as_u64().unwrap_or(4)}),
        ),
        "crc32c" if settings["location"] != "start" => (name, json!({})),
        "fletcher32" => ("numcodecs.fletcher32", json!({})),
        "adler32" => (
            "numcodecs.adler32",
            json!({"location": settings["location"].as_str().unwrap_or("start")}),
        ),
        "pcodec" => ("numcodecs.pcodec", json!({})),
        "vlen-utf8" => (name, json!({})),
        "sharding_indexed" => (name, settings.clone()),
        _ => return None,
    };
    Codec::from_metadata(&metadata(json!({"name": name, "configuration": settings}))?).ok()
}

/// Undoes one compressor, for formats other than Zarr.
pub(in crate::store) fn decompress(name: &str, bytes: &[u8]) -> Result<Vec<u8>, String> {
    let Some(Codec::BytesToBytes(codec)) = library_codec(name, &Value::Null) else {
        return Err(format!("no codec {name}"));
    };
    Stage::Library(name.to_owned(), codec)
        .decode(Bytes::copy_from_slice(bytes), MAX_CHUNK_BYTES)
        .map(Vec::from)
}

impl Stage {
    fn decode(&self, bytes: Bytes, limit: usize) -> Result<Bytes, String> {
        let word_at = |at: usize| {
            bytes
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .map(|word| u32::from_le_bytes(*word) as usize)
        };
        // These formats state their size, and their decoders allocate it unasked.
        let claimed = match self {
            Self::Lz4 => word_at(0),
            Self::Library(name, _) if name == "blosc" => word_at(4),
            Self::Library(name, _) if name == "zstd" => {
                zstd::bulk::Decompressor::upper_bound(&bytes)
            }
            _ => None,
        };
        if let Some(claimed) = claimed.filter(|&claimed| claimed > limit) {
            return Err(format!("it claims to hold {claimed} bytes"));
        }
        match self {
            Self::Filter(filter) => filter.decode(bytes),
            Self::Lz4 => lz4_flex::decompress_size_prepended(&bytes)
                .map(Bytes::from)
                .map_err(|error| format!("lz4: {error}")),
            Self::Library(name, codec) => codec
                .decode(Cow::Borrowed(&bytes), &BytesRepresentation::UnboundedSize, &options())
                .map(|decoded| decoded.into_owned().into())
                .map_err(|error| format!("{name}: {error}")),
        }
    }
}

impl Codecs {
    pub fn parse(
        codecs: &[Value],
        shape: &[usize],
        element: Element,
        fill: &Values,
    ) -> Result<Self> {
        let mut order: Vec<usize> = (0..shape.len()).collect();
        let (mut serializer, mut stages) = (None, Vec::new());
        for codec in codecs {
            let (name, settings) = named(codec).ok_or_else(|| {
                invalid!("its codec {codec} has no name; the metadata is damaged")
            })?;
            let name = name.trim_start_matches("numcodecs.");
            let unsupported = || {
                invalid!(
                    "its codec `{name}` is not supported here; save it again with zstd or Blosc"
                )
            };
            match name {
                "transpose" if stages.is_empty() && serializer.is_none() => {
                    let turn = sizes(&settings["order"], "transposition")?;
                    let is_permutation =
                        turn.len() == order.len() && order.iter().all(|axis| turn.contains(axis));
                    require!(
                        is_permutation,
                        "its transposition {turn:?} does not fit its shape; the metadata is damaged"
                    );
                    order = turn.iter().map(|&axis| order[axis]).collect();
                }
                "bytes" if serializer.is_none() => {
                    let big_endian = settings["endian"] == "big";
                    require!(
                        big_endian
                            || settings["endian"] == "little"
                            || settings["endian"].is_null(),
                        "its byte order is {}; the metadata is damaged",
                        settings["endian"]
                    );
                    // Filters that come first work on values, which they get in the machine's order.
                    if big_endian && !stages.is_empty() {
                        return Err(unsupported());
                    }
                    serializer = Some(Serializer::Plain { big_endian });
                }
                // Rounding bits leaves nothing to undo.
                "bitround" => {}
                "lz4" => stages.push(Stage::Lz4),
                _ => match (
                    Filter::parse(name, settings, element.dtype)?,
                    library_codec(name, settings),
                ) {
                    (Some(filter), _) => stages.push(Stage::Filter(filter)),
                    (_, Some(Codec::BytesToBytes(codec))) => {
                        stages.push(Stage::Library(name.to_owned(), codec));
                    }
                    (_, Some(Codec::ArrayToBytes(codec)))
                        if stages.is_empty() && serializer.is_none() && element.utf32.is_none() =>
                    {
                        let type_name = if element.dtype == DType::Text {
                            "string"
                        } else {
                            element.dtype.name()
                        };
                        let data_type = metadata(type_name.into())
                            .and_then(|name| DataType::from_metadata(&name).ok());
                        serializer = Some(Serializer::Library(
                            codec,
                            data_type.ok_or_else(unsupported)?,
                            FillValue::new(fill.bytes().to_vec()),
                        ));
                    }
                    _ => return Err(unsupported()),
                },
            }
        }
        let serializer = serializer.ok_or_else(|| {
            invalid!("its codecs do not say how values become bytes; the metadata is damaged")
        })?;
        let is_variable = element.dtype == DType::Text && element.utf32.is_none();
        require!(
            !is_variable || matches!(serializer, Serializer::Library(..)),
            "it holds Python objects; save it as numbers or text"
        );
        let stored: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
        let mut strides = vec![0; shape.len()];
        for (&axis, stride) in order.iter().zip(c_strides(&stored)) {
            strides[axis] = stride;
        }
        let stored_shape = stored.iter().filter_map(|&len| NonZeroU64::new(len as u64)).collect();
        Ok(Self { element, stored_shape, strides, serializer, stages })
    }

    fn len(&self) -> usize {
        self.stored_shape.iter().map(|len| len.get() as usize).product()
    }

    pub fn decode(&self, mut bytes: Bytes) -> Result<Chunk, String> {
        let expected = self.len() * self.element.stored_size();
        for stage in self.stages.iter().rev() {
            // A filter may widen each element eightfold, and text has no fixed size.
            bytes = stage.decode(bytes, 8 * expected + (1 << 24))?;
        }
        let values = match &self.serializer {
            Serializer::Plain { .. } if bytes.len() != expected => {
                return Err(format!("it holds {} bytes, not {expected}", bytes.len()));
            }
            &Serializer::Plain { big_endian } => self.plain_values(bytes, big_endian),
            Serializer::Library(codec, data_type, fill) => {
                let decoded = codec.decode(
                    Cow::Borrowed(&bytes),
                    &self.stored_shape,
                    data_type,
                    fill,
                    &options(),
                );
                match decoded.map_err(|error| error.to_string())? {
                    ArrayBytes::Fixed(bytes) => Values::Raw(bytes.into_owned().into()),
                    texts => {
                        let texts = <String as zarrs::array::ElementOwned>::from_array_bytes(
                            data_type, texts,
                        );
                        Values::Text(texts.map_err(|error| error.to_string())?)
                    }
                }
            }
        };
        if values.len(self.element.dtype) != self.len() {
            return Err(format!(
                "it holds {} values, not {}",
                values.len(self.element.dtype),
                self.len()
            ));
        }
        Ok(Chunk { values, strides: self.strides.clone(), is_absent: false })
    }

    fn plain_values(&self, mut bytes: Bytes, big_endian: bool) -> Values {
        let Element { dtype, utf32, .. } = self.element;
        if big_endian && !matches!(dtype, DType::Chars(_)) {
            bytes = swap_bytes(&bytes, utf32.map_or(dtype.size(), |_| 4)).into();
        }
        let Some(len) = utf32 else { return Values::Raw(bytes) };
        let character =
            |code: &[u8; 4]| char::from_u32(u32::from_le_bytes(*code)).filter(|&c| c != '\0');
        Values::Text(
            bytes
                .chunks(4 * len)
                .map(|text| text.as_chunks().0.iter().filter_map(character).collect())
                .collect(),
        )
    }

    /// Whether [`Self::encode`] can write this array, as it can all that Cubulus creates.
    pub fn is_writable(&self) -> bool {
        let shape: Vec<usize> = self.stored_shape.iter().map(|len| len.get() as usize).collect();
        self.strides == c_strides(&shape)
            && self.element.utf32.is_none()
            && !matches!(self.serializer, Serializer::Plain { big_endian: true })
            && self.stages.iter().all(|stage| matches!(stage, Stage::Library(..)))
    }

    /// Encodes a whole chunk: `bytes` for numbers, `texts` for text.
    pub fn encode(&self, bytes: &[u8], texts: &[String]) -> Result<Vec<u8>> {
        let failed = |error: &dyn std::fmt::Display| {
            Error::Internal(format!("cannot encode a chunk: {error}"))
        };
        let mut bytes = Cow::Borrowed(bytes);
        if let Serializer::Library(codec, data_type, fill) = &self.serializer {
            let elements = match self.element.dtype {
                DType::Text => zarrs::array::Element::to_array_bytes(data_type, texts)
                    .map_err(|error| failed(&error))?,
                _ => ArrayBytes::Fixed(bytes),
            };
            bytes = codec
                .encode(elements, &self.stored_shape, data_type, fill, &options())
                .map_err(|error| failed(&error))?;
        }
        for stage in &self.stages {
            let Stage::Library(_, codec) = stage else {
                return Err(failed(&"the filter is read-only"));
            };
            bytes = codec.encode(bytes, &options()).map_err(|error| failed(&error))?;
        }
        let mut bytes = bytes.into_owned();
        // Compressors reserve room for the worst case.
        bytes.shrink_to_fit();
        Ok(bytes)
    }
}
