//! What all the steps of a job are labelled by.

use std::sync::OnceLock;

use crate::control::Control;
use crate::error::Result;
use crate::input::field::{
    Conditions, Extremes, Field, FieldFile, Order, Positions, Tests, Variables, plausibility,
};
use crate::input::grid::Grid;
use crate::label::{Criteria, Minimum};
use crate::output::labels::Schema;
use crate::pipeline::{Demands, Source};

pub(super) struct Rule<'a> {
    pub variables: &'a Variables,
    pub conditions: &'a Conditions,
    pub criteria: &'a Criteria,
    pub grid: &'a Grid,
    pub minimum: Minimum<'a>,
    /// Of the values that a threshold is compared with.
    pub extremes: Option<Extremes>,
    /// For each source, and each of its files, since each may be packed in its own way.
    pub tests: Vec<Vec<Tests>>,
    positions: OnceLock<Positions>,
}

impl<'a> Rule<'a> {
    pub fn new(
        variables: &'a Variables,
        conditions: &'a Conditions,
        grid: &'a Grid,
        criteria: &'a Criteria,
    ) -> Result<Self> {
        let of_file = |file: &FieldFile| Tests::new(&file.decoding, criteria);
        let tests: Vec<Vec<_>> =
            variables.fields().map(|field| field.files.iter().map(of_file).collect()).collect();
        Ok(Self {
            variables,
            conditions,
            criteria,
            grid,
            minimum: grid.minimum(criteria)?,
            extremes: criteria.condition.is_none().then(|| Extremes::new(criteria.threshold)),
            tests,
            positions: OnceLock::new(),
        })
    }

    /// Fails if the conditions cannot be computed for these variables.
    pub fn check_types(&self) -> Result<()> {
        let has_rate: Vec<_> = self.variables.earlier().map(|own| own.is_some()).collect();
        let of_source = |&source: &usize| (&self.tests[source][0], has_rate[source]);
        let variables: Vec<_> = self.variables.places[0].iter().map(of_source).collect();
        self.conditions.check(&variables, self.grid)
    }

    pub fn lead(&self) -> &'a Field {
        &self.variables.lead
    }

    pub fn sources(&self) -> Vec<Source<'a>> {
        let (lead, levels) = (self.lead(), 0..self.lead().axes.n_levels());
        let others =
            self.variables.others.iter().map(|other| Source::aligned(other, lead, levels.clone()));
        let sources = std::iter::once(Source::stepping(lead, levels.clone())).chain(others);
        Source::with_earlier(sources.collect(), self.variables.earlier())
    }

    /// Loads all that labelling needs of the grid, unless it is there.
    pub fn load(&self, control: &Control) -> Result<()> {
        let (layout, criteria) = (self.grid.layout(control)?, self.criteria);
        rayon::join(
            || layout.contacts(criteria.connectivity),
            || criteria.smooths().then(|| layout.all_keys()),
        );
        self.positions().map(drop)
    }

    pub fn positions(&self) -> Result<&Positions> {
        if let Some(positions) = self.positions.get() {
            return Ok(positions);
        }
        let positions = self.conditions.positions(self.grid)?;
        Ok(self.positions.get_or_init(|| positions))
    }

    /// `grid_bytes` is what the grid adds to the job.
    pub fn demands(
        &self,
        schema: &Schema,
        grid_bytes: usize,
        output_is_far: bool,
    ) -> Result<Demands> {
        let (axes, values_in) = (&schema.axes, schema.values_in()?);
        let n_positions = (0..2).filter(|&axis| self.conditions.uses_position(axis)).count();
        // A stored cubulation loads the centres that they are made from.
        let centres = if n_positions > 0 && self.grid.details.stored().is_some() { 2 } else { 0 };
        let numbers = usize::from(self.criteria.min_area.is_some()) + n_positions + centres;
        Ok(Demands {
            fixed: grid_bytes + 8 * numbers * axes.n_cells(),
            // And three more bits for spans and pieces, at the roughness of real clouds.
            step: axes.n_levels() * axes.n_cells() * (self.criteria.marks_per_cell() + 3) / 8
                + 512 * axes.n_levels(),
            // Labelling a level, if a fifth of it is foreground.
            row: 5 * axes.n_cells(),
            // Labels compress to a few percent.
            object: values_in.object / 2 + 8 * values_in.chunk,
            output_is_far,
            ordered_strips: None,
        })
    }

    /// Checks the files that hold these steps. The first of each variable has been checked before.
    pub fn check_cells(&self, steps: &[usize], control: &Control) -> Result<()> {
        let (lead, order) = (self.lead(), Order::Grid(self.grid));
        plausibility::check_later_cells(
            lead,
            steps.iter().map(|&step| lead.axes.position(step)),
            order,
            control,
        )?;
        self.variables.others.iter().try_for_each(|other| {
            let positions = steps.iter().filter_map(|&step| other.position(lead, step));
            plausibility::check_later_cells(&other.field, positions, order, control)
        })
    }
}
