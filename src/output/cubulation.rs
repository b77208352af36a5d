//! Writes a cubulation store. It lists its arrays only once all of them are stored.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::control::Control;
use crate::error::{Result, require};
use crate::input::format::{CHUNK_ROWS, KIND, USUAL_VERSION, VERSION};
use crate::input::grid::{CUBULATION, Saved, Shelf};
use crate::output::{self, Head, OutputOptions};
use crate::store::zarr::{Catalog, Codec, Documents, NewArray, ZarrFormat};
use crate::store::{DType, Header, Store};

struct Writer<'a> {
    store: &'a Store,
    format: ZarrFormat,
    overwrite: bool,
    control: &'a Control,
    nodes: BTreeMap<String, Documents>,
}

/// `fill` puts the arrays of a grid on the shelf.
pub(crate) fn save(
    store: &Store,
    options: &OutputOptions,
    control: &Control,
    fill: impl FnOnce(&mut dyn Shelf) -> Result<Saved>,
) -> Result<Saved> {
    let (format, overwrite) = (options.zarr_format.unwrap_or_default(), options.overwrite);
    let mut writer = Writer { store, format, overwrite, control, nodes: BTreeMap::new() };
    let saved = fill(&mut writer)?;
    store.flush()?;
    Head::blank(Catalog::key(format)).update(store, |Head { catalog, .. }| {
        if !saved.identity.is_plain() {
            catalog.set_attr(VERSION, Some(USUAL_VERSION.into()));
        }
        catalog.set_attr("n_charts", Some(saved.n_charts.into()));
        catalog.set_attr("start_cell", Some(saved.start_cell.into()));
        catalog.set_attr("radius", saved.radius.map(Value::from));
        for (name, value) in saved.identity.attrs() {
            catalog.set_attr(name, value);
        }
        catalog.set_attr("surface", Some(json!(saved.surface).to_string().into()));
        catalog.nodes.clone_from(&writer.nodes);
        Ok(())
    })?;
    store.flush().map(|()| saved)
}

/// Fails if a cubulation may not be saved here. Returns what would have to be removed first.
pub(crate) fn check_output(store: &Store, overwrite: bool) -> Result<Option<Head>> {
    let existing = Head::find(store, Head::ZARR)?;
    let is_unfinished =
        |old: &Head| old.attrs()["n_charts"].is_null() && old.attrs()[KIND] == CUBULATION;
    require!(
        overwrite
            || existing.as_ref().is_none_or(|old| is_unfinished(old) || old.is_being_removed()),
        "{store} exists already; pass --overwrite to replace it, or choose another output"
    );
    Ok(existing)
}

impl Shelf for Writer<'_> {
    fn claim(&mut self) -> Result<()> {
        let Self { store, format, overwrite, .. } = *self;
        if let Some(old) = check_output(store, overwrite)? {
            old.remove(store)?;
        }
        let claim = Catalog::new(format, output::mark(CUBULATION)).to_bytes();
        require!(
            store.replace(Catalog::key(format), None, claim)?,
            "another job is writing {store}; wait for it"
        );
        store.sweep();
        Ok(())
    }

    fn put(&mut self, header: Header, dtype: DType, bytes: &[u8]) -> Result<()> {
        let chunks = [&[header.shape[0].clamp(1, CHUNK_ROWS)], &header.shape[1..]].concat();
        let new =
            NewArray { checksum: true, ..NewArray::new(header, dtype, chunks, Codec::SHUFFLED) };
        let documents = output::write_array(self.store, self.format, &new, bytes, self.control)?;
        self.nodes.insert(new.header.name, documents);
        Ok(())
    }
}
