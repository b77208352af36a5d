//! Rules that all stores written by Cubulus share: their mark, their version, and what may be
//! replaced.

use rayon::prelude::*;
use serde_json::{Map, Value};

use crate::control::Control;
use crate::error::{Error, Result, invalid, require};
use crate::store::zarr::{Catalog, Documents, NewArray, ZarrArray, ZarrFormat};
use crate::store::{Store, concurrently};

pub(crate) const KIND: &str = "cubulus_store";
pub(crate) const VERSION: &str = "cubulus_format_version";

pub(crate) const LATEST_VERSION: u64 = 2;

/// The format version in which a kind of store is written. Each kind has the lowest that it can, so
/// that older releases read what they are able to.
pub(crate) fn current_version(kind: &str) -> u64 {
    if kind == "cubulation" || kind == REMOVED { 1 } else { LATEST_VERSION }
}

/// Rows in one chunk of any array that has a row for each cell.
pub(crate) const CHUNK_ROWS: usize = 1 << 19;

/// The kind of a store that is being removed, so that a removal that was killed can be finished.
pub(crate) const REMOVED: &str = "removed";

/// The attributes that mark a store of some kind.
pub(crate) fn mark(kind: &str) -> Map<String, Value> {
    let version = current_version(kind);
    Map::from_iter([(KIND.to_owned(), kind.into()), (VERSION.to_owned(), version.into())])
}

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

pub(crate) fn check_writable(store: &Store) -> Result<()> {
    let name = store.to_string();
    require!(
        !(store.is_remote() && name.starts_with("http")),
        "{name} is read-only; write to a folder, s3://, gs:// or az://"
    );
    Ok(())
}

pub(crate) fn not_ours(store: &Store, what: &str) -> Error {
    invalid!(
        "{store} exists and is not a {what} that Cubulus wrote, so not even --overwrite replaces \
         it; choose another output or remove it yourself"
    )
}

/// Whether nothing is at a location, or only an empty folder.
pub(crate) fn is_vacant(store: &Store) -> Result<bool> {
    let probes = [true, false];
    let is_empty = |&list: &bool| {
        Ok(if list {
            store.list("")?.is_none_or(|names| names.is_empty())
        } else {
            store.size("")?.is_none()
        })
    };
    let empty = store.map(&probes, is_empty)?;
    Ok(!empty.contains(&false))
}

/// The catalog of the Cubulus store at an output's location, or `None` if the location is vacant.
pub(crate) fn inspect(store: &Store) -> Result<Option<Catalog>> {
    check_writable(store)?;
    let read = || match Catalog::read(store) {
        Ok(Some(catalog)) if catalog.attrs()[KIND].is_string() => Ok(Some(catalog)),
        Ok(Some(_)) | Err(Error::Invalid(_)) => Err(not_ours(store, "Zarr store")),
        other => other,
    };
    if let Some(catalog) = read()? {
        return Ok(Some(catalog));
    }
    // The catalog is a store's first object, so a job that has just begun shows at a second look.
    if is_vacant(store)? {
        Ok(None)
    } else {
        read()?.map(Some).ok_or_else(|| not_ours(store, "Zarr store"))
    }
}

pub(crate) fn is_being_removed(catalog: &Catalog) -> bool {
    catalog.attrs()[KIND] == REMOVED
}

/// Empties a store. Its mark goes last, and from the first moment no reader finds any arrays.
pub(crate) fn remove(store: &Store, catalog: &Catalog) -> Result<()> {
    let key = Catalog::key(catalog.format);
    store.write(key, Catalog::new(catalog.format, mark(REMOVED)).to_bytes())?;
    store.remove("n_components")?;
    store.flush()?;
    remove_all_then(store, key)
}

pub(crate) fn remove_all_then(store: &Store, last: &str) -> Result<()> {
    let mut names = store.list("")?.ok_or_else(|| {
        Error::storage("list", store, "the server refused; replacing a store needs that right")
    })?;
    names.retain(|name| name != last);
    concurrently(&names, |name| store.remove(name))?;
    store.flush()?;
    store.remove(last)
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
    for batch in chunks.chunks(8 * rayon::current_num_threads()) {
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

/// The refusal of a store that does not match a job. `--overwrite` is advised only if it `may_go`.
pub(crate) fn mismatch(store: &Store, differences: &[String], may_go: bool) -> Error {
    let replace = if may_go { ", or pass --overwrite to replace it" } else { "" };
    refusal(store, &differences.join("; "), &format!("choose another output{replace}"))
}

pub(crate) fn refusal(store: &Store, difference: &str, remedy: &str) -> Error {
    invalid!(
        "{store} exists and does not match this job: {difference}. Nothing was changed; {remedy}"
    )
}
