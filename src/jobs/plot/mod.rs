//! The job that turns one step of a label store into a picture.

mod frames;
mod titles;
mod viewing;

use std::ops::Range;
use std::path::PathBuf;

use self::frames::Frame;
use self::titles::Titles;
use super::cubulate::GridSource;
use crate::control::Control;
use crate::draw::{Picture, SOFTWARE, Sight, Stage, View, to_png};
use crate::error::{Error, Result, catching, invalid, require};
use crate::input::field::{Order, plausibility};
use crate::input::grid::CubulateOptions;
use crate::output;
use crate::output::labels::LabelStore;
use crate::resources::{Threads, Workers};
use crate::store::{Access, StorageOptions, Store};

/// Draws the components of one step on a map, each in its own colour, as a PNG file.
///
/// ```
/// use cubulus::{Criteria, LabelJob, PlotJob};
///
/// let folder = tempfile::tempdir()?;
/// let (labels, picture) = (folder.path().join("labels.zarr"), folder.path().join("map.png"));
/// LabelJob::new(["fixtures/clouds.zarr"], &labels, "clc", Criteria::new(85.0)).run()?;
/// PlotJob::new(&labels, &picture).run()?;
/// assert!(std::fs::read(picture)?.starts_with(b"\x89PNG"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PlotJob {
    /// The label store, as a path or URL.
    pub labels: PathBuf,
    /// The PNG file. One that Cubulus drew is replaced.
    pub output: PathBuf,
    /// The grid that the labels were made on.
    pub grid: GridSource,
    /// The step to draw.
    pub step: usize,
    /// Steps to draw as an animated PNG instead. It takes those in the series of the first.
    pub steps: Option<Range<usize>>,
    /// A folder of tracks, by which objects are then coloured. It is reached as the labels are.
    pub tracks: Option<PathBuf>,
    /// One of those tracks to follow. Unless `step` or `steps` are set, all its life is drawn.
    pub track: Option<u64>,
    /// One level to draw, instead of the view from above.
    pub level: Option<usize>,
    /// The label of one component to draw, from above and from the side.
    pub component: Option<u32>,
    /// Also replaces a PNG file that Cubulus did not draw.
    pub overwrite: bool,
    /// How to reach the labels, if they are in a bucket.
    pub input_storage: StorageOptions,
    /// How to reach the grid, if not as the labels.
    pub grid_storage: Option<StorageOptions>,
    /// How to reach the picture, if it is in a bucket.
    pub output_storage: StorageOptions,
    /// The threads that compute; by default, one for each CPU granted.
    pub threads: Option<usize>,
    /// Shows progress and warnings, and can stop the job.
    pub control: Control,
}

impl PlotJob {
    /// A job that draws the first step from above.
    pub fn new(labels: impl Into<PathBuf>, output: impl Into<PathBuf>) -> Self {
        Self { labels: labels.into(), output: output.into(), ..Self::default() }
    }

    /// Draws and saves the picture.
    ///
    /// # Errors
    /// If the step, level or component does not exist, the grid has no positions, or storage fails.
    pub fn run(&self) -> Result<()> {
        let access = Access::new(&self.output_storage, &self.control);
        let output = access.open(&self.output)?;
        output.keep_apart_from(
            &Access::new(&self.input_storage, &self.control).open(&self.labels)?,
        )?;
        save_picture(&output, self.overwrite, || self.draw())
    }

    /// The picture as PNG.
    pub(crate) fn draw(&self) -> Result<Vec<u8>> {
        catching(Error::Internal, || {
            let threads = Threads::within(self.threads, None)?;
            self.execute(&Workers::new(threads)?, &self.control.for_run(None, threads))
        })
    }

