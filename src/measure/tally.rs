//! Sums for the labels that one strip of cells has met.

use rustc_hash::FxHashMap;

/// The cells in a strip.
pub(crate) const STRIP: usize = 1 << 14;

pub(super) type Tally<T> = FxHashMap<u32, T>;

/// Adds up the parts, in order, into one entry for each of the labels 1 to `count`.
pub(super) fn total<'a, T: Default + Clone + 'a>(
    parts: impl Iterator<Item = (&'a u32, &'a T)>,
    count: usize,
    merge: impl Fn(&mut T, &T),
) -> Vec<T> {
    let mut totals = vec![T::default(); count];
    for (&label, part) in parts {
        merge(&mut totals[label as usize - 1], part);
    }
    totals
}
