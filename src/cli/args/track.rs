//! The flags of `track`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::{CommonArgs, GridArgs, StreamArgs, values};
use crate::{OverlapOf, Result, TrackJob};

#[derive(Args)]
pub(crate) struct TrackArgs {
    /// The label store
    #[arg(value_name = "LABELS.zarr")]
    labels: PathBuf,
    /// The folder of tables and ids to write or continue
    #[arg(short, long, value_name = "TRACKS")]
    output: PathBuf,
    /// The share of its cells that an object must have in common with another; 0 is one cell
    /// [default: 0.5, or 0.3 with --max-speed]
    #[arg(long, value_name = "SHARE", value_parser = values::number)]
    overlap: Option<f64>,
    /// Which of the two objects that is
    #[arg(long, value_name = "WHICH", default_value = "smaller", ignore_case = true)]
    overlap_of: OverlapOf,
    /// Let objects without a link find each other across up to N steps
    #[arg(long, value_name = "N", default_value_t = 0)]
    bridge: usize,
    /// Link nothing across a longer interval between two times, such as 3h
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    max_gap: Option<Duration>,
    /// Move each object to where it is expected before it is linked, at no more than this speed
    #[arg(long, value_name = "M/S", allow_hyphen_values = true, value_parser = values::number)]
    max_speed: Option<f64>,
    #[command(flatten)]
    grid: GridArgs,
    /// Write only the tables, and no ids.zarr
    #[arg(long)]
    no_ids: bool,
    #[command(flatten)]
    stream: StreamArgs,
    #[command(flatten)]
    common: CommonArgs,
}

impl TrackArgs {
    pub fn job(self) -> Result<TrackJob> {
        let usual = TrackJob::new(self.labels, self.output);
        let usual = self.max_speed.into_iter().fold(usual, TrackJob::with_max_speed);
        Ok(TrackJob {
            overlap: self.overlap.unwrap_or(usual.overlap),
            grid: self.grid.source(),
            grid_storage: values::storage(&self.grid.grid_storage)?,
            overlap_of: self.overlap_of,
            bridge: self.bridge,
            max_gap: self.max_gap,
            ids: !self.no_ids,
            overwrite: self.common.overwrite,
            input_storage: self.common.input_storage()?,
            output_storage: self.common.output_storage()?,
            threads: self.common.threads,
            memory: self.stream.memory,
            ..usual
        })
    }
}
