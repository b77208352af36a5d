//! The document at the root of a store: finding it, creating it, and removing the store.

use bytes::Bytes;
use serde_json::{Map, Value};

use crate::error::{Error, Result, invalid};
use crate::input::format::KIND;
use crate::output::{REMOVED, check_writable, mark};
use crate::store::zarr::{Catalog, ZarrFormat};
use crate::store::{Store, concurrently, json_bytes, parse_json};

/// Readers of Parquet folders skip names that start with an underscore.
const SUMMARY: &str = "_cubulus.json";

/// The attribute with the token of the run that has taken the store over, while it lasts.
pub(super) const OWNER: &str = "cubulus_owner";

/// The attributes that say how far a store has got, rather than which store it is.
const STATE: [&str; 8] = [
    OWNER,
    "provisional_steps",
    "unsettled_steps",
    "done",
    "extent",
    "signature",
    "cubulus_parts",
    "cubulus_tracks",
];

#[derive(Clone, PartialEq)]
pub(crate) struct Head {
    pub(super) key: &'static str,
    /// That of a folder of Parquet files has only attributes.
    pub catalog: Catalog,
    /// Whether it was lost, and has been put back from its copy.
    pub(super) is_restored: bool,
}

impl Head {
    /// Where the head of a Zarr store may be.
    pub const ZARR: &[&str] = &[Catalog::key(ZarrFormat::V3), Catalog::key(ZarrFormat::V2)];
    pub const PARQUET: &[&str] = &[SUMMARY];

    pub fn of_zarr(format: ZarrFormat, attrs: Map<String, Value>) -> Self {
        Self { key: Catalog::key(format), catalog: Catalog::new(format, attrs), is_restored: false }
    }

    pub fn of_parquet(attrs: Map<String, Value>) -> Self {
        Self { key: SUMMARY, ..Self::of_zarr(ZarrFormat::V3, attrs) }
    }

    pub fn attrs(&self) -> &Value {
        self.catalog.attrs()
    }

    pub fn is_being_removed(&self) -> bool {
        self.attrs()[KIND] == REMOVED
    }

