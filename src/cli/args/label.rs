//! The flags of `label`.

use std::ops::Range;
use std::path::PathBuf;

use clap::{ArgMatches, Args};

use super::{CommonArgs, GridArgs, RunArgs, occurrences, values};
use crate::{
    Codec, Compare, Connectivity, Criteria, Dimensions, LabelJob, OutputOptions, Result, ZarrFormat,
};

#[derive(Args)]
struct CriteriaArgs {
    /// The value that foreground cells must reach
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = values::number)]
    #[arg(required_unless_present = "condition")]
    threshold: Option<f64>,
    /// How foreground values compare with the threshold
    #[arg(long, default_value = "ge", ignore_case = true)]
    compare: Compare,
    /// A condition in place of those three, such as "qc + qi > 1e-5 and full(w) > 1"
    #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
    #[arg(conflicts_with_all = ["var", "threshold", "compare"])]
    condition: Option<String>,
    /// Keep only the components in which this condition holds somewhere
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    core: Option<String>,
    /// Fill gaps: grow each level by N steps, and shrink it again
    #[arg(long, value_name = "N", default_value_t = 0)]
    close: usize,
    /// Then remove what is thin: shrink each level by N steps, and grow it again
    #[arg(long, value_name = "N", default_value_t = 0)]
    open: usize,
    /// What connected cells of one level share
    #[arg(long, default_value = "vertex", ignore_case = true)]
    connectivity: Connectivity,
    /// Drop components with fewer cells
    #[arg(long, value_name = "N", default_value_t = 1)]
    min_cells: u64,
    /// Drop components with a smaller footprint, in km2
    #[arg(long, value_name = "KM2", value_parser = values::number)]
    min_area: Option<f64>,
    /// Label each level on its own
    #[arg(long)]
    per_level: bool,
}

impl CriteriaArgs {
    fn criteria(self) -> Criteria {
        Criteria {
            threshold: self.threshold.unwrap_or(0.0),
            compare: self.compare,
            connectivity: self.connectivity,
            min_cells: self.min_cells,
            min_area: self.min_area,
            per_level: self.per_level,
            condition: self.condition,
            core: self.core,
            close: self.close,
            open: self.open,
        }
    }
}

#[derive(Args)]
pub(crate) struct LabelArgs {
    /// Zarr stores, also zipped, NetCDF files, kerchunk references, or GRIB2 files and folders of
    /// them; several are joined in time order
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The label store to write or continue
    #[arg(short, long, value_name = "LABELS.zarr")]
    output: PathBuf,
    /// The variable to label; GROUP/NAME if it is in a group
    #[arg(long, value_name = "NAME", required_unless_present = "condition")]
    var: Option<String>,
    #[command(flatten)]
    criteria: CriteriaArgs,
    /// More stores or files with variables for --where and --core; repeat it for each dataset
    #[arg(long, value_name = "INPUT", num_args = 1..)]
    field: Vec<PathBuf>,
    /// The stores or files of a nest; repeat it for each, in the order of the grid's
    #[arg(long, value_name = "INPUT", num_args = 1..)]
    nest: Vec<PathBuf>,
    #[command(flatten)]
    grid: GridArgs,
    /// Label only these levels
    #[arg(long, value_name = "START:STOP", value_parser = values::range)]
    levels: Option<Range<usize>>,
    /// Label these steps again; with an open end, also accept changed times from START on
    #[arg(long, value_name = "START:STOP", value_parser = values::range, help_heading = "Mending")]
    redo: Option<Range<usize>>,
    /// Check every done step's input and stored labels, and redo those that differ
    #[arg(long, help_heading = "Mending")]
    recheck: bool,
    #[command(flatten)]
    run: RunArgs,
    /// The dimension that counts cells
    #[arg(long, value_name = "NAME", help_heading = "Dimensions, if they are not recognised")]
    cell_dim: Option<String>,
    /// The vertical dimension
    #[arg(long, value_name = "NAME", help_heading = "Dimensions, if they are not recognised")]
    level_dim: Option<String>,
    /// The time dimension
    #[arg(long, value_name = "NAME", help_heading = "Dimensions, if they are not recognised")]
    time_dim: Option<String>,
    /// The version of Zarr to write [default: 3]
    #[arg(long, value_name = "VERSION", help_heading = "Layout of the output")]
    zarr_format: Option<ZarrFormat>,
    /// zstd, blosc-lz4, blosc-zstd, gzip or none, with an optional :LEVEL [default: zstd:1]
    #[arg(long, help_heading = "Layout of the output")]
    codec: Option<Codec>,
    /// Chunk lengths, such as level=10,cell=100000; -1 is all [default: about a million labels]
    #[arg(long, value_name = "DIM=N", value_delimiter = ',', value_parser = values::length)]
    #[arg(help_heading = "Layout of the output")]
    chunks: Vec<(String, usize)>,
    /// Gather chunks into files of these lengths; level=-1,cell=-1 is one file for each step
    #[arg(long, value_name = "DIM=N", value_delimiter = ',', value_parser = values::length)]
    #[arg(help_heading = "Layout of the output")]
    shards: Vec<(String, usize)>,
    #[command(flatten)]
    common: CommonArgs,
    /// How to reach the fields [default: as the input]
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Buckets")]
    field_storage: Vec<String>,
}

impl LabelArgs {
    /// `matches` tells which files follow which flag.
    pub fn job(self, matches: &ArgMatches) -> Result<LabelJob> {
        let (variable, criteria) = (self.var.unwrap_or_default(), self.criteria.criteria());
        Ok(LabelJob {
            fields: occurrences(matches, "field"),
            nests: occurrences(matches, "nest"),
            field_storage: values::storage(&self.field_storage)?,
            grid: self.grid.source(),
            dimensions: Dimensions {
                cell: self.cell_dim,
                level: self.level_dim,
                time: self.time_dim,
            },
            levels: self.levels,
            redo: self.redo,
            recheck: self.recheck,
            steps: self.run.steps,
            input_complete: self.run.input_complete,
            repeated_times: self.run.repeated_times,
            ignore_uuid: self.run.ignore_uuid,
            output_options: OutputOptions {
                overwrite: self.common.overwrite,
                zarr_format: self.zarr_format,
                codec: self.codec,
                chunks: self.chunks,
                shards: self.shards,
                storage: self.common.output_storage()?,
            },
            input_storage: self.common.input_storage()?,
            grid_storage: values::storage(&self.grid.grid_storage)?,
            threads: self.common.threads,
            memory: self.run.stream.memory,
            ..LabelJob::new(self.inputs, self.output, variable.trim(), criteria)
        })
    }
}
