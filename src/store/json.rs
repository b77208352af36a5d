//! JSON as Python reads and writes it: also with `NaN`, `Infinity` and lone surrogates.
//!
//! In memory these are strings with a mark, so that they are written again as they came. The marks
//! are code points that Unicode keeps for such private use.

use bytes::Bytes;
use serde_json::{Map, Value};

use crate::error::{Result, invalid, require};

/// The largest metadata document that is parsed.
pub(super) const MAX_DOCUMENT: usize = 256 << 20;

pub(super) const BOM: &[u8] = b"\xEF\xBB\xBF";

/// Begins a string that stands for one of the [`FLOATS`].
const FLOAT_MARK: &str = "\u{FDD0}";
/// Stands for the `\u` of a lone surrogate.
const ESCAPE_MARK: &str = "\u{FDD1}";
const FLOATS: [&str; 3] = ["NaN", "Infinity", "-Infinity"];

/// A float as Zarr has it in a fill value.
pub(super) fn float_json(value: f64) -> Value {
    let name = || FLOATS[usize::from(!value.is_nan()) + usize::from(value < 0.0)].into();
    serde_json::Number::from_f64(value).map_or_else(name, Value::from)
}

/// A float as an attribute.
pub(super) fn float_attr(value: f64) -> Value {
    match float_json(value) {
        Value::String(name) => format!("{FLOAT_MARK}{name}").into(),
        number => number,
    }
}

pub(super) fn is_marked_float(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text.starts_with(FLOAT_MARK))
}

pub(super) fn json_float(value: &Value) -> Option<f64> {
    match value {
        Value::Bool(flag) => Some(f64::from(*flag)),
        Value::String(text) => text.trim_start_matches(FLOAT_MARK).trim().parse().ok(),
        other => other.as_f64(),
    }
}

pub(crate) fn json_bytes(value: &Value) -> Bytes {
    let text = format!("{value:#}\n").replace(ESCAPE_MARK, "\\u");
    let bare = |text: String, name| text.replace(&format!("\"{FLOAT_MARK}{name}\""), name);
    FLOATS.into_iter().fold(text, bare).into()
}

/// What a value takes in a list or an object, with the room that those keep for growing.
const VALUE_BYTES: usize = 2 * size_of::<Value>();

/// At most what some text takes while it is parsed. Any stretch of a document can be asked about.
pub(super) fn parsed_bytes(json: &[u8]) -> usize {
    let weight = |byte: &u8| match byte {
        b',' | b':' => VALUE_BYTES,
        b'[' | b'{' => 2 * VALUE_BYTES,
        _ => 3,
    };
    json.iter().map(weight).sum()
}

/// About what a copy of a value takes.
pub(super) fn held_bytes(value: &Value) -> usize {
    let inside = match value {
        Value::String(text) => text.len() + 32,
        Value::Array(values) => values.iter().map(held_bytes).sum(),
        Value::Object(members) => members_bytes(members),
        _ => 0,
    };
    size_of::<Value>() + inside
}

pub(super) fn members_bytes(members: &Map<String, Value>) -> usize {
    members.iter().map(|(name, value)| name.len() + VALUE_BYTES + held_bytes(value)).sum()
}

/// Parses JSON as Python writes it.
pub(crate) fn parse_json(bytes: &[u8], place: &str) -> Result<Value> {
    require!(
        bytes.len() <= MAX_DOCUMENT,
        "{place} is larger than the {} MiB that metadata may be",
        MAX_DOCUMENT >> 20
    );
    // Parsed, a document takes several times its size.
    super::room::check(16 * bytes.len()).map_err(|cause| invalid!("{place}: {cause}"))?;
    let bytes = bytes.strip_prefix(BOM).unwrap_or(bytes);
    let parsed =
        serde_json::from_slice(bytes).or_else(|_| serde_json::from_slice(&with_marks(bytes)));
    let value: Value = parsed.map_err(|error| {
        invalid!(
            "{place} is not valid JSON in UTF-8 ({error}); restore it or write the store again"
        )
    })?;
    require!(
        value.is_object(),
        "{place} holds no JSON object; restore it or write the store again"
    );
    Ok(value)
}

/// The code unit of an escape such as `\udcfc` at the start.
fn escaped(json: &[u8]) -> Option<u16> {
    u16::from_str_radix(str::from_utf8(json.strip_prefix(b"\\u")?.get(..4)?).ok()?, 16).ok()
}

pub(super) fn with_marks(mut json: &[u8]) -> Vec<u8> {
    let (mut marked, mut in_string) = (Vec::with_capacity(json.len()), false);
    while let Some(&byte) = json.first() {
        let bare = FLOATS.into_iter().find(|name| !in_string && json.starts_with(name.as_bytes()));
        let is_pair = || matches!(escaped(&json[6..]), Some(0xDC00..0xE000));
        let (len, replacement) = match (bare, escaped(json)) {
            (Some(name), _) => (name.len(), Some(format!("\"{FLOAT_MARK}{name}\""))),
            (_, Some(0xD800..0xDC00)) if is_pair() => (12, None),
            (_, Some(0xD800..0xE000)) => (2, Some(ESCAPE_MARK.to_owned())),
            _ => (json.len().min(1 + usize::from(byte == b'\\')), None),
        };
        marked.extend(replacement.as_ref().map_or(&json[..len], String::as_bytes));
        in_string ^= byte == b'"';
        json = &json[len..];
    }
    marked
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_python_writes_is_written_again() {
        let text = r#"{"a":[NaN,-Infinity,"NaN"],"b":"f\udcfcr\"NaN\\udcfc\ud83d"}"#;
        let value = parse_json(text.as_bytes(), "here").unwrap();
        assert_eq!(json_float(&value["a"][1]), Some(f64::NEG_INFINITY));
        let written = String::from_utf8(json_bytes(&value).into()).unwrap();
        assert_eq!(written.split_whitespace().collect::<String>(), text);
    }
}
