//! Finds the variables that conditions name, among the datasets of a job.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::Found;
use crate::control::Control;
use crate::error::{Error, Result, invalid, require};
use crate::input::field::{Conditions, FieldFile, Taken};
use crate::store::{Access, Group};

/// The files of INPUT, those of each `--nest`, and then those of each `--field`.
pub(crate) struct Datasets(pub Vec<Vec<Group>>);

impl Datasets {
    pub fn open(sets: &[(&Access, &[PathBuf])], control: &Control) -> Result<Self> {
        let open = |(access, inputs): &(&Access, &[PathBuf])| {
            require!(
                !inputs.is_empty(),
                "no input was named; pass a Zarr store, or NetCDF or GRIB files"
            );
            Group::open_all(access, inputs, control)
        };
        sets.iter().map(open).collect::<Result<_>>().map(Self)
    }

    /// Adds the variables that exist to a complaint about a condition.
    pub fn explain(&self, error: Error) -> Error {
        let names: BTreeSet<_> =
            self.0.iter().filter_map(|files| files[0].names().ok()?).flatten().collect();
        let as_typed = |name: String| {
            let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || letter == '_')
                && !name.starts_with(|first: char| first.is_ascii_digit());
            let can_be_typed = name.chars().all(|letter| letter.is_ascii_graphic());
            if is_plain || !can_be_typed { name } else { format!("`{name}` (with the backticks)") }
        };
        let names = names.into_iter().map(as_typed).collect::<Vec<_>>().join(", ");
        if names.is_empty() {
            error
        } else {
            error.with_line(format!("The variables are: {names}"))
        }
    }

    /// The numbers of those that have a variable.
    pub fn holding(&self, variable: &str) -> Result<Vec<usize>> {
        let if_held = |at: usize| {
            Ok(self.0[at][0].holder_of(variable)?.header(Group::name_in(variable))?.map(|_| at))
        };
        (0..self.0.len()).map(if_held).filter_map(Result::transpose).collect()
    }

    /// The dataset that has a variable of the conditions, for each domain.
    fn places(&self, conditions: &Conditions, number: usize, n_nests: usize) -> Result<Vec<usize>> {
        let (name, blame) =
            (&conditions.variables[number].name, |complaint| conditions.blame(number, complaint));
        let mut holding =
            if conditions.has_threshold(number) { vec![0] } else { self.holding(name)? };
        holding.retain(|dataset| !(1..=n_nests).contains(dataset));
        match holding[..] {
            [0] => Ok((0..=n_nests).collect()),
            [] => Err(self.explain(blame(format!(
                "there is no variable `{name}`{}; correct it, or add its file with --field",
                Group::guess(self.0.iter().map(|files| &files[0]), name)
            )))),
            [first, ..] if first > 0 && holding.len() == n_nests + 1 => Ok(holding),
            [a, b, ..] if a == 0 || n_nests == 0 => Err(blame(format!(
                "`{name}` is both in {} and in {}; leave one out, or rename it there",
                self.0[a][0], self.0[b][0]
            ))),
            _ => Err(blame(format!(
                "`{name}` is needed for {} domains; pass one --field with it for each, in their \
                 order",
                n_nests + 1
            ))),
        }
    }

    /// Those of INPUT come first, and those of the nests last.
    pub fn find(
        &self,
        conditions: &Conditions,
        n_nests: usize,
        control: &Control,
    ) -> Result<Vec<Found>> {
        conditions.warn(control);
        let mut found = Vec::new();
        for (number, variable) in conditions.variables.iter().enumerate() {
            let taken = if variable.is_half { Taken::Full } else { Taken::AsIs };
            let is_for_core = conditions.is_for_core_alone(number);
            for (domain, dataset) in
                self.places(conditions, number, n_nests)?.into_iter().enumerate()
            {
                let is_one_of_many = !conditions.has_threshold(number) && self.0[dataset].len() > 1;
                let advise = |error| match error {
                    Error::Invalid(complaint) if is_one_of_many => {
                        invalid!(
                            "{complaint}. Files that are named together are joined in time; pass \
                             others with --field"
                        )
                    }
                    other => other,
                };
                let files = FieldFile::open_all(&self.0[dataset], &variable.name, control);
                let files = files.map_err(advise)?;
                let has_rate = variable.has_rate;
                found
                    .push((dataset, Found { files, number, domain, taken, is_for_core, has_rate }));
            }
        }
        found.sort_by_key(|(dataset, found)| (found.domain, *dataset));
        Ok(found.into_iter().map(|found| found.1).collect())
    }
}
