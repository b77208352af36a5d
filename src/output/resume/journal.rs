//! Takes steps from what a run saw of them to done, or drops them.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::finished::{Encoded, Fate, Finished};
use super::hold::Hold;
use super::progress::Progress;
use super::records::{Flag, Record, State};
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::store::{ByteRange, Replacement};

/// What readers are to be told of a step.
#[derive(Clone, Copy)]
pub(crate) struct Shown {
    pub step: usize,
    /// -1 if it is not done.
    pub count: i64,
    pub is_provisional: bool,
    /// Whether all its values were missing.
    pub is_missing: bool,
}

/// Gives those of some news that still hold.
pub(crate) type Latest<'a> = dyn Fn() -> Result<Vec<Shown>> + Sync + 'a;

/// All that a kind of store has to say for itself.
pub(crate) trait Resumable: Sync {
    fn hold(&self) -> &Hold;

    /// Tells readers the `news`, and makes that durable. Between reading an object and replacing
    /// it, it must ask for the `latest`. `saw` is the progress from before.
    fn show(&self, news: &[Shown], latest: &Latest, saw: &Progress) -> Result<()>;
}

pub(crate) struct Journal<'a> {
    target: &'a dyn Resumable,
    /// From before any of the steps was read.
    pub saw: &'a Progress,
    control: &'a Control,
    /// The outcomes that threads wait to have claimed, by step.
    wanted: Mutex<BTreeMap<usize, u64>>,
    /// The steps that this run has tried to claim. Whoever holds this claims for all who wait.
    claimed: Mutex<BTreeSet<usize>>,
}

impl<'a> Journal<'a> {
    pub fn new(target: &'a dyn Resumable, saw: &'a Progress, control: &'a Control) -> Self {
        Self { target, saw, control, wanted: Mutex::default(), claimed: Mutex::default() }
    }

    /// Compares a step that has been read with what is stored of it, and sets its fate.
    pub fn judge(&self, done: &mut Finished) {
        let (step, saw) = (done.step, self.saw);
        if !saw.is_done(step) {
            return;
        }
        done.fate = Fate::Changed;
        if saw.records.get(step).known_outcome() == Some(done.record.outcome) {
            let was_provisional = saw.provisional.contains(&step);
            let stays = was_provisional && done.is_provisional();
            done.record = done.record.with(Flag::Provisional, stays);
            let is_news = (was_provisional && !stays) || saw.is_missing(step) != done.is_missing();
            done.fate = if is_news { Fate::Settled } else { Fate::Same };
        }
    }

    /// Changes the records of some steps, and returns them. `change` sees the place of a step among
    /// `steps` and its latest record, and whether no other run has been at the step since the look.
    fn update(
        &self,
        steps: &[usize],
        change: impl Fn(usize, Record, bool) -> Record + Sync,
    ) -> Result<Vec<Record>> {
        let records = &self.saw.records;
        records.update(&self.target.hold().store, steps, |at, now| {
            let seen = records.get(steps[at]);
            // A rival may have come to the old outcome from newer input.
            change(at, now, now.state() == seen.state() && now.input == seen.input)
        })
    }

    /// Makes the records durable, and then shows the news of those that are still as `written`.
    fn show(&self, news: &[Shown], written: &[Record]) -> Result<()> {
        if news.is_empty() {
            return Ok(());
        }
        let (store, steps): (_, Vec<_>) =
            (&self.target.hold().store, news.iter().map(|one| one.step).collect());
        store.flush()?;
        let latest = || {
            let now = self.saw.records.latest(store, &steps)?;
            let holds = |&at: &usize| now[at].state() == written[at].state();
            Ok((0..news.len()).filter(holds).map(|at| news[at]).collect())
        };
        self.target.show(news, &latest, self.saw)
    }

    /// Shows the steps whose records `must_go` as not done.
    fn withdraw(
        &self,
        steps: &[usize],
        records: &[Record],
        must_go: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let undone = |at: usize| {
            (
                Shown { step: steps[at], count: -1, is_provisional: false, is_missing: false },
                records[at],
            )
        };
        let (news, written): (Vec<_>, Vec<_>) =
            (0..steps.len()).filter(|&at| must_go(at)).map(undone).unzip();
        self.show(&news, &written)
    }

