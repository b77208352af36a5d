//! Refuses metadata that the Zarr specifications forbid, and that `restate` would
//! otherwise make look sound.

use serde_json::Value;

use super::documents::Documents;
use super::element::{Element, named};
use crate::error::{Result, invalid};
use crate::number::Number;
use crate::store::json::json_float;
use crate::store::values::{DType, with_number};

/// The codecs that have a specification, each with its settings.
const SETTINGS: [(&str, &str); 8] = [
    ("blosc", "cname clevel shuffle typesize blocksize"),
    ("bytes", "endian"),
    ("crc32c", ""),
    ("gzip", "level"),
    ("sharding_indexed", "chunk_shape codecs index_codecs index_location"),
    ("transpose", "order"),
    ("vlen-utf8", ""),
    ("zstd", "level checksum"),
];

type Verdict = Result<(), String>;

fn unless(holds: bool, fault: impl FnOnce() -> String) -> Verdict {
    holds.then_some(()).ok_or_else(fault)
}

pub(super) fn check(documents: &Documents, element: Element) -> Result<()> {
    let array = documents.main();
    let verdict = match documents {
        Documents::V2 { .. } => check_v2(array, element),
        Documents::V3(_) => check_v3(array, element),
    };
    verdict.and_then(|()| check_fill(&array["fill_value"], element.dtype)).map_err(|fault| {
        invalid!("{fault}, which the Zarr specification forbids; save it again with xarray")
    })
}

fn has_byte_order(element: Element) -> bool {
    element.utf32.is_some() || (element.dtype.is_numeric() && element.dtype.size() > 1)
}

fn check_v2(array: &Value, element: Element) -> Verdict {
    let (version, dtype) = (&array["zarr_format"], &array["dtype"]);
    unless(version == 2, || format!("its .zarray has the zarr_format {version}"))?;
    let is_ordered = dtype.as_str().is_some_and(|code| code.starts_with(['<', '>']));
    unless(is_ordered || !has_byte_order(element), || {
        format!("its dtype {dtype} has no byte order")
    })
}

fn check_v3(array: &Value, element: Element) -> Verdict {
    let has_fill = !array["fill_value"].is_null() || !element.dtype.is_numeric();
    unless(has_fill, || "it has no fill_value".to_owned())?;
    let is_name = |name: &Value| name.is_string() || name.is_null();
    let names = &array["dimension_names"];
    let are_names = names.is_null() || names.as_array().is_some_and(|all| all.iter().all(is_name));
    unless(are_names, || format!("its dimension_names are {names}"))?;
    check_extension(&array["data_type"], Some("length_bytes unit scale_factor"))?;
    check_extension(&array["chunk_grid"], Some("chunk_shape"))?;
    check_extension(&array["chunk_key_encoding"], Some("separator"))?;
    check_codecs(&array["codecs"], has_byte_order(element))
}

/// What a reader does not know may change the meaning of the chunks.
fn check_extension(extension: &Value, settings: Option<&str>) -> Verdict {
    let known = |object: &Value, names: &str| {
        let mut members = object.as_object().into_iter().flatten();
        let unknown = members.find(|member| names.split(' ').all(|name| name != member.0));
        let name = &extension["name"];
        unknown.map_or(Ok(()), |member| Err(format!("its {name} has the unknown `{}`", member.0)))
    };
    known(extension, "name configuration must_understand")?;
    settings.map_or(Ok(()), |names| known(&extension["configuration"], names))
}

fn check_codecs(codecs: &Value, mut needs_order: bool) -> Verdict {
    let mut is_bytes = false;
    for codec in codecs.as_array().into_iter().flatten() {
        let Some((name, settings)) = named(codec) else { continue };
        check_extension(codec, SETTINGS.into_iter().find(|known| known.0 == name).map(|at| at.1))?;
        let (takes_bytes, gives_bytes) = match name.trim_start_matches("numcodecs.") {
            "bytes" | "pcodec" | "sharding_indexed" | "vlen-utf8" => (false, true),
            "astype" | "bitround" | "delta" | "fixedscaleoffset" | "quantize" | "transpose" => {
                (false, false)
            }
            "adler32" | "blosc" | "bz2" | "crc32" | "crc32c" | "fletcher32" | "gzip" | "lz4"
            | "shuffle" | "zlib" | "zstd" => (true, true),
            // It is refused as not supported.
            _ => return Ok(()),
        };
        unless(takes_bytes == is_bytes, || format!("its codec `{name}` is out of order"))?;
        // A filter may have changed the type.
        needs_order &= gives_bytes || name == "transpose";
        let lacks_order = name == "bytes" && needs_order && settings["endian"].is_null();
        unless(!lacks_order, || "its codec `bytes` has no endian".to_owned())?;
        if name == "sharding_indexed" {
            check_codecs(&settings["codecs"], needs_order)?;
            check_codecs(&settings["index_codecs"], true)?;
        }
        is_bytes = gives_bytes;
    }
    unless(is_bytes, || "none of its codecs turns values into bytes".to_owned())
}

fn check_fill(fill: &Value, dtype: DType) -> Verdict {
    let hex = fill.as_str().and_then(|text| text.strip_prefix("0x"));
    let fits = match (hex, json_float(fill)) {
        _ if fill.is_null() || !dtype.is_numeric() || fill == "NaT" => true,
        (Some(digits), _) => dtype.is_float() && digits.len() == 2 * dtype.size(),
        (_, Some(value)) if dtype == DType::Bool => value == 0.0 || value == 1.0,
        (_, Some(value)) => {
            dtype.is_float()
                || with_number!(dtype, T => Number::to_f64(<T as Number>::from_f64(value)) == value)
        }
        (None, None) => false,
    };
    unless(fits, || format!("its fill value {fill} is no {}", dtype.name()))
}
