//! `ids.zarr`, and the sink that takes steps in order and paints them with their tracks.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::folder::Folder;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::mesh::mix;
use crate::output::labels::{
    LabelSink, LabelWriter, Leeway, Paintable, Schema, StepToPaint, restore_coordinates,
};
use crate::output::{Encoded, Finished, Gathered, Head, Journal, Progress, Record, Sink};
use crate::resources::{Charge, Workers};
use crate::store::Store;
use crate::track::{Runs, Scene};

const LEEWAY: Leeway = Leeway { replace_from: Some(0), may_end_early: false, may_go: true };

/// A step's labels, which other steps may be compared with meanwhile.
pub(crate) type Listed = Arc<(Scene, Charge)>;

pub(crate) struct Ids<'a> {
    writer: LabelWriter<'a>,
    progress: Progress,
    /// For each step that is to be tracked, a hash of all labels up to it, which decide its tracks.
    outcomes: Vec<u64>,
    /// Of the labels.
    labels: &'a Progress,
}

impl<'a> Ids<'a> {
    pub const FOLDER: &'static str = "ids.zarr";

    /// The store in a folder whose first `end` steps are to be tracked, if one is there that can
    /// be continued.
    pub fn find(
        folder: &Folder<'a>,
        schema: &'a Schema,
        end: usize,
        control: &Control,
    ) -> Result<Option<Self>> {
        let store = folder.hold.folder(Self::FOLDER);
        let join = || {
            let Some(head) = Head::find(&store, Head::ZARR)? else { return Ok(None) };
            restore_coordinates(&store, &head, control)?;
            Self::of(
                LabelWriter::join(&store, schema, Some(head), LEEWAY, control)?,
                folder,
                end,
                control,
            )
            .map(Some)
        };
        match join() {
            Err(Error::Invalid(_) | Error::Damaged { .. }) => Ok(None),
            found => found,
        }
    }

    /// Begins the store anew. Nothing is lost with the old one: it follows from the tables.
    pub fn create(
        folder: &Folder<'a>,
        schema: &'a Schema,
        end: usize,
        control: &Control,
    ) -> Result<Self> {
        let store = folder.hold.folder(Self::FOLDER);
        match Head::read(&store, Head::ZARR)? {
            Some(old) => old.remove(&store)?,
            None => store.remove("")?,
        }
        Self::of(LabelWriter::join(&store, schema, None, LEEWAY, control)?, folder, end, control)
    }

    fn of(
        writer: LabelWriter<'a>,
        folder: &Folder<'a>,
        end: usize,
        control: &Control,
    ) -> Result<Self> {
        let next = |hash: &mut u64, step| {
            *hash = mix(*hash ^ folder.signature(step));
            Some(*hash)
        };
        let outcomes = (0..end.max(folder.n_done())).scan(1, next).collect();
        let labels = &folder.tables.labels.progress;
        Ok(Self { progress: writer.progress(false, control)?, writer, outcomes, labels })
    }

    fn has(&self, step: usize) -> bool {
        let stored = self.progress.records.get(step).known_outcome();
        self.progress.is_done(step)
            && stored.is_some()
            && stored == self.outcomes.get(step).copied()
    }

    /// Those of these steps that are not painted, but could be.
    pub fn lacking(&self, steps: Range<usize>) -> Vec<usize> {
        steps.filter(|&step| !self.has(step) && self.labels.is_final(step)).collect()
    }

    /// The steps that were painted from other labels.
    fn stale(&self) -> Vec<usize> {
        let is_stale = |&step: &usize| {
            let stored = self.progress.records.get(step).known_outcome();
            self.progress.is_shown(step)
                && !self.has(step)
                && (stored.is_some() || self.labels.is_final(step) || step >= self.outcomes.len())
        };
        (0..self.progress.counts.len()).filter(is_stale).collect()
    }

    /// Whether nothing has to be written but new steps.
    pub fn is_whole(&self) -> bool {
        self.writer.is_in_shape()
            && self.stale().is_empty()
            && self.lacking(0..self.outcomes.len()).is_empty()
    }

    /// Drops the steps that are of other labels or times.
    pub fn drop_stale(&mut self, workers: &Workers, control: &Control) -> Result<()> {
        let stale = self.stale();
        Journal::new(&self.writer, &self.progress, control).drop_steps(&stale)?;
        if self.writer.replace_times(&self.progress, workers, control)? || !stale.is_empty() {
            self.look_again(control)?;
        }
        Ok(())
    }

