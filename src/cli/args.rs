//! The command line's flags, and the jobs that they describe.

#![allow(clippy::doc_markdown, reason = "these comments are help text, not Markdown")]

use std::ops::Range;
use std::path::PathBuf;

use clap::{ArgMatches, Args, Parser, Subcommand};

use super::values;
use crate::error::{Result, invalid};
use crate::{
    Codec, Compare, Connectivity, Criteria, Dimensions, GridSource, LabelJob, MeasureJob,
    OutputOptions, PlotJob, RepeatedTimes, StorageOptions, Variable, ZarrFormat,
};

/// Finds connected objects on the triangular and HEALPix grids of the ICON model
///
/// Any store may be a path or an s3://, gs://, az:// or (for reading) http(s):// URL.
/// Indices count from 0, and ranges exclude their end.
#[derive(Parser)]
#[command(
    name = "cubulus",
    bin_name = "cubulus",
    version,
    after_help = "\
Examples:
  cubulus cubulate grid.nc -o grid.zarr
  cubulus label run.zarr -o labels.zarr --var clc --threshold 85 --grid grid.zarr
  cubulus measure labels.zarr -o objects
  cubulus plot labels.zarr -o map.png

Exit status: 0 for success, 2 for wrong use or input, 1 for a failed run."
)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Prepare a grid once, for any number of runs
    #[command(after_help = "\
Examples:
  cubulus cubulate grid.nc -o grid.zarr
  cubulus cubulate grid.nc -o patch.zarr --start-cell 5738 --radius 100")]
    Cubulate(Box<CubulateArgs>),
    /// Label the connected objects in a field; run again, it does only what is missing
    #[command(after_help = "\
Examples:
  cubulus label run.zarr -o labels.zarr --var clc --threshold 85 --grid grid.zarr
  cubulus label out_*.nc -o cold.zarr --var ta --threshold 235 --compare lt --per-level \\
      --grid grid.nc
  cubulus label s3://archive/run.zarr -o s3://mine/labels.zarr --var clc --threshold 85 \\
      --grid grid.zarr --input-storage anonymous=true --steps 0:100 --json")]
    Label(Box<LabelArgs>),
    /// Write a Parquet table with one row for each object
    #[command(after_help = "\
Examples:
  cubulus measure labels.zarr -o objects --grid grid.zarr
  cubulus measure labels.zarr -o objects --field run.zarr --var clc --var qc \\
      --field surface_*.nc --var pr")]
    Measure(Box<MeasureArgs>),
    /// Draw one step's objects on a map
    #[command(after_help = "\
Examples:
  cubulus plot labels.zarr -o map.png --step 12
  cubulus plot labels.zarr -o largest.png --component 1")]
    Plot(Box<PlotArgs>),
    /// Show what a grid, dataset, cubulation, label store or table holds
    #[command(after_help = "Example:\n  cubulus info labels.zarr")]
    Info(InfoArgs),
}

#[derive(Args)]
pub(super) struct InfoArgs {
    /// A NetCDF file, a Zarr store or a table
    pub path: PathBuf,
    /// How to reach the bucket, such as endpoint=URL, profile=NAME or anonymous=true
    #[arg(long, value_name = "KEY=VALUE")]
    pub input_storage: Vec<String>,
}

#[derive(Args)]
pub(super) struct CommonArgs {
    /// Replace an output that Cubulus wrote, or for `plot` any PNG file
    #[arg(long)]
    pub overwrite: bool,
    /// Threads that compute [default: the CPUs granted]
    #[arg(long, value_name = "N")]
    pub threads: Option<usize>,
    /// How to reach the input, such as endpoint=URL, profile=NAME or anonymous=true
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Buckets")]
    input_storage: Vec<String>,
    /// How to reach the output
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Buckets")]
    output_storage: Vec<String>,
}

impl CommonArgs {
    pub fn input_storage(&self) -> Result<StorageOptions> {
        values::storage(&self.input_storage).map(Option::unwrap_or_default)
    }

    pub fn output_storage(&self) -> Result<StorageOptions> {
        values::storage(&self.output_storage).map(Option::unwrap_or_default)
    }
}

#[derive(Args)]
struct GridArgs {
    /// A grid file, a cubulation, healpix:ZOOM or healpix:ZOOM:ring [default: found through the
    /// input]
    #[arg(long)]
    grid: Option<PathBuf>,
    /// How to reach the grid [default: as the input]
    #[arg(long, value_name = "KEY=VALUE", help_heading = "Buckets")]
    grid_storage: Vec<String>,
}

impl GridArgs {
    fn source(&self) -> GridSource {
        self.grid.clone().map_or(GridSource::Input, GridSource::Location)
    }
}

