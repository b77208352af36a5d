//! What is known of the cells of one level, while it comes in stretch by stretch.

use std::ops::Range;

/// A bit for each cell. Spare bits are 0.
#[derive(Default)]
pub(crate) struct Marks {
    pub foreground: Vec<u64>,
    /// Empty unless the foreground is to be smoothed.
    pub missing: Vec<u64>,
    /// Empty unless components need a core.
    pub cores: Vec<u64>,
}

impl Marks {
    pub fn of(foreground: Vec<u64>) -> Self {
        Self { foreground, ..Self::default() }
    }

    fn each(&mut self) -> [&mut Vec<u64>; 3] {
        [&mut self.foreground, &mut self.missing, &mut self.cores]
    }
}

#[derive(Default)]
pub(crate) struct Plane {
    marks: Marks,
    cells: usize,
}

impl Plane {
    /// Adds the marks of some cells, and gives up the plane if it is whole.
    pub fn add(&mut self, mut marks: Marks, cells: &Range<usize>, n_cells: usize) -> Option<Marks> {
        let (start, len) = (cells.start, cells.len());
        if len == n_cells {
            return Some(marks);
        }
        for (all, bits) in
            self.marks.each().into_iter().zip(marks.each()).filter(|pair| !pair.1.is_empty())
        {
            if all.is_empty() {
                *all = vec![0; n_cells.div_ceil(64)];
            }
            let (words, shift) = (&mut all[start / 64..], start % 64);
            words.iter_mut().zip(&*bits).for_each(|(word, bits)| *word |= bits << shift);
            if shift > 0 {
                words[1..]
                    .iter_mut()
                    .zip(&*bits)
                    .for_each(|(word, bits)| *word |= bits >> (64 - shift));
            }
        }
        self.cells += len;
        (self.cells == n_cells).then(|| std::mem::take(&mut self.marks))
    }
}
