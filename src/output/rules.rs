//! Rules that all stores written by Cubulus share: their mark, their version, and how a job
//! that does not match is refused.

use rayon::prelude::*;
use serde_json::{Map, Value};

use crate::control::Control;
use crate::error::{Error, Result, invalid, require};
use crate::input::format::{KIND, LATEST_VERSION, USUAL_VERSION, VERSION};
use crate::store::zarr::{Documents, NewArray, ZarrArray, ZarrFormat};
use crate::store::{Store, concurrently};

/// The format version in which a kind of store is written. Each kind has the lowest that it can, so
/// that older releases read what they are able to.
pub(crate) fn current_version(kind: &str) -> u64 {
    if kind == "cubulation" || kind == REMOVED { 1 } else { USUAL_VERSION }
}

/// The kind of a store that is being removed, so that a removal that was killed can be finished.
pub(crate) const REMOVED: &str = "removed";

/// The attributes that mark a store of some kind.
pub(crate) fn mark(kind: &str) -> Map<String, Value> {
    let version = current_version(kind);
    Map::from_iter([(KIND.to_owned(), kind.into()), (VERSION.to_owned(), version.into())])
}

/// The attribute that says where the valid time comes from. Earlier releases never wrote it.
pub(crate) const DATED_BY: &str = "dated_by";

/// Notes the `origin` of the valid time, and whether earlier releases would come to other results.
pub(crate) fn mark_dating(attrs: &mut Map<String, Value>, origin: Option<String>, differs: bool) {
    let origin = origin.or(differs.then(|| "time".to_owned()));
    attrs.extend(origin.map(|origin| (DATED_BY.to_owned(), origin.into())));
    attrs.extend(differs.then(|| (VERSION.to_owned(), LATEST_VERSION.into())));
}

/// Fails if a store from an earlier release would get results that mean something else than its
/// own.
pub(crate) fn check_dating(store: &Store, stored: &Value, current: &Value) -> Result<()> {
    let is_of_this_release = stored[VERSION] == LATEST_VERSION || !stored[DATED_BY].is_null();
    if current[VERSION] != LATEST_VERSION || is_of_this_release {
        return Ok(());
    }
    let difference = format!(
        "an earlier release made it, which did not go by the valid time ({}) or keep forecasts \
         apart, and going on would mix the two meanings",
        current[DATED_BY].as_str().unwrap_or_default()
    );
    Err(mismatch(store, &[difference], true))
}

pub(crate) fn check_writable(store: &Store) -> Result<()> {
    let name = store.to_string();
    require!(
        !(store.is_remote() && name.starts_with("http")),
        "{name} is read-only; write to a folder, s3://, gs:// or az://"
    );
    Ok(())
}

/// Writes all chunks of an array that is chunked along its first axis alone, and its metadata.
pub(crate) fn write_array(
    store: &Store,
    format: ZarrFormat,
    new: &NewArray,
    bytes: &[u8],
    control: &Control,
) -> Result<Documents> {
    let documents = new.documents(format)?;
    let array = ZarrArray::open(store, &new.header.name, &documents)?;
    let chunk_bytes = new.chunks.iter().product::<usize>() * new.dtype.size();
    let chunks: Vec<(usize, &[u8])> = bytes.chunks(chunk_bytes).enumerate().collect();
    for batch in chunks.chunks((3 * rayon::current_num_threads()).min(32)) {
        control.check()?;
        let encode = |&(number, chunk): &(usize, &[u8])| {
            let mut index = vec![0; new.chunks.len()];
            index[0] = number;
            let mut whole = std::borrow::Cow::Borrowed(chunk);
            if chunk.len() < chunk_bytes {
                whole.to_mut().resize(chunk_bytes, 0);
            }
            Ok((array.object_key(&index), bytes::Bytes::from(array.encode_bytes(&whole)?)))
        };
        let encoded = batch.par_iter().map(encode).collect::<Result<Vec<_>>>()?;
        concurrently(&encoded, |(key, bytes)| store.write(key, bytes.clone()))?;
    }
    documents.store(store, &new.header.name)?;
    Ok(documents)
}

/// The named attributes in which a stored output and the current job differ, in words.
pub(crate) fn differences<'a>(
    names: impl Iterator<Item = &'a str>,
    stored: &Value,
    current: &Value,
) -> Vec<String> {
    let show = |value: &Value| if value.is_null() { "unset".to_owned() } else { value.to_string() };
    let differing = names.filter(|&name| stored[name] != current[name]);
    differing
        .map(|name| {
            format!("{name} is {} there and {} here", show(&stored[name]), show(&current[name]))
        })
        .collect()
}

/// The advice to replace a store.
pub(crate) const OVERWRITE: &str =
    "pass --overwrite to replace it, which loses any results whose input is gone";

/// The refusal of a store that does not match a job. `--overwrite` is advised only if it `may_go`.
pub(crate) fn mismatch(store: &Store, differences: &[String], may_go: bool) -> Error {
    let replace = if may_go { format!(", or {OVERWRITE}") } else { String::new() };
    refusal(store, &differences.join("; "), &format!("choose another output{replace}"))
}

pub(crate) fn refusal(store: &Store, difference: &str, remedy: &str) -> Error {
    invalid!(
        "{store} exists and does not match this job: {difference}. Nothing was changed; {remedy}"
    )
}
