//! Undoes the shuffle filter of HDF5 and numcodecs, which stores all first bytes first.

/// Bytes after the last whole element stay where they are, as in HDF5.
pub(super) fn unshuffle(shuffled: &[u8], size: usize) -> Vec<u8> {
    let count = shuffled.len() / size.max(1);
    let (planes, rest) = shuffled.split_at(count * size);
    let mut bytes = match size {
        _ if count == 0 => planes.to_vec(),
        2 => interleave::<2>(planes),
        4 => interleave::<4>(planes),
        8 => interleave::<8>(planes),
        _ => (0..planes.len()).map(|at| planes[at % size * count + at / size]).collect(),
    };
    bytes.extend_from_slice(rest);
    bytes
}

fn interleave<const SIZE: usize>(planes: &[u8]) -> Vec<u8> {
    let count = planes.len() / SIZE;
    let mut elements = vec![[0; SIZE]; count];
    crate::simd::accelerated(
        #[inline(always)]
        || {
            let planes: [&[u8]; SIZE] = std::array::from_fn(|at| &planes[at * count..][..count]);
            for (at, element) in elements[..count].iter_mut().enumerate() {
                for (byte, plane) in element.iter_mut().zip(planes) {
                    *byte = plane[at];
                }
            }
        },
    );
    elements.into_flattened()
}
