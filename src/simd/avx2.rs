//! The AVX2 twins of the loops in `portable`.

use std::arch::x86_64::{
    __m256, __m256i, _CMP_GE_OQ, _CMP_LE_OQ, _mm256_add_epi32, _mm256_and_ps, _mm256_and_si256,
    _mm256_castps_si256, _mm256_cmp_ps, _mm256_movemask_epi8, _mm256_packs_epi16,
    _mm256_packs_epi32, _mm256_permutevar8x32_epi32, _mm256_set1_epi32, _mm256_set1_ps,
    _mm256_setr_epi32, _mm256_sllv_epi32, _mm256_srai_epi32, _pdep_u64,
};

use bytemuck::cast;

/// Proof that this processor has the instructions that the functions below are compiled for.
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

impl Avx2 {
    #[inline]
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt");
        present.then_some(Self(()))
    }

    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        let Self(()) = self;
        // SAFETY: `self` exists only where the features were detected.
        unsafe { run(work) }
    }

    pub fn between(self, values: &[f32], low: f32, high: f32, bits: &mut [u64]) {
        let Self(()) = self;
        // SAFETY: as above.
        unsafe { between(values, low, high, bits) }
    }

    pub fn compact(
        self,
        patterns: &[[u32; 64]],
        words: &[[u32; 2]],
        bits: &[u64],
        out: &mut [u32],
    ) -> usize {
        let Self(()) = self;
        // SAFETY: as above.
        unsafe { compact(patterns, words, bits, out) }
    }

    pub fn thin(self, bits: &mut [u64], keep: &[u64]) {
        let Self(()) = self;
        // SAFETY: as above.
        unsafe { thin(bits, keep) }
    }

    pub fn expand(self, bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
        let Self(()) = self;
        // SAFETY: as above.
        unsafe { expand(bits, heads, labels, out) }
    }
}

#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
fn run<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[target_feature(enable = "avx2")]
fn between(values: &[f32], low: f32, high: f32, bits: &mut [u64]) {
    let (lows, highs) = (_mm256_set1_ps(low), _mm256_set1_ps(high));
    let test = |eight: [f32; 8]| {
        let eight: __m256 = cast(eight);
        let above = _mm256_cmp_ps::<_CMP_GE_OQ>(eight, lows);
        _mm256_castps_si256(_mm256_and_ps(above, _mm256_cmp_ps::<_CMP_LE_OQ>(eight, highs)))
    };
    // Packing works within each half of a register, which this order undoes.
    let order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    let half = |eights: &[[f32; 8]]| {
        let first = _mm256_packs_epi32(test(eights[0]), test(eights[1]));
        let second = _mm256_packs_epi32(test(eights[2]), test(eights[3]));
        let bytes = _mm256_permutevar8x32_epi32(_mm256_packs_epi16(first, second), order);
        u64::from(_mm256_movemask_epi8(bytes) as u32)
    };
    let (whole, rest) = values.as_chunks::<64>();
    for (values, word) in whole.iter().zip(&mut *bits) {
        let eights = values.as_chunks().0;
        *word = half(&eights[..4]) | half(&eights[4..]) << 32;
    }
    super::portable::between(rest, low, high, &mut bits[whole.len()..]);
}

/// For the heads among lanes 1 to 7, how many lie at or before each lane.
static HEADS_SO_FAR: [[u32; 8]; 128] = {
    let mut table = [[0; 8]; 128];
    let mut entry = 0;
    while entry < 128 * 8 {
        table[entry / 8][entry % 8] = ((entry / 8) & ((1 << (entry % 8)) - 1)).count_ones();
        entry += 1;
    }
    table
};

#[target_feature(enable = "avx2,popcnt")]
fn expand(bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
    let to_sign = _mm256_setr_epi32(31, 30, 29, 28, 27, 26, 25, 24);
    let mut before = 0;
    for ((&bits, &heads), out) in bits.iter().zip(heads).zip(out) {
        if bits == 0 {
            *out = [0; 64];
            continue;
        }
        let labels = &labels[before..before + 64 + 8];
        for (at, out) in out.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            let first = super::rank(heads, 8 * at);
            let window: __m256i =
                bytemuck::pod_read_unaligned(bytemuck::cast_slice(&labels[first..first + 8]));
            let steps = cast(HEADS_SO_FAR[(heads >> (8 * at + 1)) as usize & 127]);
            let signs = _mm256_sllv_epi32(_mm256_set1_epi32((bits >> (8 * at)) as i32), to_sign);
            let spread = _mm256_permutevar8x32_epi32(window, steps);
            *out = cast(_mm256_and_si256(spread, _mm256_srai_epi32::<31>(signs)));
        }
        before += heads.count_ones() as usize;
    }
}

/// For each byte, the positions of its set bits.
static POSITIONS: [[u32; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut entry = 0;
    while entry < 256 * 8 {
        let (byte, bit) = (entry / 8, entry % 8);
        if byte >> bit & 1 == 1 {
            table[byte][(byte & ((1 << bit) - 1)).count_ones() as usize] = bit as u32;
        }
        entry += 1;
    }
    table
};

/// The frame of `compact`: `pack` gets each word that has bits, with room for its values.
#[inline(always)]
pub(super) fn for_busy_words(
    patterns: &[[u32; 64]],
    words: &[[u32; 2]],
    bits: &[u64],
    out: &mut [u32],
    pack: impl Fn(&[u32; 64], u32, u64, &mut [u32]),
) -> usize {
    // Listing those words first leaves no branch to guess.
    let (mut busy, mut n_busy, mut count) = ([0u8; 256], 0, 0);
    for (at, &word) in bits[..words.len()].iter().enumerate() {
        busy[n_busy % 256] = at as u8;
        n_busy += usize::from(word != 0);
    }
    for at in busy[..n_busy].iter().map(|&at| usize::from(at)) {
        let [base, pattern] = words[at];
        pack(&patterns[pattern as usize], base, bits[at], &mut out[count..count + 64]);
        count += bits[at].count_ones() as usize;
    }
    count
}

#[target_feature(enable = "avx2,popcnt")]
fn compact(patterns: &[[u32; 64]], words: &[[u32; 2]], bits: &[u64], out: &mut [u32]) -> usize {
    for_busy_words(patterns, words, bits, out, |pattern, base, word, room| {
        let (base, mut used) = (_mm256_set1_epi32(base as i32), 0);
        for (&eight, byte) in pattern.as_chunks::<8>().0.iter().zip(word.to_le_bytes()) {
            let packed =
                _mm256_permutevar8x32_epi32(cast(eight), cast(POSITIONS[usize::from(byte)]));
            room[used..used + 8]
                .copy_from_slice(&cast::<_, [u32; 8]>(_mm256_add_epi32(packed, base)));
            used += byte.count_ones() as usize;
        }
    })
}

#[target_feature(enable = "bmi2,popcnt")]
fn thin(bits: &mut [u64], keep: &[u64]) {
    super::portable::thin(bits, keep, |source, places| _pdep_u64(source, places));
}
