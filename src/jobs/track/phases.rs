//! The phases of tracking: compare steps with those before them, match them in order, and paint the
//! ids. Alone, a run does all three in one pass over the labels.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::listing::Listing;
use super::placing::Placing;
use super::timeline::Timeline;
use crate::control::WarningKind;
use crate::error::{Error, Result};
use crate::jobs::run::{Run, Spread};
use crate::jobs::tasks::{Phase, Ran, Task};
use crate::mesh::mix;
use crate::output::is_overtaken;
use crate::output::labels::{LabelStore, Schema};
use crate::output::tracks::{Folder, Ids, OrderedSink, Signatures, TrackWriter};
use crate::pipeline::{Attempt, Engine, Totals, Work};
use crate::track::{Census, Contacts, FEW_CELLS, Rules, Runs};

/// Steps are painted from the table in rounds of about so many objects.
const OBJECTS_IN_ROUND: i64 = 1 << 19;

pub(super) struct Phases<'a> {
    pub labels: &'a LabelStore,
    pub signatures: &'a Signatures<'a>,
    pub timeline: &'a Timeline<'a>,
    pub placing: Option<&'a Placing>,
    pub engine: &'a Engine<'a>,
    pub run: &'a Run<'a>,
}

/// What a worker has found of some steps.
#[derive(Default, Serialize, Deserialize)]
struct Compared {
    steps: Vec<ComparedStep>,
    totals: Totals,
}

#[derive(Serialize, Deserialize)]
struct ComparedStep {
    step: usize,
    /// Of it and its partners, as the worker saw them.
    signature: u64,
    contacts: Contacts,
}

impl<'a> Phases<'a> {
    /// `None` if another job has written the folder since it was found.
    pub fn lead(&self, folder: &mut Folder<'a>, schema: Option<&'a Schema>) -> Result<Option<Ran>> {
        let (Run { workers, control, .. }, end) = (self.run, self.timeline.n_final);
        workers.run(|| folder.survey(end))?;
        let find = |schema| workers.run(|| Ids::find(folder, schema, end, control));
        let ids = schema.map_or(Ok(None), find)?;
        let has_ids = schema.is_none() || ids.is_some_and(|ids| ids.is_whole());
        let (mut kept, mut totals) = (folder.n_done(), Totals::default());
        let mut census = Census::from(kept);
        if kept < end || !folder.is_whole() || !has_ids {
            if !workers.run(|| folder.take_over())? {
                return Ok(None);
            }
            self.timeline.warn_of_intervals(kept, control);
            // Again, since a rival may have begun them anew just before it was overtaken.
            let open = |schema| {
                let found = Ids::find(folder, schema, end, control)?;
                found.map_or_else(|| Ids::create(folder, schema, end, control), Ok)
            };
            let written = (workers.run(|| schema.map(open).transpose()))
                .and_then(|mut ids| self.write(folder, ids.as_mut(), &mut kept, &mut census));
            // What a rival has changed under this run may have looked like damage.
            if let Some(cause) =
                written.is_err().then(|| folder.hold.store.ask_guards().err()).flatten()
            {
                return folder.tidy_up().and(Err(cause));
            }
            // The folder is still this run's, so a rival's last act has hit the ids.
            if written.as_ref().is_err_and(is_overtaken) {
                return Ok(None);
            }
            totals = written?;
            folder.hold.release()?;
        }
        Ok(Some(self.report(folder, kept, totals, &census)))
    }

