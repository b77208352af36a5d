//! The values of a block of cells, and the rules by which `NumPy` chooses their type.

use std::borrow::Cow;

use half::f16;

use crate::simd::{accelerated, pack};

/// A type of `NumPy`'s, with its bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Bool,
    Signed(u32),
    Unsigned(u32),
    Float(u32),
}

impl Kind {
    /// The least type that holds both.
    pub(super) fn with(self, other: Self) -> Self {
        use Kind::{Bool, Float, Signed, Unsigned};
        match (self, other) {
            (Bool, kind) | (kind, Bool) => kind,
            (Signed(a), Signed(b)) => Signed(a.max(b)),
            (Unsigned(a), Unsigned(b)) => Unsigned(a.max(b)),
            (Float(a), Float(b)) => Float(a.max(b)),
            (Signed(_), Unsigned(64)) | (Unsigned(64), Signed(_)) => Float(64),
            (Signed(a), Unsigned(b)) | (Unsigned(b), Signed(a)) => Signed(a.max(2 * b)),
            _ => self.as_float().with(other.as_float()),
        }
    }

    pub(super) fn as_float(self) -> Self {
        match self {
            Self::Bool => Self::Float(16),
            Self::Signed(bits) | Self::Unsigned(bits) => Self::Float(64.min(2 * bits)),
            Self::Float(_) => self,
        }
    }

    /// What is left of an integer in this type.
    #[inline]
    pub(super) fn wrap(self, value: i128) -> i128 {
        match self {
            Self::Signed(bits) => value << (128 - bits) >> (128 - bits),
            Self::Unsigned(bits) => value & ((1 << bits) - 1),
            Self::Bool | Self::Float(_) => (value != 0).into(),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Column<'a> {
    /// One for each cell. Those beyond the last mean nothing.
    Bits(Vec<u64>),
    Integers(Kind, Vec<i128>),
    /// Of 16 or 32 bits.
    Singles(Kind, Cow<'a, [f32]>),
    Doubles(Cow<'a, [f64]>),
    /// Python's own numbers, which take on the type of what they meet.
    Integer(i128),
    Real(f64),
}

impl Column<'_> {
    /// `None` for Python's numbers.
    pub(super) fn kind(&self) -> Option<Kind> {
        match self {
            Self::Bits(_) => Some(Kind::Bool),
            Self::Integers(kind, _) | Self::Singles(kind, _) => Some(*kind),
            Self::Doubles(_) => Some(Kind::Float(64)),
            Self::Integer(_) | Self::Real(_) => None,
        }
    }

    /// Its type beside a column of another type, or of none.
    pub(super) fn kind_beside(&self, other: Option<Kind>) -> Kind {
        match (self, other) {
            (_, Some(float @ Kind::Float(_))) if self.kind().is_none() => float,
            (Self::Integer(_), Some(whole)) if whole != Kind::Bool => whole,
            (Self::Integer(_), _) => Kind::Signed(64),
            _ => self.kind().unwrap_or(Kind::Float(64)),
        }
    }

    /// Of a column without floats.
    pub(super) fn integers(&self, len: usize) -> Cow<'_, [i128]> {
        match self {
            Self::Bits(bits) => {
                (0..len).map(|at| i128::from(bits[at / 64] >> (at % 64) & 1)).collect()
            }
            Self::Integers(_, values) => values.into(),
            Self::Integer(value) => vec![*value; len].into(),
            Self::Singles(..) | Self::Doubles(_) | Self::Real(_) => {
                unreachable!("floats stay floats")
            }
        }
    }

    pub(super) fn doubles(&self, len: usize) -> Cow<'_, [f64]> {
        match self {
            Self::Doubles(values) => Cow::Borrowed(values),
            Self::Singles(_, values) => values.iter().map(|&value| value.into()).collect(),
            Self::Real(value) => vec![*value; len].into(),
            Self::Integer(value) => vec![*value as f64; len].into(),
            whole => whole.integers(len).iter().map(|&value| value as f64).collect(),
        }
    }

    /// As floats of this type, which is wide enough for any column but Python's numbers.
    pub(super) fn singles(&self, kind: Kind, len: usize) -> Cow<'_, [f32]> {
        let round = |value: f64| {
            if kind == Kind::Float(16) { f16::from_f64(value).into() } else { value as f32 }
        };
        match self {
            Self::Singles(_, values) => Cow::Borrowed(values),
            Self::Real(value) => vec![round(*value); len].into(),
            Self::Integer(value) => vec![round(*value as f64); len].into(),
            other => other.doubles(len).iter().map(|&value| value as f32).collect(),
        }
    }

    /// `NumPy` computes half floats in single precision, and rounds each result.
    pub(super) fn of_singles(kind: Kind, mut values: Vec<f32>) -> Self {
        for value in values.iter_mut().take(if kind == Kind::Float(16) { usize::MAX } else { 0 }) {
            *value = f16::from_f32(*value).into();
        }
        Self::Singles(kind, values.into())
    }

    pub fn of_integers(kind: Kind, values: Vec<i128>) -> Self {
        if kind == Kind::Bool {
            Self::Bits(test(&values, &values, |value, _| value != 0))
        } else {
            Self::Integers(kind, values.into_iter().map(|value| kind.wrap(value)).collect())
        }
    }
}

/// A bit for each pair.
#[inline(always)]
pub(super) fn test<T: Copy>(a: &[T], b: &[T], holds: impl Fn(T, T) -> bool) -> Vec<u64> {
    let mut bits = vec![0; a.len().div_ceil(64)];
    let ((whole_a, rest_a), (whole_b, rest_b)) = (a.as_chunks::<64>(), b.as_chunks::<64>());
    accelerated(
        #[inline(always)]
        || {
            for ((word, a), b) in bits.iter_mut().zip(whole_a).zip(whole_b) {
                let mut flags = [0; 64];
                for at in 0..64 {
                    flags[at] = u8::from(holds(a[at], b[at]));
                }
                *word = pack(&flags);
            }
        },
    );
    for (at, (&a, &b)) in rest_a.iter().zip(rest_b).enumerate() {
        bits[whole_a.len()] |= u64::from(holds(a, b)) << at;
    }
    bits
}
