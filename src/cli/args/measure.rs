//! The flags of `measure`.

use std::path::PathBuf;

use clap::{ArgMatches, Args};

use super::{CommonArgs, GridArgs, RunArgs, values};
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
    /// `matches` tells which --var follows which --field.
    pub fn job(self, matches: &ArgMatches) -> Result<MeasureJob> {
        let places = |flag| matches.indices_of(flag).into_iter().flatten();
        let mut names: Vec<_> =
            places("var").zip(&self.var).chain(places("heights").zip(&self.heights)).collect();
        names.sort();
        let (mut fields, mut inputs) = (places("field").zip(&self.field).peekable(), Vec::new());
        let (mut variables, mut heights) = (Vec::new(), None);
        for (place, name) in names {
            let just_before = std::iter::from_fn(|| fields.next_if(|field| field.0 < place));
            let just_before: Vec<_> = just_before.map(|field| field.1).collect();
            if !just_before.is_empty() {
                inputs.clone_from(&just_before);
            }
            if matches.index_of("heights") == Some(place) {
                heights = Some(Variable::new(just_before, name.trim()));
            } else {
                variables.push(Variable::new(&inputs, name.trim()));
            }
        }
        if let Some(heights) = heights.as_mut().filter(|heights| heights.inputs.is_empty()) {
            heights.inputs.extend(fields.by_ref().map(|field| field.1.clone()));
        }
        if fields.next().is_some() || variables.iter().any(|variable| variable.inputs.is_empty()) {
            return Err(invalid!(
                "give each --field before the --var that it holds: --field INPUT... --var NAME"
            ));
        }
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