    /// The folder of the bookkeeping. In Zarr it lies inside an array, where no reader looks.
    pub fn records(&self) -> &'static str {
        if self.key == SUMMARY { "_records" } else { "n_components/records" }
    }

    /// Where the copy of an object of the store is kept.
    pub fn copy_of(&self, key: &str) -> String {
        format!("{}/copy-of-{}", self.records(), key.replace('/', "-"))
    }

    /// Without its state.
    pub(super) fn settled(&self) -> Self {
        let mut head = Self { is_restored: false, ..self.clone() };
        for name in STATE {
            head.catalog.set_attr(name, None);
        }
        head
    }

    /// As it is stored by a run that takes the store over.
    pub fn owned(mut self) -> Self {
        self.catalog.set_attr(OWNER, Some(format!("{:016x}", fastrand::u64(..)).into()));
        self
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        if self.key == SUMMARY { json_bytes(self.attrs()) } else { self.catalog.to_bytes() }
    }

    /// Without attributes.
    pub fn blank(key: &'static str) -> Self {
        let format = if key == Self::ZARR[1] { ZarrFormat::V2 } else { ZarrFormat::V3 };
        Self { key, ..Self::of_zarr(format, Map::new()) }
    }

    /// `None` if the bytes are no head that Cubulus wrote.
    pub(super) fn parse(&self, bytes: &[u8]) -> Option<Self> {
        let catalog = match self.key {
            SUMMARY => {
                Catalog::new(ZarrFormat::V3, parse_json(bytes, "").ok()?.as_object()?.clone())
            }
            _ => Catalog::parse(self.catalog.format, bytes, "").ok()?,
        };
        catalog.attrs()[KIND].is_string().then_some(Self {
            key: self.key,
            catalog,
            is_restored: false,
        })
    }

    /// As it is stored now.
    pub fn latest(&self, store: &Store) -> Result<Option<Self>> {
        Ok(store.get(self.key)?.and_then(|bytes| self.parse(&bytes)))
    }

    /// The head under one of these keys, if there is a sound one.
    pub fn read(store: &Store, keys: &[&'static str]) -> Result<Option<Self>> {
        Ok(store.map(keys, |key| Self::blank(key).latest(store))?.into_iter().flatten().next())
    }

    /// The head of the Cubulus store at an output's location, or `None` if the location is vacant.
    pub fn find(store: &Store, keys: &[&'static str]) -> Result<Option<Self>> {
        check_writable(store)?;
        if let Some(found) = Self::read(store, keys)? {
            return found.mend(store).map(Some);
        }
        if is_vacant(store)? {
            return Ok(None);
        }
        let is_restored = store.map(keys, |key| Self::blank(key).restore(store))?.contains(&true);
        // The head is a store's first object, so a job that has just begun shows at this look.
        let head = Self::read(store, keys)?.ok_or_else(|| {
            invalid!(
                "{store} exists and is not a store that Cubulus wrote, so not even --overwrite \
                 replaces it; choose another output. If its {} was lost, restore that: removing \
                 the store loses the results whose input is gone",
                keys[0]
            )
        })?;
        Ok(Some(Self { is_restored, ..head }))
    }

    /// Begins a store with this head. If another run was first, returns that one's.
    pub fn create(self, store: &Store) -> Result<Self> {
        let mut theirs = None;
        store.create_or_update(self.key, |old| {
            theirs = old.map(|old| self.parse(old));
            Ok(old.is_none().then(|| self.to_bytes()))
        })?;
        match theirs {
            Some(theirs) => {
                theirs.filter(|head| !head.is_being_removed()).ok_or_else(|| overtaken(store))
            }
            None => Ok(self),
        }
    }

    /// Changes the stored head, which other runs may be changing too, and returns the result.
    pub fn update(
        &self,
        store: &Store,
        mut change: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Self> {
        let mut latest = None;
        store.update(self.key, |old| {
            let before = old.and_then(|old| self.parse(old)).ok_or_else(|| overtaken(store))?;
            let head = latest.insert(before.clone());
            change(head)?;
            if *head == before {
                return Ok(None);
            }
            head.catalog.store_root(store).map(|()| Some(head.to_bytes()))
        })?;
        latest.ok_or_else(|| overtaken(store))
    }

    /// Empties the store. From the first moment no reader finds a head with contents, and a removal
    /// that was killed can be finished.
    pub fn remove(&self, store: &Store) -> Result<()> {
        let catalog = Catalog::new(self.catalog.format, mark(REMOVED));
        let removing = Self { catalog, ..self.clone() }.owned();
        store.ask_guards()?;
        store.write(self.key, removing.to_bytes())?;
        store.sweep();
        let unguarded = store.clone();
        let store = &store.guarded(move || {
            let is_ours =
                removing.latest(&unguarded)?.is_some_and(|now| now.attrs() == removing.attrs());
            is_ours.then_some(()).ok_or_else(|| overtaken(&unguarded))
        });
        store.remove(self.records().trim_end_matches("/records"))?;
        store.flush()?;
        let mut names = store.list("")?.ok_or_else(|| {
            Error::storage("list", store, "the server refused; replacing a store needs that right")
        })?;
        names.retain(|name| name != self.key);
        concurrently(&names, |name| store.remove(name))?;
        store.flush()?;
        store.remove(self.key)
    }
}

const OVERTAKEN: &str = "another job has taken it over, and goes on in its place";

pub(super) fn overtaken(store: &Store) -> Error {
    Error::storage("continue", store, OVERTAKEN)
}

pub(crate) fn is_overtaken(error: &Error) -> bool {
    matches!(error, Error::Storage { cause, .. } if cause == OVERTAKEN)
}

/// Whether nothing is at a location, or only an empty folder.
fn is_vacant(store: &Store) -> Result<bool> {
    let is_empty = |&lists: &bool| {
        Ok(if lists {
            store.list("")?.is_none_or(|names| names.is_empty())
        } else {
            store.size("")?.is_none()
        })
    };
    Ok(!store.map(&[true, false], is_empty)?.contains(&false))
}