    /// Has the records name the outcomes of these steps, unless other runs were there first.
    pub fn claim(&self, steps: &[Finished]) -> Result<()> {
        self.wanted.lock().extend(steps.iter().map(|done| (done.step, done.record.outcome)));
        let mut claimed = self.claimed.lock();
        let (steps, outcomes): (Vec<usize>, Vec<u64>) = {
            let mut wanted = self.wanted.lock();
            wanted.retain(|step, _| !claimed.contains(step));
            wanted.iter().unzip()
        };
        let records = self.update(&steps, |at, now, is_as_seen| {
            if is_as_seen && !now.state().names(outcomes[at]) {
                now.claimed(outcomes[at])
            } else {
                now
            }
        })?;
        self.withdraw(&steps, &records, |at| {
            records[at].state() == State::Claimed(outcomes[at]) && !self.saw.is_blank(steps[at])
        })?;
        claimed.extend(steps);
        Ok(())
    }

    /// For each of these claimed steps, its record if its objects may be replaced. To be asked
    /// between reading an object and replacing it.
    pub fn permits(&self, steps: &[Finished]) -> Result<Vec<Option<Record>>> {
        let store = &self.target.hold().store;
        let numbers: Vec<usize> = steps.iter().map(|done| done.step).collect();
        let permit = |(done, now): (&Finished, Record)| {
            // Another run may have stored just the same meanwhile.
            let is_needless = self.saw.is_blank(done.step) && !now.is(Flag::Claimed);
            (now.state().names(done.record.outcome) && !is_needless).then_some(now)
        };
        Ok(steps.iter().zip(self.saw.records.latest(store, &numbers)?).map(permit).collect())
    }

    /// Stores objects that each belong to one step.
    pub fn write(&self, objects: &[&Encoded]) -> Result<()> {
        let store = &self.target.hold().store;
        let (new, mut left): (Vec<&Encoded>, Vec<_>) =
            objects.iter().partition(|object| self.saw.is_blank(object.steps[0].step));
        let in_place_of = |object: &Encoded, old| Replacement {
            key: object.key.clone(),
            old,
            bytes: object.bytes.clone(),
        };
        let created = store
            .replace_together(&new.iter().map(|one| in_place_of(one, None)).collect::<Vec<_>>())?;
        left.extend(
            new.into_iter().zip(created).filter_map(|(one, is_stored)| (!is_stored).then_some(one)),
        );
        let steps_of =
            |objects: &[&Encoded]| objects.iter().map(|one| one.steps[0]).collect::<Vec<_>>();
        let Some(first) = left.first().copied() else { return Ok(()) };
        self.claim(&steps_of(&left))?;
        store.insist(&first.key, || {
            let olds = store.map(&left, |one| store.read(&one.key, ByteRange::All))?;
            let _charge = self
                .control
                .ledger
                .charge(olds.iter().flatten().map(|old| old.bytes.len()).sum())?;
            store.ask_guards()?;
            let (mut kept, mut replacements, mut tried) = (Vec::new(), Vec::new(), Vec::new());
            for ((&object, old), permit) in
                left.iter().zip(olds).zip(self.permits(&steps_of(&left))?)
            {
                let Some(record) = permit else { continue };
                let earlier =
                    record.known_outcome().filter(|&own| own != object.steps[0].record.outcome);
                kept.extend(earlier.zip(old.as_ref()).map(|(outcome, old)| Replacement {
                    key: format!(
                        "{}/{}",
                        self.kept(object.steps[0].step, Some(outcome)),
                        object.key.replace('/', "-")
                    ),
                    old: None,
                    bytes: old.bytes.clone(),
                }));
                replacements.push(in_place_of(object, old));
                tried.push(object);
            }
            if !kept.is_empty() {
                store.replace_together(&kept).and_then(|_| store.flush())?;
            }
            let replaced = store.replace_together(&replacements)?;
            left = tried
                .into_iter()
                .zip(replaced)
                .filter_map(|(one, is_stored)| (!is_stored).then_some(one))
                .collect();
            Ok(left.is_empty())
        })
    }

    /// The folder that keeps what a step held with an outcome, or with any, while it is rewritten.
    fn kept(&self, step: usize, outcome: Option<u64>) -> String {
        let outcome = outcome.map_or(String::new(), |outcome| format!("/{outcome:016x}"));
        format!("{}/kept-{step}{outcome}", self.target.hold().head.records())
    }

