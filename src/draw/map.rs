//! Draws a grid's cells on a plain longitude-latitude map, or on its plane.

use std::f64::consts::FRAC_PI_2;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use super::canvas::{Panel, Scale, round_numbers};
use crate::mesh::{Cover, Domains, Figures, Outline, Point, Span, Surface};

pub(super) struct Map<'a> {
    surface: Surface,
    figures: &'a Figures<'a>,
    /// The ends of the visible part along each axis.
    window: [[f64; 2]; 2],
}

impl<'a> Map<'a> {
    /// A map of the cells that are `shown`, with a margin as a share of their extent.
    pub fn new(
        surface: Surface,
        figures: &'a Figures<'a>,
        shown: impl Fn(usize) -> bool + Sync,
        margin: f64,
    ) -> Self {
        let mut map = Self { surface, figures, window: [[0.0; 2]; 2] };
        let spans = Span::of(&surface, figures.vertices());
        let add = |mut covers: [Cover; 2], cell| {
            figures.outlines(&surface, cell, |outline| outline.add_to(&mut covers, spans));
            covers
        };
        let merge = |mut all: [Cover; 2], part: [Cover; 2]| {
            (0..2).for_each(|axis| all[axis].merge(&part[axis], spans[axis]));
            all
        };
        let covers = (0..figures.n_cells())
            .into_par_iter()
            .filter(|&cell| shown(cell))
            .fold(Default::default, add)
            .reduce(Default::default, merge);
        map.window = [0, 1].map(|axis| {
            let [low, high] = covers[axis].hull(spans[axis]);
            let margin = margin * (high - low) + 1e-9;
            match spans[axis] {
                Span { start, period: Some(period) }
                    if high - low + 2.0 * margin > 0.95 * period =>
                {
                    [start, start + period]
                }
                _ if axis == 1 && map.is_sphere() => {
                    [(low - margin).max(-FRAC_PI_2), (high + margin).min(FRAC_PI_2)]
                }
                _ => [low - margin, high + margin],
            }
        });
        map
    }

    fn is_sphere(&self) -> bool {
        self.surface.is_sphere()
    }

    /// The largest panel within these that keeps shapes true in the map's middle.
    pub fn panel(&self, width: usize, height: usize) -> Panel {
        let [across, up] = self.window.map(|[low, high]| high - low);
        let squeeze = if self.is_sphere() {
            f64::midpoint(self.window[1][0], self.window[1][1]).cos()
        } else {
            1.0
        };
        let ratio = (across * squeeze / up).clamp(0.6, 6.0);
        let width = (width as f64).min(height as f64 * ratio);
        Panel { left: 0, top: 0, width: width as usize, height: (width / ratio) as usize }
    }

    /// Calls `draw` with each triangle of a cell, and the offset of each copy of it that shows.
    #[inline]
    fn each_part(&self, cell: usize, mut draw: impl FnMut(&Outline, Point)) {
        self.figures.outlines(&self.surface, cell, |outline| {
            self.each_copy(&outline, |offset| draw(&outline, offset));
        });
    }

    #[inline]
    fn each_copy(&self, outline: &Outline, mut draw: impl FnMut(Point)) {
        let (periods, shear) = (self.surface.periods(), self.surface.shear());
        let turns = |axis: usize, shift: f64| {
            let ([low, high], [from, to]) = (outline.reach(axis), self.window[axis]);
            // The outline of a cell around the pole may lie a turn away from its reach.
            let spare = i32::from(outline.encircles) * 2;
            periods[axis].map_or(0..=0, |period| {
                ((from - high - shift) / period).ceil() as i32 - spare
                    ..=((to - low - shift) / period).floor() as i32 + spare
            })
        };
        for up in turns(1, 0.0).map(f64::from) {
            for across in turns(0, up * shear).map(f64::from) {
                draw([
                    across * periods[0].unwrap_or(0.0) + up * shear,
                    up * periods[1].unwrap_or(0.0),
                ]);
            }
        }
    }

    fn to_pixels(&self, panel: Panel, [x, y]: Point) -> Point {
        let [[left, right], [bottom, top]] = self.window;
        [
            (x - left) / (right - left) * panel.width as f64,
            (top - y) / (top - bottom) * panel.height as f64,
        ]
    }

