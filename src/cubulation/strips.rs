//! The keys of a stretch of cells, in the form that labelling reads for every level.
//!
//! On ICON's nested grids most groups of 64 cells are shifted copies of a few patterns. Keeping
//! each pattern once keeps the keys in cache; other grids just have more patterns.

use rustc_hash::FxHashMap;

use super::{BLOCK_KEYS, Connectivity, ROW_KEYS};
use crate::simd::{accelerated, compact, pack};

/// Threads work on strips of this many words of 64 cells.
pub(crate) const STRIP_WORDS: usize = 256;
pub(crate) const STRIP_CELLS: usize = STRIP_WORDS * 64;

pub(crate) struct Strip {
    /// For each word: what to add to its pattern to get its keys, and the pattern's number.
    words: Vec<[u32; 2]>,
    patterns: Vec<[u32; 64]>,
    /// For each pattern.
    links: Vec<Links>,
}

/// Contacts among the 64 cells of a word. They spare look-ups.
#[derive(Clone, Copy)]
struct Links {
    /// The cells that touch the cell one, two and three before them.
    back: [u64; 3],
    /// The first of each four in a row of which one touches all others, as in the children of an
    /// ICON cell.
    quads: u64,
}

impl Strip {
    pub(super) fn new(keys: &[u32], connectivity: Connectivity) -> Self {
        let mut strip = Self {
            words: Vec::with_capacity(STRIP_WORDS),
            patterns: Vec::new(),
            links: Vec::new(),
        };
        let mut known = FxHashMap::default();
        accelerated(
            #[inline(always)]
            || {
                for word in keys.chunks(64) {
                    let mut keys = [word[0]; 64];
                    keys[..word.len()].copy_from_slice(word);
                    // Contacts stay the same under an even shift, as long as no block's border is crossed.
                    let in_one_block =
                        keys.iter().fold(0, |all, key| all | (key ^ keys[0])) < BLOCK_KEYS as u32;
                    let base = if in_one_block { keys[0] & !1 } else { 0 };
                    let mut pattern = keys;
                    for key in &mut pattern {
                        *key = key.wrapping_sub(base);
                    }
                    let fresh = strip.patterns.len();
                    let sample = (in_one_block, [0, 1, 2, 5, 21, 42, 63].map(|at| pattern[at]));
                    let mut number = *known.entry(sample).or_insert(fresh);
                    if strip.patterns.get(number) != Some(&pattern) {
                        number = fresh;
                        strip.patterns.push(pattern);
                        strip.links.push(Links::among(&keys, connectivity));
                    }
                    strip.words.push([base, number as u32]);
                }
            },
        );
        strip.patterns.shrink_to_fit();
        strip
    }

    /// Copies the keys of the cells whose bits are set to the start of `out`, and returns them.
    pub fn keys_of<'a>(&self, bits: &[u64], out: &'a mut [u32]) -> &'a mut [u32] {
        let count = compact(&self.patterns, &self.words, bits, out);
        &mut out[..count]
    }

    /// Finds the foreground cells that are not known to be connected to the foreground cell before.
    #[inline(always)]
    pub fn find_breaks(&self, foreground: &[u64], breaks: &mut [u64]) {
        for ((breaks, &bits), &[_, pattern]) in breaks.iter_mut().zip(foreground).zip(&self.words) {
            let Links { back, quads } = self.links[pattern as usize];
            let full_quads = bits & bits >> 1 & bits >> 2 & bits >> 3 & quads;
            let mut known =
                (bits << 1 & back[0]) | full_quads << 1 | full_quads << 2 | full_quads << 3;
            // A contact further back will do if the cells in between are background or known too.
            known |= bits << 2 & back[1] & (!bits | known) << 1;
            let passable = !bits | known;
            *breaks = bits & !(known | (bits << 3 & back[2] & passable << 1 & passable << 2));
        }
    }
}

impl Links {
    #[inline(always)]
    fn among(keys: &[u32; 64], connectivity: Connectivity) -> Self {
        let mut back = [0; 3];
        for (distance, word) in (1..).zip(&mut back) {
            let mut flags = [0; 64];
            for (flag, (&a, &b)) in
                flags[distance..].iter_mut().zip(keys[distance..].iter().zip(keys))
            {
                *flag = u8::from(touch(a, b, connectivity));
            }
            *word = pack(&flags);
        }
        // The contacts among four cells a, b, c and d, moved to the bit of a.
        let [one, two, three] = back;
        let (ab, bc, cd, ac, bd, ad) =
            (one >> 1, one >> 2, one >> 3, two >> 2, two >> 3, three >> 3);
        Self { back, quads: (ab & ac & ad) | (ab & bc & bd) | (ac & bc & cd) | (ad & bd & cd) }
    }
}

/// Whether two keys are neighbours inside one block.
#[inline(always)]
fn touch(a: u32, b: u32, connectivity: Connectivity) -> bool {
    let (upper, apart) = (a.min(b), a.abs_diff(b));
    let (odd, below) = (upper & 1, ROW_KEYS as u32 - 1);
    let near = match connectivity {
        Connectivity::Edge => (apart == 1) | ((apart == below) & (odd == 0)),
        Connectivity::Vertex => (apart <= 2) | (apart.abs_diff(below) <= 2 - odd),
    };
    near & (a ^ b < BLOCK_KEYS as u32)
}
