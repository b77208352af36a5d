//! Lines a variable up with the labels, dimension by dimension.

use super::Variable;
use crate::control::Control;
use crate::dataset::{Dimensions, Field, Frontier, LabelStore, Meaning, Part, uuid_of};
use crate::error::{Result, invalid, require};
use crate::store::Access;

/// Which of a variable's values belong to a component.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// Those in its own cells, level by level.
    Cells,
    /// Those in the columns of its footprint, on all of the variable's levels.
    Footprint,
}

pub(super) struct Aligned {
    pub name: String,
    pub field: Field,
    pub reach: Reach,
    /// The variable's axis that is walked level by level.
    pub level: Option<usize>,
    /// For axes shared with the labels: the variable's, the labels', and the variable's index for each of theirs.
    shared: Vec<(usize, usize, Vec<Option<usize>>)>,
    written_times: usize,
}

impl Aligned {
    pub fn open(
        variable: &Variable,
        access: &Access,
        labels: &LabelStore,
        ignore_uuid: bool,
        control: &Control,
    ) -> Result<Self> {
        let (ours, parts) = (
            &labels.field.axes,
            Part::open_all(access, &variable.inputs, &variable.name, control)?,
        );
        let same_name = |axis: Option<usize>| {
            axis.map(|axis| ours.dims[axis].clone())
                .filter(|dim| parts[0].array.axis(dim).is_some())
        };
        let named = Dimensions {
            cell: same_name(Some(ours.cell)),
            level: same_name(ours.vertical),
            time: same_name(ours.time),
        };
        let field = Field::new(parts, &named, true, ours.n_cells())?;
        field.check_uuid(uuid_of(&labels.group().attrs).as_deref().filter(|_| !ignore_uuid))?;
        let (theirs, array) = (&field.axes, &field.parts[0].array);
        let (mut shared, mut level) = (Vec::new(), None);
        for axis in (0..theirs.dims.len()).filter(|&axis| axis != theirs.cell) {
            let dim = &theirs.dims[axis];
            let is_vertical = Some(axis) == theirs.vertical;
            let partner = match ours.dims.iter().position(|other| other == dim) {
                None if Some(axis) == theirs.time => ours.time,
                None if is_vertical => ours.vertical.filter(|&other| {
                    ours.shape[other] == theirs.shape[axis] && theirs.shape[axis] > 1
                }),
                same => same,
            };
            match partner {
                Some(other) => {
                    shared.push((axis, other, matching_indices(&field, axis, labels, other)?))
                }
                None if is_vertical && ours.vertical.is_none() => level = Some(axis),
                None => {
                    require!(
                        theirs.shape[axis] == 1,
                        "`{}` {} has the dimension `{dim}`, which the labels ({ours}) lack; select from it or interpolate it first",
                        array.name,
                        array.sizes()
                    );
                }
            }
        }
        let on_levels = shared
            .iter()
            .find(|(_, other, _)| Some(*other) == ours.level())
            .map(|&(axis, ..)| axis);
        let reach = if on_levels.is_some() || (ours.level().is_none() && level.is_none()) {
            Reach::Cells
        } else {
            Reach::Footprint
        };
        Ok(Self {
            name: array.name.clone(),
            reach,
            level: on_levels.or(level),
            shared,
            written_times: usize::MAX,
            field,
        })
    }

    pub fn find_frontier(&mut self, control: &Control) -> Result<()> {
        self.written_times = Frontier::find(&self.field, &(0..usize::MAX), control)?.times;
        Ok(())
    }

    /// The index of the variable's first element for a step of the labels, if it is written.
    pub fn position(&self, labels: &LabelStore, step: usize) -> Option<Vec<usize>> {
        let (ours, mut position) =
            (labels.field.axes.position(step), vec![0; self.field.axes.dims.len()]);
        for (axis, other, indices) in &self.shared {
            position[*axis] = indices[ours[*other]]?;
        }
        self.field
            .axes
            .time
            .is_none_or(|axis| position[axis] < self.written_times)
            .then_some(position)
    }

    /// Whether absent chunks at this position may yet be written.
    pub fn is_at_frontier(&self, position: &[usize]) -> bool {
        self.field.axes.time.is_some_and(|axis| position[axis] + 1 == self.written_times)
    }
}

/// For each index of the labels along their axis, the variable's. Only times may lack a partner.
fn matching_indices(
    field: &Field,
    axis: usize,
    labels: &LabelStore,
    other: usize,
) -> Result<Vec<Option<usize>>> {
    let (ours, theirs) = (&labels.field.axes, &field.axes);
    let (dim, name) = (&ours.dims[other], &field.parts[0].array.name);
    let indices: Vec<_> = match labels
        .field
        .coordinate(dim)?
        .zip(field.coordinate(&theirs.dims[axis])?)
    {
        Some((wanted, present)) => {
            require!(
                wanted.compares_with(&present),
                "`{name}` has `{dim}` in another calendar or other units than the labels; convert it first"
            );
            let present = present.meanings();
            let time = |meaning: &Meaning| {
                if let Meaning::Time(instant) = meaning { Some(*instant) } else { None }
            };
            let by_time: std::collections::HashMap<_, _> = present
                .iter()
                .enumerate()
                .rev()
                .filter_map(|(at, meaning)| Some((time(meaning)?, at)))
                .collect();
            let find = |(at, meaning): (usize, &Meaning)| match time(meaning) {
                _ if present.get(at).is_some_and(|same| same.matches(meaning)) => Some(at),
                Some(instant) => by_time.get(&instant).copied(),
                None => present.iter().position(|other| other.matches(meaning)),
            };
            wanted.meanings().iter().enumerate().map(find).collect()
        }
        None => {
            let is_whole = Some(other) == ours.vertical && theirs.shape[axis] > ours.shape[other];
            let first = if is_whole { labels.first_level() } else { 0 };
            (first..first + ours.shape[other])
                .map(|at| (at < theirs.shape[axis]).then_some(at))
                .collect()
        }
    };
    // A variable may lag behind the labels, but gaps before its end will never fill.
    let found = if Some(other) == ours.time {
        indices.iter().rposition(Option::is_some).map_or(indices.len(), |last| last + 1)
    } else {
        indices.len()
    };
    if let Some(at) = indices[..found].iter().position(Option::is_none) {
        return Err(invalid!(
            "`{name}` has no values for the labels' `{dim}` at index {at}; pass a variable with the same times and levels"
        ));
    }
    let in_order = Some(other) != ours.level()
        || indices.windows(2).all(|pair| pair[0].map(|at| at + 1) == pair[1]);
    require!(in_order, "`{name}` has its levels in another order than the labels; sort them alike");
    Ok(indices)
}
