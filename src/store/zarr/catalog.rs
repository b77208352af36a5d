//! The consolidated document at a store's root, which lists all the others.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::{Map, Value, json};

use super::documents::{Documents, ZarrFormat};
use crate::error::{Result, invalid};
use crate::store::backend::Store;
use crate::store::json::{json_bytes, parse_json};

/// A store's root document. It is one object, so replacing it changes everything at once.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Catalog {
    pub format: ZarrFormat,
    pub(super) root: Documents,
    pub nodes: BTreeMap<String, Documents>,
    pub(super) is_consolidated: bool,
}

impl Catalog {
    pub fn new(format: ZarrFormat, attrs: Map<String, Value>) -> Self {
        let root = match format {
            ZarrFormat::V2 => Documents::V2 { array: None, attrs: attrs.into() },
            ZarrFormat::V3 => {
                Documents::V3(json!({"zarr_format": 3, "node_type": "group", "attributes": attrs}))
            }
        };
        Self { format, root, nodes: BTreeMap::new(), is_consolidated: true }
    }

    pub const fn key(format: ZarrFormat) -> &'static str {
        match format {
            ZarrFormat::V2 => ".zmetadata",
            ZarrFormat::V3 => "zarr.json",
        }
    }

    pub fn parse(format: ZarrFormat, bytes: &[u8], place: &str) -> Result<Self> {
        let mut document = parse_json(bytes, place)?;
        let mut catalog = Self::new(format, Map::new());
        if format == ZarrFormat::V3 {
            let listing = document
                .as_object_mut()
                .and_then(|root| root.shift_remove("consolidated_metadata"));
            let listing = listing.and_then(|mut listing| {
                listing.get_mut("metadata")?.as_object_mut().map(std::mem::take)
            });
            catalog.is_consolidated = listing.is_some();
            catalog.nodes = listing
                .into_iter()
                .flatten()
                .map(|(path, node)| (path, Documents::V3(node)))
                .collect();
            catalog.root = Documents::V3(document);
            catalog.root.check_members().map_err(|error| error.within(place))?;
            return Ok(catalog);
        }
        let files = document["metadata"].as_object();
        let files = files.ok_or_else(|| {
            invalid!("{place} lists no metadata; run zarr.consolidate_metadata on the store")
        })?;
        for (key, file) in files {
            let (path, name) = key.rsplit_once('/').unwrap_or(("", key));
            let blank = || Documents::V2 { array: None, attrs: json!({}) };
            let node = if path.is_empty() {
                &mut catalog.root
            } else {
                catalog.nodes.entry(path.to_owned()).or_insert_with(blank)
            };
            match (node, name) {
                (Documents::V2 { array, .. }, ".zarray") => *array = Some(file.clone()),
                (Documents::V2 { attrs, .. }, ".zattrs") => *attrs = file.clone(),
                _ => {}
            }
        }
        Ok(catalog)
    }

    pub fn attrs(&self) -> &Value {
        self.root.attrs()
    }

    /// Sets an attribute of the root, or removes it.
    pub fn set_attr(&mut self, name: &str, value: Option<Value>) {
        let attrs = match &mut self.root {
            Documents::V2 { attrs, .. } => Some(attrs),
            Documents::V3(document) => document.get_mut("attributes"),
        };
        if let Some(attrs) = attrs.and_then(Value::as_object_mut) {
            match value {
                Some(value) => attrs.insert(name.to_owned(), value),
                None => attrs.shift_remove(name),
            };
        }
    }

    pub fn to_bytes(&self) -> Bytes {
        if let Documents::V3(root) = &self.root {
            let listing: Map<_, _> =
                self.nodes.iter().map(|(path, node)| (path.clone(), node.main().clone())).collect();
            let mut root = root.clone();
            root["consolidated_metadata"] =
                json!({"kind": "inline", "must_understand": false, "metadata": listing});
            return json_bytes(&root);
        }
        let nodes = self.nodes.iter().flat_map(|(path, node)| node.files(path));
        let files: Map<_, _> = self.root.files("").into_iter().chain(nodes).collect();
        json_bytes(&json!({"zarr_consolidated_format": 1, "metadata": files}))
    }

    /// In v2, writes the root's own documents, for readers that do not use consolidated metadata.
    pub fn store_root(&self, store: &Store) -> Result<()> {
        let files = if self.format == ZarrFormat::V2 { self.root.files("") } else { Vec::new() };
        files.iter().try_for_each(|(key, document)| store.write(key, json_bytes(document)))
    }
}
