//! The sizes of components and the statistics of variables, within one strip of cells.

use super::tally::{STRIP, Tally};
use crate::mesh::{Footprints, Group};
use crate::simd::{accelerated, between, pack};

/// In hash tables that may be less than half full.
const BYTES_PER_LABEL: usize = 500;

#[derive(Clone, Copy)]
pub(crate) struct Volume {
    pub cells: u64,
    pub levels: [u32; 2],
}

impl Default for Volume {
    fn default() -> Self {
        Self { cells: 0, levels: [u32::MAX, 0] }
    }
}

impl Volume {
    pub(super) fn merge(&mut self, other: &Self) {
        self.cells += other.cells;
        self.levels = [self.levels[0].min(other.levels[0]), self.levels[1].max(other.levels[1])];
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub least: f64,
    pub most: f64,
    pub integral: f64,
    pub area: f64,
}

impl Default for Summary {
    fn default() -> Self {
        Self { least: f64::INFINITY, most: f64::NEG_INFINITY, integral: 0.0, area: 0.0 }
    }
}

impl Summary {
    /// Counts a layer between two heights. One that is missing makes the volume unknown.
    #[inline(always)]
    pub fn add_layer(&mut self, [a, b]: [f64; 2], area: f64) {
        self.merge(&Self { least: a.min(b), most: a.max(b), integral: (a - b).abs() * area, area });
    }

    #[inline(always)]
    pub fn add(&mut self, value: f64, area: f64) {
        if !value.is_nan() {
            self.merge(&Self { least: value, most: value, integral: value * area, area });
        }
    }

    #[inline(always)]
    pub(super) fn merge(&mut self, other: &Self) {
        self.least = if other.least < self.least { other.least } else { self.least };
        self.most = if other.most > self.most { other.most } else { self.most };
        self.integral += other.integral;
        self.area += other.area;
    }
}

/// What a strip has seen of the levels that have passed it.
pub(crate) struct StripSums {
    pub(super) footprints: Footprints,
    pub(super) volumes: Tally<Volume>,
    /// For each variable.
    pub(super) summaries: Vec<Tally<Summary>>,
}

/// The foreground of one level of a strip, by label.
pub(crate) struct Groups(Vec<Group>);

impl StripSums {
    pub fn new(n_variables: usize) -> Self {
        Self {
            footprints: Footprints::default(),
            volumes: Tally::default(),
            summaries: vec![Tally::default(); n_variables],
        }
    }

    /// Returns `None` for a level without foreground.
    pub fn add_labels(&mut self, level: usize, labels: &[u32]) -> Option<Groups> {
        let groups = Some(group_by_label(labels)).filter(|groups| !groups.is_empty())?;
        self.footprints.add(&groups);
        for same in groups.chunk_by(|a, b| a.label == b.label) {
            let cells = same.iter().map(|group| u64::from(group.bits.count_ones())).sum();
            let volume = Volume { cells, levels: [level as u32; 2] };
            self.volumes.entry(same[0].label).or_default().merge(&volume);
        }
        Some(Groups(groups))
    }

    /// Counts one level of a variable in the components' own cells there, which are `groups`, or
    /// else in their footprints. After that, no labels may be added.
    #[inline(always)]
    pub fn add(
        &mut self,
        variable: usize,
        groups: Option<&Groups>,
        add: impl Fn(&mut Summary, usize),
    ) {
        if groups.is_none() {
            self.footprints.finish();
        }
        let groups = groups.map_or_else(|| self.footprints.groups(), |groups| &groups.0);
        let summaries = &mut self.summaries[variable];
        accelerated(
            #[inline(always)]
            || {
                for same in groups.chunk_by(|a, b| a.label == b.label) {
                    let mut summary = Summary::default();
                    for group in same {
                        for cell in group.cells() {
                            add(&mut summary, cell);
                        }
                    }
                    summaries.entry(same[0].label).or_default().merge(&summary);
                }
            },
        );
    }

    pub fn highest_label(&self) -> usize {
        self.volumes.keys().max().map_or(0, |&label| label as usize)
    }

    pub fn n_labels(&self) -> usize {
        self.volumes.len()
    }

    /// What it holds, and what finding the shapes of its labels will take.
    pub fn bytes(&self) -> usize {
        self.footprints.bytes()
            + self.volumes.len() * (BYTES_PER_LABEL + 100 * self.summaries.len())
    }
}

fn group_by_label(labels: &[u32]) -> Vec<Group> {
    let (mut foreground, mut groups) = ([0; STRIP / 64], Vec::with_capacity(STRIP / 32));
    between(labels, 1, u32::MAX, &mut foreground);
    accelerated(
        #[inline(always)]
        || {
            for (word, (labels, mut left)) in labels.chunks(64).zip(foreground).enumerate() {
                while left != 0 {
                    let (label, mut is_same) = (labels[left.trailing_zeros() as usize], [0; 64]);
                    match <&[u32; 64]>::try_from(labels) {
                        Ok(whole) => {
                            (0..64).for_each(|at| is_same[at] = u8::from(whole[at] == label));
                        }
                        Err(_) => is_same
                            .iter_mut()
                            .zip(labels)
                            .for_each(|(flag, &other)| *flag = u8::from(other == label)),
                    }
                    let bits = pack(&is_same);
                    groups.push(Group { label, word: word as u32, bits });
                    left &= !bits;
                }
            }
        },
    );
    groups
}
