//! The flags of `plot`.

use std::ops::Range;
use std::path::PathBuf;

use clap::Args;

use super::{CommonArgs, GridArgs, values};
use crate::{PlotJob, Result};

#[derive(Args)]
pub(crate) struct PlotArgs {
    /// The label store
    #[arg(value_name = "LABELS.zarr")]
    labels: PathBuf,
    /// The picture to write; one that Cubulus drew is replaced
    #[arg(short, long, value_name = "FILE.png")]
    output: PathBuf,
    #[command(flatten)]
    grid: GridArgs,
    /// The step to draw [default: 0]
    #[arg(long, value_name = "N")]
    step: Option<usize>,
    /// Draw these steps as an animated PNG
    #[arg(long, value_name = "START:STOP", value_parser = values::range, conflicts_with = "step")]
    steps: Option<Range<usize>>,
    /// Colour objects by their tracks in this folder
    #[arg(long, value_name = "TRACKS")]
    tracks: Option<PathBuf>,
    /// Follow only this track, close up; through all its life unless steps are chosen
    #[arg(long, value_name = "N", requires = "tracks")]
    track: Option<u64>,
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
            step: self.step.unwrap_or(0),
            steps: self.steps.or((self.step == Some(0) && self.track.is_some()).then_some(0..1)),
            tracks: self.tracks,
            track: self.track,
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
