//! Decodes simple and CCSDS packing, to the values of ecCodes rounded to float32.

use grib_aec::{AecFlags, AecParams};

use super::heading::Unsupported;
use super::octets::Octets;
use crate::simd::accelerated;

/// libaec's flags for samples of three bytes, and for their byte order. Both concern only its
/// output.
const SAMPLE_LAYOUT: u32 = 2 | 4;

/// Turns a packed integer into its value.
#[derive(Clone, Copy)]
struct Scaling {
    reference: f64,
    binary: f64,
    decimal: f64,
}

/// By repeated multiplication or division, whose rounding is that of ecCodes.
fn power(base: f64, exponent: i64) -> f64 {
    (0..exponent.abs()).fold(1.0, |all, _| if exponent < 0 { all / base } else { all * base })
}

impl Scaling {
    fn read(packing: Octets) -> Result<Self, String> {
        Ok(Self {
            reference: f32::from_bits(packing.unsigned(12, 4)? as u32).into(),
            binary: power(2.0, packing.signed(16, 2)?),
            decimal: power(10.0, -packing.signed(18, 2)?),
        })
    }

    #[inline(always)]
    fn value(self, packed: f64) -> f32 {
        ((packed * self.binary + self.reference) * self.decimal) as f32
    }

    /// Adds the values of samples of `N` bytes.
    fn extend<const N: usize>(
        self,
        values: &mut Vec<f32>,
        samples: &[u8],
        number: impl Fn([u8; N]) -> u32,
    ) {
        let samples = samples.as_chunks::<N>().0;
        let start = values.len();
        values.resize(start + samples.len(), 0.0);
        accelerated(
            #[inline(always)]
            || {
                for (value, &sample) in values[start..].iter_mut().zip(samples) {
                    *value = self.value(number(sample).into());
                }
            },
        );
    }
}

/// The first section of some bytes, and the rest.
fn split(bytes: &[u8]) -> Result<(&[u8], &[u8]), String> {
    let len = Octets(bytes).unsigned(1, 4)? as usize;
    bytes.split_at_checked(len).filter(|_| len >= 5).ok_or("a section is cut short".to_owned())
}

/// A value for each cell from sections 5, 6 and 7. What the bitmap hides is NaN.
pub(super) fn unpack(sections: &[u8], n_cells: usize) -> Result<Vec<f32>, String> {
    let (packing, rest) = split(sections)?;
    let (bitmap, rest) = split(rest)?;
    let (packing, data) = (Octets(packing), &split(rest)?.0[5..]);
    let bitmap = match Octets(bitmap).code(6)? {
        0 => Some(bitmap[6..].get(..n_cells.div_ceil(8)).ok_or("its bitmap is too short")?),
        255 => None,
        _ => return Err(format!("it {}", Unsupported::Bitmap)),
    };
    let count = packing.unsigned(6, 4)? as usize;
    let expected = bitmap.map_or(n_cells, |bitmap| count_set(bitmap, n_cells));
    if count != expected {
        return Err(format!("it has {count} values for {expected} cells"));
    }
    let (scaling, bits) = (Scaling::read(packing)?, usize::from(packing.code(20)?));
    if ![scaling.reference, scaling.binary, scaling.decimal].into_iter().all(f64::is_finite) {
        return Err("its reference value or a scale factor is not finite".to_owned());
    }
    let mut values = Vec::with_capacity(n_cells);
    match packing.unsigned(10, 2)? {
        0 | 42 if bits == 0 || count == 0 => values.resize(count, scaling.reference as f32),
        0 => simple(data, bits, count, scaling, &mut values)?,
        42 => ccsds(data, packing, count, scaling, &mut values)?,
        other => return Err(format!("it {}", Unsupported::Packing(other as u16))),
    }
    if let Some(bitmap) = bitmap.filter(|_| count < n_cells) {
        spread(&mut values, bitmap, n_cells);
    }
    Ok(values)
}

