//! Trigonometry on the sphere by polynomials, which the compiler can vectorise. They are exact to
//! a few units of rounding, and the same on every processor.

use std::f64::consts::{FRAC_1_PI, FRAC_PI_2, PI};

use super::Point;

/// The Taylor series of sin(x) / x in powers of x squared. It suffices up to a right angle.
const SERIES: [f64; 11] = {
    let (mut terms, mut power) = ([1.0; 11], 1);
    while power < terms.len() {
        terms[power] = -terms[power - 1] / ((2 * power) * (2 * power + 1)) as f64;
        power += 1;
    }
    terms
};

#[inline(always)]
fn sine(angle: f64) -> f64 {
    let square = angle * angle;
    angle + angle * square * SERIES[1..].iter().rev().fold(0.0, |sum, term| sum * square + term)
}

#[inline(always)]
fn cosine(angle: f64) -> f64 {
    sine(FRAC_PI_2 - angle.abs())
}

/// An angle less the nearest multiple of pi, and the sign that this takes from sine and cosine.
#[inline(always)]
fn reduced(angle: f64) -> (f64, f64) {
    /// Adding it rounds to a whole number, which the lowest bits then hold.
    const ROUNDING: f64 = (3u64 << 51) as f64;
    const REST_OF_PI: f64 = 1.224_646_799_147_353_2e-16;
    let rounded = angle * FRAC_1_PI + ROUNDING;
    let (turns, sign) = (rounded - ROUNDING, 1f64.to_bits() | rounded.to_bits() << 63);
    (angle - turns * PI - turns * REST_OF_PI, f64::from_bits(sign))
}

#[inline(always)]
pub(crate) fn to_unit_vector([lon, lat]: Point) -> [f64; 3] {
    let (lon, sign) = reduced(lon);
    let across = sign * cosine(lat);
    [across * cosine(lon), across * sine(lon), sine(lat)]
}

/// Of the straight line between two points on the unit sphere, by the haversine formula.
#[inline(always)]
pub(crate) fn square_of_chord(a: Point, b: Point) -> f64 {
    let (north, east) = (sine(0.5 * (a[1] - b[1])), sine(reduced(0.5 * (a[0] - b[0])).0));
    let middle = cosine(0.5 * (a[1] + b[1]));
    4.0 * (north * north + (middle * middle - north * north) * east * east)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::geometry::unit_vector;

    #[test]
    fn they_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut point = || {
            let special = [-1.0, 0.0, 0.5, 1.0, 2.0 * random.f64() - 1.0, 2.0 * random.f64() - 1.0];
            [2.0 * PI * special[random.usize(..6)], FRAC_PI_2 * special[random.usize(..6)]]
        };
        for _ in 0..10_000 {
            let (a, b) = (point(), point());
            let (ours, [from, to]) = (to_unit_vector(a), [a, b].map(unit_vector));
            assert!((0..3).all(|axis| (ours[axis] - from[axis]).abs() < 1e-15), "{a:?}");
            let square: f64 = (0..3).map(|axis| (from[axis] - to[axis]).powi(2)).sum();
            assert!((square_of_chord(a, b) - square).abs() < 1e-14, "{a:?}, {b:?}");
        }
    }
}
