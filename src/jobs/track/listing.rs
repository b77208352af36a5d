//! Turns tiles of labels into runs, and compares each step with its partners.

use std::sync::Arc;

use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::placing::Placing;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::label::Run;
use crate::output::labels::LabelStore;
use crate::output::tracks::Listed;
use crate::output::{Finished, Record};
use crate::pipeline::{Computation, Tile};
use crate::resources::{Charge, Shared};
use crate::store::view;
use crate::track::{Centres, Contacts, Meeting, Places, Rules, Runs, Scene, runs_of};

/// For each label: its size, its overlaps while they are counted, and its track.
const LABEL_BYTES: usize = 80;
/// With a grid also its centre, its velocities and its votes.
const PLACED_BYTES: usize = 600;

pub(super) struct Listing<'a> {
    labels: &'a LabelStore,
    /// With the first step that is to be compared with its partners, if any is.
    pairing: Option<(&'a Rules, usize)>,
    placing: Option<&'a Placing>,
    /// The steps that may still be partners.
    held: Mutex<FxHashMap<usize, Listed>>,
    /// By the earlier and the later step.
    meetings: Mutex<FxHashMap<[usize; 2], Meeting>>,
    control: &'a Control,
}

pub(super) struct OpenStep {
    step: usize,
    /// For each level, the runs of its stretches.
    stretches: Mutex<(Vec<Vec<Vec<Run>>>, Charge)>,
}

impl<'a> Listing<'a> {
    pub fn new(
        labels: &'a LabelStore,
        pairing: Option<(&'a Rules, usize)>,
        placing: Option<&'a Placing>,
        control: &'a Control,
    ) -> Self {
        let (held, meetings) = Default::default();
        Self { labels, pairing, placing, held, meetings, control }
    }

    fn places(&self) -> Result<Option<&'a Places>> {
        self.placing.map(Placing::places).transpose()
    }

    /// To be asked of each step in order. `None` for one that was read only to be a partner.
    pub fn contacts(&self, step: usize, runs: &Runs) -> Option<Contacts> {
        let (rules, _) = self.pairing.filter(|&(_, first)| step >= first)?;
        let window = rules.window(step);
        if rules.window(step + 1).start > window.start {
            self.held.lock().remove(&window.start);
        }
        let with = |partner| self.meetings.lock().remove(&[partner, step]).unwrap_or_default();
        Some(Contacts {
            sizes: runs.sizes.clone(),
            meetings: rules.partners(step).map(with).collect(),
        })
    }

    /// Of two steps, the one that is finished second finds their overlaps.
    fn compare(&self, step: usize, listed: &Listed, places: Option<&Places>) {
        let Some((rules, first)) = self.pairing else { return };
        let later = (1..=rules.bridge + 1).map(|lag| step + lag * rules.stride);
        let later = later.filter(|&later| rules.partners(later).any(|partner| partner == step));
        let pairs = rules
            .partners(step)
            .map(|earlier| [earlier, step])
            .chain(later.map(|later| [step, later]));
        let ready: Vec<_> = {
            let mut held = self.held.lock();
            held.insert(step, listed.clone());
            let both = |pair: [usize; 2]| {
                Some((pair, held.get(&pair[0])?.clone(), held.get(&pair[1])?.clone()))
            };
            pairs.filter(|pair| pair[1] >= first).filter_map(both).collect()
        };
        ready.into_par_iter().shared(1).for_each(|(pair, earlier, later)| {
            let meeting = rules.meeting(pair, [&earlier.0, &later.0], places);
            self.meetings.lock().insert(pair, meeting);
        });
    }

    /// Adds to a shortage of memory what the other partners will take, if they are like these.
    fn for_all_partners(&self, mut error: Error, bytes: usize) -> Error {
        if let (Error::Memory { needed, .. }, Some((rules, _))) = (&mut error, self.pairing) {
            let lacking =
                (rules.window(usize::MAX).len() + 2).saturating_sub(self.held.lock().len());
            *needed += (lacking * bytes) as u64;
        }
        error
    }
}

impl Computation for Listing<'_> {
    type State = OpenStep;
    type Outcome = Listed;

    fn prepare(&self) -> Result<()> {
        self.places().map(drop)
    }

    fn reads(&self, step: usize) -> bool {
        self.labels.progress.counts[step] > 0 && self.labels.progress.is_final(step)
    }

    fn begin(&self, step: usize) -> OpenStep {
        let levels = vec![Vec::new(); self.labels.field.axes.n_levels()];
        OpenStep { step, stretches: Mutex::new((levels, self.control.ledger.nothing())) }
    }

    fn add(&self, steps: &[OpenStep], tile: Tile) -> Result<()> {
        let rows = (0..steps.len() * tile.rows.len()).into_par_iter();
        rows.shared((1 << 20) / tile.cells.len() + 1).try_for_each(|row| {
            let (number, level) = (row / tile.rows.len(), tile.rows.start + row % tile.rows.len());
            let labels = tile.row(0, number, level, &tile.cells);
            self.labels.check_absent(steps[number].step, labels.absent.as_deref())?;
            let runs = runs_of(tile.cells.start, &view(&labels.stored));
            let (levels, charge) = &mut *steps[number].stretches.lock();
            let bytes = charge.bytes() + size_of::<Run>() * runs.capacity();
            levels[level].push(runs);
            charge.set(bytes).map_err(|error| self.for_all_partners(error, bytes))
        })
    }

    fn finish(&self, open: OpenStep) -> Result<(Finished, Listed)> {
        let (OpenStep { step, stretches }, labels) = (open, self.labels);
        let (levels, mut charge) = stretches.into_inner();
        let mut runs = Runs::join(levels, labels.field.axes.n_cells());
        let highest = runs.highest();
        if labels.is_counted
            && self.reads(step)
            && i64::from(highest) != labels.progress.counts[step]
        {
            return Err(labels.miscounted(step));
        }
        let each = LABEL_BYTES + self.placing.map_or(0, |_| PLACED_BYTES);
        let bytes = runs.bytes() + each * highest as usize;
        charge.set(bytes).map_err(|error| self.for_all_partners(error, bytes))?;
        runs.count_sizes(highest);
        if labels.is_counted && runs.sizes[1..].contains(&0) {
            return Err(labels.miscounted(step));
        }
        let places = self.places()?;
        let centres = places.map_or_else(Centres::default, |places| places.centres(&runs));
        let listed = Arc::new((Scene { runs, centres }, charge));
        self.compare(step, &listed, places);
        Ok((Finished::new(step, highest, Record::default()), listed))
    }
}
