//! Lines a variable up with the field whose steps a job follows, dimension by dimension.

use std::ops::Range;
use std::sync::OnceLock;

use super::joined::{Field, FieldFile};
use super::joining::RepeatedTimes;
use super::written::WrittenTimes;
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::input::cf::{Dimensions, Meaning, check_reference_date, stem};

/// The field that a variable is lined up with. Messages call it the labels.
pub(crate) struct Reference<'a> {
    pub field: &'a Field,
    /// The levels of the data that it was made from, before any were chosen.
    pub input_levels: usize,
    /// The first chosen level's index among those.
    pub first_level: usize,
}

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
    pub reach: Reach,
    /// The variable's axis that is walked level by level, and the indices along it.
    pub levels: Option<(usize, Range<usize>)>,
    /// For axes shared with the labels: the variable's, the labels', and the variable's index for
    /// each of theirs.
    shared: Vec<(usize, usize, Vec<Option<usize>>)>,
    /// Its index along the other axes.
    origin: Vec<usize>,
    /// The times of the labels from the variable's first to its last.
    times: Range<usize>,
    /// Once that has been looked for.
    written: OnceLock<WrittenTimes>,
}

impl Aligned {
    /// The files must be on the grid with this `uuid`, if one is given.
    pub fn new(
        files: Vec<FieldFile>,
        labels: &Reference,
        uuid: Option<&str>,
        repeated: Option<RepeatedTimes>,
        control: &Control,
    ) -> Result<Self> {
        let ours = &labels.field.axes;
        let same_name = |axis: Option<usize>| {
            axis.map(|axis| ours.dims[axis].clone())
                .filter(|dim| files[0].array.axis(dim).is_some())
        };
        let named = Dimensions {
            cell: same_name(Some(ours.cell)),
            level: same_name(ours.vertical),
            time: same_name(ours.time),
        };
        let field = Field::new(files, &named, true, ours.n_cells(), repeated, control)?;
        field.check_uuid(uuid)?;
        let (theirs, array) = (&field.axes, &field.files[0].array);
        check_scalars(&field, labels)?;
        let mut times = 0..0;
        let (mut shared, mut level, mut origin) = (Vec::new(), None, vec![0; theirs.dims.len()]);
        for axis in (0..theirs.dims.len()).filter(|&axis| axis != theirs.cell) {
            let (dim, len) = (&theirs.dims[axis], theirs.shape[axis]);
            let is_vertical = Some(axis) == theirs.vertical;
            // One level beside many is a field near the surface, such as the temperature at 2 m.
            if is_vertical && len == 1 && labels.input_levels > 1 {
                continue;
            }
            let partner = match ours.dims.iter().position(|other| other == dim) {
                None if Some(axis) == theirs.time => ours.time,
                None if is_vertical => {
                    ours.vertical.filter(|&other| len > 1 && stem(&ours.dims[other]) == stem(dim))
                }
                same => same,
            };
            if let Some(other) = partner {
                let fits = Some(other) != ours.vertical
                    || [labels.input_levels, ours.shape[other]].contains(&len);
                require!(
                    fits,
                    "`{}` has {len} levels, but the labels were made from {}; interpolate it to \
                     their levels first",
                    array.name,
                    labels.input_levels
                );
                let (indices, reached) = matching_indices(&field, axis, labels, other)?;
                if Some(other) == ours.time {
                    times = indices.iter().position(Option::is_some).unwrap_or(reached)..reached;
                }
                shared.push((axis, other, indices));
            } else if let Some((wanted, present)) = labels
                .field
                .scalar(dim)?
                .zip(field.coordinate(dim)?)
                .filter(|_| len > 1 || !is_vertical)
            {
                let wanted_value = &wanted.meanings()[0];
                let found = present.meanings().iter().position(|value| value.matches(wanted_value));
                origin[axis] = found.ok_or_else(|| {
                    invalid!(
                        "`{}` has no values for the labels' `{dim}`, which is {}",
                        array.name,
                        wanted.show(wanted_value)
                    )
                })?;
            } else if is_vertical && ours.vertical.is_none() {
                level = Some(axis);
            } else {
                require!(
                    len == 1,
                    "`{}` {} has the dimension `{dim}`, which the labels ({ours}) lack; select \
                     from it or interpolate it first",
                    array.name,
                    array.sizes()
                );
            }
        }
        let on_levels = shared.iter().find(|(_, other, _)| Some(*other) == ours.level()).map(
            |(axis, _, indices)| {
                let first = indices[0].unwrap_or(0);
                (*axis, first..first + indices.len())
            },
        );
        let reach = if on_levels.is_some() || (ours.level().is_none() && level.is_none()) {
            Reach::Cells
        } else {
            Reach::Footprint
        };
        Ok(Self {
            name: array.name.clone(),
            reach,
            levels: on_levels.or(level.map(|axis| (axis, 0..theirs.shape[axis]))),
            shared,
            origin,
            times,
            written: OnceLock::new(),
            field,
        })
    }

    pub fn find_written(&self, control: &Control) -> Result<()> {
        let all = vec![Some(0..usize::MAX); self.field.axes.n_series()];
        let written = WrittenTimes::find(&self.field, &all, control)?;
        self.written.get_or_init(|| written);
        Ok(())
    }

