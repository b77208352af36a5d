//! The metadata of the arrays that Cubulus creates.

use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::documents::{Documents, ZarrFormat};
use super::element::{extension, named};
use crate::error::{Error, Result, invalid, require};
use crate::store::array::Header;
use crate::store::json::{float_json, json_float};
use crate::store::values::DType;

/// How chunks are compressed: `zstd`, `blosc-lz4`, `blosc-zstd`, `gzip` or `none`, with an optional
/// level after a colon.
///
/// ```
/// let small: cubulus::Codec = "zstd:9".parse()?;
/// assert_eq!(small.to_string(), "zstd:9");
/// # Ok::<(), cubulus::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codec {
    name: &'static str,
    level: i32,
    /// Whether Zarr v2 may get a codec for the checksum.
    takes_v2_checksum: bool,
}

impl Codec {
    /// For numbers that change little from one to the next, as in grids. Their form in Zarr v2 is
    /// fixed, and has no checksum.
    pub(crate) const SHUFFLED: Self =
        Self { name: "blosc-lz4", level: 5, takes_v2_checksum: false };
}

/// What decodes a stored array's chunks, where Cubulus could have written them so.
#[derive(Clone, Copy)]
pub(super) struct Storing {
    pub codec: Codec,
    /// Whether a CRC32C follows.
    pub checksum: bool,
}

impl Storing {
    pub fn of(documents: &Documents) -> Option<Self> {
        let array = documents.main();
        let (compressor, checksum) = if let Documents::V2 { .. } = documents {
            let has_filters = array["filters"].as_array().is_some_and(|all| !all.is_empty());
            (!has_filters && array["order"] == "C").then_some(())?;
            let settings = &array["compressor"];
            (settings["id"].as_str().map(|name| (name, settings)), false)
        } else {
            let all = array["codecs"].as_array()?.iter().map(named).collect::<Option<Vec<_>>>()?;
            match all[..] {
                [("bytes", bytes), ..] if bytes["endian"] == "big" => return None,
                [("bytes", _), .., ("crc32c", end)] if end["location"] == "start" => return None,
                [("bytes", _)] => (None, false),
                [("bytes", _), ("crc32c", _)] => (None, true),
                [("bytes", _), compressor] => (Some(compressor), false),
                [("bytes", _), compressor, ("crc32c", _)] => (Some(compressor), true),
                _ => return None,
            }
        };
        let name = match compressor {
            Some(("blosc", settings)) => format!("blosc-{}", settings["cname"].as_str()?),
            Some((name @ ("zstd" | "gzip"), _)) => name.to_owned(),
            Some(_) => return None,
            None => "none".to_owned(),
        };
        Some(Self { codec: name.parse().ok()?, checksum })
    }
}

impl Default for Codec {
    fn default() -> Self {
        Self { name: "zstd", level: 1, takes_v2_checksum: true }
    }
}

impl std::fmt::Display for Codec {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        if self.name == "none" {
            out.write_str(self.name)
        } else {
            write!(out, "{}:{}", self.name, self.level)
        }
    }
}

impl FromStr for Codec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let known = [
            ("zstd", 1, -7..=22),
            ("blosc-lz4", 5, 1..=9),
            ("blosc-zstd", 1, 1..=9),
            ("gzip", 1, 1..=9),
            ("none", 0, 0..=0),
        ];
        let (name, level) =
            text.split_once(':').map_or((text, None), |(name, level)| (name, Some(level.trim())));
        let (name, usual, levels) = known
            .into_iter()
            .find(|known| known.0.eq_ignore_ascii_case(name.trim()))
            .ok_or_else(|| {
                invalid!("unknown codec `{name}`; use zstd, blosc-lz4, blosc-zstd, gzip or none")
            })?;
        let level = level
            .map_or(Some(usual), |level| level.parse().ok())
            .filter(|level| levels.contains(level));
        let level = level.ok_or_else(|| {
            invalid!("the level of {name} must be from {} to {}", levels.start(), levels.end())
        })?;
        Ok(Self { name, level, takes_v2_checksum: true })
    }
}

pub(crate) struct NewArray {
    /// A `_FillValue` among its attributes marks missing values, as in xarray.
    pub header: Header,
    pub dtype: DType,
    pub chunks: Vec<usize>,
    pub shards: Option<Vec<usize>>,
    pub codec: Codec,
    /// Whether chunks carry a checksum.
    pub checksum: bool,
    /// What absent chunks stand for in v3, if not the missing value or zero.
    pub unwritten: Option<Value>,
}

impl NewArray {
    pub fn new(header: Header, dtype: DType, chunks: Vec<usize>, codec: Codec) -> Self {
        Self { header, dtype, chunks, shards: None, codec, checksum: false, unwritten: None }
    }

