//! Restates an array's metadata so that `zarrs` reads it as zarr-python does.

use serde_json::{Value, json};
use zarrs::array::ArrayMetadata;

use super::plugin::plugged;
use crate::error::{Error, Result, invalid, require};
use crate::store::json::{float_json, json_float};
use crate::store::values::{DType, Values};
use crate::store::zarr::documents::Documents;
use crate::store::zarr::element::{Element, extension, named};

const V2_MEMBERS: &str =
    "zarr_format shape chunks dtype compressor fill_value order filters dimension_separator";

pub(in crate::store::zarr) fn unusable(cause: impl std::fmt::Display) -> Error {
    invalid!("its metadata is damaged or not supported ({cause}); save it again with xarray")
}

pub(in crate::store::zarr) fn restate(
    documents: &Documents,
    element: Element,
    fill: &Values,
) -> Result<ArrayMetadata> {
    let (mut array, dtype) = (documents.main().clone(), element.dtype);
    if let Some(members) = array.as_object_mut() {
        members.retain(|name, value| !value.is_null() && name != "attributes");
    }
    array["fill_value"] = match dtype {
        DType::Text => json!(fill.texts()[0]),
        DType::Chars(_) => json!(fill.bytes()),
        DType::Bool => json!(fill.bytes() != [0]),
        float if float.is_float() => float_json(fill.to_f64(float)[0]),
        whole => json!(fill.to_i128(whole)[0]),
    };
    if matches!(documents, Documents::V2 { .. }) {
        restate_v2(&mut array, element)?;
        return serde_json::from_value(array).map(ArrayMetadata::V2).map_err(unusable);
    }
    require!(
        array["chunk_grid"]["name"] == "regular",
        "its chunk grid is not regular, which is not supported; save it with chunks of one size"
    );
    let keys = &array["chunk_key_encoding"];
    require!(
        matches!(named(keys), Some(("default" | "v2", _))),
        "its chunk key encoding {keys} is not supported; save it again with xarray"
    );
    match dtype {
        DType::Chars(len) => array["data_type"] = json!(format!("r{}", 8 * len)),
        DType::Text => {}
        number => array["data_type"] = json!(number.name()),
    }
    array["codecs"] = chain(&array["codecs"], dtype)?.into();
    serde_json::from_value(array).map(ArrayMetadata::V3).map_err(unusable)
}

fn restate_v2(array: &mut Value, element: Element) -> Result<()> {
    let order = if element.big_endian { '>' } else { '<' };
    if let Some(members) = array.as_object_mut() {
        // Version 2 asks readers to pass over other members.
        members.retain(|name, _| V2_MEMBERS.split(' ').any(|known| known == name));
    }
    array["dtype"] = json!(match (element.dtype, element.utf32) {
        (_, Some(len)) => format!("{order}U{len}"),
        (DType::Chars(len), _) => format!("|V{len}"),
        (plain, _) if plain == DType::Text || plain.size() == 1 => format!("|{}", plain.code()),
        (number, _) => format!("{order}{}", number.code()),
    });
    if array["shape"] == json!([]) {
        array["order"] = json!("C");
    }
    // As a last filter, the compressor gets no special treatment.
    let mut stages: Vec<Value> = serde_json::from_value::<Option<_>>(array["filters"].take())
        .map_err(unusable)?
        .unwrap_or_default();
    stages.push(array["compressor"].take());
    stages.retain(|stage| !stage.is_null());
    let as_v3 = |stage: &Value| json!({"name": stage["id"], "configuration": stage});
    let as_v2 = |mut codec: Value| {
        // zarrs knows this one in v3 alone.
        if codec["name"] == "crc32c" {
            codec = plugged("crc32c", &json!({}));
        }
        let mut stage = codec["configuration"].take();
        stage["id"] = codec["name"].as_str().map(|id| id.trim_start_matches("numcodecs.")).into();
        stage
    };
    let codecs = chain(&stages.iter().map(as_v3).collect(), element.dtype)?;
    array["filters"] = codecs.into_iter().map(as_v2).collect();
    Ok(())
}

