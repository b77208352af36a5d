//! Gathers what a dataset says about a field's HEALPix grid.
//!
//! What the field points to counts first: its grid mapping, its index and its own `dggs`. What is
//! still open is taken from a lone mapping variable and the group's `dggs`. The field's own
//! attributes fill in the rest, and must agree, as they may be left from before a regridding.

use rayon::prelude::*;

use super::stated::{REMEDY, Stated, dggs_among, is_on_ellipsoid, names_healpix};
use crate::control::WarningKind;
use crate::error::{Result, invalid, require};
use crate::input::cf::{Period, is_cell_dim, is_independent, is_vertical, mentions_healpix};
use crate::input::grid::file::positive;
use crate::input::grid::{CubulateOptions, Grid};
use crate::mesh::{Healpix, MAX_CELLS, Scheme, Surface};
use crate::store::{Array, Attributes, Group, Header, concurrently};

/// The indices that are read at a time.
const BATCH: usize = 1 << 20;

/// The variables that `grid_mapping` names, in its short form or as in `geo: lat lon crs: cell`.
fn mappings_named_by(field: &Header) -> Vec<&str> {
    let text = field.attrs.text("grid_mapping").unwrap_or_default();
    match text.rsplit_once(':') {
        Some((long, _)) => {
            long.split(':').filter_map(|part| part.split_whitespace().last()).collect()
        }
        None => text.split_whitespace().collect(),
    }
}

fn has_role(dim: &str) -> bool {
    let blank = Attributes::default();
    is_independent(dim, &blank) || is_vertical(dim, &blank) || Period::of_dim(dim).is_some()
}

/// Of the mappings that may be a field's, the one that is, unless they differ.
fn lone<'h>(mut mappings: Vec<&'h Header>, field: &Header) -> Option<&'h Header> {
    let stated = |one: &Header| Stated::by(&one.attrs).ok();
    let is_whole = |zoom| field.shape.iter().any(|&len| Scheme::zoom_of(len as u64) == Some(zoom));
    let fits = |one: &&Header| stated(one).and_then(|own| own.zoom).is_some_and(is_whole);
    if mappings.iter().any(fits) {
        mappings.retain(fits);
    }
    let first = *mappings.first()?;
    mappings.iter().all(|other| stated(other) == stated(first)).then_some(first)
}

/// One field, and what may describe its grid.
pub(crate) struct Declared<'a> {
    group: &'a Group,
    field: &'a Header,
    /// The variable `crs`, or whatever it is called.
    pub mapping: Option<Header>,
    /// Whether the field names that as its mapping.
    owns_mapping: bool,
    /// The coordinate with the cells' indices.
    pub index: Option<Header>,
    /// The field's attribute of that name, and the group's.
    dggs: [Option<Attributes>; 2],
    /// Whether the field itself says so, rather than only lying beside a mapping.
    is_explicit: bool,
    has_mappings: bool,
}

impl<'a> Declared<'a> {
    pub fn of(group: &'a Group, field: &'a Header) -> Self {
        let header = |name: &str| group.header(name).ok().flatten();
        let pointed: Vec<Header> =
            mappings_named_by(field).into_iter().filter_map(header).collect();
        let listed = field.attrs.text("coordinates").unwrap_or_default().split_whitespace();
        let mut near: Vec<Header> =
            listed.chain(field.dims.iter().map(String::as_str)).filter_map(header).collect();
        let n_own = near.len();
        near.extend(
            ["crs", "cell_ids"].into_iter().filter_map(header).chain(group.catalogued_headers()),
        );

        let is_along = |one: &Header| {
            one.dims.len() == 1
                && field.axis(&one.dims[0]).is_some_and(|axis| field.shape[axis] == one.shape[0])
        };
        // xarray repeats a mapping along whatever it concatenates, groups or masks by.
        let is_mapping = |one: &Header| {
            let is_named = one.name == "crs" || pointed.iter().any(|own| own.name == one.name);
            let is_small = one.shape.iter().product::<usize>() <= 1 && !is_along(one);
            names_healpix(&one.attrs)
                && one.attrs.text("standard_name") != Some("healpix_index")
                && (is_small
                    || one.dims.iter().all(|dim| has_role(dim))
                    || (is_named && !(is_along(one) && one.dims[0] == one.name)))
        };
        let is_index = |one: &Header| {
            let says_so = one.attrs.text("standard_name") == Some("healpix_index");
            is_along(one) && (says_so || names_healpix(&one.attrs)) && !is_mapping(one)
        };
        let mappings = |among: &'_ [Header]| -> Vec<Header> {
            among.iter().filter(|one| pointed.is_empty() && is_mapping(one)).cloned().collect()
        };
        let (own, all) = (mappings(&near[..n_own]), mappings(&near));
        let named = pointed.iter().find(|one| is_mapping(one));
        let mapping = named
            .or_else(|| lone(if own.is_empty() { &all } else { &own }.iter().collect(), field));

