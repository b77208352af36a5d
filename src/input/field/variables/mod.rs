//! Finds the variables that conditions name, and lines them up with the one that leads.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::aligned::{Aligned, Reach, Reference};
use super::conditions::Conditions;
use super::half_levels::{Taken, halve};
use super::joined::{Field, FieldFile};
use super::joining::RepeatedTimes;
use crate::control::Control;
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{Dimensions, Period};
use crate::label::Criteria;
use crate::store::{Access, Group, concurrently};

/// The files of INPUT, and then those of each `--field`.
pub(crate) struct Datasets(Vec<Vec<Group>>);

/// A variable that is not lined up yet.
pub(crate) struct Found {
    pub files: Vec<FieldFile>,
    /// Among the variables of the conditions.
    number: usize,
    dataset: usize,
    taken: Taken,
}

/// The variable that gives the labels their dimensions and coordinates, and the others.
pub(crate) struct Variables {
    pub lead: Field,
    pub others: Vec<Aligned>,
    /// For each variable of the conditions: 0 if it leads, and else 1 more than its place in
    /// `others`.
    pub places: Vec<usize>,
}

impl Datasets {
    pub fn open(sets: &[(&Access, &[PathBuf])], control: &Control) -> Result<Self> {
        let open = |(access, inputs): &(&Access, &[PathBuf])| {
            require!(!inputs.is_empty(), "no input was named; pass a Zarr store or NetCDF files");
            concurrently(inputs, |input| {
                control.check().and_then(|()| Group::open(&access.open(input)?))
            })
        };
        sets.iter().map(open).collect::<Result<_>>().map(Self)
    }

    /// Adds the variables that exist to a complaint about a condition.
    pub fn explain(&self, error: Error) -> Error {
        let names: BTreeSet<_> =
            self.0.iter().filter_map(|files| files[0].names().ok()?).flatten().collect();
        match error {
            Error::Invalid(complaint) if !names.is_empty() => {
                invalid!("{complaint}\nThe variables are: {}", Vec::from_iter(names).join(", "))
            }
            other => other,
        }
    }

    /// The numbers of those that have a variable.
    pub fn holding(&self, variable: &str) -> Result<Vec<usize>> {
        let if_held = |at: usize| {
            let (group, name) = self.0[at][0].descend(variable)?;
            Ok(group.header(name)?.map(|_| at))
        };
        (0..self.0.len()).map(if_held).filter_map(Result::transpose).collect()
    }

    pub fn files(
        &self,
        dataset: usize,
        variable: &str,
        control: &Control,
    ) -> Result<Vec<FieldFile>> {
        concurrently(&self.0[dataset], |root| FieldFile::open(root, variable, control))
    }

    /// Those of INPUT come first.
    pub fn find(&self, conditions: &Conditions, control: &Control) -> Result<Vec<Found>> {
        let mut found = Vec::new();
        for (number, variable) in conditions.variables.iter().enumerate() {
            let (name, is_plain) = (&variable.name, number == 0 && conditions.texts()[0].is_none());
            let dataset = match if is_plain { vec![0] } else { self.holding(name)? }[..] {
                [only] => only,
                [] => return Err(self.explain(conditions.blame(
                    number,
                    format!(
                        "there is no variable `{name}`; correct it, or add its file with --field"
                    ),
                ))),
                [a, b, ..] => {
                    let complaint = format!(
                        "`{name}` is both in {} and in {}; leave one out, or rename it there",
                        self.0[a][0], self.0[b][0]
                    );
                    return Err(conditions.blame(number, complaint));
                }
            };
            let files = self.files(dataset, name, control).map_err(|error| match error {
                Error::Invalid(complaint) if !is_plain && self.0[dataset].len() > 1 => {
                    invalid!(
                        "{complaint}. Files that are named together are joined in time; pass \
                         others with --field"
                    )
                }
                other => other,
            })?;
            found.push(Found {
                files,
                number,
                dataset,
                taken: if variable.is_half { Taken::Full } else { Taken::AsIs },
            });
        }
        found.sort_by_key(|found| found.dataset);
        Ok(found)
    }
}

