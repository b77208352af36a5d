//! The numcodecs filters that change values, undone with the arithmetic that `NumPy` uses.

use std::borrow::Cow;

use bytemuck::Pod;
use serde_json::Value;

use crate::number::Number;
use crate::store::room;
use crate::store::values::{DType, swap_bytes, view, with_number};
use crate::store::zarr::element::Element;

#[derive(Debug)]
pub(super) struct Filter {
    undo: Undo,
    decoded: Element,
    stored: Element,
}

#[derive(Debug)]
enum Undo {
    Cast,
    RunningSum,
    Unscale { scale: f64, offset: f64 },
}

/// Turns elements in the machine's byte order to the stated one, or back.
fn reorder(mut bytes: Cow<[u8]>, element: Element) -> Cow<[u8]> {
    if element.big_endian {
        swap_bytes(bytes.to_mut(), element.dtype);
    }
    bytes
}

fn to_bytes<T: Pod>(values: impl ExactSizeIterator<Item = T>) -> Vec<u8> {
    let mut bytes = vec![0; values.len() * size_of::<T>()];
    for (slot, value) in bytes.chunks_exact_mut(size_of::<T>()).zip(values) {
        slot.copy_from_slice(bytemuck::bytes_of(&value));
    }
    bytes
}

impl Filter {
    pub fn parse(name: &str, settings: &Value) -> Result<Self, String> {
        let unusable = || format!("its {name} filter has the settings {settings}");
        let number = |key: &str| settings[key].as_f64().ok_or_else(unusable);
        let element = |key: &str| {
            let element = settings[key].as_str().and_then(Element::from_code);
            element.filter(|element| element.dtype.is_numeric()).ok_or_else(unusable)
        };
        let undo = match name {
            "astype" | "quantize" => Undo::Cast,
            "delta" => Undo::RunningSum,
            _ if number("scale")? == 0.0 => return Err(unusable()),
            _ => Undo::Unscale { scale: number("scale")?, offset: number("offset")? },
        };
        Ok(Self { undo, decoded: element("dtype")?, stored: element("astype")? })
    }

    pub fn stored_size(&self, decoded: u64) -> u64 {
        (decoded / self.decoded.dtype.size() as u64).saturating_mul(self.stored.dtype.size() as u64)
    }

    pub fn decode(&self, bytes: &[u8]) -> Result<Vec<u8>, String> {
        let (from, to) = (self.stored.dtype, self.decoded.dtype);
        if !bytes.len().is_multiple_of(from.size()) {
            return Err(format!("{} bytes are no whole number of {}s", bytes.len(), from.name()));
        }
        room::check(bytes.len() / from.size() * (8 + to.size()))?;
        let stored = reorder(bytes.into(), self.stored);
        let is_float =
            from.is_float() || to.is_float() || matches!(self.undo, Undo::Unscale { .. });
        let decoded = if is_float {
            let values = self.undo_on_floats(with_number!(from, T => {
                view::<T>(&stored).iter().map(|&value| Number::to_f64(value)).collect()
            }));
            with_number!(to, T => to_bytes(values.into_iter().map(<T as Number>::from_f64)))
        } else {
            // Wrapping in 64 bits and cutting at the end equals wrapping in the narrower type.
            let mut values: Vec<i64> = with_number!(from, T => {
                view::<T>(&stored).iter().map(|&value| value.to_i128() as i64).collect()
            });
            if matches!(self.undo, Undo::RunningSum) {
                (1..values.len())
                    .for_each(|at| values[at] = values[at].wrapping_add(values[at - 1]));
            }
            with_number!(to, T => to_bytes(values.iter().map(|&value| T::from_i128(value.into()))))
        };
        Ok(reorder(decoded.into(), self.decoded).into_owned())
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
