//! The metadata documents of one array or group.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::{Value, json};

use super::element::Element;
use crate::error::{Result, invalid, require};
use crate::store::array::Header;
use crate::store::attributes::Attributes;
use crate::store::backend::Store;
use crate::store::container::join;
use crate::store::json::{float_attr, json_bytes, parse_json};

const V3_MEMBERS: &str = "zarr_format node_type attributes consolidated_metadata shape data_type \
    chunk_grid chunk_key_encoding fill_value codecs storage_transformers dimension_names";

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

    /// Refuses a v3 document that is none, or has a member that is unknown and not marked as safe
    /// to ignore.
    pub(super) fn check_members(&self) -> Result<()> {
        let Self::V3(Value::Object(members)) = self else { return Ok(()) };
        let (version, kind) = (&self.main()["zarr_format"], &self.main()["node_type"]);
        require!(
            version == 3 && (kind == "array" || kind == "group"),
            "its zarr.json has the zarr_format {version} and the node_type {kind}, so it is no \
             array or group of Zarr v3; save it again with xarray"
        );
        require!(
            self.attrs().is_object() || self.attrs().is_null(),
            "its attributes are no JSON object; save it again with xarray"
        );
        for (name, value) in members {
            require!(
                V3_MEMBERS.split(' ').any(|known| known == name)
                    || value["must_understand"] == false,
                "its metadata has the member `{name}`, which Cubulus must understand but does not; \
                 save it again with xarray"
            );
        }
        Ok(())
    }

    /// The array as xarray presents it: dimensions named, and the missing value in `_FillValue`.
    pub fn header(&self, path: &str) -> Result<Header> {
        let array = self.main();
        let shape = shape(array)?;
        let mut attrs = Attributes::of(self.attrs());
        let in_attrs = attrs.map.shift_remove("_ARRAY_DIMENSIONS").unwrap_or_default();
        // NCZarr gives paths, under names that have changed with its versions.
        let paths = [array, self.attrs()]
            .into_iter()
            .flat_map(|document| ["_nczarr_array", "_NCZARR_ARRAY"].map(|name| &document[name]));
        let paths = paths.flat_map(|own| [&own["dimension_references"], &own["dimrefs"]]);
        let paths = paths.filter_map(Value::as_array).find(|paths| paths.len() == shape.len());
        let stated = array["dimension_names"].as_array().or(in_attrs.as_array());
        let names = stated.or(paths);
        attrs.map.retain(|name, _| !name.to_lowercase().starts_with("_nczarr"));
        require!(
            names.is_none_or(|names| names.len() == shape.len()),
            "its dimension names do not fit its shape {shape:?}; the metadata is damaged"
        );
        let name_of = |axis: usize| {
            let name = names.and_then(|names| names[axis].as_str());
            let name =
                if stated.is_some() { name } else { name.and_then(|path| path.rsplit('/').next()) };
            name.map_or(format!("dim_{axis}"), str::to_owned)
        };
        let dims = (0..shape.len()).map(name_of).collect();

        let element = Element::of(array).ok();
        if let Some((is_date, unit)) = element.and_then(|element| element.time) {
            let (units, mark) = if is_date {
                (format!("{unit} since 1970-01-01"), ("calendar", "proleptic_gregorian"))
            } else {
                (unit.to_owned(), ("dtype", "timedelta64[ns]"))
            };
            attrs
                .map
                .extend([("units".to_owned(), units.into()), (mark.0.to_owned(), mark.1.into())]);
        } else if matches!(self, Self::V2 { .. }) && !array["fill_value"].is_null() {
            attrs.map.insert("_FillValue".to_owned(), array["fill_value"].clone());
        } else if let Some(Value::String(text)) = attrs.map.get("_FillValue")
            && let Some(packed) =
                BASE64_STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok())
        {
            attrs.map.insert("_FillValue".to_owned(), float_attr(f64::from_le_bytes(packed)));
        }
        Ok(Header { name: path.rsplit('/').next().unwrap_or(path).to_owned(), dims, shape, attrs })
    }

    /// Lengthens an array to `shape` along every axis where it is shorter.
    pub fn grow(&mut self, shape: &[usize]) {
        if let Self::V2 { array: Some(document), .. } | Self::V3(document) = self {
            grow(document, shape);
        }
    }

    /// A copy with exactly this shape, which may be shorter.
    pub fn with_shape(&self, shape: &[usize]) -> Self {
        let mut copy = self.clone();
        if let Self::V2 { array: Some(Value::Object(members)), .. }
        | Self::V3(Value::Object(members)) = &mut copy
        {
            members.insert("shape".to_owned(), json!(shape));
        }
        copy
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

    /// An array's own documents, unless they are lost or damaged.
    pub fn read_own(store: &Store, path: &str, format: ZarrFormat) -> Result<Option<Self>> {
        let read = |name| -> Result<Option<Value>> {
            Ok(store.get(&join(path, name))?.and_then(|own| parse_json(&own, name).ok()))
        };
        Ok(match format {
            ZarrFormat::V3 => read("zarr.json")?.map(Self::V3),
            ZarrFormat::V2 => (read(".zarray")?.zip(read(".zattrs")?))
                .map(|(array, attrs)| Self::V2 { array: Some(array), attrs }),
        })
    }

    /// Writes an array's own documents, but never shortens what another job has lengthened.
    pub fn store(&self, store: &Store, path: &str) -> Result<()> {
        self.files(path).into_iter().try_for_each(|(key, document)| {
            store.update(&key, |old| {
                let mut document = document.clone();
                let old = old.and_then(|old| parse_json(old, &key).ok());
                if let Some(shape) = old.and_then(|old| shape(&old).ok()) {
                    grow(&mut document, &shape);
                }
                Ok(Some(json_bytes(&document)))
            })
        })
    }

    /// Writes an array's own documents as they are, even if that shortens it.
    pub fn overwrite(&self, store: &Store, path: &str) -> Result<()> {
        self.files(path)
            .into_iter()
            .try_for_each(|(key, document)| store.update(&key, |_| Ok(Some(json_bytes(&document)))))
    }
}

fn grow(document: &mut Value, shape: &[usize]) {
    for (len, &wanted) in
        document.get_mut("shape").and_then(Value::as_array_mut).into_iter().flatten().zip(shape)
    {
        *len = len.as_u64().unwrap_or(0).max(wanted as u64).into();
    }
}

fn shape(array: &Value) -> Result<Vec<usize>> {
    let stated = &array["shape"];
    Vec::deserialize(stated).map_err(|_| {
        invalid!("its shape is {stated}, not a list of sizes; the metadata is damaged")
    })
}
