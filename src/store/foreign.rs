//! Arrays that another program holds in memory and hands over on request.

use std::sync::Arc;

use super::array::{Array, Chunk, ChunkSource, Fetched, Header, c_strides, check_limits};
use super::attributes::Attributes;
use super::container::Container;
use super::values::{DType, Values};
use crate::error::{Result, require};

/// Gives the values of the named array in C order.
pub(super) type Loader = Box<dyn Fn(&str) -> Result<(DType, Values)> + Send + Sync>;

pub(super) struct Foreign {
    pub attrs: Attributes,
    pub headers: Vec<Header>,
    pub load: Loader,
}

impl Container for Foreign {
    fn attrs(&self, _group: &str) -> Result<Option<Attributes>> {
        Ok(Some(self.attrs.clone()))
    }

    fn paths(&self, _group: &str) -> Result<Option<Vec<String>>> {
        Ok(Some(self.headers.iter().map(|header| header.name.clone()).collect()))
    }

    fn header(&self, path: &str) -> Result<Option<Header>> {
        Ok(self.headers.iter().find(|header| header.name == path).cloned())
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        let Some(header) = self.header(path)? else { return Ok(None) };
        let (dtype, values) = (self.load)(path)?;
        require!(
            values.len(dtype) == header.shape.iter().product::<usize>(),
            "its values do not fit its shape"
        );
        let chunks: Vec<usize> = header.shape.iter().map(|&len| len.max(1)).collect();
        check_limits(&header.shape, &chunks, 0)?;
        let source = Arc::new(Chunk {
            values,
            strides: c_strides(&header.shape),
            is_absent: false,
            version: 1,
        });
        let (fill, place) = (Values::blank(dtype), format!("`{path}`"));
        Ok(Some(Array {
            header,
            dtype,
            chunks,
            fill,
            place,
            is_remote: false,
            shows_absence: false,
            source,
        }))
    }
}

impl ChunkSource for Chunk {
    fn describe(&self, _index: &[usize]) -> String {
        "in memory".to_owned()
    }

    fn fetch(&self, _index: &[usize]) -> Result<Fetched> {
        Ok(Fetched::Decoded(self.clone()))
    }

    fn version(&self, _index: &[usize]) -> Result<u64> {
        Ok(self.version)
    }
}
