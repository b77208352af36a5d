//! The flags of `measure`.

use std::path::PathBuf;

use clap::{ArgMatches, Args};

use super::{CommonArgs, GridArgs, RunArgs, occurrences, values};
use crate::error::{Result, invalid, require};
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
    /// Zarr stores, NetCDF files or GRIB that hold the variables named after them
    #[arg(long, value_name = "INPUT", num_args = 1..)]
    field: Vec<PathBuf>,
    /// The same for a nest, after its parent's --field; repeat it for each nest
    #[arg(long, value_name = "INPUT", num_args = 1.., requires = "field")]
    nest: Vec<PathBuf>,
    /// A variable of the --field before it, to summarise inside each object; full(NAME) if it is
    /// on half levels, rate(NAME) for its change in an hour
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

/// Files that no other flag parts.
struct Dataset {
    /// Of the first, among the words.
    place: usize,
    files: Variable,
    is_used: bool,
}

impl Dataset {
    fn variable(&mut self, name: &str) -> Variable {
        self.is_used = true;
        Variable { name: name.trim().to_owned(), ..self.files.clone() }
    }
}

fn places<'a>(matches: &'a ArgMatches, flag: &str) -> impl Iterator<Item = usize> + use<'a> {
    matches.indices_of(flag).into_iter().flatten()
}

fn last_before(datasets: &[Dataset], place: usize) -> Option<usize> {
    datasets.iter().rposition(|dataset| dataset.place < place)
}

impl MeasureArgs {
    fn datasets(&self, matches: &ArgMatches) -> Vec<Dataset> {
        let mut all = Vec::<Dataset>::new();
        for (place, path) in places(matches, "field").zip(&self.field) {
            let mut others =
                ["var", "heights", "nest"].iter().flat_map(|flag| places(matches, flag));
            match all.last_mut().filter(|last| !others.any(|at| (last.place..place).contains(&at)))
            {
                Some(last) => last.files.inputs.push(path.clone()),
                None => {
                    all.push(Dataset { place, files: Variable::new([path], ""), is_used: false });
                }
            }
        }
        let mut nest_places = places(matches, "nest");
        for inputs in occurrences(matches, "nest") {
            let parent = last_before(&all, nest_places.nth(inputs.len() - 1).unwrap_or(0));
            all[parent.unwrap_or(0)].files.nests.push(inputs);
        }
        all
    }

    /// `matches` tells which flag follows which.
    pub fn job(self, matches: &ArgMatches) -> Result<MeasureJob> {
        let misplaced =
            "give each --field before the --var that it holds: --field INPUT... --var NAME";
        let (mut datasets, mut variables) = (self.datasets(matches), Vec::new());
        for (place, name) in places(matches, "var").zip(&self.var) {
            let at = last_before(&datasets, place).ok_or_else(|| invalid!("{misplaced}"))?;
            variables.push(datasets[at].variable(name));
        }
        let heights = self.heights.as_ref().map(|name| {
            let place = matches.index_of("heights").unwrap_or(0);
            let is_parted = |from| places(matches, "var").any(|at| (from..place).contains(&at));
            let own = last_before(&datasets, place).filter(|&at| !is_parted(datasets[at].place));
            let own = own.or(datasets.iter().position(|dataset| !dataset.is_used));
            own.map_or_else(
                || Variable::new([""; 0], name.trim()),
                |at| datasets[at].variable(name),
            )
        });
        require!(datasets.iter().all(|dataset| dataset.is_used), "{misplaced}");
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