fn simple(
    data: &[u8],
    bits: usize,
    count: usize,
    scaling: Scaling,
    values: &mut Vec<f32>,
) -> Result<(), String> {
    let data = data.get(..(count * bits).div_ceil(8)).filter(|_| bits <= 64);
    let data = data.ok_or_else(|| format!("its data cannot hold {count} values of {bits} bits"))?;
    match bits {
        8 => scaling.extend(values, data, |[byte]| byte.into()),
        16 => scaling.extend(values, data, |sample| u16::from_be_bytes(sample).into()),
        24 => scaling.extend(values, data, |[a, b, c]| u32::from_be_bytes([0, a, b, c])),
        32 => scaling.extend(values, data, u32::from_be_bytes),
        _ => {
            // Where eight bytes hold any sample, and do not reach past the end.
            let n_inside = if bits <= 56 { data.len().saturating_sub(7) * 8 / bits } else { 0 };
            values.extend((0..n_inside).map(|at| {
                let word = data[at * bits / 8..].first_chunk().copied().unwrap_or_default();
                let sample = u64::from_be_bytes(word) << (at * bits % 8) >> (64 - bits);
                scaling.value(sample as i64 as f64)
            }));
            values.extend((n_inside..count).map(|at| {
                let bytes = data[at * bits / 8..].iter().chain(&[0; 16]).take(16);
                let word = bytes.fold(0u128, |all, &byte| all << 8 | u128::from(byte));
                scaling.value((word << (at * bits % 8) >> (128 - bits)) as f64)
            }));
        }
    }
    Ok(())
}

fn ccsds(
    data: &[u8],
    packing: Octets,
    count: usize,
    scaling: Scaling,
    values: &mut Vec<f32>,
) -> Result<(), String> {
    let failed = |cause: grib_aec::Error| format!("CCSDS: {cause}");
    let (bits, flags) = (packing.code(20)?, u32::from(packing.code(22)?) & !SAMPLE_LAYOUT);
    let (block, interval) = (packing.code(23)?, packing.unsigned(24, 2)? as u16);
    let flags = AecFlags::from_bits(flags).ok_or("CCSDS: its flags are unknown")?;
    let settings = AecParams::new(bits, block, interval, flags).map_err(failed)?;
    let width = usize::from(bits).div_ceil(8).next_power_of_two();
    let mut samples = vec![0; count * width];
    grib_aec::decode_into(data, count, settings, &mut samples).map_err(failed)?;
    match width {
        1 => scaling.extend(values, &samples, |[byte]| byte.into()),
        2 => scaling.extend(values, &samples, |sample| u16::from_le_bytes(sample).into()),
        _ => scaling.extend(values, &samples, u32::from_le_bytes),
    }
    Ok(())
}

/// The bits of each 64 cells, with the first cell in the highest.
fn word_at(bitmap: &[u8], first: usize, n_cells: usize) -> u64 {
    let (bytes, mut word) = (&bitmap[first / 8..], [0; 8]);
    let len = bytes.len().min(8);
    word[..len].copy_from_slice(&bytes[..len]);
    u64::from_be_bytes(word) & u64::MAX << (first + 64).saturating_sub(n_cells)
}

fn count_set(bitmap: &[u8], n_cells: usize) -> usize {
    let words = (0..n_cells).step_by(64).map(|first| word_at(bitmap, first, n_cells));
    words.map(|word| word.count_ones() as usize).sum()
}

/// Moves the stored values to their cells, from the last to the first.
fn spread(values: &mut Vec<f32>, bitmap: &[u8], n_cells: usize) {
    let mut left = values.len();
    values.resize(n_cells, f32::NAN);
    for first in (0..n_cells).step_by(64).rev() {
        let (word, end) = (word_at(bitmap, first, n_cells), n_cells.min(first + 64));
        if word == u64::MAX {
            left -= 64;
            values.copy_within(left..left + 64, first);
        } else if word == 0 {
            values[first..end].fill(f32::NAN);
        } else {
            for cell in (first..end).rev() {
                let is_stored = word << (cell - first) >> 63 == 1;
                left -= usize::from(is_stored);
                values[cell] = if is_stored { values[left] } else { f32::NAN };
            }
        }
    }
}
