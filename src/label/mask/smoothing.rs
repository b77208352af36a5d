//! Closes and opens a level's foreground, by shifting the words of its blocks.
//!
//! Shrinking is growing the background. Both stay within the cells that are known, so missing cells
//! and the rim of a domain do neither.

use rayon::prelude::*;

use super::{BLOCK_WORDS, Mask, dense};
use crate::cubulation::{Connectivity, Layout, ROW_KEYS, STRIP_WORDS};
use crate::label::Criteria;
use crate::resources::Shared;
use crate::simd::accelerated;

const ROW_WORDS: usize = ROW_KEYS as usize / 64;
const EVEN: u64 = 0x5555_5555_5555_5555;
/// Blocks that one thread takes at a time.
const BATCH: usize = 16;

/// A word with the ones before and after it.
#[derive(Clone, Copy)]
struct Window([u64; 3]);

impl Window {
    #[inline(always)]
    fn up(self, keys: u32) -> u64 {
        self.0[1] << keys | self.0[0] >> (64 - keys)
    }

    #[inline(always)]
    fn down(self, keys: u32) -> u64 {
        self.0[1] >> keys | self.0[2] << (64 - keys)
    }

    /// What its keys reach in their own row; and what they reach when moved on, and back, by a row
    /// less one key. A square has its first key alone.
    #[inline(always)]
    fn reach<const IS_SQUARE: bool, const BY_VERTEX: bool>(self) -> [u64; 3] {
        let own = self.0[1];
        let (one, two) = (self.up(1) | self.down(1), self.up(2) | self.down(2));
        match (IS_SQUARE, BY_VERTEX) {
            (false, false) => [own | one, own & EVEN, own & !EVEN],
            (false, true) => [own | one | two, own | one | (two & EVEN), own | one | (two & !EVEN)],
            (true, false) => [own | two, self.up(1), self.down(1)],
            (true, true) => [own | two, one | self.up(3), one | self.down(3)],
        }
    }
}

fn grow_block<const IS_SQUARE: bool, const BY_VERTEX: bool>(
    words: &[u64],
    known: &[u64],
    out: &mut [u64],
) {
    // With an empty row on either side.
    const PADDED: usize = BLOCK_WORDS + 2 * ROW_WORDS;
    accelerated(
        #[inline(always)]
        || {
            let (mut padded, mut own) = ([0; PADDED], [0; PADDED]);
            let (mut on, mut back) = ([0; PADDED], [0; PADDED]);
            padded[ROW_WORDS..][..BLOCK_WORDS].copy_from_slice(words);
            for at in 1..PADDED - 1 {
                let window = Window([padded[at - 1], padded[at], padded[at + 1]]);
                [own[at], on[at], back[at]] = window.reach::<IS_SQUARE, BY_VERTEX>();
            }
            let (known, out) = (&known[..BLOCK_WORDS], &mut out[..BLOCK_WORDS]);
            for at in 0..BLOCK_WORDS {
                let from_above = on[at] >> 1 | on[at + 1] << 63;
                let from_below = back[at + 2 * ROW_WORDS] << 1 | back[at + 2 * ROW_WORDS - 1] >> 63;
                out[at] = (own[at + ROW_WORDS] | from_above | from_below) & known[at];
            }
        },
    );
}

/// Adds to `words` all known keys that touch one of them.
fn grow(
    layout: &Layout,
    connectivity: Connectivity,
    words: &[u64],
    known: &[u64],
    out: &mut [u64],
) {
    let in_block = match (layout.keys_per_cell, connectivity) {
        (1, Connectivity::Edge) => grow_block::<false, false>,
        (1, Connectivity::Vertex) => grow_block::<false, true>,
        (_, Connectivity::Edge) => grow_block::<true, false>,
        (_, Connectivity::Vertex) => grow_block::<true, true>,
    };
    let blocks = words.par_chunks(BLOCK_WORDS).zip(known.par_chunks(BLOCK_WORDS));
    let blocks = blocks.zip(out.par_chunks_mut(BLOCK_WORDS)).shared(BATCH);
    blocks.for_each(|((words, known), out)| in_block(words, known, out));

    let (entries, mut start) = (&layout.contacts(connectivity).seam_entries, 0);
    accelerated(
        #[inline(always)]
        || {
            for &end in &layout.seams[connectivity as usize].ends {
                let group = &entries[std::mem::replace(&mut start, end as usize)..end as usize];
                let set = group
                    .iter()
                    .map(|entry| words[entry.key as usize / 64] >> (entry.key % 64) & 1);
                if (1..group.len() as u64).contains(&set.sum()) {
                    for entry in group {
                        let word = entry.key as usize / 64;
                        out[word] |= known[word] & 1 << (entry.key % 64);
                    }
                }
            }
        },
    );
}

/// Smooths `foreground`, and returns its mask.
pub(super) fn smooth(
    layout: &Layout,
    foreground: &mut [u64],
    missing: &[u64],
    criteria: &Criteria,
) -> Mask {
    let mut known = layout.all_keys().to_vec();
    if missing.iter().any(|&word| word != 0) {
        known
            .iter_mut()
            .zip(dense(layout, missing))
            .for_each(|(known, missing)| *known &= !missing);
    }
    let (mut words, mut next) = (dense(layout, foreground), vec![0; known.len()]);
    let Criteria { close, open, connectivity, .. } = *criteria;
    for (phase, steps) in [close, close + open, open].into_iter().enumerate() {
        if phase > 0 {
            words.iter_mut().zip(&known).for_each(|(word, known)| *word = known & !*word);
        }
        for _ in 0..steps {
            grow(layout, connectivity, &words, &known, &mut next);
            std::mem::swap(&mut words, &mut next);
        }
    }
    let strips = layout.strips.par_iter().zip(foreground.par_chunks_mut(STRIP_WORDS));
    strips.shared(BATCH).for_each(|(strip, bits)| strip.read_bits(&words, bits));
    if let Some(last) = foreground.last_mut() {
        *last &= u64::MAX >> (layout.n_cells().wrapping_neg() % 64);
    }
    Mask::of_words(layout, &mut words)
}
