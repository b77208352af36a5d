//! The three stages of tracking: finding overlaps, matching them in order, and painting the ids.
//!
//! One process does all three in one pass over the labels. A cluster does them one by one.

use std::ops::Range;

use super::listing::Listing;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::output::labels::LabelStore;
use crate::output::tracks::{Folder, Ids, OrderedSink, TrackWriter};
use crate::pipeline::Attempt;
use crate::track::{Contacts, Rules, Runs};

/// Steps are painted from the table in rounds of about so many objects.
const OBJECTS_IN_ROUND: i64 = 1 << 19;

pub(super) struct Stages<'a> {
    pub labels: &'a LabelStore,
    pub rules: &'a Rules,
    pub ids: Option<&'a Ids<'a>>,
    pub control: &'a Control,
}

impl Stages<'_> {
    /// Gives the contacts of each of these steps to `take`, and paints those whose tracks it
    /// returns.
    fn compare(
        &self,
        attempt: &mut Attempt,
        steps: Range<usize>,
        mut take: impl FnMut(usize, Contacts) -> Result<Option<Vec<u64>>> + Send,
    ) -> Result<()> {
        let listing = Listing::new(self.labels, Some((self.rules, steps.start)), self.control);
        let steps: Vec<usize> = (self.rules.window(steps.start).start..steps.end)
            .filter(|_| !steps.is_empty())
            .collect();
        let mut take = |step, runs: &Runs| {
            listing.contacts(step, runs).map_or(Ok(None), |contacts| take(step, contacts))
        };
        let stores = (&self.labels.group().store, self.ids);
        attempt.run(&steps, &listing, &OrderedSink::new(stores, &steps, &mut take, self.control))
    }

    /// All three, up to the step `end`.
    pub fn track(&self, attempt: &mut Attempt, writer: &mut TrackWriter, end: usize) -> Result<()> {
        self.compare(attempt, writer.next_step()..end, |_, contacts| {
            writer.add(&contacts).map(Some)
        })
    }

    /// The contacts of these steps, for [`match_found`] in another process.
    pub fn find(
        &self,
        attempt: &mut Attempt,
        folder: &Folder,
        steps: Range<usize>,
    ) -> Result<Vec<u64>> {
        let mut words = Vec::new();
        self.compare(attempt, steps, |step, contacts| {
            words.extend([step as u64, signature_with_partners(folder, self.rules, step)]);
            contacts.write(&mut words);
            Ok(None)
        })?;
        Ok(words)
    }

    /// Paints those of these steps that are in the tables, and not yet in the ids.
    pub fn paint(&self, attempt: &mut Attempt, folder: &Folder, steps: Range<usize>) -> Result<()> {
        let lacking = self
            .ids
            .map(|ids| ids.lacking(steps.start..steps.end.min(folder.n_done())))
            .unwrap_or_default();
        let mut left = &lacking[..];
        while let Some(&first) = left.first() {
            let mut room = OBJECTS_IN_ROUND >> attempt.retry.min(8);
            let fits = |step: &usize| {
                room -= self.labels.progress.counts[*step];
                room >= 0 || *step == first
            };
            let n_fitting = (first..folder.n_done()).take_while(fits).count();
            let round;
            (round, left) = left.split_at(left.partition_point(|&step| step < first + n_fitting));
            let mut tracks = folder.tracks_of(first..round[round.len() - 1] + 1)?;
            let mut take = |step: usize, runs: &Runs| {
                let own = std::mem::take(&mut tracks[step - first]);
                if own.len() == runs.sizes.len() {
                    Ok(Some(own))
                } else {
                    Err(self.labels.miscounted(step))
                }
            };
            let sink = OrderedSink::new((folder.store, self.ids), round, &mut take, self.control);
            attempt.run(round, &Listing::new(self.labels, None, self.control), &sink)?;
        }
        Ok(())
    }
}

fn signature_with_partners(folder: &Folder, rules: &Rules, step: usize) -> u64 {
    rules.partners(step).fold(folder.signature(step), |hash, partner| {
        crate::mesh::mix(hash) ^ folder.signature(partner)
    })
}

/// Matches the steps that another process has compared, as far as they come next, lie before `end`,
/// and are of the same labels.
pub(super) fn match_found(
    writer: &mut TrackWriter,
    rules: &Rules,
    mut words: &[u64],
    end: usize,
) -> Result<()> {
    while let Some(&[step, signature]) = words.split_off(..2) {
        let contacts = Contacts::read(&mut words)
            .ok_or_else(|| Error::Internal("overlaps were cut short".to_owned()))?;
        let step = step as usize;
        if step == writer.next_step()
            && step < end
            && signature == signature_with_partners(&writer.folder, rules, step)
        {
            writer.add(&contacts)?;
        }
    }
    Ok(())
}
