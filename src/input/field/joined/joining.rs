//! Puts several inputs in time order, and checks that they belong together.

use std::cmp::Ordering;

use super::file::FieldFile;
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{Axes, Coordinate, Meaning, check_reference_date, is_time, is_vertical};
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

pub(crate) fn promote_scalar_time(files: &mut [FieldFile]) -> Result<()> {
    let mut candidates = Vec::new();
    for name in files[0].auxiliary_names() {
        if files[0]
            .group
            .header(&name)?
            .is_some_and(|header| header.dims.is_empty() && is_time(&name, &header.attrs))
        {
            // The time at which a forecast started is the same in all its files.
            let pair = files[0].read_coordinate(&name)?.zip(files[1].read_coordinate(&name)?);
            candidates.push((
                pair.is_none_or(|(a, b)| a.means_the_same_as(&b)),
                name != "time",
                name,
            ));
        }
    }
    let (.., name) = candidates.into_iter().min().ok_or_else(|| no_time(&files[0]))?;
    for file in files {
        promote(file, &name);
    }
    Ok(())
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
    let fixed = |file: &FieldFile| -> Result<Vec<Option<Coordinate>>> {
        let others = (0..axes.dims.len()).filter(|&axis| axis != time && axis != axes.cell);
        let mut fixed: Vec<_> =
            others.map(|axis| file.read_coordinate(&axes.dims[axis])).collect::<Result<_>>()?;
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
            Some(name) => Err(differ(format!("their grid or levels: the coordinate `{name}`"))),
            None => Ok(()),
        }
    };
    FieldFile::map(&files[1..], check).map(drop)
}

pub(crate) fn order_in_time(
    files: &[FieldFile],
    dim: &str,
    choice: Option<RepeatedTimes>,
) -> Result<Timeline> {
    let coordinates =
        FieldFile::map(files, |file| file.read_coordinate(dim)?.ok_or_else(|| no_time(file)))?;
    let mut times = Vec::new();
    for (file, coordinate) in coordinates.iter().enumerate() {
        check_reference_date(&coordinate.header.attrs)
            .map_err(|error| error.within(format_args!("`{dim}` in {}", files[file].group)))?;
        require!(
            coordinate.compares_with(&coordinates[0]),
            "{} and {} count time in calendars or units that cannot be compared; convert them to \
             one",
            files[0].group,
            files[file].group
        );
        for (at, meaning) in coordinate.meanings().into_iter().enumerate() {
            require!(
                meaning != Meaning::Missing,
                "time {at} of {} is missing; leave the file out until it is written",
                files[file].group
            );
            let comparable = if let Meaning::Integer(value) = meaning {
                Meaning::Float(value as f64)
            } else {
                meaning
            };
            times.push((comparable, file, at));
        }
    }
    times.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(Ordering::Equal));
    // Each file's first and last time, by their ranks among all times.
    let mut spans = vec![(usize::MAX, 0); files.len()];
    for (rank, same) in times.chunk_by(|a, b| a.0 == b.0).enumerate() {
        for &(_, file, _) in same {
            spans[file] = (spans[file].0.min(rank), rank);
        }
    }
    let mut timeline = Timeline::default();
    for same in times.chunk_by_mut(|a, b| a.0 == b.0) {
        same.sort_by_key(|&(_, file, _)| spans[file]);
        if choice == Some(RepeatedTimes::Last) {
            same.reverse();
        }
        if let [(time, a, _), (_, b, _), ..] = &*same {
            let remedy = match choice {
                _ if a == b => "drop one, as with drop_duplicates in xarray",
                _ if spans[*a] == spans[*b] => {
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
                coordinates[*a].show(time),
                files[*a].group,
                files[*b].group
            );
            timeline.repeated.push(timeline.places.len());
        }
        timeline.places.push((same[0].1, same[0].2));
    }
    Ok(timeline)
}