    /// Puts back the objects of a step that a killed run was rewriting.
    pub fn put_back(&self, step: usize) -> Result<()> {
        let (store, record) = (&self.target.hold().store, self.saw.records.get(step));
        let Some(outcome) = record.known_outcome().filter(|_| record.is(Flag::Claimed)) else {
            return Ok(());
        };
        let folder = self.kept(step, Some(outcome));
        for name in store.list(&folder)?.unwrap_or_default() {
            let Some(bytes) = store.get(&format!("{folder}/{name}"))? else { continue };
            let (steps, charge) =
                (vec![Finished::new(step, 0, record)], self.control.ledger.charge(bytes.len())?);
            self.write(&[&Encoded { key: name.replace('-', "/"), bytes, steps, _charge: charge }])?;
        }
        Ok(())
    }

    /// Makes what was written of these steps durable, records them as done, and shows them so.
    /// Those that another run has taken meanwhile are left to it.
    pub fn mark(&self, steps: &mut [Finished]) -> Result<()> {
        let (store, saw) = (&self.target.hold().store, self.saw);
        store.flush()?;
        let numbers: Vec<usize> = steps.iter().map(|done| done.step).collect();
        let is_claimed: Vec<bool> = {
            let claimed = self.claimed.lock();
            numbers.iter().map(|step| claimed.contains(step)).collect()
        };
        let records = self.update(&numbers, |at, now, is_as_seen| {
            let (record, before) = (steps[at].record, saw.records.get(numbers[at]));
            if now.state().names(record.outcome) || (is_as_seen && !is_claimed[at]) {
                let is_contested = now.is(Flag::Watched) && !before.is(Flag::Watched);
                let record =
                    record.with(Flag::Changed, now.is(Flag::Changed) || record.is(Flag::Changed));
                record.with(Flag::Watched, record.is(Flag::Watched) || is_contested)
            } else {
                // One of the two has read older input, which the next run finds out.
                now.with(Flag::Watched, true)
            }
        })?;
        let (mut news, mut written) = (Vec::new(), Vec::new());
        for (done, record) in steps.iter_mut().zip(records) {
            if !record.is_done_with(done.record.outcome) {
                done.fate = Fate::Overtaken;
                self.control.warn(
                    WarningKind::Pending,
                    "another job has done some of the same steps from other input meanwhile, and \
                     its results stay; the next run compares them with the input",
                );
            } else if done.fate != Fate::Same {
                news.push(Shown {
                    step: done.step,
                    count: done.n_components.into(),
                    is_provisional: done.is_provisional(),
                    is_missing: done.is_missing(),
                });
                written.push(record);
            }
        }
        self.show(&news, &written)?;
        let has_kept = |done: &&Finished| {
            let before = saw.records.get(done.step);
            let is_other = before.is(Flag::Claimed) || before.outcome != done.record.outcome;
            before.is(Flag::Known) && is_other && done.fate != Fate::Overtaken
        };
        let rewritten: Vec<_> = steps.iter().filter(has_kept).collect();
        store.map(&rewritten, |one| store.remove(&self.kept(one.step, None))).map(drop)
    }

    /// Says that what is stored of these steps is void, unless another run has been at them.
    pub fn drop_steps(&self, steps: &[usize]) -> Result<()> {
        let records = self.update(steps, |_, now, is_as_seen| {
            if is_as_seen || now.state() == State::DROPPED { Record::DROPPED } else { now }
        })?;
        self.withdraw(steps, &records, |at| records[at].state() == State::DROPPED)
    }

    /// Says that these steps can never be finished, so that nothing waits for them. Those that are
    /// not `damaged` stay as they are shown.
    pub fn give_up(&self, steps: &[usize], damaged: &[usize]) -> Result<()> {
        let records = self.update(steps, |_, now, is_as_seen| {
            now.with(Flag::Gap, is_as_seen || now.is(Flag::Gap))
        })?;
        self.withdraw(steps, &records, |at| {
            records[at].is(Flag::Gap) && damaged.contains(&steps[at])
        })
    }

    /// Clears a flag of these steps, unless another run has read them since.
    pub fn clear(&self, flag: Flag, steps: impl Iterator<Item = usize>) -> Result<()> {
        let records = &self.saw.records;
        let steps: Vec<usize> = steps.filter(|&step| records.get(step).is(flag)).collect();
        let clear = |at: usize, now: Record, _| {
            now.with(flag, now.is(flag) && now.input != records.get(steps[at]).input)
        };
        self.update(&steps, clear).map(drop)
    }
}
