//! The table's `_cubulus.json`: its settings, and the steps that are done.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::error::Result;
use crate::input::cf::MAX_STEPS;
use crate::store::{Store, json_bytes, parse_json};

/// Readers of Parquet folders skip names that start with an underscore.
pub(crate) const SUMMARY: &str = "_cubulus.json";

/// The summary of the table at a location, if one is there.
pub(crate) fn describe(store: &Store) -> Result<Option<Value>> {
    store.get(SUMMARY)?.map(|bytes| parse_json(&bytes, &store.describe(SUMMARY))).transpose()
}

pub(crate) fn count(value: &Value) -> usize {
    value.as_u64().map_or(0, |count| count.min(MAX_STEPS as u64) as usize)
}

pub(crate) fn done_steps(summary: &Value) -> BTreeSet<usize> {
    let ranges = summary["done"].as_array().into_iter().flatten();
    ranges.flat_map(|range| count(&range[0])..count(&range[1])).collect()
}

/// One past the last step that may have rows.
pub(crate) fn extent(summary: &Value) -> usize {
    count(&summary["extent"]).max(done_steps(summary).last().map_or(0, |last| last + 1))
}

/// Changes the stored summary, which other jobs may be changing too.
pub(crate) fn update(store: &Store, change: impl Fn(&mut Value)) -> Result<()> {
    store.update(SUMMARY, |old| {
        let mut summary = parse_json(old.map_or(&[], |old| old), &store.describe(SUMMARY))?;
        change(&mut summary);
        Ok(Some(json_bytes(&summary)))
    })?;
    store.flush()
}

/// Says of each step, which may have rows, whether it is done.
pub(crate) fn set_done(store: &Store, steps: &[(usize, bool)]) -> Result<()> {
    update(store, |summary| {
        let (mut done, mut extent) = (done_steps(summary), extent(summary));
        for &(step, is_done) in steps {
            _ = if is_done { done.insert(step) } else { done.remove(&step) };
            extent = extent.max(step + 1);
        }
        let done: Vec<usize> = done.into_iter().collect();
        let runs = done.chunk_by(|a, b| a + 1 == *b);
        summary["done"] = runs.map(|run| json!([run[0], run[run.len() - 1] + 1])).collect();
        summary["extent"] = extent.into();
    })
}
