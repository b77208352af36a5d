//! What a dimension or a coordinate stands for, by its name and its attributes.

use super::time::{Clock, has_date_units};
use super::units;
use crate::store::Attributes;

const CELLS: &[&str] =
    &["ncells", "cell", "cells", "ncell", "values", "n_face", "nface", "face", "nmesh2_face"];
pub(super) const NOT_CELLS: &[&str] = &[
    "edge",
    "edges",
    "nedges",
    "n_edge",
    "vertex",
    "vertices",
    "nvertices",
    "nverts",
    "node",
    "n_node",
];
const TIMES: &[&str] = &["time", "valid_time"];
const LEVELS: &[&str] = &[
    "height",
    "lev",
    "level",
    "levels",
    "nlev",
    "plev",
    "mlev",
    "depth",
    "alt",
    "altitude",
    "z",
    "layer",
    "pressure",
    "generalverticallayer",
    "generalvertical",
    "isobaricinhpa",
    "hybrid",
    "level_full",
    "level_half",
    "fulllevel",
    "halflevel",
    "nvertlevels",
    "nvertlevelsp1",
    "nz",
    "nz1",
];
const LEAD_TIMES: &[&str] =
    &["step", "lead", "lead_time", "leadtime", "forecast_period", "prediction_timedelta"];
const MEMBERS: &[&str] = &[
    "member",
    "members",
    "ensemble",
    "ensemble_member",
    "ens",
    "number",
    "realization",
    "member_id",
    "eps",
];
const STARTS: &[&str] = &[
    "init",
    "init_time",
    "initial_time",
    "reftime",
    "ref_time",
    "reference_time",
    "forecast_reference_time",
    "base_time",
    "base_datetime",
];
const VERTICAL_STANDARD_NAMES: &[&str] =
    &["height", "depth", "altitude", "air_pressure", "model_level_number"];

/// A dimension's name without a suffix such as `_2`, which ICON adds file by file.
pub(crate) fn stem(name: &str) -> &str {
    name.rsplit_once('_')
        .filter(|(_, suffix)| suffix.parse::<u32>().is_ok())
        .map_or(name, |(stem, _)| stem)
}

pub(super) fn is_among(name: &str, names: &[&str]) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(stem(name)))
}

pub(crate) fn is_cell_dim(name: &str) -> bool {
    is_among(name, CELLS)
}

pub(crate) fn is_time(name: &str, attrs: &Attributes) -> bool {
    is_among(name, TIMES)
        || attrs.text("axis").is_some_and(|axis| axis.eq_ignore_ascii_case("t"))
        || attrs.text("standard_name") == Some("time")
        || has_date_units(attrs)
}

pub(crate) fn is_vertical(name: &str, attrs: &Attributes) -> bool {
    let standard_name = attrs.text("standard_name").unwrap_or_default();
    is_among(name, LEVELS)
        || attrs.text("axis").is_some_and(|axis| axis.eq_ignore_ascii_case("z"))
        || attrs.text("positive").is_some()
        || attrs.text("units").is_some_and(units::is_pressure)
        || VERTICAL_STANDARD_NAMES.contains(&standard_name)
        || (standard_name.ends_with("_coordinate") && standard_name.starts_with(['a', 'o']))
}

pub(crate) fn names_start(name: &str, attrs: &Attributes) -> bool {
    is_among(name, STARTS) || attrs.text("standard_name") == Some("forecast_reference_time")
}

pub(crate) fn names_lead_time(name: &str, attrs: &Attributes) -> bool {
    is_among(name, LEAD_TIMES) || attrs.text("standard_name") == Some("forecast_period")
}

/// Any duration may be one.
pub(super) fn is_lead_time(name: &str, attrs: &Attributes) -> bool {
    names_lead_time(name, attrs) || Clock::of(attrs).is_some_and(|clock| clock.is_duration())
}

pub(crate) fn is_member(name: &str, attrs: &Attributes) -> bool {
    is_among(name, MEMBERS)
        || attrs.text("axis") == Some("E")
        || attrs.text("standard_name") == Some("realization")
}

pub(crate) fn is_independent(name: &str, attrs: &Attributes) -> bool {
    [is_member, names_start, is_time, is_lead_time].iter().any(|is| is(name, attrs))
}

pub(super) fn is_geographic(name: &str) -> bool {
    is_among(name, &["lon", "lat", "longitude", "latitude", "rlon", "rlat"])
}

/// The kind of level that the coordinate of a GRIB variable states.
#[derive(Clone, PartialEq)]
pub(crate) enum LevelType {
    /// ICON's full level k lies between its half levels k and k + 1.
    Model,
    Half,
    Other(String),
}

impl LevelType {
    pub const ATTRIBUTE: &str = "level_type";

    pub fn of(attrs: &Attributes) -> Option<Self> {
        let word = attrs.text(Self::ATTRIBUTE)?;
        let known = [Self::Model, Self::Half].into_iter().find(|known| known.word() == word);
        Some(known.unwrap_or_else(|| Self::Other(word.to_owned())))
    }

    pub fn word(&self) -> &str {
        match self {
            Self::Model => "model",
            Self::Half => "half",
            Self::Other(word) => word,
        }
    }

    pub fn is_numbered(&self) -> bool {
        matches!(self, Self::Model | Self::Half) || self.word() == "hybrid"
    }
}
