//! The Parquet files of a table, each of which owns a fixed range of steps.
//!
//! A step's rows only ever replace its earlier rows in the same part, so neither a kill nor a
//! second job can leave a row twice.

use bytes::Bytes;
use serde_json::Value;

use super::columns::TableColumns;
use super::parquet::{self, Cells, Column, picked};
use crate::control::Control;
use crate::error::Result;
use crate::output::{Finished, Journal};
use crate::store::Store;

pub(super) struct Parts<'a> {
    pub store: Store,
    pub columns: &'a TableColumns<'a>,
    /// Stands in the metadata of each.
    pub settings: Value,
    pub steps_in_each: usize,
}

impl Parts<'_> {
    pub fn of_step(&self, step: usize) -> usize {
        step / self.steps_in_each
    }

    /// Of the part that owns a step.
    pub fn key_of(&self, step: usize) -> String {
        format!("part-{:08}.parquet", self.of_step(step))
    }

    pub fn encode(&self, rows: &[Column]) -> Result<Bytes> {
        parquet::encode(rows, &self.settings)
    }

    /// The memory that so many rows take as columns, while they grow, and as Parquet.
    pub fn bytes_to_encode(&self, n_rows: usize) -> usize {
        n_rows.saturating_mul(24 * self.columns.len())
    }

    /// Replaces the rows of some rising steps of one part by the `encoded` ones, or by none, as far
    /// as no other run has taken these steps.
    pub fn replace_rows(
        &self,
        steps: &[Finished],
        encoded: Option<&Bytes>,
        journal: &Journal,
        control: &Control,
    ) -> Result<()> {
        let key = self.key_of(steps[0].step);
        let place = self.store.describe(&key);
        let decode = |bytes: &Bytes| parquet::decode(bytes, &self.columns.empty(), true, &place);
        journal.claim(steps)?;
        self.store.update(&key, |old| {
            let permits = steps.iter().zip(journal.permits(steps)?);
            let ours: Vec<usize> =
                permits.filter_map(|(done, permit)| permit.map(|_| done.step)).collect();
            let is_all = ours.len() == steps.len();
            if ours.is_empty() || (old.is_none() && is_all) {
                return Ok(encoded.filter(|_| is_all).cloned());
            }
            // Rows of both are held as stored, and twice as columns while they are put in order.
            let both = || old.into_iter().chain(encoded);
            let n_rows: usize = both().map(parquet::n_rows).sum();
            let stored: usize = both().map(Bytes::len).sum();
            let _charge = control.ledger.charge(stored + self.bytes_to_encode(n_rows))?;
            let rows_of = |bytes: Option<&Bytes>, is_ours: bool| -> Result<Vec<Column>> {
                let all = bytes.map_or_else(|| Ok(self.columns.empty()), decode)?;
                let step_of = all[0].cells.integers();
                let is_kept =
                    |&row: &usize| ours.binary_search(&(step_of[row] as usize)).is_ok() == is_ours;
                Ok(picked(&all, &(0..step_of.len()).filter(is_kept).collect::<Vec<_>>()))
            };
            let others = rows_of(old, false)?;
            match encoded {
                Some(encoded) if is_all && others[0].cells.integers().is_empty() => {
                    Ok(Some(encoded.clone()))
                }
                _ => self.encode(&merge(others, rows_of(encoded, true)?)).map(Some),
            }
        })
    }

    /// The rows that each of some steps of one part has.
    pub fn count_rows(&self, steps: &[usize]) -> Result<Vec<i64>> {
        let stored = self.store.get(&self.key_of(steps[0]))?;
        stored.map_or(Ok(vec![0; steps.len()]), |bytes| self.count_rows_in(&bytes, steps))
    }

    pub fn count_rows_in(&self, part: &Bytes, steps: &[usize]) -> Result<Vec<i64>> {
        let model = [Column::plain("step", Cells::Integer(Vec::new()))];
        let place = self.store.describe(&self.key_of(steps[0]));
        let columns = parquet::decode(part, &model, false, &place)?;
        let before = |step: usize| {
            columns[0].cells.integers().partition_point(|&own| own < step as i64) as i64
        };
        Ok(steps.iter().map(|&step| before(step + 1) - before(step)).collect())
    }

    /// Even a table without rows must open, with its columns.
    pub fn create_first(&self) -> Result<()> {
        if self.store.size(&self.key_of(0))?.is_none() {
            let empty = self.encode(&self.columns.empty())?;
            self.store.update(&self.key_of(0), |old| Ok(old.is_none().then(|| empty.clone())))?;
        }
        self.store.flush()
    }
}

/// The rows of both, in step order.
fn merge(mut all: Vec<Column>, more: Vec<Column>) -> Vec<Column> {
    all.iter_mut().zip(more).for_each(|(all, more)| all.cells.extend(more.cells));
    let step_of = all[0].cells.integers();
    let mut order: Vec<usize> = (0..step_of.len()).collect();
    order.sort_by_key(|&row| step_of[row]);
    picked(&all, &order)
}
