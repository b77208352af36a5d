//! Takes one step through all stages, as the marks of its cells come in from any threads.

use std::ops::Range;

use parking_lot::Mutex;

use super::criteria::Criteria;
use super::level::Level;
use super::mask::{Marks, Plane};
use super::step::{Minimum, Step};
use crate::control::Control;
use crate::cubulation::Layout;
use crate::error::{Error, Result};
use crate::resources::Charge;

pub(crate) struct Driver<'a> {
    n_cells: usize,
    criteria: &'a Criteria,
    control: &'a Control,
    planes: Vec<Mutex<(Plane, Charge)>>,
    levels: Vec<Mutex<Level>>,
    /// For the levels that are labelled, and their number.
    charge: Mutex<(Charge, usize)>,
}

impl<'a> Driver<'a> {
    pub fn new(
        n_levels: usize,
        n_cells: usize,
        criteria: &'a Criteria,
        control: &'a Control,
    ) -> Self {
        let blank = |_| Mutex::new((Plane::default(), control.ledger.nothing()));
        let planes = (0..n_levels).map(blank).collect();
        let levels = (0..n_levels).map(|_| Mutex::default()).collect();
        let charge = Mutex::new((control.ledger.nothing(), 0));
        Self { n_cells, criteria, control, planes, levels, charge }
    }

    /// Returns all marks of the level if these complete it. They are for [`Self::label`], which
    /// can wait until the values are freed.
    pub fn add(&self, level: usize, cells: &Range<usize>, marks: Marks) -> Result<Option<Marks>> {
        let (plane, charge) = &mut *self.planes[level].lock();
        if charge.bytes() == 0 {
            charge.set(self.n_cells / 8 * self.criteria.marks_per_cell())?;
        }
        Ok(plane.add(marks, cells, self.n_cells))
    }

    pub fn label(&self, layout: &Layout, at: usize, mut marks: Marks) -> Result<()> {
        self.control.check()?;
        let (mut charge, criteria) = (self.control.ledger.nothing(), self.criteria);
        let mut set = |bytes| charge.set(bytes).map_err(|error| self.for_all_levels(error));
        set(Level::peak_bytes(layout, &marks.foreground))?;
        let mask = marks.make_mask(layout, criteria);
        if criteria.smooths() {
            set(Level::peak_bytes(layout, &marks.foreground))?;
        }
        let level = Level::new(layout, marks, mask, criteria.connectivity);
        set(level.bytes_until_numbered())?;
        *self.levels[at].lock() = level;
        self.planes[at].lock().1.set(0)?;
        let (all, count) = &mut *self.charge.lock();
        all.take_over(charge);
        *count += 1;
        Ok(())
    }

    /// Adds to a shortage of memory what the other levels will take, if they are like those so far.
    fn for_all_levels(&self, mut error: Error) -> Error {
        let (charge, count) = &*self.charge.lock();
        if let Error::Memory { needed, .. } = &mut error {
            let rest = charge.bytes() / (*count).max(1) * (self.levels.len() - count);
            *needed += (rest + rest / 8) as u64;
        }
        error
    }

    /// The labels, with the charge for them. All levels must have been labelled.
    pub fn finish(self, minimum: Minimum) -> Result<(Step, Charge)> {
        let labels = Step::new(self.levels.into_iter().map(Mutex::into_inner).collect(), minimum)?;
        let mut charge = self.charge.into_inner().0;
        charge.set(labels.bytes())?;
        Ok((labels, charge))
    }
}
