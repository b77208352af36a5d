//! Decides which done steps to compare with their records, and finds what they would be read from.
//!
//! A writer is at the end of each series, so that is where a step may have been read too early.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::source::Source;
use super::tile::ChunkName;
use crate::control::Control;
use crate::error::Result;
use crate::input::cf::{Axes, Moment};
use crate::input::field::{Before, RepeatedTimes};
use crate::output::{Flag, Input, Progress, Records};
use crate::store::concurrently;

/// The times at the end of a series that count as its newest.
const NEWEST_TIMES: usize = 3;
/// So many of the times of zeros at the end of a series are compared, from the first on.
const ZERO_TIMES: usize = 16;
/// The chunks whose versions are asked for in one go.
const CHUNKS_AT_ONCE: usize = 4096;

/// The ends of the series of a store.
pub(crate) struct Newest<'a> {
    axes: &'a Axes,
    /// For each series, one past its last time that is done or known to be written.
    ends: Vec<usize>,
    /// The done steps to compare on every run.
    pub suspects: BTreeSet<usize>,
}

#[derive(Clone, Copy)]
struct DoneTime {
    time: usize,
    is_zeros: bool,
    has_changed: bool,
}

/// The times of one series that are to be compared.
fn suspect_times(done: &[DoneTime]) -> BTreeSet<usize> {
    let zeros = done.iter().rposition(|time| !time.is_zeros).map_or(0, |last| last + 1);
    let changed = (0..done.len()).filter(|&at| done[at].has_changed);
    // The more has changed, the further the next look goes, so that few are needed.
    let reach = changed.clone().count().max(NEWEST_TIMES);
    let mut stretches: Vec<_> =
        changed.map(|at| (at.saturating_sub(reach), at + reach + 1)).collect();
    stretches.push((zeros.saturating_sub(NEWEST_TIMES), zeros + ZERO_TIMES));
    stretches.push((done.len().saturating_sub(NEWEST_TIMES), done.len()));
    stretches.sort_unstable();
    let (mut times, mut reached) = (BTreeSet::new(), 0);
    for (start, end) in stretches {
        times.extend(done.iter().take(end).skip(start.max(reached)).map(|done| done.time));
        reached = reached.max(end);
    }
    times
}

impl<'a> Newest<'a> {
    pub fn new(axes: &'a Axes, progress: &Progress) -> Self {
        let records = &progress.records;
        let done_steps = || (0..axes.n_steps()).filter(|&step| progress.is_done(step));
        let mut done = vec![Vec::<DoneTime>::new(); axes.n_series()];
        for step in done_steps() {
            let (Moment { series, time }, record) = (axes.moment(step), records.get(step));
            let (is_zeros, has_changed) = (record.is(Flag::Zeros), record.is(Flag::Changed));
            match done[series].last_mut() {
                Some(last) if last.time == time => {
                    last.is_zeros &= is_zeros;
                    last.has_changed |= has_changed;
                }
                _ => done[series].push(DoneTime { time, is_zeros, has_changed }),
            }
        }
        let times: Vec<_> = done.iter().map(|done| suspect_times(done)).collect();
        let is_suspect = |&step: &usize| {
            let (Moment { series, time }, record) = (axes.moment(step), records.get(step));
            let is_flagged = record.is(Flag::Watched) || record.is(Flag::Provisional);
            record.is(Flag::Known) && (is_flagged || times[series].contains(&time))
        };
        let ends = done.iter().map(|done| done.last().map_or(0, |last| last.time + 1)).collect();
        Self { axes, ends, suspects: done_steps().filter(is_suspect).collect() }
    }

    /// Notes that the input of a series is written up to `end`.
    pub fn reach(&mut self, series: usize, end: usize) {
        self.ends[series] = self.ends[series].max(end);
    }

    /// Whether a step is among the newest of its series.
    pub fn holds(&self, step: usize) -> bool {
        let Moment { series, time } = self.axes.moment(step);
        time + NEWEST_TIMES >= self.ends[series]
    }

    /// Whether a step's series goes on after it.
    pub fn is_followed(&self, step: usize) -> bool {
        let Moment { series, time } = self.axes.moment(step);
        time + 1 < self.ends[series]
    }
}

