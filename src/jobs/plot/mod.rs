//! Turns one step of a label store into a picture.

use std::path::PathBuf;

use rayon::prelude::*;
use roaring::RoaringBitmap;

use crate::control::Control;
use crate::draw::Map;
use crate::draw::canvas::{
    self, Canvas, LETTER, LINE, PAPER, Panel, SOFTWARE, Scale, colour_of, round_numbers,
};
use crate::error::{Error, Result, catching, invalid, require};
use crate::input::field::SlabReader;
use crate::input::grid::CubulateOptions;
use crate::jobs::GridSource;
use crate::output;
use crate::output::labels::LabelStore;
use crate::resources::{Workers, memory_budget};
use crate::store::{Access, StorageOptions, Store, view};

const CLEAR_SKY: canvas::Colour = [228, 231, 235];
const MAP_WIDTH: usize = 1440;
const MARGIN: usize = 120;
const SIDE_HEIGHT: usize = 320;
const STRIP: usize = 1 << 16;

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

/// What there is to see of a step.
struct View {
    /// The highest label over each cell.
    from_above: Vec<u32>,
    /// The chosen component's cells on each level, if there is one and it has levels.
    by_level: Vec<RoaringBitmap>,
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
        let workers = Workers::new(self.threads)?;
        catching(Error::Internal, || workers.run(|| self.execute(&workers)))
    }

    fn execute(&self, workers: &Workers) -> Result<()> {
        let control = &self.control;
        let output = Access::new(&self.output_storage, control).open(&self.output)?;
        let source = Access::new(&self.input_storage, control).open(&self.labels)?;
        output.keep_apart_from(&source)?;
        self.check_output(&output)?;
        let labels = LabelStore::open(&source)?;
        let step = self.choose_step(&labels)?;
        let storage = self.grid_storage.as_ref().unwrap_or(&self.input_storage).clone();
        let grid = labels.grid(
            &self.grid,
            &CubulateOptions { storage, control: control.clone(), ..CubulateOptions::default() },
        )?;
        let grid = grid
            .ok_or_else(|| invalid!("the grid of {source} was not found; pass it with --grid"))?;
        let corners = grid.details.corners()?;
        let vertices = grid.details.vertices(&corners)?.ok_or_else(|| {
            invalid!(
                "the grid has no vertex positions to draw; pass the full grid file with --grid"
            )
        })?;

        let top_is_first = top_is_first(&labels)?;
        let view = self.look(&labels, step, top_is_first, workers)?;
        let map = match self.component {
            Some(_) => {
                let footprint = roaring::MultiOps::union(&view.by_level);
                Map::new(
                    grid.surface,
                    &corners,
                    &vertices,
                    |cell| footprint.contains(cell as u32),
                    0.15,
                )
            }
            None => Map::new(grid.surface, &corners, &vertices, |_| true, 0.0),
        };
        let has_side = self.component.is_some() && labels.field.axes.level().is_some();
        let titles = self.titles(&labels, step, has_side)?;
        let (width, height) = map.size(MAP_WIDTH, if has_side { 640 } else { 960 });
        let longest = titles.iter().map(|title| title.chars().count() * LETTER).max().unwrap_or(0);
        let full_width = (width + MARGIN + 50).max(longest + 2 * LINE).min(4 * MAP_WIDTH);
        let above =
            Panel { left: (full_width - width + MARGIN - 50) / 2, top: 4 * LINE, width, height };
        let side = Panel { top: above.top + height + 4 * LINE, height: SIDE_HEIGHT, ..above };
        let last = if has_side { side } else { above };
        let mut canvas = Canvas::new(full_width, last.top + last.height + 7 * LINE / 2);
        for (line, title) in titles.iter().enumerate() {
            canvas.text(title, [full_width / 2, LINE + line * 3 * LINE / 2], false);
        }
        let pixels = map.render(above, &view.from_above);
        canvas.fill(above, |x, y| match pixels[y * width + x] {
            0 => PAPER,
            1 => CLEAR_SKY,
            above_label => colour_of(above_label - 1),
        });
        canvas.frame(above, &map.scale(0, width), &map.scale(1, height));
        if let Some(component) = self.component.filter(|_| has_side) {
            draw_side(&mut canvas, side, &map, &view.by_level, top_is_first, colour_of(component));
        }
        control.check()?;
        output.write("", canvas.to_png()?.into())?;
        output.flush()
    }

    fn check_output(&self, output: &Store) -> Result<()> {
        output::check_writable(output)?;
        require!(
            output.to_string().to_lowercase().ends_with(".png"),
            "pictures are PNG files; end {output} in .png"
        );
        let Some(old) = output.get("")? else { return Ok(()) };
        let is_ours = old[..old.len().min(100)]
            .windows(SOFTWARE.len())
            .any(|word| word == SOFTWARE.as_bytes());
        require!(
            is_ours || (self.overwrite && old.starts_with(b"\x89PNG")),
            "{output} exists and Cubulus did not draw it; choose another name, or pass --overwrite \
             if it is a PNG file"
        );
        Ok(())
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
        let count = labels.counts[step];
        require!(
            count >= 0,
            "step {step} is not labelled yet; run `cubulus label` again, or choose another --step"
        );
        if let Some(component) = self.component {
            require!(
                (1..=count).contains(&component.into()),
                "--component {component} is out of range: step {step} has {count} components, labelled from 1"
            );
        }
        Ok(step)
    }

    fn look(
        &self,
        labels: &LabelStore,
        step: usize,
        top_is_first: bool,
        workers: &Workers,
    ) -> Result<View> {
        let axes = &labels.field.axes;
        let shown = |level: usize| {
            axes.level().is_none() || self.level.is_none_or(|chosen| chosen == level)
        };
        let mut levels: Vec<usize> = (0..axes.n_levels())
            .filter(|&level| shown(level) || self.component.is_some())
            .collect();
        if !top_is_first {
            levels.reverse();
        }
        self.control.expect_work(levels.len());
        let reader = SlabReader::new(&labels.field, 1, memory_budget(None) / 2);
        let mut seen = View {
            from_above: vec![0; axes.n_cells()],
            by_level: vec![RoaringBitmap::new(); axes.n_levels()],
        };
        for level in levels {
            self.control.check()?;
            let slab = labels.read(&reader, step, level..level + 1, workers)?;
            let of_strip = |(strip, from_above): (usize, &mut [u32])| {
                let cells = strip * STRIP..strip * STRIP + from_above.len();
                let row = slab.row(level, &cells);
                let row = view::<u32>(&row);
                if shown(level) {
                    for (top, &label) in from_above.iter_mut().zip(&*row) {
                        *top = if *top == 0 && self.component.is_none_or(|chosen| chosen == label) {
                            label
                        } else {
                            *top
                        };
                    }
                }
                let mut chosen = [0; STRIP / 64];
                self.component
                    .into_iter()
                    .for_each(|label| crate::simd::between(&row, label, label, &mut chosen));
                RoaringBitmap::from_lsb0_bytes(cells.start as u32, bytemuck::cast_slice(&chosen))
            };
            seen.by_level[level] = seen
                .from_above
                .par_chunks_mut(STRIP)
                .enumerate()
                .map(of_strip)
                .reduce(RoaringBitmap::new, |a, b| a | b);
            self.control.advance(1);
        }
        Ok(seen)
    }

    fn titles(&self, labels: &LabelStore, step: usize, has_side: bool) -> Result<[String; 2]> {
        let attrs = &labels.group().attrs;
        let text = |name| attrs.text(name).unwrap_or_default();
        let sign = [("gt", ">"), ("le", "<="), ("lt", "<")]
            .into_iter()
            .find(|sign| sign.0 == text("compare"))
            .map_or(">=", |sign| sign.1);
        let what = match (self.component, labels.counts[step]) {
            (Some(component), count) => format!("component {component} of {count}"),
            (None, 1) => "1 component".to_owned(),
            (None, count) => format!("{count} components"),
        };
        let threshold = attrs.number("threshold")?.unwrap_or(f64::NAN);
        let mut details = vec![format!("step {step}")];
        for coordinate in labels.step_coordinates(&self.control)?.iter().take(3) {
            let value = coordinate.show(&coordinate.meanings()[labels.offset_in(coordinate, step)]);
            details.push(format!("{} {value}", coordinate.header.name));
        }
        if labels.field.axes.level().is_some() {
            let view = self.level.map_or("from above".to_owned(), |level| format!("level {level}"));
            details.push(if has_side { view + " and from the side" } else { view });
        }
        Ok([
            format!(
                "{} {sign} {threshold}, {} connectivity: {what}",
                text("variable"),
                text("connectivity")
            ),
            details.join(", "),
        ])
    }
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
    let is_height = matches!(attrs.text("units"), Some("m" | "km"))
        && !coordinate.header.name.contains("depth");
    let rises = attrs
        .text("positive")
        .map_or(is_height || coordinate.header.name.starts_with("alt"), |positive| {
            positive.eq_ignore_ascii_case("up")
        });
    Ok(rises == (values.first() > values.last()))
}

fn draw_side(
    canvas: &mut Canvas,
    panel: Panel,
    map: &Map,
    by_level: &[RoaringBitmap],
    top_is_first: bool,
    colour: canvas::Colour,
) {
    let n_levels = by_level.len();
    let rows: Vec<_> = by_level
        .par_iter()
        .map(|cells| map.silhouette(panel, cells.iter().map(|cell| cell as usize)))
        .collect();
    let from_top = |level: usize| if top_is_first { level } else { n_levels - 1 - level };
    canvas.fill(panel, |x, y| {
        if rows[from_top(y * n_levels / panel.height)][x] { colour } else { CLEAR_SKY }
    });
    let levels =
        round_numbers([0.0, (n_levels - 1).max(1) as f64], 8.min(n_levels - 1), &[1.0, 2.0, 5.0])
            .into_iter()
            .map(|level| level as usize);
    let mark =
        |level: usize| (1.0 - (from_top(level) as f64 + 0.5) / n_levels as f64, level.to_string());
    canvas.frame(
        panel,
        &map.scale(0, panel.width),
        &Scale {
            title: "level index".to_owned(),
            marks: levels.filter(|&level| level < n_levels).map(mark).collect(),
        },
    );
}
