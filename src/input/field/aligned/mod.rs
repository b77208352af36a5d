//! Lines a variable up with the field whose steps a job follows, dimension by dimension.

mod climatology;
mod constant;
mod dated;
mod matching;
mod placing;
mod recurring;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::OnceLock;

use super::domains::Place;
use super::earlier::{Before, Earlier};
use super::half_levels::Taken;
use super::joined::{Field, FieldFile, RepeatedTimes};
use super::written::WrittenTimes;
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::input::cf::{Axes, Dimensions};
use crate::store::Chunk;

/// Which of a variable's values belong to a component.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// Those in its own cells, level by level.
    Cells,
    /// Those in the columns of its footprint, on all of the variable's levels.
    Footprint,
}

/// One of the variable's axes, which follows some of the labels'.
struct Shared {
    axis: usize,
    along: Vec<usize>,
    /// The variable's index for each of their positions, in C order.
    indices: Vec<Option<usize>>,
}

/// Where a time of the labels stands among the variable's.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Before,
    Held,
    /// The variable lacks it, but has earlier and later ones.
    Skipped,
    After,
}

/// The standing of each position along the axes of the labels' times, in C order.
struct Timing {
    along: Vec<usize>,
    standings: Vec<Standing>,
}

fn offset(axes: &Axes, along: &[usize], position: &[usize]) -> usize {
    along.iter().fold(0, |offset, &axis| offset * axes.shape[axis] + position[axis])
}

pub(crate) struct Aligned {
    pub name: String,
    pub field: Field,
    pub taken: Taken,
    pub half_axis: Option<usize>,
    pub reach: Reach,
    /// The variable's axis that is walked level by level, and the indices along it.
    pub levels: Option<(usize, Range<usize>)>,
    shared: Vec<Shared>,
    /// Its index along the other axes.
    origin: Vec<usize>,
    /// If it has times.
    timing: Option<Timing>,
    /// Whether it is a climatology.
    recurs: bool,
    /// Whether releases before format version 3 would have lined it up otherwise.
    pub is_redated: bool,
    /// If its rate is taken, and it has times.
    pub earlier: Option<Earlier>,
    /// Once that has been looked for.
    written: OnceLock<WrittenTimes>,
}

impl Aligned {
    /// A variable as a field of its own, whose dimensions have the roles of the labels' namesakes.
    pub fn open(
        mut files: Vec<FieldFile>,
        taken: Taken,
        labels: &Field,
        place: Place,
        repeated: Option<RepeatedTimes>,
        control: &Control,
    ) -> Result<Field> {
        place.check(&files[0])?;
        let (ours, cells) = (&labels.axes, place.cells());
        let name = |axis: Option<usize>| axis.map(|axis| ours.dims[axis].clone());
        let named = Dimensions {
            cell: name(Some(ours.cell)),
            level: name(ours.vertical),
            time: name(ours.time),
        };
        let named = taken.roles_in(&files[0], &named, cells.len())?;
        let mut copies = Vec::new();
        // ICON repeats what does not change, such as heights, in each file of a series.
        if let Some(time) = ours.time.filter(|_| files.len() > 1)
            && files[0].axes(&named, true, cells.len())?.time.is_none()
            && files[0].group.header(&ours.dims[time])?.is_some_and(|times| times.dims.len() == 1)
        {
            copies = files.split_off(1);
        }
        let mut field = Field::new(files, &named, true, cells.len(), repeated, control)?;
        (field.first_cell, field.copies) = (cells.start, copies);
        field.check_uuid(place.uuid()).map(|()| field)
    }

    /// Its index of the labels' first level, if it is on their levels.
    pub fn first_level(&self) -> Option<usize> {
        self.shared.iter().find(|shared| Some(shared.axis) == self.field.axes.vertical)?.indices[0]
    }

    /// The levels that it gives, before any are chosen. 1 stands for all.
    pub fn n_levels(&self) -> usize {
        self.field.input_levels().map_or(1, |len| len - usize::from(self.half_axis.is_some()))
    }

    pub fn follows_time(&self) -> bool {
        self.timing.is_some()
    }

    /// For each axis besides the cells': the labels' axes that it follows, and the index for each
    /// of their positions.
    #[cfg(feature = "python")]
    pub fn picks(&self) -> Vec<(usize, Vec<usize>, Vec<Option<usize>>)> {
        let pick = |axis: usize| match self.shared.iter().find(|shared| shared.axis == axis) {
            Some(Shared { along, indices, .. }) => (axis, along.clone(), indices.clone()),
            None => (axis, Vec::new(), vec![Some(self.origin[axis])]),
        };
        (0..self.origin.len()).filter(|&axis| axis != self.field.axes.cell).map(pick).collect()
    }

    pub fn find_written(&self, control: &Control) -> Result<()> {
        if self.written.get().is_none() && (self.follows_time() || !self.recurs) {
            let all = vec![Some(0..usize::MAX); self.field.axes.n_series()];
            let written = WrittenTimes::find(&self.field, &all, control)?;
            self.written.get_or_init(|| written);
        }
        Ok(())
    }