        let lies_on = |dggs: &Attributes| {
            dggs.text("spatial_dimension").is_none_or(|dim| field.axis(dim).is_some())
        };
        let dggs = [&field.attrs, &*group.attrs].map(|attrs| dggs_among(attrs).filter(lies_on));
        let of_dggs = dggs.iter().flatten().find_map(|dggs| header(dggs.text("coordinate")?));
        let is_explicit = mentions_healpix(field)
            || named.is_some()
            || !own.is_empty()
            || dggs.iter().any(Option::is_some)
            || near[..n_own].iter().any(is_index);
        Self {
            group,
            field,
            mapping: mapping.cloned(),
            owns_mapping: named.is_some(),
            index: near.iter().find(|one| is_index(one)).cloned().or(of_dggs.filter(is_along)),
            dggs,
            is_explicit,
            has_mappings: !all.is_empty(),
        }
    }

    /// Lets a copy of the index say what it is, where only the dataset did.
    pub fn mark_if_index(&self, copy: &mut Header) {
        if self.index.as_ref().is_some_and(|index| index.name == copy.name)
            && !names_healpix(&copy.attrs)
        {
            copy.attrs.map.insert("standard_name".to_owned(), "healpix_index".into());
        }
    }

    /// The largest variable of a dataset that is on such a grid.
    pub fn any_field(group: &Group) -> Option<Header> {
        let mut headers = group.catalogued_headers();
        let says_so = |one: &Header| {
            names_healpix(&one.attrs) || mentions_healpix(one) || dggs_among(&one.attrs).is_some()
        };
        if dggs_among(&group.attrs).is_none() && !headers.iter().any(says_so) {
            return None;
        }
        headers.sort_by_key(|one| {
            std::cmp::Reverse((
                one.dims.iter().any(|dim| is_cell_dim(dim)),
                one.shape.iter().max().copied(),
            ))
        });
        headers.into_iter().find(|field| Declared::of(group, field).is_healpix())
    }

    pub(in crate::input::grid) fn is_healpix(&self) -> bool {
        self.is_explicit || self.has_mappings || self.index.is_some()
    }

    /// The attributes of all that describes the grid: the field's own, and the dataset's.
    fn descriptions(&self) -> [Vec<&Attributes>; 2] {
        let mut both = self.dggs.each_ref().map(Vec::from_iter);
        both[0].extend(self.index.iter().map(|index| &index.attrs));
        both[usize::from(!self.owns_mapping)].extend(self.mapping.iter().map(|one| &one.attrs));
        both
    }

    fn stated(&self) -> Result<Stated> {
        let packing = self.dggs.iter().flatten().find_map(|dggs| dggs.text("compression"));
        require!(
            packing.is_none_or(|packing| packing == "none"),
            "its HEALPix indices are stored as `{}`; write them out, with the compression `none`",
            packing.unwrap_or_default()
        );
        let [own, shared] = self.descriptions().map(|all| {
            all.into_iter().try_fold(Stated::default(), |all, one| all.and(Stated::by(one)?))
        });
        let own = own?;
        let declared = if own.zoom.zip(own.is_ring).is_some() { own } else { own.or(shared?) };
        let mut on_field = Stated::by_field(&self.field.attrs)?;
        // Coarser copies of a run keep the field's attributes.
        let n_cells = self.cell_axis(None).map(|axis| self.field.shape[axis] as u64);
        on_field.zoom.take_if(|_| {
            declared.zoom.is_some() && declared.zoom == n_cells.and_then(Scheme::zoom_of)
        });
        declared.and(on_field)
    }

    /// `None` for the mapping itself, which has no cells.
    fn cell_axis(&self, named: Option<&str>) -> Option<usize> {
        let Header { dims, shape, name, .. } = self.field;
        if self.mapping.as_ref().is_some_and(|mapping| mapping.name == *name) {
            return None;
        }
        let stated = named.or(self.index.as_ref().map(|index| index.dims[0].as_str()));
        let likeness = |&axis: &usize| {
            let dim = &dims[axis];
            (Some(dim.as_str()) == stated, is_cell_dim(dim), !has_role(dim), shape[axis])
        };
        (0..dims.len()).max_by_key(likeness)
    }

    /// The coordinate that says which pixel each cell is, if there is one.
    fn coordinate(&self, axis: usize) -> Result<Option<Array>> {
        let dim = &self.field.dims[axis];
        let found = self.group.find(self.index.as_ref().map_or(dim, |index| &index.name))?;
        let found =
            if found.is_none() && self.is_healpix() { self.group.find("cell_ids")? } else { found };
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
        if self.descriptions().concat().into_iter().any(is_on_ellipsoid) {
            options.control.warn(
                WarningKind::Grid,
                "the HEALPix pixels lie on an ellipsoid, and are taken to lie on a sphere; labels \
                 are right, but latitudes are authalic ones, up to 0.13 degrees nearer the equator",
            );
        }
        let (radius, is_declared) =
            (radius.unwrap_or(Surface::EARTH_RADIUS), self.stated()?.is_ring.is_some());
        let grid = Grid::of_healpix(healpix, radius, is_declared, options)?;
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

    /// What to say of a field that says it is on HEALPix, but not in which order.
    pub(super) fn doubt_of_order(&self, taken: Scheme) -> Option<String> {
        let is_open = self.is_healpix() && self.stated().is_ok_and(|own| own.is_ring.is_none());
        is_open.then(|| {
            format!(
                "{} does not state its HEALPix order, and is taken to be on {taken} like the grid; \
                 give it a grid mapping that says so",
                self.place()
            )
        })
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
