//! Creates, extends and fills a label store that other jobs may be working on too.
//!
//! The root catalog is the commit point. It is created first, with the settings and no arrays, and
//! lists arrays or longer shapes only once all that they need is stored. Everything else is either
//! the same from every job, or changed by compare-and-swap in a way that only ever adds.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use super::counts::{self, Counts};
use super::extension::{Comparison, Extension};
use super::placing::Leeway;
use super::schema::{COUNTS, Contents};
use super::{Schema, copies};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::input::cf::{Axes, Coordinate};
use crate::input::format;
use crate::output::resume::{Latest, Resumable, Shown};
use crate::output::{self, Head, Hold, Journal, OVERWRITE, Progress, Records};
use crate::resources::Workers;
use crate::store::zarr::{Catalog, Codec, Documents, NewArray, ZarrArray, ZarrFormat};
use crate::store::{DType, Store, Values, c_strides, concurrently, indices};

/// The attribute that counts how often stored times gave way to others.
const TIMES_REPLACED: &str = "times_replaced";

const TIMES_IN_CHUNK: usize = 4096;

pub(crate) struct LabelWriter<'a> {
    pub hold: Hold,
    pub store: Store,
    pub labels: ZarrArray,
    counts: Counts<'a>,
    pub(crate) schema: &'a Schema<'a>,
    /// The catalog as this job found it.
    pub(crate) found: Catalog,
    extension: Extension,
    is_prepared: AtomicBool,
}

impl Resumable for LabelWriter<'_> {
    fn hold(&self) -> &Hold {
        &self.hold
    }

    fn show(&self, news: &[Shown], latest: &Latest, saw: &Progress) -> Result<()> {
        self.counts.show(&self.hold, news, latest, saw)
    }
}

impl<'a> LabelWriter<'a> {
    /// Begins a store at a vacant location, or checks an existing one against the job without
    /// changing it. `found` is what was there before the input was opened.
    pub fn join(
        store: &Store,
        schema: &'a Schema<'a>,
        found: Option<Head>,
        leeway: Leeway,
        control: &Control,
    ) -> Result<Self> {
        let is_older_than_input = found.is_some();
        let blank =
            Head::of_zarr(schema.options.zarr_format.unwrap_or_default(), schema.attrs.clone());
        let blank = if schema.options.overwrite { blank.owned() } else { blank };
        let hold = Hold::new(store, found.map_or_else(|| blank.create(store), Ok)?, control);
        let writer =
            Self::plan(&Comparison { store, schema, leeway, is_older_than_input }, schema, hold)?;
        if is_older_than_input {
            writer.warn_of_other_source(control);
        }
        Ok(writer)
    }

    fn warn_of_other_source(&self, control: &Control) {
        // Labels in memory have no source.
        let Some(source) = self.schema.attrs.get("source") else { return };
        let stored = &self.found.attrs()["source"];
        let folder = |location: &Value| Some(location.as_str()?.rsplit_once('/')?.0.to_owned());
        let field = self.schema.field;
        let has_rolled =
            (field.is_in_pieces() || !field.has_time(0)) && folder(stored) == folder(source);
        if stored != source && !has_rolled {
            let warning = format!(
                "{} was begun from {stored}, which is taken to be the same dataset as {source}; \
                 if it is not, choose another output",
                self.store
            );
            control.warn(WarningKind::Input, warning);
        }
    }

