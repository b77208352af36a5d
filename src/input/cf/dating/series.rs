//! Which steps follow each other in time.

use std::collections::HashSet;

use super::{Dating, positions};
use crate::error::{Result, require};
use crate::input::cf::Axes;
use crate::input::cf::calendar::Instant;

/// A *series* is the steps of one member, of one forecast, and with `--per-level` of one level.
pub(crate) struct Series<'a> {
    dating: &'a Dating,
    axes: &'a Axes,
    /// The axis that each runs along.
    pub axis: Option<usize>,
    /// From one of its steps to the next.
    pub stride: usize,
    /// Where forecasts follow each other on that axis: the first index that repeats a start. Until
    /// then they have one lead time each, and are one series. So later steps change nothing.
    repeats_from: Option<usize>,
}

impl<'a> Series<'a> {
    pub fn of(dating: &'a Dating, axes: &'a Axes) -> Self {
        let is_of_leads = |&axis: &usize| {
            let is_dated = dating.valid.as_ref().is_some_and(|valid| valid.has_axis(axis));
            dating.start.as_ref().is_some_and(|start| !start.has_axis(axis))
                && (is_dated || dating.undated_lead == Some(axis))
                && (axes.shape[axis] > 1 || Some(axis) == axes.time)
        };
        let axis = axes.steps.iter().copied().find(is_of_leads).or(axes.time);
        let faster = axes.steps.iter().skip_while(|&&own| Some(own) != axis).skip(1);
        let stride = faster.map(|&axis| axes.shape[axis]).product::<usize>().max(1);
        let mut series = Self { dating, axes, axis, stride, repeats_from: None };
        let repeats = series.starts().windows(2).position(|pair| pair[0] == pair[1]);
        series.repeats_from = repeats.map(|at| at + 1);
        series
    }

    /// Those along the axis, if they vary there.
    fn starts(&self) -> Vec<Instant> {
        let both = self.dating.start.as_ref().zip(self.axis);
        let Some((start, axis)) = both.filter(|(start, axis)| start.has_axis(*axis)) else {
            return Vec::new();
        };
        let len = self.axes.shape[axis].min(self.dating.n_written());
        positions(&[(axis, len)]).map_while(|at| start.at(&at)).collect()
    }

    /// Of a step along the axis.
    pub fn index(&self, step: usize) -> usize {
        self.axis.map_or(0, |axis| step / self.stride % self.axes.shape[axis])
    }

    fn start(&self, step: usize) -> Option<Instant> {
        self.dating.start_at(&self.axes.position(step))
    }

    /// The step before this one in its series.
    pub fn before(&self, step: usize) -> Option<usize> {
        let index = self.index(step);
        let before = (index > 0).then(|| step - self.stride)?;
        let may_begin = self.repeats_from.is_some_and(|first| index > first);
        (!may_begin || self.start(before) == self.start(step)).then_some(before)
    }

    /// Whether two steps are of one series.
    pub fn joins(&self, steps: [usize; 2]) -> bool {
        let [a, b] = steps.map(|step| {
            let start = self.repeats_from.and_then(|_| self.start(step));
            (step - self.index(step) * self.stride, start)
        });
        a == b
    }

    /// Whether they are other than one for each index of the axes besides time.
    pub fn are_forecasts(&self) -> bool {
        let changes = || self.starts().windows(2).any(|pair| pair[0] != pair[1]);
        self.axis != self.axes.time || (self.repeats_from.is_some() && changes())
    }

    /// Fails if the steps of a forecast do not follow each other along an axis.
    pub fn check(&self) -> Result<()> {
        let (Self { dating, axes, .. }, mut starts) = (self, self.starts());
        let dim = self.axis.map_or("", |axis| &axes.dims[axis]);
        starts.dedup();
        require!(
            starts.iter().collect::<HashSet<_>>().len() == starts.len(),
            "several forecasts take turns along `{dim}`; sort the input by `{}`, and label it \
             again",
            dating.start_name.as_deref().unwrap_or_default()
        );
        let is_across = |&&axis: &&usize| {
            let valid = dating.valid.as_ref();
            axes.shape[axis] > 1 && valid.is_some_and(|valid| !valid.has_axis(axis))
        };
        let across = dating.lead_axes.iter().find(is_across).map(|&axis| &axes.dims[axis]);
        require!(
            across.is_none(),
            "at a fixed `{}`, each `{dim}` is of another forecast; select one lead time, or \
             arrange the input by start and lead time, and label it again",
            across.map_or("", String::as_str)
        );
        Ok(())
    }

    /// A dimension that may be one of time too, although each of its indices is taken for a series.
    pub fn doubt(&self) -> Option<&'a str> {
        let Self { dating, axes, .. } = self;
        let dated = dating.along(axes).into_iter().filter(|own| own.1 > 1).map(|own| own.0);
        let has_leads = self
            .axis
            .is_some_and(|axis| dating.start.as_ref().is_some_and(|start| !start.has_axis(axis)));
        let mut others = dated.filter(|_| !has_leads).chain(dating.undated_lead);
        others.find(|&axis| Some(axis) != self.axis).map(|axis| axes.dims[axis].as_str())
    }

    /// The dimensions with their sizes and roles.
    pub fn sizes(&self) -> String {
        self.axes.shown_with(|axis| match Some(axis) {
            _ if self.axis == self.axes.time => None,
            axis if axis == self.axis => Some("lead times"),
            axis if axis == self.axes.time => Some("forecasts"),
            _ => None,
        })
    }

    /// What is taken for time, series, level and cell.
    pub fn roles(&self) -> String {
        let Self { dating, axes, .. } = self;
        let dim = |axis: usize| axes.dims[axis].clone();
        let time = match (dating.origin(axes).filter(|_| dating.valid.is_some()), self.axis) {
            (Some(origin), Some(axis)) if origin != dim(axis) => {
                Some(format!("{origin}, along {}", dim(axis)))
            }
            (origin, axis) => origin.or(axis.map(dim)).or(dating.names.first().cloned()),
        };
        let others = axes.steps.iter().copied().filter(|&axis| Some(axis) != self.axis);
        let mut series: Vec<_> = others.map(dim).collect();
        series.extend(self.repeats_from.and(dating.start_name.clone()));
        let series = (!series.is_empty()).then(|| series.join(", "));
        let [time, series, level] =
            [time, series, axes.level().map(dim)].map(|one| one.unwrap_or("none".to_owned()));
        format!("time: {time}; series: {series}; level: {level}; cell: {}", dim(axes.cell))
    }
}
