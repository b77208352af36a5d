//! Takes labelled steps into a label store, each step as a unit of its own.

use super::painting::{Canvases, Painter};
use super::progress::Progress;
use super::writer::LabelWriter;
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::label::Step;
use crate::output::{Encoded, Fate, Finished, Flag, Gathered, Sink};
use crate::resources::{Charge, Workers};
use crate::store::Store;

pub(crate) struct LabelSink<'a> {
    writer: &'a LabelWriter<'a>,
    painter: Painter<'a>,
    /// As it was before any of the steps was read.
    progress: &'a Progress,
    control: &'a Control,
}

pub(crate) struct StepToPaint {
    step: usize,
    labels: Step,
    canvases: Canvases<u32>,
    _charge: Charge,
}

impl<'a> LabelSink<'a> {
    pub fn new(writer: &'a LabelWriter<'a>, progress: &'a Progress, control: &'a Control) -> Self {
        Self { writer, painter: Painter::new(writer.axes(), &writer.labels), progress, control }
    }
}

impl Sink for LabelSink<'_> {
    type Outcome = (Step, Charge);
    type Unit = StepToPaint;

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
    ) -> Result<Gathered<StepToPaint>> {
        let (step, saw) = (finished.step, self.progress);
        if saw.is_done(step) {
            if saw.records.get(step).known_outcome() == Some(finished.record.outcome) {
                let was_provisional = saw.provisional.contains(&step);
                let stays = was_provisional && finished.is_provisional();
                finished.record = finished.record.with(Flag::Provisional, stays);
                finished.fate = if was_provisional && !stays { Fate::Settled } else { Fate::Same };
                return Ok(Gathered::Stored(finished));
            }
            finished.fate = Fate::Changed;
            self.writer.withdraw(&[step])?;
        }
        if finished.is_provisional() {
            if !self.writer.begin_provisional(step)? {
                return Ok(Gathered::Nothing);
            }
            self.control.warn(
                WarningKind::Provisional,
                "the last time with data is partly unwritten, which was read as fill values; a \
                 later run labels it again, unless you pass --input-complete",
            );
        }
        let unit = StepToPaint { step, labels, canvases: Canvases::default(), _charge: charge };
        Ok(Gathered::Unit(vec![finished], unit))
    }

    fn n_objects(&self) -> usize {
        self.painter.n_objects()
    }

    fn work_per_step(&self) -> usize {
        self.writer.axes().n_levels() * self.writer.axes().n_cells()
    }

    fn encode(&self, unit: &StepToPaint, object: usize, control: &Control) -> Result<Encoded> {
        let index = self.painter.object(unit.step, object);
        let (bytes, charge) = self.painter.encode(&unit.labels, &unit.canvases, &index, control)?;
        Ok(Encoded { key: self.writer.labels.object_key(&index), bytes, _charge: charge })
    }

    fn mark(&self, steps: &[Finished]) -> Result<()> {
        self.writer.mark(steps, self.progress, self.control)
    }
}
