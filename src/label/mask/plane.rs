//! The foreground of one level, while it comes in stretch by stretch.

#[derive(Default)]
pub(crate) struct Plane {
    bits: Vec<u64>,
    cells: usize,
}

impl Plane {
    pub fn is_empty(&self) -> bool {
        self.cells == 0
    }

    /// Adds the bits of `len` cells from `start` on, and gives up the plane if it is whole.
    pub fn add(
        &mut self,
        bits: Vec<u64>,
        start: usize,
        len: usize,
        n_cells: usize,
    ) -> Option<Vec<u64>> {
        if len == n_cells {
            return Some(bits);
        }
        if self.bits.is_empty() {
            self.bits = vec![0; n_cells.div_ceil(64)];
        }
        let (words, shift) = (&mut self.bits[start / 64..], start % 64);
        words.iter_mut().zip(&bits).for_each(|(word, bits)| *word |= bits << shift);
        if shift > 0 {
            words[1..].iter_mut().zip(&bits).for_each(|(word, bits)| *word |= bits >> (64 - shift));
        }
        self.cells += len;
        (self.cells == n_cells).then(|| std::mem::take(&mut self.bits))
    }
}
