//! Reads an array's metadata, of either Zarr version, into one form.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::documents::{Documents, sizes};
use crate::error::{Result, invalid, require};
use crate::number::Number;
use crate::store::array::Header;
use crate::store::attributes::{Attributes, float_json, json_float};
use crate::store::values::{DType, Values, with_number};

/// The longest fixed-length string, in bytes.
const MAX_STRING: usize = 1 << 20;

/// How an element is stored.
#[derive(Clone, Copy)]
pub(super) struct Element {
    pub dtype: DType,
    /// The length in characters of text that is stored as UTF-32.
    pub utf32: Option<usize>,
    pub big_endian: bool,
    /// For `NumPy` times: whether they are dates, and their CF unit.
    time: Option<(bool, &'static str)>,
}

impl Element {
    /// From a `NumPy` type such as `<f4`, `|S3` or `<M8[ns]`.
    pub fn from_code(text: &str) -> Option<Self> {
        let code = text.trim_start_matches(['<', '>', '|', '=']);
        let plain =
            |dtype| Self { dtype, utf32: None, big_endian: text.starts_with('>'), time: None };
        let len = code
            .get(1..)
            .and_then(|len| len.parse().ok())
            .filter(|len| (1..=MAX_STRING).contains(len));
        Some(match code.as_bytes().first()? {
            b'S' => plain(DType::Chars(len?)),
            b'U' => Self { utf32: Some(len?), ..plain(DType::Text) },
            b'O' => plain(DType::Text),
            kind @ (b'M' | b'm') => {
                let units = [
                    ("[ns]", "nanoseconds"),
                    ("[us]", "microseconds"),
                    ("[ms]", "milliseconds"),
                    ("[s]", "seconds"),
                    ("[m]", "minutes"),
                    ("[h]", "hours"),
                    ("[D]", "days"),
                ];
                let unit = units.iter().find(|unit| Some(unit.0) == code.get(2..))?.1;
                Self { time: Some((*kind == b'M', unit)), ..plain(DType::I64) }
            }
            _ => plain(DType::named(code)?),
        })
    }

    fn from_v3(data_type: &Value) -> Option<Self> {
        let (name, settings) = named(data_type)?;
        let bytes = settings["length_bytes"].as_u64();
        let unit = || settings["unit"].as_str().filter(|_| settings["scale_factor"] == 1);
        Self::from_code(&match name {
            "string" => "O".to_owned(),
            "fixed_length_utf32" => format!("U{}", bytes? / 4),
            "null_terminated_bytes" => format!("S{}", bytes?),
            "numpy.datetime64" => format!("M8[{}]", unit()?),
            "numpy.timedelta64" => format!("m8[{}]", unit()?),
            other => DType::named(other)?.code().to_owned(),
        })
    }

    pub fn of(documents: &Documents) -> Result<Self> {
        let (stated, element) = match documents {
            Documents::V2 { .. } => (
                &documents.main()["dtype"],
                documents.main()["dtype"].as_str().and_then(Self::from_code),
            ),
            Documents::V3(array) => (&array["data_type"], Self::from_v3(&array["data_type"])),
        };
        element.ok_or_else(|| {
            invalid!(
                "its data type {stated} is not supported; save it as integers, floats or booleans"
            )
        })
    }

    pub fn stored_size(&self) -> usize {
        self.utf32.map_or(self.dtype.size(), |len| 4 * len)
    }
}

/// The name and configuration of a v3 extension, which may be written as a bare name.
pub(super) fn named(extension: &Value) -> Option<(&str, &Value)> {
    Some((extension.as_str().or(extension["name"].as_str())?, &extension["configuration"]))
}

impl Documents {
    /// The array as xarray presents it: dimensions named, and the missing value in `_FillValue`.
    pub fn header(&self, path: &str) -> Result<Header> {
        let array = self.main();
        let shape = sizes(&array["shape"], "shape")?;
        let mut attrs = Attributes::of(self.attrs());
        let in_attrs = attrs.map.shift_remove("_ARRAY_DIMENSIONS").unwrap_or_default();
        let names = array["dimension_names"].as_array().or(in_attrs.as_array());
        require!(
            names.is_none_or(|names| names.len() == shape.len()),
            "its dimension names do not fit its shape {shape:?}; the metadata is damaged"
        );
        let name_of = |axis: usize| {
            names
                .and_then(|names| names[axis].as_str())
                .map_or(format!("dim_{axis}"), str::to_owned)
        };
        let dims = (0..shape.len()).map(name_of).collect();

        let element = Element::of(self).ok();
        if let Some((is_date, unit)) = element.and_then(|element| element.time) {
            let (units, mark) = if is_date {
                (format!("{unit} since 1970-01-01"), ("calendar", "proleptic_gregorian"))
            } else {
                (unit.to_owned(), ("dtype", "timedelta64[ns]"))
            };
            attrs
                .map
                .extend([("units".to_owned(), units.into()), (mark.0.to_owned(), mark.1.into())]);
        } else if matches!(self, Documents::V2 { .. }) && !array["fill_value"].is_null() {
            attrs.map.insert("_FillValue".to_owned(), array["fill_value"].clone());
        } else if let Some(Value::String(text)) = attrs.map.get("_FillValue")
            && let Some(packed) =
                BASE64_STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok())
        {
            attrs.map.insert("_FillValue".to_owned(), float_json(f64::from_le_bytes(packed)));
        }
        Ok(Header { name: path.rsplit('/').next().unwrap_or(path).to_owned(), dims, shape, attrs })
    }
}

