//! The loops that run over every cell. Each has a portable form, and on x86-64 twins for AVX2
//! or AVX-512 that are chosen at run time.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "vector instructions that the default target does not promise")]
mod avx2;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code, reason = "as above")]
mod avx512;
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
pub(crate) const EXPAND_PADDING: usize = 72;

/// Gives each cell that is set in `bits` the label `labels[n]`, where `n` counts the `heads` up
/// to and including that cell. Other cells get 0.
pub(crate) fn expand(bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = avx512::Avx512::detect() {
        return avx512.expand(bits, heads, labels, out);
    } else if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.expand(bits, heads, labels, out);
    }
    portable::expand(bits, heads, labels, out);
}

/// How many entries past the last one in use [`compact`] may write to `out`.
pub(crate) const COMPACT_PADDING: usize = 64;

/// Copies the values whose bits are set to the start of `out`, and returns their number. The values
/// come as at most 256 `words`, each a number to add and the pattern to add it to.
pub(crate) fn compact(
    patterns: &[[u32; 64]],
    words: &[[u32; 2]],
    bits: &[u64],
    out: &mut [u32],
) -> usize {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx512) = avx512::Avx512::detect() {
        return avx512.compact(patterns, words, bits, out);
    } else if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.compact(patterns, words, bits, out);
    }
    portable::compact(patterns, words, bits, out)
}

/// Keeps the n-th set bit of `bits` only if bit n of `keep` is set. `keep` has a word to spare.
pub(crate) fn thin(bits: &mut [u64], keep: &[u64]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.thin(bits, keep);
    }
    portable::thin(bits, keep, portable::deposit);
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

    /// The AVX2 form, also where AVX-512 would be chosen.
    fn narrow_compact(
        patterns: &[[u32; 64]],
        words: &[[u32; 2]],
        bits: &[u64],
        out: &mut [u32],
    ) -> usize {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::detect() {
            return avx2.compact(patterns, words, bits, out);
        }
        portable::compact(patterns, words, bits, out)
    }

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
    fn compact_and_thin_equal_their_portable_twins() {
        let mut random = fastrand::Rng::with_seed(3);
        let patterns: Vec<[u32; 64]> =
            (0..5).map(|_| std::array::from_fn(|_| random.u32(..))).collect();
        for len in [0, 1, 17, 255, 256] {
            let words: Vec<_> = (0..len).map(|_| [random.u32(..), random.u32(..5)]).collect();
            let mut bits: Vec<_> =
                (0..len).map(|_| [0, u64::MAX, random.u64(..)][random.usize(..3)]).collect();
            let value = |at: usize| {
                patterns[words[at / 64][1] as usize][at % 64].wrapping_add(words[at / 64][0])
            };
            let want: Vec<_> =
                (0..64 * len).filter(|at| bits[at / 64] >> (at % 64) & 1 == 1).map(value).collect();
            for form in [compact, narrow_compact, portable::compact] {
                let mut got = vec![0; 64 * len + COMPACT_PADDING];
                let count = form(&patterns, &words, &bits, &mut got);
                assert_eq!(got[..count], want);
            }
            let keep: Vec<u64> = (0..bits.len() + 2).map(|_| random.u64(..)).collect();
            let mut twin = bits.clone();
            thin(&mut bits, &keep);
            portable::thin(&mut twin, &keep, portable::deposit);
            assert_eq!(bits, twin);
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
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Avx2::detect() {
            got.fill([7; 64]);
            avx2.expand(&bits, &heads, &labels, &mut got);
            assert_eq!(got, want);
        }
    }
}
