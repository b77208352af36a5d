//! Moves a level's foreground from cell order to cube space.

use std::cell::RefCell;

use rayon::prelude::*;
use roaring::RoaringBitmap;

use crate::cubulation::{BLOCK_KEYS, Layout};
use crate::simd::{accelerated, ones};

const BLOCK_WORDS: usize = BLOCK_KEYS / 64;

/// Below this many words of cells, splitting the work costs more than it gains.
const MIN_SHARE: usize = 1 << 13;

thread_local! {
    /// All zero between calls.
    static SCRATCH: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

/// The keys of the cells whose bits are set.
pub(crate) fn cube_mask(layout: &Layout, bits: &[u64]) -> RoaringBitmap {
    let share = bits.len().div_ceil(rayon::current_num_threads()).max(MIN_SHARE);
    let shares = bits.par_chunks(share).zip(layout.keys.par_chunks(share * 64));
    shares
        .map(|(bits, keys)| scatter(bits, keys, layout.n_blocks))
        .reduce(RoaringBitmap::new, |a, b| a | b)
}

fn scatter(bits: &[u64], keys: &[u32], n_blocks: usize) -> RoaringBitmap {
    let mut words = SCRATCH.take();
    if words.len() < n_blocks * BLOCK_WORDS {
        words = vec![0; n_blocks * BLOCK_WORDS];
    }
    let mut touched = vec![false; n_blocks];
    let blocks = &mut words.as_chunks_mut::<BLOCK_WORDS>().0[..n_blocks];
    accelerated(
        #[inline(always)]
        || {
            let (blocks, touched) = (&mut *blocks, &mut touched[..n_blocks]);
            for (&word, keys) in bits.iter().zip(keys.chunks(64)) {
                for bit in ones(word) {
                    let key = keys[bit] as usize;
                    blocks[key / BLOCK_KEYS][key % BLOCK_KEYS / 64] |= (1u64 << (key % 64)).to_le();
                    touched[key / BLOCK_KEYS] = true;
                }
            }
        },
    );
    let mut mask = RoaringBitmap::new();
    let mut first = 0;
    for stretch in touched.chunk_by(|a, b| a == b) {
        if stretch[0] {
            let words = blocks[first..first + stretch.len()].as_flattened_mut();
            mask |= RoaringBitmap::from_lsb0_bytes(
                (first * BLOCK_KEYS) as u32,
                bytemuck::cast_slice(words),
            );
            words.fill(0);
        }
        first += stretch.len();
    }
    SCRATCH.set(words);
    mask
}
