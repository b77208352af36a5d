//! Lines a variable up with the field whose steps a job follows, dimension by dimension.

mod matching;
mod recurring;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::OnceLock;

use self::matching::{check_scalars, matching_indices};
use super::domains::{self, OnNest, Place, Reference, first_from_bottom, level_shift};
use super::half_levels::{self, Taken};
use super::joined::RepeatedTimes;
use super::joined::{Field, FieldFile};
use super::written::WrittenTimes;
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::input::cf::{Dimensions, Meaning, Period, stem};
use crate::store::Chunk;

/// Which of a variable's values belong to a component.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// Those in its own cells, level by level.
    Cells,
    /// Those in the columns of its footprint, on all of the variable's levels.
    Footprint,
}

pub(crate) struct Aligned {
    pub name: String,
    pub field: Field,
    pub taken: Taken,
    pub half_axis: Option<usize>,
    pub reach: Reach,
    /// The variable's axis that is walked level by level, and the indices along it.
    pub levels: Option<(usize, Range<usize>)>,
    /// For axes shared with the labels: the variable's, the labels', and the variable's index for
    /// each of theirs.
    shared: Vec<(usize, usize, Vec<Option<usize>>)>,
    /// Its index along the other axes.
    origin: Vec<usize>,
    /// The times of the labels from the variable's first to its last, if it has times.
    times: Option<Range<usize>>,
    /// Once that has been looked for.
    written: OnceLock<WrittenTimes>,
}

