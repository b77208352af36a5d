//! The coordinates that tell a Zarr store's steps apart. They cannot be made again once the input
//! is gone, so the store keeps copies of them.

use super::schema::COUNTS;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::output::{Head, Hold};
use crate::store::zarr::ZarrArray;
use crate::store::{Array, Store};

/// The coordinates that do not lie on the cells.
fn small_arrays(store: &Store, head: &Head) -> Result<Vec<Array>> {
    let mut arrays = Vec::new();
    for (name, documents) in
        head.catalog.nodes.iter().filter(|node| node.1.is_array() && node.0 != COUNTS)
    {
        if !documents.header(name)?.dims.iter().any(|dim| head.attrs()["cell_dim"] == **dim) {
            arrays.push(ZarrArray::open(store, name, documents)?.into_array());
        }
    }
    Ok(arrays)
}

fn key(array: &Array, index: &[usize]) -> String {
    array.zarr().map(|zarr| zarr.object_key(index)).unwrap_or_default()
}

pub(super) fn keep(hold: &Hold, latest: &Head) -> Result<()> {
    let keys = |array: &Array| {
        array.chunks_in(&array.whole()).map(|index| key(array, &index)).collect::<Vec<_>>()
    };
    let arrays = small_arrays(&hold.store, latest)?;
    hold.keep_copies(latest, &arrays.iter().flat_map(keys).collect::<Vec<_>>())
}

/// Fails if a chunk of a coordinate is damaged or lost. `xarray` leaves out a chunk of zeros when
/// it copies a store, which a dimension's several values never are.
fn check(store: &Store, array: &Array, index: &[usize]) -> Result<()> {
    let has_copy = || store.size(&Head::blank(Head::ZARR[0]).copy_of(&key(array, index)));
    let is_dimension =
        array.dims == [array.name.as_str()] && array.shape[0] > array.chunks[0] * index[0] + 1;
    if array.chunk(index)?.is_absent && (is_dimension || has_copy()?.is_some()) {
        return Err(array.damaged(index, "it is missing; the next `cubulus label` may restore it"));
    }
    Ok(())
}

pub(super) fn check_all(store: &Store, array: &Array) -> Result<()> {
    array.chunks_in(&array.whole()).try_for_each(|index| check(store, array, &index))
}

/// Puts copies in the place of chunks that are damaged or lost.
pub(crate) fn restore_coordinates(store: &Store, head: &Head, control: &Control) -> Result<()> {
    let restore = |array: &Array| {
        for index in array.chunks_in(&array.whole()) {
            let (key, checked) = (key(array, &index), check(store, array, &index));
            if matches!(checked, Err(Error::Damaged { .. })) {
                // An older release may have extended the store since the copies were made.
                let is_current =
                    head.copy(store)?.is_some_and(|copy| copy.catalog.nodes == head.catalog.nodes);
                let Some(copy) = store.get(&head.copy_of(&key))?.filter(|_| is_current) else {
                    return checked;
                };
                store.write(&key, copy)?;
                let warning =
                    format!("{} was lost or damaged, and is restored", store.describe(&key));
                control.warn(WarningKind::Storage, warning);
            } else {
                checked?;
            }
        }
        Ok(())
    };
    store.map(&small_arrays(store, head)?, restore).map(drop)
}
