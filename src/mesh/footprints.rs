//! Finds which components stand over each cell: their footprints.

/// Collects the labels met in each of a range of columns, level by level.
pub(crate) struct Columns {
    latest: Vec<u32>,
    /// Labels that a column has had and left, with the column.
    earlier: Vec<[u32; 2]>,
    tidy_at: usize,
}

/// The distinct labels in each of a range of columns.
pub(crate) struct Footprints {
    starts: Vec<u32>,
    labels: Vec<u32>,
}

impl Columns {
    pub fn new(n_cells: usize) -> Self {
        Self { latest: vec![0; n_cells], earlier: Vec::new(), tidy_at: 16 * n_cells }
    }

    pub fn add_level(&mut self, labels: &[u32]) {
        crate::simd::accelerated(
            #[inline(always)]
            || {
                for (word, (labels, latest)) in
                    labels.chunks(64).zip(self.latest.chunks_mut(64)).enumerate()
                {
                    let (mut replaced, mut before) = ([0; 64], [0; 64]);
                    for (at, (&label, latest)) in labels.iter().zip(latest).enumerate().take(64) {
                        replaced[at] = u8::from((label != 0) & (*latest != 0) & (label != *latest));
                        before[at] = *latest;
                        *latest = if label == 0 { *latest } else { label };
                    }
                    for at in crate::simd::ones(crate::simd::pack(&replaced)) {
                        self.earlier.push([(word * 64 + at) as u32, before[at]]);
                    }
                }
            },
        );
        // Columns that go back and forth between labels would otherwise grow with the levels.
        if self.earlier.len() > self.tidy_at {
            self.earlier.sort_unstable();
            self.earlier.dedup();
            self.tidy_at = self.tidy_at.max(2 * self.earlier.len());
        }
    }

    /// What it holds, and what its footprints will.
    pub fn bytes(&self) -> usize {
        12 * (self.latest.len() + self.earlier.capacity())
    }

    pub fn finish(self) -> Footprints {
        // Chains each column's earlier labels, which sorts them by column in linear time.
        let mut newest = vec![u32::MAX; self.latest.len()];
        let mut chained = self.earlier;
        for (at, entry) in chained.iter_mut().enumerate() {
            entry[0] = std::mem::replace(&mut newest[entry[0] as usize], at as u32);
        }
        let mut starts = Vec::with_capacity(self.latest.len() + 1);
        let mut labels = Vec::new();
        for (&latest, mut next) in self.latest.iter().zip(newest) {
            let start = labels.len();
            starts.push(start as u32);
            if latest != 0 {
                labels.push(latest);
            }
            while let Some(&[older, label]) = chained.get(next as usize) {
                if !labels[start..].contains(&label) {
                    labels.push(label);
                }
                next = older;
            }
        }
        starts.push(labels.len() as u32);
        Footprints { starts, labels }
    }
}

impl Footprints {
    /// The columns that have labels, with those labels.
    pub fn occupied(&self) -> impl Iterator<Item = (usize, &[u32])> {
        (0..self.starts.len() - 1)
            .map(|cell| (cell, self.at(cell)))
            .filter(|(_, labels)| !labels.is_empty())
    }

    #[inline]
    pub fn at(&self, cell: usize) -> &[u32] {
        &self.labels[self.starts[cell] as usize..self.starts[cell + 1] as usize]
    }
}
