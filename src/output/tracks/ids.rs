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
    Canvases, IDS, LabelWriter, Leeway, Paintable, Painter, Progress, Schema,
};
use crate::output::{self, Encoded, Finished, Gathered, Record, Sink};
use crate::resources::{Charge, Workers};
use crate::store::Store;
use crate::store::zarr::Catalog;
use crate::track::Runs;

const LEEWAY: Leeway = Leeway { replace_from: Some(0), may_end_early: false };

/// A step's labels, which other steps may be compared with meanwhile.
pub(crate) type Listed = Arc<(Runs, Charge)>;

pub(crate) struct Ids<'a> {
    writer: LabelWriter<'a>,
    progress: Progress,
    /// For each final step, a hash of all labels up to it, which decide its tracks.
    outcomes: Vec<u64>,
}

impl<'a> Ids<'a> {
    pub const FOLDER: &'static str = "ids.zarr";

    /// Before the tables are changed: fails if a store is there that cannot be continued. If
    /// tracking `begins_anew`, returns it instead, for [`output::remove`].
    pub fn in_the_way(
        store: &Store,
        schema: &Schema,
        begins_anew: bool,
        control: &Control,
    ) -> Result<Option<Catalog>> {
        let Some(found) = output::inspect(store)? else { return Ok(None) };
        let is_ours = found.attrs()[output::KIND] == IDS.kind || output::is_being_removed(&found);
        match LabelWriter::join(store, schema, Some(found.clone()), (LEEWAY, true), control) {
            Err(Error::Invalid(_)) if begins_anew && is_ours => Ok(Some(found)),
            joined => joined.map(|_| None),
        }
    }

    /// Joins or claims the store in a folder whose labels have `n_final` final steps.
    pub fn open(
        store: &'a Store,
        schema: &'a Schema,
        (folder, n_final): (&Folder, usize),
        control: &Control,
    ) -> Result<Self> {
        let writer =
            LabelWriter::join(store, schema, output::inspect(store)?, (LEEWAY, true), control)?;
        let next = |hash: &mut u64, step| {
            *hash = mix(*hash ^ folder.signature(step));
            Some(*hash)
        };
        let outcomes = (0..n_final).scan(1, next).collect();
        Ok(Self { progress: writer.progress(true, control)?, writer, outcomes })
    }

    fn has(&self, step: usize) -> bool {
        let stored = self.progress.records.get(step).known_outcome();
        self.progress.is_done(step)
            && stored.is_some()
            && stored == self.outcomes.get(step).copied()
    }

    /// Withdraws the steps that are of other labels, and those from `first` on.
    pub fn withdraw_from(&mut self, first: usize) -> Result<()> {
        self.writer.reopen_replaced(&mut self.progress)?;
        let is_stale =
            |&step: &usize| self.progress.counts[step] >= 0 && (step >= first || !self.has(step));
        let stale: Vec<usize> = (0..self.progress.counts.len()).filter(is_stale).collect();
        self.writer.reopen(&stale, &mut self.progress)
    }

    pub fn lacking(&self, steps: Range<usize>) -> Vec<usize> {
        steps.filter(|&step| !self.has(step)).collect()
    }

    /// Gives the arrays the labels' length.
    pub fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        self.writer.prepare(workers, control)
    }
}

pub(crate) struct Painting {
    step: usize,
    labels: Listed,
    /// By label.
    tracks: Vec<u64>,
    canvases: Canvases<u64>,
}

impl Paintable for Painting {
    type Value = u64;

    fn runs(&self, level: usize, cells: Range<usize>, offset: usize, out: &mut Vec<(u32, u64)>) {
        let run = |(at, label): (usize, u32)| ((offset + at) as u32, self.tracks[label as usize]);
        out.extend(self.labels.0.within(level, cells).map(run));
    }

    fn paint(&self, level: usize, cells: Range<usize>, out: &mut [u64]) {
        let mut runs = self.labels.0.within(level, cells.clone()).peekable();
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
    ids: Option<(&'a Ids<'a>, Painter<'a>)>,
    queue: Mutex<Queue<'a>>,
    control: &'a Control,
}

impl<'a> OrderedSink<'a> {
    /// Shows each of these rising steps to `take`, in order.
    pub fn new(
        (store, ids): (&'a Store, Option<&'a Ids<'a>>),
        steps: &'a [usize],
        take: &'a mut Take<'a>,
        control: &'a Control,
    ) -> Self {
        Self {
            store: ids.map_or(store, |ids| &ids.writer.store),
            ids: ids.map(|ids| (ids, Painter::new(ids.writer.axes(), &ids.writer.labels))),
            queue: Mutex::new(Queue {
                order: steps.iter().peekable(),
                early: BTreeMap::new(),
                take,
            }),
            control,
        }
    }

    fn painter(&self) -> (&Ids<'a>, &Painter<'a>) {
        let (ids, painter) =
            self.ids.as_ref().unwrap_or_else(|| unreachable!("without ids there are no units"));
        (ids, painter)
    }
}

impl Sink for OrderedSink<'_> {
    type Outcome = Listed;
    type Unit = Painting;

    fn store(&self) -> &Store {
        self.store
    }

    fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        self.ids.iter().try_for_each(|(ids, _)| ids.prepare(workers, control))
    }

    fn gather(&self, finished: Finished, labels: Listed) -> Result<Gathered<Painting>> {
        self.queue.lock().early.insert(finished.step, labels);
        self.gather_more()
    }

    fn gather_more(&self) -> Result<Gathered<Painting>> {
        let Queue { order, early, take } = &mut *self.queue.lock();
        while let Some((step, labels)) = order.peek().and_then(|step| early.remove_entry(step)) {
            order.next();
            self.control.check()?;
            if let Some((tracks, (ids, _))) = take(step, &labels.0)?.zip(self.ids.as_ref()) {
                let count = tracks.iter().filter(|&&track| track > 0).count() as u32;
                let finished = Finished::new(step, count, Record::of(ids.outcomes[step]));
                return Ok(Gathered::Unit(
                    vec![finished],
                    Painting { step, labels, tracks, canvases: Canvases::default() },
                ));
            }
        }
        Ok(Gathered::Nothing)
    }

    fn n_objects(&self) -> usize {
        self.ids.as_ref().map_or(0, |(_, painter)| painter.n_objects())
    }

    fn work_per_step(&self) -> usize {
        self.ids
            .as_ref()
            .map_or(0, |(ids, _)| ids.writer.axes().n_levels() * ids.writer.axes().n_cells())
    }

    fn encode(&self, unit: &Painting, object: usize, control: &Control) -> Result<Encoded> {
        let (ids, painter) = self.painter();
        let index = painter.object(unit.step, object);
        let (bytes, charge) = painter.encode(unit, &unit.canvases, &index, control)?;
        Ok(Encoded { key: ids.writer.labels.object_key(&index), bytes, _charge: charge })
    }

    fn mark(&self, steps: &[Finished]) -> Result<()> {
        let ids = self.painter().0;
        ids.writer.mark(steps, &ids.progress, self.control)
    }
}
