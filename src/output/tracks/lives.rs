//! The table `tracks`, each part of which owns a fixed range of numbers.

use std::collections::BTreeSet;

use super::tables::{File, Tables, counts, floats};
use crate::error::Result;
use crate::output::table::parquet::{Cells, Column};
use crate::track::{Book, End, Origin, Track};

pub(super) const TRACKS: &str = "tracks";
/// Few enough that a night rewrites little besides its own tracks.
pub(super) const IN_PART: u64 = 1 << 14;
const ORIGINS: [Origin; 3] = [Origin::Unknown, Origin::Birth, Origin::Split];
const FATES: [End; 3] = [End::Unknown, End::Death, End::Merge];

fn part_of(number: u64) -> u64 {
    number.saturating_sub(1) / IN_PART
}

fn key(part: u64) -> String {
    format!("{TRACKS}/part-{part:08}.parquet")
}

/// The parts of a table with so many tracks.
pub(super) fn n_parts(count: u64) -> u64 {
    part_of(count) + 1
}

/// Their keys.
pub(super) fn keys(count: u64) -> impl Iterator<Item = String> {
    (0..n_parts(count)).map(key)
}

/// All but those that follow from the times.
fn columns(tables: &Tables, tracks: &[Track]) -> Vec<Column> {
    let of = |pick: fn(&Track) -> u64| tracks.iter().map(|track| pick(track) as i64).collect();
    let words = |name, pick: fn(&Track) -> u8, words| {
        Column::plain(name, Cells::Word(tracks.iter().map(pick).collect(), words))
    };
    let mut columns = counts(
        [
            "track",
            "family",
            "first_step",
            "last_step",
            "n_steps",
            "max_cells",
            "parent",
            "successor",
        ],
        [
            of(|track| track.number),
            of(|track| track.family),
            of(|track| track.first_step as u64),
            of(|track| track.last_step as u64),
            of(|track| track.n_steps),
            of(|track| track.max_cells),
            of(|track| track.parent),
            of(|track| track.successor),
        ],
    );
    columns.insert(6, words("origin", |track| track.origin as u8, &["unknown", "birth", "split"]));
    columns.insert(8, words("fate", |track| track.fate as u8, &["unknown", "death", "merge"]));
    let distances = || floats("distance", "m", tracks.iter().map(|track| track.distance).collect());
    columns.extend(tables.has_grid().then(distances));
    columns
}

pub(super) fn encode(tables: &Tables, part: u64, tracks: &[Track]) -> Result<File> {
    let mut columns = columns(tables, tracks);
    // New columns come last, so that the others keep their places.
    let durations = tracks.iter().map(|track| tables.duration(track)).collect();
    columns
        .insert(columns.len() - usize::from(tables.has_grid()), floats("duration", "s", durations));
    let speeds = || tracks.iter().map(|track| track.distance / tables.duration(track)).collect();
    columns.extend(tables.has_grid().then(|| floats("speed", "m s-1", speeds())));
    if let Some(times) = tables.time {
        let column = |name: &str, pick: fn(&Track) -> usize| Column {
            name: name.to_owned(),
            ..times.at(tracks.iter().map(pick))
        };
        columns.splice(
            4..4,
            [column("start", |track| track.first_step), column("end", |track| track.last_step)],
        );
    }
    tables.encode(key(part), &columns)
}

/// One part of a table with `count` tracks.
fn read(tables: &Tables, count: u64, part: u64) -> Result<Vec<Track>> {
    let numbers = part * IN_PART + 1..count.min((part + 1) * IN_PART) + 1;
    if numbers.is_empty() {
        return Ok(Vec::new());
    }
    let columns = tables.load(&key(part), &columns(tables, &[]))?;
    let track = |(row, number): (usize, u64)| {
        let count = |at: usize| columns[at].cells.integers().get(row).map(|&value| value as u64);
        let word = |at: usize| match &columns[at].cells {
            Cells::Word(words, _) => words.get(row).map(|&word| usize::from(word)),
            _ => None,
        };
        let step = |at: usize| {
            count(at)
                .map(|step| step as usize)
                .filter(|&step| step < tables.labels.field.axes.n_steps())
        };
        Some(Track {
            number: count(0).filter(|&own| own == number)?,
            family: count(1)?,
            first_step: step(2)?,
            last_step: step(3)?,
            n_steps: count(4)?,
            max_cells: count(5)?,
            origin: ORIGINS[word(6)?],
            parent: count(7)?,
            fate: FATES[word(8)?],
            successor: count(9)?,
            distance: *columns.get(10).map_or(Some(&0.0), |own| own.cells.floats().get(row))?,
        })
    };
    let is_whole = columns[0].cells.integers().len() as u64 == numbers.end - numbers.start;
    let tracks = numbers.enumerate().map(track).collect::<Option<_>>().filter(|_| is_whole);
    tracks.ok_or_else(|| tables.damaged(&key(part), "it has other tracks than it should"))
}

/// Those of the `count` tracks that have these rising numbers.
pub(super) fn find(tables: &Tables, count: u64, numbers: &[u64]) -> Result<Vec<Track>> {
    let mut found = Vec::new();
    for numbers in numbers.chunk_by(|&a, &b| part_of(a) == part_of(b)) {
        let part = read(tables, count, part_of(numbers[0]))?;
        found.extend(
            numbers.iter().filter_map(|number| part.get(((number - 1) % IN_PART) as usize)),
        );
    }
    Ok(found)
}

/// The parts that may differ from the book. A family has no member before the track that names it.
pub(super) fn touched_by(book: &Book) -> Vec<u64> {
    let mut parts: BTreeSet<u64> = book
        .tracks
        .chunk_by(|a, b| part_of(a.number) == part_of(b.number))
        .map(|same| part_of(same[0].number))
        .collect();
    parts.extend(
        book.lowest_joined().into_iter().flat_map(|family| part_of(family)..=part_of(book.count)),
    );
    parts.into_iter().collect()
}

/// A part of a table with `count` tracks, brought up to the book. `None` if it is so already.
pub(super) fn updated(tables: &Tables, count: u64, part: u64, book: &Book) -> Result<Option<File>> {
    let [first, end] = [part, part + 1]
        .map(|part| book.tracks.partition_point(|track| part_of(track.number) < part));
    let stored = read(tables, count, part)?;
    let mut tracks = stored.clone();
    for &track in &book.tracks[first..end] {
        match tracks.get_mut(((track.number - 1) % IN_PART) as usize) {
            Some(old) => *old = track,
            None => tracks.push(track),
        }
    }
    for track in &mut tracks {
        track.family = book.family(track.family);
    }
    (tracks != stored).then(|| encode(tables, part, &tracks)).transpose()
}