    fn series_and_time(&self, position: &[usize]) -> (usize, usize) {
        let axes = &self.field.axes;
        (axes.series_at(position), axes.time.map_or(0, |axis| position[axis]))
    }

    /// The index of the variable's first element for a step of the labels, if it is written.
    pub fn position(&self, labels: &Field, step: usize) -> Option<Vec<usize>> {
        let (ours, mut position) = (labels.axes.position(step), self.origin.clone());
        for (axis, other, indices) in &self.shared {
            position[*axis] = indices[ours[*other]]?;
        }
        let is_written = |written: &WrittenTimes| written.has(self.series_and_time(&position));
        self.written.get().is_none_or(is_written).then_some(position)
    }

    /// Whether a step of the labels lies before the variable's first time.
    pub fn begins_after(&self, labels: &Field, step: usize) -> bool {
        labels.axes.series_and_time(step).1 < self.times.start
    }

    /// A variable may lag behind the labels, but a gap before its end will never fill.
    pub fn check_no_gap(&self, labels: &Field, step: usize) -> Result<()> {
        let (axes, time) = (&labels.axes, labels.axes.series_and_time(step).1);
        let along_time = self.shared.iter().find(|(_, other, _)| Some(*other) == axes.time);
        let Some((_, axis, indices)) = along_time else { return Ok(()) };
        let or_later = if time < self.times.start {
            format!(", or --steps {}:", self.times.start * axes.steps_per_time())
        } else {
            String::new()
        };
        require!(
            time >= self.times.end || indices[time].is_some(),
            "`{}` has no values for the labels' `{}` at index {time}; pass a variable with the \
             same times{or_later}",
            self.name,
            axes.dims[*axis]
        );
        Ok(())
    }

    /// Whether absent chunks at this position may yet be written.
    pub fn is_last_written(&self, position: &[usize]) -> bool {
        self.written.get().is_some_and(|written| written.is_last(self.series_and_time(position)))
    }
}

/// Fails if the variable was selected at one time or member, and the labels have another.
fn check_scalars(field: &Field, labels: &Reference) -> Result<()> {
    let ours = &labels.field.axes;
    let steps = ours
        .steps
        .iter()
        .filter(|&&axis| Some(axis) != ours.vertical)
        .map(|&axis| ours.dims[axis].as_str());
    for name in steps.chain(["time", "valid_time"]) {
        if let Some(theirs) = field.scalar(name)?
            && let Some(wanted) = labels.field.coordinate(name)?
        {
            let value = &theirs.meanings()[0];
            require!(
                wanted.meanings().iter().all(|wanted| wanted.matches(value)),
                "`{}` is for {name} {} alone, but the labels have other values; pass all of it, or \
                 drop that coordinate if it holds for all",
                field.files[0].array.name,
                theirs.show(value)
            );
        }
    }
    Ok(())
}

/// For each index of the labels along their axis, the variable's, and how many of the labels' are
/// not after the variable's last. Only times may lack a partner.
fn matching_indices(
    field: &Field,
    axis: usize,
    labels: &Reference,
    other: usize,
) -> Result<(Vec<Option<usize>>, usize)> {
    let (ours, theirs) = (&labels.field.axes, &field.axes);
    let (dim, name) = (&ours.dims[other], &field.files[0].array.name);
    let mut reached = theirs.shape[axis].min(ours.shape[other]);
    let indices: Vec<_> = if let Some((wanted, present)) =
        labels.field.coordinate(dim)?.zip(field.coordinate(&theirs.dims[axis])?)
    {
        check_reference_date(&present.header.attrs)
            .map_err(|error| error.within(format_args!("`{dim}` in {}", field.files[0].group)))?;
        require!(
            wanted.compares_with(&present),
            "`{name}` has `{dim}` in another calendar or other units than the labels; convert it \
             first"
        );
        let written = if Some(other) == ours.time { present.written_len() } else { usize::MAX };
        let shown = &present;
        let present: Vec<_> = present.meanings().into_iter().take(written).collect();
        if let Some((last, first)) = present.last().zip(wanted.meanings().first())
            && Some(other) == ours.time
        {
            require!(
                !present.iter().all(|time| time.is_before(first)),
                "`{name}` ends at {}, before the labels begin at {}; pass a variable with the same \
                 times",
                shown.show(last),
                wanted.show(first)
            );
        }
        let is_reached = |time: &&Meaning| present.last().is_some_and(|last| *time <= last);
        reached =
            wanted.meanings().iter().take(wanted.written_len()).take_while(is_reached).count();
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
    } else {
        let is_whole = Some(other) == ours.vertical && theirs.shape[axis] > ours.shape[other];
        let first = if is_whole { labels.first_level } else { 0 };
        (first..first + ours.shape[other])
            .map(|at| (at < theirs.shape[axis]).then_some(at))
            .collect()
    };
    let is_time = Some(other) == ours.time;
    if let Some(at) = indices.iter().position(Option::is_none).filter(|_| !is_time) {
        return Err(invalid!(
            "`{name}` has no values for the labels' `{dim}` at index {at}; pass a variable with \
             the same times and levels"
        ));
    }
    let in_order = Some(other) != ours.level()
        || indices.windows(2).all(|pair| pair[0].map(|at| at + 1) == pair[1]);
    require!(in_order, "`{name}` has its levels in another order than the labels; sort them alike");
    Ok((indices, reached))
}
