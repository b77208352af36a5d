//! The attributes of arrays and groups, as JSON.

use serde_json::{Map, Value};

use super::json::{is_marked_float, json_float, members_bytes};
use super::values::{DType, Values, with_number};
use crate::error::{Result, invalid, require};
use crate::number::Number;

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

    /// About what they take in memory.
    pub fn bytes(&self) -> usize {
        members_bytes(&self.map)
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        let text = self.map.get(name).filter(|value| !is_marked_float(value))?.as_str()?;
        Some(text.trim_matches([' ', '\0']))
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

    /// The numbers in an attribute that may also hold other things.
    pub fn numbers_among(&self, name: &str) -> Vec<f64> {
        match self.map.get(name) {
            Some(Value::Array(values)) => values.iter().filter_map(json_float).collect(),
            other => other.and_then(json_float).into_iter().collect(),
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