impl Found {
    /// The least leads. It does not depend on how many times there are so far.
    fn rank(&self, named: &Dimensions, n_cells: usize) -> Result<impl Ord + use<>> {
        let file = &self.files[0];
        let own = |dim: &Option<String>| dim.clone().filter(|dim| file.array.axis(dim).is_some());
        let named =
            Dimensions { cell: own(&named.cell), level: own(&named.level), time: own(&named.time) };
        let axes = file.axes(&named, true, n_cells)?;
        let is_own = |axis: &usize| Period::of_dim(&axes.dims[*axis]).is_none();
        let is_extended =
            |&axis: &usize| is_own(&axis) && Some(axis) != axes.time && axes.shape[axis] > 1;
        let has_time = axes.time.as_ref().is_some_and(is_own) || file.coordinate("time")?.is_some();
        let n_extended = axes.steps.iter().filter(|axis| is_extended(axis)).count();
        let recurs = !axes.steps.iter().all(is_own);
        Ok((!has_time, usize::MAX - n_extended, recurs, self.taken == Taken::Full))
    }
}

impl Variables {
    /// Takes the variable with the most dimensions out of those that were found.
    pub fn lead_among(
        found: &mut Vec<Found>,
        (named, n_cells): (&Dimensions, usize),
        (criteria, repeated): (&Criteria, Option<RepeatedTimes>),
        control: &Control,
    ) -> Result<Self> {
        // The variable of a threshold leads in any case.
        let contenders =
            if criteria.condition.is_some() && found.len() > 1 { &found[..] } else { &[] };
        let ranks =
            contenders.iter().map(|one| one.rank(named, n_cells)).collect::<Result<Vec<_>>>()?;
        let Found { files, taken, .. } =
            found.remove((0..ranks.len()).min_by_key(|&at| &ranks[at]).unwrap_or(0));
        let mut lead = Field::new(files, named, criteria.per_level, n_cells, repeated, control)?;
        if taken == Taken::Full {
            halve(&mut lead)?;
        }
        let mut places = vec![0; found.len() + 1];
        for (other, place) in found.iter().zip(1..) {
            places[other.number] = place;
        }
        Ok(Self { lead, others: Vec::new(), places })
    }

    /// Lines the rest up, once the lead's levels and times are settled.
    pub fn align(
        &mut self,
        rest: Vec<Found>,
        uuid: Option<&str>,
        repeated: Option<RepeatedTimes>,
        control: &Control,
    ) -> Result<()> {
        let (lead, leader) = (&self.lead, &self.lead.files[0].array);
        let reference = Reference {
            field: lead,
            input_levels: lead.input_levels().unwrap_or(0),
            first_level: Some(lead.first_level),
        };
        for Found { files, taken, .. } in rest {
            let other = Aligned::new((files, taken), &reference, uuid, repeated, control).map_err(
                |error| {
                    error.within(format_args!(
                        "the labels take their dimensions from `{}`",
                        leader.name
                    ))
                },
            )?;
            require!(
                other.levels.is_none() || other.reach == Reach::Cells,
                "`{}` has levels, which the labels lack, since they take their dimensions from \
                 `{}` {}; select one level, or name a variable with both times and levels",
                other.name,
                leader.name,
                leader.sizes()
            );
            self.others.push(other);
        }
        Ok(())
    }

    /// The lead, and then the others.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        std::iter::once(&self.lead).chain(self.others.iter().map(|other| &other.field))
    }

    /// Whether a step's input was taken away, rather than not written yet.
    pub fn is_gone(&self, step: usize) -> bool {
        !self.lead.has_step(step)
            || self.others.iter().any(|other| other.begins_after(&self.lead, step))
    }

    /// Whether all variables have a step.
    pub fn hold(&self, step: usize) -> bool {
        self.lead.has_step(step)
            && self.others.iter().all(|other| other.position(&self.lead, step).is_some())
    }

    /// Fails if a variable passes over one of these steps.
    pub fn check_no_gaps(&self, steps: impl Iterator<Item = usize>) -> Result<()> {
        for step in steps.take_while(|_| !self.others.is_empty()) {
            self.others.iter().try_for_each(|other| other.check_no_gap(&self.lead, step))?;
        }
        Ok(())
    }
}
