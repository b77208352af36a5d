//! Finds the groups and arrays of a Zarr store.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::array::ZarrArray;
use super::catalog::Catalog;
use super::documents::{Documents, ZarrFormat};
use crate::error::{Error, Result, require};
use crate::resources::{Cache, Charge, Charged};
use crate::store::array::{Array, Header};
use crate::store::attributes::Attributes;
use crate::store::backend::{Store, archive, concurrently};
use crate::store::container::{Container, join};
use crate::store::grib::Referred;
use crate::store::json::{MAX_DOCUMENT, held_bytes, parse_json, parsed_bytes};

/// Groups are searched this deep for arrays to list.
const MAX_DEPTH: usize = 8;
/// What usual metadata is charged for each byte of its text.
const PARSED_PER_BYTE: usize = 40;
/// What a node takes besides its documents.
const NODE_BYTES: usize = 400;

pub(in crate::store) struct ZarrGroup {
    pub store: Store,
    format: ZarrFormat,
    /// The root document, compressed, from which the nodes come again if they had to give way.
    packed: Charged<Box<[u8]>>,
    nodes: Cache<(), Mutex<Nodes>>,
    is_consolidated: bool,
}

struct Nodes {
    /// Those known so far, by path. `None` is one known to be absent.
    known: HashMap<String, Option<Arc<Documents>>>,
    is_consolidated: bool,
    charge: Charge,
}

impl Nodes {
    /// `root` is `None` if the store has no document that could list its nodes.
    fn parse(store: &Store, format: ZarrFormat, root: Option<&[u8]>) -> Result<Self> {
        // In v2 the documents are copied out of the root's, and in both their attributes are.
        let charge = store.ledger().for_cache(2 * root.map_or(0, parsed_bytes))?;
        let Some(root) = root else {
            return Ok(Self { known: HashMap::new(), is_consolidated: false, charge });
        };
        let Catalog { root, nodes, is_consolidated, .. } =
            Catalog::parse(format, root, &store.describe(Catalog::key(format)))?;
        require!(
            !root.is_array(),
            "{store} is a single array; name the store that holds it, and the array with --var"
        );
        let nodes = nodes.into_iter().chain([(String::new(), root)]);
        let known = nodes.map(|(path, node)| (path, Some(Arc::new(node)))).collect();
        Ok(Self { known, is_consolidated, charge })
    }
}

/// A document, unless its size alone shows that the budget cannot hold it.
fn document(store: &Store, key: &str) -> Result<Option<Bytes>> {
    if !store.is_remote()
        && let Some(size) = store.size(key)?.filter(|&size| size <= MAX_DOCUMENT as u64)
        && store.ledger().spare_after(size as usize).is_err()
    {
        drop(store.ledger().hold(PARSED_PER_BYTE * size as usize)?);
    }
    store.get(key)
}

/// Whether a server refused, as some do for any key that does not exist.
pub(in crate::store) fn is_denial(error: &Error) -> bool {
    matches!(error, Error::Storage { cause, .. } if cause.contains("answered 403"))
}

fn internal(cause: impl std::fmt::Display) -> Error {
    Error::Internal(cause.to_string())
}

impl ZarrGroup {
    pub fn open(store: &Store) -> Result<Option<Self>> {
        let mut denial = None;
        for (format, key) in [
            (ZarrFormat::V3, "zarr.json"),
            (ZarrFormat::V2, ".zmetadata"),
            (ZarrFormat::V2, ".zgroup"),
        ] {
            let bytes = match document(store, key) {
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
            return Self::new(store, format, Some(&bytes[..]).filter(|_| key != ".zgroup"))
                .map(Some);
        }
        denial.map_or(Ok(None), Err)
    }

    fn new(store: &Store, format: ZarrFormat, root: Option<&[u8]>) -> Result<Self> {
        let (ledger, nodes) = (store.ledger(), Cache::new(1));
        let first = nodes.get(ledger, (), || Nodes::parse(store, format, root).map(Mutex::new))?;
        let is_consolidated = first.lock().is_consolidated;
        let packed = zstd::bulk::compress(root.unwrap_or_default(), 1).map_err(internal)?;
        // Compressors reserve room for the worst case.
        let packed = Box::<[u8]>::from(&packed[..]);
        let packed = ledger.hold(packed.len())?.with(packed);
        Ok(Self { store: store.clone(), format, packed, nodes, is_consolidated })
    }

    fn nodes(&self) -> Result<Arc<Mutex<Nodes>>> {
        self.nodes.get(self.store.ledger(), (), || {
            let root = zstd::decode_all(&self.packed[..]).map_err(internal)?;
            let root = Some(&root[..]).filter(|root| !root.is_empty());
            Nodes::parse(&self.store, self.format, root).map(Mutex::new)
        })
    }

    pub fn format_name(&self) -> &'static str {
        match self.format {
            ZarrFormat::V2 => "Zarr v2",
            ZarrFormat::V3 => "Zarr v3",
        }
    }

    fn read_node(&self, path: &str) -> Result<Option<Documents>> {
        let read = |name| -> Result<_> {
            let key = join(path, name);
            let Some(bytes) = document(&self.store, &key)? else { return Ok(None) };
            let _parsing = self.store.ledger().hold(parsed_bytes(&bytes))?;
            parse_json(&bytes, &self.store.describe(&key)).map(Some)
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
        let nodes = self.nodes()?;
        let known = nodes.lock().known.get(path).cloned();
        if known.is_some() || self.is_consolidated {
            return Ok(known.flatten());
        }
        let node = self.read_node(path)?.map(Arc::new);
        let bytes =
            node.as_ref().map_or(0, |node| held_bytes(node.main()) + held_bytes(node.attrs()));
        let mut nodes = nodes.lock();
        // Once more for the headers that are made of them.
        nodes.charge.add(2 * bytes + NODE_BYTES)?;
        nodes.known.insert(path.to_owned(), node.clone());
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
            let nodes = self.nodes()?;
            let nodes = &nodes.lock().known;
            let arrays =
                nodes.iter().filter(|(_, node)| node.as_ref().is_some_and(|node| node.is_array()));
            let inside = |path: &String| group.is_empty() || path.starts_with(&format!("{group}/"));
            return Ok(Some(arrays.map(|(path, _)| path.clone()).filter(inside).collect()));
        }
        let Some(names) = self.store.list(group)? else { return Ok(None) };
        let below = |name: &String| {
            let path = join(group, name);
            Ok(match self.node(&path) {
                Err(error @ Error::Memory { .. }) => return Err(error),
                Ok(Some(node)) if node.is_array() => vec![path],
                Ok(Some(_)) if path.split('/').count() < MAX_DEPTH => {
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
        let Some(node) = self.array_node(path)? else { return Ok(None) };
        let open = |node| ZarrArray::open(&self.store, path, node).map(ZarrArray::into_array);
        if let Some(plain) = Referred::without_codec(node.main())? {
            let plain = Documents::V2 { array: Some(plain), attrs: node.attrs().clone() };
            return Referred::decoding(open(&plain)?).map(Some);
        }
        open(&node).map(Some)
    }

    fn is_catalogued(&self) -> bool {
        self.is_consolidated || !self.store.is_remote() || self.store.has_index()
    }

    fn doubt(&self, path: &str) -> Option<String> {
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
