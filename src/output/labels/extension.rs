//! Checks that an input still matches a label store, and works out how the store must grow.

use std::collections::BTreeMap;

use super::Schema;
use super::schema::{COUNTS, LABELS};
use crate::error::Result;
use crate::input::cf::{Coordinate, Meaning};
use crate::output;
use crate::store::zarr::{Catalog, Documents, ZarrArray};
use crate::store::{Store, c_strides, indices};

/// The arrays to lengthen, and the coordinates to write from some index on.
type Extension = (BTreeMap<String, Documents>, Vec<(Coordinate, usize)>);

/// Compares a store's coordinates with the input's, and works out what must be added.
pub(crate) fn plan_extension(
    store: &Store,
    schema: &Schema,
    found: &Catalog,
    is_older_than_input: bool,
) -> Result<Extension> {
    let axes = &schema.field.axes;
    let differ = |what: String| output::mismatch(store, &[what]);
    let growth = axes.growth().map(|axis| (axes.dims[axis].as_str(), axes.shape[axis]));
    let own =
        |name: &str| schema.coordinates.iter().find(|coordinate| coordinate.header.name == name);
    if let Some(dim) =
        axes.dims.iter().find(|&dim| own(dim).is_some() && !found.nodes.contains_key(dim))
    {
        return Err(differ(format!("it has no coordinate `{dim}`")));
    }
    let plan = |&(name, documents): &(&String, &Documents)| {
        let header = documents.header(name)?;
        let along = growth.and_then(|(dim, len)| Some((header.axis(dim)?, len)));
        let is_dimension = axes.dims.contains(name) && *name != axes.dims[axes.cell];
        let (stored_len, len) = along.map_or((0, 0), |(axis, len)| (header.shape[axis], len));
        if stored_len > len && is_older_than_input {
            return Err(differ(format!("it has {stored_len} times and the input only {len}")));
        }
        let mut longer = documents.clone();
        longer.grow(
            &(0..header.shape.len())
                .map(|axis| if along.is_some_and(|along| along.0 == axis) { len } else { 0 })
                .collect::<Vec<_>>(),
        );
        let is_comparable = is_dimension || len > stored_len || own(name).is_some();
        if matches!(name.as_str(), LABELS | COUNTS) || !is_comparable {
            return Ok((len > stored_len).then(|| (name.clone(), longer, None)));
        }
        let array = ZarrArray::open(store, name, documents)?.into_array();
        let stored = Coordinate::read(&array, &array.whole())?;
        let input = own(name)
            .filter(|input| input.header.dims == header.dims)
            .ok_or_else(|| differ(format!("it has `{name}`, which the input lacks")))?;
        let from = match first_change(&stored, input, along.map(|along| along.0)).map_err(differ)? {
            None if len <= stored_len => return Ok(None),
            changed => changed.unwrap_or(stored_len),
        };
        let units = stored.header.attrs.text("units").unwrap_or(stored.dtype.name());
        let input = input.expressed_like(&stored).ok_or_else(|| {
            differ(format!("the new values of `{name}` do not fit its stored form ({units})"))
        })?;
        Ok(Some((name.clone(), longer, Some((input, from)))))
    };
    let nodes: Vec<_> = found.nodes.iter().filter(|(_, documents)| documents.is_array()).collect();
    let (mut arrays, mut coordinates) = (BTreeMap::new(), Vec::new());
    for (name, documents, coordinate) in store.map(&nodes, plan)?.into_iter().flatten() {
        arrays.insert(name, documents);
        coordinates.extend(coordinate);
    }
    Ok((arrays, coordinates))
}

/// The index along the growing axis from which the input has values in place of unwritten ones.
/// Any other change is an error.
fn first_change(
    stored: &Coordinate,
    input: &Coordinate,
    growing: Option<usize>,
) -> Result<Option<usize>, String> {
    let name = &stored.header.name;
    if !stored.compares_with(input) {
        return Err(format!("`{name}` has another calendar or other units"));
    }
    let (old, new) = (stored.meanings(), input.meanings());
    let (old_strides, new_strides) =
        (c_strides(&stored.header.shape), c_strides(&input.header.shape));
    let offset = |index: &[usize], strides: &[usize]| {
        index.iter().zip(strides).map(|(at, stride)| at * stride).sum::<usize>()
    };
    let shared = stored.header.shape.iter().zip(&input.header.shape).map(|(&a, &b)| 0..a.min(b));
    let written = stored.written_len();
    let mut first: Option<usize> = None;
    for index in indices(shared.collect()) {
        let (at, new) = (offset(&index, &old_strides), &new[offset(&index, &new_strides)]);
        match growing {
            _ if old[at].matches(new) => {}
            Some(axis) if old[at] == Meaning::Missing || at >= written => {
                first = Some(first.map_or(index[axis], |first| first.min(index[axis])));
            }
            _ => {
                return Err(format!(
                    "`{name}` at {index:?} is {} there and {} here",
                    stored.show(&old[at]),
                    input.show(new)
                ));
            }
        }
    }
    Ok(first)
}
