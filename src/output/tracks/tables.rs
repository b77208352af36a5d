//! What the three tables of a folder of tracks share: their labels, and how parts are stored.

use bytes::Bytes;
use serde_json::Value;

use crate::control::Control;
use crate::error::{Error, Result};
use crate::mesh::mix;
use crate::output::labels::LabelStore;
use crate::output::table::coordinates::StepCoordinate;
use crate::output::table::parquet::{self, Cells, Column};
use crate::store::{ByteRange, Replacement, Store};
use crate::track::Track;

pub(super) const OF_OBJECTS: [&str; 4] = ["step", "label", "track", "n_cells"];
pub(super) const OF_VELOCITY: [&str; 2] = ["u", "v"];

/// The setting that says whether tracks were made with a grid.
pub(super) const WITH_GRID: &str = "with_grid";

/// The signature of a step that was passed over.
pub(super) const GAP: u64 = 0;

/// A part that is still to be stored.
pub(super) type File = Replacement;

pub(super) fn counts<const N: usize>(names: [&str; N], values: [Vec<i64>; N]) -> Vec<Column> {
    let column = |(name, values)| Column::plain(name, Cells::Count(values));
    names.into_iter().zip(values).map(column).collect()
}

pub(super) fn floats(name: &str, units: &str, values: Vec<f64>) -> Column {
    Column { units: Some(units.to_owned()), ..Column::plain(name, Cells::Float(values)) }
}

/// Tells steps of a label store apart by their labels and coordinates.
pub(crate) struct Signatures<'a> {
    pub(super) labels: &'a LabelStore,
    pub(super) coordinates: Vec<StepCoordinate<'a>>,
    /// The place among them of the one that says when a step is valid.
    pub(super) time: Option<usize>,
    /// That of each step, if there is one.
    pub(super) seconds: Vec<f64>,
}

impl<'a> Signatures<'a> {
    pub fn new(labels: &'a LabelStore, control: &Control) -> Result<Self> {
        let coordinates =
            StepCoordinate::all(labels, &[&OF_OBJECTS[..], &OF_VELOCITY].concat(), true, control)?;
        let along = labels.series()?.axis.map(|axis| &labels.field.axes.dims[axis]);
        let name = labels.field.dating()?.names.first().or(along);
        let derived = coordinates.iter().position(|one| one.is_derived);
        let named = coordinates.iter().position(|one| Some(&one.coordinate.header.name) == name);
        let time = derived.or(named);
        let seconds = time.map_or(Vec::new(), |at| coordinates[at].seconds());
        Ok(Self { labels, coordinates, time, seconds })
    }

    /// Whether releases before format version 3 would link or date the steps otherwise.
    pub(super) fn are_redated(&self) -> Result<bool> {
        let field = &self.labels.field;
        Ok(self.labels.series()?.are_forecasts()
            || field.dating()?.differs_from_stamps(&field.axes)
            || self.coordinates.iter().any(|one| one.is_derived || one.was_timestamp()))
    }

    pub fn of(&self, step: usize) -> u64 {
        let progress = &self.labels.progress;
        if progress.is_unseen(step) {
            return GAP;
        }
        let words = self.coordinates.iter().filter_map(|one| one.signed_at(step));
        let words = words.chain(progress.records.get(step).known_outcome());
        words.fold(mix(progress.counts[step] as u64), |hash, word| mix(hash ^ word))
    }
}

pub(super) struct Tables<'a> {
    pub store: Store,
    pub labels: &'a LabelStore,
    pub coordinates: &'a [StepCoordinate<'a>],
    /// The one of them that says when a step is valid.
    pub time: Option<&'a StepCoordinate<'a>>,
    /// That of each step, as a number.
    pub seconds: &'a [f64],
    /// They stand in the metadata of each part.
    pub settings: Value,
    pub control: &'a Control,
}

impl Tables<'_> {
    /// Whether the labels are a store, and the tracks were made from one. Labels in memory have
    /// nothing to compare.
    pub fn is_counted(&self) -> bool {
        self.labels.is_counted && !self.settings["source"].is_null()
    }

    /// Whether objects have velocities, and tracks distances.
    pub fn has_grid(&self) -> bool {
        self.settings[WITH_GRID] == true
    }

    /// In seconds; NaN if the steps have no dates or lead times.
    pub fn duration(&self, track: &Track) -> f64 {
        let ends = self.seconds.get(track.first_step).zip(self.seconds.get(track.last_step));
        ends.map_or(f64::NAN, |(start, end)| ((end - start) * 1e6).round() / 1e6)
    }

    pub fn encode(&self, key: String, columns: &[Column]) -> Result<File> {
        Ok(File { key, old: None, bytes: parquet::encode(columns, &self.settings)? })
    }

    /// The columns of a part that are in `model`.
    pub fn load(&self, key: &str, model: &[Column]) -> Result<Vec<Column>> {
        let bytes: Bytes =
            self.store.get(key)?.ok_or_else(|| self.damaged(key, "it is missing"))?;
        self.control.ledger.spare_after(bytes.len() + 8 * model.len() * parquet::n_rows(&bytes))?;
        parquet::decode(&bytes, model, false, &self.store.describe(key))
    }

    pub fn damaged(&self, key: &str, cause: &str) -> Error {
        Error::damaged(self.store.describe(key), format!("{cause}; `cubulus track` makes it again"))
    }

    /// Stores parts together, unless another run has taken over. Returns their bytes.
    pub fn write(&self, mut files: Vec<File>) -> Result<u64> {
        let (store, bytes) = (&self.store, files.iter().map(|file| file.bytes.len() as u64).sum());
        if files.is_empty() {
            return Ok(0);
        }
        store.insist("", || {
            let olds = store.map(&files, |file| store.read(&file.key, ByteRange::All))?;
            files.iter_mut().zip(olds).for_each(|(file, old)| file.old = old);
            store.ask_guards()?;
            let mut stored = store.replace_together(&files)?.into_iter();
            files.retain(|_| stored.next() != Some(true));
            Ok(files.is_empty())
        })?;
        Ok(bytes)
    }
}
