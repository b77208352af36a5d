//! Checks that an input still matches a label store, and works out how the store must change.

use std::collections::BTreeMap;

use super::placing::Leeway;
use super::schema::{COUNTS, Schema};
use crate::error::{Error, Result};
use crate::input::cf::{Coordinate, Meaning};
use crate::output;
use crate::store::zarr::{Catalog, Documents, ZarrArray};
use crate::store::{Store, c_strides, indices};

#[derive(Default)]
pub(super) struct Extension {
    /// The arrays to create, or to give another length.
    pub arrays: BTreeMap<String, Documents>,
    /// The coordinates to write, each from an index along the growing dimension on.
    pub coordinates: Vec<(Coordinate, usize)>,
    /// The index from which stored times give way to others, or to none.
    pub replaced_from: Option<usize>,
}

pub(super) struct Comparison<'a> {
    pub store: &'a Store,
    pub schema: &'a Schema<'a>,
    pub leeway: Leeway,
    /// If not, the store may be longer than the input because another job has seen more of it.
    pub is_older_than_input: bool,
}

impl Comparison<'_> {
    pub fn mismatch(&self, difference: String) -> Error {
        output::mismatch(self.store, &[difference], self.leeway.may_go)
    }

    /// Compares the store's coordinates with the input's.
    pub fn extension(&self, found: &Catalog) -> Result<Extension> {
        let dims = &self.schema.axes.dims;
        let is_new = |&dim: &&String| self.own(dim).is_some() && !found.nodes.contains_key(dim);
        if let Some(dim) = dims.iter().find(is_new) {
            return Err(self.mismatch(format!("it has no coordinate `{dim}`")));
        }
        let mut nodes: Vec<_> = found.nodes.iter().filter(|node| node.1.is_array()).collect();
        // A change in the times themselves says more than what follows from it.
        let time = self.schema.axes.growth().map(|axis| &dims[axis]);
        nodes.sort_by_key(|node| Some(node.0) != time);
        let mut all = Extension::default();
        for one in self.store.map(&nodes, |(name, documents)| Ok(self.of_array(name, documents)))? {
            let one = one?;
            all.arrays.extend(one.arrays);
            all.coordinates.extend(one.coordinates);
            all.replaced_from = all.replaced_from.into_iter().chain(one.replaced_from).min();
        }
        Ok(all)
    }

    fn own(&self, name: &str) -> Option<&Coordinate> {
        self.schema.coordinates.iter().find(|coordinate| coordinate.header.name == name)
    }

    fn of_array(&self, name: &String, documents: &Documents) -> Result<Extension> {
        let (axes, header) = (&self.schema.axes, documents.header(name)?);
        let growing = axes.growth().and_then(|axis| header.axis(&axes.dims[axis]));
        let lens =
            growing.zip(axes.growth()).map(|(own, axis)| (header.shape[own], axes.shape[axis]));
        let (stored_len, len) = lens.unwrap_or_default();
        let mut extension = Extension::default();

        let is_dimension = axes.dims.contains(name) && *name != axes.dims[axes.cell];
        let is_comparable = is_dimension || len > stored_len || self.own(name).is_some();
        if is_comparable && ![self.schema.contents.array, COUNTS].contains(&name.as_str()) {
            let array = ZarrArray::open(self.store, name, documents)?.into_array();
            let stored = Coordinate::read(&array, &array.whole())?;
            if self
                .own(name)
                .is_some_and(|own| own.clock().is_some() && own.header.dims != header.dims)
                && header.dims.is_empty()
            {
                return Err(self.mismatch(format!(
                    "it has one `{name}` for all steps, and the input has several, as of several \
                     forecasts. A store that begins with several can grow"
                )));
            }
            let input = self.own(name).filter(|input| input.header.dims == header.dims);
            let input = input
                .ok_or_else(|| self.mismatch(format!("it has `{name}`, which the input lacks")))?;
            let [filled, replaced] = self.changes(&stored, input, growing)?;
            extension.replaced_from = replaced;
            let added = (len > stored_len).then_some(stored_len);
            if let Some(from) = [filled, replaced, added].into_iter().flatten().min() {
                let units = stored.header.attrs.text("units").unwrap_or(stored.dtype.name());
                let input = input.expressed_like(&stored).ok_or_else(|| {
                    let what = format!("the new values of `{name}`");
                    self.mismatch(format!("{what} do not fit its stored form ({units})"))
                })?;
                extension.coordinates.push((input, from));
            }
        }
        let shrinks = stored_len > len && self.is_older_than_input;
        if shrinks {
            self.check_may_replace(len, || {
                format!("it has {stored_len} times and the input ends after {len}")
            })?;
            extension.replaced_from = extension.replaced_from.or(Some(len));
        }
        if len > stored_len || shrinks || !extension.coordinates.is_empty() {
            let mut shape = header.shape;
            if let Some(axis) = growing.filter(|_| len > stored_len || shrinks) {
                shape[axis] = len;
            }
            extension.arrays.insert(name.clone(), documents.with_shape(&shape));
        }
        Ok(extension)
    }

    /// Fails unless the job may replace the stored times from this index on.
    fn check_may_replace(&self, time: usize, difference: impl Fn() -> String) -> Result<()> {
        let step = time * self.schema.axes.steps_per_time();
        if self.leeway.replace_from.is_some_and(|from| from <= step) {
            return Ok(());
        }
        let remedy = format!(
            "pass --redo {step}: to label the input's times in place of all that are stored from \
             that step on, which loses the labels of those whose input is gone; or pass the input \
             as it was, or choose another output"
        );
        Err(output::refusal(self.store, &difference(), &remedy))
    }

    /// The first indices along the growing axis at which the input has a value in place of an
    /// unwritten one, and in place of another. Any change that the job may not make is an error.
    fn changes(
        &self,
        stored: &Coordinate,
        input: &Coordinate,
        growing: Option<usize>,
    ) -> Result<[Option<usize>; 2]> {
        let name = &stored.header.name;
        if !stored.compares_with(input) {
            return Err(self.mismatch(format!("`{name}` has another calendar or other units")));
        }
        let (old, new, written) =
            (stored.meanings(), input.meanings(), stored.surely_written_len());
        let [old_strides, new_strides] = [stored, input].map(|one| c_strides(&one.header.shape));
        let offset = |index: &[usize], strides: &[usize]| {
            index.iter().zip(strides).map(|(at, stride)| at * stride).sum::<usize>()
        };
        let shared = stored.header.shape.iter().zip(&input.header.shape);
        let (mut filled, mut replaced) = (None::<usize>, None::<(usize, String)>);
        for index in indices(shared.map(|(&a, &b)| 0..a.min(b)).collect()) {
            let (at, new) = (offset(&index, &old_strides), &new[offset(&index, &new_strides)]);
            let difference = || {
                let (old, new) = (stored.show(&old[at]), input.show(new));
                format!("`{name}` at {index:?} is {old} there and {new} here")
            };
            match growing.map(|axis| index[axis]) {
                _ if old[at].matches(new) => {}
                Some(time) if !self.schema.field.has_time(time) => {}
                Some(time) if old[at] == Meaning::Missing || at >= written => {
                    filled = Some(filled.map_or(time, |first| first.min(time)));
                }
                Some(time) if replaced.as_ref().is_some_and(|first| first.0 <= time) => {}
                Some(time) => replaced = Some((time, difference())),
                None => return Err(self.mismatch(difference())),
            }
        }
        if let Some((time, difference)) = &replaced {
            self.check_may_replace(*time, || difference.clone())?;
        }
        Ok([filled, replaced.map(|first| first.0)])
    }
}
