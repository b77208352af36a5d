//! Lays out a picture: its titles, the map, and the view from the side.

use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::canvas::{Canvas, Colour, LETTER, LINE, PAPER, Panel, Scale, colour_of, round_numbers};
use super::map::Map;
use super::view::{Sight, View};
use crate::error::Result;
use crate::mesh::{Figures, Surface};

const CLEAR_SKY: Colour = [228, 231, 235];
const MAP_WIDTH: usize = 1440;
const MARGIN: usize = 120;
const SIDE_HEIGHT: usize = 320;

pub(crate) struct Picture<'a> {
    pub surface: Surface,
    pub figures: &'a Figures<'a>,
    pub sight: Sight,
    /// Whether the chosen component is also drawn from the side.
    pub has_side: bool,
    pub titles: [String; 2],
}

impl Picture<'_> {
    pub fn to_png(&self, view: &View) -> Result<Vec<u8>> {
        let Self { surface, figures, sight, has_side, ref titles } = *self;
        let map = if sight.component.is_some() {
            let footprint = roaring::MultiOps::union(&view.by_level);
            Map::new(surface, figures, |cell| footprint.contains(cell as u32), 0.15)
        } else {
            Map::new(surface, figures, |_| true, 0.0)
        };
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
        if let Some(component) = sight.component.filter(|_| has_side) {
            let colour = colour_of(component);
            draw_side(&mut canvas, side, &map, &view.by_level, sight.top_is_first, colour);
        }
        canvas.to_png()
    }
}

fn draw_side(
    canvas: &mut Canvas,
    panel: Panel,
    map: &Map,
    by_level: &[RoaringBitmap],
    top_is_first: bool,
    colour: Colour,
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
