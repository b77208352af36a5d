//! Creates, extends and fills a label store that other jobs may be working on too.
//!
//! The root catalog is the commit point. It is created first, with the settings and no arrays, and
//! lists arrays or longer shapes only once all that they need is stored. Everything else is either
//! the same from every job, or changed by compare-and-swap in a way that only ever adds.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use serde_json::Value;

use super::Schema;
use super::extension::{Comparison, Extension};
use super::placing::Leeway;
use super::progress::Progress;
use super::schema::{COUNTS, Contents};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::input::cf::{Axes, Coordinate};
use crate::output;
use crate::resources::Workers;
use crate::store::zarr::{Catalog, Codec, Documents, NewArray, ZarrArray};
use crate::store::{DType, Store, Values, c_strides, concurrently, indices};

/// The attribute that counts how often stored times gave way to others.
pub(super) const TIMES_REPLACED: &str = "times_replaced";

const TIMES_IN_CHUNK: usize = 4096;

pub(crate) struct LabelWriter<'a> {
    pub store: Store,
    pub labels: ZarrArray,
    pub(crate) counts: ZarrArray,
    pub(crate) schema: &'a Schema<'a>,
    /// The catalog as this job found it.
    pub(crate) found: Catalog,
    pub(super) extension: Extension,
    is_prepared: AtomicBool,
}

impl<'a> LabelWriter<'a> {
    /// Claims a vacant location, or checks an existing store against the job without changing it.
    /// `found` is what was there before the input was opened. `may_go` says whether replacing it
    /// would lose no labels whose input is gone.
    pub fn join(
        store: &'a Store,
        schema: &'a Schema<'a>,
        found: Option<Catalog>,
        (leeway, may_go): (Leeway, bool),
        control: &Control,
    ) -> Result<Self> {
        let comparison = Comparison { store, schema, leeway, may_go, is_older_than_input: true };
        if let Some(found) = found {
            let writer = Self::plan(&comparison, found)?;
            writer.warn_of_other_source(control);
            return Ok(writer);
        }
        let claim =
            Catalog::new(schema.options.zarr_format.unwrap_or_default(), schema.attrs.clone());
        if store.replace(Catalog::key(claim.format), None, claim.to_bytes())? {
            return Self::plan(&comparison, claim);
        }
        control.check()?;
        let theirs = output::inspect(store)?
            .ok_or_else(|| Error::storage("create", store, "another job is removing it"))?;
        Self::plan(&Comparison { is_older_than_input: false, ..comparison }, theirs)
    }

    fn warn_of_other_source(&self, control: &Control) {
        // Labels in memory have no source.
        let Some(source) = self.schema.attrs.get("source") else { return };
        let stored = &self.found.attrs()["source"];
        let folder = |location: &Value| Some(location.as_str()?.rsplit_once('/')?.0.to_owned());
        let has_rolled = !self.schema.field.has_time(0) && folder(stored) == folder(source);
        if stored != source && !has_rolled {
            let warning = format!(
                "{} was begun from {stored}, which is taken to be the same dataset as {source}; \
                 if it is not, choose another output",
                self.store
            );
            control.warn(WarningKind::Input, warning);
        }
    }

    fn plan(comparison: &Comparison<'a>, found: Catalog) -> Result<Self> {
        let Comparison { store, schema, may_go, .. } = *comparison;
        let attrs = found.attrs().as_object().cloned().unwrap_or_default();
        let Contents { kind, array, dtype, .. } = schema.contents;
        output::check_kind(&attrs, kind, store).map_err(|error| {
            let is_labels = found.attrs()[output::KIND] == kind;
            let replace = if is_labels { "" } else { ", or pass --overwrite to replace it" };
            invalid!("{error}; choose another output{replace}")
        })?;
        let mut differences = schema.differences(found.attrs());
        if schema.options.zarr_format.is_some_and(|format| format != found.format) {
            differences.push("the Zarr format differs".to_owned());
        }
        if !differences.is_empty() {
            return Err(output::mismatch(store, &differences, may_go));
        }
        let axes = &schema.axes;
        let extension = if found.nodes.contains_key(array) {
            comparison.extension(&found)?
        } else {
            first_arrays(schema, &found)?
        };
        let open = |name: &str, dtype| {
            let documents = extension.arrays.get(name).or(found.nodes.get(name));
            let array =
                documents.map(|documents| ZarrArray::open(store, name, documents)).transpose()?;
            array
                .filter(|array| array.is_writable() && array.dtype == dtype)
                .ok_or_else(|| rewritten(store, name))
        };
        let (labels, counts) = (open(array, dtype)?, open(COUNTS, DType::I64)?);
        let fits =
            |axis| Some(axis) == axes.growth() || labels.header.shape[axis] == axes.shape[axis];
        if labels.header.dims != axes.dims
            || !(0..axes.dims.len()).all(fits)
            || axes.steps.iter().any(|&axis| labels.object_shape()[axis] != 1)
        {
            return Err(rewritten(store, array));
        }
        Ok(Self {
            store: store.clone(),
            labels,
            counts,
            schema,
            found,
            extension,
            is_prepared: false.into(),
        })
    }