fn chain(codecs: &Value, dtype: DType) -> Result<Vec<Value>> {
    let (mut restated, mut is_bytes) = (Vec::new(), false);
    let stages = || codecs.as_array().into_iter().flatten();
    let has_checksum = stages().filter_map(named).any(|(name, _)| name == "crc32c");
    for stated in stages() {
        let (name, settings) = named(stated).ok_or_else(|| unusable("a codec has no name"))?;
        let name = name.trim_start_matches("numcodecs.");
        // Rounding bits leaves nothing to undo.
        if name == "bitround" {
            continue;
        }
        // Filters leave bytes, so the byte order applies to what the last of them stores.
        if let Some(stored) = restated
            .last_mut()
            .and_then(|last: &mut Value| last.pointer_mut("/configuration/configuration/astype"))
            && settings["endian"] == "big"
        {
            let code =
                stored.as_str().and_then(Element::from_code).map(|stored| stored.dtype.code());
            *stored = json!(code.map(|code| format!(">{code}")));
            restated.extend(codec(name, &Value::Null, dtype)?);
            continue;
        }
        // zarrs sorts codecs by kind, and our filters work on bytes, so these must precede them.
        let needs_values =
            matches!(name, "transpose" | "pcodec" | "vlen-utf8" | "sharding_indexed")
                || settings["endian"] == "big";
        // Every zstd decoder verifies a frame's checksum, whatever the metadata says.
        let checked = (name == "zstd" && !has_checksum)
            .then(|| json!({"level": settings["level"], "checksum": true}));
        let codec = codec(name, checked.as_ref().unwrap_or(settings), dtype)?
            .filter(|_| !(needs_values && is_bytes));
        restated.push(codec.ok_or_else(|| {
            invalid!("its codec `{name}` is not supported here; save it again with zstd or Blosc")
        })?);
        if name == "pcodec" {
            restated.push(plugged(name, &json!({})));
        }
        is_bytes |= name != "transpose";
    }
    Ok(restated)
}

/// Settings that only steer compression are optional, as they are for numcodecs.
pub(super) fn codec(name: &str, settings: &Value, dtype: DType) -> Result<Option<Value>> {
    let or = |key: &str, usual: Value| {
        Some(&settings[key]).filter(|set| !set.is_null()).map_or(usual, Value::clone)
    };
    // NCZarr writes numbers as text.
    let number = |key: &str, usual: i64| json_float(&settings[key]).map_or(usual, |at| at as i64);
    Ok(Some(match name {
        "bytes" => extension(name, &json!({"endian": or("endian", json!("little"))})),
        "transpose" => extension(name, settings),
        "sharding_indexed" if settings.is_object() => {
            let mut settings = settings.clone();
            settings["codecs"] = chain(&settings["codecs"], dtype)?.into();
            settings["index_codecs"] = chain(&settings["index_codecs"], DType::U64)?.into();
            extension(name, &settings)
        }
        "vlen-utf8" => extension(name, &json!({})),
        "crc32c" if settings["location"] != "start" => extension(name, &json!({})),
        "crc32c" => plugged("numcodecs.crc32c", settings),
        "crc32" | "fletcher32" => plugged(name, &json!({"location": settings["location"]})),
        "pcodec" => extension("numcodecs.pcodec", &json!({})),
        "adler32" => {
            extension("numcodecs.adler32", &json!({"location": or("location", json!("start"))}))
        }
        "shuffle" => {
            // NCZarr writes 0 for the size of the array's elements.
            let size = Some(number("elementsize", 4)).filter(|&size| size > 0);
            plugged(name, &json!({"elementsize": size.unwrap_or(dtype.size() as i64)}))
        }
        "gzip" => plugged(name, &json!({"level": number("level", 1).clamp(0, 9)})),
        "zlib" => plugged("numcodecs.zlib", &json!({"level": number("level", 1).clamp(0, 9)})),
        "bz2" => plugged("numcodecs.bz2", &json!({"level": number("level", 1).clamp(1, 9)})),
        "zstd" => {
            let level = number("level", 0).clamp(-100, 22);
            plugged(name, &json!({"level": level, "checksum": settings["checksum"] == true}))
        }
        "blosc" => {
            let shuffles = ["noshuffle", "shuffle", "bitshuffle"];
            let numbered = shuffles.get(number("shuffle", 1) as usize).unwrap_or(&"shuffle");
            let worded = settings["shuffle"].as_str().filter(|name| name.len() > 2);
            let settings = json!({
                "cname": settings["cname"].as_str().unwrap_or("lz4"), "clevel": number("clevel", 5),
                "shuffle": worded.unwrap_or(numbered),
                "typesize": number("typesize", 4), "blocksize": 0,
            });
            plugged(name, &settings)
        }
        "lz4" => plugged(name, &json!({})),
        "astype" | "delta" | "fixedscaleoffset" | "quantize" => {
            let decoded = or("dtype", or("decode_dtype", json!(dtype.code())));
            let settings = json!({
                "astype": or("astype", or("encode_dtype", decoded.clone())), "dtype": decoded,
                "scale": settings["scale"], "offset": settings["offset"],
            });
            plugged(name, &settings)
        }
        _ => return Ok(None),
    }))
}
