//! A NetCDF file's groups and variables.

use std::sync::Arc;

use netcdf_reader::{NcGroup, NcVariable};

use super::file::File;
use super::metadata::{NOT_A_COORDINATE, attributes, default_fill, dtype, header, string_len};
use super::variable::{Variable, pieces};
use crate::error::{Error, Result};
use crate::store::array::{Array, Header, check_limits};
use crate::store::attributes::{Attributes, fill_from_json};
use crate::store::backend::Store;
use crate::store::container::{Container, join};
use crate::store::room;
use crate::store::values::Values;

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

    /// Looks at a variable, which comes with its path in the file and the length of its strings.
    fn with_variable<T>(
        &self,
        path: &str,
        look: impl FnOnce(&NcVariable, String, Option<usize>) -> Result<T>,
    ) -> Result<Option<T>> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let found = self.with_root(|root| {
            let group = root.group(parent)?;
            let is_it = |own: &&NcVariable| own.name.trim_start_matches(NOT_A_COORDINATE) == name;
            let variable = group.variables.iter().find(is_it)?;
            Some(look(variable, join(parent, &variable.name), string_len(group, variable)))
        });
        found?.transpose()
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
        self.with_variable(path, |variable, _, string_len| Ok(header(variable, string_len)))
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        let (file, is_far) = (self.file.clone(), self.file.store.is_remote());
        let (place, shows_absence) = (format!("`{path}` in {}", file.store), false);
        self.with_variable(path, |variable, path, string_len| {
            let (header, dtype) = (header(variable, string_len), dtype(variable, string_len)?);
            let shape = header.shape.clone();
            let stored = if !dtype.is_numeric() || shape.is_empty() {
                Some(shape.iter().map(|&len| len.max(1)).collect())
            } else if file.is_classic {
                None
            } else {
                file.read(|snapshot| snapshot.stored_chunks(&path, dtype))?
            };
            let (is_chunked, chunks) = (stored.is_some(), stored.unwrap_or_else(|| pieces(&shape)));
            check_limits(&shape, &chunks, dtype.size())?;
            room::check(dtype.size()).map_err(Error::Invalid)?;
            let fill = header.attrs.map.get("_FillValue").cloned().unwrap_or(default_fill(dtype));
            let fill = fill_from_json(&fill, dtype).unwrap_or_else(|_| Values::blank(dtype));
            let is_unlimited = variable.dimensions.iter().map(|dim| dim.is_unlimited).collect();
            let source = Arc::new(Variable {
                file,
                path,
                dtype,
                shape,
                chunks: chunks.clone(),
                is_chunked,
                is_unlimited,
            });
            Ok(Array { header, dtype, chunks, fill, place, is_far, shows_absence, source })
        })
    }
}