    pub(crate) fn axes(&self) -> &Axes {
        &self.schema.axes
    }

    /// How far each step has got by now. `is_first_look` says that the catalog is as it was found.
    pub fn progress(&self, is_first_look: bool, control: &Control) -> Result<Progress> {
        let latest =
            if is_first_look { None } else { Catalog::read_as(&self.store, self.found.format)? };
        let catalog = latest.as_ref().unwrap_or(&self.found);
        let open = |documents| ZarrArray::open(&self.store, COUNTS, documents);
        let counts = catalog.nodes.get(COUNTS).map(open).transpose()?.map(ZarrArray::into_array);
        Progress::read(&self.store, catalog.attrs(), counts, self.axes(), control)
    }

    /// Says that the store has records, which older releases would let go stale.
    pub fn raise_version(&self) -> Result<()> {
        let version = output::current_version(self.schema.contents.kind);
        if self.found.attrs()[output::VERSION] == version {
            return Ok(());
        }
        Catalog::update(&self.store, self.found.format, |catalog| {
            catalog.set_attr(output::VERSION, Some(version.into()));
            Ok(())
        })?;
        self.store.flush()
    }

    /// What [`TIMES_REPLACED`] is once this job has prepared the store.
    pub(super) fn times_replaced(&self) -> u64 {
        let before = self.found.attrs()[TIMES_REPLACED].as_u64().unwrap_or(0);
        before.saturating_add(self.extension.replaced_from.is_some().into())
    }

