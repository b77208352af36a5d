//! What the sections before a field's values say: which quantity, where and when.

use std::fmt;

use chrono::DateTime;

use super::levels::Surface;
use super::octets::Octets;

pub(super) fn show_date(seconds: i64) -> String {
    let date = DateTime::from_timestamp(seconds, 0);
    date.map_or_else(|| format!("{seconds} s"), |date| date.naive_utc().to_string())
}

/// Something that GRIB allows, and Cubulus does not read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Unsupported {
    Grid(u16),
    OffCells,
    Rotated,
    Product(u16),
    TimeUnit(u8),
    Packing(u16),
    Bitmap,
}

impl fmt::Display for Unsupported {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const OURS: &str = "Cubulus reads ICON's triangles (3.101) and HEALPix (3.150)";
        match *self {
            Self::Grid(template) => {
                let name = match template {
                    0 => "a latitude-longitude grid",
                    1..=3 => "a rotated or stretched latitude-longitude grid",
                    10 | 12 => "a Mercator grid",
                    20 => "a polar stereographic grid",
                    30 => "a Lambert conformal grid",
                    40..=43 => "a Gaussian grid",
                    50..=53 => "spherical harmonics",
                    _ => "another grid",
                };
                write!(out, "is on {name} (template 3.{template}); {OURS}, so fetch it on those")
            }
            Self::OffCells => write!(out, "is on edges or vertices; pass a variable on cells"),
            Self::Rotated => write!(
                out,
                "is on a HEALPix grid that is rotated or scanned in another direction; save it \
                 with its first pixel at 45 degrees east"
            ),
            Self::Product(template) => write!(
                out,
                "has the product template 4.{template}, and Cubulus reads 4.0, 4.1, 4.8, 4.11, and \
                 4.32 and 4.33 with one band; convert it to NetCDF first"
            ),
            Self::TimeUnit(unit) => write!(
                out,
                "counts its lead time in the unit with the code {unit}, which has no fixed length; \
                 convert it to NetCDF first"
            ),
            Self::Packing(template) => {
                let name = match template {
                    2 | 3 => "complex",
                    4 => "IEEE",
                    40 => "JPEG 2000",
                    41 => "PNG",
                    50 | 51 => "spectral",
                    61 => "logarithmic",
                    200 => "run length",
                    _ => "another",
                };
                write!(
                    out,
                    "has {name} packing (template 5.{template}), and Cubulus reads simple (5.0) \
                     and CCSDS (5.42); repack it with `grib_set -r -s packingType=grid_ccsds`"
                )
            }
            Self::Bitmap => {
                write!(out, "has a bitmap that only its centre knows; convert it to NetCDF first")
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grid {
    Triangles { uuid: [u8; 16], n_cells: u32 },
    Healpix { nside: u32, is_ring: bool },
}

impl Grid {
    /// From section 3.
    pub fn read(section: Octets) -> Result<Result<Self, Unsupported>, String> {
        let n_points = section.unsigned(7, 4)?;
        Ok(match section.unsigned(13, 2)? as u16 {
            101 | 150 if n_points == 0 => return Err("its grid has no points".to_owned()),
            101 if matches!(section.code(19)?, 2 | 3) => Err(Unsupported::OffCells),
            101 => {
                let [high, low] = [section.unsigned(20, 8)?, section.unsigned(28, 8)?];
                let uuid = (u128::from(high) << 64 | u128::from(low)).to_be_bytes();
                Ok(Self::Triangles { uuid, n_cells: n_points as u32 })
            }
            150 if section.code(40)? != 4 => Err(Unsupported::OffCells),
            150 if section.unsigned(36, 4)? != 45_000_000 || section.code(42)? != 0 => {
                Err(Unsupported::Rotated)
            }
            150 => {
                let (nside, order) = (section.unsigned(32, 4)?, section.code(41)?);
                if nside.pow(2).checked_mul(12) != Some(n_points) || order > 1 {
                    return Err(format!(
                        "HEALPix with nside {nside} and order {order} cannot have {n_points} points"
                    ));
                }
                Ok(Self::Healpix { nside: nside as u32, is_ring: order == 0 })
            }
            other => Err(Unsupported::Grid(other)),
        })
    }

    pub fn n_cells(self) -> usize {
        match self {
            Self::Triangles { n_cells, .. } => n_cells as usize,
            Self::Healpix { nside, .. } => 12 * (nside as usize).pow(2),
        }
    }

    /// Those by which a variable declares it.
    pub fn attrs(self) -> Vec<(&'static str, serde_json::Value)> {
        match self {
            Self::Triangles { uuid, .. } => {
                let digits = format!("{:032x}", u128::from_be_bytes(uuid));
                let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]);
                vec![("uuidOfHGrid", groups.join("-").into())]
            }
            Self::Healpix { nside, is_ring } => {
                let order = if is_ring { "ring" } else { "nested" };
                vec![("healpix_nside", nside.into()), ("healpix_order", order.into())]
            }
        }
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let attrs = self.attrs().into_iter().map(|(name, value)| format!("{name} {value}"));
        let attrs = attrs.collect::<Vec<_>>().join(", ").replace('"', "");
        write!(out, "{} cells, {attrs}", self.n_cells())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Heading {
    pub centre: u16,
    /// Discipline, category and number.
    pub codes: [u8; 3],
    /// Over an interval that ends at the valid time.
    pub statistic: Option<u8>,
    pub surfaces: [Option<Surface>; 2],
    /// Of a satellite's channel, per metre.
    pub wave_number: Option<u32>,
    pub member: Option<u8>,
    /// In seconds since 1970. `lead` and `valid` are the same but for a statistic.
    pub start: i64,
    pub lead: i64,
    pub valid: i64,
    /// Also fails if the product cannot be placed in time or height.
    pub grid: Result<Grid, Unsupported>,
}

fn seconds_in(unit: u8) -> Option<i64> {
    let known = [(0, 60), (1, 3600), (2, 86_400), (10, 10_800), (11, 21_600), (12, 43_200)];
    let all = known.into_iter().chain([(13, 1), (14, 900), (15, 1800)]);
    { all }.find(|known| known.0 == unit).map(|known| known.1)
}

impl Heading {
    /// From sections 1, 3 and 4.
    pub fn read(discipline: u8, [origin, grid, product]: [Octets; 3]) -> Result<Self, String> {
        let (start, template) = (origin.date(13)?, product.unsigned(8, 2)? as u16);
        let mut heading = Self {
            centre: origin.unsigned(6, 2)? as u16,
            codes: [discipline, product.code(10)?, product.code(11)?],
            statistic: None,
            surfaces: [None; 2],
            wave_number: None,
            member: None,
            start,
            lead: start,
            valid: start,
            grid: Grid::read(grid)?,
        };
        match template {
            0 | 1 | 8 | 11 => {
                heading.surfaces = [Surface::read(product, 23)?, Surface::read(product, 29)?];
            }
            32 | 33 if product.code(23)? == 1 => {
                heading.wave_number = product.scaled(30)?.map(|number| number.round() as u32);
            }
            _ => {
                heading.grid = heading.grid.and(Err(Unsupported::Product(template)));
                return Ok(heading);
            }
        }
        heading.member = matches!(template, 1 | 11 | 33).then(|| product.code(36)).transpose()?;
        let (unit, count) = (product.code(18)?, product.signed(19, 4)?);
        heading.lead = start + count * seconds_in(unit).unwrap_or(0);
        heading.valid = heading.lead;
        if matches!(template, 8 | 11) {
            let later = if template == 11 { 3 } else { 0 };
            heading.valid = product.date(35 + later)?;
            heading.statistic = Some(product.code(47 + later)?);
        } else if count != 0 && seconds_in(unit).is_none() {
            heading.grid = heading.grid.and(Err(Unsupported::TimeUnit(unit)));
        }
        Ok(heading)
    }
}