    pub fn documents(&self, format: ZarrFormat) -> Result<Documents> {
        let mut attrs = self.header.attrs.map.clone();
        let missing = attrs
            .shift_remove("_FillValue")
            .filter(|_| self.dtype.is_numeric())
            .and_then(|missing| match missing {
                Value::String(_) => json_float(&missing).map(float_json),
                _ => json_float(&missing).map(|_| missing),
            });
        if format == ZarrFormat::V2 {
            require!(
                self.shards.is_none(),
                "Zarr v2 has no shards; drop --shards or --zarr-format 2"
            );
            attrs.insert("_ARRAY_DIMENSIONS".to_owned(), json!(self.header.dims));
            let array = Some(self.v2(missing.as_ref()));
            return Ok(Documents::V2 { array, attrs: attrs.into() });
        }
        if let Some(missing) = &missing {
            let packed = json_float(missing)
                .filter(|_| self.dtype.is_float())
                .map(|float| BASE64_STANDARD.encode(float.to_le_bytes()));
            attrs.insert("_FillValue".to_owned(), packed.map_or(missing.clone(), Value::from));
        }
        let mut array = self.v3(missing);
        array["attributes"] = attrs.into();
        Ok(Documents::V3(array))
    }

    /// xarray reads a v2 fill value as "missing", so an array without missing values has none.
    fn v2(&self, missing: Option<&Value>) -> Value {
        let Codec { name, level, takes_v2_checksum } = self.codec;
        let mut compressor = match name.strip_prefix("blosc-") {
            Some(inner) => json!({
                "id": "blosc", "cname": inner, "clevel": level, "shuffle": 1, "blocksize": 0,
            }),
            None if name == "none" => Value::Null,
            None => json!({"id": name, "level": level}),
        };
        let mut filters =
            Vec::from_iter((self.dtype == DType::Text).then(|| json!({"id": "vlen-utf8"})));
        // zstd and gzip have a checksum of their own. This one comes last, so that no damaged
        // bytes reach Blosc; numcodecs needs another package for CRC32C.
        if self.checksum && takes_v2_checksum && !matches!(name, "zstd" | "gzip") {
            let inner = std::mem::replace(&mut compressor, json!({"id": "adler32"}));
            filters.extend(Some(inner).filter(|inner| !inner.is_null()));
        }
        let dtype = match self.dtype {
            DType::Chars(len) => format!("|S{len}"),
            DType::Text | DType::Bool | DType::I8 | DType::U8 => format!("|{}", self.dtype.code()),
            wide => format!("<{}", wide.code()),
        };
        json!({
            "zarr_format": 2, "shape": self.header.shape, "chunks": self.chunks, "dtype": dtype,
            "fill_value": missing, "order": "C", "dimension_separator": ".",
            "compressor": compressor,
            "filters": (!filters.is_empty()).then_some(filters),
        })
    }

    fn v3(&self, missing: Option<Value>) -> Value {
        let (bytes, checksum) =
            (extension("bytes", &json!({"endian": "little"})), json!({"name": "crc32c"}));
        let (data_type, blank, serializer) = match self.dtype {
            DType::Text => (json!("string"), json!(""), extension("vlen-utf8", &json!({}))),
            DType::Chars(len) => (
                extension("null_terminated_bytes", &json!({"length_bytes": len})),
                json!(""),
                json!({"name": "bytes"}),
            ),
            DType::Bool => (json!("bool"), json!(false), json!({"name": "bytes"})),
            number => (json!(number.name()), json!(0), bytes.clone()),
        };
        let Codec { name, level, .. } = self.codec;
        let compressor = match (name, name.strip_prefix("blosc-")) {
            (_, Some(inner)) => Some(extension(
                "blosc",
                &json!({
                    "cname": inner, "clevel": level, "shuffle": "shuffle",
                    "typesize": self.dtype.size(), "blocksize": 0,
                }),
            )),
            ("zstd", _) => Some(extension(name, &json!({"level": level, "checksum": false}))),
            ("gzip", _) => Some(extension(name, &json!({"level": level}))),
            _ => None,
        };
        let stages = [Some(serializer), compressor, self.checksum.then(|| checksum.clone())];
        let mut codecs: Vec<Value> = stages.into_iter().flatten().collect();
        if self.shards.is_some() {
            let settings = json!({
                "chunk_shape": self.chunks, "codecs": codecs,
                "index_codecs": [bytes, checksum], "index_location": "end",
            });
            codecs = vec![extension("sharding_indexed", &settings)];
        }
        let object_shape = self.shards.as_ref().unwrap_or(&self.chunks);
        json!({
            "zarr_format": 3, "node_type": "array", "shape": self.header.shape,
            "data_type": data_type,
            "chunk_grid": extension("regular", &json!({"chunk_shape": object_shape})),
            "chunk_key_encoding": extension("default", &json!({"separator": "/"})),
            "fill_value": self.unwritten.clone().or(missing).unwrap_or(blank),
            "codecs": codecs, "dimension_names": self.header.dims,
        })
    }
}
