//! Finds the groups and arrays of a Zarr store.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::array::ZarrArray;
use super::catalog::Catalog;
use super::documents::{Documents, ZarrFormat};
use crate::error::{Error, Result, require};
use crate::store::array::{Array, Header};
use crate::store::attributes::Attributes;
use crate::store::backend::{Store, archive, concurrently};
use crate::store::container::{Container, join};
use crate::store::json::parse_json;

/// Groups are searched this deep for arrays to list.
const MAX_DEPTH: usize = 8;

pub(in crate::store) struct ZarrGroup {
    pub store: Store,
    format: ZarrFormat,
    /// The nodes known so far, by path. `None` is one known to be absent.
    nodes: Mutex<HashMap<String, Option<Arc<Documents>>>>,
    is_consolidated: bool,
}

/// Whether a server refused, as some do for any key that does not exist.
pub(in crate::store) fn is_denial(error: &Error) -> bool {
    matches!(error, Error::Storage { cause, .. } if cause.contains("answered 403"))
}

impl ZarrGroup {
    pub fn open(store: &Store) -> Result<Option<Self>> {
        let mut denial = None;
        for (format, key) in [
            (ZarrFormat::V3, "zarr.json"),
            (ZarrFormat::V2, ".zmetadata"),
            (ZarrFormat::V2, ".zgroup"),
        ] {
            let bytes = match store.get(key) {
                Ok(Some(bytes)) => bytes,
                Ok(None) => continue,
                Err(error) if is_denial(&error) => {
                    denial.get_or_insert(error);
                    continue;
                }
                Err(error) => return Err(error),
            };
            if key == ".zmetadata"
                && let Some(referred) = archive::in_folder(store, &bytes)?
            {
                return Self::open(&referred);
            }
            let mut group = Self {
                store: store.clone(),
                format,
                nodes: Mutex::default(),
                is_consolidated: false,
            };
            if key != ".zgroup" {
                let Catalog { root, nodes, is_consolidated, .. } =
                    Catalog::parse(format, &bytes, &store.describe(key))?;
                require!(
                    !root.is_array(),
                    "{store} is a single array; name the store that holds it, \
                     and the array with --var"
                );
                let nodes = nodes.into_iter().chain([(String::new(), root)]);
                group.nodes =
                    Mutex::new(nodes.map(|(path, node)| (path, Some(Arc::new(node)))).collect());
                group.is_consolidated = is_consolidated;
            }
            return Ok(Some(group));
        }
        denial.map_or(Ok(None), Err)
    }

    pub fn format_name(&self) -> &'static str {
        match self.format {
            ZarrFormat::V2 => "Zarr v2",
            ZarrFormat::V3 => "Zarr v3",
        }
    }

    fn read_node(&self, path: &str) -> Result<Option<Documents>> {
        let read = |name| {
            let key = join(path, name);
            self.store
                .get(&key)?
                .map(|bytes| parse_json(&bytes, &self.store.describe(&key)))
                .transpose()
        };
        if self.format == ZarrFormat::V3 {
            return Ok(read("zarr.json")?.map(Documents::V3));
        }
        let array = if path.is_empty() { None } else { read(".zarray")? };
        if array.is_none() && !path.is_empty() && read(".zgroup")?.is_none() {
            return Ok(None);
        }
        Ok(Some(Documents::V2 { array, attrs: read(".zattrs")?.unwrap_or_default() }))
    }

    fn node(&self, path: &str) -> Result<Option<Arc<Documents>>> {
        let known = self.nodes.lock().get(path).cloned();
        if known.is_some() || self.is_consolidated {
            return Ok(known.flatten());
        }
        let node = self.read_node(path)?.map(Arc::new);
        self.nodes.lock().insert(path.to_owned(), node.clone());
        Ok(node)
    }

    fn array_node(&self, path: &str) -> Result<Option<Arc<Documents>>> {
        Ok(self.node(path)?.filter(|node| node.is_array()))
    }
}

impl Container for ZarrGroup {
    fn attrs(&self, group: &str) -> Result<Option<Attributes>> {
        let Some(node) = self.node(group)? else { return Ok(None) };
        node.check_members().map_err(|error| error.within(self.store.describe(group)))?;
        Ok(Some(Attributes::of(node.attrs())))
    }

    fn paths(&self, group: &str) -> Result<Option<Vec<String>>> {
        if self.is_consolidated {
            let nodes = self.nodes.lock();
            let arrays =
                nodes.iter().filter(|(_, node)| node.as_ref().is_some_and(|node| node.is_array()));
            let inside = |path: &String| group.is_empty() || path.starts_with(&format!("{group}/"));
            return Ok(Some(arrays.map(|(path, _)| path.clone()).filter(inside).collect()));
        }
        let Some(names) = self.store.list(group)? else { return Ok(None) };
        let below = |name: &String| {
            let path = join(group, name);
            Ok(match self.node(&path).ok().flatten() {
                Some(node) if node.is_array() => vec![path],
                Some(_) if path.split('/').count() < MAX_DEPTH => {
                    self.paths(&path)?.unwrap_or_default()
                }
                _ => Vec::new(),
            })
        };
        Ok(Some(concurrently(&names, below)?.concat()))
    }

    fn header(&self, path: &str) -> Result<Option<Header>> {
        self.array_node(path)?.map(|node| node.header(path)).transpose()
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        self.array_node(path)?
            .map(|node| Ok(ZarrArray::open(&self.store, path, &node)?.into_array()))
            .transpose()
    }

    fn is_catalogued(&self) -> bool {
        self.is_consolidated || !self.store.is_remote() || self.store.has_index()
    }

    fn staleness(&self, path: &str) -> Option<String> {
        if !self.is_consolidated {
            return None;
        }
        let (listed, own) =
            (self.header(path).ok()??, self.read_node(path).ok()??.header(path).ok()?);
        (listed.shape != own.shape).then(|| {
            format!(
                "the consolidated metadata of {} gives `{path}` the shape {}, but it has {}; \
                 like xarray, Cubulus uses the former. If no job is writing to the store, \
                 run zarr.consolidate_metadata on it",
                self.store,
                listed.sizes(),
                own.sizes()
            )
        })
    }
}
