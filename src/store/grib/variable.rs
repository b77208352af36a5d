//! The messages of one variable, as chunks along time, member and level.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::files::{File, Files};
use super::heading::{Grid, Heading, show_date};
use super::levels::LevelType;
use super::names::Quantity;
use super::sections::Message;
use super::unpack::unpack;
use crate::error::{Error, Result, invalid};
use crate::mesh::mix;
use crate::store::array::{Chunk, ChunkSource, Fetched};
use crate::store::values::Values;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub file: u32,
    pub message: u32,
}

impl Place {
    pub fn in_(self, files: &Files) -> (&File, &Message) {
        let file = &files.all[self.file as usize];
        (file, &file.messages[self.message as usize])
    }

    fn describe(self, files: &Files) -> String {
        let (file, message) = self.in_(files);
        format!("the message at byte {} of {file}", message.offset)
    }
}

/// The indices of a time, a member and a level.
type Key = [u32; 3];

#[derive(Clone)]
pub(super) struct Variable {
    pub files: Arc<Files>,
    pub name: String,
    pub quantity: Quantity,
    pub grid: Grid,
    /// The start of a forecast and the valid time. All three rise.
    pub times: Vec<(i64, i64)>,
    /// Empty if it has no such dimension.
    pub members: Vec<f64>,
    pub levels: Vec<f64>,
    /// Rising. A field that has come whole is not listed as cut short too.
    chunks: Vec<(Key, Place)>,
}

fn rising(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.dedup();
    values
}

/// The one grid of those that can be read.
fn grid_of(files: &Files, name: &str, places: &[Place]) -> Result<Grid> {
    let grid = |place: &Place| place.in_(files).1.heading.grid;
    let first = places.iter().find(|place| grid(place).is_ok()).unwrap_or(&places[0]);
    let own = grid(first).map_err(|why| invalid!("`{name}` in {} {why}", first.in_(files).0))?;
    let is_other = |place: &Place| Some((*place, grid(place).ok().filter(|&other| other != own)?));
    match places.iter().find_map(is_other) {
        Some((place, other)) => Err(invalid!(
            "`{name}` is on two grids: in {} ({own}) and in {} ({other}); name the files of one",
            first.in_(files).0,
            place.in_(files).0
        )),
        None => Ok(own),
    }
}

impl Variable {
    pub fn new(
        files: &Arc<Files>,
        name: &str,
        quantity: Quantity,
        places: &[Place],
    ) -> Result<Self> {
        let grid = grid_of(files, name, places)?;
        let heading = |place: &Place| &place.in_(files).1.heading;
        let places = || places.iter().filter(|place| heading(place).grid.is_ok());
        let headings = || places().map(heading);
        let times: BTreeSet<_> = headings().map(|own| (own.start, own.valid)).collect();
        let is_ensemble = headings().any(|own| own.member.is_some());
        let members = headings().filter(|_| is_ensemble).map(|own| own.member.unwrap_or(0).into());
        let levels = headings().filter(|_| quantity.has_levels);
        let mut variable = Self {
            files: files.clone(),
            name: name.to_owned(),
            quantity,
            grid,
            times: times.into_iter().collect(),
            members: rising(members),
            levels: rising(levels.filter_map(|own| LevelType::level(&own.surfaces))),
            chunks: places().map(|&place| ([0; 3], place)).collect(),
        };
        variable.sort_chunks();
        variable.check_messages().map(|()| variable)
    }

    /// The same with more members or levels, whose messages have not come.
    pub fn widened(&self, members: &[f64], levels: &[f64]) -> Self {
        let mut wider = self.clone();
        // Where the deterministic run is one of the members, it does not stand for the others.
        if self.members.is_empty() && members.contains(&0.0) {
            wider.members.push(0.0);
        }
        for (own, more) in [(&mut wider.members, members), (&mut wider.levels, levels)] {
            if !own.is_empty() {
                *own = rising(own.iter().chain(more).copied());
            }
        }
        wider.sort_chunks();
        wider
    }

    fn key(&self, heading: &Heading) -> Key {
        let among = |all: &[f64], own: f64| all.partition_point(|&other| other < own);
        [
            self.times.partition_point(|&other| other < (heading.start, heading.valid)),
            among(&self.members, heading.member.unwrap_or(0).into()),
            among(&self.levels, LevelType::level(&heading.surfaces).unwrap_or(0.0)),
        ]
        .map(|index| index as u32)
    }

    fn is_whole(&self, place: Place) -> bool {
        !place.in_(&self.files).0.is_cut_short
    }

    fn sort_chunks(&mut self) {
        let keyed =
            |&(_, place): &(Key, Place)| (self.key(&place.in_(&self.files).1.heading), place);
        let mut chunks: Vec<_> = self.chunks.iter().map(keyed).collect();
        chunks.sort_unstable_by_key(|&(key, place)| (key, !self.is_whole(place), place));
        chunks.dedup_by(|later, earlier| later.0 == earlier.0 && !self.is_whole(later.1));
        self.chunks = chunks;
    }