    /// For each pixel, 1 more than the finest cell at its centre, or 0 where there is none.
    pub fn render(&self, panel: Panel, domains: &Domains) -> Vec<u32> {
        let pixels: Vec<_> = (0..panel.width * panel.height).map(|_| AtomicU64::new(0)).collect();
        let depths: Vec<_> =
            (0..=domains.n_nests()).map(|at| domains.depth(at).unwrap_or(0) as u64).collect();
        (0..self.figures.n_cells()).into_par_iter().with_min_len(1024).for_each(|cell| {
            let rank = depths[domains.of_cell(cell)] << 32 | (cell as u64 + 1);
            self.each_part(cell, |outline, offset| {
                let draw = |corners: [Point; 3]| {
                    let corners =
                        corners.map(|[x, y]| self.to_pixels(panel, [x + offset[0], y + offset[1]]));
                    fill_triangle(corners, panel, |pixel| {
                        _ = pixels[pixel].fetch_max(rank, Relaxed);
                    });
                };
                let Some(pole) = outline.pole else { return draw(outline.corners) };
                // The pole is a line on this map, so each edge that faces it reaches up as a
                // quadrangle.
                for edge in 0..if outline.encircles { 3 } else { 1 } {
                    let from = outline.corners[edge];
                    let to = self.surface.nearest_copy(outline.corners[(edge + 1) % 3], from);
                    draw([from, to, [to[0], pole]]);
                    draw([from, [to[0], pole], [from[0], pole]]);
                }
            });
        });
        pixels.into_iter().map(|pixel| pixel.into_inner() as u32).collect()
    }

    /// Which of a panel's pixel columns these cells cover, seen from the south.
    pub fn silhouette(&self, panel: Panel, cells: impl Iterator<Item = usize>) -> Vec<bool> {
        let mut covered = vec![false; panel.width];
        for cell in cells {
            self.each_part(cell, |outline, offset| {
                let [left, right] = outline.reach(0).map(|x| {
                    self.to_pixels(panel, [x + offset[0], 0.0])[0].clamp(0.0, panel.width as f64)
                });
                covered[left as usize..right.ceil() as usize].fill(true);
            });
        }
        covered
    }

    pub fn scale(&self, axis: usize, pixels: usize) -> Scale {
        let is_large = self.window.iter().any(|[low, high]| high - low > 5000.0);
        let (title, factor) = match (self.is_sphere(), is_large) {
            (true, _) => (["longitude", "latitude"][axis], 1f64.to_degrees()),
            (false, true) => (["x (km)", "y (km)"][axis], 1e-3),
            (false, false) => (["x (m)", "y (m)"][axis], 1.0),
        };
        let [low, high] = self.window[axis].map(|end| end * factor);
        let steps: &[f64] = if self.is_sphere() && high - low > 100.0 {
            &[1.0, 1.5, 3.0, 6.0, 9.0]
        } else {
            &[1.0, 2.0, 5.0]
        };
        let number = |value: f64| {
            format!("{:.5}", value + 0.0).trim_end_matches('0').trim_end_matches('.').to_owned()
        };
        let label = |value: f64| {
            let turned = value - 360.0 * (value / 360.0).round();
            let side = if turned.abs() < 1e-9 || turned.abs() > 180.0 - 1e-9 {
                ""
            } else {
                [["W", "E"], ["S", "N"]][axis][usize::from(turned > 0.0)]
            };
            if self.is_sphere() {
                format!("{}°{side}", number(turned.abs()))
            } else {
                number(value)
            }
        };
        let marks = round_numbers([low, high], (pixels / [110, 70][axis]).max(4), steps)
            .into_iter()
            .map(|value| (((value - low) / (high - low)).clamp(0.0, 1.0), label(value)));
        Scale { title: title.to_owned(), marks: marks.collect() }
    }
}

/// Calls `set` with each pixel whose centre is in the triangle or on its edge.
#[inline]
fn fill_triangle([a, b, c]: [Point; 3], panel: Panel, mut set: impl FnMut(usize)) {
    let centres = |axis: usize, len: usize| {
        let (low, high) = (a[axis].min(b[axis]).min(c[axis]), a[axis].max(b[axis]).max(c[axis]));
        (low + 0.499_999) as usize..len.min((high + 0.500_001) as usize)
    };
    for y in centres(1, panel.height) {
        for x in centres(0, panel.width) {
            let side = |from: Point, to: Point| {
                (to[0] - from[0]) * (y as f64 + 0.5 - from[1])
                    - (to[1] - from[1]) * (x as f64 + 0.5 - from[0])
            };
            let sides = [side(a, b), side(b, c), side(c, a)];
            if sides.iter().all(|&side| side >= -1e-9) || sides.iter().all(|&side| side <= 1e-9) {
                set(y * panel.width + x);
            }
        }
    }
}
