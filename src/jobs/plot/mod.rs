//! The job that turns one step of a label store into a picture.

mod viewing;

use std::path::PathBuf;

use super::cubulate::GridSource;
use crate::control::Control;
use crate::draw::{Picture, SOFTWARE, Sight};
use crate::error::{Error, Result, catching, invalid, require};
use crate::input::cf::units;
use crate::input::field::{Order, plausibility};
use crate::input::grid::CubulateOptions;
use crate::output;
use crate::output::labels::LabelStore;
use crate::resources::Workers;
use crate::store::{Access, StorageOptions, Store};

/// The letters of it that fit in a title.
const LONGEST_RULE: usize = 70;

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
            let workers = Workers::new(self.threads)?;
            self.execute(&workers, &self.control.for_run(None, workers.count()))
        })
    }

    fn execute(&self, workers: &Workers, control: &Control) -> Result<Vec<u8>> {
        let source = Access::new(&self.input_storage, control).open(&self.labels)?;
        let labels = workers.run(|| LabelStore::open(&source, control))?;
        let step = self.choose_step(&labels)?;
        let storage = self.grid_storage.as_ref().unwrap_or(&self.input_storage);
        let options = CubulateOptions::reaching(storage, control);
        let grid = workers
            .run(|| self.grid.open_for(&labels, &options))?
            .ok_or_else(|| invalid!("the grid of {source} was not found; pass it with --grid"))?;
        if !labels.is_counted {
            workers
                .run(|| plausibility::check_cells(&labels.field, Order::Grid(&grid), control))?;
        }
        let figures = workers.run(|| grid.figures())?.ok_or_else(|| {
            invalid!(
                "the grid has no vertex positions to draw; pass the full grid file with --grid"
            )
        })?;

        let has_levels = labels.field.axes.level().is_some();
        let sight = Sight {
            level: self.level.filter(|_| has_levels),
            component: self.component,
            top_is_first: workers.run(|| top_is_first(&labels))?,
        };
        let view = viewing::view_of(&labels, step, sight, workers, control)?;
        let count =
            if labels.is_counted { labels.progress.counts[step] } else { view.highest.into() };
        if let Some(component) = self.component {
            require!(
                view.has_component(),
                "--component {component} is out of range: step {step} has {count} components, \
                 labelled from 1"
            );
        }
        let has_side = self.component.is_some() && has_levels;
        let png = workers.run(|| {
            let (surface, titles) = (grid.surface, self.titles(&labels, (step, count), has_side)?);
            Picture { surface, figures: &figures, sight, has_side, titles }.to_png(&view)
        })?;
        control.check().map(|()| png)
    }

    fn choose_step(&self, labels: &LabelStore) -> Result<usize> {
        let axes = &labels.field.axes;
        let mut steps: Vec<usize> = (0..axes.n_steps()).collect();
        if let Some(level) = self.level {
            let n_levels = axes.vertical.map_or(1, |axis| axes.shape[axis]);
            require!(
                level < n_levels,
                "--level {level} is out of range: the labels have levels 0 to {}",
                n_levels - 1
            );
            // Where each level is a step, --step counts those on the chosen level.
            if let Some(axis) = axes.vertical.filter(|_| axes.level().is_none()) {
                steps.retain(|&step| axes.position(step)[axis] == level);
            }
        }
        let step = *steps.get(self.step).ok_or_else(|| {
            invalid!(
                "--step {} is out of range: the labels have {} steps, counted from 0",
                self.step,
                steps.len()
            )
        })?;
        let count = labels.progress.counts[step];
        require!(
            count >= 0,
            "step {step} is not labelled yet; run `cubulus label` again, or choose another --step"
        );
        Ok(step)
    }

    fn titles(
        &self,
        labels: &LabelStore,
        (step, count): (usize, i64),
        has_side: bool,
    ) -> Result<[String; 2]> {
        let attrs = &labels.group().attrs;
        let text = |name| attrs.text(name).unwrap_or_default();
        let sign = [("gt", ">"), ("le", "<="), ("lt", "<")]
            .into_iter()
            .find(|sign| sign.0 == text("compare"))
            .map_or(">=", |sign| sign.1);
        let what = match (self.component, count) {
            (Some(component), count) => format!("component {component} of {count}"),
            (None, 1) => "1 component".to_owned(),
            (None, count) => format!("{count} components"),
        };
        let plain = attrs
            .number("threshold")?
            .map(|threshold| format!("{} {sign} {threshold}", text("variable")));
        let mut rule = Vec::from_iter(attrs.text("where").map(str::to_owned).or(plain));
        rule.extend(attrs.text("core").map(|core| format!("core {core}")));
        for name in ["close", "open"] {
            rule.extend(attrs.number(name)?.map(|steps| format!("{name} {steps}")));
        }
        let mut rule = rule.join(", ");
        if let Some((end, _)) = rule.char_indices().nth(LONGEST_RULE) {
            rule.replace_range(end.., "...");
        }
        if !rule.is_empty() {
            rule = format!("{rule}, {} connectivity: ", text("connectivity"));
        }
        let mut details = vec![format!("step {step}")];
        for coordinate in labels.step_coordinates(&self.control)?.iter().take(3) {
            let value = coordinate.show(&coordinate.meanings()[labels.offset_in(coordinate, step)]);
            details.push(format!("{} {value}", coordinate.header.name));
        }
        if labels.field.axes.level().is_some() {
            let view = self.level.map_or("from above".to_owned(), |level| format!("level {level}"));
            details.push(if has_side { view + " and from the side" } else { view });
        }
        Ok([rule + &what, details.join(", ")])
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

/// ICON counts model levels, pressure and depth from the top down; only true heights rise.
fn top_is_first(labels: &LabelStore) -> Result<bool> {
    let axes = &labels.field.axes;
    let Some(coordinate) =
        axes.level().map(|axis| labels.field.coordinate(&axes.dims[axis])).transpose()?.flatten()
    else {
        return Ok(true);
    };
    let (attrs, values) = (&coordinate.header.attrs, coordinate.meanings());
    let is_height = attrs.text("units").and_then(units::in_metres).is_some()
        && !coordinate.header.name.contains("depth");
    let rises = attrs
        .text("positive")
        .map_or(is_height || coordinate.header.name.starts_with("alt"), |positive| {
            positive.eq_ignore_ascii_case("up")
        });
    Ok(rises == (values.first() > values.last()))
}
