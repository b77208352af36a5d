//! A level's foreground as stretches of the cell order, each with one value.

use std::ops::Range;

use rayon::prelude::*;

use super::digest::Digest;
use crate::cubulation::{STRIP_CELLS, STRIP_WORDS};
use crate::resources::Shared;
use crate::simd::{EXPAND_PADDING, accelerated, expand, ones, rank};

/// A place, and the value that holds from there up to the next run.
pub(crate) type Run = (u32, u32);

#[derive(Default)]
pub(super) struct Spans {
    pub foreground: Vec<u64>,
    /// The first cell of each span.
    pub heads: Vec<u64>,
    /// For each strip: a blank, one value for each span, and padding, or else nothing. The values
    /// are pieces until the step is numbered, and labels after.
    pub strips: Vec<Vec<u32>>,
}

/// One strip of [`Spans`].
struct Part<'a> {
    bits: &'a [u64],
    heads: &'a [u64],
    values: &'a [u32],
}

impl Spans {
    pub fn n_strips(&self) -> usize {
        self.strips.len()
    }

    pub fn bytes(&self) -> usize {
        let of_strips: usize = self.strips.iter().map(|values| 40 + 4 * values.len()).sum();
        16 * self.heads.len() + of_strips
    }

    fn strip(&self, strip: usize) -> Part<'_> {
        let words = strip * STRIP_WORDS..self.heads.len().min((strip + 1) * STRIP_WORDS);
        let values = &self.strips[strip];
        Part { bits: &self.foreground[words.clone()], heads: &self.heads[words], values }
    }

    /// Calls `meet` with the values of every two spans in a strip that share a cell.
    #[inline(always)]
    pub fn overlaps(&self, other: &Self, strip: usize, mut meet: impl FnMut(u32, u32)) {
        let (a, b) = (self.strip(strip), other.strip(strip));
        let (mut before_a, mut before_b, mut carry) = (0, 0, false);
        for (((&bits_a, &heads_a), &bits_b), &heads_b) in
            a.bits.iter().zip(a.heads).zip(b.bits).zip(b.heads)
        {
            // The sum carries each head up to the first shared cell after it.
            let (shared, heads) = (bits_a & bits_b, heads_a | heads_b);
            let (sum, first_carry) = (!shared).overflowing_add(heads & !shared);
            let (sum, second_carry) = sum.overflowing_add(u64::from(carry));
            carry = first_carry | second_carry;
            for bit in ones((sum | heads) & shared) {
                meet(
                    a.values[before_a + rank(heads_a, bit)],
                    b.values[before_b + rank(heads_b, bit)],
                );
            }
            before_a += heads_a.count_ones() as usize;
            before_b += heads_b.count_ones() as usize;
        }
    }

    pub fn map_values(&mut self, map: impl Fn(u32) -> u32 + Sync) {
        self.strips.par_iter_mut().shared(16).for_each(|values| {
            let end = values.len().saturating_sub(EXPAND_PADDING);
            for value in values[..end].iter_mut().skip(1) {
                *value = map(*value);
            }
        });
    }

    /// Calls `visit` with each word of a strip, each value in it, and the cells that have it. Some
    /// calls have no cells.
    #[inline(always)]
    pub fn for_each_group(&self, strip: usize, mut visit: impl FnMut(usize, u32, u64)) {
        if self.strips.get(strip).is_none_or(Vec::is_empty) {
            return;
        }
        let (Part { bits, heads, values }, mut span) = (self.strip(strip), 0);
        for (word, (&bits, &heads)) in bits.iter().zip(heads).enumerate() {
            let mut rest = bits;
            for head in ones(heads) {
                let before = (1 << head) - 1;
                visit(word, values[span], rest & before);
                (rest, span) = (rest & !before, span + 1);
            }
            visit(word, values[span], rest);
        }
    }

    pub fn digest(&self, level: usize) -> Digest {
        let of_strip = |strip: usize| {
            let (mut digest, first_word) = (Digest::default(), strip * STRIP_WORDS);
            accelerated(
                #[inline(always)]
                || {
                    self.for_each_group(
                        strip,
                        #[inline(always)]
                        |word, label, bits| digest.add(level, first_word + word, label, bits),
                    );
                },
            );
            digest
        };
        let strips = (0..self.n_strips()).into_par_iter().shared(16);
        strips.map(of_strip).reduce(Digest::default, Digest::join)
    }

    /// Appends the runs of equal values in `cells`, the first of which is at the place `offset`.
    pub fn runs(&self, cells: Range<usize>, offset: usize, out: &mut Vec<Run>) {
        let strips = cells.start / STRIP_CELLS..cells.end.div_ceil(STRIP_CELLS);
        for strip in strips.filter(|_| !cells.is_empty()) {
            let first = strip * STRIP_CELLS;
            let own = cells.start.max(first) - first..STRIP_CELLS.min(cells.end - first);
            let place = offset + first + own.start - cells.start;
            if self.strips.get(strip).is_none_or(Vec::is_empty) {
                out.extend(out.last().is_none_or(|run| run.1 != 0).then_some((place as u32, 0)));
                continue;
            }
            accelerated(
                #[inline(always)]
                || self.runs_in_strip(strip, &own, place, out),
            );
        }
    }

    #[inline(always)]
    fn runs_in_strip(&self, strip: usize, cells: &Range<usize>, place: usize, out: &mut Vec<Run>) {
        let (Part { bits, heads, values }, words) =
            (self.strip(strip), cells.start / 64..cells.end.div_ceil(64));
        let (mut changes, mut carry) = ([0; STRIP_WORDS], 0);
        for word in words.clone() {
            changes[word] = (bits[word] ^ (bits[word] << 1 | carry)) | heads[word];
            carry = bits[word] >> 63;
        }
        let first = 1 << (cells.start % 64);
        changes[words.start] = changes[words.start] & !(first - 1) | first;
        changes[words.end - 1] &= u64::MAX >> (64 * words.end - cells.end);
        let count = |words: &[u64]| words.iter().map(|word| word.count_ones() as usize).sum();

        let (mut len, mut latest) = (out.len(), out.last().map(|run| run.1));
        let (most, mut before): (usize, usize) = (count(&changes), count(&heads[..words.start]));
        out.resize(len + most, (0, 0));
        for word in words {
            let (bits, heads) = (bits[word], heads[word]);
            let place = (place + 64 * word).wrapping_sub(cells.start) as u32;
            for bit in ones(changes[word]) {
                let value = values[before + rank(heads, bit)] * (bits >> bit & 1) as u32;
                out[len] = (place.wrapping_add(bit as u32), value);
                len += usize::from(latest != Some(value));
                latest = Some(value);
            }
            before += heads.count_ones() as usize;
        }
        out.truncate(len);
    }

    /// Writes the value of each cell in `cells` to `out`, and 0 for the background.
    pub fn paint(&self, mut cells: Range<usize>, mut out: &mut [u32]) {
        if self.strips.is_empty() {
            return out.fill(0);
        }
        while !cells.is_empty() {
            let Part { bits, heads, values } = self.strip(cells.start / STRIP_CELLS);
            let (word, bit) = (cells.start % STRIP_CELLS / 64, cells.start % 64);
            let before: u32 = heads[..word].iter().map(|heads| heads.count_ones()).sum();
            let (bits, heads, values) = (&bits[word..], &heads[word..], &values[before as usize..]);
            let painted = if bit == 0 && cells.len() >= 64 {
                let words = bits.len().min(cells.len() / 64);
                expand(bits, heads, values, &mut out.as_chunks_mut().0[..words]);
                words * 64
            } else {
                let mut whole = [[0; 64]];
                expand(bits, heads, values, &mut whole);
                let len = cells.len().min(64 - bit);
                out[..len].copy_from_slice(&whole[0][bit..bit + len]);
                len
            };
            cells.start += painted;
            out = &mut out[painted..];
        }
    }
}
