//! The `uuidOfHGrid` by which ICON ties data to its grid.

use crate::error::{Result, invalid};
use crate::store::Attributes;

/// A `uuidOfHGrid` in lower case and with dashes, unless it is blank.
pub(crate) fn uuid_of(attrs: &Attributes) -> Option<String> {
    tidy(attrs.text("uuidOfHGrid").or(attrs.text("GRIB_uuidOfHGrid"))?)
}

/// The same for the grid that a nest refines.
pub(super) fn parent_uuid_of(attrs: &Attributes) -> Option<String> {
    tidy(attrs.text("uuidOfParHGrid")?)
}

fn tidy(text: &str) -> Option<String> {
    let text = text.to_lowercase();
    let digits = text.replace('-', "");
    if digits.chars().all(|digit| digit == '0')
        || !digits.chars().all(|digit| digit.is_ascii_graphic())
    {
        return None;
    }
    let groups = (digits.len() == 32)
        .then(|| [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-"));
    Some(groups.unwrap_or(text))
}

/// Fails if data and grid both have a UUID, and they differ.
pub(crate) fn check_uuid(
    data: &dyn std::fmt::Display,
    uuid: Option<&str>,
    grid: Option<&str>,
) -> Result<()> {
    match uuid.zip(grid) {
        Some((uuid, grid)) if uuid != grid => Err(invalid!(
            "{data} has uuidOfHGrid {uuid}, but the grid has {grid}; pass the right grid, or \
             --ignore-uuid if the cells are the same"
        )),
        _ => Ok(()),
    }
}