    fn execute(&self, workers: &Workers, control: &Control) -> Result<Vec<u8>> {
        let source = Access::new(&self.input_storage, control).open(&self.labels)?;
        let labels = workers.run(|| LabelStore::open(&source, control))?;
        let frames = workers.run(|| frames::choose(self, &labels, control))?;
        let storage = self.grid_storage.as_ref().unwrap_or(&self.input_storage);
        let options = CubulateOptions::reaching(storage, control);
        let grid = workers
            .run(|| self.grid.open_for(&labels, &options))?
            .ok_or_else(|| invalid!("the grid of {source} was not found; pass it with --grid"))?;
        if !labels.is_counted {
            workers
                .run(|| plausibility::check_cells(&labels.field, Order::Grid(&grid), control))?;
        }
        let figures = workers.run(|| grid.details.figures())?.ok_or_else(|| {
            invalid!(
                "the grid has no vertex positions to draw; pass the full grid file with --grid"
            )
        })?;

        let (has_levels, top_is_first) =
            (labels.field.axes.level().is_some(), workers.run(|| labels.field.top_is_first())?);
        let view_of = |frame: &Frame| {
            let sight = Sight {
                level: self.level.filter(|_| has_levels),
                component: frame.chosen,
                top_is_first,
            };
            viewing::view_of(&labels, frame.step, sight, workers, control)
        };
        let mut first = Some(view_of(&frames[0])?);
        let mut footprint =
            first.as_ref().filter(|_| frames[0].chosen.is_some()).map(View::footprint);
        if let Some(cells) = &mut footprint {
            for frame in &frames[1..] {
                *cells |= view_of(frame)?.footprint();
            }
        }
        let count = |frame: &Frame, view: &View| {
            if labels.is_counted { labels.progress.counts[frame.step] } else { view.highest.into() }
        };
        let first_count = first.as_ref().map_or(0, |view| count(&frames[0], view));
        require!(
            footprint.as_ref().is_none_or(|cells| !cells.is_empty()),
            "--component {} is out of range: step {} has {first_count} components, labelled from 1",
            self.component.unwrap_or(0),
            frames[0].step
        );
        let side = (footprint.is_some() && has_levels).then_some(top_is_first);
        let titles = workers.run(|| Titles::new(self, &labels, side.is_some(), control))?;
        let longest =
            titles.of(frames[0].step, first_count).iter().map(|title| title.chars().count()).max();
        // Later frames have other numbers in their titles.
        let letters = longest.unwrap_or(0) + if frames.len() > 1 { 8 } else { 0 };
        let stage = Stage {
            surface: grid.surface,
            domains: grid.domains(),
            figures: &figures,
            footprint,
            side,
            letters,
        };
        let picture = workers.run(|| Ok(Picture::new(&stage)))?;
        let png = to_png(frames.iter().map(|frame| {
            let view = first.take().map_or_else(|| view_of(frame), Ok)?;
            frame.check_fits(view.highest)?;
            let titles = titles.of(frame.step, count(frame, &view));
            workers.run(|| {
                Ok(picture.frame(&view, &titles, |label| frame.number(label), frame.chosen))
            })
        }))?;
        control.check().map(|()| png)
    }
}

/// Stores what `draw` gives, which is not asked for if it may not be stored here.
pub(crate) fn save_picture(
    output: &Store,
    overwrite: bool,
    draw: impl FnOnce() -> Result<Vec<u8>>,
) -> Result<()> {
    output::check_writable(output)?;
    require!(
        output.to_string().to_lowercase().ends_with(".png"),
        "pictures are PNG files; end {output} in .png"
    );
    let old = output.get("")?.unwrap_or_default();
    let mut words = old[..old.len().min(100)].windows(SOFTWARE.len());
    let is_ours = words.any(|word| word == SOFTWARE.as_bytes());
    require!(
        old.is_empty() || is_ours || (overwrite && old.starts_with(b"\x89PNG")),
        "{output} exists and Cubulus did not draw it; choose another name, or pass --overwrite if \
         it is a PNG file"
    );
    output.write("", draw()?.into())?;
    output.flush()
}
