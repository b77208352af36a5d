//! The command line's flags, and the jobs that they describe.

#![allow(clippy::doc_markdown, reason = "these comments are help text, not Markdown")]

mod label;
mod measure;
mod plot;
mod track;

use std::ops::Range;
use std::path::PathBuf;

use clap::{ArgMatches, Args, Parser, Subcommand};

use self::label::LabelArgs;
use self::measure::MeasureArgs;
use self::plot::PlotArgs;
use self::track::TrackArgs;
use super::values;
use crate::{GridSource, RepeatedTimes, Result, StorageOptions, ZarrFormat};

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
  cubulus track labels.zarr -o tracks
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
  cubulus cubulate DOM01.nc -o grid.zarr --nest DOM02.nc --nest DOM03.nc
  cubulus cubulate grid.nc -o patch.zarr --start-cell 5738 --radius 100")]
    Cubulate(Box<CubulateArgs>),
    /// Label the connected objects in a field; run again, it does only what is missing
    #[command(after_help = "\
Examples:
  cubulus label run.zarr -o labels.zarr --var clc --threshold 85 --grid grid.zarr
  cubulus label out_*.nc -o cold.zarr --var ta --threshold 235 --compare lt --per-level \\
      --grid grid.nc
  cubulus label sst_*.nc -o heat.zarr --where \"to > p95\" --field clim.nc --close 2 --open 2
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
    /// Follow objects through time; run again, it goes on with the new steps
    #[command(after_help = "\
Examples:
  cubulus track labels.zarr -o tracks
  cubulus track showers.zarr -o tracks --max-speed 33
  cubulus track labels.zarr -o tracks --overlap 0.25 --bridge 2 --max-gap 3h")]
    Track(Box<TrackArgs>),
    /// Draw objects on a map, as a picture or an animation
    #[command(after_help = "\
Examples:
  cubulus plot labels.zarr -o map.png --step 12
  cubulus plot labels.zarr -o largest.png --component 1
  cubulus plot labels.zarr -o film.png --tracks tracks --steps 0:48")]
    Plot(Box<PlotArgs>),
    /// Show what a grid, dataset, cubulation, label store, table or folder of tracks holds
    #[command(after_help = "Example:\n  cubulus info labels.zarr")]
    Info(InfoArgs),
}

#[derive(Args)]
pub(super) struct InfoArgs {
    /// A NetCDF file, a Zarr store or a table; or GRIB files and folders of them
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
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
struct RunArgs {
    /// Work only on these steps of the output, as one of several jobs
    #[arg(long, value_name = "START:STOP", value_parser = values::range)]
    steps: Option<Range<usize>>,
    /// Absent chunks are fill values, not steps that are still to be written
    #[arg(long)]
    input_complete: bool,
    /// Of files that hold the same time, take the one that starts earlier or later
    #[arg(long, value_name = "WHICH", ignore_case = true)]
    repeated_times: Option<RepeatedTimes>,
    /// Accept a field whose uuidOfHGrid is not the grid's
    #[arg(long)]
    ignore_uuid: bool,
    #[command(flatten)]
    stream: StreamArgs,
}

#[derive(Args)]
struct StreamArgs {
    /// The memory budget, such as 4G [default: 3/4 of what the machine, SLURM or ulimit allow]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    memory: Option<u64>,
    /// Print one report as JSON on standard output
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct CubulateArgs {
    /// The grid, as NetCDF or Zarr; HEALPix data; healpix:ZOOM or healpix:ZOOM:ring
    pub grid: PathBuf,
    /// The cubulation store to write
    #[arg(short, long, value_name = "CUBULATION.zarr")]
    pub output: PathBuf,
    /// The grid of a nest, in this grid or in another nest; repeat it for each
    #[arg(long, value_name = "GRID")]
    pub nest: Vec<PathBuf>,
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

/// The paths after each use of a flag.
fn occurrences(matches: &ArgMatches, flag: &str) -> Vec<Vec<PathBuf>> {
    let uses = matches.get_occurrences(flag).into_iter().flatten();
    uses.map(|paths| paths.cloned().collect()).collect()
}
