//! Takes measured steps into a table. The steps that a run adds to one part are a unit.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::writer::Table;
use crate::control::Control;
use crate::error::Result;
use crate::measure::{Measured, Shapes};
use crate::output::{Encoded, Finished, Gathered, Journal, Sink};
use crate::resources::Charge;
use crate::store::Store;

pub(crate) struct MeasuredStep {
    finished: Finished,
    measured: Measured,
    _charge: Charge,
}

/// The steps of a part that is still to be written.
#[derive(Default)]
struct Gathering {
    n_expected: usize,
    steps: Vec<MeasuredStep>,
}

pub(crate) struct TableSink<'a> {
    table: &'a Table<'a>,
    shapes: &'a Shapes<'a>,
    journal: Journal<'a>,
    parts: Mutex<BTreeMap<usize, Gathering>>,
    await_geometry: &'a (dyn Fn() -> Result<()> + Sync),
    control: &'a Control,
}

impl<'a> TableSink<'a> {
    /// A sink for these rising steps. No shapes are found before `await_geometry` has returned.
    pub fn new(
        table: &'a Table<'a>,
        shapes: &'a Shapes<'a>,
        steps: &[usize],
        await_geometry: &'a (dyn Fn() -> Result<()> + Sync),
        control: &'a Control,
    ) -> Self {
        let expect = |steps: &[usize]| {
            (
                table.parts.of_step(steps[0]),
                Gathering { n_expected: steps.len(), steps: Vec::new() },
            )
        };
        let parts = Mutex::new(table.by_part(steps).map(expect).collect());
        Self { table, shapes, journal: table.journal(control), parts, await_geometry, control }
    }
}

impl Sink for TableSink<'_> {
    type Outcome = (Measured, Charge);
    /// The steps of one part, which are let go once they have become rows.
    type Unit = Mutex<Vec<MeasuredStep>>;

    fn store(&self) -> &Store {
        &self.table.parts.store
    }

    fn gather(
        &self,
        mut finished: Finished,
        (measured, charge): Self::Outcome,
    ) -> Result<Gathered<Self::Unit>> {
        let (step, parts) = (finished.step, &self.table.parts);
        finished.record.outcome = parts.columns.outcome(step, measured.hash_of_summaries());
        self.journal.judge(&mut finished);
        let mut all = self.parts.lock();
        let Gathering { n_expected, steps } = all.entry(parts.of_step(step)).or_default();
        steps.push(MeasuredStep { finished, measured, _charge: charge });
        if steps.len() < *n_expected {
            return Ok(Gathered::Nothing);
        }
        (self.await_geometry)()?;
        steps.sort_unstable_by_key(|one| one.finished.step);
        Ok(Gathered::Unit(std::mem::take(steps).into()))
    }

    fn encode(&self, steps: &Self::Unit, _: usize, control: &Control) -> Result<Encoded> {
        let (parts, all) = (&self.table.parts, std::mem::take(&mut *steps.lock()));
        let steps: Vec<Finished> = all.iter().map(|one| one.finished).collect();
        let n_rows = all.iter().map(|one| one.measured.volumes.len()).sum();
        let mut charge = control.ledger.charge(self.shapes.bytes_for(n_rows))?;
        let shapes = self.shapes.of(&all.iter().map(|one| &one.measured).collect::<Vec<_>>())?;
        charge.set(parts.bytes_to_encode(n_rows))?;
        let with_shapes = all.iter().zip(&shapes);
        let with_shapes =
            with_shapes.map(|(one, own)| (one.finished.step, &one.measured, &own[..]));
        let rows = parts.columns.rows(&with_shapes.collect::<Vec<_>>());
        let bytes = rayon::join(|| parts.encode(&{ rows }), || drop((all, shapes))).0?;
        charge.set(bytes.len())?;
        Ok(Encoded { key: parts.key_of(steps[0].step), bytes, steps, _charge: charge })
    }

    fn gains_by_batches(&self) -> bool {
        false
    }

    fn write(&self, objects: &[&Encoded]) -> Result<()> {
        objects.iter().try_for_each(|object| {
            self.table.parts.replace_rows(
                &object.steps,
                Some(&object.bytes),
                &self.journal,
                self.control,
            )
        })
    }

    fn mark(&self, steps: &mut [Finished]) -> Result<()> {
        self.journal.mark(steps)
    }
}
