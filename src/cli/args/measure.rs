//! The flags of `measure`.

use std::path::PathBuf;

use clap::{ArgMatches, Args};

use super::{CommonArgs, GridArgs, RunArgs, occurrences, values};
use crate::error::{Result, invalid};
use crate::{MeasureJob, Variable};

#[derive(Args)]
pub(crate) struct MeasureArgs {
    /// The label store
    #[arg(value_name = "LABELS.zarr")]
    labels: PathBuf,
    /// The folder of Parquet files to write or continue
    #[arg(short, long, value_name = "TABLE")]
    output: PathBuf,
    #[command(flatten)]
    grid: GridArgs,
    /// Zarr stores or NetCDF files that hold the variables named after them
    #[arg(long, value_name = "INPUT", num_args = 1..)]
    field: Vec<PathBuf>,
    /// The same for a nest, after its parent's --field; repeat it for each nest
    #[arg(long, value_name = "INPUT", num_args = 1.., requires = "field")]
    nest: Vec<PathBuf>,
    /// A variable of the --field before it, to summarise inside each object; full(NAME) if it is
    /// on half levels
    #[arg(long, value_name = "NAME", requires = "field")]
    var: Vec<String>,
    /// The heights of the half levels, such as z_ifc, from a --field; adds volume, base and top
    #[arg(long, value_name = "NAME", requires = "field")]
    heights: Option<String>,
    #[command(flatten)]
    run: RunArgs,
    #[command(flatten)]
    common: CommonArgs,
    /// How to reach the fields [default: as the input]
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Buckets")]
    field_storage: Vec<String>,
}

impl MeasureArgs {
    /// The datasets, each with its place among the words. Files that no other flag parts are one.
    fn datasets(&self, matches: &ArgMatches) -> Vec<(usize, Variable)> {
        let places = |flag| matches.indices_of(flag).into_iter().flatten();
        let mut all = Vec::<(usize, Variable)>::new();
        for (place, path) in places("field").zip(&self.field) {
            let mut others = ["var", "heights", "nest"].into_iter().flat_map(places);
            match all.last_mut().filter(|last| !others.any(|at| (last.0..place).contains(&at))) {
                Some(last) => last.1.inputs.push(path.clone()),
                None => all.push((place, Variable::new([path], ""))),
            }
        }
        let mut nest_places = places("nest");
        for inputs in occurrences(matches, "nest") {
            let place = nest_places.nth(inputs.len() - 1).unwrap_or(0);
            let parent = all.iter().rposition(|dataset| dataset.0 < place).unwrap_or(0);
            all[parent].1.nests.push(inputs);
        }
        all
    }

    /// The variables and the heights, each with the dataset that was named before it.
    fn variables(&self, matches: &ArgMatches) -> Result<(Vec<Variable>, Option<Variable>)> {
        let misplaced = || {
            invalid!(
                "give each --field before the --var that it holds: --field INPUT... --var NAME"
            )
        };
        let datasets = self.datasets(matches);
        let named = |at: usize, name: &String| Variable {
            name: name.trim().to_owned(),
            ..datasets[at].1.clone()
        };
        let (mut variables, mut unused) = (Vec::new(), (0..datasets.len()).collect::<Vec<_>>());
        for (place, name) in matches.indices_of("var").into_iter().flatten().zip(&self.var) {
            let at =
                datasets.iter().rposition(|dataset| dataset.0 < place).ok_or_else(misplaced)?;
            unused.retain(|&other| other != at);
            variables.push(named(at, name));
        }
        let heights = self.heights.as_ref().map(|name| {
            let place = matches.index_of("heights").unwrap_or(0);
            let is_parted = |from: usize| {
                matches
                    .indices_of("var")
                    .into_iter()
                    .flatten()
                    .any(|at| (from..place).contains(&at))
            };
            let just_before = datasets
                .iter()
                .rposition(|dataset| dataset.0 < place)
                .filter(|&at| !is_parted(datasets[at].0));
            let own = just_before.or(unused.first().copied());
            unused.retain(|&other| Some(other) != own);
            own.map_or_else(|| Variable::new([""; 0], name.trim()), |at| named(at, name))
        });
        if unused.is_empty() { Ok((variables, heights)) } else { Err(misplaced()) }
    }

    /// `matches` tells which flag follows which.
    pub fn job(self, matches: &ArgMatches) -> Result<MeasureJob> {
        let (variables, heights) = self.variables(matches)?;
        Ok(MeasureJob {
            grid: self.grid.source(),
            variables,
            heights,
            steps: self.run.steps,
            input_complete: self.run.input_complete,
            repeated_times: self.run.repeated_times,
            ignore_uuid: self.run.ignore_uuid,
            overwrite: self.common.overwrite,
            input_storage: self.common.input_storage()?,
            field_storage: values::storage(&self.field_storage)?,
            grid_storage: values::storage(&self.grid.grid_storage)?,
            output_storage: self.common.output_storage()?,
            threads: self.common.threads,
            memory: self.run.stream.memory,
            ..MeasureJob::new(&self.labels, &self.output)
        })
    }
}
