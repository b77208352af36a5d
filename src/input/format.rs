//! What tells the stores that Cubulus wrote from other data, and which of them it can read.

use serde_json::{Map, Value};

use crate::error::{Result, require};

pub(crate) const KIND: &str = "cubulus_store";
pub(crate) const VERSION: &str = "cubulus_format_version";

/// That of most stores, which have records and checksums.
pub(crate) const USUAL_VERSION: u64 = 2;
/// That of stores whose steps an earlier release would date or link otherwise, or
/// continue without their velocities.
pub(crate) const LATEST_VERSION: u64 = 3;

/// Rows in one chunk of any array that has a row for each cell.
pub(crate) const CHUNK_ROWS: usize = 1 << 19;

/// Fails unless `attrs` are those of a store of this kind that this release can read.
pub(crate) fn check_kind(
    attrs: &Map<String, Value>,
    kind: &str,
    place: &dyn std::fmt::Display,
) -> Result<()> {
    let found = attrs.get(KIND).and_then(Value::as_str);
    require!(
        found == Some(kind),
        "{place} is {}, not a Cubulus `{kind}` store",
        found.map_or("other data".to_owned(), |found| format!("a store of the kind `{found}`"))
    );
    let (version, latest) = (attrs.get(VERSION).unwrap_or(&Value::Null), LATEST_VERSION);
    require!(
        version.as_u64().is_some_and(|version| (1..=latest).contains(&version)),
        "{place} has format version {version}, and this release reads up to {latest}; \
         upgrade Cubulus"
    );
    Ok(())
}