    /// Lowers the steps that are `kept` if it has to go back further.
    fn write(
        &self,
        folder: &mut Folder<'a>,
        mut ids: Option<&mut Ids<'a>>,
        kept: &mut usize,
        census: &mut Census,
    ) -> Result<Totals> {
        let (run, Run { workers, control, .. }) = (self.run, self.run);
        ids.iter_mut().try_for_each(|ids| ids.drop_stale(workers, control))?;
        let mut own = Totals::default();
        let mut totals = self.engine.persist(|attempt| {
            loop {
                if folder.n_done() < *kept {
                    (*kept, *census) = (folder.n_done(), Census::from(folder.n_done()));
                }
                let rules = self.timeline.rules(|step| folder.is_gap(step));
                let has_rows = folder.n_done() > 0;
                match TrackWriter::resume(folder, &rules, census, attempt.retry, workers, control) {
                    Ok(writer) => {
                        return self.track(attempt, writer, &rules, ids.as_deref(), &mut own);
                    }
                    Err(Error::Damaged { object, .. }) if has_rows => {
                        control.warn(
                            WarningKind::Storage,
                            format!("{object} is damaged, and is made again"),
                        );
                        folder.trust_less()?;
                    }
                    Err(error) => return Err(error),
                }
            }
        })?;
        if let Some(ids) = ids {
            ids.prepare(workers, control)?;
            ids.look_again(control)?;
            let lacking = ids.lacking(0..folder.n_done());
            let phase = Spread {
                phase: Phase::Paint,
                groups: lacking.chunks(1).collect(),
                hold: &folder.hold,
                progress: None,
            };
            let here = || self.paint(folder, ids, &lacking);
            let mut add = |part| {
                totals.add(part);
                Ok(())
            };
            // Workers cannot reach a store in memory.
            if folder.hold.store.is_in_memory() {
                add(here()?)
            } else {
                run.spread(phase, here, add)
            }?;
        }
        let (bytes_read, bytes_written) =
            (totals.bytes_read + own.bytes_read, totals.bytes_written + own.bytes_written);
        Ok(Totals { components: own.components, bytes_read, bytes_written, ..totals })
    }

    /// Matches the steps that are left, and adds to the totals of the tables.
    fn track(
        &self,
        attempt: &mut Attempt,
        mut writer: TrackWriter,
        rules: &Rules,
        ids: Option<&Ids>,
        own: &mut Totals,
    ) -> Result<()> {
        let end = self.timeline.n_final;
        let steps: Vec<usize> = (writer.next_step()..end).collect();
        let hold = writer.folder.hold.clone();
        let phase = Spread {
            phase: Phase::Compare,
            groups: steps.chunks(rules.stride).collect(),
            hold: &hold,
            progress: None,
        };
        let matched = self.run.spread(
            phase,
            || Ok(Compared::default()),
            |found: Compared| {
                own.bytes_read += found.totals.bytes_read;
                for ComparedStep { step, signature, contacts } in found.steps {
                    if step == writer.next_step() && signature == self.signature(rules, step) {
                        writer.add(contacts)?;
                    }
                }
                Ok(())
            },
        );
        // All the steps, or those whose labels a worker found changed.
        let matched = matched.and_then(|()| {
            self.compare(attempt, rules, ids, writer.next_step()..end, |_, contacts| {
                writer.add(contacts).map(Some)
            })
        });
        let stored = writer.finish(matched.is_err());
        own.add(Totals {
            components: writer.n_objects,
            bytes_written: writer.bytes_written,
            ..Totals::default()
        });
        matched.and(stored)
    }

    pub fn compare_for(&self, task: &Task) -> Result<Ran> {
        let rules = self.timeline.rules(|step| self.labels.progress.is_unseen(step));
        let (mut steps, end) = (Vec::new(), task.steps[task.steps.len() - 1] + 1);
        let totals = self.engine.persist(|attempt| {
            let left = task.steps[0] + steps.len()..end.min(self.timeline.n_final);
            self.compare(attempt, &rules, None, left, |step, contacts| {
                steps.push(ComparedStep {
                    step,
                    signature: self.signature(&rules, step),
                    contacts,
                });
                Ok(None)
            })
        })?;
        Ran::answering(&Compared { steps, totals })
    }

    pub fn paint_for(
        &self,
        task: &Task,
        folder: &Folder<'a>,
        schema: Option<&'a Schema>,
    ) -> Result<Ran> {
        let Run { workers, control, .. } = self.run;
        folder.hold.adopt(&task.ticket)?;
        let find = |schema| workers.run(|| Ids::find(folder, schema, 0, control));
        let Some(ids) = schema.map_or(Ok(None), find)? else {
            return Ran::answering(&Totals::default());
        };
        let steps = task.steps.iter().filter(|&&step| step < folder.n_done());
        let lacking: Vec<usize> = steps.flat_map(|&step| ids.lacking(step..step + 1)).collect();
        Ran::answering(&self.paint(folder, &ids, &lacking)?)
    }

    fn signature(&self, rules: &Rules, step: usize) -> u64 {
        let of = |step| self.signatures.of(step);
        rules.partners(step).fold(of(step), |hash, partner| mix(hash) ^ of(partner))
    }

