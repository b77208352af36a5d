//! Works out which dimension of a field counts cells, which levels and which time.

use super::misfit::{not_on_cells, off_faces};
use super::roles::{
    NOT_CELLS, is_among, is_cell_dim, is_geographic, is_independent, is_lead_time, is_time,
    is_vertical,
};
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::store::{Attributes, Header};

/// With [`crate::mesh::MAX_CELLS`], this keeps a position in a step within 48 bits.
pub(crate) const MAX_LEVELS: usize = 100_000;
pub(crate) const MAX_STEPS: usize = 50_000_000;

/// While the times of an input and of a store are compared.
const PEAK_BYTES_PER_STEP: usize = 200;

/// The names of a field's dimensions, for when they cannot be told from names and attributes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Dimensions {
    /// The dimension that counts the grid's cells.
    pub cell: Option<String>,
    /// The vertical dimension.
    pub level: Option<String>,
    /// The dimension along which the dataset grows and files are joined.
    pub time: Option<String>,
}

/// A field's dimensions and their roles. A step is one index along each of the `steps` axes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Axes {
    pub dims: Vec<String>,
    pub shape: Vec<usize>,
    pub cell: usize,
    /// The vertical axis, also if its levels are labelled one by one.
    pub vertical: Option<usize>,
    /// The axis that grows. Its coordinate need not be the valid time: see [`super::Dating`].
    pub time: Option<usize>,
    /// Time comes first, so that steps keep their numbers as a dataset grows.
    pub steps: Vec<usize>,
}

/// Where a step stands: its series, and its index in time, which is 0 if there is no time.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub series: usize,
    pub time: usize,
}

impl Axes {
    /// `coordinates` has the attributes of each dimension's coordinate, and `n_cells` is the
    /// grid's.
    pub fn resolve(
        field: &Header,
        coordinates: &[Attributes],
        named: &Dimensions,
        per_level: bool,
        n_cells: usize,
    ) -> Result<Self> {
        let shown = format!("`{}` {}", field.name, field.sizes());
        let all = || 0..field.dims.len();
        require!(
            all().all(|axis| field.axis(&field.dims[axis]) == Some(axis)),
            "{shown} has one dimension twice; rename one"
        );
        let find = |flag: &str, name: &Option<String>| {
            let axis = |name: &String| {
                field.axis(name).ok_or_else(|| invalid!("{flag} {name} is no dimension of {shown}"))
            };
            name.as_ref().map(axis).transpose()
        };
        let given = [
            find("--cell-dim", &named.cell)?,
            find("--level-dim", &named.level)?,
            find("--time-dim", &named.time)?,
        ];
        require!(
            (0..3).all(|at| given[at].is_none() || !given[..at].contains(&given[at])),
            "--cell-dim, --level-dim and --time-dim must name different dimensions"
        );
        let matching = |taken: &[Option<usize>], test: &dyn Fn(usize) -> bool| -> Vec<usize> {
            all()
                .filter(|&axis| {
                    !given.contains(&Some(axis)) && !taken.contains(&Some(axis)) && test(axis)
                })
                .collect()
        };
        let is = |test: fn(&str, &Attributes) -> bool| {
            move |axis: usize| test(&field.dims[axis], &coordinates[axis])
        };
        let names = |axes: &[usize]| {
            axes.iter()
                .map(|&axis| format!("`{}`", field.dims[axis]))
                .collect::<Vec<_>>()
                .join(" or ")
        };

        let by_name = matching(&[], &|axis| is_cell_dim(&field.dims[axis]));
        let by_size = matching(&[], &|axis| {
            let has_other_role = is(is_independent)(axis)
                || is(is_vertical)(axis)
                // The vertices of MPAS are the centres of its triangles.
                || (is_among(&field.dims[axis], NOT_CELLS) && field.dims[axis] != "nVertices");
            field.shape[axis] == n_cells && !has_other_role && !is_geographic(&field.dims[axis])
        });
        let only = |axes: &[usize]| axes.first().copied().filter(|_| axes.len() == 1);
        let cell = given[0]
            .or(only(&by_name))
            .or(only(&by_size))
            .ok_or_else(|| not_on_cells(field, None, n_cells))?;
        if field.shape[cell] != n_cells || off_faces(field).is_some() {
            return Err(not_on_cells(field, Some(cell), n_cells));
        }

        let times =
            [matching(&[Some(cell)], &is(is_time)), matching(&[Some(cell)], &is(is_lead_time))]
                .concat();
        let time = given[2]
            .or(times.iter().copied().find(|&axis| field.dims[axis] == "time"))
            .or(times.first().copied());
        let mut verticals = matching(&[Some(cell), time], &is(is_vertical));
        if verticals.len() > 1 {
            verticals.retain(|&axis| field.shape[axis] > 1);
        }
        let vertical = given[1].or(only(&verticals));
        let unsure = matching(&[Some(cell), time], &|axis| {
            field.shape[axis] > 1 && (verticals.contains(&axis) || !is(is_independent)(axis))
        });
        require!(
            vertical.is_some_and(|axis| given[1].is_some() || field.shape[axis] > 1)
                || per_level
                || unsure.is_empty(),
            "cannot tell whether {} of {shown} is the vertical; pass --level-dim NAME if so, \
             --time-dim NAME if it is time, or --per-level to label each slice on its own",
            names(&unsure)
        );
        Self::new(field.dims.clone(), field.shape.clone(), cell, vertical, time, per_level)
            .map_err(|error| error.within(&shown))
    }

