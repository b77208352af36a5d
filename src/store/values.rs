//! Element types, and flat runs of elements.

use std::borrow::Cow;

use bytemuck::Pod;
use bytes::Bytes;

use crate::number::Number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DType {
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F16,
    F32,
    F64,
    /// Byte strings of a fixed length.
    Chars(usize),
    Text,
}

/// Each numeric type with its `NumPy` name and code.
const NUMERIC: [(DType, &str, &str); 12] = [
    (DType::Bool, "bool", "b1"),
    (DType::I8, "int8", "i1"),
    (DType::I16, "int16", "i2"),
    (DType::I32, "int32", "i4"),
    (DType::I64, "int64", "i8"),
    (DType::U8, "uint8", "u1"),
    (DType::U16, "uint16", "u2"),
    (DType::U32, "uint32", "u4"),
    (DType::U64, "uint64", "u8"),
    (DType::F16, "float16", "f2"),
    (DType::F32, "float32", "f4"),
    (DType::F64, "float64", "f8"),
];

/// Evaluates `$body` with `$T` as the Rust type of a [`DType`]. Booleans and text count as bytes.
macro_rules! with_number {
    ($dtype:expr, $T:ident => $body:expr) => {
        $crate::store::with_number!(@each $dtype, $T, $body,
            I8 i8, I16 i16, I32 i32, I64 i64, U16 u16, U32 u32, U64 u64,
            F16 half::f16, F32 f32, F64 f64)
    };
    (@each $dtype:expr, $T:ident, $body:expr, $($name:ident $type:ty),*) => {
        match $dtype {
            $($crate::store::DType::$name => {
                type $T = $type;
                $body
            })*
            _ => {
                type $T = u8;
                $body
            }
        }
    };
}
pub(crate) use with_number;

impl DType {
    /// A numeric type from a name such as `float32` or a code such as `f4`.
    pub fn named(name: &str) -> Option<Self> {
        NUMERIC.iter().find(|entry| entry.1 == name || entry.2 == name).map(|entry| entry.0)
    }

    pub fn name(self) -> &'static str {
        NUMERIC.iter().find(|entry| entry.0 == self).map_or("text", |entry| entry.1)
    }

    pub fn code(self) -> &'static str {
        NUMERIC.iter().find(|entry| entry.0 == self).map_or("O", |entry| entry.2)
    }

    pub fn is_numeric(self) -> bool {
        !matches!(self, Self::Chars(_) | Self::Text)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::F32 | Self::F64)
    }

    /// Bytes in memory for one element.
    pub fn size(self) -> usize {
        match self {
            Self::Chars(len) => len,
            Self::Text => size_of::<String>(),
            numeric => with_number!(numeric, T => size_of::<T>()),
        }
    }
}

/// Elements of a type that is known from elsewhere, in the machine's byte order.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Values {
    Raw(Bytes),
    Text(Vec<String>),
}

struct Owner<T>(Vec<T>);

impl<T: Pod> AsRef<[u8]> for Owner<T> {
    fn as_ref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

impl Values {
    pub fn of<T: Pod + Send>(elements: Vec<T>) -> Self {
        Self::Raw(Bytes::from_owner(Owner(elements)))
    }

    /// Texts as byte strings, cut or padded to one length.
    pub fn chars(texts: Vec<String>, len: usize) -> Self {
        let padded =
            |text: String| text.into_bytes().into_iter().chain(std::iter::repeat(0)).take(len);
        Self::of(texts.into_iter().flat_map(padded).collect())
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Raw(bytes) => bytes,
            Self::Text(_) => &[],
        }
    }

    pub fn texts(&self) -> &[String] {
        match self {
            Self::Raw(_) => &[],
            Self::Text(texts) => texts,
        }
    }

    pub fn len(&self, dtype: DType) -> usize {
        self.texts().len() + self.bytes().len() / dtype.size()
    }

    pub fn view<T: Pod>(&self) -> Cow<'_, [T]> {
        view(self.bytes())
    }

    pub fn to_f64(&self, dtype: DType) -> Vec<f64> {
        with_number!(dtype, T => {
            self.view::<T>().iter().map(|&value| Number::to_f64(value)).collect()
        })
    }

    pub fn to_i128(&self, dtype: DType) -> Vec<i128> {
        with_number!(dtype, T => self.view::<T>().iter().map(|&value| value.to_i128()).collect())
    }

    /// Fails with the first value that is no whole number from 0 up.
    pub fn to_indices(&self, dtype: DType) -> Result<Vec<u64>, f64> {
        with_number!(dtype, T => {
            let values = self.view::<T>();
            let is_index = |value: T| {
                let value = Number::to_f64(value);
                let is_whole = !dtype.is_float() || value.fract() == 0.0;
                is_whole && (0.0..u64::MAX as f64).contains(&value)
            };
            match values.iter().find(|&&value| !is_index(value)) {
                Some(&wrong) => Err(Number::to_f64(wrong)),
                None => Ok(values.iter().map(|&value| value.to_i128() as u64).collect()),
            }
        })
    }

    pub fn to_strings(&self, dtype: DType) -> Vec<String> {
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned();
        match dtype {
            DType::Text => self.texts().to_vec(),
            DType::Chars(len) => self.bytes().chunks(len).map(text).collect(),
            numeric => {
                with_number!(numeric, T => self.view::<T>().iter().map(T::to_string).collect())
            }
        }
    }

    /// New values, each picked as (source, position).
    pub fn pick<'a>(dtype: DType, picks: impl Iterator<Item = (&'a Self, usize)>) -> Self {
        if dtype == DType::Text {
            return Self::Text(picks.map(|(source, at)| source.texts()[at].clone()).collect());
        }
        let (size, mut bytes) = (dtype.size(), Vec::new());
        for (source, at) in picks {
            bytes.extend_from_slice(&source.bytes()[at * size..][..size]);
        }
        Self::Raw(bytes.into())
    }

    /// One element that is zero or empty.
    pub fn blank(dtype: DType) -> Self {
        match dtype {
            DType::Text => Self::Text(vec![String::new()]),
            _ => Self::of(vec![0u8; dtype.size()]),
        }
    }
}

/// Bytes as elements: borrowed, unless they happen not to be aligned.
pub(crate) fn view<T: Pod>(bytes: &[u8]) -> Cow<'_, [T]> {
    bytemuck::try_cast_slice(bytes)
        .map_or_else(|_| bytemuck::pod_collect_to_vec(bytes).into(), Cow::Borrowed)
}

/// Turns numbers from one byte order to the other.
pub(super) fn swap_bytes(bytes: &mut [u8], dtype: DType) {
    macro_rules! swap_as {
        ($T:ty) => {
            for element in bytes.as_chunks_mut().0 {
                *element = <$T>::from_be_bytes(*element).to_le_bytes();
            }
        };
    }
    crate::simd::accelerated(
        #[inline(always)]
        || match dtype.size() {
            _ if !dtype.is_numeric() => {}
            2 => swap_as!(u16),
            4 => swap_as!(u32),
            8 => swap_as!(u64),
            _ => {}
        },
    );
}
