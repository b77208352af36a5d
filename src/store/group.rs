//! A set of named arrays: a Zarr group, a NetCDF file, GRIB messages, or arrays in memory.

use std::path::PathBuf;
use std::sync::Arc;

use super::array::{Array, Header};
use super::attributes::Attributes;
use super::backend::{Access, ByteRange, Store, archive, for_each_input};
use super::container::{Container, join};
use super::grib::{Files, Grib, is_grib};
use super::netcdf::NetCdf;
use super::zarr::{ZarrGroup, is_denial};
use crate::control::Control;
use crate::error::{Error, Result, invalid};
use crate::resources::Charge;
use crate::text::nearest;

/// What an open group takes besides its attributes.
const GROUP_BYTES: usize = 2 << 10;
/// URLs that end so are first tried as files, which saves requests.
const FILE_ENDINGS: [&str; 10] =
    [".nc", ".nc4", ".cdf", ".zip", ".json", ".grib", ".grib2", ".grb", ".grb2", ".bz2"];

#[derive(Clone)]
pub(crate) struct Group {
    pub store: Store,
    /// The group's own, over those of the groups above it.
    pub attrs: Arc<Attributes>,
    pub format: &'static str,
    container: Arc<dyn Container>,
    path: String,
    /// In place of the store's name, if there are several stores.
    title: Option<Arc<str>>,
    charge: Arc<Charge>,
}

impl std::fmt::Display for Group {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.title {
            Some(title) => out.write_str(title),
            None => out.write_str(&self.store.describe(&self.path)),
        }
    }
}

impl Group {
    /// A group for each input, or one for them all if they are GRIB.
    pub fn open_all(access: &Access, inputs: &[PathBuf], control: &Control) -> Result<Vec<Self>> {
        let (mut groups, mut others) = (Vec::new(), Vec::new());
        for opened in for_each_input(&control.ledger, inputs, |input| {
            let store = control.check().and_then(|()| access.open(input))?;
            match Self::open(&store) {
                Err(error @ (Error::Invalid(_) | Error::NotFound(_))) => Ok(Err((store, error))),
                other => other.map(Ok),
            }
        })? {
            match opened {
                Ok(group) => groups.push(group),
                Err(other) => others.push(other),
            }
        }
        if others.is_empty() {
            return Ok(groups);
        }
        others.sort_by_cached_key(|other| other.0.to_string());
        let (files, first) = (Files::find(&others, control)?, &others[0].0);
        if let Some(group) = groups.first() {
            return Err(invalid!(
                "{first} is GRIB, and {group} is {}; name one of them with --field, or a grid with \
                 --grid",
                group.format
            ));
        }
        let title = Some(files.name.as_str().into());
        Ok(vec![Self { title, ..Self::new(first, "GRIB2", Arc::new(Grib::new(files)))? }])
    }

    pub fn open(store: &Store) -> Result<Self> {
        let name = store.to_string();
        let is_likely_file =
            !store.is_remote() || FILE_ENDINGS.iter().any(|end| name.ends_with(end));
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
                 store, a folder with GRIB files, or the NetCDF files themselves"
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
        if is_grib(&start) {
            return Err(invalid!(
                "{store} is GRIB, which holds neither a grid's cells nor labels; pass a grid file, \
                 or for HEALPix healpix:ZOOM"
            ));
        }
        match NetCdf::open(store, size) {
            Ok(file) => Self::new(store, file.format_name(), Arc::new(file)),
            Err(Error::Damaged { .. }) if !is_netcdf => Err(invalid!(
                "{store} ({size} bytes) is neither a NetCDF file nor a Zarr store nor GRIB nor \
                 references in UTF-8 JSON; unpack it first if it is compressed, other than by zip \
                 or as GRIB by bzip2"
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
        let (store, path) = (store.clone(), String::new());
        Ok(Self { store, attrs, format, container, path, title: None, charge })
    }

    /// The group that holds the array at a path such as `atmosphere/clc`.
    pub fn holder_of(&self, path: &str) -> Result<Self> {
        let mut group = self.clone();
        if let Some(container) = self.container.view_of(path)? {
            return Ok(Self { container, ..group });
        }
        let parents = path.trim_matches('/').rsplit_once('/').unwrap_or_default().0;
        for parent in parents.split('/').filter(|parent| !parent.is_empty()) {
            group.path = join(&group.path, parent);
            let own = self.container.attrs(&group.path)?.unwrap_or_default();
            group.charge = Arc::new(self.store.ledger().hold(group.charge.bytes() + own.bytes())?);
            Arc::make_mut(&mut group.attrs).map.extend(own.map);
        }
        Ok(group)
    }

    /// The holder of an array that comes in pieces, with room for these members and levels too.
    pub fn widened(&self, members: &[f64], levels: &[f64]) -> Option<Self> {
        Some(Self { container: self.container.widened(members, levels)?, ..self.clone() })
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
                let guess = Self::guess([self], name);
                invalid!("{self} has no variable `{name}`{guess}; it has: {}", names.join(", "))
            }
            None => invalid!(
                "{self} has no variable `{name}`, and its server cannot list those that it has"
            ),
        })
    }

    /// What may be meant by a name that none of some groups has, as an aside in a message.
    pub fn guess<'a>(groups: impl IntoIterator<Item = &'a Self>, name: &str) -> String {
        let (mut meant, mut names) = (Vec::new(), Vec::new());
        for group in groups {
            meant.extend(group.container.meant_by(name));
            names.extend(group.names().ok().flatten().unwrap_or_default());
        }
        for near in nearest(name, &names) {
            meant.extend((!meant.contains(near)).then(|| near.clone()));
        }
        if meant.is_empty() {
            String::new()
        } else {
            format!(" (did you mean `{}`?)", meant.join("` or `"))
        }
    }

    pub fn details(&self, name: &str) -> Vec<String> {
        self.container.details(&join(&self.path, name))
    }

    pub fn doubt(&self, name: &str) -> Option<String> {
        self.container.doubt(&join(&self.path, name))
    }
}
