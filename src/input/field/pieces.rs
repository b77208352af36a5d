//! Fields that arrive in pieces, in any order, as the messages of GRIB do.
//!
//! No piece says how many others there are. So a step is whole when it has all the members and
//! levels that any time, any variable beside it, or the store shows.

use super::half_levels::Taken;
use super::joined::{Field, FieldFile};
use crate::error::Result;
use crate::input::cf::{Coordinate, LevelType};

/// The members and the levels of a field.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Extent {
    pub members: Vec<f64>,
    /// Of a field that is taken between its half levels, the levels that those enclose.
    pub levels: Vec<f64>,
    level_type: Option<LevelType>,
}

impl Extent {
    pub fn of(file: &FieldFile, taken: Taken) -> Result<Self> {
        let read = |dim: &str| {
            let own = file.array.axis(dim).map(|_| file.read_coordinate(dim)).transpose()?;
            Ok::<_, crate::Error>(own.flatten().filter(|own| own.dtype.is_numeric()))
        };
        let (members, levels) = (read("member")?, read("level")?);
        let mut level_type = levels.as_ref().and_then(|own| LevelType::of(&own.header.attrs));
        let [members, mut levels] =
            [members, levels].map(|own| own.as_ref().map_or(Vec::new(), Coordinate::numbers));
        if taken != Taken::AsIs && level_type == Some(LevelType::Half) {
            let (first, last) = (levels[0], levels[levels.len() - 1]);
            let between = (0..crate::input::cf::MAX_LEVELS).map(|at| first + at as f64);
            levels = between.take_while(|&level| level < last.max(first + 1.0)).collect();
            level_type = Some(LevelType::Model);
        }
        Ok(Self { members, levels, level_type })
    }

    /// Whether the two should have the same levels. A single one, such as 850 hPa, goes with any
    /// others, unless it is one of them.
    fn shares_levels_with(&self, other: &Self) -> bool {
        let are_related = self.level_type.as_ref().is_some_and(LevelType::is_numbered)
            || self.levels.iter().any(|level| other.levels.contains(level))
            || self.levels.len().min(other.levels.len()) > 1;
        self.level_type.is_some() && self.level_type == other.level_type && are_related
    }
}

impl FieldFile {
    /// If it comes in pieces, makes room for those that it must have to match the `others`.
    pub fn expect(&mut self, taken: Taken, others: &[Extent]) -> Result<()> {
        if !self.array.is_in_pieces() {
            return Ok(());
        }
        let own = Extent::of(self, taken)?;
        let members = others.iter().flat_map(|other| other.members.iter().copied());
        let members: Vec<_> = members.filter(|_| !self.is_known_constant()).collect();
        let related = others.iter().chain([&own]).filter(|other| own.shares_levels_with(other));
        let mut levels: Vec<_> = related.flat_map(|other| other.levels.iter().copied()).collect();
        if own.level_type != Extent::of(self, Taken::AsIs)?.level_type {
            levels.extend(levels.clone().iter().map(|level| level + 1.0));
        }
        if let Some(wider) = self.group.widened(&members, &levels) {
            *self = Self::new(wider.clone(), wider.array(&self.array.name)?)?;
        }
        Ok(())
    }
}

impl Field {
    pub fn is_in_pieces(&self) -> bool {
        self.files[0].array.is_in_pieces()
    }

    /// Describes the first piece that has not come, of so many levels from a position on.
    pub fn lacking(&self, position: Vec<usize>, n_levels: usize) -> Option<String> {
        let (file, start) = self.is_in_pieces().then(|| self.locate(position))?;
        let mut region: Vec<_> = start.iter().map(|&at| at..at + 1).collect();
        if let Some(axis) = self.axes.vertical {
            region[axis].end = start[axis] + n_levels;
        }
        let array = &self.files[file].array;
        let index = array.chunks_in(&region).find(|index| !array.exists(index).unwrap_or(false))?;
        Some(array.describe_chunk(&index))
    }

    /// Those that one of its own steps is read from.
    pub fn levels_in_step(&self) -> usize {
        self.axes.n_levels() + usize::from(self.is_halved)
    }

    /// [`Self::lacking`] for one of its own steps.
    pub fn lacking_in(&self, step: usize) -> Option<String> {
        let position = self.is_in_pieces().then(|| self.axes.position(step))?;
        self.lacking(position, self.levels_in_step())
    }
}
