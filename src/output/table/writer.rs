//! The table's folder: Parquet parts that each own a fixed range of steps, and a record of
//! progress.
//!
//! A step's rows only ever replace its earlier rows in the same part, so neither a kill nor a
//! second job can leave a row twice.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde_json::{Map, Value, json};

use super::columns::TableColumns;
use super::parquet::{self, Column};
use crate::error::{Error, Result, catching, invalid};
use crate::output;
use crate::output::labels::{LabelStore, SETTINGS};
use crate::store::{Store, parse_json};

/// Readers of Parquet folders skip names that start with an underscore.
const RECORD: &str = "_cubulus.json";
const KIND: &str = "table";

/// A part holds about this many labels' worth of steps.
const PART_VALUES: usize = 1 << 28;

pub(crate) struct Table<'a> {
    pub(super) store: &'a Store,
    pub(super) columns: &'a TableColumns<'a>,
    settings: Value,
    steps_per_part: usize,
    done: BTreeSet<usize>,
}

fn done_steps(record: &Value, n_steps: usize) -> BTreeSet<usize> {
    let ranges: Vec<[usize; 2]> =
        serde_json::from_value(record["done"].clone()).unwrap_or_default();
    ranges.into_iter().flat_map(|[start, end]| start..end.min(n_steps)).collect()
}

fn to_bytes(record: &Value) -> Bytes {
    format!("{record:#}\n").into()
}

/// The record of the table at a location, if one is there.
pub(crate) fn describe(store: &Store) -> Result<Option<Value>> {
    store.get(RECORD)?.map(|bytes| parse_json(&bytes, &store.describe(RECORD))).transpose()
}

impl<'a> Table<'a> {
    /// The record of the table at an output's location, or `None` if the location is vacant.
    pub fn inspect(store: &Store) -> Result<Option<Value>> {
        output::check_writable(store)?;
        match describe(store)? {
            None if !output::is_vacant(store)? => {
                describe(store)?.map(Some).ok_or_else(|| output::not_ours(store, KIND))
            }
            found => Ok(found),
        }
    }

    pub fn is_being_removed(record: &Value) -> bool {
        record[output::KIND] == output::REMOVED
    }

    pub fn remove(store: &Store) -> Result<()> {
        store.write(RECORD, to_bytes(&output::mark(output::REMOVED).into()))?;
        output::remove_all_then(store, RECORD)
    }

    /// Claims a vacant location, or checks an existing table against the job. `found` is the record
    /// from before the labels were opened, so it has no steps that were labelled since.
    pub fn join(
        store: &'a Store,
        found: Option<Value>,
        labels: &LabelStore,
        columns: &'a TableColumns,
    ) -> Result<Self> {
        let mut settings = output::mark(KIND);
        settings.extend(SETTINGS.iter().filter_map(|&name| {
            Some((name.to_owned(), labels.group().attrs.map.get(name)?.clone()))
        }));
        settings.insert(
            "columns".to_owned(),
            columns.empty().into_iter().map(|column| column.name).collect(),
        );
        settings.insert("null_columns".to_owned(), json!(columns.unknown));
        let settings = Value::from(settings);
        let axes = &labels.field.axes;
        let mut record = settings.clone();
        record["steps_per_part"] =
            (PART_VALUES / (axes.n_levels() * axes.n_cells())).clamp(1, 1024).into();
        (record["done"], record["signature"]) = (json!([]), format!("{:016x}", 0).into());
        if let Some(found) = found {
            record = found;
        } else if !store.replace(RECORD, None, to_bytes(&record))? {
            record = describe(store)?.unwrap_or_default();
        }
        output::check_kind(record.as_object().unwrap_or(&Map::new()), KIND, store)?;
        let steps_per_part = record["steps_per_part"].as_u64().filter(|&steps| steps > 0);
        let steps_per_part = steps_per_part.ok_or_else(|| {
            invalid!("{} is damaged; measure again with --overwrite", store.describe(RECORD))
        })?;
        let done = done_steps(&record, axes.n_steps());
        let table =
            Self { store, columns, settings, steps_per_part: steps_per_part as usize, done };
        let mut differences = output::differences(
            SETTINGS.into_iter().chain(["columns", "null_columns"]),
            &record,
            &table.settings,
        );
        if differences.is_empty() && record["signature"] != table.signature(&table.done) {
            differences
                .push("the steps in it have other times or counts in these labels".to_owned());
        }
        if !differences.is_empty() {
            return Err(output::mismatch(store, &differences, true));
        }
        store.sweep();
        // Even a table without steps must open, with its columns.
        if store.size(&Self::part_name(0))?.is_none() {
            store.replace(&Self::part_name(0), None, table.encode(&columns.empty())?)?;
        }
        store.flush().map(|()| table)
    }

