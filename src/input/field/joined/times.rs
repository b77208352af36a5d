//! Reads the coordinates that date a field's steps.

use super::{Field, FieldFile};
use crate::error::{Error, Result};
use crate::input::cf::{Axes, Clock, Coordinate, Dating, is_member, names_start};
use crate::store::{Array, Attributes, Header};

/// Names and standard names of what does not change, although it is often written with a time.
const CONSTANTS: &str = "land landmask land_mask landsea_mask land_sea_mask lsm lsmask slm fr_land \
    fr_lake sftlf soiltyp z_ifc z_mc hhl hsurf topography topography_c oro orog orography \
    cell_area areacella land_area_fraction land_binary_mask sea_binary_mask surface_altitude";

/// What cannot be read is left out, and gets its warning where coordinates are copied.
fn if_readable<T>(read: Result<Option<T>>) -> Result<Option<T>> {
    match read {
        Err(Error::Invalid(_) | Error::Damaged { .. }) => Ok(None),
        other => other,
    }
}

impl FieldFile {
    fn headers_of_steps(&self, axes: &Axes) -> Vec<Header> {
        let dims = axes.series_axes().chain(axes.time).map(|axis| axes.dims[axis].clone());
        let headers = dims.chain(self.auxiliary_names()).map(|name| self.group.header(&name));
        headers.filter_map(|header| header.ok()?).filter(|one| axes.are_steps(&one.dims)).collect()
    }

    /// The names of the coordinates of its steps that hold dates or durations.
    pub(super) fn time_names(&self, axes: &Axes) -> Vec<String> {
        let headers = self.headers_of_steps(axes).into_iter();
        headers.filter(|one| Clock::of(&one.attrs).is_some()).map(|one| one.name).collect()
    }

    /// Of this file alone, by the coordinates with these names. `axes` are those of any file.
    pub(super) fn dating(&self, axes: &Axes, names: &[String]) -> Result<(Dating, Axes)> {
        let read = |name: &String| if_readable(self.read_coordinate(name)).transpose();
        let coordinates = names.iter().filter_map(read).collect::<Result<Vec<_>>>()?;
        let axes = Axes { shape: self.array.shape.clone(), ..axes.clone() };
        Ok((Dating::new(&axes, &coordinates), axes))
    }

    /// The array that an attribute of a time coordinate names, in that coordinate's units.
    fn bounds(&self, time: &str, attribute: &str) -> Result<Option<Array>> {
        let Some(times) = self.coordinate(time)? else { return Ok(None) };
        let named = times.attrs.text(attribute).map(|name| self.group.find(name));
        let Some(mut bounds) = named.transpose()?.flatten() else { return Ok(None) };
        if self.promoted.as_deref() == Some(time) {
            bounds = bounds.repeated(0, time, 1);
        }
        for name in ["units", "calendar"] {
            if let Some(value) = times.attrs.map.get(name) {
                bounds.header.attrs.map.entry(name).or_insert(value.clone());
            }
        }
        let fits = bounds.dims.starts_with(&times.dims)
            && bounds.shape == [&times.shape[..], &[2]].concat()
            && Clock::of(&bounds.attrs).is_some();
        Ok(fits.then_some(bounds))
    }

    fn cell_methods(&self) -> &str {
        self.array.attrs.text("cell_methods").unwrap_or_default()
    }

    /// Whether it says that its times stand for those of many years or days, as in CF 7.4.
    pub fn is_climatology(&self, axes: &Axes) -> bool {
        let Some(axis) = axes.time else { return false };
        let times = self.group.header(&axes.dims[axis]).ok().flatten();
        times.is_some_and(|times| times.attrs.text("climatology").is_some())
            || ["over years", "over days"].iter().any(|words| self.cell_methods().contains(words))
    }

    /// Whether it says that it is summed over time.
    pub fn is_sum(&self) -> bool {
        self.cell_methods().contains("time: sum")
            || self.array.attrs.text("GRIB_stepType") == Some("accum")
    }

    /// Whether its name says that it does not change.
    pub fn is_known_constant(&self) -> bool {
        let names = [Some(self.array.name.as_str()), self.array.attrs.text("standard_name")];
        let is_it = |name| CONSTANTS.split(' ').any(|known| known.eq_ignore_ascii_case(name));
        names.into_iter().flatten().any(is_it)
    }

    /// The dimension or scalar coordinate that tells the members of an ensemble apart.
    pub fn member_name(&self, axes: &Axes) -> Option<String> {
        let is_it = |one: &Header| {
            is_member(&one.name, &one.attrs) && one.dims.iter().all(|dim| *dim == one.name)
        };
        let mut dims = axes.series_axes().map(|axis| &axes.dims[axis]);
        let unlabelled = dims.find(|dim| is_member(dim, &Attributes::default())).cloned();
        unlabelled.or(self.headers_of_steps(axes).into_iter().find(is_it).map(|one| one.name))
    }
}

impl Field {
    pub fn dating(&self) -> Result<&Dating> {
        if let Some(dating) = self.dating.get() {
            return Ok(dating);
        }
        let read = |name: &String| {
            let own = self.coordinate(name);
            if self.axes.dims.contains(name) { own } else { if_readable(own) }
        };
        let names = self.files[0].time_names(&self.axes);
        let all = self.files[0].group.store.map(&names, read)?;
        let mut coordinates: Vec<_> = all.into_iter().flatten().collect();
        self.add_bounds(&mut coordinates)?;
        Ok(self.dating.get_or_init(|| Dating::new(&self.axes, &coordinates)))
    }

    /// In [`Self::dating`], a time whose input is gone has a stand-in.
    pub fn dating_with_gone_times(&self) -> Result<&Dating> {
        self.recalled.as_ref().map_or_else(|| self.dating(), Ok)
    }

    /// The bounds that an attribute of a time coordinate names, if all files have them.
    pub fn bounds(&self, time: &str, attribute: &str) -> Result<Option<Coordinate>> {
        if_readable(self.joined(time, |file| file.bounds(time, attribute)))
    }

    /// Adds the bounds of the times among these, unless the field holds values of an instant.
    pub(super) fn add_bounds(&self, coordinates: &mut Vec<Coordinate>) -> Result<()> {
        for at in 0..coordinates.len() {
            let Header { name, attrs, dims, .. } = &coordinates[at].header;
            let is_time = coordinates[at].clock().is_some_and(|clock| !clock.is_duration())
                && self.axes.are_steps(dims)
                && !names_start(name, attrs);
            let methods: Vec<_> = self.files[0].cell_methods().split(':').map(str::trim).collect();
            let is_point = methods.windows(2).any(|pair| {
                (pair[0].ends_with(name) || pair[0].ends_with("time"))
                    && pair[1].starts_with("point")
            });
            if is_time
                && !is_point
                && let Some(bounds) = self.bounds(name, "bounds")?
                && bounds.header.dims.len() == dims.len() + 1
            {
                let name = bounds.header.name.clone();
                coordinates[at].header.attrs.map.insert("bounds".to_owned(), name.into());
                coordinates.push(bounds);
            }
        }
        Ok(())
    }
}
