//! What data says about its HEALPix grid, in the conventions of easygems, CF and xdggs.

use rayon::prelude::*;

use crate::error::{Result, invalid, require};
use crate::input::cf::{is_cell_dim, is_independent, is_vertical, mentions_healpix};
use crate::input::grid::file::positive;
use crate::input::grid::{CubulateOptions, Grid};
use crate::mesh::{Healpix, MAX_CELLS, MAX_ZOOM, Scheme, Surface};
use crate::store::{Array, Attributes, Group, Header, concurrently};

const REMEDY: &str = "pass --grid healpix:ZOOM for nested order, or healpix:ZOOM:ring";
const ZOOMS: [&str; 5] =
    ["refinement_level", "level", "healpix_level", "healpix_zoom", "resolution"];
const SIDES: [&str; 3] = ["healpix_nside", "nside", "GRIB_Nside"];
const ORDERS: [&str; 3] = ["healpix_order", "indexing_scheme", "GRIB_orderingConvention"];
/// The indices that are read at a time.
const BATCH: usize = 1 << 20;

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

fn names_healpix(attrs: &Attributes) -> bool {
    let says =
        |name: &&str| attrs.text(name).is_some_and(|kind| kind.eq_ignore_ascii_case("healpix"));
    ["grid_mapping_name", "grid_name"].iter().any(says) || attrs.map.contains_key("healpix_nside")
}

/// A scheme, as far as attributes state it.
struct Stated {
    zoom: Option<u32>,
    is_ring: Option<bool>,
}

/// One field, and what may describe its grid.
pub(crate) struct Declared<'a> {
    group: &'a Group,
    field: &'a Header,
    /// The variable `crs`, or whatever it is called.
    pub mapping: Option<Header>,
    /// The coordinate with the cells' indices.
    pub index: Option<Header>,
    /// Whether the field itself says so, rather than only lying beside a mapping.
    is_explicit: bool,
}

impl<'a> Declared<'a> {
    pub fn of(group: &'a Group, field: &'a Header) -> Self {
        // CF allows `crs: lat lon`.
        let pointed =
            field.attrs.text("grid_mapping").and_then(|names| names.split([' ', ':']).next());
        let listed = field.attrs.text("coordinates").unwrap_or_default().split_whitespace();
        let header = |name: &str| group.header(name).ok().flatten();
        let mut near: Vec<Header> = listed
            .chain(pointed)
            .chain(field.dims.iter().map(String::as_str))
            .filter_map(header)
            .collect();
        let n_own = near.len();
        near.extend(
            ["crs", "cell_ids"].into_iter().filter_map(header).chain(group.catalogued_headers()),
        );

        let is_along = |one: &Header| {
            one.dims.len() == 1
                && field.axis(&one.dims[0]).is_some_and(|axis| field.shape[axis] == one.shape[0])
        };
        let is_index = |one: &Header| {
            is_along(one)
                && (names_healpix(&one.attrs)
                    || one.attrs.text("standard_name") == Some("healpix_index"))
        };
        let is_mapping = |one: &Header| {
            let is_small = one.shape.iter().product::<usize>() <= 1;
            is_small && names_healpix(&one.attrs) && pointed.is_none_or(|name| name == one.name)
        };
        let is_explicit = mentions_healpix(field)
            || near[..n_own].iter().any(|one| is_index(one) || is_mapping(one));
        let (mapping, index) =
            (near.iter().find(|one| is_mapping(one)), near.iter().find(|one| is_index(one)));
        Self { group, field, mapping: mapping.cloned(), index: index.cloned(), is_explicit }
    }

    /// The largest variable of a dataset that is on such a grid.
    pub fn any_field(group: &Group) -> Option<Header> {
        let mut headers = group.catalogued_headers();
        headers.iter().find(|one| names_healpix(&one.attrs) || mentions_healpix(one))?;
        headers.sort_by_key(|one| {
            std::cmp::Reverse((
                one.dims.iter().any(|dim| is_cell_dim(dim)),
                one.shape.iter().max().copied(),
            ))
        });
        headers.into_iter().find(|field| Declared::of(group, field).is_healpix())
    }

    pub(in crate::input::grid) fn is_healpix(&self) -> bool {
        self.is_explicit || self.mapping.is_some() || self.index.is_some()
    }