    /// Creates or lengthens the arrays. Labels may be written meanwhile, but not marked.
    pub fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        if self.extension.arrays.is_empty() || self.is_prepared.load(Relaxed) {
            return Ok(());
        }
        let (mut arrays, replaces) =
            (self.extension.arrays.clone(), self.extension.replaced_from.is_some());
        let write_chunks = |(name, documents): &(&String, &Documents)| match self
            .extension
            .coordinates
            .iter()
            .find(|(c, _)| c.header.name == **name)
        {
            Some((coordinate, from)) => self.write_coordinate(coordinate, *from, documents),
            None if *name == COUNTS => self.blank_counts(),
            None => Ok(()),
        };
        // An array's own metadata follows its chunks, for readers that ignore the catalog.
        let write = |array: &(&String, &Documents)| {
            write_chunks(array)?;
            if replaces {
                array.1.overwrite(&self.store, array.0)
            } else {
                array.1.store(&self.store, array.0)
            }
        };
        let small = self.extension.arrays.iter().collect::<Vec<_>>();
        std::thread::scope(|scope| {
            let small = scope.spawn(|| concurrently(&small, write));
            let large = if self.found.nodes.contains_key(self.schema.contents.array) {
                Ok(Vec::new())
            } else {
                self.write_cell_coordinates(workers, control)
            };
            small
                .join()
                .unwrap_or_else(|_| Err(Error::Internal("a writer panicked".to_owned())))?;
            large.map(|large| arrays.extend(large))
        })?;
        self.store.flush()?;
        Catalog::update(&self.store, self.found.format, |catalog| {
            if replaces {
                catalog.set_attr(TIMES_REPLACED, Some(self.times_replaced().into()));
            }
            for (name, documents) in &arrays {
                let shape: Vec<usize> =
                    serde_json::from_value(documents.main()["shape"].clone()).unwrap_or_default();
                if replaces {
                    catalog.nodes.remove(name);
                }
                catalog.nodes.entry(name.clone()).or_insert_with(|| documents.clone()).grow(&shape);
            }
            Ok(())
        })?;
        self.is_prepared.store(true, Relaxed);
        Ok(())
    }

    /// In v2 an absent chunk reads as 0, which would say "finished".
    fn blank_counts(&self) -> Result<()> {
        if self.found.format != crate::ZarrFormat::V2 {
            return Ok(());
        }
        let blank = Bytes::from(self.counts.encode(&self.blank_count_chunk())?);
        let chunks = self
            .counts
            .header
            .shape
            .iter()
            .zip(&self.counts.chunks)
            .map(|(len, &chunk)| 0..len.div_ceil(chunk));
        concurrently(&indices(chunks.collect()).collect::<Vec<_>>(), |index| {
            let key = self.counts.object_key(index);
            Ok(self.store.size(&key)?.is_some() || self.store.replace(&key, None, blank.clone())?)
        })
        .map(drop)
    }

    pub(crate) fn blank_count_chunk(&self) -> Values {
        Values::of(vec![-1i64; self.counts.chunks.iter().product()])
    }

    /// Keeps what lies before `from`, whose input may be gone, and what lies beyond this job's end,
    /// since a job with more input may have written it.
    pub(super) fn write_coordinate(
        &self,
        coordinate: &Coordinate,
        from: usize,
        documents: &Documents,
    ) -> Result<()> {
        let header = &coordinate.header;
        let array = ZarrArray::open(&self.store, &header.name, documents)?;
        if !array.is_writable() || array.object_shape() != array.chunks {
            return Err(rewritten(&self.store, &header.name));
        }
        let first = |axis: usize| {
            if is_growing(self.axes(), &header.dims[axis]) { from / array.chunks[axis] } else { 0 }
        };
        let chunks = (0..header.dims.len())
            .map(|axis| first(axis)..header.shape[axis].div_ceil(array.chunks[axis]));
        let strides = c_strides(&header.shape);
        let growing = header.dims.iter().position(|dim| is_growing(self.axes(), dim));
        let write = |index: &Vec<usize>| {
            self.store.create_or_update(&array.object_key(index), |old| {
                let old = old.map(|old| array.decode_values(index, old.clone())).transpose()?;
                let region =
                    index.iter().zip(&array.chunks).map(|(at, len)| at * len..(at + 1) * len);
                let source = |(offset, at): (usize, Vec<usize>)| match &old {
                    Some(old) if growing.is_some_and(|axis| at[axis] < from) => (old, offset),
                    _ if at.iter().zip(&header.shape).all(|(at, len)| at < len) => (
                        &coordinate.values,
                        at.iter().zip(&strides).map(|(at, stride)| at * stride).sum(),
                    ),
                    Some(old) => (old, offset),
                    None => (&array.fill, 0),
                };
                Ok(Some(
                    array
                        .encode(&Values::pick(
                            array.dtype,
                            indices(region.collect()).enumerate().map(source),
                        ))?
                        .into(),
                ))
            })
        };
        self.store.map(&indices(chunks.collect()).collect::<Vec<_>>(), write).map(drop)
    }
}

/// The small arrays of a new store.
fn first_arrays(schema: &Schema, found: &Catalog) -> Result<Extension> {
    let mut extension = Extension::default();
    let mut arrays = vec![schema.labels(found.attrs())?, schema.counts()?];
    for coordinate in &schema.coordinates {
        let header = coordinate.header.clone();
        let chunk = |(dim, &len): (&String, &usize)| {
            if is_growing(&schema.axes, dim) { TIMES_IN_CHUNK } else { len.max(1) }
        };
        let chunks = header.dims.iter().zip(&header.shape).map(chunk).collect();
        arrays.push(NewArray::new(header, coordinate.dtype, chunks, Codec::default()));
        extension.coordinates.push((coordinate.clone(), 0));
    }
    for new in arrays {
        extension.arrays.insert(new.header.name.clone(), new.documents(found.format)?);
    }
    Ok(extension)
}

fn is_growing(axes: &Axes, dim: &str) -> bool {
    axes.growth().is_some_and(|axis| axes.dims[axis] == dim)
}

fn rewritten(store: &Store, name: &str) -> Error {
    output::mismatch(store, &[format!("`{name}` is not stored as Cubulus wrote it")], false)
}
