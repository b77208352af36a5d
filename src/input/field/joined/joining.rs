//! Puts several inputs in time order, and checks that they belong together.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::file::FieldFile;
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{
    Axes, Clock, Coordinate, Dating, Instant, Meaning, check_reference_date, is_time, is_vertical,
    names_lead_time,
};
use crate::store::Array;

/// Which of several files that hold the same time counts, as after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum RepeatedTimes {
    /// The file that starts earlier.
    First,
    /// The file that starts later.
    Last,
}

/// For each time of a joined field, its file and its index there.
#[derive(Default)]
pub(crate) struct Timeline {
    pub places: Vec<(usize, usize)>,
    /// The times that more than one file holds.
    pub repeated: Vec<usize>,
    /// Whether each time is one that no file holds any more. Its place is then a stand-in. Empty if
    /// there is no such time.
    pub is_gone: Vec<bool>,
}

pub(crate) fn no_time(file: &FieldFile) -> Error {
    invalid!(
        "several inputs are joined in time order, but {} has no time coordinate; pass --time-dim, \
         or label each on its own",
        file.group
    )
}

/// Whether a coordinate differs between some of these files.
fn varies(files: &[FieldFile], name: &str) -> Result<bool> {
    let all = FieldFile::map(files, |file| file.read_coordinate(name))?;
    let mut all = all.iter().flatten();
    Ok(all.next().is_some_and(|first| all.any(|other| !first.means_the_same_as(other))))
}

pub(crate) fn promote_scalar_time(files: &mut [FieldFile]) -> Result<()> {
    let (mut dates, mut lead) = (Vec::new(), None);
    for name in files[0].auxiliary_names() {
        let Some(header) = files[0].group.header(&name)?.filter(|one| one.dims.is_empty()) else {
            continue;
        };
        if is_time(&name, &header.attrs) {
            // The time at which a forecast started is the same in all its files.
            dates.push((!varies(&files[..2], &name)?, name != "time", name));
        } else if names_lead_time(&name, &header.attrs) && varies(files, &name)? {
            lead = Some(name);
        }
    }
    // Where lead times differ, starts do not tell the files apart.
    let valid = dates.iter().map(|date| &date.2).find(|name| *name == Dating::VALID_TIME);
    let name = lead.as_ref().map(|lead| valid.unwrap_or(lead));
    let name = name.or(dates.iter().min().map(|date| &date.2));
    let name = name.ok_or_else(|| no_time(&files[0]))?;
    for file in files {
        promote(file, name);
    }
    Ok(())
}

/// Of a forecast's start and lead time, the one to join along if that is not the time axis.
pub(crate) fn dim_to_join(files: &[FieldFile], axes: &Axes) -> Result<Option<String>> {
    let (names, pair) = (files[0].time_names(axes), &files[..2]);
    let mut others = axes.series_axes().map(|axis| &axes.dims[axis]);
    let Some((time, other)) = axes.time.zip(others.find(|dim| names.contains(dim))) else {
        return Ok(None);
    };
    Ok((!varies(pair, &axes.dims[time])? && varies(pair, other)?).then(|| other.clone()))
}

fn promote(file: &mut FieldFile, name: &str) {
    file.array = file.array.repeated(0, name, 1);
    file.promoted = Some(name.to_owned());
}

/// For a store that goes along `dim`: makes that a dimension of the one file that an archive has
/// left, if it is a scalar coordinate there.
pub(crate) fn promote_lone_time(files: &mut [FieldFile], dim: &str) -> Result<()> {
    if let [file] = files
        && file.auxiliary_names().contains(dim)
        && file.group.header(dim)?.is_some_and(|header| header.dims.is_empty())
    {
        promote(file, dim);
    }
    Ok(())
}

