//! CF decoding as xarray does it: missing values, packing and `_Unsigned`.

use crate::error::{Result, require};
use crate::formula::{Column, Kind};
use crate::mesh::mix;
use crate::number::Number;
use crate::store::{Attributes, DType, Values, view, with_number};

/// What the NetCDF library leaves in floats that were masked or not written, in either precision.
/// It survives conversion to Zarr, and no quantity has that value.
const DEFAULT_FILL: f64 = 9.969_209_968_386_869e36;
/// What healpy leaves in pixels without a value, in double and in single precision.
const UNSEEN: [f64; 2] = [-1.6375e30, -1.6375e30_f32 as f64];

#[derive(Clone, Debug)]
pub(crate) struct Decoding {
    /// How to read the stored bytes.
    pub dtype: DType,
    /// The float type in which `NumPy` would compare the decoded values.
    precision: DType,
    /// Whether xarray leaves the values integers, and whether it makes them booleans.
    is_whole: bool,
    is_bool: bool,
    scale: f64,
    offset: f64,
    /// Stored values that mean "missing", besides NaN.
    pub(crate) missing: Vec<f64>,
    /// The first so many of them go into the fingerprint, which stores have recorded.
    n_marked: usize,
}

fn round_to(precision: DType, value: f64) -> f64 {
    match precision {
        DType::F16 => half::f16::from_f64(value).into(),
        DType::F32 => f64::from(value as f32),
        _ => value,
    }
}

impl Decoding {
    pub fn new(stored: DType, attrs: &Attributes) -> Result<Self> {
        require!(stored.is_numeric(), "it holds text, not numbers; choose another variable");
        let unsigned = attrs.text("_Unsigned").map(|text| text.eq_ignore_ascii_case("true"));
        let sign = unsigned
            .map(|unsigned| if unsigned { 'u' } else { 'i' })
            .filter(|_| stored.code().starts_with(['i', 'u']));
        let dtype = sign
            .and_then(|sign| DType::named(&format!("{sign}{}", stored.size())))
            .unwrap_or(stored);

        let mut missing =
            ["_FillValue", "missing_value"].map(|name| attrs.numbers_among(name)).concat();
        missing.retain(|value| !value.is_nan());
        for value in &mut missing {
            *value = if dtype == stored {
                round_to(dtype, *value)
            } else {
                with_number!(dtype, T => Number::to_f64(T::from_i128(*value as i128)))
            };
        }
        if matches!(dtype, DType::F32 | DType::F64) && !missing.contains(&DEFAULT_FILL) {
            missing.push(DEFAULT_FILL);
        }
        let n_marked = missing.len();
        missing.extend(match dtype {
            DType::F32 => &UNSEEN[1..],
            DType::F64 => &UNSEEN[..],
            _ => &[],
        });

        let (scale, offset) = (attrs.number("scale_factor")?, attrs.number("add_offset")?);
        require!(
            scale.iter().chain(&offset).all(|value| value.is_finite()),
            "its scale_factor or add_offset is not finite; correct it"
        );
        let is_single = |name| attrs.single_precision.iter().any(|other| other == name);
        let precision = match (scale, offset) {
            (None, None) if dtype.is_float() => dtype,
            (None, None) if !missing.is_empty() && dtype.size() <= 2 && dtype != DType::Bool => {
                DType::F32
            }
            (Some(_), None) if is_single("scale_factor") => DType::F32,
            (Some(_), Some(_))
                if is_single("scale_factor")
                    && is_single("add_offset")
                    && !matches!(dtype, DType::I32 | DType::U32) =>
            {
                DType::F32
            }
            _ => DType::F64,
        };
        Ok(Self {
            dtype,
            precision,
            is_whole: !dtype.is_float() && missing.is_empty() && scale.or(offset).is_none(),
            is_bool: dtype == DType::Bool || attrs.text("dtype") == Some("bool"),
            scale: scale.unwrap_or(1.0),
            // Unlike 0.0, this keeps the sign of a zero that it is added to.
            offset: offset.unwrap_or(-0.0),
            missing,
            n_marked,
        })
    }

    pub(crate) fn round(&self, value: f64) -> f64 {
        round_to(self.precision, value)
    }

