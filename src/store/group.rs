//! A set of named arrays: a Zarr group, a NetCDF file, or arrays in memory.

use std::sync::Arc;

use super::array::{Array, Header};
use super::attributes::Attributes;
use super::backend::{ByteRange, Store, archive};
use super::container::{Container, join};
use super::netcdf::NetCdf;
use super::zarr::{ZarrGroup, is_denial};
use crate::error::{Error, Result, invalid};
use crate::resources::Charge;

/// What an open group takes besides its attributes.
const GROUP_BYTES: usize = 2 << 10;

#[derive(Clone)]
pub(crate) struct Group {
    pub store: Store,
    /// The group's own, over those of the groups above it.
    pub attrs: Arc<Attributes>,
    pub format: &'static str,
    container: Arc<dyn Container>,
    path: String,
    charge: Arc<Charge>,
}

impl std::fmt::Display for Group {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.store.describe(&self.path))
    }
}

impl Group {
    pub fn open(store: &Store) -> Result<Self> {
        let name = store.to_string();
        let is_likely_file = !store.is_remote()
            || [".nc", ".nc4", ".cdf", ".zip", ".json"].iter().any(|end| name.ends_with(end));
        if is_likely_file && let Some(size) = store.size("")? {
            return Self::from_file(store, size);
        }
        let zarr = match ZarrGroup::open(store) {
            Ok(Some(zarr)) => return Self::of_zarr(zarr),
            other => other,
        };
        // A URL signed for one file refuses every key below it.
        let may_be_file = !is_likely_file && zarr.as_ref().err().is_none_or(is_denial);
        if may_be_file && let Some(size) = store.size("").ok().flatten() {
            return Self::from_file(store, size).map_err(|error| zarr.err().unwrap_or(error));
        }
        zarr?;
        if store.local_path().is_some_and(std::path::Path::exists) {
            return Err(invalid!(
                "{store} is a folder but no Zarr store: it has no zarr.json or .zgroup; name a \
                 store, or the NetCDF files themselves"
            ));
        }
        Err(Error::NotFound(name))
    }

    fn from_file(store: &Store, size: u64) -> Result<Self> {
        let start = store.read("", ByteRange::At { offset: 0, len: size.min(64) })?;
        // Only a read tells the size of a file that the server packs.
        let (stamp, start) = start.map(|start| (start.stamp, start.bytes)).unwrap_or_default();
        let size = stamp.size;
        if let Some(inside) = archive::in_file(store, &start, stamp)? {
            let zarr = ZarrGroup::open(&inside)?;
            return Self::of_zarr(zarr.ok_or_else(|| Error::NotFound(store.to_string()))?);
        }
        let is_netcdf = start.starts_with(b"CDF") || start.starts_with(b"\x89HDF");
        if !is_netcdf && start.windows(4).any(|word| word == b"GRIB") {
            return Err(invalid!(
                "{store} is a GRIB file; convert it first with \
                 `cdo -f nc4 copy {store} converted.nc`"
            ));
        }
        match NetCdf::open(store, size) {
            Ok(file) => Self::new(store, file.format_name(), Arc::new(file)),
            Err(Error::Damaged { .. }) if !is_netcdf => Err(invalid!(
                "{store} ({size} bytes) is neither a NetCDF file nor a Zarr store nor references \
                 in UTF-8 JSON; unpack it first if it is compressed, other than by zip"
            )),
            Err(error) => Err(error),
        }
    }

    fn of_zarr(zarr: ZarrGroup) -> Result<Self> {
        Self::new(&zarr.store.clone(), zarr.format_name(), Arc::new(zarr))
    }

    fn new(store: &Store, format: &'static str, container: Arc<dyn Container>) -> Result<Self> {
        let attrs = Arc::new(container.attrs("")?.unwrap_or_default());
        let charge = Arc::new(store.ledger().hold(GROUP_BYTES + attrs.bytes())?);
        Ok(Self { store: store.clone(), attrs, format, container, path: String::new(), charge })
    }

    /// The group that holds the array at a path such as `atmosphere/clc`.
    pub fn holder_of(&self, path: &str) -> Result<Self> {
        let mut group = self.clone();
        let parents = path.trim_matches('/').rsplit_once('/').unwrap_or_default().0;
        for parent in parents.split('/').filter(|parent| !parent.is_empty()) {
            group.path = join(&group.path, parent);
            let own = self.container.attrs(&group.path)?.unwrap_or_default();
            group.charge = Arc::new(self.store.ledger().hold(group.charge.bytes() + own.bytes())?);
            Arc::make_mut(&mut group.attrs).map.extend(own.map);
        }
        Ok(group)
    }

    /// The name at the end of such a path.
    pub fn name_in(path: &str) -> &str {
        path.trim_matches('/').rsplit('/').next().unwrap_or_default()
    }

    pub fn names(&self) -> Result<Option<Vec<String>>> {
        let relative = |path: String| path[self.path.len()..].trim_start_matches('/').to_owned();
        let Some(mut paths) = self.container.paths(&self.path)? else { return Ok(None) };
        paths.sort();
        Ok(Some(paths.into_iter().map(relative).collect()))
    }

    /// Every header that costs no request and can be understood.
    pub fn catalogued_headers(&self) -> Vec<Header> {
        let names = self.container.is_catalogued().then(|| self.names().ok()?).flatten();
        let own = names.iter().flatten().filter(|name| !name.contains('/'));
        own.filter_map(|name| self.header(name).ok()?).collect()
    }

    /// Looks in this group and then in those above it, as NetCDF and xarray do for coordinates.
    fn look_up<T>(&self, name: &str, get: impl Fn(&str) -> Result<Option<T>>) -> Result<Option<T>> {
        if name.is_empty() || name.split('/').any(|part| matches!(part, "." | "..")) {
            return Ok(None);
        }
        let mut group = self.path.as_str();
        loop {
            let path = join(group, name);
            let found = get(&path).map_err(|error| error.within(self.store.describe(&path)))?;
            if found.is_some() || group.is_empty() {
                return Ok(found);
            }
            group = group.rsplit_once('/').map_or("", |(parent, _)| parent);
        }
    }

    pub fn header(&self, name: &str) -> Result<Option<Header>> {
        self.look_up(name, |path| self.container.header(path))
    }

    pub fn find(&self, name: &str) -> Result<Option<Array>> {
        self.look_up(name, |path| self.container.array(path))
    }

    pub fn array(&self, name: &str) -> Result<Array> {
        self.find(name)?.ok_or_else(|| match self.names().ok().flatten() {
            Some(names) => {
                invalid!("{self} has no variable `{name}`; it has: {}", names.join(", "))
            }
            None => invalid!(
                "{self} has no variable `{name}`, and its server cannot list those that it has"
            ),
        })
    }

    pub fn staleness(&self, name: &str) -> Option<String> {
        self.container.staleness(&join(&self.path, name))
    }
}
