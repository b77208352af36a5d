//! The Parquet files of a table, each of which owns a fixed range of steps.
//!
//! A step's rows only ever replace its earlier rows in the same part, so neither a kill nor a
//! second job can leave a row twice.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde_json::Value;

use super::columns::TableColumns;
use super::parquet::{self, Column};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::store::{ByteRange, Store};

pub(super) struct Parts<'a> {
    pub store: &'a Store,
    pub columns: &'a TableColumns<'a>,
    /// Stands in the metadata of each.
    pub settings: Value,
    pub steps_in_each: usize,
}

impl Parts<'_> {
    pub fn of_step(&self, step: usize) -> usize {
        step / self.steps_in_each
    }

    pub fn name(part: usize) -> String {
        format!("part-{part:08}.parquet")
    }

    pub fn encode(&self, rows: &[Column]) -> Result<Bytes> {
        parquet::encode(rows, &self.settings)
    }

    /// The memory that so many rows take as columns, while they grow, and as Parquet.
    pub fn bytes_to_encode(&self, n_rows: usize) -> usize {
        n_rows.saturating_mul(24 * self.columns.len())
    }

    /// Replaces the rows of some rising steps of one part by the `encoded` ones, or by none.
    /// Returns the part's size.
    pub fn replace_rows(
        &self,
        steps: &[usize],
        encoded: Option<&Bytes>,
        control: &Control,
    ) -> Result<usize> {
        let name = Self::name(self.of_step(steps[0]));
        let place = self.store.describe(&name);
        let decode = |bytes: &Bytes| parquet::decode(bytes, &self.columns.empty(), true, &place);
        let mut size = 0;
        self.store.update(&name, |old| {
            // Rows of both are held as stored, and twice as columns while they are put in order.
            let both = || old.into_iter().chain(encoded).filter(|_| old.is_some());
            let n_rows: usize = both().map(parquet::n_rows).sum();
            let stored: usize = both().map(Bytes::len).sum();
            let _charge = control.ledger.charge(stored + self.bytes_to_encode(n_rows))?;
            let others = old.map(decode).transpose()?.and_then(|old| without_steps(&old, steps));
            let bytes = match (others, encoded) {
                (Some(others), Some(encoded)) => self.encode(&merge(others, decode(encoded)?))?,
                (None, Some(encoded)) => encoded.clone(),
                (others, None) => self.encode(&others.unwrap_or_else(|| self.columns.empty()))?,
            };
            size = bytes.len();
            Ok(Some(bytes))
        })?;
        Ok(size)
    }

    /// Those of these parts that are gone or, on disk, cut short. In a bucket a listing tells,
    /// which spares a request for each.
    pub fn lost(&self, parts: &BTreeSet<usize>) -> Result<BTreeSet<usize>> {
        let is_remote = self.store.is_remote();
        let listed = if is_remote && !parts.is_empty() { self.store.list("")? } else { None };
        let listed: Option<BTreeSet<String>> = listed.map(Vec::into_iter).map(Iterator::collect);
        let if_lost = |&&part: &&usize| {
            let is_there = match &listed {
                Some(names) => names.contains(&Self::name(part)),
                None => match self.store.read(&Self::name(part), ByteRange::Last(4)) {
                    Err(Error::Damaged { .. }) => false,
                    end => end?.is_some_and(|end| end.bytes == b"PAR1"[..]),
                },
            };
            Ok((!is_there).then_some(part))
        };
        let parts: Vec<&usize> = parts.iter().collect();
        Ok(self.store.map(&parts, if_lost)?.into_iter().flatten().collect())
    }

    /// Removes what is left of a lost part, unless another job has written it again.
    pub fn remove_if_cut_short(&self, part: usize) -> Result<()> {
        let is_left = !self.store.is_remote() && !self.lost(&BTreeSet::from([part]))?.is_empty();
        if is_left && self.store.size(&Self::name(part))?.is_some() {
            self.store.remove(&Self::name(part))?;
        }
        Ok(())
    }

    /// Even a table without steps must open, with its columns.
    pub fn create_first(&self) -> Result<()> {
        if self.store.size(&Self::name(0))?.is_none() {
            self.store.replace(&Self::name(0), None, self.encode(&self.columns.empty())?)?;
        }
        Ok(())
    }
}

pub(in crate::output) fn picked(columns: &[Column], rows: &[usize]) -> Vec<Column> {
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
