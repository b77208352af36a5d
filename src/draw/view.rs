//! What there is to see of a step, gathered level by level.

use roaring::RoaringBitmap;

/// The cells in a strip, which are those of one roaring container.
pub(crate) const STRIP: usize = 1 << 16;

/// What to show of a step.
#[derive(Clone, Copy)]
pub(crate) struct Sight {
    /// One level, instead of all from above.
    pub level: Option<usize>,
    /// The only label to show. With 0, none is.
    pub component: Option<u32>,
    pub top_is_first: bool,
}

/// Of all cells, or of one strip of them.
#[derive(Default)]
pub(crate) struct View {
    /// The highest label over each cell.
    pub(super) from_above: Vec<u32>,
    /// The chosen component's cells on each level that was added.
    pub(super) by_level: Vec<RoaringBitmap>,
    /// Of all labels that were added.
    pub highest: u32,
}

impl View {
    /// Adds the next level of the strip that begins at `first_cell`.
    pub fn add_level(&mut self, sight: Sight, level: usize, first_cell: usize, labels: &[u32]) {
        self.from_above.resize(labels.len(), 0);
        self.highest = labels.iter().fold(self.highest, |highest, &label| label.max(highest));
        if sight.level.is_none_or(|chosen| chosen == level) {
            for (top, &label) in self.from_above.iter_mut().zip(labels) {
                let shows = sight.component.map_or(label != 0, |chosen| chosen == label);
                *top = if shows && (*top == 0 || !sight.top_is_first) { label } else { *top };
            }
        }
        if let Some(label) = sight.component {
            let mut chosen = [0; STRIP / 64];
            crate::simd::between(labels, label.max(1), label, &mut chosen);
            let bytes = bytemuck::cast_slice(&chosen);
            self.by_level.push(RoaringBitmap::from_lsb0_bytes(first_cell as u32, bytes));
        }
    }

    /// The cells that the chosen component stands over.
    pub fn footprint(&self) -> RoaringBitmap {
        roaring::MultiOps::union(&self.by_level)
    }

    /// Joins the views of all strips, in order.
    pub fn join(strips: impl Iterator<Item = Self>) -> Self {
        let mut whole = Self::default();
        for strip in strips {
            whole.highest = whole.highest.max(strip.highest);
            whole.from_above.extend(strip.from_above);
            whole.by_level.resize(strip.by_level.len(), RoaringBitmap::new());
            whole.by_level.iter_mut().zip(strip.by_level).for_each(|(all, own)| *all |= own);
        }
        whole
    }
}
