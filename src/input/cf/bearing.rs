//! Tells which way a coordinate points, and whether on a sphere or on a plane.

use super::units;
use crate::store::Header;

/// In the order in which they are preferred where a file has several.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Frame {
    Geographic,
    Projected,
    /// CF's `grid_longitude`, which ICON also uses for the true one.
    Rotated,
    Unknown,
}

/// The words of a name such as `nav_lon` or `latCell`, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut words = vec![String::new()];
    let mut was_lower = false;
    for letter in name.chars() {
        if !letter.is_alphabetic() || (was_lower && letter.is_uppercase()) {
            words.push(String::new());
        }
        was_lower = letter.is_lowercase();
        words
            .last_mut()
            .into_iter()
            .for_each(|word| word.extend(letter.to_lowercase().filter(|at| at.is_alphabetic())));
    }
    words
}

fn axis_by_words(name: &str, known: [&str; 2]) -> Option<usize> {
    let words = words(name);
    let is_named =
        |known: &str| known.split(' ').any(|known| words.iter().any(|word| word == known));
    match known.map(is_named) {
        [true, false] => Some(0),
        [false, true] => Some(1),
        _ => None,
    }
}

/// The axis of a longitude or a latitude, by its units or else by its names.
fn geographic_axis(coordinate: &Header) -> Option<usize> {
    let text = |name| coordinate.attrs.text(name).unwrap_or_default();
    let units = text("units").to_lowercase().replace(['_', ' '], "");
    let towards = ["degrees", "degree", "deg"].iter().find_map(|start| units.strip_prefix(start));
    let by_name = || {
        let exact =
            ["longitude", "latitude"].iter().position(|name| *name == text("standard_name"));
        let known =
            ["lon longitude clon vlon tlon glon lons", "lat latitude clat vlat tlat glat lats"];
        let names = [text("standard_name"), &coordinate.name, text("long_name")];
        let is_angle = matches!(&*units, "" | "1") || units::in_radians(&units).is_some();
        exact.or_else(|| {
            names.iter().find_map(|name| axis_by_words(name, known)).filter(|_| is_angle)
        })
    };
    match towards {
        Some("east" | "e") => Some(0),
        Some("north" | "n") => Some(1),
        _ => by_name(),
    }
}

/// 0 if a coordinate points east, and 1 if north.
pub(crate) fn axis_of(coordinate: &Header) -> Option<usize> {
    let text = |name| coordinate.attrs.text(name).unwrap_or_default();
    let planar = |name: &str| axis_by_words(name, ["x easting", "y northing"]);
    let by_convention = planar(text("standard_name")).filter(|_| is_projection(coordinate));
    let by_axis = || ["x", "y"].iter().position(|axis| text("axis").eq_ignore_ascii_case(axis));
    let stated = by_convention.or_else(|| geographic_axis(coordinate)).or_else(by_axis);
    stated.or_else(|| planar(&coordinate.name))
}

fn is_projection(coordinate: &Header) -> bool {
    coordinate.attrs.text("standard_name").is_some_and(|name| name.starts_with("projection_"))
}

pub(crate) fn frame_of(coordinate: &Header) -> Frame {
    let text = |name| coordinate.attrs.text(name).unwrap_or_default();
    if is_projection(coordinate) || units::in_metres(text("units")).is_some() {
        Frame::Projected
    } else if text("standard_name").starts_with("grid_l") {
        Frame::Rotated
    } else if geographic_axis(coordinate).is_some() || units::in_radians(text("units")).is_some() {
        Frame::Geographic
    } else {
        Frame::Unknown
    }
}

/// The coordinates that point east and north, the best pairs first.
pub(crate) fn pairs_among(coordinates: &[Header]) -> Vec<[Header; 2]> {
    let pointing = |axis| coordinates.iter().filter(move |one| axis_of(one) == Some(axis));
    // `clon_2` belongs with `clat_2`.
    let unlike = |x: &Header, y: &Header| {
        let same = x.name.chars().zip(y.name.chars()).filter(|(ours, theirs)| ours == theirs);
        x.name.len().max(y.name.len()) - same.count()
    };
    let with_partner = |x: &Header| {
        let fits = |y: &&Header| y.dims == x.dims && frame_of(y) == frame_of(x);
        Some([x.clone(), pointing(1).filter(fits).min_by_key(|y| unlike(x, y))?.clone()])
    };
    let mut pairs: Vec<_> = pointing(0).filter_map(with_partner).collect();
    pairs.sort_by_key(|[x, _]| frame_of(x));
    pairs
}
