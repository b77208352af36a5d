//! Takes steps into a Zarr store, each as a unit of its own.

use super::painting::{Canvases, Paintable, Painter};
use super::writer::LabelWriter;
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::label::Step;
use crate::output::{Encoded, Fate, Finished, Flag, Gathered, Journal, Progress, Sink};
use crate::resources::{Charge, Workers};
use crate::store::Store;

/// Paints steps into the store, and marks them.
pub(crate) struct LabelSink<'a> {
    writer: &'a LabelWriter<'a>,
    painter: Painter<'a>,
    journal: Journal<'a>,
    control: &'a Control,
}

pub(crate) struct StepToPaint<S: Paintable> {
    finished: Finished,
    values: S,
    canvases: Canvases<S::Value>,
    _charge: Option<Charge>,
}

impl<S: Paintable> StepToPaint<S> {
    pub fn new(finished: Finished, values: S, charge: Option<Charge>) -> Self {
        Self { finished, values, canvases: Canvases::default(), _charge: charge }
    }
}

impl<'a> LabelSink<'a> {
    /// `progress` is from before any of the steps was read.
    pub fn new(writer: &'a LabelWriter<'a>, progress: &'a Progress, control: &'a Control) -> Self {
        let painter = Painter::new(writer.axes(), &writer.labels);
        Self { writer, painter, journal: Journal::new(writer, progress, control), control }
    }

    pub fn paint<S: Paintable>(&self, unit: &StepToPaint<S>, object: usize) -> Result<Encoded> {
        let index = self.painter.object(unit.finished.step, object);
        let (bytes, charge) =
            self.painter.encode(&unit.values, &unit.canvases, &index, self.control)?;
        let key = self.writer.labels.object_key(&index);
        Ok(Encoded { key, bytes, steps: vec![unit.finished], _charge: charge })
    }
}

impl Sink for LabelSink<'_> {
    type Outcome = (Step, Charge);
    type Unit = StepToPaint<Step>;

    fn store(&self) -> &Store {
        &self.writer.store
    }

    fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        self.writer.prepare(workers, control)
    }

    fn gather(
        &self,
        mut finished: Finished,
        (labels, charge): Self::Outcome,
    ) -> Result<Gathered<Self::Unit>> {
        self.journal.judge(&mut finished);
        let before = self.journal.saw.records.get(finished.step).known_outcome();
        let has_changed = before.is_some_and(|before| before != finished.record.outcome);
        finished.record = finished.record.with(Flag::Changed, has_changed);
        if matches!(finished.fate, Fate::Same | Fate::Settled) {
            return Ok(Gathered::Stored(finished));
        }
        if finished.is_provisional() {
            self.control.warn(
                WarningKind::Provisional,
                "the last time with data is partly unwritten, which was read as fill values; a \
                 later run labels it again, unless you pass --input-complete",
            );
        }
        Ok(Gathered::Unit(StepToPaint::new(finished, labels, Some(charge))))
    }

    fn n_objects(&self) -> usize {
        self.painter.n_objects()
    }

    fn work_per_step(&self) -> usize {
        self.writer.axes().n_levels() * self.writer.axes().n_cells()
    }

    fn encode(&self, unit: &Self::Unit, object: usize, _: &Control) -> Result<Encoded> {
        self.paint(unit, object)
    }

    fn write(&self, objects: &[&Encoded]) -> Result<()> {
        self.journal.write(objects)
    }

    fn mark(&self, steps: &mut [Finished]) -> Result<()> {
        self.journal.mark(steps)
    }
}
