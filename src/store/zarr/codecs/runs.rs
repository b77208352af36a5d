//! Compresses runs of equal values into an ordinary zstd frame, without writing the values out.
//!
//! zstd's work is to find repeats, and here they are known. A run becomes a few literal bytes and
//! then a match one value back, which leaves only the entropy coding to the library.

use std::cell::Cell;

use self::library::{Compressor, Sequence};

/// The most that a block of a frame may hold.
const BLOCK_BYTES: usize = 128 << 10;
const SHORTEST_MATCH: usize = 4;

thread_local! {
    /// Kept, because making one asks the processor what it can do, which is slow when virtual.
    static COMPRESSOR: Cell<Option<Compressor>> = const { Cell::new(None) };
}

/// The frame of `len` little-endian values. Each run is a place, and the value from there up to the
/// next run; the places rise from 0. `None` if the values hardly compress.
pub(super) fn compress<T: Copy + Into<u64>>(
    runs: &[(u32, T)],
    len: usize,
    level: i32,
) -> Option<Vec<u8>> {
    const { assert!(size_of::<T>() >= SHORTEST_MATCH) };
    let are_inside = runs.first()?.0 == 0 && (runs.last()?.0 as usize) < len;
    if !are_inside || runs.windows(2).fold(false, |any, pair| any | (pair[0].0 >= pair[1].0)) {
        return None;
    }
    let (sequences, literals, n_literals) = describe(runs, len);
    let mut compressor = COMPRESSOR.take().or_else(Compressor::new)?;
    let bytes = len * size_of::<T>();
    // After an error, a compressor is in no defined state.
    let frame = compressor.compress(&sequences, (&literals, n_literals), bytes, level)?;
    COMPRESSOR.set(Some(compressor));
    Some(frame)
}

/// The sequences, a buffer with the literals and room to spare, and the number of literals.
fn describe<T: Copy + Into<u64>>(
    mut runs: &[(u32, T)],
    len: usize,
) -> (Vec<Sequence>, Vec<u8>, usize) {
    let (width, in_block) = (size_of::<T>() as u32, BLOCK_BYTES / size_of::<T>());
    let most = runs.len() + 2 * len.div_ceil(in_block);
    let mut sequences = vec![library::END_OF_BLOCK; most];
    let mut literals = vec![0; most * size_of::<T>() + 16];
    let (mut n_sequences, mut n_literals) = (0, 0);
    for first in (0..len).step_by(in_block) {
        let end = len.min(first + in_block) as u32;
        let count = runs.partition_point(|run| run.0 < end);
        // A block's first value counts as new in all its bytes.
        let (mut start, mut before, mut waiting) = (first as u32, !runs[0].1.into(), 0);
        for (at, &(_, value)) in runs[..count].iter().enumerate() {
            let (value, stop) = (value.into(), runs.get(at + 1).map_or(end, |run| run.0.min(end)));
            // The high bytes that stay as they were are part of the match.
            let new = (8 - ((value ^ before) | 1).leading_zeros() / 8).min(width);
            let bytes = width * (stop - start);
            // For a single value, literals cost less time than a match.
            let has_match = bytes > width;
            let literal = std::hint::select_unpredictable(has_match, new, bytes);
            literals[n_literals..n_literals + 8].copy_from_slice(&value.to_le_bytes());
            sequences[n_sequences] = Sequence {
                offset: width,
                litLength: waiting + new,
                matchLength: bytes - new,
                rep: 0,
            };
            n_literals += literal as usize;
            n_sequences += usize::from(has_match);
            waiting = std::hint::select_unpredictable(has_match, 0, waiting + literal);
            (start, before) = (stop, value);
        }
        sequences[n_sequences] = Sequence { litLength: waiting, ..library::END_OF_BLOCK };
        n_sequences += 1;
        let goes_on = runs.get(count).is_none_or(|next| next.0 > end);
        runs = &runs[count - usize::from(goes_on)..];
    }
    sequences.truncate(n_sequences);
    (sequences, literals, n_literals)
}

#[expect(unsafe_code, reason = "the safe binding of zstd lacks this call")]
mod library {
    use std::ptr::NonNull;

    use zstd::zstd_safe::zstd_sys::{self as sys, ZSTD_cParameter as Setting};

    pub type Sequence = sys::ZSTD_Sequence;

    /// It may still have literals.
    pub const END_OF_BLOCK: Sequence = Sequence { offset: 0, litLength: 0, matchLength: 0, rep: 0 };