    fn stated(&self) -> Result<Stated> {
        let (mut zooms, mut orders) = (Vec::new(), Vec::new());
        let own = self.mapping.iter().chain(&self.index).map(|one| (&one.attrs, true));
        for (attrs, is_own) in own.chain([(&self.field.attrs, false)]) {
            // On a field, `level` and its like mean other things.
            let counts =
                |name: &&str| is_own || name.starts_with("healpix") || name.starts_with("GRIB");
            for name in ZOOMS.into_iter().chain(SIDES).filter(counts) {
                let Some(number) = attrs.number(name)? else { continue };
                let is_it = |&zoom: &u32| {
                    number == f64::from(if SIDES.contains(&name) { 1 << zoom } else { zoom })
                };
                zooms.push((0..=MAX_ZOOM).find(is_it).ok_or_else(|| {
                    invalid!(
                        "its {name} is {number}, but nside must be 2 to the power of a zoom from 0 \
                         to {MAX_ZOOM}; correct it"
                    )
                })?);
            }
            for order in ORDERS.into_iter().filter(counts).filter_map(|name| attrs.text(name)) {
                orders.push(is_ring(order).ok_or_else(|| {
                    invalid!(
                        "its HEALPix order is `{order}`; Cubulus reads nested and ring order at \
                         one zoom"
                    )
                })?);
            }
            orders.extend(
                attrs
                    .map
                    .get("nest")
                    .and_then(serde_json::Value::as_bool)
                    .filter(|_| is_own)
                    .map(|nest| !nest),
            );
        }
        zooms.dedup();
        orders.dedup();
        require!(
            zooms.len() <= 1 && orders.len() <= 1,
            "its attributes contradict each other on the HEALPix zoom or order; correct them"
        );
        Ok(Stated { zoom: zooms.pop(), is_ring: orders.pop() })
    }

    /// `None` for the mapping itself, which has no cells.
    fn cell_axis(&self, named: Option<&str>) -> Option<usize> {
        let Header { dims, shape, name, .. } = self.field;
        if self.mapping.as_ref().is_some_and(|mapping| mapping.name == *name) {
            return None;
        }
        let stated = named.or(self.index.as_ref().map(|index| index.dims[0].as_str()));
        let likeness = |&axis: &usize| {
            let (dim, blank) = (&dims[axis], Attributes::default());
            let has_role = is_independent(dim, &blank) || is_vertical(dim, &blank);
            (Some(dim.as_str()) == stated, is_cell_dim(dim), !has_role, shape[axis])
        };
        (0..dims.len()).max_by_key(likeness)
    }

    /// The coordinate that says which pixel each cell is, if there is one.
    fn coordinate(&self, axis: usize) -> Result<Option<Array>> {
        let dim = &self.field.dims[axis];
        let found = self.group.find(self.index.as_ref().map_or(dim, |index| &index.name))?;
        Ok(found.filter(|array| {
            array.dims == [dim.clone()] && array.shape[0] == self.field.shape[axis]
        }))
    }

    /// The pixels that the field lies on. `given` stands in for what it does not say.
    fn pixels(&self, given: Option<Scheme>, cell_dim: Option<&str>) -> Result<Healpix> {
        let (Stated { zoom, is_ring }, axis) = (self.stated()?, self.cell_axis(cell_dim));
        let coordinate = axis.map(|axis| self.coordinate(axis)).transpose()?.flatten();
        let indices = coordinate.as_ref().map(read_indices).transpose()?.flatten();
        let n_cells = axis.map(|axis| self.field.shape[axis] as u64);
        let whole = n_cells.and_then(Scheme::zoom_of).filter(|_| indices.is_none());
        let scheme = Scheme {
            zoom: zoom
                .or(given.map(|given| given.zoom))
                .or(whole)
                .ok_or_else(|| invalid!("it does not state its HEALPix zoom; {REMEDY}"))?,
            is_ring: is_ring.or(given.map(|given| given.is_ring)).ok_or_else(|| {
                invalid!(
                    "it does not state its HEALPix order, which the size cannot tell; {REMEDY}"
                )
            })?,
        };
        if let Some(given) = given.filter(|&given| given != scheme) {
            return Err(invalid!(
                "it says that it is on {scheme}, but the grid is {given}; leave out --grid, or \
                 correct the data's attributes"
            ));
        }
        let Some(n_cells) =
            n_cells.filter(|&n_cells| indices.is_none() && n_cells != scheme.n_pixels())
        else {
            return Healpix::new(scheme, indices);
        };
        let remedy = whole
            .map_or("a limited area needs the cells' indices as a coordinate".to_owned(), |zoom| {
                format!("that is the whole sphere at zoom {zoom}, so correct the zoom")
            });
        require!(
            coordinate.is_some() && whole.is_none() && n_cells < scheme.n_pixels(),
            "it has {n_cells} cells, but HEALPix at zoom {} has {}; {remedy}",
            scheme.zoom,
            scheme.n_pixels()
        );
        Healpix::new(scheme, Some((0..n_cells).collect()))
    }

