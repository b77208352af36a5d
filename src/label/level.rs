//! Finds one level's pieces, and which foreground cell is in which.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;

use super::block::Blocks;
use super::mask::{Marks, Mask};
use super::spans::Spans;
use crate::cubulation::{
    BLOCK_KEYS, Connectivity, Layout, Links, STRIP_CELLS, STRIP_WORDS, SeamEntry, Strip,
};
use crate::resources::Shared;
use crate::simd::{COMPACT_PADDING, EXPAND_PADDING, accelerated, between, ones, thin};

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
    /// Pieces that have a cell of a core, some of them more than once.
    pub(super) with_cores: Vec<u32>,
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
        layout.n_blocks * BLOCK_KEYS * (4 + Mask::n_shares(layout)) / 8
            + (4 + 2 * layout.keys_per_cell as usize) * set
            + 12 * set.min(layout.n_cells() / 2)
    }

    /// What it holds, and what numbering its pieces will take on top of that.
    pub fn bytes_until_numbered(&self) -> usize {
        self.spans.bytes() + 8 * (self.joins.len() + self.with_cores.len()) + 44 * self.sizes.len()
    }

    /// `mask` is the foreground of the marks in cube space.
    pub fn new(layout: &Layout, marks: Marks, mask: Mask, connectivity: Connectivity) -> Self {
        let Marks { foreground, cores, .. } = marks;
        if mask.0.iter().all(roaring::RoaringBitmap::is_empty) {
            return Self::default();
        }
        let contacts = layout.contacts(connectivity);
        let mut blocks = Blocks::label(mask.0, connectivity);
        let mut sizes = std::mem::take(&mut blocks.sizes);
        if layout.keys_per_cell == 2 {
            for size in &mut sizes {
                *size /= 2;
            }
        }
        let joins = joins(&blocks, &contacts.seam_entries, &foreground);
        let first_cells: Vec<_> = sizes.iter().map(|_| AtomicU32::new(u32::MAX)).collect();
        let mut heads = vec![0; foreground.len()];
        let words = foreground.par_chunks(STRIP_WORDS).zip(heads.par_chunks_mut(STRIP_WORDS));
        let strips = layout.strips.par_iter().zip(&contacts.links).zip(words).enumerate().shared(4);
        let strips = strips
            .map(|(at, ((strip, links), (bits, heads)))| {
                spans(&blocks, at, strip, links, bits, heads, &first_cells)
            })
            .collect();
        let first_cells = first_cells.into_iter().map(AtomicU32::into_inner).collect();
        let (spans, mut with_cores) = (Spans { foreground, heads, strips }, Vec::new());
        for (strip, cores) in cores.chunks(STRIP_WORDS).enumerate() {
            spans.for_each_group(strip, |word, piece, bits| {
                if bits & cores[word] != 0 && with_cores.last() != Some(&piece) {
                    with_cores.push(piece);
                }
            });
        }
        Self { spans, sizes, first_cells, joins, with_cores }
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
        .shared(8)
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
    number: usize,
    strip: &Strip,
    links: &[Links],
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