    const EXPLICIT_BLOCKS: Setting = Setting::ZSTD_c_experimentalParam11;
    const REUSE_OFFSETS: Setting = Setting::ZSTD_c_experimentalParam19;

    pub struct Compressor(NonNull<sys::ZSTD_CCtx>);

    impl Compressor {
        pub fn new() -> Option<Self> {
            // SAFETY: it takes nothing, and returns a new context or null.
            NonNull::new(unsafe { sys::ZSTD_createCCtx() }).map(Self)
        }

        /// `sequences` must be as [`super::describe`] makes them: zstd trusts them.
        pub(super) fn compress(
            &mut self,
            sequences: &[Sequence],
            (literals, n_literals): (&[u8], usize),
            bytes: usize,
            level: i32,
        ) -> Option<Vec<u8>> {
            let mut frame = Vec::<u8>::with_capacity(n_literals + 5 * sequences.len() + 1024);
            let settings = [
                (Setting::ZSTD_c_compressionLevel, level),
                (Setting::ZSTD_c_minMatch, super::SHORTEST_MATCH as i32),
                // The table for finding matches goes unused.
                (Setting::ZSTD_c_hashLog, 6),
                (EXPLICIT_BLOCKS, 1),
                (REUSE_OFFSETS, 1),
            ];
            let context = self.0.as_ptr();
            // SAFETY: the context is ours alone, and each pointer comes with its buffer's length.
            // Every match has at least four bytes, reaches back no further than its block's first
            // literal, and ends in that block. zstd checks the sums, and has filled `len` bytes.
            unsafe {
                let checked = |code: usize| (sys::ZSTD_isError(code) == 0).then_some(code);
                checked(sys::ZSTD_CCtx_reset(
                    context,
                    sys::ZSTD_ResetDirective::ZSTD_reset_session_only,
                ))?;
                for (setting, value) in settings {
                    checked(sys::ZSTD_CCtx_setParameter(context, setting, value))?;
                }
                let len = checked(sys::ZSTD_compressSequencesAndLiterals(
                    context,
                    frame.as_mut_ptr().cast(),
                    frame.capacity(),
                    sequences.as_ptr(),
                    sequences.len(),
                    literals.as_ptr().cast(),
                    n_literals,
                    literals.len(),
                    bytes,
                ))?;
                frame.set_len(len);
            }
            Some(frame)
        }
    }

    impl Drop for Compressor {
        fn drop(&mut self) {
            // SAFETY: the context came from `ZSTD_createCCtx`, and is not used again.
            unsafe { sys::ZSTD_freeCCtx(self.0.as_ptr()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the runs could be compressed. If so, they must decode to the painted values.
    fn round_trip<T: bytemuck::Pod + Into<u64>>(runs: &[(u32, T)], len: usize) -> bool {
        let mut painted = Vec::new();
        for (at, &(_, value)) in runs.iter().enumerate() {
            painted.resize(runs.get(at + 1).map_or(len, |next| next.0 as usize), value);
        }
        let decoded = compress(runs, len, 1).map(|frame| zstd::decode_all(&frame[..]).unwrap());
        decoded.inspect(|bytes| assert!(bytes == bytemuck::cast_slice::<T, u8>(&painted))).is_some()
    }

    #[test]
    fn frames_decode_to_the_painted_values() {
        let (mut random, mut compressed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..300 {
            let len = [1, 2, 100, 32_767, 32_768, 32_769, 65_536, 100_000][random.usize(..8)];
            let (longest, bits) =
                ([1, 2, 4, 30, 32_768, 200_000][random.usize(..6)], random.u32(..64));
            let (mut runs, mut place) = (Vec::new(), 0);
            while (place as usize) < len {
                runs.push((place, u64::from(random.bool()) * (random.u64(..) >> bits)));
                place += if random.bool() { longest } else { random.u32(1..=longest) };
            }
            let narrow: Vec<_> =
                runs.iter().map(|&(at, value)| (at, (value >> 32) as u32)).collect();
            compressed +=
                usize::from(round_trip(&runs, len)) + usize::from(round_trip(&narrow, len));
        }
        assert!(compressed > 400, "only {compressed} frames were made");
    }

    #[test]
    fn runs_out_of_order_are_refused() {
        for runs in [&[][..], &[(1, 7u32)], &[(0, 1), (5, 2), (5, 3)], &[(0, 1), (100, 2)]] {
            assert_eq!(compress(runs, 100, 1), None);
        }
    }
}
