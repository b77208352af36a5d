//! Finds which components stand over each cell of a strip: their footprints.

/// The cells with one label among 64 in a row.
#[derive(Clone, Copy)]
pub(crate) struct Group {
    pub label: u32,
    /// Counts from the start of the strip.
    pub word: u32,
    pub bits: u64,
}

impl Group {
    fn place(&self) -> u64 {
        u64::from(self.label) << 32 | u64::from(self.word)
    }

    #[inline(always)]
    pub fn cells(&self) -> impl Iterator<Item = usize> + use<> {
        let first = 64 * self.word as usize;
        crate::simd::ones(self.bits).map(move |bit| first + bit)
    }
}

/// Collects the groups of all levels.
#[derive(Default)]
pub(crate) struct Footprints {
    groups: Vec<Group>,
    /// So many at the start are in order and distinct.
    tidy: usize,
}

impl Footprints {
    pub fn add(&mut self, groups: &[Group]) {
        // Components that go through many levels would otherwise take room on each.
        if self.groups.len() + groups.len() > (2 * self.tidy).max(2048) {
            self.tidy_up();
        }
        self.groups.extend_from_slice(groups);
    }

    pub fn bytes(&self) -> usize {
        size_of::<Group>() * self.groups.capacity()
    }

    /// Must follow the last level, before anything is looked up.
    pub fn finish(&mut self) {
        self.tidy_up();
        self.groups.shrink_to_fit();
    }

    fn tidy_up(&mut self) {
        if self.tidy < self.groups.len() {
            // This sort takes advantage of the part that is in order.
            self.groups.sort_by_key(Group::place);
            self.groups.dedup_by(|next, kept| {
                let is_same = next.place() == kept.place();
                kept.bits |= if is_same { next.bits } else { 0 };
                is_same
            });
            self.tidy = self.groups.len();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Each label's groups, by rising labels and cells.
    pub fn by_label(&self) -> impl Iterator<Item = &[Group]> {
        self.groups().chunk_by(|a, b| a.label == b.label)
    }

    pub fn groups(&self) -> &[Group] {
        debug_assert_eq!(self.tidy, self.groups.len());
        &self.groups
    }

    pub fn holds(&self, label: u32, cell: usize) -> bool {
        let place = Group { label, word: (cell / 64) as u32, bits: 0 }.place();
        let found = self.groups().binary_search_by_key(&place, Group::place);
        found.is_ok_and(|at| self.groups[at].bits >> (cell % 64) & 1 == 1)
    }
}
