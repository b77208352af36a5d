//! A picture with text and framed panels, saved as PNG. The font is built in.

use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};

use crate::error::{Error, Result};

pub(super) type Colour = [u8; 3];

pub(super) const INK: Colour = [30, 30, 30];
pub(super) const PAPER: Colour = [255; 3];

/// Stands in every picture's metadata, and marks those that may be replaced.
pub(crate) const SOFTWARE: &str = "Cubulus";

const FRAMES_A_SECOND: u16 = 4;
pub(super) const LINE: usize = RasterHeight::Size20.val();
pub(super) const LETTER: usize = get_raster_width(FontWeight::Regular, RasterHeight::Size20);

pub(crate) struct Canvas {
    width: usize,
    height: usize,
    pixels: Vec<Colour>,
}

/// A rectangle of pixels.
#[derive(Clone, Copy)]
pub(super) struct Panel {
    pub left: usize,
    pub top: usize,
    pub width: usize,
    pub height: usize,
}

/// An axis's title, and its marks with their place from 0 (left or bottom) to 1.
pub(super) struct Scale {
    pub title: String,
    pub marks: Vec<(f64, String)>,
}

impl Canvas {
    pub(super) fn new(width: usize, height: usize) -> Self {
        Self { width, height, pixels: vec![PAPER; width * height] }
    }

    fn blend(&mut self, x: usize, y: usize, colour: Colour, opacity: u8) {
        if x < self.width && y < self.height {
            let (pixel, share) = (&mut self.pixels[y * self.width + x], u16::from(opacity));
            *pixel = [0, 1, 2].map(|at| {
                ((u16::from(colour[at]) * share + u16::from(pixel[at]) * (255 - share)) / 255) as u8
            });
        }
    }

    pub(super) fn fill(&mut self, panel: Panel, colour_at: impl Fn(usize, usize) -> Colour) {
        for (x, y) in (0..panel.height).flat_map(|y| (0..panel.width).map(move |x| (x, y))) {
            self.blend(panel.left + x, panel.top + y, colour_at(x, y), 255);
        }
    }

    /// Text centred on a point, reading rightwards or upwards.
    pub(super) fn text(&mut self, text: &str, [x, y]: [usize; 2], upwards: bool) {
        let half = text.chars().count() * LETTER / 2;
        let glyph = |letter| get_raster(letter, FontWeight::Regular, RasterHeight::Size20);
        for (at, letter) in
            text.chars().filter_map(|letter| glyph(letter).or(glyph('?'))).enumerate()
        {
            for (down, row) in letter.raster().iter().enumerate() {
                for (along, &opacity) in (at * LETTER..).zip(*row) {
                    let (x, y) = if upwards {
                        ((x + down).wrapping_sub(LINE / 2), (y + half).wrapping_sub(along))
                    } else {
                        ((x + along).wrapping_sub(half), (y + down).wrapping_sub(LINE / 2))
                    };
                    self.blend(x, y, INK, opacity);
                }
            }
        }
    }

    /// Draws a frame just outside a panel, with marks and titles on the left and below.
    pub(super) fn frame(&mut self, panel: Panel, across: &Scale, up: &Scale) {
        let Panel { left, top, width, height } = panel;
        let (right, bottom) = (left + width, top + height);
        let mut lines = vec![
            [left - 1, top - 1, width + 2, 1],
            [left - 1, bottom, width + 2, 1],
            [left - 1, top, 1, height],
            [right, top, 1, height],
        ];
        for (place, label) in &across.marks {
            let x = left + (place * (width - 1) as f64).round() as usize;
            lines.push([x, bottom, 1, 7]);
            self.text(label, [x, bottom + LINE], false);
        }
        for (place, label) in &up.marks {
            let y = bottom - 1 - (place * (height - 1) as f64).round() as usize;
            lines.push([left - 7, y, 7, 1]);
            self.text(
                label,
                [left.saturating_sub(12 + label.chars().count() * LETTER / 2), y],
                false,
            );
        }
        for [left, top, width, height] in lines {
            self.fill(Panel { left, top, width, height }, |_, _| INK);
        }
        let widest = up.marks.iter().map(|mark| mark.1.chars().count()).max().unwrap_or(0);
        self.text(&across.title, [left + width / 2, bottom + 9 * LINE / 4], false);
        self.text(
            &up.title,
            [left.saturating_sub(12 + widest * LETTER + LINE).max(LINE / 2), top + height / 2],
            true,
        );
    }
}

/// Saves a picture, or the frames of an animation, which must all have one size.
pub(crate) fn to_png(mut frames: impl ExactSizeIterator<Item = Result<Canvas>>) -> Result<Vec<u8>> {
    let failed = |error: png::EncodingError| Error::Internal(error.to_string());
    let (count, mut bytes) = (frames.len() as u32, Vec::new());
    let Some(first) = frames.next().transpose()? else { return Ok(bytes) };
    let mut encoder = png::Encoder::new(&mut bytes, first.width as u32, first.height as u32);
    encoder.set_color(png::ColorType::Rgb);
    encoder.add_text_chunk("Software".to_owned(), SOFTWARE.to_owned()).map_err(failed)?;
    if count > 1 {
        encoder.set_animated(count, 0).map_err(failed)?;
        encoder.set_frame_delay(1, FRAMES_A_SECOND).map_err(failed)?;
    }
    let mut writer = encoder.write_header().map_err(failed)?;
    for frame in std::iter::once(Ok(first)).chain(frames) {
        writer.write_image_data(frame?.pixels.as_flattened()).map_err(failed)?;
    }
    writer.finish().map_err(failed)?;
    Ok(bytes)
}

/// Round numbers from `low` to `high`, at most `most` of them. `steps` are the allowed spacings in
/// one decade.
pub(super) fn round_numbers([low, high]: [f64; 2], most: usize, steps: &[f64]) -> Vec<f64> {
    let least = (high - low) / most.max(1) as f64;
    let decade = 10f64.powf(least.log10().floor());
    let step =
        steps.iter().map(|step| step * decade).find(|&step| step >= least).unwrap_or(10.0 * decade);
    let multiples = (low / step - 1e-6).ceil() as i64..=(high / step + 1e-6).floor() as i64;
    multiples.take(most + 1).map(|multiple| multiple as f64 * step).collect()
}

/// A strong colour for each label, far from those of the labels just before it.
pub(super) fn colour_of(label: u64) -> Colour {
    let turn = |ratio: f64| ((label - 1) as f64 * ratio).fract();
    let (hue, saturation, brightness) = (
        (0.58 + turn(0.618_033_988_75)) * 6.0,
        0.85 - 0.35 * turn(0.414_213_562),
        0.7 + 0.28 * turn(0.732_050_807),
    );
    [5.0, 3.0, 1.0].map(|shift: f64| {
        let sector = (shift + hue) % 6.0;
        (255.0 * brightness * (1.0 - saturation * sector.min(4.0 - sector).clamp(0.0, 1.0))) as u8
    })
}