    pub fn new(
        dims: Vec<String>,
        shape: Vec<usize>,
        cell: usize,
        vertical: Option<usize>,
        time: Option<usize>,
        per_level: bool,
    ) -> Result<Self> {
        let others = (0..dims.len()).filter(|&axis| {
            axis != cell && Some(axis) != time && (per_level || Some(axis) != vertical)
        });
        let axes = Self {
            steps: time.into_iter().chain(others).collect(),
            dims,
            shape,
            cell,
            vertical,
            time,
        };
        axes.check_limits()?;
        Ok(axes)
    }

    pub fn check_limits(&self) -> Result<()> {
        let steps = self
            .steps
            .iter()
            .fold(1usize, |all, &axis| all.saturating_mul(self.shape[axis].max(1)));
        require!(
            steps <= MAX_STEPS,
            "it has {steps} steps, and the limit is {MAX_STEPS}; split the dataset"
        );
        require!(
            (1..=MAX_LEVELS).contains(&self.n_levels()),
            "it has {} levels, and Cubulus takes 1 to {MAX_LEVELS}",
            self.n_levels()
        );
        Ok(())
    }

    /// Refuses a field whose times and bookkeeping alone would not fit the budget.
    pub fn check_fits(&self, control: &Control) -> Result<()> {
        control.ledger.spare_after(PEAK_BYTES_PER_STEP * self.n_steps()).map(drop)
    }

    /// The axis along which components connect.
    pub fn level(&self) -> Option<usize> {
        self.vertical.filter(|axis| !self.steps.contains(axis))
    }

    /// The axis that may grow.
    pub fn growth(&self) -> Option<usize> {
        self.steps.first().copied().filter(|&axis| Some(axis) != self.vertical)
    }

    pub fn n_cells(&self) -> usize {
        self.shape[self.cell]
    }

    pub fn n_levels(&self) -> usize {
        self.level().map_or(1, |axis| self.shape[axis])
    }

    pub fn n_steps(&self) -> usize {
        self.steps.iter().map(|&axis| self.shape[axis]).product()
    }

    /// The steps in one index of the first step axis.
    pub fn steps_per_time(&self) -> usize {
        self.steps.iter().skip(1).map(|&axis| self.shape[axis]).product::<usize>().max(1)
    }

    /// The axes that tell *series* apart, such as the members of an ensemble. Each series is
    /// written in time order, but one may lag behind another.
    pub fn series_axes(&self) -> impl Iterator<Item = usize> {
        let is_series = |axis: &usize| ![self.time, self.vertical].contains(&Some(*axis));
        self.steps.iter().copied().filter(is_series)
    }

    pub fn n_series(&self) -> usize {
        self.series_axes().map(|axis| self.shape[axis]).product()
    }

    /// The series of the element at a position.
    pub fn series_at(&self, position: &[usize]) -> usize {
        self.series_axes().fold(0, |series, axis| series * self.shape[axis] + position[axis])
    }

    pub fn moment(&self, step: usize) -> Moment {
        if self.steps.len() == 1 && self.time.is_some() {
            return Moment { series: 0, time: step };
        }
        self.moment_at(&self.position(step))
    }

    pub fn moment_at(&self, position: &[usize]) -> Moment {
        Moment {
            series: self.series_at(position),
            time: self.time.map_or(0, |axis| position[axis]),
        }
    }

    /// The index of a step's first element.
    pub fn position(&self, mut step: usize) -> Vec<usize> {
        let mut position = vec![0; self.dims.len()];
        for &axis in self.steps.iter().rev() {
            position[axis] = step % self.shape[axis].max(1);
            step /= self.shape[axis].max(1);
        }
        position
    }

    /// The step that holds an element.
    pub fn step_at(&self, position: &[usize]) -> usize {
        self.steps.iter().fold(0, |step, &axis| step * self.shape[axis] + position[axis])
    }

    /// Whether these dimensions all count steps, and none levels.
    pub fn are_steps(&self, dims: &[String]) -> bool {
        let is_step =
            |dim: &String| self.series_axes().chain(self.time).any(|axis| self.dims[axis] == *dim);
        dims.iter().all(is_step)
    }

    /// The dimensions with their sizes and roles, of which `special` may name some.
    pub(super) fn shown_with(&self, special: impl Fn(usize) -> Option<&'static str>) -> String {
        let role = |axis| match Some(axis) {
            _ if axis == self.cell => "cells",
            own if own == self.level() => "levels",
            own if own == self.time => special(axis).unwrap_or("times"),
            _ => special(axis).unwrap_or("independent"),
        };
        let parts: Vec<_> = (0..self.dims.len())
            .map(|axis| format!("{}: {} {}", self.dims[axis], self.shape[axis], role(axis)))
            .collect();
        parts.join(", ")
    }

    /// The step axes in the field's own order, as `n_components` has them.
    pub fn sorted_steps(&self) -> Vec<usize> {
        (0..self.dims.len()).filter(|axis| self.steps.contains(axis)).collect()
    }
}

impl std::fmt::Display for Axes {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.shown_with(|_| None))
    }
}
