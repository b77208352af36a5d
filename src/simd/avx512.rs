//! AVX-512 twins of the two loops that gain most from its compress and expand instructions.

use std::arch::x86_64::{
    __m512i, _mm512_add_epi32, _mm512_maskz_compress_epi32, _mm512_maskz_permutexvar_epi32,
    _mm512_popcnt_epi32, _mm512_set1_epi32, _mm512_sllv_epi32,
};

use bytemuck::cast;

/// Proof that this processor has the instructions that the functions below are compiled for.
/// Asking for the vector popcount also leaves out early models that slow down under AVX-512.
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

impl Avx512 {
    #[inline]
    pub fn detect() -> Option<Self> {
        let present =
            is_x86_feature_detected!("avx512vpopcntdq") && super::avx2::Avx2::detect().is_some();
        (present && is_x86_feature_detected!("avx512f")).then_some(Self(()))
    }

    pub fn compact(
        self,
        patterns: &[[u32; 64]],
        words: &[[u32; 2]],
        bits: &[u64],
        out: &mut [u32],
    ) -> usize {
        let Self(()) = self;
        // SAFETY: `self` exists only where the features were detected.
        unsafe { compact(patterns, words, bits, out) }
    }

    pub fn expand(self, bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
        let Self(()) = self;
        // SAFETY: as above.
        unsafe { expand(bits, heads, labels, out) }
    }
}

#[target_feature(enable = "avx512f,avx2,bmi2,popcnt")]
fn compact(patterns: &[[u32; 64]], words: &[[u32; 2]], bits: &[u64], out: &mut [u32]) -> usize {
    super::avx2::for_busy_words(patterns, words, bits, out, |pattern, base, word, room| {
        let (base, mut used) = (_mm512_set1_epi32(base as i32), 0);
        for (at, &sixteen) in pattern.as_chunks::<16>().0.iter().enumerate() {
            let lanes = (word >> (16 * at)) as u16;
            let packed = _mm512_add_epi32(_mm512_maskz_compress_epi32(lanes, cast(sixteen)), base);
            room[used..used + 16].copy_from_slice(&cast::<_, [u32; 16]>(packed));
            used += lanes.count_ones() as usize;
        }
    })
}

#[target_feature(enable = "avx512f,avx512vpopcntdq,bmi2,popcnt")]
fn expand(bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
    let to_top: __m512i = cast(std::array::from_fn::<u32, 16, _>(|lane| 32 - lane as u32));
    let mut before = 0;
    for ((&bits, &heads), out) in bits.iter().zip(heads).zip(out) {
        if labels.is_empty() {
            *out = [0; 64];
            continue;
        }
        let labels = &labels[before..before + 64 + 8];
        for (at, out) in out.as_chunks_mut::<16>().0.iter_mut().enumerate() {
            let first = super::rank(heads, 16 * at);
            let window: __m512i =
                bytemuck::pod_read_unaligned(bytemuck::cast_slice(&labels[first..first + 16]));
            // For each lane, the heads among lanes 1 up to it.
            let later_heads = _mm512_set1_epi32((heads >> (16 * at + 1)) as i32);
            let steps = _mm512_popcnt_epi32(_mm512_sllv_epi32(later_heads, to_top));
            *out = cast(_mm512_maskz_permutexvar_epi32((bits >> (16 * at)) as u16, steps, window));
        }
        before += heads.count_ones() as usize;
    }
}
