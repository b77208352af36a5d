//! Lays out a picture: its titles, the map, and the view from the side.

use rayon::prelude::*;
use roaring::RoaringBitmap;

use super::canvas::{
    Canvas, Colour, INK, LETTER, LINE, PAPER, Panel, Scale, colour_of, round_numbers,
};
use super::map::Map;
use super::view::View;
use crate::mesh::{Domains, Figures, Surface};

const CLEAR_SKY: Colour = [228, 231, 235];
const MAP_WIDTH: usize = 1440;
const MARGIN: usize = 120;
const SIDE_HEIGHT: usize = 320;

/// What all frames of an animation have in common.
pub(crate) struct Stage<'a> {
    pub surface: Surface,
    pub figures: &'a Figures<'a>,
    pub domains: Domains,
    /// The cells to close in on.
    pub footprint: Option<RoaringBitmap>,
    /// If they are also drawn from the side: whether the first level is the highest.
    pub side: Option<bool>,
    /// The letters of the longest title.
    pub letters: usize,
}

pub(crate) struct Picture<'a> {
    map: Map<'a>,
    width: usize,
    above: Panel,
    side: Option<(Panel, bool)>,
    /// For each pixel of the map, 1 more than its cell.
    cells: Vec<u32>,
    /// For each of them, whether it is on the rim of a nest.
    is_on_rim: Vec<bool>,
}

impl<'a> Picture<'a> {
    pub fn new(stage: &Stage<'a>) -> Self {
        let map = match &stage.footprint {
            Some(cells) => {
                Map::new(stage.surface, stage.figures, |cell| cells.contains(cell as u32), 0.15)
            }
            None => Map::new(stage.surface, stage.figures, |_| true, 0.0),
        };
        let Panel { width, height, .. } =
            map.panel(MAP_WIDTH, if stage.side.is_some() { 640 } else { 960 });
        let full_width =
            (width + MARGIN + 50).max(stage.letters * LETTER + 2 * LINE).min(4 * MAP_WIDTH);
        let above =
            Panel { left: (full_width - width + MARGIN - 50) / 2, top: 4 * LINE, width, height };
        let side = Panel { top: above.top + height + 4 * LINE, height: SIDE_HEIGHT, ..above };
        let cells = map.render(above, &stage.domains);
        let domain = |at: usize| stage.domains.of_cell((cells[at] as usize).saturating_sub(1));
        let has_nests = stage.domains.n_nests() > 0;
        let is_on_rim = |at: usize| {
            let beside = [(!at.is_multiple_of(width)).then(|| at - 1), at.checked_sub(width)];
            has_nests && beside.into_iter().flatten().any(|other| domain(other) != domain(at))
        };
        Self {
            is_on_rim: (0..cells.len()).map(is_on_rim).collect(),
            cells,
            map,
            width: full_width,
            above,
            side: stage.side.map(|top_is_first| (side, top_is_first)),
        }
    }

    /// `number` gives the number that a label is coloured by. `chosen` is the label that is seen
    /// from the side.
    pub fn frame(
        &self,
        view: &View,
        titles: &[String; 2],
        number: impl Fn(u32) -> u64,
        chosen: Option<u32>,
    ) -> Canvas {
        let (Self { map, above, .. }, last) = (self, self.side.map_or(self.above, |side| side.0));
        let mut canvas = Canvas::new(self.width, last.top + last.height + 7 * LINE / 2);
        for (line, title) in titles.iter().enumerate() {
            canvas.text(title, [self.width / 2, LINE + line * 3 * LINE / 2], false);
        }
        let colour =
            |label: u32| if number(label) == 0 { CLEAR_SKY } else { colour_of(number(label)) };
        canvas.fill(*above, |x, y| match self.cells[y * above.width + x].checked_sub(1) {
            _ if self.is_on_rim[y * above.width + x] => INK,
            Some(cell) => colour(view.from_above[cell as usize]),
            None => PAPER,
        });
        canvas.frame(*above, &map.scale(0, above.width), &map.scale(1, above.height));
        if let Some((side, top_is_first)) = self.side {
            draw_side(
                &mut canvas,
                side,
                map,
                &view.by_level,
                top_is_first,
                colour(chosen.unwrap_or(0)),
            );
        }
        canvas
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
