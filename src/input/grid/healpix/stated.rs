//! Reads a HEALPix zoom and order from the attributes of one thing, in any catalogue's spelling.

use serde_json::Value;

use crate::error::{Result, invalid, require};
use crate::mesh::{MAX_ZOOM, Scheme};
use crate::store::Attributes;

pub(super) const REMEDY: &str = "pass --grid healpix:ZOOM for nested order, or healpix:ZOOM:ring";
const ZOOMS: [&str; 5] =
    ["refinement_level", "level", "healpix_level", "healpix_zoom", "resolution"];
const SIDES: [&str; 4] = ["healpix_nside", "nside", "GRIB_Nside", "Nside"];
const ORDERS: [&str; 4] =
    ["healpix_order", "indexing_scheme", "GRIB_orderingConvention", "orderingConvention"];

fn is_ring(order: &str) -> Option<bool> {
    match order.trim().to_lowercase().as_str() {
        "nest" | "nested" => Some(false),
        "ring" => Some(true),
        _ => None,
    }
}

/// Reads `healpix:ZOOM` or `healpix:ZOOM:ORDER`. `None` if the text is meant as a location.
pub(crate) fn parse_scheme(text: &str) -> Result<Option<Scheme>> {
    let mut parts = text.splitn(3, ':').map(str::trim);
    let is_named = parts.next().is_some_and(|name| name.eq_ignore_ascii_case("healpix"));
    let Some(zoom) = parts.next().filter(|_| is_named) else { return Ok(None) };
    let zoom = zoom.parse().ok().filter(|&zoom| zoom <= MAX_ZOOM);
    let (zoom, is_ring) = zoom.zip(is_ring(parts.next().unwrap_or("nested"))).ok_or_else(|| {
        invalid!(
            "`{text}` names no grid; {REMEDY}, with a ZOOM from 0 to {MAX_ZOOM}, which is log2 of \
             nside"
        )
    })?;
    Ok(Some(Scheme { zoom, is_ring }))
}

pub(super) fn names_healpix(attrs: &Attributes) -> bool {
    let says =
        |name: &&str| attrs.text(name).is_some_and(|kind| kind.eq_ignore_ascii_case("healpix"));
    ["grid_mapping_name", "grid_name"].iter().any(says) || attrs.map.contains_key("healpix_nside")
}

/// The members of the attribute `dggs`, if it is about HEALPix. In NetCDF it is text.
pub(super) fn dggs_among(attrs: &Attributes) -> Option<Attributes> {
    let stated = attrs.map.get("dggs")?;
    let parsed: Option<Value> = stated.as_str().and_then(|text| serde_json::from_str(text).ok());
    let dggs = Attributes::of(parsed.as_ref().unwrap_or(stated));
    dggs.text("name").is_some_and(|name| name.eq_ignore_ascii_case("healpix")).then_some(dggs)
}

/// Whether they put the pixels on an ellipsoid that is no sphere.
pub(super) fn is_on_ellipsoid(attrs: &Attributes) -> bool {
    let number = |name: &str| attrs.number(name).ok().flatten();
    let is_flat =
        |[major, minor]: [&str; 2]| number(minor).is_some_and(|own| Some(own) != number(major));
    let is_other = |name: &str| !name.to_lowercase().contains("sphere");
    match attrs.map.get("ellipsoid") {
        Some(Value::String(name)) => is_other(name),
        Some(inner @ Value::Object(_)) => {
            let inner = Attributes::of(inner);
            let is_named = inner.map.len() == 1 && inner.text("name").is_some_and(is_other);
            is_named || is_on_ellipsoid(&inner)
        }
        _ => {
            number("inverse_flattening").is_some_and(|inverse| inverse != 0.0)
                || is_flat(["semi_major_axis", "semi_minor_axis"])
                || is_flat(["semimajor_axis", "semiminor_axis"])
        }
    }
}

/// A scheme, as far as attributes state it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Stated {
    pub zoom: Option<u32>,
    pub is_ring: Option<bool>,
}

impl Stated {
    /// By something that describes a grid.
    pub fn by(attrs: &Attributes) -> Result<Self> {
        let is_ring = attrs.map.get("nest").and_then(Value::as_bool).map(|nest| !nest);
        Self::by_names(attrs, |_| true)?.and(Self { zoom: None, is_ring })
    }

    /// By a field, on which `level` and its like mean other things.
    pub fn by_field(attrs: &Attributes) -> Result<Self> {
        let counts = |name: &str| {
            ["healpix", "GRIB", "Nside", "ordering"].iter().any(|start| name.starts_with(start))
        };
        // The Unified Model's, which names no variable.
        let named = attrs.text("grid_mapping").and_then(|name| name.strip_prefix("healpix_"));
        Self::by_names(attrs, counts)?.and(Self { zoom: None, is_ring: named.and_then(is_ring) })
    }

    fn by_names(attrs: &Attributes, counts: impl Fn(&str) -> bool) -> Result<Self> {
        let mut stated = Self::default();
        for name in ZOOMS.into_iter().chain(SIDES).filter(|name| counts(name)) {
            let Some(number) = attrs.number(name)? else { continue };
            let is_it = |&zoom: &u32| {
                number == f64::from(if SIDES.contains(&name) { 1 << zoom } else { zoom })
            };
            let zoom = (0..=MAX_ZOOM).find(is_it).ok_or_else(|| {
                invalid!(
                    "its {name} is {number}, but nside must be 2 to the power of a zoom from 0 to \
                     {MAX_ZOOM}; correct it"
                )
            })?;
            stated = stated.and(Self { zoom: Some(zoom), is_ring: None })?;
        }
        let orders = ORDERS.into_iter().filter(|name| counts(name));
        for order in orders.filter_map(|name| attrs.text(name)) {
            let is_ring = is_ring(order).ok_or_else(|| {
                invalid!(
                    "its HEALPix order is `{order}`; Cubulus reads nested and ring order at one \
                     zoom"
                )
            })?;
            stated = stated.and(Self { zoom: None, is_ring: Some(is_ring) })?;
        }
        Ok(stated)
    }

    /// Both, which must agree.
    pub fn and(self, other: Self) -> Result<Self> {
        require!(
            self.or(other) == other.or(self),
            "its attributes contradict each other on the HEALPix zoom or order; correct them"
        );
        Ok(self.or(other))
    }

    /// The other fills in what this leaves open.
    pub fn or(self, other: Self) -> Self {
        Self { zoom: self.zoom.or(other.zoom), is_ring: self.is_ring.or(other.is_ring) }
    }
}