impl Aligned {
    /// A variable as a field of its own, whose dimensions have the roles of the labels' namesakes.
    pub fn open(
        mut files: Vec<FieldFile>,
        labels: &Field,
        place: Place,
        repeated: Option<RepeatedTimes>,
        control: &Control,
    ) -> Result<Field> {
        place.check(&files[0])?;
        let (ours, cells) = (&labels.axes, place.cells());
        let name = |axis: Option<usize>| axis.map(|axis| ours.dims[axis].clone());
        let named = files[0].own_among(&Dimensions {
            cell: name(Some(ours.cell)),
            level: name(ours.vertical),
            time: name(ours.time),
        });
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

    pub fn new(field: Field, taken: Taken, labels: &Reference, control: &Control) -> Result<Self> {
        if let Some(OnNest { parent, .. }) = labels.nest {
            domains::check_alike(parent, &field)?;
            domains::warn_of_other_units(parent, &field, control);
        }
        check_scalars(&field, labels)?;
        let (name, n_axes, cell) =
            (&field.files[0].array.name, field.axes.dims.len(), field.axes.cell);
        let mut aligned = Self {
            name: if taken == Taken::Full { format!("full({name})") } else { name.clone() },
            taken,
            half_axis: (taken != Taken::AsIs).then(|| half_levels::axis_of(&field)).transpose()?,
            reach: if labels.field.axes.level().is_some() {
                Reach::Footprint
            } else {
                Reach::Cells
            },
            levels: None,
            shared: Vec::new(),
            origin: vec![0; n_axes],
            times: None,
            written: OnceLock::new(),
            field,
        };
        (0..n_axes)
            .filter(|&axis| axis != cell)
            .try_for_each(|axis| aligned.place(axis, labels))?;
        Ok(aligned)
    }

    /// Works out which index along one axis each step and level of the labels takes.
    fn place(&mut self, axis: usize, labels: &Reference) -> Result<()> {
        let (ours, theirs, array) =
            (&labels.field.axes, &self.field.axes, &self.field.files[0].array);
        let (dim, len, is_vertical) =
            (&theirs.dims[axis], theirs.shape[axis], Some(axis) == theirs.vertical);
        // One level beside many is a field near the surface, such as the temperature at 2 m.
        let outermost = labels.nest.map_or(&self.field, |nest| nest.parent);
        let is_single = is_vertical && outermost.input_levels() == Some(1) && len == 1;
        if is_single && labels.input_levels > 1 {
            return Ok(());
        }
        let namesake = ours.dims.iter().position(|other| other == dim);
        if let Some(period) = Period::of_dim(dim).filter(|_| namesake.is_none()) {
            return self.recur(axis, period, labels.field);
        }
        let is_staggered = self.half_axis.is_some() || labels.field.is_halved;
        let pairs_with =
            |&other: &usize| !is_single && (is_staggered || stem(&ours.dims[other]) == stem(dim));
        let partner = match namesake {
            None if Some(axis) == theirs.time => ours.time,
            None if is_vertical => ours.vertical.filter(pairs_with),
            same => same,
        };
        if let Some(other) = partner {
            return self.share(axis, labels, other);
        }
        let selected = labels.field.scalar(dim)?.zip(self.field.coordinate(dim)?);
        if let Some((wanted, present)) =
            selected.filter(|_| !is_single && self.half_axis != Some(axis))
        {
            let wanted_value = &wanted.meanings()[0];
            let shift = match labels.nest.filter(|_| is_vertical) {
                Some(nest) => nest.level_shift.or(level_shift(nest.parent, &self.field)?),
                None => None,
            };
            let own = shift.map(|shift| Meaning::Float(wanted.numbers()[0] + shift));
            let is_it = |value: &Meaning| value.matches(own.as_ref().unwrap_or(wanted_value));
            let found = present.meanings().iter().position(is_it);
            self.origin[axis] = found.ok_or_else(|| {
                invalid!(
                    "`{}` has no values for the labels' `{dim}`, which is {}",
                    array.name,
                    wanted.show(wanted_value)
                )
            })?;
        } else if is_vertical && ours.vertical.is_none() {
            self.levels = Some((axis, 0..len - usize::from(self.half_axis.is_some())));
            self.reach = Reach::Footprint;
        } else {
            require!(
                len == 1,
                "`{}` {} has the dimension `{dim}`, which the labels ({ours}) lack; {}",
                array.name,
                array.sizes(),
                self.remedy(
                    is_vertical && len == labels.input_levels + 1,
                    "select from it or interpolate it first"
                )
            );
        }
        Ok(())
    }

    fn remedy(&self, has_half_levels: bool, otherwise: &str) -> String {
        if has_half_levels {
            format!("if these are half levels, use full({})", self.name)
        } else {
            otherwise.to_owned()
        }
    }

    fn recur(&mut self, axis: usize, period: Period, labels: &Field) -> Result<()> {
        let time = labels.axes.time;
        let dates = time.map_or_else(
            || labels.scalar("time"),
            |time| labels.coordinate(&labels.axes.dims[time]),
        )?;
        let indices = recurring::indices(&self.field, axis, period, dates)?;
        if let Some(time) = time {
            self.shared.push((axis, time, indices));
        } else {
            let dateless = || invalid!("the time is missing, but `{}` goes by the date", self.name);
            self.origin[axis] = indices[0].ok_or_else(dateless)?;
        }
        Ok(())
    }

    /// Pairs an axis with the labels' `other`.
    fn share(&mut self, axis: usize, labels: &Reference, other: usize) -> Result<()> {
        let (ours, len) = (&labels.field.axes, self.field.axes.shape[axis]);
        let (is_half, is_level) = (self.half_axis == Some(axis), Some(other) == ours.vertical);
        let is_on_nest = is_level && self.field.first_cell > 0;
        let first = match (is_on_nest, is_half) {
            (true, _) => first_from_bottom(&self.field, is_half.into(), labels)?,
            (_, true) => Some(half_levels::first_index(
                &self.field,
                axis,
                labels.field,
                labels.first_level,
                labels.input_levels,
            )?),
            _ => None,
        };
        let (indices, reached): (Vec<_>, _) = if let Some(first) = first {
            ((first..first + ours.shape[other]).map(Some).collect(), 0)
        } else {
            require!(
                !is_level || is_on_nest || [labels.input_levels, ours.shape[other]].contains(&len),
                "`{}` has {len} levels, but the labels were made from {}; {}",
                self.name,
                labels.input_levels,
                self.remedy(len == labels.input_levels + 1, "interpolate it to their levels first")
            );
            matching_indices(&self.field, axis, labels, other)?
        };
        if Some(other) == ours.time {
            self.times = Some(indices.iter().position(Option::is_some).unwrap_or(reached)..reached);
        }
        if Some(other) == ours.level() {
            let first = indices[0].unwrap_or(0);
            (self.levels, self.reach) = (Some((axis, first..first + indices.len())), Reach::Cells);
        }
        self.shared.push((axis, other, indices));
        Ok(())
    }

    /// Its index of the labels' first level, if it is on their levels.
    pub fn first_level(&self) -> Option<usize> {
        self.shared.iter().find(|shared| Some(shared.0) == self.field.axes.vertical)?.2[0]
    }

    /// The levels that it gives, before any are chosen. 1 stands for all.
    pub fn n_levels(&self) -> usize {
        self.field.input_levels().map_or(1, |len| len - usize::from(self.half_axis.is_some()))
    }

    pub fn follows_time(&self) -> bool {
        self.times.is_some()
    }

    /// For each axis besides the cells': the labels' axis and the index for each of theirs, or else
    /// the one index that is taken.
    #[cfg(feature = "python")]
    pub fn picks(&self) -> Vec<(usize, Option<usize>, Vec<Option<usize>>)> {
        let pick = |axis: usize| match self.shared.iter().find(|shared| shared.0 == axis) {
            Some((_, other, indices)) => (axis, Some(*other), indices.clone()),
            None => (axis, None, vec![Some(self.origin[axis])]),
        };
        (0..self.origin.len()).filter(|&axis| axis != self.field.axes.cell).map(pick).collect()
    }

    pub fn find_written(&self, control: &Control) -> Result<()> {
        let is_periodic = self
            .field
            .axes
            .time
            .is_some_and(|axis| Period::of_dim(&self.field.axes.dims[axis]).is_some());
        if self.written.get().is_none() && (self.follows_time() || !is_periodic) {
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

    /// The index of the variable's first element for a step of the labels, if it is written.
    pub fn position(&self, labels: &Field, step: usize) -> Option<Vec<usize>> {
        let (ours, mut position) = (labels.axes.position(step), self.origin.clone());
        for (axis, other, indices) in &self.shared {
            position[*axis] = indices[ours[*other]]?;
        }
        let is_written = |written: &WrittenTimes| written.has(self.field.axes.moment_at(&position));
        self.written.get().is_none_or(is_written).then_some(position)
    }

    /// The steps of the labels whose time more than one of the variable's files holds.
    pub fn repeated_steps(&self, labels: &Field) -> Vec<usize> {
        let (theirs, per_time) = (self.field.axes.steps_per_time(), labels.axes.steps_per_time());
        let repeated: BTreeSet<_> =
            self.field.repeated_steps().map(|step| Some(step / theirs)).collect();
        let along_time = self.shared.iter().filter(|shared| Some(shared.0) == self.field.axes.time);
        let times = along_time.flat_map(|shared| shared.2.iter().enumerate());
        times
            .filter(|(_, own)| repeated.contains(own))
            .flat_map(|(time, _)| time * per_time..(time + 1) * per_time)
            .collect()
    }

    /// Whether a step of the labels lies before the variable's first time.
    pub fn begins_after(&self, labels: &Field, step: usize) -> bool {
        self.times.as_ref().is_some_and(|times| labels.axes.moment(step).time < times.start)
    }

    /// The axis of the labels' time, and the variable's index for each of their times.
    fn along_time(&self, labels: &Field) -> Option<(usize, &[Option<usize>])> {
        let shared = self.shared.iter().find(|shared| Some(shared.1) == labels.axes.time)?;
        Some((shared.1, &shared.2))
    }

    /// Whether it lacks the time of a step, but has later ones.
    pub fn passes_over(&self, labels: &Field, step: usize) -> bool {
        let time = labels.axes.moment(step).time;
        let both = self.along_time(labels).zip(self.times.as_ref());
        both.is_some_and(|((_, indices), times)| time < times.end && indices[time].is_none())
    }

    /// A variable may lag behind the labels, but a gap before its end will never fill.
    pub fn check_no_gap(&self, labels: &Field, step: usize) -> Result<()> {
        let (axes, time) = (&labels.axes, labels.axes.moment(step).time);
        let Some((axis, indices)) = self.along_time(labels) else { return Ok(()) };
        require!(
            !self.passes_over(labels, step),
            "`{}` has no values for the labels' `{}` at index {time}; pass a variable with the \
             same times, or --steps {}:",
            self.name,
            axes.dims[axis],
            (time + indices[time..].iter().take_while(|own| own.is_none()).count())
                * axes.steps_per_time()
        );
        Ok(())
    }

    /// Whether absent chunks at this position may yet be written.
    pub fn is_last_written(&self, position: &[usize]) -> bool {
        self.written
            .get()
            .is_some_and(|written| written.is_last(self.field.axes.moment_at(position)))
    }
}
