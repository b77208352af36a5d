//! A level's foreground as stretches of the cell order, each with one value.

use std::ops::Range;

use rayon::prelude::*;

use super::digest::Digest;
use crate::cubulation::{STRIP_CELLS, STRIP_WORDS};
use crate::simd::{EXPAND_PADDING, accelerated, expand, ones, rank};

#[derive(Default)]
pub(super) struct Spans {
    pub foreground: Vec<u64>,
    /// The first cell of each span.
    pub heads: Vec<u64>,
    /// For each strip: a blank, one value for each span, and padding, or else nothing. The values
    /// are pieces until the step is numbered, and labels after.
    pub strips: Vec<Vec<u32>>,
}

impl Spans {
    pub fn n_strips(&self) -> usize {
        self.strips.len()
    }

    pub fn bytes(&self) -> usize {
        let of_strips: usize = self.strips.iter().map(|values| 40 + 4 * values.len()).sum();
        16 * self.heads.len() + of_strips
    }

    fn strip(&self, strip: usize) -> (&[u64], &[u64], &[u32]) {
        let words = strip * STRIP_WORDS..self.heads.len().min((strip + 1) * STRIP_WORDS);
        (&self.foreground[words.clone()], &self.heads[words], &self.strips[strip])
    }

    /// Calls `meet` with the values of every two spans in a strip that share a cell.
    #[inline(always)]
    pub fn overlaps(&self, other: &Self, strip: usize, mut meet: impl FnMut(u32, u32)) {
        let ((bits_a, heads_a, values_a), (bits_b, heads_b, values_b)) =
            (self.strip(strip), other.strip(strip));
        let (mut before_a, mut before_b, mut carry) = (0, 0, false);
        for (((&bits_a, &heads_a), &bits_b), &heads_b) in
            bits_a.iter().zip(heads_a).zip(bits_b).zip(heads_b)
        {
            // The sum carries each head up to the first shared cell after it.
            let (shared, heads) = (bits_a & bits_b, heads_a | heads_b);
            let (sum, first_carry) = (!shared).overflowing_add(heads & !shared);
            let (sum, second_carry) = sum.overflowing_add(u64::from(carry));
            carry = first_carry | second_carry;
            for bit in ones((sum | heads) & shared) {
                meet(
                    values_a[before_a + rank(heads_a, bit)],
                    values_b[before_b + rank(heads_b, bit)],
                );
            }
            before_a += heads_a.count_ones() as usize;
            before_b += heads_b.count_ones() as usize;
        }
    }

    pub fn map_values(&mut self, map: impl Fn(u32) -> u32 + Sync) {
        self.strips.par_iter_mut().with_min_len(16).for_each(|values| {
            let end = values.len().saturating_sub(EXPAND_PADDING);
            for value in values[..end].iter_mut().skip(1) {
                *value = map(*value);
            }
        });
    }

    pub fn digest(&self, level: usize) -> Digest {
        let of_strip = |strip: usize| {
            let ((bits, heads, values), mut digest) = (self.strip(strip), Digest::default());
            let mut span = 0;
            for (word, (&bits, &heads)) in (strip * STRIP_WORDS..).zip(bits.iter().zip(heads)) {
                let mut rest = bits;
                for head in ones(heads) {
                    let before = (1 << head) - 1;
                    digest.add(level, word, values[span], rest & before);
                    (rest, span) = (rest & !before, span + 1);
                }
                digest.add(level, word, values[span], rest);
            }
            digest
        };
        let strips = (0..self.n_strips()).into_par_iter().with_min_len(16);
        strips
            .filter(|&strip| !self.strips[strip].is_empty())
            .map(|strip| {
                accelerated(
                    #[inline(always)]
                    || of_strip(strip),
                )
            })
            .reduce(Digest::default, Digest::join)
    }

    /// Writes the value of each cell in `cells` to `out`, and 0 for the background.
    pub fn paint(&self, mut cells: Range<usize>, mut out: &mut [u32]) {
        if self.strips.is_empty() {
            return out.fill(0);
        }
        while !cells.is_empty() {
            let (bits, heads, values) = self.strip(cells.start / STRIP_CELLS);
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
