//! One variable in one file.

use std::collections::BTreeSet;

use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{
    Axes, Coordinate, Decoding, Dimensions, is_cell_dim, is_independent, other_kind,
};
use crate::input::field::valid::ValidRange;
use crate::input::grid::{Declared, uuid_of};
use crate::resources::Charge;
use crate::store::{Array, Group, Header, for_each_input};

/// What an open variable takes besides its attributes, with the times that are read from its file.
const FILE_BYTES: usize = 8 << 10;

pub(crate) struct FieldFile {
    pub group: Group,
    pub array: Array,
    pub decoding: Decoding,
    pub valid: ValidRange,
    /// A scalar time coordinate that was made a dimension, to join files that have none.
    pub(crate) promoted: Option<String>,
    /// The dimension of levels that it lacks and is repeated along, with its coordinate.
    borrowed: Option<(String, Option<Array>)>,
    _charge: Charge,
}

impl FieldFile {
    pub(crate) fn new(group: Group, array: Array) -> Result<Self> {
        let decoding =
            Decoding::new(array.dtype, &array.attrs).map_err(|error| error.within(&array.place))?;
        Ok(Self {
            // Its format and its repetitions have copies of the attributes.
            _charge: group.store.ledger().hold(FILE_BYTES + 3 * array.attrs.bytes())?,
            valid: ValidRange::new(&array, &decoding),
            group,
            array,
            decoding,
            promoted: None,
            borrowed: None,
        })
    }

    /// The variable in each of some groups.
    pub fn open_all(roots: &[Group], variable: &str, control: &Control) -> Result<Vec<Self>> {
        require!(!roots.is_empty(), "no input was named for `{variable}`");
        for_each_input(&control.ledger, roots, |root| Self::open(root, variable, control))
    }

    /// Maps `work` over as many files at once as the budget allows.
    pub fn map<T: Send>(
        files: &[Self],
        work: impl Fn(&Self) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let Some(first) = files.first() else { return Ok(Vec::new()) };
        for_each_input(first.group.store.ledger(), files, work)
    }

    pub fn open(root: &Group, variable: &str, control: &Control) -> Result<Self> {
        control.check()?;
        let (group, name) = (root.holder_of(variable)?, Group::name_in(variable));
        let array = group.array(name)?;
        if let Some(warning) = group.doubt(name) {
            control.warn(WarningKind::Input, warning);
        }
        Self::new(group, array)
    }

    pub fn axes(&self, named: &Dimensions, per_level: bool, n_cells: usize) -> Result<Axes> {
        let attrs = |dim: &String| {
            Ok(self.group.header(dim).ok().flatten().map(|own| own.attrs).unwrap_or_default())
        };
        let coordinates = self.group.store.map(&self.array.dims, attrs)?;
        let level = self.borrowed.as_ref().map(|(dim, _)| dim.clone()).or(named.level.clone());
        let named = &Dimensions { level, ..named.clone() };
        Axes::resolve(&self.array, &coordinates, named, per_level, n_cells)
            .map_err(|error| error.within(&self.group))
    }

    /// Those of the named dimensions that it has.
    pub fn own_among(&self, named: &Dimensions) -> Dimensions {
        let own = |dim: &Option<String>| dim.clone().filter(|dim| self.array.axis(dim).is_some());
        Dimensions { cell: own(&named.cell), level: own(&named.level), time: own(&named.time) }
    }

    /// The same, where an unknown dimension is taken for the half levels that it must have.
    pub fn own_with_half_levels(&self, named: &Dimensions, n_cells: usize) -> Result<Dimensions> {
        let own = self.own_among(named);
        let axes = self.axes(&own, true, n_cells)?;
        let is_unknown = |&axis: &usize| {
            let header = self.group.header(&axes.dims[axis]).ok().flatten();
            let attrs = header.map(|header| header.attrs).unwrap_or_default();
            axes.shape[axis] > 1 && !is_independent(&axes.dims[axis], &attrs)
        };
        Ok(match axes.series_axes().filter(is_unknown).collect::<Vec<_>>()[..] {
            [only] if axes.vertical.is_none() => {
                Dimensions { level: Some(axes.dims[only].clone()), ..own }
            }
            _ => own,
        })
    }

    /// Repeats it along `len` levels, in place of its one level or just before its cells.
    pub fn borrow_levels(&mut self, axes: &Axes, dim: &str, len: usize, levels: Option<Array>) {
        self.array = match axes.vertical {
            Some(axis) => self.array.stretched(axis, dim, len),
            None => self.array.repeated(axes.cell, dim, len),
        };
        self.borrowed = Some((dim.to_owned(), levels));
    }

    /// What this looks like, if it is not on a triangular grid.
    pub fn other_kind(&self) -> Option<&'static str> {
        let cell_axis = self.array.dims.iter().position(|dim| is_cell_dim(dim));
        other_kind(&self.array, cell_axis.map(|axis| self.array.shape[axis]))
    }

    pub fn declared(&self) -> Declared<'_> {
        Declared::of(&self.group, &self.array)
    }

    pub fn uuid(&self) -> Option<String> {
        uuid_of(&self.array.attrs).or_else(|| uuid_of(&self.group.attrs))
    }

    /// A coordinate, if it exists and lies on the field's dimensions.
    pub(crate) fn coordinate(&self, name: &str) -> Result<Option<Array>> {
        let fits = |header: &Header| {
            let shared = |(dim, len): (&String, &usize)| {
                self.array.axis(dim).is_some_and(|axis| self.array.shape[axis] == *len)
            };
            header.dims.iter().zip(&header.shape).all(shared)
                && (self.array.axis(name).is_none() || header.dims == [name])
        };
        if let Some((_, levels)) = self.borrowed.as_ref().filter(|(dim, _)| dim == name) {
            return Ok(levels.clone());
        }
        if self.promoted.as_deref() == Some(name) {
            let scalar = self.group.find(name)?.filter(|array| array.dims.is_empty());
            return Ok(scalar.map(|array| array.repeated(0, name, 1)));
        }
        match self.group.header(name)? {
            Some(header) if fits(&header) => self.group.find(name),
            Some(header) if header.dims == [name] && self.array.axis(name).is_some() => {
                Err(invalid!(
                    "in {}, the coordinate {} does not fit `{}` {}; if a job is appending to it, \
                     run again when it is done",
                    self.group,
                    header.sizes(),
                    self.array.name,
                    self.array.sizes()
                ))
            }
            _ => Ok(None),
        }
    }

    pub(crate) fn read_coordinate(&self, name: &str) -> Result<Option<Coordinate>> {
        self.coordinate(name)?.map(|array| Coordinate::read(&array, &array.whole())).transpose()
    }

    /// The names that xarray would take for coordinates, besides those of dimensions.
    pub(crate) fn auxiliary_names(&self) -> BTreeSet<String> {
        let headers = self.group.catalogued_headers();
        let others = headers.iter().map(|header| &header.attrs);
        let all = others.chain([&self.array.attrs, &*self.group.attrs]);
        let names =
            all.filter_map(|attrs| attrs.text("coordinates")).flat_map(str::split_whitespace);
        names.filter(|name| self.array.axis(name).is_none()).map(str::to_owned).collect()
    }
}