/// Fails unless all files have the same grid, levels and other dimensions.
pub(crate) fn check_agreement(files: &[FieldFile], axes: &Axes, time: usize) -> Result<()> {
    let member = files[0].member_name(axes).filter(|name| !axes.dims.contains(name));
    let fixed = |file: &FieldFile| -> Result<Vec<Option<Coordinate>>> {
        let others = (0..axes.dims.len()).filter(|&axis| axis != time && axis != axes.cell);
        let mut fixed: Vec<_> =
            others.map(|axis| file.read_coordinate(&axes.dims[axis])).collect::<Result<_>>()?;
        fixed.push(member.as_ref().map_or(Ok(None), |name| file.read_coordinate(name))?);
        let is_single_level = |name: &String| {
            file.group.header(name).is_ok_and(|found| {
                found.is_some_and(|header| {
                    header.dims.is_empty() && is_vertical(name, &header.attrs)
                })
            })
        };
        fixed.push(
            file.auxiliary_names()
                .into_iter()
                .find(is_single_level)
                .map(|name| file.read_coordinate(&name))
                .transpose()?
                .flatten(),
        );
        // Without a UUID, the first few cell centres tell grids apart.
        let centres = if file.uuid().is_none() { file.coordinate("clon")? } else { None };
        let sample = |array: Array| {
            Coordinate::read(
                &array,
                &array.shape.iter().map(|&len| 0..len.min(64)).collect::<Vec<_>>(),
            )
        };
        fixed.push(centres.map(sample).transpose()?);
        Ok(fixed)
    };
    let first = &files[0];
    let (expected, uuid) = (fixed(first)?, files.iter().find_map(FieldFile::uuid));
    let check = |file: &FieldFile| {
        let differ = |what: String| {
            invalid!("{} and {} differ in {what}; label them separately", first.group, file.group)
        };
        let same_size =
            |axis: usize| axis == time || file.array.shape[axis] == first.array.shape[axis];
        if file.array.dims != first.array.dims || !(0..axes.dims.len()).all(same_size) {
            return Err(differ(format!(
                "cells or levels: {} against {}",
                first.array.sizes(),
                file.array.sizes()
            )));
        }
        if let Some((ours, theirs)) =
            uuid.as_ref().zip(file.uuid()).filter(|(ours, theirs)| *ours != theirs)
        {
            return Err(differ(format!("their grid: uuidOfHGrid {ours} against {theirs}")));
        }
        if let Some((ours, theirs)) = first
            .array
            .attrs
            .text("units")
            .zip(file.array.attrs.text("units"))
            .filter(|(a, b)| a != b)
        {
            return Err(differ(format!("their units: {ours} against {theirs}")));
        }
        let own = fixed(file)?;
        // The last entry, the cell centres, is optional.
        let conflict = |(at, pair): (usize, (&Option<Coordinate>, &Option<Coordinate>))| match pair
        {
            (Some(ours), Some(theirs)) => {
                (!ours.means_the_same_as(theirs)).then(|| ours.header.name.clone())
            }
            (Some(lone), None) | (None, Some(lone)) => {
                (at + 1 < own.len()).then(|| lone.header.name.clone())
            }
            (None, None) => None,
        };
        match expected.iter().zip(&own).enumerate().find_map(conflict) {
            Some(name) if first.member_name(axes).as_ref() == Some(&name) => {
                Err(differ(format!("their member `{name}`")))
            }
            Some(name) if first.time_names(axes).contains(&name) => {
                Err(differ(format!("`{name}`, while they are joined along `{}`", axes.dims[time])))
            }
            Some(name) => Err(differ(format!("their grid or levels: the coordinate `{name}`"))),
            None => Ok(()),
        }
    };
    FieldFile::map(&files[1..], check).map(drop)
}

/// One time of one file.
struct Held {
    /// That of its forecast, where forecasts are kept apart.
    series: Option<Instant>,
    start: Option<Instant>,
    time: Meaning,
    file: usize,
    at: usize,
}

/// The times of one file: its time coordinate, and what its steps are ordered by.
struct OfFile {
    coordinate: Coordinate,
    clock: Option<Clock>,
    times: Vec<(Option<Instant>, Meaning)>,
}

