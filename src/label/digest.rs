//! A hash of one step's labels that depends on nothing but the label of each cell.
//!
//! Each cell adds a weight, made from its label and its word of 64 cells, times 2 to the power of
//! its place in that word. So all cells of a word with one label can be added at once, in any
//! order.

use crate::mesh::mix;

#[derive(Clone, Copy, Default)]
pub(crate) struct Digest(u128);

impl Digest {
    /// Adds the cells of a word whose `bits` are set. Stored records depend on this arithmetic.
    #[inline(always)]
    pub(super) fn add(&mut self, level: usize, word: usize, label: u32, bits: u64) {
        let weight = mix(mix((level as u64) << 32 | word as u64) ^ u64::from(label)) | 1;
        let bits = if label == 0 { 0 } else { bits };
        self.0 = self.0.wrapping_add(u128::from(weight) * u128::from(bits));
    }

    /// Of the painted labels of the cells from `first_cell` on.
    pub fn of_labels(level: usize, first_cell: usize, labels: &[u32]) -> Self {
        let (mut digest, mut cell) = (Self::default(), first_cell);
        for run in labels.chunk_by(|a, b| a == b) {
            let end = cell + run.len();
            while cell < end && run[0] != 0 {
                let len = (end - cell).min(64 - cell % 64);
                digest.add(level, cell / 64, run[0], u64::MAX >> (64 - len) << (cell % 64));
                cell += len;
            }
            cell = end;
        }
        digest
    }

    pub fn join(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }

    pub fn finish(self) -> u64 {
        mix(mix(self.0 as u64) ^ (self.0 >> 64) as u64)
    }
}