    fn check_messages(&self) -> Result<()> {
        let message = |place: Place| place.in_(&self.files).1;
        for &(_, place) in &self.chunks {
            if let Some(why) = message(place).packed.as_ref().and_then(|packed| packed.unsupported)
            {
                return Err(invalid!("`{}` in {} {why}", self.name, place.in_(&self.files).0));
            }
        }
        let looks = |place: Place| {
            let Message { heading, packed, .. } = message(place);
            let sizes = packed.as_ref().map(|packed| {
                (
                    packed.checksum,
                    packed.sections.clone().map(|section| section.end - section.start),
                )
            });
            (heading.lead, heading.surfaces.map(|own| own.and_then(|own| own.value)), sizes)
        };
        let differ = |pair: &&[(Key, Place)]| {
            let [a, b] = [pair[0], pair[1]].map(|own| looks(own.1));
            pair[0].0 == pair[1].0
                && (a.0 != b.0 || a.2 != b.2 || self.quantity.has_levels && a.1 != b.1)
        };
        self.chunks
            .windows(2)
            .find(differ)
            .map_or(Ok(()), |pair| Err(self.conflict(pair[0], pair[1].1)))
    }

    fn conflict(&self, (key, first): (Key, Place), second: Place) -> Error {
        invalid!(
            "{} and {} differ, but both hold {}; remove one",
            first.describe(&self.files),
            second.describe(&self.files),
            self.describe_field(key)
        )
    }

    fn describe_field(&self, [time, member, level]: Key) -> String {
        let (start, valid) = self.times[time as usize];
        let member = self.members.get(member as usize).map(|own| format!(", member {own}"));
        let level = self.levels.get(level as usize).map(|own| format!(", level {own}"));
        let [member, level] = [member, level].map(Option::unwrap_or_default);
        let [start, valid] = [start, valid].map(show_date);
        format!("`{}` at {valid} of the forecast from {start}{member}{level}", self.name)
    }

    fn key_of(&self, index: &[usize]) -> Key {
        let mut along = index.iter().map(|&at| at as u32);
        let has = [true, !self.members.is_empty(), !self.levels.is_empty()];
        has.map(|has| if has { along.next().unwrap_or(0) } else { 0 })
    }

    /// All are whole, or there is one that is cut short.
    fn messages_at(&self, index: &[usize]) -> &[(Key, Place)] {
        let key = self.key_of(index);
        let later = &self.chunks[self.chunks.partition_point(|own| own.0 < key)..];
        &later[..later.iter().take_while(|own| own.0 == key).count()]
    }

    fn version_of(&self, messages: &[(Key, Place)]) -> u64 {
        let whole = messages.iter().filter(|own| self.is_whole(own.1));
        let whole = whole.map(|own| own.1.in_(&self.files));
        let versions = whole.map(|(file, message)| mix(file.stamp.version ^ message.offset).max(1));
        versions.reduce(|a, b| a.wrapping_add(b).max(1)).unwrap_or(0)
    }

    /// The fields that have come whole.
    pub fn n_fields(&self) -> usize {
        let fields = self.chunks.chunk_by(|a, b| a.0 == b.0);
        fields.filter(|messages| self.is_whole(messages[0].1)).count()
    }

    pub fn is_far(&self) -> bool {
        self.chunks.iter().any(|own| own.1.in_(&self.files).0.is_far)
    }
}

/// A chunk of one value along all but the last of so many axes.
pub(super) fn chunk_of(values: Vec<f32>, n_axes: usize, version: u64) -> Chunk {
    let strides = (1..=n_axes).map(|axis| if axis == n_axes { 1 } else { values.len() }).collect();
    Chunk { values: Values::of(values), strides, is_absent: false, version }
}

impl ChunkSource for Variable {
    fn describe(&self, index: &[usize]) -> String {
        let field = self.describe_field(self.key_of(index));
        match self.messages_at(index).first() {
            Some((_, place)) => format!("of {field} ({})", place.describe(&self.files)),
            None => format!("of {field}"),
        }
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        let messages = self.messages_at(index);
        let Some((first, copies)) = messages.split_first() else { return Ok(Fetched::Absent) };
        let packed = |place: Place| {
            let (file, message) = place.in_(&self.files);
            self.files.packed(file, message)
        };
        let bytes = packed(first.1)?;
        for &(_, copy) in copies {
            if packed(copy)? != bytes {
                return Err(self.conflict(*first, copy));
            }
        }
        Ok(Fetched::Encoded { bytes, version: self.version_of(messages) })
    }

    fn version(&self, index: &[usize]) -> Result<u64> {
        Ok(self.version_of(self.messages_at(index)))
    }

    fn decode(&self, encoded: Bytes, version: u64) -> Result<Chunk, String> {
        let n_axes =
            2 + usize::from(!self.members.is_empty()) + usize::from(!self.levels.is_empty());
        Ok(chunk_of(unpack(&encoded, self.grid.n_cells())?, n_axes, version))
    }

    fn is_in_pieces(&self) -> bool {
        true
    }
}