impl OfFile {
    /// `names` are those of the coordinates that hold times.
    fn read(file: &FieldFile, axes: &Axes, dim: &str, names: &[String]) -> Result<Self> {
        let coordinate = file.read_coordinate(dim)?.ok_or_else(|| no_time(file))?;
        check_reference_date(&coordinate.header.attrs)
            .map_err(|error| error.within(format_args!("`{dim}` in {}", file.group)))?;
        if names.len() > 1
            && let (dating, axes) = file.dating(axes, names)?
            && let Some((keys, valid)) = dating.keys(&axes).zip(dating.valid)
        {
            let times = keys.iter().map(|key| (key.start, key.meaning())).collect();
            return Ok(Self { coordinate, clock: Some(valid.clock), times });
        }
        let comparable = |meaning| match meaning {
            Meaning::Integer(value) => (None, Meaning::Float(value as f64)),
            other => (None, other),
        };
        let times = coordinate.meanings().into_iter().map(comparable).collect();
        Ok(Self { clock: coordinate.clock(), coordinate, times })
    }

    fn compares_with(&self, other: &Self) -> bool {
        self.coordinate.compares_with(&other.coordinate)
            && self.clock.zip(other.clock).is_none_or(|(ours, theirs)| ours.compares_with(&theirs))
    }

    fn show(&self, time: &Meaning) -> String {
        match (time, self.clock) {
            (Meaning::Time(instant), Some(clock)) => clock.show(*instant),
            _ => self.coordinate.show(time),
        }
    }
}

/// By valid time. Forecasts with several lead times stay whole and follow each other, unless there
/// is a `choice` between them.
pub(crate) fn order_in_time(
    files: &[FieldFile],
    axes: &Axes,
    time: usize,
    choice: Option<RepeatedTimes>,
) -> Result<Timeline> {
    let names = files[0].time_names(axes);
    let all = FieldFile::map(files, |file| OfFile::read(file, axes, &axes.dims[time], &names))?;
    let mut times = Vec::new();
    for (file, own) in all.iter().enumerate() {
        require!(
            own.compares_with(&all[0]),
            "{} and {} count time in calendars or units that cannot be compared; convert them to \
             one",
            files[0].group,
            files[file].group
        );
        for (at, (start, time)) in own.times.iter().cloned().enumerate() {
            require!(
                time != Meaning::Missing,
                "time {at} of {} is missing; leave the file out until it is written",
                files[file].group
            );
            times.push(Held { series: None, start, time, file, at });
        }
    }
    let starts: HashSet<_> = times.iter().map(|held| held.start).collect();
    if choice.is_none() && starts.len() < times.len() {
        for held in &mut times {
            held.series = held.start;
        }
    }
    let compare = |a: &Held, b: &Held| (a.series, &a.time).partial_cmp(&(b.series, &b.time));
    let is_same = |a: &Held, b: &Held| compare(a, b) == Some(Ordering::Equal);
    times.sort_by(|a, b| compare(a, b).unwrap_or(Ordering::Equal));
    // Each file's first and last time, by their ranks among all times.
    let mut spans = vec![(usize::MAX, 0); files.len()];
    for (rank, same) in times.chunk_by(is_same).enumerate() {
        for &Held { file, .. } in same {
            spans[file] = (spans[file].0.min(rank), rank);
        }
    }
    let (mut timeline, age) = (Timeline::default(), |held: &Held| (held.start, spans[held.file]));
    for same in times.chunk_by_mut(is_same) {
        same.sort_by_key(age);
        if choice == Some(RepeatedTimes::Last) {
            same.reverse();
        }
        if let [a, b, ..] = &*same {
            let remedy = match choice {
                _ if a.file == b.file && a.start == b.start => {
                    "drop one, as with drop_duplicates in xarray"
                }
                _ if age(a) == age(b) => {
                    "they start and end together, so --repeated-times cannot choose; leave one out"
                }
                None => {
                    "pass --repeated-times first or last to take it from the file that starts \
                     earlier or later"
                }
                Some(_) => "",
            };
            require!(
                remedy.is_empty(),
                "the time {} is repeated: it is in {} and in {}; {remedy}",
                all[a.file].show(&a.time),
                files[a.file].group,
                files[b.file].group
            );
            timeline.repeated.push(timeline.places.len());
        }
        timeline.places.push((same[0].file, same[0].at));
    }
    Ok(timeline)
}
