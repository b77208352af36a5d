//! An array seen with one more axis, along which its values repeat.

use std::sync::Arc;

use super::array::{Array, ChunkSource, Fetched};
use crate::error::Result;

struct Repeated {
    array: Array,
    axis: usize,
    len: usize,
}

impl Array {
    /// Each chunk reaches along all of the new axis, and holds its values once.
    pub fn repeated(&self, axis: usize, dim: &str, len: usize) -> Self {
        let source = Arc::new(Repeated { array: self.clone(), axis, len });
        let mut array = Self { source, ..self.clone() };
        array.header.dims.insert(axis, dim.to_owned());
        array.header.shape.insert(axis, len);
        array.chunks.insert(axis, len);
        array
    }
}

impl Repeated {
    fn own(&self, index: &[usize]) -> Vec<usize> {
        [&index[..self.axis], &index[self.axis + 1..]].concat()
    }
}

impl ChunkSource for Repeated {
    fn describe(&self, index: &[usize]) -> String {
        self.array.source.describe(&self.own(index))
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let mut chunk = self.array.chunk(&self.own(index))?;
        chunk.strides.insert(self.axis, 0);
        Ok(Fetched::Decoded(chunk))
    }

    fn version(&self, index: &[usize]) -> Result<u64> {
        self.array.version(&self.own(index))
    }

    fn is_present(&self) -> Result<bool> {
        self.array.source.is_present()
    }

    fn repeats(&self) -> usize {
        self.len * self.array.source.repeats()
    }
}
