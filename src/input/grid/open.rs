//! Tells which kind of grid is at a location, in a dataset or under a field, and opens it.

use std::path::Path;

use super::file::has_mesh;
use super::healpix::{Declared, parse_scheme};
use super::shelf::{Saved, Shelf, cubulate_file};
use super::{CUBULATION, CubulateOptions, Grid, stored};
use crate::error::{Error, Result, catching, require};
use crate::input::format::KIND;
use crate::mesh::{Healpix, Scheme, Surface};
use crate::store::{Access, Group};

fn scheme_at(location: &Path) -> Result<Option<Scheme>> {
    location.to_str().map_or(Ok(None), parse_scheme)
}

/// The grid at a location, or the one that it names.
pub(crate) fn open_grid(location: &Path, options: &CubulateOptions) -> Result<Grid> {
    if let Some(scheme) = scheme_at(location)? {
        require!(options.nests.is_empty(), "HEALPix has no nests; drop --nest");
        return Grid::of_healpix(
            Healpix::new(scheme, None)?,
            Surface::EARTH_RADIUS,
            false,
            options,
        );
    }
    let store = Access::new(&options.storage, &options.control).open(location)?;
    catching(Error::Internal, || read_grid(&Group::open(&store)?, options))
}

/// Stores the grid at a location, or the one that it names, in as little memory as can be.
pub(crate) fn cubulate(
    location: &Path,
    shelf: &mut dyn Shelf,
    options: &CubulateOptions,
) -> Result<Saved> {
    if scheme_at(location)?.is_some() {
        return open_grid(location, options)?.save(shelf, &options.control);
    }
    let store = Access::new(&options.storage, &options.control).open(location)?;
    catching(Error::Internal, || {
        let group = Group::open(&store)?;
        match other_than_mesh_file(&group, options)? {
            Some(grid) => grid.save(shelf, &options.control),
            None => cubulate_file(&group, shelf, options),
        }
    })
}

/// `wanted` are the names by which a field points to its grid.
pub(crate) fn has_grid(group: &Group, wanted: &[String]) -> Result<bool> {
    Ok(Declared::any_field(group).is_some() || has_mesh(group, wanted)?)
}

/// A stored cubulation, the grid in a grid file, or the one that a dataset declares.
pub(crate) fn read_grid(group: &Group, options: &CubulateOptions) -> Result<Grid> {
    other_than_mesh_file(group, options)?.map_or_else(|| Grid::of_mesh_file(group, options), Ok)
}

fn other_than_mesh_file(group: &Group, options: &CubulateOptions) -> Result<Option<Grid>> {
    if group.attrs.text(KIND) == Some(CUBULATION) {
        return stored::load(group, options).map(Some);
    }
    if !options.nests.is_empty() {
        return Grid::of_nested(group, options).map(Some);
    }
    let field =
        Declared::any_field(group).filter(|_| !has_mesh(group, &options.wanted).unwrap_or(false));
    field.map(|field| Declared::of(group, &field).grid(None, None, options)).transpose()
}

impl Grid {
    /// The grid at a location, or without one, the grid that the field declares if it does.
    pub fn under(
        field: &Declared,
        cell_dim: Option<&str>,
        location: Option<&Path>,
        options: &CubulateOptions,
    ) -> Result<Option<Self>> {
        match (location, location.map_or(Ok(None), scheme_at)?) {
            (Some(location), None) => open_grid(location, options).map(Some),
            (None, _) if !field.is_healpix() => Ok(None),
            (_, scheme) => field.grid(scheme, cell_dim, options).map(Some),
        }
    }
}
