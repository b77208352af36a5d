//! The flags of `track`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::{CommonArgs, StreamArgs, values};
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
    #[arg(long, value_name = "SHARE", default_value_t = 0.5, value_parser = values::number)]
    overlap: f64,
    /// Which of the two objects that is
    #[arg(long, value_name = "WHICH", default_value = "smaller", ignore_case = true)]
    overlap_of: OverlapOf,
    /// Let objects without a link find each other across up to N steps
    #[arg(long, value_name = "N", default_value_t = 0)]
    bridge: usize,
    /// Link nothing across a longer interval between two times, such as 3h
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    max_gap: Option<Duration>,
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
        Ok(TrackJob {
            overlap: self.overlap,
            overlap_of: self.overlap_of,
            bridge: self.bridge,
            max_gap: self.max_gap,
            ids: !self.no_ids,
            overwrite: self.common.overwrite,
            input_storage: self.common.input_storage()?,
            output_storage: self.common.output_storage()?,
            threads: self.common.threads,
            memory: self.stream.memory,
            ..TrackJob::new(self.labels, self.output)
        })
    }
}