    fn signature(&self, steps: &BTreeSet<usize>) -> String {
        format!(
            "{:016x}",
            steps.iter().map(|&step| self.columns.signature(step)).fold(0, u64::wrapping_add)
        )
    }

    pub fn is_done(&self, step: usize) -> bool {
        self.done.contains(&step)
    }

    pub(super) fn part_of(&self, step: usize) -> usize {
        step / self.steps_per_part
    }

    /// Cuts rising steps where they move on to another part.
    pub fn by_part<'s>(&self, steps: &'s [usize]) -> impl Iterator<Item = &'s [usize]> {
        steps.chunk_by(|&a, &b| self.part_of(a) == self.part_of(b))
    }

    pub(super) fn part_name(part: usize) -> String {
        format!("part-{part:08}.parquet")
    }

    pub(super) fn encode(&self, rows: &[Column]) -> Result<Bytes> {
        let units: Map<_, _> = rows
            .iter()
            .filter_map(|column| Some((column.name.clone(), column.units.clone()?.into())))
            .collect();
        let metadata =
            vec![("units", Value::from(units).to_string()), ("cubulus", self.settings.to_string())];
        parquet::write(rows, metadata).map_err(|error| Error::Internal(error.to_string()))
    }

    /// Stores the `encoded` rows of some rising steps in their part, beside those of other steps.
    /// Returns the bytes written.
    pub(super) fn store_rows(&self, name: &str, encoded: &Bytes, steps: &[usize]) -> Result<usize> {
        let damaged = |cause: String| Error::damaged(self.store.describe(name), cause);
        let decode = |bytes: &Bytes| {
            let read = || parquet::read(bytes.clone(), &self.columns.empty());
            catching(damaged, || read().map_err(|error| damaged(error.to_string())))
        };
        let mut written = 0;
        self.store.update(name, |old| {
            let others = old.map(decode).transpose()?.and_then(|old| without_steps(&old, steps));
            let bytes = match others {
                Some(others) => self.encode(&merge(others, decode(encoded)?))?,
                None => encoded.clone(),
            };
            written = bytes.len();
            Ok(Some(bytes))
        })?;
        Ok(written)
    }

    /// Makes the stored rows durable, and then records these steps as done.
    pub(super) fn mark(&self, complete: &[usize]) -> Result<()> {
        self.store.flush()?;
        self.store.update(RECORD, |old| {
            let mut record = parse_json(old.map_or(&[], |old| old), &self.store.describe(RECORD))?;
            let mut ranges: Vec<[usize; 2]> =
                serde_json::from_value(record["done"].clone()).unwrap_or_default();
            let mut signature =
                u64::from_str_radix(record["signature"].as_str().unwrap_or_default(), 16)
                    .unwrap_or(0);
            for &step in complete {
                let at = ranges.partition_point(|range| range[1] <= step);
                if ranges.get(at).is_none_or(|range| step < range[0]) {
                    ranges.insert(at, [step, step + 1]);
                    signature = signature.wrapping_add(self.columns.signature(step));
                }
            }
            let joined: Vec<_> = ranges
                .chunk_by(|a, b| a[1] == b[0])
                .map(|run| [run[0][0], run[run.len() - 1][1]])
                .collect();
            (record["done"], record["signature"]) =
                (json!(joined), format!("{signature:016x}").into());
            Ok(Some(to_bytes(&record)))
        })?;
        self.store.flush()
    }
}

fn picked(columns: &[Column], rows: &[usize]) -> Vec<Column> {
    let pick = |column: &Column| Column {
        name: column.name.clone(),
        units: column.units.clone(),
        cells: column.cells.pick(rows.iter().copied()),
    };
    columns.iter().map(pick).collect()
}

/// The rows of all but these rising steps; `None` if there are none.
fn without_steps(columns: &[Column], steps: &[usize]) -> Option<Vec<Column>> {
    let step_of = columns[0].cells.integers();
    let is_other = |&row: &usize| steps.binary_search(&(step_of[row] as usize)).is_err();
    let rows: Vec<usize> = (0..step_of.len()).filter(is_other).collect();
    (!rows.is_empty()).then(|| picked(columns, &rows))
}

/// The rows of both, in step order.
fn merge(mut all: Vec<Column>, more: Vec<Column>) -> Vec<Column> {
    all.iter_mut().zip(more).for_each(|(all, more)| all.cells.extend(more.cells));
    let step_of = all[0].cells.integers();
    let mut order: Vec<usize> = (0..step_of.len()).collect();
    order.sort_by_key(|&row| step_of[row]);
    picked(&all, &order)
}
