//! A NetCDF file's groups and variables.

use std::sync::Arc;

use netcdf_reader::{NcGroup, NcVariable};

use super::file::File;
use super::metadata::{NOT_A_COORDINATE, attributes, element_type, header, string_len};
use super::variable::{Variable, pieces};
use crate::error::{Error, Result};
use crate::store::array::{Array, Header, check_limits};
use crate::store::attributes::{Attributes, fill_from_json};
use crate::store::backend::Store;
use crate::store::container::{Container, join};
use crate::store::room;
use crate::store::values::{DType, Values};

pub(in crate::store) struct NetCdf {
    file: Arc<File>,
}

impl NetCdf {
    pub fn open(store: &Store, size: u64) -> Result<Self> {
        Ok(Self { file: Arc::new(File::open(store, size)?) })
    }

    pub fn format_name(&self) -> &'static str {
        if self.file.is_classic { "NetCDF-3" } else { "NetCDF-4" }
    }

    fn with_root<T>(&self, look: impl FnOnce(&NcGroup) -> T) -> Result<T> {
        Ok(look(&self.file.parsed()?.root))
    }

    /// A variable with its path in the file, and the length of its strings.
    fn variable(&self, path: &str) -> Result<Option<(NcVariable, String, Option<usize>)>> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        self.with_root(|root| {
            let group = root.group(parent)?;
            let is_it = |own: &&NcVariable| own.name.trim_start_matches(NOT_A_COORDINATE) == name;
            let variable = group.variables.iter().find(is_it)?;
            Some((variable.clone(), join(parent, &variable.name), string_len(group, variable)))
        })
    }

    fn stored_chunks(&self, path: &str, dtype: DType) -> Result<Option<Vec<usize>>> {
        if self.file.is_classic {
            return Ok(None);
        }
        self.file.read(|snapshot| snapshot.stored_chunks(path, dtype))
    }
}

impl Container for NetCdf {
    fn attrs(&self, group: &str) -> Result<Option<Attributes>> {
        self.with_root(|root| root.group(group).map(|group| attributes(&group.attributes)))
    }

    fn paths(&self, group: &str) -> Result<Option<Vec<String>>> {
        fn below(group: &NcGroup, path: &str) -> Vec<String> {
            let names = group.variables.iter().map(|variable| &variable.name);
            let own = names.map(|name| join(path, name.trim_start_matches(NOT_A_COORDINATE)));
            own.chain(group.groups.iter().flat_map(|child| below(child, &join(path, &child.name))))
                .collect()
        }
        self.with_root(|root| {
            Some(root.group(group).map(|found| below(found, group)).unwrap_or_default())
        })
    }

    fn header(&self, path: &str) -> Result<Option<Header>> {
        Ok(self.variable(path)?.map(|(variable, _, string_len)| header(&variable, string_len)))
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        let Some((variable, own_path, string_len)) = self.variable(path)? else { return Ok(None) };
        let header = header(&variable, string_len);
        let (dtype, default_fill) = element_type(&variable, string_len)?;
        let chunks = if dtype.is_numeric() && !header.shape.is_empty() {
            self.stored_chunks(&own_path, dtype)?.unwrap_or_else(|| pieces(&header.shape))
        } else {
            header.shape.iter().map(|&len| len.max(1)).collect()
        };
        check_limits(&header.shape, &chunks, dtype.size())?;
        room::check(dtype.size()).map_err(Error::Invalid)?;
        let fill =
            fill_from_json(header.attrs.map.get("_FillValue").unwrap_or(&default_fill), dtype);
        let (file, shape) = (self.file.clone(), header.shape.clone());
        let source = Arc::new(Variable {
            file,
            path: own_path,
            dtype,
            shape,
            chunks: chunks.clone(),
            is_unlimited: variable.dimensions.iter().map(|dim| dim.is_unlimited).collect(),
        });
        let (place, is_remote) =
            (format!("`{path}` in {}", self.file.store), self.file.store.is_remote());
        let fill = fill.unwrap_or_else(|_| Values::blank(dtype));
        Ok(Some(Array {
            header,
            dtype,
            chunks,
            fill,
            place,
            is_remote,
            shows_absence: false,
            source,
        }))
    }
}
