//! The attributes of arrays and groups, as JSON.

use serde_json::{Map, Value};

use super::values::{DType, Values, with_number};
use crate::error::{Result, invalid, require};
use crate::number::Number;

/// The largest metadata document that is parsed.
const MAX_DOCUMENT: usize = 256 << 20;

/// Floats that JSON cannot hold are kept as the strings `NaN`, `Infinity` and `-Infinity`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Attributes {
    pub map: Map<String, Value>,
    /// Those stored as float32, which decides the type that packed data is unpacked to.
    pub single_precision: Vec<String>,
}

impl From<Map<String, Value>> for Attributes {
    fn from(map: Map<String, Value>) -> Self {
        Self { map, single_precision: Vec::new() }
    }
}

impl Attributes {
    /// The members of a JSON object; none for anything else.
    pub fn of(value: &Value) -> Self {
        value.as_object().cloned().unwrap_or_default().into()
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.map.get(name)?.as_str().map(|text| text.trim_matches([' ', '\0']))
    }

    /// An attribute as a list of numbers, which is empty if it is absent.
    pub fn numbers(&self, name: &str) -> Result<Vec<f64>> {
        let number = |value: &Value| {
            json_float(value).ok_or_else(|| {
                invalid!("the attribute {name} is {value}, not a number; correct or remove it")
            })
        };
        match self.map.get(name) {
            None | Some(Value::Null) => Ok(Vec::new()),
            Some(Value::Array(values)) => values.iter().map(number).collect(),
            Some(value) => Ok(vec![number(value)?]),
        }
    }

    pub fn number(&self, name: &str) -> Result<Option<f64>> {
        let numbers = self.numbers(name)?;
        require!(
            numbers.len() <= 1,
            "the attribute {name} holds {} numbers, not one; correct it",
            numbers.len()
        );
        Ok(numbers.first().copied())
    }
}

pub(crate) fn float_json(value: f64) -> Value {
    match serde_json::Number::from_f64(value) {
        Some(number) => number.into(),
        None if value.is_nan() => "NaN".into(),
        None if value > 0.0 => "Infinity".into(),
        None => "-Infinity".into(),
    }
}

pub(super) fn json_float(value: &Value) -> Option<f64> {
    match value {
        Value::Bool(flag) => Some(f64::from(*flag)),
        Value::String(text) => text.trim().parse().ok(),
        other => other.as_f64(),
    }
}

/// The one element that a fill value in JSON stands for.
pub(super) fn fill_from_json(fill: &Value, dtype: DType) -> Result<Values> {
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

/// Parses JSON as Python writes it.
pub(crate) fn parse_json(bytes: &[u8], place: &str) -> Result<Value> {
    require!(
        bytes.len() <= MAX_DOCUMENT,
        "{place} is larger than the {} MiB that metadata may be",
        MAX_DOCUMENT >> 20
    );
    // Parsed, a document takes several times its size.
    super::room::check(16 * bytes.len()).map_err(|cause| invalid!("{place}: {cause}"))?;
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    let parsed = serde_json::from_slice(bytes)
        .or_else(|_| serde_json::from_slice(&quote_bare_floats(bytes)));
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

fn quote_bare_floats(mut json: &[u8]) -> Vec<u8> {
    let (mut quoted, mut in_string) = (Vec::with_capacity(json.len()), false);
    while let Some(&byte) = json.first() {
        let bare = ["NaN", "Infinity", "-Infinity"]
            .into_iter()
            .find(|word| !in_string && json.starts_with(word.as_bytes()));
        let len = bare.map_or(if byte == b'\\' { json.len().min(2) } else { 1 }, str::len);
        let quote: &[u8] = if bare.is_some() { b"\"" } else { b"" };
        quoted.extend([quote, &json[..len], quote].into_iter().flatten());
        in_string ^= byte == b'"';
        json = &json[len..];
    }
    quoted
}
