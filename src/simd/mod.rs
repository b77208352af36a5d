//! The loops that run over every cell. Each has a portable form, and on x86-64 a twin for AVX2
//! that is chosen at run time.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "vector instructions that the default target does not promise")]
mod avx2;
mod portable;

pub(crate) use portable::pack;

/// Runs `work` compiled for the best instructions at hand. That applies only to code that is
/// inlined into it, so mark the closure and what it calls `#[inline(always)]`.
#[inline(always)]
pub(crate) fn accelerated<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.run(work);
    }
    work()
}

/// Sets bit `i` of `bits` to whether `low <= values[i] <= high`. Spare bits become 0.
pub(crate) fn between<T: Copy + PartialOrd>(values: &[T], low: T, high: T, bits: &mut [u64]) {
    accelerated(
        #[inline(always)]
        || portable::between(values, low, high, bits),
    );
}

/// [`between`] for the type that nearly all fields have.
pub(crate) fn between_f32(values: &[f32], low: f32, high: f32, bits: &mut [u64]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.between(values, low, high, bits);
    }
    portable::between(values, low, high, bits);
}

/// How many entries past the last one in use [`expand`] may read from `labels`.
pub(crate) const EXPAND_PADDING: usize = 8;

/// Gives each cell that is set in `bits` the label `labels[n]`, where `n` counts the `heads` up
/// to and including that cell. Other cells get 0.
pub(crate) fn expand(bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.expand(bits, heads, labels, out);
    }
    portable::expand(bits, heads, labels, out);
}

/// The positions of a word's set bits, lowest first.
#[inline(always)]
pub(crate) fn ones(mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(
        #[inline(always)]
        move || {
            (word != 0).then(|| {
                let bit = word.trailing_zeros() as usize & 63;
                word &= word - 1;
                bit
            })
        },
    )
}

/// How many bits of a word are set at or below `bit`.
#[inline(always)]
pub(crate) fn rank(word: u64, bit: usize) -> usize {
    (word << (63 - bit)).count_ones() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_between_equals_the_plain_comparison() {
        let mut random = fastrand::Rng::with_seed(1);
        let pool =
            [f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 0.0, -0.0, 0.7, 0.699_999_9, 2.0, 3.0];
        for len in 0..300 {
            let values: Vec<f32> = (0..len).map(|_| pool[random.usize(..pool.len())]).collect();
            let mut want = vec![0; values.len().div_ceil(64)];
            for (at, value) in values.iter().enumerate() {
                want[at / 64] |= u64::from((0.7..=2.0).contains(value)) << (at % 64);
            }
            for form in [between_f32, between::<f32>, portable::between::<f32>] {
                let mut got = vec![u64::MAX; want.len()];
                form(&values, 0.7, 2.0, &mut got);
                assert_eq!(got, want);
            }
        }
    }

    #[test]
    fn expand_equals_its_portable_twin() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut word = || [0, u64::MAX, random.u64(..), random.u64(..)][random.usize(..4)];
        let bits: Vec<u64> = (0..200).map(|_| word()).collect();
        let heads: Vec<u64> = bits.iter().map(|bits| bits & word()).collect();
        let count: u32 = heads.iter().map(|heads| heads.count_ones()).sum();
        let labels: Vec<u32> = (1..=count + 1 + EXPAND_PADDING as u32).collect();
        let (mut got, mut want) = (vec![[7; 64]; 200], vec![[9; 64]; 200]);
        expand(&bits, &heads, &labels, &mut got);
        portable::expand(&bits, &heads, &labels, &mut want);
        assert_eq!(got, want);
    }
}