    /// Those of these steps for which a variable without time, such as a climatology, is unwritten.
    pub fn unwritten_among(&self, labels: &Field, steps: &[usize]) -> Result<BTreeSet<usize>> {
        let mut by_position = BTreeMap::<_, Vec<usize>>::new();
        for &step in steps.iter().take_while(|_| !self.follows_time()) {
            by_position.entry(self.position(labels, step)).or_default().push(step);
        }
        let mut unwritten = BTreeSet::new();
        for (position, steps) in by_position {
            if position.map_or(Ok(true), |position| self.field.is_unwritten(position))? {
                unwritten.extend(steps);
            }
        }
        Ok(unwritten)
    }

    pub fn take_probed(&self, file: usize, index: &[usize]) -> Option<Chunk> {
        self.written.get()?.take_probed(file, index)
    }

    /// Finds the time before each step, for `rate`.
    pub fn look_back(&mut self, labels: &Field) -> Result<()> {
        require!(
            !self.recurs,
            "`{}` is a climatology, whose rate cannot be taken; move it out of `rate`",
            self.name
        );
        if self.follows_time() {
            let place = |step| self.place_of(labels, step);
            self.earlier = Earlier::find(&self.field, labels, place, self.levels_in_step())?;
        }
        Ok(())
    }

    fn levels_in_step(&self) -> usize {
        let n_levels = self.levels.as_ref().map_or(1, |levels| levels.1.len());
        n_levels + usize::from(self.half_axis.is_some())
    }

    fn place_of(&self, labels: &Field, step: usize) -> Option<Vec<usize>> {
        let (ours, mut position) = (labels.axes.position(step), self.origin.clone());
        for Shared { axis, along, indices } in &self.shared {
            position[*axis] = indices[offset(&labels.axes, along, &ours)]?;
        }
        Some(position)
    }

    /// The index of the variable's first element for a step of the labels, if all that the step
    /// needs of it is written.
    pub fn position(&self, labels: &Field, step: usize) -> Option<Vec<usize>> {
        let position = self.place_of(labels, step)?;
        let is_written = |written: &WrittenTimes| written.has(self.field.axes.moment_at(&position));
        let is_held = self.written.get().is_none_or(is_written)
            && self.earlier.as_ref().is_none_or(|earlier| earlier.is_held(step))
            && self.lacking_in(labels, step).is_none();
        is_held.then_some(position)
    }

    /// If it comes in pieces, describes the first that a step of the labels lacks.
    pub fn lacking_in(&self, labels: &Field, step: usize) -> Option<String> {
        match self.field.is_in_pieces().then(|| self.place_of(labels, step))? {
            Some(position) => self.field.lacking(position, self.levels_in_step()),
            None => Some(format!("of `{}` at the time of step {step}", self.name)),
        }
    }

    /// The steps of the labels whose time more than one of the variable's files holds.
    pub fn repeated_steps(&self, labels: &Field) -> Vec<usize> {
        let (axes, per_time) = (&labels.axes, self.field.axes.steps_per_time());
        let repeated: BTreeSet<_> =
            self.field.repeated_steps().map(|step| Some(step / per_time)).collect();
        let along_time =
            self.shared.iter().find(|shared| Some(shared.axis) == self.field.axes.time);
        let Some(Shared { along, indices, .. }) = along_time.filter(|_| !repeated.is_empty())
        else {
            return Vec::new();
        };
        let own = |step| &indices[offset(axes, along, &axes.position(step))];
        (0..axes.n_steps()).filter(|&step| repeated.contains(own(step))).collect()
    }

    fn standing(&self, labels: &Field, step: usize) -> Standing {
        self.timing.as_ref().map_or(Standing::Held, |Timing { along, standings }| {
            standings[offset(&labels.axes, along, &labels.axes.position(step))]
        })
    }

    /// Whether a step of the labels, or the time that its rate counts from, lies before the
    /// variable's first.
    pub fn begins_after(&self, labels: &Field, step: usize) -> bool {
        let lacks_earlier = self.earlier.as_ref().is_some_and(|own| {
            let is_first = || self.place_of(labels, step).is_some_and(|at| at[own.axis] == 0);
            own.of(step) == Before::Gone || (!own.is_held(step) && is_first())
        });
        lacks_earlier || self.standing(labels, step) == Standing::Before
    }

    /// Whether it lacks the time of a step for good, since it has later ones.
    pub fn passes_over(&self, labels: &Field, step: usize) -> bool {
        !self.field.is_in_pieces()
            && matches!(self.standing(labels, step), Standing::Before | Standing::Skipped)
    }

    /// A variable may lag behind the labels, but a gap before its end will never fill.
    pub fn check_no_gap(&self, labels: &Field, step: usize) -> Result<()> {
        let timing = self.timing.as_ref().filter(|_| self.passes_over(labels, step));
        let Some(Timing { along, .. }) = timing else { return Ok(()) };
        let (axes, position) = (&labels.axes, labels.axes.position(step));
        let place = |&axis: &usize| format!("`{}` at index {}", axes.dims[axis], position[axis]);
        let next =
            (step..axes.n_steps()).find(|&step| self.standing(labels, step) == Standing::Held);
        Err(invalid!(
            "`{}` has no values for the labels' {}; pass a variable with the same times, or \
             --steps {}:{}",
            self.name,
            along.iter().map(place).collect::<Vec<_>>().join(" and "),
            next.unwrap_or(axes.n_steps()),
            recurring::hint(&self.field)
        ))
    }

    /// Whether absent chunks at this position may yet be written.
    pub fn is_last_written(&self, position: &[usize]) -> bool {
        self.written
            .get()
            .is_some_and(|written| written.is_last(self.field.axes.moment_at(position)))
    }
}
