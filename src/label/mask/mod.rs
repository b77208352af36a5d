//! A level's foreground in cube space.

mod plane;
mod smoothing;

use rayon::prelude::*;
use roaring::RoaringBitmap;

pub(crate) use self::plane::Marks;
pub(super) use self::plane::Plane;
use self::smoothing::smooth;
use super::criteria::Criteria;
use crate::cubulation::{BLOCK_KEYS, Layout, STRIP_CELLS, STRIP_WORDS, Strip};
use crate::resources::{Shared, is_alone};
use crate::simd::{COMPACT_PADDING, accelerated};

pub(super) const BLOCK_WORDS: usize = BLOCK_KEYS / 64;

/// Below this many strips, splitting the work costs more than it gains.
const MIN_SHARE: usize = 32;
/// Each share of a level has a bit for every key.
const MOST_SHARES: usize = 4;

/// The set keys, as one roaring container for each block, so that threads never share one.
pub(crate) struct Mask(pub(super) Vec<RoaringBitmap>);

impl Marks {
    /// Smooths the foreground if that is asked for, and returns it in cube space.
    pub fn make_mask(&mut self, layout: &Layout, criteria: &Criteria) -> Mask {
        let Self { foreground, missing, .. } = self;
        if let Some(covered) = &layout.covered {
            for bits in [&mut *foreground, &mut *missing] {
                bits.iter_mut().zip(covered).for_each(|(word, covered)| *word &= covered);
            }
        }
        if criteria.smooths() && foreground.iter().any(|&word| word != 0) {
            smooth(layout, foreground, missing, criteria)
        } else {
            Mask::new(layout, foreground)
        }
    }
}

impl Mask {
    /// The threads that make one together.
    pub(super) fn n_shares(layout: &Layout) -> usize {
        let threads = if is_alone() { 1 } else { rayon::current_num_threads() };
        (layout.strips.len() / MIN_SHARE).clamp(1, threads.min(MOST_SHARES))
    }

    /// The keys of the cells whose bits are set.
    fn new(layout: &Layout, bits: &[u64]) -> Self {
        let strips = &layout.strips;
        let share = strips.len().div_ceil(Self::n_shares(layout));
        let unite = |mut all: Vec<RoaringBitmap>, part: Vec<RoaringBitmap>| {
            all.par_iter_mut().zip(part).shared(256).for_each(|(all, part)| *all |= part);
            all
        };
        let shares = strips.par_chunks(share).zip(bits.par_chunks(share * STRIP_WORDS));
        Self(
            shares
                .map(|(strips, bits)| scatter(strips, bits, layout))
                .reduce_with(unite)
                .unwrap_or_default(),
        )
    }

    fn of_words(layout: &Layout, words: &mut [u64]) -> Self {
        let of_block = |words| container(layout, bytemuck::cast_slice_mut(words));
        Self(words.par_chunks_mut(BLOCK_WORDS).shared(MIN_SHARE).map(of_block).collect())
    }
}

fn scatter(strips: &[Strip], bits: &[u64], layout: &Layout) -> Vec<RoaringBitmap> {
    let mut bytes = vec![0; layout.n_blocks * BLOCK_KEYS / 8];
    let touched = set_keys(strips, bits, &mut bytes);
    let of_block = |(bytes, touched): (&mut [u8], bool)| {
        container(layout, if touched { bytes } else { &mut [] })
    };
    bytes.chunks_mut(BLOCK_KEYS / 8).zip(touched).map(of_block).collect()
}

fn container(layout: &Layout, bytes: &mut [u8]) -> RoaringBitmap {
    if layout.keys_per_cell == 2 {
        set_next_too(bytes);
    }
    RoaringBitmap::from_lsb0_bytes(0, bytes)
}

/// The first keys of the cells whose bits are set, as the words of all blocks.
fn dense(layout: &Layout, bits: &[u64]) -> Vec<u64> {
    let mut words = vec![0; layout.n_blocks * BLOCK_WORDS];
    set_keys(&layout.strips, bits, bytemuck::cast_slice_mut(&mut words));
    words
}

/// Sets the keys of the cells whose bits are set, and says which blocks they may have touched.
fn set_keys(strips: &[Strip], bits: &[u64], bytes: &mut [u8]) -> Vec<bool> {
    let keys = &mut vec![0; STRIP_CELLS + COMPACT_PADDING];
    let mut touched = vec![false; bytes.len() * 8 / BLOCK_KEYS];
    for (strip, bits) in strips.iter().zip(bits.chunks(STRIP_WORDS)) {
        let keys = strip.keys_of(bits, keys);
        accelerated(
            #[inline(always)]
            || set_bits(keys, bytes, &mut touched),
        );
    }
    touched
}

fn set_next_too(bytes: &mut [u8]) {
    let mut carry = 0;
    for eight in bytes.as_chunks_mut().0 {
        let word = u64::from_le_bytes(*eight);
        *eight = (word | word << 1 | carry).to_le_bytes();
        carry = word >> 63;
    }
}

#[inline(always)]
fn set_bits(keys: &[u32], bytes: &mut [u8], touched: &mut [bool]) {
    const LANES: usize = 8;
    let (low, high) =
        keys.iter().fold((u32::MAX, 0), |(low, high), &key| (low.min(key), high.max(key)));
    if low <= high {
        touched[low as usize / BLOCK_KEYS..=high as usize / BLOCK_KEYS].fill(true);
    }
    let mut set = |key: u32| bytes[key as usize / 8] |= 1 << (key % 8);
    // Keys that follow each other often share a byte. Taking them from far apart in turn keeps
    // each write from waiting for the one before.
    let len = keys.len() / LANES;
    let lanes: [&[u32]; LANES] = std::array::from_fn(|lane| &keys[lane * len..][..len]);
    for at in 0..len {
        for lane in lanes {
            set(lane[at]);
        }
    }
    keys[LANES * len..].iter().copied().for_each(set);
}

/// Copies a container's bits to `words`. Its portable serialisation is the only view of them that
/// `roaring` gives, and is several times faster than asking for run after run.
pub(super) fn unpack(mut container: RoaringBitmap, buffer: &mut Vec<u8>, words: &mut [u64]) {
    const HEADER: usize = 16;
    const LARGEST_LIST: u64 = 4096;
    container.remove_run_compression();
    buffer.clear();
    container
        .serialize_into(&mut *buffer)
        .unwrap_or_else(|_| unreachable!("writing to a Vec cannot fail"));
    if container.len() > LARGEST_LIST {
        return bytemuck::cast_slice_mut(words).copy_from_slice(&buffer[HEADER..]);
    }
    words.fill(0);
    for &key in buffer[HEADER..].as_chunks().0 {
        let key = usize::from(u16::from_le_bytes(key));
        words[key / 64] |= 1 << (key % 64);
    }
}
