//! Fields on a nested grid, which come domain by domain.

mod levels;
mod times;

use std::ops::Range;

pub(super) use self::levels::{first_from_bottom, keep_common_levels, level_shift};
pub(super) use self::times::keep_common_times;
use super::cell_order::Order;
use super::joined::{Field, FieldFile};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::mesh::{Domain, Domains};

/// The field that a variable is lined up with. Messages call it the labels.
#[derive(Clone, Copy)]
pub(crate) struct Reference<'a> {
    pub field: &'a Field,
    /// The levels of the data that it was made from, before any were chosen.
    pub input_levels: usize,
    /// The first chosen level's index among those, if it is known.
    pub first_level: Option<usize>,
    /// Whether the user has said that the variable will not grow.
    pub input_complete: bool,
    /// If the variable is a nest's.
    pub nest: Option<OnNest<'a>>,
}

/// What a variable of a nest is lined up with, besides the labels.
#[derive(Clone, Copy)]
pub(crate) struct OnNest<'a> {
    /// The same variable on the outermost domain.
    pub parent: &'a Field,
    /// The nest's number of a model level less the labels', if that was recorded.
    pub level_shift: Option<f64>,
}

/// The domain that a variable is given for.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub domains: &'a Domains,
    pub number: usize,
    pub ignores_uuid: bool,
}

/// The domains that a variable comes in, of a grid with these: all, or one that holds them all.
pub(crate) fn given_domains(domains: Domains, n_nests: usize, file: &FieldFile) -> Result<Domains> {
    let (name, expected) = (&file.array.name, domains.n_nests());
    let n_cells = domains.cells(expected).end;
    if n_nests == 0 && (expected == 0 || file.array.shape.contains(&n_cells)) {
        return Ok(Domains::one(n_cells, domains.0[0].uuid.clone()));
    }
    require!(
        expected > 0,
        "the grid has no nests; pass one that was cubulated with them, or drop --nest"
    );
    require!(
        n_nests == expected,
        "the grid has {expected} nests, but `{name}` is given for {n_nests}; pass one --nest for \
         each"
    );
    Ok(domains)
}

impl Place<'_> {
    pub fn cells(&self) -> Range<usize> {
        self.domains.cells(self.number)
    }

    pub fn uuid(&self) -> Option<&str> {
        self.domains.0[self.number].uuid.as_deref().filter(|_| !self.ignores_uuid)
    }

    fn wrong_order(&self, file: &FieldFile, other: usize) -> Error {
        invalid!(
            "{} holds domain {}, but is given for domain {}; pass the parent first, and then each \
             --nest in the same order as to `cubulus cubulate`",
            file.group,
            other + 1,
            self.number + 1
        )
    }

    /// Fails if the file is not of this domain of a nested grid, by its size or its UUID.
    pub fn check(&self, file: &FieldFile) -> Result<()> {
        let (all, uuid) = (&self.domains.0, file.uuid().filter(|_| !self.ignores_uuid));
        let has_size = |domain: &Domain| file.array.shape.contains(&domain.cells);
        let fits = |domain: &Domain| {
            has_size(domain) && uuid.as_ref().zip(domain.uuid.as_ref()).is_none_or(|(a, b)| a == b)
        };
        if let Some(other) = all.iter().position(fits).filter(|_| !fits(&all[self.number])) {
            return Err(self.wrong_order(file, other));
        }
        require!(
            all.len() == 1 || has_size(&all[self.number]),
            "`{}` {} in {} does not have the {} cells of domain {}; pass that domain's files",
            file.array.name,
            file.array.sizes(),
            file.group,
            all[self.number].cells,
            self.number + 1
        );
        Ok(())
    }

    /// The same by its positions, among domains of one size.
    pub fn check_positions(&self, field: &Field, order: Order) -> Result<()> {
        let (file, dim) = (&field.files[0], &field.axes.dims[field.axes.cell]);
        let lies_on = |domain: usize| {
            order.doubt(file, dim, self.domains.cells(domain).start, true).map(|why| why.is_none())
        };
        for other in (0..=self.domains.n_nests()).filter(|&other| other != self.number) {
            if self.domains.cells(other).len() == self.cells().len()
                && !lies_on(self.number)?
                && lies_on(other)?
            {
                return Err(self.wrong_order(file, other));
            }
        }
        Ok(())
    }
}

/// Fails unless a nest's variable is the same kind of thing as its parent's.
pub(super) fn check_alike(parent: &Field, nest: &Field) -> Result<()> {
    let (ours, theirs, place) =
        (&parent.files[0].array, &nest.files[0].array, &nest.files[0].group);
    let extents = |field: &Field| {
        let axes = &field.axes;
        let others = axes.series_axes().filter(|&axis| Some(axis) != axes.vertical);
        (
            axes.vertical.is_some(),
            axes.time.is_some(),
            others.filter(|&at| axes.shape[at] > 1).count(),
        )
    };
    require!(
        extents(parent) == extents(nest),
        "`{}` is {} in {place}, but {} in its parent; pass the same variable of all domains",
        theirs.name,
        theirs.sizes(),
        ours.sizes()
    );
    levels::check_alike(parent, nest)
}

pub(super) fn warn_of_other_units(parent: &Field, nest: &Field, control: &Control) {
    let (ours, FieldFile { array, group, .. }) = (&parent.files[0].array, &nest.files[0]);
    if let Some((ours, theirs)) = ours.attrs.text("units").zip(array.attrs.text("units"))
        && ours.trim() != theirs.trim()
    {
        let warning = format!(
            "`{}` is in `{theirs}` in {group}, but in `{ours}` in its parent, and is not converted",
            array.name
        );
        control.warn(WarningKind::Input, warning);
    }
}