pub(in crate::store) fn fill_from_json(fill: &Value, dtype: DType) -> Result<Values> {
    if fill.is_null() || !dtype.is_numeric() {
        let text = fill.as_str().filter(|_| dtype == DType::Text);
        return Ok(text.map_or(Values::blank(dtype), |text| Values::Text(vec![text.to_owned()])));
    }
    let whole = fill
        .as_i64()
        .map(i128::from)
        .or(fill.as_u64().map(i128::from))
        .or((fill == "NaT").then_some(i64::MIN.into()));
    let bits =
        fill.as_str().and_then(|text| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok());
    with_number!(dtype, T => match (bits, whole, json_float(fill)) {
        (Some(bits), ..) => Ok(Values::of(bits.to_le_bytes()[..dtype.size()].to_vec())),
        (_, Some(whole), _) => Ok(Values::of(vec![T::from_i128(whole)])),
        (.., Some(float)) => Ok(Values::of(vec![<T as Number>::from_f64(float)])),
        _ => Err(invalid!("its fill value {fill} is no {}; the metadata is damaged", dtype.name())),
    })
}

/// An array's storage, in the terms of v3.
pub(super) struct Storage {
    pub chunks: Vec<usize>,
    /// What comes before the chunk's indices in its key, and what stands between them.
    pub key_prefix: &'static str,
    pub separator: &'static str,
    pub codecs: Vec<Value>,
}

impl Storage {
    pub fn of(documents: &Documents, element: Element) -> Result<Self> {
        let array = documents.main();
        let separator = |stated: &Value, usual| match stated.as_str() {
            None if stated.is_null() => Ok(usual),
            Some("/") => Ok("/"),
            Some(".") => Ok("."),
            _ => Err(invalid!("its key separator is {stated}; the metadata is damaged")),
        };
        if matches!(documents, Documents::V2 { .. }) {
            let chunks = sizes(&array["chunks"], "chunk shape")?;
            let (separator, codecs) = (
                separator(&array["dimension_separator"], ".")?,
                v2_codecs(array, chunks.len(), element)?,
            );
            return Ok(Self { chunks, key_prefix: "", separator, codecs });
        }
        let Some(("regular", grid)) = named(&array["chunk_grid"]) else {
            return Err(invalid!(
                "its chunk grid is not regular, which is not supported; save it with chunks of one size"
            ));
        };
        let (key_prefix, separator) = match named(&array["chunk_key_encoding"]) {
            Some(("default", settings)) => ("c", separator(&settings["separator"], "/")?),
            Some(("v2", settings)) => ("", separator(&settings["separator"], ".")?),
            _ => {
                return Err(invalid!(
                    "its chunk key encoding {} is not supported; save it again with xarray",
                    array["chunk_key_encoding"]
                ));
            }
        };
        require!(
            array["storage_transformers"].as_array().is_none_or(Vec::is_empty),
            "it has storage transformers, which are not supported; save it again with xarray"
        );
        let codecs = array["codecs"].as_array().cloned().unwrap_or_default();
        Ok(Self {
            chunks: sizes(&grid["chunk_shape"], "chunk shape")?,
            key_prefix,
            separator,
            codecs,
        })
    }
}

fn v2_codecs(array: &Value, rank: usize, element: Element) -> Result<Vec<Value>> {
    let mut codecs = match array["order"].as_str() {
        Some("C") => Vec::new(),
        Some("F") => vec![
            json!({"name": "transpose", "configuration": {"order": (0..rank).rev().collect::<Vec<_>>()}}),
        ],
        _ => {
            return Err(invalid!(
                "its order is {}, not C or F; the metadata is damaged",
                array["order"]
            ));
        }
    };
    require!(
        array["filters"].is_null() || array["filters"].is_array(),
        "its filters are no list; the metadata is damaged"
    );
    let stages = array["filters"]
        .as_array()
        .into_iter()
        .flatten()
        .chain([&array["compressor"]])
        .filter(|stage| !stage.is_null());
    let stages: Vec<_> =
        stages.map(|stage| json!({"name": stage["id"], "configuration": stage})).collect();
    if !stages.iter().any(|stage| matches!(stage["name"].as_str(), Some("vlen-utf8" | "pcodec"))) {
        let endian = if element.big_endian { "big" } else { "little" };
        codecs.push(json!({"name": "bytes", "configuration": {"endian": endian}}));
    }
    codecs.extend(stages);
    Ok(codecs)
}