    /// Whether larger stored values stand for smaller ones.
    pub(crate) fn reverses(&self) -> bool {
        self.scale < 0.0
    }

    #[inline]
    pub(crate) fn unpack(&self, stored: f64) -> f64 {
        self.round(self.round(self.round(stored) * self.scale) + self.offset)
    }

    /// Differs between decodings that give other values.
    pub fn fingerprint(&self) -> u64 {
        let types = [self.dtype, self.precision].into_iter().flat_map(|dtype| dtype.code().bytes());
        let missing = self.missing.iter().copied().take(self.n_marked);
        let numbers = [self.scale, self.offset + 0.0].into_iter().chain(missing);
        let words = types.map(u64::from).chain(numbers.map(f64::to_bits));
        words.fold(1, |hash, word| mix(hash ^ word))
    }

    pub fn is_packed(&self) -> bool {
        self.scale != 1.0 || self.offset != 0.0
    }

    pub fn is_single_precision(&self) -> bool {
        self.precision == DType::F32
    }

    /// The same missing values, without the packing.
    pub fn as_stored(&self) -> Self {
        let precision = if self.dtype.is_float() { self.dtype } else { DType::F64 };
        Self { precision, scale: 1.0, offset: -0.0, ..self.clone() }
    }

    /// The stored value that comes nearest to a decoded one.
    pub fn pack(&self, value: f64) -> f64 {
        let stored = (value - self.offset) / self.scale;
        if self.dtype.is_float() { stored } else { stored.round() }
    }

    /// Whether [`Self::plain_value`], which is faster, gives the decoded values.
    pub fn is_plain(&self) -> bool {
        !self.is_packed() && self.missing.iter().all(|&value| Self::plain_value(value).is_nan())
    }

    #[inline(always)]
    pub fn plain_value(stored: f64) -> f64 {
        let is_missing = (stored == DEFAULT_FILL) | (stored == UNSEEN[0]) | (stored == UNSEEN[1]);
        if is_missing { f64::NAN } else { stored }
    }

    /// The decoded value, which is NaN if it is missing.
    #[inline]
    pub fn value(&self, stored: f64) -> f64 {
        if self.missing.contains(&stored) { f64::NAN } else { self.unpack(stored) }
    }

    /// Of two decoded values, in their precision.
    #[inline]
    pub fn mean(&self, [a, b]: [f64; 2]) -> f64 {
        self.round(self.round(a + b) / 2.0)
    }

    /// From one decoded value to a later one, in their precision.
    #[inline]
    pub fn rate(&self, [before, now]: [f64; 2], hours: f64) -> f64 {
        self.round(self.round(now - before) / self.round(hours))
    }

    /// The decoded values in xarray's type. Those that are missing may be anything.
    pub fn column<'a>(&self, stored: &'a [u8]) -> Column<'a> {
        let bits = |dtype: DType| 8 * dtype.size() as u32;
        match (self.dtype, self.precision) {
            (DType::F32, DType::F32) if !self.is_packed() => {
                Column::Singles(Kind::Float(32), view(stored))
            }
            (DType::F64, DType::F64) if !self.is_packed() => Column::Doubles(view(stored)),
            (dtype, precision) => with_number!(dtype, T => {
                let stored = view::<T>(stored);
                let decoded = stored.iter().map(|&value| self.unpack(Number::to_f64(value)));
                if self.is_whole || self.is_bool {
                    let kind = match dtype.code().starts_with('u') {
                        _ if self.is_bool => Kind::Bool,
                        true => Kind::Unsigned(bits(dtype)),
                        false => Kind::Signed(bits(dtype)),
                    };
                    Column::of_integers(kind, stored.iter().map(|value| value.to_i128()).collect())
                } else if precision == DType::F64 {
                    Column::Doubles(decoded.collect())
                } else {
                    let values = decoded.map(|value| value as f32).collect();
                    Column::Singles(Kind::Float(bits(precision)), values)
                }
            }),
        }
    }

    pub fn values(&self, stored: &Values) -> Vec<f64> {
        let mut values = stored.to_f64(self.dtype);
        let is_plain = self.is_plain();
        for value in &mut values {
            *value = if is_plain { Self::plain_value(*value) } else { self.value(*value) };
        }
        values
    }
}
