//! Reads stored labels back: to find the steps that are damaged, and to make the bookkeeping again
//! of those that cannot be labelled again.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::selection::Selector;
use crate::control::WarningKind;
use crate::error::Result;
use crate::jobs::run::Spread;
use crate::jobs::tasks::Phase;
use crate::label::Digest;
use crate::output::labels::{LabelStore, LabelWriter};
use crate::output::{Finished, Flag, Journal, Progress, Record};
use crate::pipeline::{Computation, Source, Tile};
use crate::store::{Store, view};

pub(super) struct Mender<'a> {
    pub selector: &'a Selector<'a>,
    pub writer: &'a LabelWriter<'a>,
    pub progress: &'a Progress,
    /// Rising steps that are labelled from whatever their input holds.
    pub redone: &'a [usize],
}

pub(super) struct Mending {
    /// Done steps whose labels are damaged, and can be made again.
    pub damaged: Vec<usize>,
    /// Those that cannot.
    pub lost: Vec<usize>,
    /// All steps that will never be final, rising.
    pub gaps: Vec<usize>,
    pub has_written: bool,
}

impl Mender<'_> {
    pub fn mend(&self) -> Result<Mending> {
        let (&Self { selector, writer, progress, .. }, run) = (self, self.selector.run);
        let (variables, records) = (selector.variables, &progress.records);
        let journal = Journal::new(writer, progress, &run.control);
        let stranded = selector.gone_among(&self.unconfirmed()?, progress)?;
        let is_to_read = |&step: &usize| {
            if !progress.is_done(step) {
                let may_be_sound = !progress.is_gap(step)
                    || progress.provisional.contains(&step)
                    || progress.listed_missing.contains(&step);
                return stranded.contains(&step) && (selector.compares_all || may_be_sound);
            }
            let lacks_record = writer.has_records() && !records.get(step).is(Flag::Known);
            run.asked.contains(&step) && (selector.compares_all || lacks_record)
        };
        let steps: Vec<usize> = self.steps().filter(is_to_read).collect();
        steps.iter().try_for_each(|&step| journal.put_back(step))?;
        let mut sound = self.read_back(&steps)?;
        let is_sound = |step: &usize| sound.binary_search_by_key(step, |done| done.step).is_ok();

        let damaged: Vec<usize> = steps
            .iter()
            .copied()
            .filter(|step| progress.is_done(*step) && !is_sound(step))
            .collect();
        let hopeless = selector.gone_among(&damaged, progress)?;
        let (lost, damaged): (Vec<_>, Vec<_>) =
            damaged.into_iter().partition(|step| hopeless.contains(step));
        run.warn_of(WarningKind::Storage, &damaged, |steps| {
            format!("the stored labels of {steps} were lost or damaged, and are written again")
        });
        let recounted: Vec<usize> = stranded.iter().copied().filter(is_sound).collect();
        run.warn_of(WarningKind::Storage, &recounted, |steps| {
            format!("the input of {steps} is gone, so they are counted again from their labels")
        });
        let is_provisional = |step: &usize| progress.provisional.contains(step);
        let done_in_part: Vec<usize> =
            self.steps().filter(|step| is_provisional(step) && progress.is_done(*step)).collect();
        let abandoned = selector.gone_among(&done_in_part, progress)?;
        let is_gap = |step: &usize| {
            // Without an earlier result, input without chunks may just be all fill values.
            let had_result = records.get(*step).is(Flag::Known) || progress.is_shown(*step);
            let is_gone = variables.is_gone(*step) || (had_result && stranded.contains(step));
            let is_final = progress.is_final(*step)
                || (recounted.binary_search(step).is_ok() && !is_provisional(step));
            (is_gone && !is_final) || hopeless.contains(step) || abandoned.contains(step)
        };
        let gaps: Vec<usize> = self.steps().filter(is_gap).collect();
        // A job that mends old steps may have been given none of the later files.
        let n_reached =
            self.steps().rfind(|&step| !variables.lack_time_of(step)).map_or(0, |last| last + 1);
        let is_new = |step: &usize| {
            !progress.is_gap(*step) && (*step < n_reached || hopeless.contains(step))
        };
        let given_up: Vec<usize> = gaps.iter().copied().filter(is_new).collect();

        sound.retain(|done| {
            !(progress.is_done(done.step) && records.get(done.step).is(Flag::Known))
        });
        for done in &mut sound {
            let is_gap = given_up.binary_search(&done.step).is_ok() || progress.is_gap(done.step);
            let is_missing = done.n_components == 0 && progress.listed_missing.contains(&done.step);
            let is_gap = if done.is_provisional() { is_gap } else { is_missing };
            done.record = done.record.with(Flag::Gap, is_gap);
        }
        let has_written = !(sound.is_empty() && given_up.is_empty());
        if has_written {
            writer.raise_version()?;
            journal.mark(&mut sound)?;
            journal.give_up(&given_up, &lost)?;
        }
        Ok(Mending { damaged, lost, gaps, has_written })
    }

    fn steps(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.progress.counts.len()).filter(|step| self.redone.binary_search(step).is_err())
    }

    /// The steps that are not done, but may be stored.
    fn unconfirmed(&self) -> Result<Vec<usize>> {
        let (progress, n_stored) = (self.progress, self.writer.n_stored());
        let (mut steps, mut probes) = (Vec::new(), true);
        for step in self.steps().filter(|&step| step < n_stored && !progress.is_done(step)) {
            let may_be_stored = if !progress.is_blank(step) {
                !progress.is_dropped(step)
            } else if progress.records.lacks(step) && !self.selector.variables.may_be_gone(step) {
                // Without records only the chunks tell, up to the first step that has none.
                probes = probes && self.writer.has_begun(step)?;
                probes
            } else {
                progress.records.lacks(step)
            };
            steps.extend(may_be_stored.then_some(step));
        }
        Ok(steps)
    }

    /// Those of some rising steps that are stored as their bookkeeping says, or what is left of it.
    fn read_back(&self, steps: &[usize]) -> Result<Vec<Finished>> {
        let (&Self { selector, writer, progress, .. }, mut sound) = (self, Vec::new());
        let if_sound = |Stored { step, highest, digest, is_whole }| {
            let (record, count) = (progress.records.get(step), progress.counts[step]);
            let fits = (record.vouches_for(digest) || record == Record::default())
                && (count < 0 || count == i64::from(highest));
            let is_listed = progress.provisional.contains(&step) && !record.is(Flag::Known);
            let is_provisional = record.is(Flag::Provisional) || is_listed;
            let record = if record.is_done_with(digest) { record } else { Record::of(digest) };
            let record = record.with(Flag::Provisional, is_provisional).with(Flag::Gap, false);
            (is_whole && fits).then(|| Finished::new(step, highest, record))
        };
        let groups = steps.chunks(1).collect();
        let phase = Spread { phase: Phase::Verify, groups, hold: &writer.hold, progress: None };
        selector.run.spread(
            phase,
            || verify(selector, &writer.store, steps),
            |found| {
                sound.extend(found.into_iter().filter_map(if_sound));
                Ok(())
            },
        )?;
        sound.sort_unstable_by_key(|done| done.step);
        Ok(sound)
    }
}

