//! The element types that a field may have.

use half::f16;

/// An integer or float type, with its values ranked so that they can be searched.
pub trait Number: bytemuck::Pod + PartialOrd + Send + Sync {
    /// The ranks of the least and the greatest value. NaN has none.
    const RANKS: (i128, i128);
    const IS_FLOAT: bool;

    fn at_rank(rank: i128) -> Self;
    fn to_f64(self) -> f64;
    fn from_f64(value: f64) -> Self;
    /// Exact for integers.
    fn to_i128(self) -> i128;
    /// Wraps around for integers.
    fn from_i128(value: i128) -> Self;

    fn between(values: &[Self], low: Self, high: Self, bits: &mut [u64]) {
        crate::simd::between(values, low, high, bits);
    }
}

macro_rules! by_casts {
    () => {
        fn to_f64(self) -> f64 {
            self as f64
        }
        fn from_f64(value: f64) -> Self {
            value as Self
        }
        fn to_i128(self) -> i128 {
            self as i128
        }
        fn from_i128(value: i128) -> Self {
            value as Self
        }
    };
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        #[allow(clippy::cast_lossless, reason = "lossless for only some of the types")]
        impl Number for $integer {
            const RANKS: (i128, i128) = (Self::MIN as i128, Self::MAX as i128);
            const IS_FLOAT: bool = false;

            fn at_rank(rank: i128) -> Self {
                rank as Self
            }
            by_casts!();
        }
    )*};
}
integers!(i8, i16, i32, i64, u8, u16, u32, u64);

macro_rules! float {
    ($float:ty { $($rest:tt)* }) => {
        #[allow(clippy::cast_lossless, reason = "lossless for only some of the types")]
        impl Number for $float {
            const RANKS: (i128, i128) = {
                let top = Self::INFINITY.to_bits() as i128;
                (-top, top)
            };
            const IS_FLOAT: bool = true;

            fn at_rank(rank: i128) -> Self {
                let magnitude = Self::from_bits(rank.unsigned_abs() as _);
                if rank < 0 { -magnitude } else { magnitude }
            }
            $($rest)*
        }
    };
}
float!(f64 { by_casts!(); });
float!(f32 {
    by_casts!();
    fn between(values: &[Self], low: Self, high: Self, bits: &mut [u64]) {
        crate::simd::between_f32(values, low, high, bits);
    }
});
float!(f16 {
    fn to_f64(self) -> f64 {
        self.into()
    }
    fn from_f64(value: f64) -> Self {
        f16::from_f64(value)
    }
    fn to_i128(self) -> i128 {
        f64::from(self) as i128
    }
    fn from_i128(value: i128) -> Self {
        f16::from_f64(value as f64)
    }
});
