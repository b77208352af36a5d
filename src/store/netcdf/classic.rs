//! Reads the values of NetCDF-3 straight from their offsets.
//!
//! The library plans a read value by value, which takes longer than labelling them, and it changes
//! characters that are not UTF-8.

use std::ops::Range;

use netcdf_reader::NcVariable;

use super::ranges::Ranges;
use crate::error::{Error, Result};
use crate::store::array::c_strides;
use crate::store::room;
use crate::store::values::{DType, Values, swap_bytes};

/// The `region` must lie in one stretch of the file, or of each of its records.
pub(super) fn read(
    ranges: &Ranges,
    variable: &NcVariable,
    record_bytes: u64,
    dtype: DType,
    region: &[Range<usize>],
) -> Result<Values> {
    let damaged = |cause: String| Error::damaged(&ranges.store, cause);
    let in_record = usize::from(variable.is_record_var && !region.is_empty());
    let (records, inner) = region.split_at(in_record);
    let dims = &variable.dimensions[in_record..region.len()];
    let strides = c_strides(&dims.iter().map(|dim| dim.size as usize).collect::<Vec<_>>());
    let start: usize = inner.iter().zip(strides).map(|(range, stride)| range.start * stride).sum();
    let len = inner.iter().map(ExactSizeIterator::len).product::<usize>() * dtype.size();
    // A single string may lie along the records, a letter in each.
    let (records, len) = match records.first() {
        None if variable.is_record_var => (0..len, 1),
        records => (records.cloned().unwrap_or(0..1), len),
    };
    let first = variable.data_offset.saturating_add((start * dtype.size()) as u64);
    let stretch = |record: usize| {
        ranges.read(first.saturating_add(record_bytes.saturating_mul(record as u64)), len as u64)
    };
    let mut bytes = Vec::new();
    if records.len() == 1 {
        bytes = stretch(records.start)?.into();
    } else {
        room::reserve(&mut bytes, records.len() * len).map_err(damaged)?;
        for record in records {
            bytes.extend_from_slice(&stretch(record)?);
        }
    }
    swap_bytes(&mut bytes, dtype);
    Ok(Values::Raw(bytes.into()))
}
