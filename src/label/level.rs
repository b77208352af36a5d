//! One level's pieces, and the spans that say which foreground cell is in which.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

use super::block::Block;
use super::cube_mask;
use crate::cubulation::{BLOCK_KEYS, Connectivity, Layout, Links, Seams};
use crate::simd::{EXPAND_PADDING, accelerated, expand, ones, rank};

/// Spans are kept in strips of this many words of cells, which threads work on independently.
const STRIP_WORDS: usize = 256;
pub(super) const STRIP_CELLS: usize = STRIP_WORDS * 64;

/// A level labelled on its own. One without foreground holds nothing.
#[derive(Default)]
pub(crate) struct Level {
    pub(super) spans: Spans,
    /// The cells in each piece.
    pub(super) sizes: Vec<u32>,
    /// The lowest cell of each piece.
    pub(super) first_cells: Vec<u32>,
    /// Pieces that meet at a seam.
    pub(super) joins: Vec<[u32; 2]>,
}

#[derive(Default)]
pub(super) struct Spans {
    foreground: Vec<u64>,
    /// The first cell of each span.
    heads: Vec<u64>,
    /// For each strip: a blank, one value for each span, and padding. The values are pieces
    /// until the step is numbered, and labels after.
    strips: Vec<Vec<u32>>,
}

impl Level {
    /// Labels the cells whose bits are set in `foreground`.
    pub fn new(layout: &Layout, mut foreground: Vec<u64>, connectivity: Connectivity) -> Self {
        if let Some(covered) = &layout.covered {
            foreground.iter_mut().zip(covered).for_each(|(word, covered)| *word &= covered);
        }
        let mask = cube_mask(layout, &foreground);
        if mask.is_empty() {
            return Self::default();
        }
        let label_block = |block| Block::label(&mask, block, connectivity);
        let mut blocks: Vec<Block> =
            (0..layout.n_blocks).into_par_iter().map(label_block).collect();
        drop(mask);
        let mut sizes = Vec::with_capacity(blocks.iter().map(|block| block.sizes.len()).sum());
        for block in &mut blocks {
            block.first_piece = sizes.len() as u32;
            sizes.extend(std::mem::take(&mut block.sizes));
        }
        let pieces = Pieces { blocks: &blocks, keys: &layout.keys };
        let joins = pieces.joins(&layout.seams[connectivity as usize], &foreground);

        let first_cells: Vec<_> = sizes.iter().map(|_| AtomicU32::new(u32::MAX)).collect();
        let mut heads = vec![0; foreground.len()];
        let strips = heads
            .par_chunks_mut(STRIP_WORDS)
            .zip(foreground.par_chunks(STRIP_WORDS))
            .zip(layout.links(connectivity).par_chunks(STRIP_WORDS))
            .enumerate()
            .with_min_len(4)
            .map(|(strip, ((heads, bits), links))| {
                pieces.spans(strip, bits, links, heads, &first_cells)
            })
            .collect();
        let first_cells = first_cells.into_iter().map(AtomicU32::into_inner).collect();
        Self { spans: Spans { foreground, heads, strips }, sizes, first_cells, joins }
    }
}

/// Looks up the piece of a foreground cell.
#[derive(Clone, Copy)]
struct Pieces<'a> {
    blocks: &'a [Block],
    keys: &'a [u32],
}

thread_local! {
    /// The piece and the first cell of each span in one strip.
    static SCRATCH: RefCell<Vec<[u32; 2]>> = RefCell::new(vec![[0; 2]; STRIP_CELLS + 1]);
}

impl Pieces<'_> {
    #[inline(always)]
    fn of(self, cell: usize) -> u32 {
        let key = self.keys[cell];
        self.blocks[key as usize / BLOCK_KEYS].piece_at(key)
    }

    fn joins(self, seams: &Seams, foreground: &[u64]) -> Vec<[u32; 2]> {
        const GROUPS: usize = 4096;
        let is_set = |&&cell: &&u32| foreground[cell as usize / 64] >> (cell % 64) & 1 == 1;
        let of_batch = |batch: usize| {
            accelerated(
                #[inline(always)]
                || {
                    let mut joins = Vec::new();
                    for group in batch * GROUPS..seams.ends.len().min((batch + 1) * GROUPS) {
                        let mut cells = seams.group(group).iter().filter(is_set);
                        let Some(&first) = cells.next() else { continue };
                        let first = self.of(first as usize);
                        for &cell in cells {
                            let join = [first, self.of(cell as usize)];
                            if join[0] != join[1] && joins.last() != Some(&join) {
                                joins.push(join);
                            }
                        }
                    }
                    joins
                },
            )
        };
        (0..seams.ends.len().div_ceil(GROUPS))
            .into_par_iter()
            .map(of_batch)
            .collect::<Vec<_>>()
            .concat()
    }

    /// Finds one strip's spans, and lowers the first cell of the pieces in it.
    fn spans(
        self,
        strip: usize,
        bits: &[u64],
        links: &[Links],
        heads: &mut [u64],
        first_cells: &[AtomicU32],
    ) -> Vec<u32> {
        SCRATCH.with_borrow_mut(|found| {
            let count = accelerated(
                #[inline(always)]
                || {
                    let found = found.as_mut_slice();
                    let (mut count, mut previous) = (0, u32::MAX);
                    for (word, (&bits, links)) in bits.iter().zip(links).enumerate() {
                        let full_quads = bits & bits >> 1 & bits >> 2 & bits >> 3 & links.quads;
                        let known = (bits << 1 & links.to_previous) | (full_quads * 0b1110);
                        let mut new_heads = 0;
                        for bit in ones(bits & !known) {
                            let cell = strip * STRIP_CELLS + word * 64 + bit;
                            let piece = self.of(cell);
                            found[count] = [piece, cell as u32];
                            count += usize::from(piece != previous);
                            new_heads |= u64::from(piece != previous) << bit;
                            previous = piece;
                        }
                        heads[word] = new_heads;
                    }
                    count
                },
            );
            let mut values = vec![0; 1 + count + EXPAND_PADDING];
            for (value, &[piece, cell]) in values[1..].iter_mut().zip(&found[..count]) {
                *value = piece;
                let first = &first_cells[piece as usize];
                if cell < first.load(Relaxed) {
                    first.fetch_min(cell, Relaxed);
                }
            }
            values
        })
    }
}

impl Spans {
    pub fn n_strips(&self) -> usize {
        self.strips.len()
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
            let end = values.len() - EXPAND_PADDING;
            for value in &mut values[1..end] {
                *value = map(*value);
            }
        });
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