    fn place(&self) -> String {
        format!("`{}` {} in {}", self.field.name, self.field.sizes(), self.group)
    }

    pub(in crate::input::grid) fn grid(
        &self,
        given: Option<Scheme>,
        cell_dim: Option<&str>,
        options: &CubulateOptions,
    ) -> Result<Grid> {
        let healpix = self.pixels(given, cell_dim).map_err(|error| error.within(self.place()))?;
        let radius =
            self.mapping.as_ref().and_then(|mapping| positive(&mapping.attrs, "earth_radius"));
        let grid = Grid::of_healpix(healpix, radius.unwrap_or(Surface::EARTH_RADIUS), options)?;
        Ok(Grid { source: Some(self.group.store.clone()), ..grid })
    }

    pub(in crate::input::grid) fn check_is_on_mesh(&self) -> Result<()> {
        require!(
            !self.is_explicit,
            "{} is on HEALPix, but the grid is of triangles; leave out --grid",
            self.place()
        );
        Ok(())
    }

    /// Fails if the field says that its cells are other pixels than `theirs`, which are the grid's.
    pub(super) fn check_is_on(&self, theirs: &Healpix, grid: &Grid, cell_dim: &str) -> Result<()> {
        let check = || {
            let Stated { zoom, is_ring } = self.stated()?;
            let scheme = Scheme {
                zoom: zoom.unwrap_or(theirs.scheme.zoom),
                is_ring: is_ring.unwrap_or(theirs.scheme.is_ring),
            };
            require!(
                scheme == theirs.scheme,
                "it says that it is on {scheme}, but the grid is {}; pass the right grid",
                theirs.scheme
            );
            let axis = self.field.axis(cell_dim).filter(|_| !grid.is_from(self.group));
            let Some(coordinate) = axis.map(|axis| self.coordinate(axis)).transpose()?.flatten()
            else {
                return Ok(());
            };
            let are_same = match (read_indices(&coordinate)?, theirs.indices()) {
                // Data that declares nothing may just count its cells.
                (None, Some(theirs)) => {
                    !self.is_healpix() || theirs.iter().copied().eq(0..theirs.len() as u64)
                }
                (ours, theirs) => ours.as_deref() == theirs,
            };
            require!(
                are_same,
                "its coordinate `{}` holds other HEALPix cells than the grid, or another order; \
                 select the same cells",
                coordinate.name
            );
            Ok(())
        };
        check().map_err(|error| error.within(self.place()))
    }
}

/// `None` if they just count from 0, which for a whole sphere spares holding them.
fn read_indices(array: &Array) -> Result<Option<Vec<u64>>> {
    let (len, name) = (array.shape[0], &array.name);
    require!(
        array.dtype.is_numeric() && len <= MAX_CELLS,
        "its coordinate `{name}` cannot be HEALPix indices, which are up to {MAX_CELLS} integers"
    );
    let step = BATCH.next_multiple_of(array.chunks[0]);
    let read = |&first: &usize| {
        let values = array.read(std::slice::from_ref(&(first..len.min(first + step))))?;
        let indices = values.to_indices(array.dtype).map_err(|value| {
            invalid!(
                "the HEALPix index {value} in `{name}` is out of range; indices are whole numbers \
                 from 0"
            )
        })?;
        let counts = indices.iter().zip(first as u64..).all(|(&index, place)| index == place);
        Ok((!counts).then_some(indices))
    };
    let firsts: Vec<usize> = (0..len).step_by(step).collect();
    let parts = if array.is_far {
        concurrently(&firsts, read)?
    } else {
        firsts.par_iter().map(read).collect::<Result<_>>()?
    };
    let filled = |(first, part): (usize, Option<Vec<u64>>)| {
        part.unwrap_or_else(|| (first as u64..len.min(first + step) as u64).collect())
    };
    Ok(parts
        .iter()
        .any(Option::is_some)
        .then(|| firsts.into_iter().zip(parts).flat_map(filled).collect()))
}