/// Steps by what has become of their input since they were recorded.
#[derive(Default)]
pub(crate) struct Review {
    pub unchanged: Vec<usize>,
    pub changed: Vec<usize>,
    /// None of their chunks is left, or none of the time that their rate counts from.
    pub emptied: Vec<usize>,
    /// The file that was chosen for their time is gone, and another holds that time.
    pub orphaned: Vec<usize>,
}

#[derive(Clone, Copy, Default)]
struct InputNow {
    hash: u64,
    has_chunks: bool,
    has_earlier_chunks: bool,
}

/// As in an [`Input`].
pub(super) fn depth(sources: &[Source], step: usize) -> usize {
    let timed = sources.iter().filter(|source| source.is_recorded && !source.is_steady);
    let own = |source: &Source| match source.behind {
        Some((_, earlier)) => Some(usize::from(earlier.of(step) != Before::Nothing)),
        None if source.field.is_in_pieces() => None,
        None => source.field.axes.time.map(|axis| source.origin(step).1[axis]),
    };
    timed.filter_map(own).sum()
}

pub(super) fn review(
    sources: &[Source],
    steps: &[usize],
    records: &Records,
    repeated: Option<RepeatedTimes>,
    control: &Control,
) -> Result<Review> {
    // A file that starts later has fewer times before the step.
    let passed_over = repeated.map(|choice| match choice {
        RepeatedTimes::First => Ordering::Less,
        RepeatedTimes::Last => Ordering::Greater,
    });
    let mut review = Review::default();
    for (&step, InputNow { hash, has_chunks, has_earlier_chunks }) in
        steps.iter().zip(inputs_now(sources, steps, control)?)
    {
        let (record, now) = (records.get(step), Input { hash, depth: depth(sources, step) });
        let mut before =
            sources.iter().filter_map(|source| source.behind).map(|own| own.1.of(step));
        let lost_earlier = before.any(|before| match before {
            // A series that seems to begin here went further back when the step was read.
            Before::Nothing => record.compare_depth(now) == Some(Ordering::Less),
            _ => !has_earlier_chunks,
        });
        let list = if record.is_from(now) {
            &mut review.unchanged
        } else if !has_chunks || lost_earlier {
            &mut review.emptied
        } else if passed_over.is_some() && record.compare_depth(now) == passed_over {
            &mut review.orphaned
        } else {
            &mut review.changed
        };
        list.push(step);
    }
    Ok(review)
}

fn inputs_now(sources: &[Source], steps: &[usize], control: &Control) -> Result<Vec<InputNow>> {
    let recorded = || sources.iter().enumerate().filter(|(_, source)| source.is_recorded);
    let chunks_of = |(at, &step): (usize, &usize)| {
        recorded().flat_map(move |(source, from)| {
            let origin = from.origin(step);
            let name = move |index| ChunkName { source, file: origin.0, index };
            from.chunks(&origin).map(move |index| (at, origin.clone(), name(index)))
        })
    };
    let mut inputs = vec![InputNow::default(); steps.len()];
    let mut wanted = steps.iter().enumerate().flat_map(chunks_of).peekable();
    while wanted.peek().is_some() {
        let batch: Vec<_> = wanted.by_ref().take(CHUNKS_AT_ONCE).collect();
        let mut versions: FxHashMap<_, u64> = batch.iter().map(|(.., name)| (name, 0)).collect();
        let names: Vec<&ChunkName> = versions.keys().copied().collect();
        let array = |name: &ChunkName| sources[name.source].array(name.file);
        let ask =
            |name: &&ChunkName| control.check().and_then(|()| array(name).version(&name.index));
        let answers = if names.iter().any(|name| array(name).is_far) {
            concurrently(&names, ask)?
        } else {
            names.iter().map(ask).collect::<Result<_>>()?
        };
        versions.extend(names.into_iter().zip(answers));
        for (at, origin, name) in &batch {
            let share = sources[name.source].share_of_input(origin, &name.index, versions[name]);
            inputs[*at].hash = inputs[*at].hash.wrapping_add(share);
            let (source, exists) = (&sources[name.source], versions[name] != 0);
            inputs[*at].has_chunks |= exists && !source.is_steady && source.behind.is_none();
            inputs[*at].has_earlier_chunks |= exists && source.behind.is_some();
        }
    }
    Ok(inputs)
}
