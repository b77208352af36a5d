//! The keys of a stretch of cells, in the form that labelling reads for every level.
//!
//! On ICON's nested grids most groups of 64 cells are shifted copies of a few patterns. Keeping
//! each pattern once keeps the keys in cache; other grids just have more patterns.

use super::{BLOCK_KEYS, Connectivity, ROW_KEYS};
use crate::mesh::NONE;
use crate::simd::{accelerated, compact, pack};

/// Threads work on strips of this many words of 64 cells.
pub(crate) const STRIP_WORDS: usize = 256;
pub(crate) const STRIP_CELLS: usize = STRIP_WORDS * 64;

pub(crate) struct Strip {
    /// For each word: what to add to its pattern to get its keys, and the pattern's number.
    words: Vec<[u32; 2]>,
    /// The keys of the first word of each kind. A last word is filled up with its first key.
    patterns: Vec<[u32; 64]>,
}

/// Contacts among the 64 cells of a word. They spare look-ups.
#[derive(Clone, Copy)]
pub(crate) struct Links {
    /// The cells that touch the cell one, two and three before them.
    back: [u64; 3],
    /// The first of each four in a row of which one touches all others, as in the children of an
    /// ICON cell.
    quads: u64,
}

impl Strip {
    pub fn new(keys: &[u32]) -> Self {
        let (mut words, mut patterns) =
            (Vec::with_capacity(STRIP_WORDS), Vec::<[u32; 64]>::with_capacity(STRIP_WORDS));
        let mut by_hash = [0u8; 1024];
        let (whole, rest) = keys.as_chunks::<64>();
        let last =
            rest.first().map(|first| std::array::from_fn(|at| *rest.get(at).unwrap_or(first)));
        accelerated(
            #[inline(always)]
            || {
                for keys in whole.iter().chain(&last) {
                    let sample = [1, 2, 5, 21, 42, 63].iter().fold(keys[0] & 1, |hash, &at| {
                        (hash ^ keys[at].wrapping_sub(keys[0])).wrapping_mul(0x9E37_79B1)
                    });
                    let known = &mut by_hash[sample as usize >> 22];
                    let shift = patterns
                        .get(usize::from(*known))
                        .and_then(|pattern| shift_between(pattern, keys));
                    if shift.is_none() {
                        *known = patterns.len() as u8;
                        patterns.push(*keys);
                    }
                    words.push([shift.unwrap_or(0), u32::from(*known)]);
                }
            },
        );
        patterns.shrink_to_fit();
        Self { words, patterns }
    }

    pub(super) fn key(&self, cell: usize) -> u32 {
        let [shift, pattern] = self.words[cell / 64];
        self.patterns[pattern as usize][cell % 64].wrapping_add(shift)
    }

    /// The blocks that the keys reach.
    pub(super) fn n_blocks(&self) -> usize {
        let (keys, shifted) =
            (self.patterns.as_flattened(), (0..self.words.len()).map(|word| self.key(64 * word)));
        let end = |key: u32| key.wrapping_add(BLOCK_KEYS as u32) as usize / BLOCK_KEYS;
        keys.iter().copied().chain(shifted).map(end).max().unwrap_or(0)
    }

    pub(super) fn lacks_keys(&self) -> bool {
        self.patterns.as_flattened().contains(&NONE)
    }

    /// One entry for each pattern.
    pub(super) fn links(&self, connectivity: Connectivity, keys_per_cell: u32) -> Vec<Links> {
        let mut links = Vec::with_capacity(self.patterns.len());
        accelerated(
            #[inline(always)]
            || {
                for pattern in &self.patterns {
                    links.push(match keys_per_cell {
                        1 => Links::among(
                            pattern,
                            #[inline(always)]
                            |a, b| touch(a, b, connectivity),
                        ),
                        _ => Links::among(
                            pattern,
                            #[inline(always)]
                            |a, b| squares_touch(a, b, connectivity),
                        ),
                    });
                }
            },
        );
        links
    }

    /// Copies the keys of the cells whose bits are set to the start of `out`, and returns them.
    pub fn keys_of<'a>(&self, bits: &[u64], out: &'a mut [u32]) -> &'a mut [u32] {
        let count = compact(&self.patterns, &self.words, bits, out);
        &mut out[..count]
    }

    /// Sets the bit of each cell to that of its key among `keys`, and to 0 if it has none.
    pub fn read_bits(&self, keys: &[u64], bits: &mut [u64]) {
        let keys: &[u32] = bytemuck::cast_slice(keys);
        accelerated(
            #[inline(always)]
            || {
                for (word, &[shift, pattern]) in bits.iter_mut().zip(&self.words) {
                    let mut flags = [0; 64];
                    for (flag, key) in flags.iter_mut().zip(&self.patterns[pattern as usize]) {
                        let key = key.wrapping_add(shift);
                        *flag = (keys.get(key as usize / 32).unwrap_or(&0) >> (key % 32) & 1) as u8;
                    }
                    *word = pack(&flags);
                }
            },
        );
    }

    /// Finds the foreground cells that are not known to be connected to the foreground cell before.
    #[inline(always)]
    pub fn find_breaks(&self, links: &[Links], foreground: &[u64], breaks: &mut [u64]) {
        for ((breaks, &bits), &[_, pattern]) in breaks.iter_mut().zip(foreground).zip(&self.words) {
            let Links { back, quads } = links[pattern as usize];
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

/// What to add to `pattern` to get `keys`, if that leaves all contacts as they are: the shift is
/// even, and neither crosses the border of a block or holds cells that were left out.
#[inline(always)]
fn shift_between(pattern: &[u32; 64], keys: &[u32; 64]) -> Option<u32> {
    let shift = keys[0].wrapping_sub(pattern[0]);
    let (mut misfit, mut spread) = (shift & 1, 0);
    for (&model, &key) in pattern.iter().zip(keys) {
        misfit |= model.wrapping_add(shift) ^ key;
        spread |= (model ^ pattern[0]) | (key ^ keys[0]);
    }
    (misfit == 0 && (shift == 0 || (spread < BLOCK_KEYS as u32 && keys[0].max(pattern[0]) != NONE)))
        .then_some(shift)
}

impl Links {
    #[inline(always)]
    fn among(keys: &[u32; 64], touch: impl Fn(u32, u32) -> bool) -> Self {
        let mut back = [0; 3];
        for (distance, word) in (1..).zip(&mut back) {
            let mut flags = [0; 64];
            for (flag, (&a, &b)) in
                flags[distance..].iter_mut().zip(keys[distance..].iter().zip(keys))
            {
                *flag = u8::from(touch(a, b));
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

/// The same for cells of two keys each.
#[inline(always)]
fn squares_touch(a: u32, b: u32, connectivity: Connectivity) -> bool {
    let (apart, reach) = (a.abs_diff(b), if connectivity == Connectivity::Vertex { 2 } else { 0 });
    ((apart == 2) | (apart.abs_diff(ROW_KEYS as u32) <= reach)) & (a ^ b < BLOCK_KEYS as u32)
}