    /// Gives the contacts of each of these steps to `take`, and paints those whose tracks it
    /// returns.
    fn compare(
        &self,
        attempt: &mut Attempt,
        rules: &Rules,
        ids: Option<&Ids>,
        steps: Range<usize>,
        mut take: impl FnMut(usize, Contacts) -> Result<Option<Vec<u64>>> + Send,
    ) -> Result<()> {
        if steps.is_empty() {
            return Ok(());
        }
        let control = &self.run.control;
        let listing = Listing::new(self.labels, Some((rules, steps.start)), self.placing, control);
        let steps: Vec<usize> = (rules.window(steps.start).start..steps.end).collect();
        let mut take = |step, runs: &Runs| {
            listing.contacts(step, runs).map_or(Ok(None), |contacts| take(step, contacts))
        };
        let sink = OrderedSink::new(&self.labels.group().store, ids, &steps, &mut take, control);
        attempt.run(&steps, &listing, &sink)
    }

    /// Paints rising steps that are in the tables.
    fn paint(&self, folder: &Folder, ids: &Ids, steps: &[usize]) -> Result<Totals> {
        let (control, mut left) = (&self.run.control, steps);
        self.engine.persist(|attempt| {
            while let Some(&first) = left.first() {
                let mut room = OBJECTS_IN_ROUND >> attempt.retry.min(8);
                let fits = |step: &usize| {
                    room -= self.labels.progress.counts[*step];
                    room >= 0 || *step == first
                };
                let n_fitting = (first..folder.n_done()).take_while(fits).count();
                let (round, later) =
                    left.split_at(left.partition_point(|&step| step < first + n_fitting));
                let mut tracks = folder.tracks_of(first..round[round.len() - 1] + 1)?;
                let mut take = |step: usize, runs: &Runs| {
                    let own = std::mem::take(&mut tracks[step - first]);
                    if own.len() == runs.sizes.len() {
                        Ok(Some(own))
                    } else {
                        Err(self.labels.miscounted(step))
                    }
                };
                let sink =
                    OrderedSink::new(&folder.hold.store, Some(ids), round, &mut take, control);
                attempt.run(round, &Listing::new(self.labels, None, None, control), &sink)?;
                left = later;
            }
            Ok(())
        })
    }

    fn report(&self, folder: &Folder, kept: usize, totals: Totals, census: &Census) -> Ran {
        let (run, axes, after) = (self.run, &self.labels.field.axes, folder.n_done());
        let gaps = (kept..after).filter(|&step| folder.is_gap(step));
        let (missing, gaps): (Vec<_>, Vec<_>) =
            gaps.partition(|&step| self.labels.progress.is_missing(step));
        run.warn_of(WarningKind::Input, &missing, |steps| {
            format!("{steps} are gaps in the labels, since they held no values; tracks end there")
        });
        run.warn_of(WarningKind::Input, &gaps, |steps| {
            format!("{steps} are gaps in the labels, since their input is gone; tracks end there")
        });
        let (total, waiting) = (axes.n_steps(), self.timeline.n_final);
        if after < total {
            let warning = format!(
                "step {waiting} is not final in the labels, so it and all after it wait for a \
                 later run; `cubulus label` finishes it, with --input-complete if its input is \
                 whole, or makes it a gap if its input is gone"
            );
            run.control.warn(WarningKind::Pending, warning);
        }
        if let Some([lone, all]) = census.mostly_lone() {
            let remedy = match self.timeline.linking.max_speed {
                Some(_) => "objects may move faster than --max-speed, or not last between outputs",
                None => "if objects move further than their own size, pass --max-speed, in m/s",
            };
            let warning = format!(
                "{lone} of {all} tracks of objects with more than {FEW_CELLS} cells last one step \
                 and have no link; {remedy}"
            );
            run.control.warn(WarningKind::Threshold, warning);
        }
        let work = Work {
            total,
            skipped: folder.n_found().min(after),
            pending: total - after,
            ..Work::default()
        };
        let redone = (work.skipped - kept) as u64;
        let totals =
            Totals { new: (after - work.skipped) as u64, reread: redone, redone, ..totals };
        let mut ran = run.end(&work, &totals, self.timeline.series.sizes());
        ran.report.tracks = Some(folder.n_tracks());
        ran.report.share_linked = census.share_linked();
        ran.report.median_duration = census.median_duration();
        ran
    }
}
