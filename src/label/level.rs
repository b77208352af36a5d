//! One level's pieces, and the spans that say which foreground cell is in which.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

use super::Mask;
use super::block::Blocks;
use super::digest::Digest;
use crate::cubulation::{
    BLOCK_KEYS, Connectivity, Layout, Links, STRIP_CELLS, STRIP_WORDS, SeamEntry, Strip,
};
use crate::simd::{
    COMPACT_PADDING, EXPAND_PADDING, accelerated, between, expand, ones, rank, thin,
};

/// A level labelled on its own. One without foreground holds nothing.
#[derive(Default)]
pub(crate) struct Level {
    pub(super) spans: Spans,
    /// The cells in each piece.
    pub(super) sizes: Vec<u32>,
    /// For each piece, a number that sorts as its lowest cell does.
    pub(super) first_cells: Vec<u32>,
    /// Pieces that meet at a seam.
    pub(super) joins: Vec<[u32; 2]>,
}

#[derive(Default)]
pub(super) struct Spans {
    foreground: Vec<u64>,
    /// The first cell of each span.
    heads: Vec<u64>,
    /// For each strip: a blank, one value for each span, and padding, or else nothing. The values
    /// are pieces until the step is numbered, and labels after.
    strips: Vec<Vec<u32>>,
}

impl Level {
    /// The most memory that labelling this foreground can take.
    pub fn peak_bytes(layout: &Layout, foreground: &[u64]) -> usize {
        let set: usize = accelerated(
            #[inline(always)]
            || foreground.iter().map(|word| word.count_ones() as usize).sum(),
        );
        // The mask and the tables of the blocks; a span for each set cell, and a run and a piece
        // for each unless that would leave no gaps between them.
        layout.n_blocks * BLOCK_KEYS * 5 / 8 + 6 * set + 12 * set.min(layout.n_cells() / 2)
    }

    /// What it holds, and what numbering its pieces will take on top of that.
    pub fn bytes_until_numbered(&self) -> usize {
        self.spans.bytes() + 8 * self.joins.len() + 44 * self.sizes.len()
    }

    /// Labels the cells whose bits are set in `foreground`.
    pub fn new(layout: &Layout, mut foreground: Vec<u64>, connectivity: Connectivity) -> Self {
        if let Some(covered) = &layout.covered {
            foreground.iter_mut().zip(covered).for_each(|(word, covered)| *word &= covered);
        }
        let mask = Mask::new(layout, &foreground);
        Self::of_mask(layout, foreground, mask, connectivity)
    }

    /// The same, from the foreground and its mask.
    pub fn of_mask(
        layout: &Layout,
        foreground: Vec<u64>,
        mask: Mask,
        connectivity: Connectivity,
    ) -> Self {
        if mask.0.iter().all(roaring::RoaringBitmap::is_empty) {
            return Self::default();
        }
        let (contacts, (blocks, sizes)) =
            (layout.contacts(connectivity), Blocks::label(mask.0, connectivity));
        let joins = joins(&blocks, &contacts.seam_entries, &foreground);
        let first_cells: Vec<_> = sizes.iter().map(|_| AtomicU32::new(u32::MAX)).collect();
        let mut heads = vec![0; foreground.len()];
        let words = foreground.par_chunks(STRIP_WORDS).zip(heads.par_chunks_mut(STRIP_WORDS));
        let strips =
            layout.strips.par_iter().zip(&contacts.links).zip(words).enumerate().with_min_len(4);
        let strips = strips
            .map(|(at, ((strip, links), (bits, heads)))| {
                spans(&blocks, (at, strip, links), bits, heads, &first_cells)
            })
            .collect();
        let first_cells = first_cells.into_iter().map(AtomicU32::into_inner).collect();
        Self { spans: Spans { foreground, heads, strips }, sizes, first_cells, joins }
    }
}

/// The pairs of pieces that meet at seams.
fn joins(blocks: &Blocks, entries: &[SeamEntry], foreground: &[u64]) -> Vec<[u32; 2]> {
    const BATCH: usize = 2048;
    let is_set =
        |entry: &SeamEntry| foreground[entry.cell as usize / 64] >> (entry.cell % 64) & 1 == 1;
    let of_batch = |first: usize| {
        accelerated(
            #[inline(always)]
            || {
                let batch = &entries[first..entries.len().min(first + BATCH - 1)];
                let (mut pieces, mut groups, mut count) = ([0; BATCH], [0; BATCH], 0);
                // A group may have begun in the batch before.
                let begun = entries[..first]
                    .iter()
                    .rev()
                    .take_while(|entry| entry.group == batch[0].group)
                    .find(|entry| is_set(entry));
                if let Some(entry) = begun {
                    (pieces[0], groups[0], count) = (entry.key, entry.group, 1);
                }
                for entry in batch {
                    (pieces[count % BATCH], groups[count % BATCH]) = (entry.key, entry.group);
                    count += usize::from(is_set(entry));
                }
                blocks.name_pieces(&mut pieces[..count]);
                let (mut joins, mut latest) = (Vec::new(), [0; 2]);
                for (pair, groups) in pieces[..count].windows(2).zip(groups.windows(2)) {
                    let join = [pair[0].min(pair[1]), pair[0].max(pair[1])];
                    if (groups[0] == groups[1]) & (pair[0] != pair[1]) & (join != latest) {
                        joins.push(join.map(|name| blocks.number(name)));
                        latest = join;
                    }
                }
                joins
            },
        )
    };
    (0..entries.len())
        .into_par_iter()
        .step_by(BATCH - 1)
        .with_min_len(8)
        .map(of_batch)
        .collect::<Vec<_>>()
        .concat()
}

thread_local! {
    static SCRATCH: RefCell<[Vec<u32>; 2]> =
        RefCell::new([(); 2].map(|()| vec![0; STRIP_CELLS + COMPACT_PADDING]));
}

/// Finds the heads of one strip's spans, returns the spans' pieces, and lowers those pieces' first
/// cells.
fn spans(
    blocks: &Blocks,
    (number, strip, links): (usize, &Strip, &[Links]),
    bits: &[u64],
    heads: &mut [u64],
    first_cells: &[AtomicU32],
) -> Vec<u32> {
    SCRATCH.with_borrow_mut(|[names, differences]| {
        accelerated(
            #[inline(always)]
            || {
                strip.find_breaks(links, bits, heads);
                let names = strip.keys_of(heads, names);
                if names.is_empty() {
                    return Vec::new();
                }
                blocks.name_pieces(names);
                differences[0] = 1;
                for (difference, (name, previous)) in
                    differences[1..].iter_mut().zip(names[1..].iter().zip(&*names))
                {
                    *difference = name ^ previous;
                }
                let mut changes = [0; STRIP_WORDS + 2];
                between(&differences[..names.len()], 1, u32::MAX, &mut changes);
                thin(heads, &changes);

                let count: u32 = changes.iter().map(|word| word.count_ones()).sum();
                let (mut values, mut span) = (vec![0; 1 + count as usize + EXPAND_PADDING], 0);
                for (names, changes) in names.chunks(64).zip(changes) {
                    for bit in ones(changes) {
                        let (piece, order) =
                            (blocks.number(names[bit]), (number * STRIP_CELLS + span) as u32);
                        span += 1;
                        values[span] = piece;
                        if order < first_cells[piece as usize].load(Relaxed) {
                            first_cells[piece as usize].fetch_min(order, Relaxed);
                        }
                    }
                }
                values
            },
        )
    })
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
