//! The numcodecs filters that change values, undone with the arithmetic that `NumPy` uses.

use serde_json::Value;

use super::metadata::Element;
use crate::error::{Result, invalid};
use crate::number::Number;
use crate::store::values::{DType, Values, with_number};

pub(super) struct Filter {
    undo: Undo,
    decoded: Element,
    stored: Element,
}

enum Undo {
    Cast,
    RunningSum,
    Unscale { scale: f64, offset: f64 },
}

/// Reverses each element's bytes.
pub(super) fn swap_bytes(bytes: &[u8], size: usize) -> Vec<u8> {
    let mut swapped = bytes.to_vec();
    match size {
        2 => swapped
            .as_chunks_mut()
            .0
            .iter_mut()
            .for_each(|two| *two = u16::from_be_bytes(*two).to_le_bytes()),
        4 => swapped
            .as_chunks_mut()
            .0
            .iter_mut()
            .for_each(|four| *four = u32::from_be_bytes(*four).to_le_bytes()),
        _ => swapped.chunks_exact_mut(size).for_each(<[u8]>::reverse),
    }
    swapped
}

impl Filter {
    /// `None` if `name` is no such filter.
    pub fn parse(name: &str, settings: &Value, array: DType) -> Result<Option<Self>> {
        let damaged = || {
            invalid!(
                "its {name} filter has the unusable settings {settings}; the metadata is damaged"
            )
        };
        let undo = match name {
            "astype" | "quantize" => Undo::Cast,
            "delta" => Undo::RunningSum,
            "fixedscaleoffset" => Undo::Unscale {
                scale: settings["scale"]
                    .as_f64()
                    .filter(|&scale| scale != 0.0)
                    .ok_or_else(damaged)?,
                offset: settings["offset"].as_f64().ok_or_else(damaged)?,
            },
            _ => return Ok(None),
        };
        let element = |keys: [&str; 2]| {
            let code = keys.iter().find_map(|&key| settings[key].as_str())?;
            Some(Element::from_code(code).filter(|element| element.dtype.is_numeric()))
        };
        let decoded = element(["dtype", "decode_dtype"])
            .unwrap_or(Element::from_code(array.code()))
            .ok_or_else(damaged)?;
        let stored =
            element(["astype", "encode_dtype"]).unwrap_or(Some(decoded)).ok_or_else(damaged)?;
        Ok(Some(Self { undo, decoded, stored }))
    }

    pub fn decode(&self, bytes: bytes::Bytes) -> Result<bytes::Bytes, String> {
        let (from, to) = (self.stored.dtype, self.decoded.dtype);
        if !bytes.len().is_multiple_of(from.size()) {
            return Err(format!(
                "{} bytes are no whole number of {} values",
                bytes.len(),
                from.name()
            ));
        }
        let stored = Values::Raw(if self.stored.big_endian {
            swap_bytes(&bytes, from.size()).into()
        } else {
            bytes
        });
        let decoded = if from.is_float()
            || to.is_float()
            || matches!(self.undo, Undo::Unscale { .. })
        {
            let values = self.undo_on_floats(stored.to_f64(from));
            with_number!(to, T => Values::of(values.into_iter().map(<T as Number>::from_f64).collect::<Vec<T>>()))
        } else {
            // Wrapping in 64 bits and cutting at the end equals wrapping in the narrower type.
            let mut values: Vec<i64> = with_number!(from, T => {
                stored.view::<T>().iter().map(|&value| value.to_i128() as i64).collect()
            });
            if matches!(self.undo, Undo::RunningSum) {
                (1..values.len())
                    .for_each(|at| values[at] = values[at].wrapping_add(values[at - 1]));
            }
            with_number!(to, T => Values::of(values.into_iter().map(|value| T::from_i128(value.into())).collect::<Vec<T>>()))
        };
        Ok(match decoded {
            Values::Raw(bytes) if !self.decoded.big_endian => bytes,
            _ => swap_bytes(decoded.bytes(), to.size()).into(),
        })
    }

    fn undo_on_floats(&self, mut values: Vec<f64>) -> Vec<f64> {
        let rounding = |dtype: DType| -> fn(f64) -> f64 {
            match dtype {
                DType::F16 => |value| half::f16::from_f64(value).into(),
                DType::F32 => |value| f64::from(value as f32),
                _ => |value| value,
            }
        };
        let (from, to) = (self.stored.dtype, self.decoded.dtype);
        match self.undo {
            Undo::Cast => {}
            Undo::RunningSum => {
                // NumPy sums in the smallest float that holds both types.
                let width =
                    |dtype: DType| if dtype.is_float() { dtype.size() } else { 2 * dtype.size() };
                let round = rounding(
                    DType::named(&format!("f{}", width(from).max(width(to)))).unwrap_or(DType::F64),
                );
                (1..values.len()).for_each(|at| values[at] = round(values[at] + values[at - 1]));
            }
            Undo::Unscale { scale, offset } => {
                let round = rounding(from);
                let (scale, offset) = (round(scale), round(offset));
                for value in &mut values {
                    *value = round(round(*value / scale) + offset);
                }
            }
        }
        values
    }
}