    fn plan(comparison: &Comparison, schema: &'a Schema<'a>, hold: Hold) -> Result<Self> {
        let (store, found) = (comparison.store, hold.head.catalog.clone());
        let attrs = found.attrs().as_object().cloned().unwrap_or_default();
        let Contents { kind, array, dtype, .. } = schema.contents;
        format::check_kind(&attrs, kind, store).map_err(|error| {
            let is_labels = found.attrs()[format::KIND] == kind;
            let replace = if is_labels { String::new() } else { format!(", or {OVERWRITE}") };
            invalid!("{error}; choose another output{replace}")
        })?;
        let mut differences = schema.differences(found.attrs());
        if schema.options.zarr_format.is_some_and(|format| format != found.format) {
            differences.push("the Zarr format differs".to_owned());
        }
        if !differences.is_empty() {
            differences.extend(schema.hint_of_growth(found.attrs()));
            return Err(output::mismatch(store, &differences, comparison.leeway.may_go));
        }
        output::check_dating(store, found.attrs(), &schema.attrs.clone().into())?;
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
            store: hold.store.clone(),
            hold,
            labels,
            counts: Counts { array: counts, axes },
            schema,
            found,
            extension,
            is_prepared: false.into(),
        })
    }

    pub(crate) fn axes(&self) -> &Axes {
        &self.schema.axes
    }

    /// How far each step had got when the store was found, or with `is_anew` has by now. Counts
    /// that cannot be read become -1.
    pub fn progress(&self, is_anew: bool, control: &Control) -> Result<Progress> {
        let latest = if is_anew { self.hold.head.latest(&self.store)? } else { None };
        let head = latest.as_ref().unwrap_or(&self.hold.head);
        let open = |documents| ZarrArray::open(&self.store, COUNTS, documents);
        let read = || {
            let counts =
                head.catalog.nodes.get(COUNTS).map(open).transpose()?.map(ZarrArray::into_array);
            let n_stored = counts.as_ref().map_or(0, |counts| counts.shape.iter().product());
            let records = Records::read(
                &self.store,
                head.records(),
                Some(self.axes().n_steps().min(n_stored)),
                control,
            )?;
            counts::progress(records, head.attrs(), counts, self.axes())
        };
        match read() {
            Err(Error::Damaged { object, .. }) => {
                control
                    .warn(WarningKind::Storage, format!("{object} was damaged, and is made again"));
                self.counts.blank_unreadable(&self.store).and_then(|()| read())
            }
            progress => progress,
        }
    }

    /// Lists the provisional and missing steps that the head has lost.
    pub fn relist(&self, progress: &Progress) -> Result<()> {
        counts::relist_lost(&self.hold, progress)
    }

    /// The steps that the store had room for when it was found.
    pub fn n_stored(&self) -> usize {
        let counts = self.found.nodes.get(COUNTS).and_then(|counts| counts.header(COUNTS).ok());
        counts.map_or(0, |counts| counts.shape.iter().product())
    }

    /// Whether the first object of a step is there.
    pub fn has_begun(&self, step: usize) -> Result<bool> {
        Ok(self.store.size(&self.labels.object_key(&self.axes().position(step)))?.is_some())
    }

    /// Whether the store was found in a format version that has records.
    pub fn has_records(&self) -> bool {
        self.found.attrs()[format::VERSION] != 1
    }

    /// Says that the store has records, which older releases would let go stale.
    pub fn raise_version(&self) -> Result<()> {
        let raise = |head: &mut Head| {
            head.catalog.set_attr(format::VERSION, Some(format::USUAL_VERSION.into()));
            Ok(())
        };
        if self.has_records() { Ok(()) } else { self.hold.update(raise).map(drop) }
    }

    /// Whether the arrays are as long as the job's input, and have its times.
    pub fn is_in_shape(&self) -> bool {
        self.extension.arrays.is_empty()
    }

    /// If stored times are to give way, drops their steps and stores the new times. Says whether it
    /// did.
    pub fn replace_times(
        &self,
        progress: &Progress,
        workers: &Workers,
        control: &Control,
    ) -> Result<bool> {
        let Some(time) = self.extension.replaced_from else { return Ok(false) };
        self.raise_version()?;
        let steps: Vec<usize> = (time * self.axes().steps_per_time()..self.n_stored()).collect();
        // Some of them may lie past the end of what the job looked at.
        let records =
            Records::read(&self.store, self.hold.head.records(), Some(self.n_stored()), control)?;
        let saw = Progress::new(records, vec![0; self.n_stored()], progress.provisional.clone());
        Journal::new(self, &saw, control).drop_steps(&steps)?;
        self.prepare(workers, control).map(|()| true)
    }

    /// Creates or lengthens the arrays. Labels may be written meanwhile, but not marked.
    pub fn prepare(&self, workers: &Workers, control: &Control) -> Result<()> {
        if !self.is_prepared.load(Relaxed) {
            let extended =
                (!self.is_in_shape()).then(|| self.extend(workers, control)).transpose()?;
            copies::keep(&self.hold, extended.as_ref().unwrap_or(&self.hold.head))?;
            self.is_prepared.store(true, Relaxed);
        }
        Ok(())
    }

    fn extend(&self, workers: &Workers, control: &Control) -> Result<Head> {
        let (mut arrays, replaces) =
            (self.extension.arrays.clone(), self.extension.replaced_from.is_some());
        let write_chunks = |(name, documents): &(&String, &Documents)| match self
            .extension
            .coordinates
            .iter()
            .find(|(c, _)| c.header.name == **name)
        {
            Some((coordinate, from)) => self.write_coordinate(coordinate, *from, documents),
            // In v2 an absent chunk reads as 0, which would say "finished".
            None if *name == COUNTS && self.found.format == ZarrFormat::V2 => {
                self.counts.blank_unreadable(&self.store)
            }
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
        self.hold.update(|Head { catalog, .. }| {
            if replaces {
                let before = catalog.attrs()[TIMES_REPLACED].as_u64().unwrap_or(0);
                catalog.set_attr(TIMES_REPLACED, Some(before.saturating_add(1).into()));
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
        })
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
                // What a killed first run has left may be in the codecs of another release.
                let old = match old.map(|old| array.decode_values(index, old.clone())) {
                    Some(Err(_)) if !self.found.nodes.contains_key(&header.name) => None,
                    old => old.transpose()?,
                };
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
        let new = NewArray::new(header, coordinate.dtype, chunks, Codec::default());
        arrays.push(NewArray { checksum: true, ..new });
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