    pub fn look_again(&mut self, control: &Control) -> Result<()> {
        self.writer.progress(true, control).map(|progress| self.progress = progress)
    }

    /// Gives the arrays the labels' length.
    pub fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        self.writer.prepare(workers, control)
    }
}

pub(crate) struct Painting {
    labels: Listed,
    /// By label.
    tracks: Vec<u64>,
}

impl Paintable for Painting {
    type Value = u64;

    fn runs(&self, level: usize, cells: Range<usize>, offset: usize, out: &mut Vec<(u32, u64)>) {
        let run = |(at, label): (usize, u32)| ((offset + at) as u32, self.tracks[label as usize]);
        out.extend(self.labels.0.runs.within(level, cells).map(run));
    }

    fn paint(&self, level: usize, cells: Range<usize>, out: &mut [u64]) {
        let mut runs = self.labels.0.runs.within(level, cells.clone()).peekable();
        while let Some((at, label)) = runs.next() {
            out[at..runs.peek().map_or(cells.len(), |next| next.0)]
                .fill(self.tracks[label as usize]);
        }
    }
}

/// Gives the tracks of a step's labels, if it is to be painted.
type Take<'a> = dyn FnMut(usize, &Runs) -> Result<Option<Vec<u64>>> + Send + 'a;

struct Queue<'a> {
    order: Peekable<std::slice::Iter<'a, usize>>,
    early: BTreeMap<usize, Listed>,
    take: &'a mut Take<'a>,
}

pub(crate) struct OrderedSink<'a> {
    store: &'a Store,
    /// Both are there if steps are painted.
    ids: Option<&'a Ids<'a>>,
    inner: Option<LabelSink<'a>>,
    queue: Mutex<Queue<'a>>,
    control: &'a Control,
}

impl<'a> OrderedSink<'a> {
    /// Shows each of these rising steps to `take`, in order.
    pub fn new(
        store: &'a Store,
        ids: Option<&'a Ids<'a>>,
        steps: &'a [usize],
        take: &'a mut Take<'a>,
        control: &'a Control,
    ) -> Self {
        Self {
            store: ids.map_or(store, |ids| &ids.writer.store),
            ids,
            inner: ids.map(|ids| LabelSink::new(&ids.writer, &ids.progress, control)),
            queue: Mutex::new(Queue {
                order: steps.iter().peekable(),
                early: BTreeMap::new(),
                take,
            }),
            control,
        }
    }
}

impl Sink for OrderedSink<'_> {
    type Outcome = Listed;
    type Unit = StepToPaint<Painting>;

    fn store(&self) -> &Store {
        self.store
    }

    fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        self.ids.iter().try_for_each(|ids| ids.prepare(workers, control))
    }

    fn gather(&self, finished: Finished, labels: Listed) -> Result<Gathered<Self::Unit>> {
        self.queue.lock().early.insert(finished.step, labels);
        self.gather_more()
    }

    fn gather_more(&self) -> Result<Gathered<Self::Unit>> {
        let Queue { order, early, take } = &mut *self.queue.lock();
        while let Some((step, labels)) = order.peek().and_then(|step| early.remove_entry(step)) {
            order.next();
            self.control.check()?;
            let ids = self.ids.filter(|ids| ids.labels.is_final(step));
            if let Some((tracks, ids)) = take(step, &labels.0.runs)?.zip(ids) {
                let count = tracks.iter().filter(|&&track| track > 0).count() as u32;
                let finished = Finished::new(step, count, Record::of(ids.outcomes[step]));
                return Ok(Gathered::Unit(StepToPaint::new(
                    finished,
                    Painting { labels, tracks },
                    None,
                )));
            }
        }
        Ok(Gathered::Nothing)
    }

    fn n_objects(&self) -> usize {
        self.inner.as_ref().map_or(0, Sink::n_objects)
    }

    fn work_per_step(&self) -> usize {
        self.inner.as_ref().map_or(0, Sink::work_per_step)
    }

    fn encode(&self, unit: &Self::Unit, object: usize, _: &Control) -> Result<Encoded> {
        let inner =
            self.inner.as_ref().unwrap_or_else(|| unreachable!("without ids there are no units"));
        inner.paint(unit, object)
    }

    fn write(&self, objects: &[&Encoded]) -> Result<()> {
        self.inner.iter().try_for_each(|inner| inner.write(objects))
    }

    fn mark(&self, steps: &mut [Finished]) -> Result<()> {
        self.inner.iter().try_for_each(|inner| inner.mark(steps))
    }
}
