//! Decides which cells are foreground.
//!
//! Decoding never reorders values, so the stored values that pass form one interval. Finding its
//! ends once, with `NumPy`'s arithmetic, leaves nothing to decode for each cell.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::input::cf::Decoding;
use crate::label::{Compare, Criteria};
use crate::number::Number;
use crate::store::{DType, view, with_number};

/// The ranks of the first and last stored value of an interval.
type Interval = (i128, i128);

pub(crate) struct Threshold {
    dtype: DType,
    passing: Option<Interval>,
    missing: Vec<Interval>,
}

/// The first rank at which a test that never turns false again holds, or one past the last.
fn first_rank<T: Number>(holds: impl Fn(f64) -> bool) -> i128 {
    let (mut low, mut high) = (T::RANKS.0, T::RANKS.1 + 1);
    while low < high {
        let middle = (low + high) >> 1;
        if holds(T::at_rank(middle).to_f64()) { high = middle } else { low = middle + 1 }
    }
    low
}

impl Threshold {
    pub fn new(decoding: &Decoding, criteria: &Criteria) -> Self {
        with_number!(decoding.dtype, T => Self::of_type::<T>(decoding, criteria))
    }

    fn of_type<T: Number>(decoding: &Decoding, criteria: &Criteria) -> Self {
        let threshold = decoding.round(criteria.threshold);
        let passes = |stored| match (criteria.compare, decoding.unpack(stored)) {
            (Compare::Ge, value) => value >= threshold,
            (Compare::Gt, value) => value > threshold,
            (Compare::Le, value) => value <= threshold,
            (Compare::Lt, value) => value < threshold,
        };
        let (low, high) =
            if matches!(criteria.compare, Compare::Ge | Compare::Gt) == decoding.reverses() {
                (T::RANKS.0, first_rank::<T>(|stored| !passes(stored)) - 1)
            } else {
                (first_rank::<T>(passes), T::RANKS.1)
            };
        let equal_to = |&value: &f64| {
            (
                first_rank::<T>(|stored| stored >= value),
                first_rank::<T>(|stored| stored > value) - 1,
            )
        };
        let missing = decoding
            .missing
            .iter()
            .map(equal_to)
            .filter(|&(from, to)| from.max(low) <= to.min(high))
            .collect();
        Self { dtype: decoding.dtype, passing: (low <= high).then_some((low, high)), missing }
    }

    /// Sets one bit for each stored value.
    pub fn apply(&self, stored: &[u8], bits: &mut [u64]) {
        let Some((low, high)) = self.passing else { return bits.fill(0) };
        with_number!(self.dtype, T => {
            let values = view::<T>(stored);
            // Piece by piece, so that the passes for missing values find them in cache.
            for (values, bits) in values.chunks(64 * 64).zip(bits.chunks_mut(64)) {
                T::between(values, T::at_rank(low), T::at_rank(high), bits);
                for &(low, high) in &self.missing {
                    let mut missing = [0; 64];
                    T::between(values, T::at_rank(low), T::at_rank(high), &mut missing);
                    bits.iter_mut().zip(missing).for_each(|(bits, missing)| *bits &= !missing);
                }
            }
        });
    }
}

/// Watches the values until some have been seen on both sides of the threshold.
pub(crate) struct Extremes {
    threshold: f64,
    settled: AtomicBool,
    seen: Mutex<(f64, f64)>,
}

impl Extremes {
    pub fn new(threshold: f64) -> Self {
        Self {
            threshold,
            settled: false.into(),
            seen: Mutex::new((f64::INFINITY, f64::NEG_INFINITY)),
        }
    }

    pub fn watch(&self, decoding: &Decoding, stored: &[u8]) {
        if !self.settled.load(Relaxed) {
            with_number!(decoding.dtype, T => self.watch_values(decoding, &view::<T>(stored)));
        }
    }

    fn watch_values<T: Number>(&self, decoding: &Decoding, stored: &[T]) {
        let threshold = decoding.round(self.threshold);
        let (mut least, mut most) = *self.seen.lock();
        // Only values outside the stored range met so far need a closer look.
        let (mut low, mut high) = (T::at_rank(T::RANKS.1), T::at_rank(T::RANKS.0));
        for piece in stored.chunks(1024) {
            let mut inside = [0; 16];
            T::between(piece, low, high, &mut inside);
            for (values, inside) in piece.chunks(64).zip(inside) {
                for &value in crate::simd::ones(!inside).filter_map(|bit| values.get(bit)) {
                    let decoded = decoding.value(value.to_f64());
                    if !decoded.is_nan() {
                        (least, most) = (least.min(decoded), most.max(decoded));
                        (low, high) = (
                            if value < low { value } else { low },
                            if value > high { value } else { high },
                        );
                    }
                }
            }
            if (least..=most).contains(&threshold) {
                return self.settled.store(true, Relaxed);
            }
        }
        let mut seen = self.seen.lock();
        *seen = (seen.0.min(least), seen.1.max(most));
    }

    pub fn warning(&self) -> Option<String> {
        let (least, most) = *self.seen.lock();
        if self.settled.load(Relaxed) || (least..=most).contains(&self.threshold) {
            return None;
        }
        Some(if least > most {
            "every value read was missing or NaN, so all is background".to_owned()
        } else {
            format!(
                "the threshold {} lies outside all values seen, which run from {} to {}; check the \
                 units",
                self.threshold, least as f32, most as f32
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::store::Attributes;

    fn passing<T: bytemuck::Pod>(
        dtype: DType,
        attrs: &serde_json::Value,
        compare: Compare,
        threshold: f64,
        values: &[T],
    ) -> u64 {
        let decoding = Decoding::new(dtype, &Attributes::of(attrs)).unwrap();
        let mut bits = [0];
        Threshold::new(&decoding, &Criteria { compare, ..Criteria::new(threshold) })
            .apply(bytemuck::cast_slice(values), &mut bits);
        bits[0]
    }

    #[test]
    fn floats_compare_in_their_own_precision() {
        let values = [0.7f32, f32::NAN, 1e20, -1e20, f32::INFINITY, 0.0];
        let attrs = json!({"_FillValue": 1e20, "missing_value": [-1e20, "NaN"]});
        let results = [Compare::Ge, Compare::Gt, Compare::Le, Compare::Lt]
            .map(|compare| passing(DType::F32, &attrs, compare, 0.7, &values));
        assert_eq!(results, [0b01_0001, 0b01_0000, 0b10_0001, 0b10_0000]);
        assert_eq!(
            passing(DType::F64, &json!({}), Compare::Ge, 0.7, &[f64::from(0.7f32), 0.7]),
            0b10
        );
        assert_eq!(passing(DType::F32, &json!({}), Compare::Ge, 0.0, &[-0.0f32, -1e-45]), 0b01);
    }

    #[test]
    fn packed_values_are_compared_unpacked() {
        let attrs =
            json!({"scale_factor": -0.5, "add_offset": 100, "_Unsigned": "true", "_FillValue": -1});
        assert_eq!(
            passing(DType::I8, &attrs, Compare::Le, 0.0, &[199u8, 200, 254, 255, 0]),
            0b00110
        );
        assert_eq!(passing(DType::U8, &json!({}), Compare::Gt, 255.0, &[255u8]), 0);
        assert_eq!(
            passing(DType::I64, &json!({}), Compare::Lt, -0.5, &[i64::MIN, -1, 0, i64::MAX]),
            0b0011
        );
    }
}
