//! The metadata documents of one array or group.

use bytes::Bytes;
use serde_json::{Value, json};

use crate::error::{Result, invalid};
use crate::store::attributes::parse_json;
use crate::store::backend::Store;
use crate::store::container::join;

/// The version of Zarr to write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum ZarrFormat {
    /// Zarr v2, for older readers.
    #[value(name = "2")]
    V2,
    /// Zarr v3.
    #[default]
    #[value(name = "3")]
    V3,
}

/// The metadata of one array or group.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Documents {
    V2 { array: Option<Value>, attrs: Value },
    V3(Value),
}

pub(super) fn to_bytes(value: &Value) -> Bytes {
    format!("{value:#}\n").into()
}

impl Documents {
    pub fn is_array(&self) -> bool {
        match self {
            Self::V2 { array, .. } => array.is_some(),
            Self::V3(document) => document["node_type"] != "group",
        }
    }

    /// The document with the shape, the type and the codecs.
    pub fn main(&self) -> &Value {
        match self {
            Self::V2 { array, .. } => array.as_ref().unwrap_or(&Value::Null),
            Self::V3(document) => document,
        }
    }

    pub fn attrs(&self) -> &Value {
        match self {
            Self::V2 { attrs, .. } => attrs,
            Self::V3(document) => &document["attributes"],
        }
    }

    /// Lengthens an array to `shape` along every axis where it is shorter.
    pub fn grow(&mut self, shape: &[usize]) {
        if let Self::V2 { array: Some(document), .. } | Self::V3(document) = self {
            grow(document, shape);
        }
    }

    pub(super) fn files(&self, path: &str) -> Vec<(String, Value)> {
        let files = match self.clone() {
            Self::V2 { array: Some(array), attrs } => vec![(".zattrs", attrs), (".zarray", array)],
            Self::V2 { array: None, attrs } => {
                vec![(".zattrs", attrs), (".zgroup", json!({"zarr_format": 2}))]
            }
            Self::V3(document) => vec![("zarr.json", document)],
        };
        files.into_iter().map(|(name, document)| (join(path, name), document)).collect()
    }

    /// Writes an array's own documents, but never shortens what another job has lengthened.
    pub fn store(&self, store: &Store, path: &str) -> Result<()> {
        self.files(path).into_iter().try_for_each(|(key, document)| {
            store.create_or_update(&key, |old| {
                let mut document = document.clone();
                let old = old.and_then(|old| parse_json(old, &key).ok());
                if let Some(shape) = old.and_then(|old| sizes(&old["shape"], "shape").ok()) {
                    grow(&mut document, &shape);
                }
                Ok(Some(to_bytes(&document)))
            })
        })
    }
}

fn grow(document: &mut Value, shape: &[usize]) {
    for (len, &wanted) in
        document.get_mut("shape").and_then(Value::as_array_mut).into_iter().flatten().zip(shape)
    {
        *len = len.as_u64().unwrap_or(0).max(wanted as u64).into();
    }
}

pub(super) fn sizes(list: &Value, what: &str) -> Result<Vec<usize>> {
    let sizes = list
        .as_array()
        .and_then(|list| list.iter().map(|len| Some(len.as_u64()? as usize)).collect());
    sizes.ok_or_else(|| {
        invalid!("its {what} is {list}, not a list of sizes; the metadata is damaged")
    })
}
