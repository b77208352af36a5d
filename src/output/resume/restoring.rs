//! The copy of a head, and how a head that is lost or damaged is put back from it.
//!
//! Readers of Zarr must be able to edit a head, so only the copy has a checksum. The copy may lag:
//! a run may have been killed before it was renewed, and earlier releases never renew it. Each
//! array's own document, which is written before the head, settles how long the array is.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::Value;

use super::head::Head;
use crate::error::{Error, Result};
use crate::input::format::VERSION;
use crate::store::zarr::{Documents, ZarrArray};
use crate::store::{Header, Store};

const CHECKSUM: &str = "cubulus_checksum";

/// The attributes that may rightly differ from those of the copy.
const MAY_CHANGE: [&str; 4] = [VERSION, "times_replaced", "source", "grid_source"];

type Nodes = BTreeMap<String, Documents>;

/// For each dimension, the lengths that arrays give it.
fn lengths(nodes: &Nodes) -> BTreeMap<String, Vec<usize>> {
    let mut lengths = BTreeMap::<_, Vec<_>>::new();
    for header in nodes.iter().filter_map(|(name, node)| node.header(name).ok()) {
        for (dim, len) in header.dims.into_iter().zip(header.shape) {
            lengths.entry(dim).or_default().push(len);
        }
    }
    lengths
}

/// What a document means for an array, but for its shape. Other writers spell the same otherwise.
fn meaning(store: &Store, name: &str, documents: &Documents) -> Option<impl PartialEq + use<>> {
    let ZarrArray { header: Header { dims, mut attrs, .. }, dtype, chunks, .. } =
        ZarrArray::open(store, name, documents).ok()?;
    attrs.map.shift_remove("_FillValue");
    Some((dims, attrs.map, dtype, chunks))
}

impl Head {
    fn checksum(&self) -> Value {
        crc32c::crc32c(&self.to_bytes()).into()
    }

    pub(super) fn to_copy(&self) -> Bytes {
        let mut copy = self.settled();
        let checksum = copy.checksum();
        copy.catalog.set_attr(CHECKSUM, Some(checksum));
        copy.to_bytes()
    }

    /// Its copy, if there is a sound one.
    pub fn copy(&self, store: &Store) -> Result<Option<Self>> {
        let copy = store.get(&self.copy_of(self.key))?.and_then(|bytes| self.parse(&bytes));
        Ok(copy.and_then(|mut copy| {
            let stated = copy.attrs()[CHECKSUM].clone();
            copy.catalog.set_attr(CHECKSUM, None);
            (copy.checksum() == stated).then_some(copy)
        }))
    }

    /// The own documents of the arrays that it lists, as far as they can be read.
    fn own_documents(&self, store: &Store) -> Result<Nodes> {
        let names: Vec<&String> = self.catalog.nodes.keys().collect();
        let read = |name: &&String| {
            Ok(Documents::read_own(store, name, self.catalog.format)?
                .map(|own| ((*name).clone(), own)))
        };
        Ok(store.map(&names, read)?.into_iter().flatten().collect())
    }

    /// A copy whose arrays are as long as all their `own` documents are by now.
    fn caught_up(mut self, own: &Nodes) -> Self {
        let lengths = lengths(own);
        for (name, node) in &mut self.catalog.nodes {
            let Ok(header) = node.header(name) else { continue };
            let len = |(dim, &len)| {
                lengths.get(dim).and_then(|all| all.iter().min()).map_or(len, |len| *len)
            };
            *node = node
                .with_shape(&header.dims.iter().zip(&header.shape).map(len).collect::<Vec<_>>());
        }
        self
    }

    /// The arrays that it should list, if it lists others.
    fn mended_arrays(&self, copy: Option<&Self>, store: &Store) -> Result<Option<Nodes>> {
        let nodes = &self.catalog.nodes;
        let Some(copy) = copy.filter(|copy| copy.catalog.nodes != *nodes) else { return Ok(None) };
        let own = copy.own_documents(store)?;
        let is_wrong = |(name, copied): (&String, &Documents)| {
            let meant = meaning(store, name, copied);
            let is_alike = |other: &&Documents| meaning(store, name, other) == meant;
            // Where the array's own document differs too, someone has edited the store.
            let Some(own) = own.get(name).filter(is_alike) else { return false };
            let Some(listed) = nodes.get(name).filter(is_alike) else { return true };
            let [listed, copied, own] =
                [listed, copied, own].map(|one| one.header(name).ok().map(|header| header.shape));
            listed != copied && listed != own && !(copied < listed && listed < own)
        };
        if !copy.catalog.nodes.iter().any(is_wrong) {
            return Ok(None);
        }
        let mut mended = self.own_documents(store)?;
        mended.extend(copy.clone().caught_up(&own).catalog.nodes);
        Ok(Some(mended))
    }

    /// Fails if the arrays that a store lists are not those that were written.
    pub fn check_arrays(store: &Store) -> Result<()> {
        // Without a list, readers go by the arrays' own documents.
        let listing = Self::read(store, Self::ZARR)?.filter(|head| !head.catalog.nodes.is_empty());
        let Some(head) = listing else { return Ok(()) };
        let is_wrong = head.mended_arrays(head.copy(store)?.as_ref(), store)?.is_some();
        // Otherwise another run has changed the store between the looks.
        if is_wrong && head.latest(store)?.as_ref() == Some(&head) {
            let cause = "it lists its arrays wrongly; the next `cubulus label` restores it";
            return Err(Error::damaged(store.describe(head.key), cause));
        }
        head.check_lengths(store)
    }

    fn check_lengths(&self, store: &Store) -> Result<()> {
        let is_uneven = |lens: &Vec<usize>| lens.iter().any(|len| *len != lens[0]);
        match lengths(&self.catalog.nodes).into_iter().find(|(_, lens)| is_uneven(lens)) {
            Some((dim, _)) => Err(Error::damaged(
                store.describe(self.key),
                format!(
                    "its arrays differ in length along `{dim}`; zarr.consolidate_metadata may mend \
                     it"
                ),
            )),
            None => Ok(()),
        }
    }

    /// Mends a head that can be read, but has other settings or arrays than it was given.
    pub(super) fn mend(self, store: &Store) -> Result<Self> {
        let (copy, mut mended) = (self.copy(store)?, self.clone());
        if let Some(nodes) = self.mended_arrays(copy.as_ref(), store)? {
            mended.catalog.nodes = nodes;
        }
        let settings = copy.as_ref().and_then(|copy| copy.attrs().as_object());
        for (name, value) in settings.into_iter().flatten() {
            if !MAY_CHANGE.contains(&name.as_str()) && self.attrs()[name] != *value {
                mended.catalog.set_attr(name, Some(value.clone()));
            }
        }
        if mended != self && !self.is_being_removed() {
            let latest = self.update(store, |now| {
                if *now == self {
                    now.clone_from(&mended);
                }
                Ok(())
            })?;
            return Ok(Self { is_restored: latest == mended, ..latest });
        }
        self.check_lengths(store).map(|()| self)
    }

    /// Puts the copy in the place of a head that is lost or unreadable, and says whether it did.
    pub(super) fn restore(&self, store: &Store) -> Result<bool> {
        let Some(copy) = self.copy(store)? else { return Ok(false) };
        let own = copy.own_documents(store)?;
        let (bytes, mut is_lost) = (copy.caught_up(&own).to_bytes(), false);
        store.update(self.key, |old| {
            is_lost = old.and_then(|old| self.parse(old)).is_none();
            Ok(is_lost.then(|| bytes.clone()))
        })?;
        Ok(is_lost)
    }
}
