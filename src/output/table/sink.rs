//! Takes measured steps into a table. The steps that a run adds to one part are a unit.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::parts::Parts;
use super::writer::Table;
use crate::control::Control;
use crate::error::Result;
use crate::measure::{Measured, Shapes};
use crate::output::{Encoded, Finished, Gathered, Sink};
use crate::resources::Charge;
use crate::store::Store;

type Steps = Vec<(Finished, Measured, Charge)>;

pub(crate) struct TableSink<'a> {
    table: &'a Table<'a>,
    shapes: &'a Shapes<'a>,
    /// For each part that is still to be written: how many steps it gets, and those that it has.
    parts: Mutex<BTreeMap<usize, (usize, Steps)>>,
}

impl<'a> TableSink<'a> {
    /// A sink for these rising steps.
    pub fn new(table: &'a Table<'a>, shapes: &'a Shapes<'a>, steps: &[usize]) -> Self {
        let expect = |steps: &[usize]| (table.parts.of_step(steps[0]), (steps.len(), Vec::new()));
        Self { table, shapes, parts: Mutex::new(table.by_part(steps).map(expect).collect()) }
    }
}

impl Sink for TableSink<'_> {
    type Outcome = (Measured, Charge);
    /// The part's number, and its steps. Each is let go as soon as it has become rows.
    type Unit = (usize, Mutex<Steps>);

    fn store(&self) -> &Store {
        self.table.parts.store
    }

    fn gather(
        &self,
        mut finished: Finished,
        (measured, charge): Self::Outcome,
    ) -> Result<Gathered<Self::Unit>> {
        let outcome = self.table.parts.columns.outcome(finished.step, measured.hash_of_summaries());
        (finished.record.outcome, finished.fate) =
            (outcome, self.table.fate(finished.step, outcome));
        let (part, mut parts) = (self.table.parts.of_step(finished.step), self.parts.lock());
        let (expected, steps) = parts.entry(part).or_default();
        steps.push((finished, measured, charge));
        if steps.len() < *expected {
            return Ok(Gathered::Nothing);
        }
        let mut steps = std::mem::take(steps);
        steps.sort_unstable_by_key(|(finished, ..)| finished.step);
        Ok(Gathered::Unit(steps.iter().map(|step| step.0).collect(), (part, steps.into())))
    }

    fn encode(&self, (part, steps): &Self::Unit, _: usize, control: &Control) -> Result<Encoded> {
        let (parts, steps) = (&self.table.parts, std::mem::take(&mut *steps.lock()));
        let n_rows = steps.iter().map(|step| step.1.volumes.len()).sum();
        let mut charge = control.ledger.charge(self.shapes.bytes_for(n_rows))?;
        let shapes = self.shapes.of(&steps.iter().map(|step| &step.1).collect::<Vec<_>>())?;
        charge.set(parts.bytes_to_encode(n_rows))?;
        let mut rows = parts.columns.empty();
        for ((finished, measured, _charge), shapes) in steps.into_iter().zip(shapes) {
            parts.columns.append(&mut rows, finished.step, &measured, &shapes);
        }
        let bytes = parts.encode(&{ rows })?;
        charge.set(bytes.len())?;
        Ok(Encoded { key: Parts::name(*part), bytes, _charge: charge })
    }

    fn writes_plainly(&self) -> bool {
        false
    }

    fn write(&self, object: Encoded, steps: &[Finished], control: &Control) -> Result<usize> {
        let steps: Vec<usize> = steps.iter().map(|finished| finished.step).collect();
        self.table.parts.replace_rows(&steps, Some(&object.bytes), control)
    }

    fn mark(&self, steps: &[Finished]) -> Result<()> {
        self.table.mark(steps)
    }
}