#[derive(Args)]
pub(super) struct RunArgs {
    /// Work only on these steps of the output, as one of several jobs
    #[arg(long, value_name = "START:STOP", value_parser = values::range)]
    steps: Option<Range<usize>>,
    /// The memory budget, such as 4G [default: 3/4 of what the machine, SLURM or ulimit allow]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    memory: Option<u64>,
    /// Absent chunks are fill values, not steps that are still to be written
    #[arg(long)]
    input_complete: bool,
    /// Of files that hold the same time, take the one that starts earlier or later
    #[arg(long, value_name = "WHICH", ignore_case = true)]
    repeated_times: Option<RepeatedTimes>,
    /// Accept a field whose uuidOfHGrid is not the grid's
    #[arg(long)]
    ignore_uuid: bool,
    /// Print one report as JSON on standard output
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct CubulateArgs {
    /// The grid, as NetCDF or Zarr; HEALPix data; healpix:ZOOM or healpix:ZOOM:ring
    pub grid: PathBuf,
    /// The cubulation store to write
    #[arg(short, long, value_name = "CUBULATION.zarr")]
    pub output: PathBuf,
    /// The cell at (0, 0, 0)
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub start_cell: usize,
    /// Keep only the cells within R edge steps of the start cell [default: all]
    #[arg(long, value_name = "R")]
    pub radius: Option<usize>,
    /// The version of Zarr to write [default: 3]
    #[arg(long, value_name = "VERSION")]
    pub zarr_format: Option<ZarrFormat>,
    #[command(flatten)]
    pub common: CommonArgs,
}

#[derive(Args)]
struct CriteriaArgs {
    /// The value that foreground cells must reach
    #[arg(long, value_name = "T", allow_hyphen_values = true, value_parser = values::number)]
    threshold: f64,
    /// How foreground values compare with the threshold
    #[arg(long, default_value = "ge", ignore_case = true)]
    compare: Compare,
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
    fn criteria(&self) -> Criteria {
        let &Self { threshold, compare, connectivity, min_cells, min_area, per_level } = self;
        Criteria { threshold, compare, connectivity, min_cells, min_area, per_level }
    }
}

#[derive(Args)]
pub(super) struct LabelArgs {
    /// Zarr stores, also zipped, NetCDF files or kerchunk references; several are joined in time
    /// order
    #[arg(required = true, value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The label store to write or continue
    #[arg(short, long, value_name = "LABELS.zarr")]
    output: PathBuf,
    /// The variable to label; GROUP/NAME if it is in a group
    #[arg(long, value_name = "NAME")]
    var: String,
    #[command(flatten)]
    criteria: CriteriaArgs,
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
    pub run: RunArgs,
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
}

impl LabelArgs {
    pub fn job(self) -> Result<LabelJob> {
        Ok(LabelJob {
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
            memory: self.run.memory,
            ..LabelJob::new(self.inputs, self.output, self.var.trim(), self.criteria.criteria())
        })
    }
}

#[derive(Args)]
pub(super) struct MeasureArgs {
    /// The label store
    #[arg(value_name = "LABELS.zarr")]
    labels: PathBuf,
    /// The folder of Parquet files to write or continue
    #[arg(short, long, value_name = "TABLE")]
    output: PathBuf,
    #[command(flatten)]
    grid: GridArgs,
    /// Zarr stores or NetCDF files that hold the variables named after them
    #[arg(long, value_name = "INPUT", num_args = 1.., requires = "var")]
    field: Vec<PathBuf>,
    /// A variable of the --field before it, to summarise inside each object
    #[arg(long, value_name = "NAME", requires = "field")]
    var: Vec<String>,
    #[command(flatten)]
    pub run: RunArgs,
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
        let (mut fields, mut inputs, mut variables) =
            (places("field").zip(&self.field).peekable(), Vec::new(), Vec::new());
        for (place, name) in places("var").zip(&self.var) {
            let named_before: Vec<_> =
                std::iter::from_fn(|| fields.next_if(|field| field.0 < place))
                    .map(|field| field.1)
                    .collect();
            inputs = if named_before.is_empty() { inputs } else { named_before };
            variables.push(Variable::new(&inputs, name.trim()));
        }
        if fields.next().is_some() || variables.iter().any(|variable| variable.inputs.is_empty()) {
            return Err(invalid!(
                "give each --field before the --var that it holds: --field INPUT... --var NAME"
            ));
        }
        Ok(MeasureJob {
            grid: self.grid.source(),
            variables,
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
            memory: self.run.memory,
            ..MeasureJob::new(&self.labels, &self.output)
        })
    }
}

#[derive(Args)]
pub(super) struct PlotArgs {
    /// The label store
    #[arg(value_name = "LABELS.zarr")]
    labels: PathBuf,
    /// The picture to write; one that Cubulus drew is replaced
    #[arg(short, long, value_name = "FILE.png")]
    output: PathBuf,
    #[command(flatten)]
    grid: GridArgs,
    /// The step to draw
    #[arg(long, value_name = "N", default_value_t = 0)]
    step: usize,
    /// Draw this level [default: all, seen from above]
    #[arg(long, value_name = "N")]
    level: Option<usize>,
    /// Draw only the object with this label, from above and from the side
    #[arg(long, value_name = "N")]
    component: Option<u32>,
    #[command(flatten)]
    common: CommonArgs,
}

impl PlotArgs {
    pub fn job(self) -> Result<PlotJob> {
        Ok(PlotJob {
            grid: self.grid.source(),
            step: self.step,
            level: self.level,
            component: self.component,
            overwrite: self.common.overwrite,
            input_storage: self.common.input_storage()?,
            grid_storage: values::storage(&self.grid.grid_storage)?,
            output_storage: self.common.output_storage()?,
            threads: self.common.threads,
            ..PlotJob::new(self.labels, self.output)
        })
    }
}
