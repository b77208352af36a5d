//! Reads the values of an unchunked NetCDF-4 variable straight from their offset.
//!
//! The library first sets each value to the fill value, and then copies them twice.

use std::ops::Range;

use hdf5_reader::error::Result;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::layout::DataLayout;
use hdf5_reader::{ByteOrder, Dataset, Datatype, Hdf5File};

use crate::store::array::c_strides;
use crate::store::values::DType;

/// A variable whose values lie in the file just as they do in memory.
pub(super) struct Contiguous {
    address: u64,
    shape: Vec<usize>,
    value_bytes: usize,
}

impl Contiguous {
    pub fn of(file: &Hdf5File, dataset: &Dataset, dtype: DType) -> Result<Option<Self>> {
        let is_native = match *dataset.dtype() {
            Datatype::FixedPoint { size, byte_order, .. }
            | Datatype::FloatingPoint { size, byte_order, .. } => {
                usize::from(size) == dtype.size() && byte_order == ByteOrder::LittleEndian
            }
            _ => false,
        };
        let header = file.get_or_parse_header(dataset.address())?;
        let is_elsewhere = file.superblock().base_address != 0
            || header.messages.iter().any(|one| matches!(one, HdfMessage::ExternalFiles(_)));
        let bytes =
            dataset.shape().iter().try_fold(dtype.size() as u64, |all, &len| all.checked_mul(len));
        // What was never written has no address, which reads as one beyond the end.
        let is_inside = |address: u64, size| address.saturating_add(size) <= file.storage().len();
        let address = header.messages.iter().find_map(|message| match message {
            HdfMessage::DataLayout(stated) => match stated.layout {
                DataLayout::Contiguous { address, size } if Some(size) == bytes => {
                    is_inside(address, size).then_some(address)
                }
                _ => None,
            },
            _ => None,
        });
        let shape = dataset.shape().iter().map(|&len| len as usize).collect();
        let found = address.filter(|_| is_native && !is_elsewhere);
        Ok(found.map(|address| Self { address, shape, value_bytes: dtype.size() }))
    }

    /// The bytes of a region, if it lies in one stretch of the file.
    pub fn stretch(&self, region: &[Range<usize>]) -> Option<Range<u64>> {
        let is_inside =
            |(range, &len): (&Range<usize>, &usize)| !range.is_empty() && range.end <= len;
        if region.len() != self.shape.len() || !region.iter().zip(&self.shape).all(is_inside) {
            return None;
        }
        let strides = c_strides(&self.shape);
        let offset = |pick: fn(&Range<usize>) -> usize| -> usize {
            region.iter().zip(&strides).map(|(range, stride)| pick(range) * stride).sum()
        };
        let (first, end) = (offset(|range| range.start), offset(|range| range.end - 1) + 1);
        let place = |value: usize| self.address + (value * self.value_bytes) as u64;
        let len: usize = region.iter().map(ExactSizeIterator::len).product();
        (end - first == len).then(|| place(first)..place(end))
    }
}
