//! The forms that run on any processor, written so that the compiler can vectorise them.

use super::{ones, rank};

/// Turns 64 bytes that are 0 or 1 into bits.
#[inline(always)]
pub(crate) fn pack(flags: &[u8; 64]) -> u64 {
    let mut word = 0;
    for (at, eight) in flags.as_chunks().0.iter().enumerate() {
        // The product gathers the low bit of each byte in the top byte.
        word |= (u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) << (8 * at);
    }
    word
}

#[inline(always)]
pub(super) fn between<T: Copy + PartialOrd>(values: &[T], low: T, high: T, bits: &mut [u64]) {
    let (whole, rest) = values.as_chunks::<64>();
    for (values, word) in whole.iter().zip(&mut *bits) {
        *word = word_between(values, low, high);
    }
    if !rest.is_empty() {
        bits[whole.len()] = word_between(rest, low, high);
    }
}

#[inline(always)]
fn word_between<T: Copy + PartialOrd>(values: &[T], low: T, high: T) -> u64 {
    let mut flags = [0; 64];
    for (flag, &value) in flags.iter_mut().zip(values) {
        *flag = u8::from((low <= value) & (value <= high));
    }
    pack(&flags)
}

pub(super) fn expand(bits: &[u64], heads: &[u64], labels: &[u32], out: &mut [[u32; 64]]) {
    let mut before = 0;
    for ((&bits, &heads), out) in bits.iter().zip(heads).zip(out) {
        *out = [0; 64];
        for bit in ones(bits) {
            out[bit] = labels[before + rank(heads, bit)];
        }
        before += heads.count_ones() as usize;
    }
}

pub(super) fn compact(
    patterns: &[[u32; 64]],
    words: &[[u32; 2]],
    bits: &[u64],
    out: &mut [u32],
) -> usize {
    let mut count = 0;
    for (&[base, pattern], &word) in words.iter().zip(bits) {
        for bit in ones(word) {
            out[count] = patterns[pattern as usize][bit].wrapping_add(base);
            count += 1;
        }
    }
    count
}

/// Spreads the low bits of `source` over the set bits of `places`.
pub(super) fn deposit(source: u64, places: u64) -> u64 {
    ones(places).enumerate().fold(0, |word, (at, place)| word | (source >> at & 1) << place)
}

#[inline(always)]
pub(super) fn thin(bits: &mut [u64], keep: &[u64], deposit: impl Fn(u64, u64) -> u64) {
    let mut at = 0;
    for word in bits {
        let window = (u128::from(keep[at / 64 + 1]) << 64 | u128::from(keep[at / 64])) >> (at % 64);
        at += word.count_ones() as usize;
        *word = deposit(window as u64, *word);
    }
}