/// What the chunks of a step hold.
#[derive(Serialize, Deserialize)]
pub(super) struct Stored {
    step: usize,
    highest: u32,
    digest: u64,
    /// Whether all of them could be read.
    is_whole: bool,
}

/// Reads rising steps, and returns them in any order.
pub(super) fn verify(selector: &Selector, store: &Store, steps: &[usize]) -> Result<Vec<Stored>> {
    let run = selector.run;
    let labels = run.workers.run(|| LabelStore::open(store, &run.control))?;
    let mut source = Source::stepping(&labels.field, 0..labels.field.axes.n_levels());
    (source.is_recorded, source.tolerates_damage) = (false, true);
    let found = selector.engine.beside(vec![source])?.compute(steps, &Verifying)?;
    Ok(found.into_iter().map(|found| found.1).collect())
}

struct Verifying;

#[derive(Default)]
struct Seen {
    step: usize,
    digest: Digest,
    highest: u32,
    lacks_chunk: bool,
}

impl Computation for Verifying {
    type State = Mutex<Seen>;
    type Outcome = Stored;

    fn begin(&self, step: usize) -> Self::State {
        Mutex::new(Seen { step, ..Seen::default() })
    }

    fn add(&self, steps: &[Self::State], tile: Tile) -> Result<()> {
        for (number, seen) in steps.iter().enumerate() {
            for level in tile.rows.clone() {
                let row = tile.row(0, number, level, &tile.cells);
                let labels = view::<u32>(&row.stored);
                let digest = Digest::of_labels(level, tile.cells.start, &labels);
                let highest = labels.iter().fold(0, |highest, &label| label.max(highest));
                let mut seen = seen.lock();
                seen.digest = seen.digest.join(digest);
                seen.highest = seen.highest.max(highest);
                seen.lacks_chunk |= row.absent.is_some();
            }
        }
        Ok(())
    }

    fn finish(&self, seen: Self::State) -> Result<(Finished, Stored)> {
        let Seen { step, digest, highest, lacks_chunk } = seen.into_inner();
        let stored = Stored { step, highest, digest: digest.finish(), is_whole: !lacks_chunk };
        Ok((Finished::new(step, highest, Record::default()), stored))
    }
}
