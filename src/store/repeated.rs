//! An array seen with an axis along which its values repeat.

use std::sync::Arc;

use super::array::{Array, ChunkSource, Fetched};
use crate::error::Result;

struct Repeated {
    array: Array,
    axis: usize,
    len: usize,
    /// Whether the array lacks the axis, rather than having it with a length of 1.
    is_new: bool,
}

impl Array {
    /// Each chunk reaches along all of the new axis, and holds its values once.
    pub fn repeated(&self, axis: usize, dim: &str, len: usize) -> Self {
        let source = Arc::new(Repeated { array: self.clone(), axis, len, is_new: true });
        let mut array = Self { source, ..self.clone() };
        array.header.dims.insert(axis, dim.to_owned());
        array.header.shape.insert(axis, len);
        array.chunks.insert(axis, len);
        array
    }

    /// The same in place of an axis of length 1.
    pub fn stretched(&self, axis: usize, dim: &str, len: usize) -> Self {
        let source = Arc::new(Repeated { array: self.clone(), axis, len, is_new: false });
        let mut array = Self { source, ..self.clone() };
        dim.clone_into(&mut array.header.dims[axis]);
        (array.header.shape[axis], array.chunks[axis]) = (len, len);
        array
    }
}

impl Repeated {
    fn own(&self, index: &[usize]) -> Vec<usize> {
        [&index[..self.axis], &index[self.axis + usize::from(self.is_new)..]].concat()
    }
}

impl ChunkSource for Repeated {
    fn describe(&self, index: &[usize]) -> String {
        self.array.source.describe(&self.own(index))
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let mut chunk = self.array.chunk(&self.own(index))?;
        chunk.strides.splice(self.axis..self.axis + usize::from(!self.is_new), [0]);
        Ok(Fetched::Decoded(chunk))
    }

    fn version(&self, index: &[usize]) -> Result<u64> {
        self.array.version(&self.own(index))
    }

    fn is_present(&self) -> Result<bool> {
        self.array.source.is_present()
    }

    fn is_in_pieces(&self) -> bool {
        self.array.is_in_pieces()
    }

    fn repeats(&self) -> usize {
        self.len * self.array.source.repeats()
    }
}
