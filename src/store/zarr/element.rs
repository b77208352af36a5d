//! Zarr's data types in our terms, also those that `zarrs` lacks.

use serde_json::{Value, json};

use crate::error::{Result, invalid};
use crate::store::values::DType;

/// The longest fixed-length string, in bytes.
const MAX_STRING: usize = 1 << 20;

/// How an element is stored.
#[derive(Clone, Copy, Debug)]
pub(super) struct Element {
    pub dtype: DType,
    /// The length in characters of text that is stored as UTF-32.
    pub utf32: Option<usize>,
    pub big_endian: bool,
    /// For `NumPy` times: whether they are dates, and their CF unit.
    pub time: Option<(bool, &'static str)>,
}

impl Element {
    /// From a `NumPy` type such as `<f4`, `|S3` or `<M8[ns]`.
    pub fn from_code(text: &str) -> Option<Self> {
        let code = text.trim_start_matches(['<', '>', '|', '=']);
        let plain =
            |dtype| Self { dtype, utf32: None, big_endian: text.starts_with('>'), time: None };
        // Codecs may also name a type in words.
        if let Some(dtype) = DType::named(code) {
            return Some(plain(dtype));
        }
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
            _ => return None,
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

    pub fn of(array: &Value) -> Result<Self> {
        let (stated, element) = match array.get("data_type") {
            Some(v3) => (v3, Self::from_v3(v3)),
            None => (&array["dtype"], array["dtype"].as_str().and_then(Self::from_code)),
        };
        let remedy = "save it as integers, floats or booleans";
        element.ok_or_else(|| invalid!("its data type {stated} is not supported; {remedy}"))
    }

    pub fn stored_size(&self) -> usize {
        self.utf32.map_or(self.dtype.size(), |len| 4 * len)
    }
}

/// A v3 extension, such as a codec or a data type.
pub(super) fn extension(name: &str, settings: &Value) -> Value {
    json!({"name": name, "configuration": settings})
}

/// The name and configuration of a v3 extension, which may be written as a bare name.
pub(super) fn named(extension: &Value) -> Option<(&str, &Value)> {
    Some((extension.as_str().or(extension["name"].as_str())?, &extension["configuration"]))
}
