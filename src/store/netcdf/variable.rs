//! Reads a NetCDF variable chunk by chunk.

use std::sync::Arc;

use bytemuck::Pod;
use netcdf_reader::{NcFile, NcReadable, NcSliceInfo, NcSliceInfoElem};

use super::file::File;
use crate::error::{Error, Result};
use crate::store::array::{Chunk, ChunkSource, Fetched, c_strides};
use crate::store::values::{DType, Values};

/// Unchunked variables are read in pieces of about this many values.
const PIECE: usize = 1 << 20;

/// Chunks for an unchunked variable: contiguous in the file, and within one index of the first
/// axis if that is long enough to be worth a read.
pub(super) fn pieces(shape: &[usize]) -> Vec<usize> {
    let mut chunks = vec![1; shape.len()];
    let mut held = 1;
    for axis in (0..shape.len())
        .rev()
        .take_while(|&axis| axis > 0 || shape[1..].iter().all(|&len| len < 64))
    {
        chunks[axis] = shape[axis].clamp(1, PIECE / held);
        held *= chunks[axis];
        if chunks[axis] < shape[axis] {
            break;
        }
    }
    chunks
}

pub(super) struct Variable {
    pub file: Arc<File>,
    pub path: String,
    pub dtype: DType,
    pub shape: Vec<usize>,
    pub chunks: Vec<usize>,
}

impl Variable {
    fn numbers<T: NcReadable + Pod + Send>(
        &self,
        file: &NcFile,
        slice: &NcSliceInfo,
    ) -> netcdf_reader::Result<Values> {
        let array = if self.shape.is_empty() {
            file.read_variable::<T>(&self.path)?
        } else {
            file.read_variable_slice(&self.path, slice)?
        };
        Ok(Values::of(array.into_raw_vec_and_offset().0))
    }

    fn read(&self, file: &NcFile, slice: &NcSliceInfo) -> netcdf_reader::Result<Values> {
        match self.dtype {
            DType::I8 => self.numbers::<i8>(file, slice),
            DType::I16 => self.numbers::<i16>(file, slice),
            DType::I32 => self.numbers::<i32>(file, slice),
            DType::I64 => self.numbers::<i64>(file, slice),
            DType::U8 => self.numbers::<u8>(file, slice),
            DType::U16 => self.numbers::<u16>(file, slice),
            DType::U32 => self.numbers::<u32>(file, slice),
            DType::U64 => self.numbers::<u64>(file, slice),
            DType::F32 => self.numbers::<f32>(file, slice),
            DType::F64 => self.numbers::<f64>(file, slice),
            DType::Text => file.read_variable_as_strings(&self.path).map(Values::Text),
            DType::Chars(len) if file.as_classic().is_some() => {
                file.read_variable_as_strings(&self.path).map(|texts| Values::chars(texts, len))
            }
            _ => file.read_variable_raw_bytes(&self.path).map(Values::of),
        }
    }
}

impl ChunkSource for Variable {
    fn describe(&self, index: &[usize]) -> String {
        format!("{index:?} of `{}` in {}", self.path, self.file.store)
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let (mut selections, mut lens) = (Vec::new(), Vec::new());
        for ((&at, &chunk), &len) in index.iter().zip(&self.chunks).zip(&self.shape) {
            let (start, end) = (at * chunk, len.min((at + 1) * chunk));
            selections.push(NcSliceInfoElem::Slice {
                start: start as u64,
                end: end as u64,
                step: 1,
            });
            lens.push(end - start);
        }
        let file = self.file.parsed()?;
        let damaged =
            |cause| Error::damaged(format_args!("the chunk {}", self.describe(index)), cause);
        let values = self.file.guarded(|| self.read(&file, &NcSliceInfo { selections })).map_err(
            |error| match error {
                Error::Damaged { cause, .. } => damaged(cause),
                other => other,
            },
        )?;
        if values.len(self.dtype) != lens.iter().product::<usize>() {
            return Err(damaged("it has the wrong number of values".to_owned()));
        }
        let version = self.file.opened.version;
        Ok(Fetched::Decoded(Chunk { values, strides: c_strides(&lens), is_absent: false, version }))
    }

    fn version(&self, _index: &[usize]) -> Result<u64> {
        Ok(self.file.opened.version)
    }
}
