"""Labels NumPy, Dask and xarray arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _engine
from ._cubulation import Cubulation, as_cubulation
from ._jobs import Criteria
from ._lending import decoded, lend, stated_attrs, with_coordinates
from ._options import Compare, Connectivity, Location, Span, attrs_json, bounds, is_instance

if TYPE_CHECKING:
    from typing import TypedDict, Unpack

    import xarray as xr

    class _Options(TypedDict, total=False):
        compare: Compare
        connectivity: Connectivity
        min_cells: int
        min_area: float | None
        per_level: bool
        levels: Span | None
        cell_dim: str | None
        level_dim: str | None
        time_dim: str | None
        ignore_uuid: bool
        threads: int | None


# A field's name, its valid range as JSON, and whether all its values are at hand.
Described = tuple[str, str, bool]


@overload
def label(
    field: xr.DataArray,
    grid: Cubulation | Location | xr.Dataset,
    threshold: float | None = None,
    **options: Unpack[_Options],
) -> xr.DataArray: ...
@overload
def label(
    field: ArrayLike,
    grid: Cubulation | Location | xr.Dataset,
    threshold: float | None = None,
    **options: Unpack[_Options],
) -> NDArray[np.uint32]: ...
def label(
    field: Any,
    grid: Cubulation | Location | xr.Dataset,
    threshold: float | None = None,
    *,
    compare: Compare = "ge",
    connectivity: Connectivity = "vertex",
    min_cells: int = 1,
    min_area: float | None = None,
    per_level: bool = False,
    levels: Span | None = None,
    cell_dim: str | None = None,
    level_dim: str | None = None,
    time_dim: str | None = None,
    ignore_uuid: bool = False,
    threads: int | None = None,
) -> Any:
    """Numbers the connected components of a field: 1 is each step's largest, 0 is background.

    Args:
        field: A DataArray with its dimensions in any order, or a NumPy or Dask array whose axes are
            (cell), (level, cell) or (..., level, cell). NaN and masked values are background.
        grid: A cubulation, or anything that `cubulate` takes.
        threshold: The value that foreground must reach. A boolean mask needs none.
        compare: How foreground values compare with the threshold.
        connectivity: What connected cells of one level share.
        min_cells: Drops components with fewer cells.
        min_area: Drops components with a smaller footprint, in km2.
        per_level: Labels each level on its own. Use it for a plain (time, cell) array.
        levels: The start and stop of the levels to label.
        cell_dim, level_dim, time_dim: Name a DataArray's dimensions where they are not recognised.
        ignore_uuid: Accepts a DataArray whose `uuidOfHGrid` is not the grid's.
        threads: By default all CPUs, or one for each Dask task.

    Returns:
        uint32 labels, of the same kind and with the same dimensions and coordinates as the field.
        They are lazy if the field is. A DataArray gets the warnings that `label_store` gives.
    """
    is_labelled = is_instance(field, "xarray", "DataArray")
    stated = stated_attrs(field.variable) if is_labelled else {}
    cubulation = as_cubulation(grid, f"{stated.get('mesh', '')} {stated.get('coordinates', '')}".split())
    if is_instance(field, "xarray", "Dataset"):
        raise TypeError("label takes one variable; pass ds[name], not the Dataset")
    if not is_labelled and not is_instance(field, "dask.array", "Array"):
        field = np.asanyarray(field)
    if field.dtype.kind not in "biuf":
        raise TypeError(f"cannot label values of type {field.dtype}; use integers, floats or booleans")
    if threshold is None and (field.dtype != bool or compare != "ge"):
        raise ValueError("pass a threshold; only a boolean mask needs none")

    if is_labelled:
        named = [cell_dim, level_dim, time_dim]
        cell, level, time = _examine(field, cubulation, named, per_level, ignore_uuid, levels)
    elif cell_dim or level_dim or time_dim:
        raise ValueError("only a DataArray has named dimensions; order the axes as (..., level, cell)")
    elif field.shape[-1:] != (cubulation.n_cells,):
        raise ValueError(
            f"the field has the shape {field.shape}, but the grid has {cubulation.n_cells} cells, "
            "which must be the last axis"
        )
    else:
        cell, level = field.ndim - 1, field.ndim - 2 if field.ndim > 1 else None
    input_levels = None if level is None else field.shape[level]
    if levels is not None:
        field = _select_levels(field, level, levels)

    core = [cell] if per_level or level is None else [level, cell]
    criteria = Criteria(
        threshold=1 if threshold is None else float(threshold),
        compare=compare,
        connectivity=connectivity,
        min_cells=min_cells,
        min_area=min_area,
        per_level=len(core) == 1,
    )
    values, described = field, None
    if is_labelled:
        variable = decoded(field.variable)
        limits = {name: limit for name, limit in stated_attrs(variable).items() if "valid_" in str(name)}
        is_whole = variable.chunks is None and threshold is not None and variable.size > 0
        values, described = variable.data, (str(field.name or "field"), attrs_json(limits), is_whole)
    if is_instance(values, "dask.array", "Array"):
        threads = 1 if threads is None else threads
        labels = _label_lazily(values, cubulation, core, criteria, described, threads)
    else:
        labels = _label_block(values, cubulation, core, criteria, described, threads)
    if not is_labelled:
        return labels
    roles = {"cell_dim": cell, "level_dim": level, "time_dim": time}
    # These are for `measure`, `plot` and `components`, under the names that they have in a store.
    attrs = {
        "long_name": "number of the connected component, largest first; 0 is background",
        "variable": None if field.name is None else str(field.name),
        "threshold": None if threshold is None else criteria.threshold,
        "compare": str(compare or "ge").lower(),
        "connectivity": str(connectivity or "vertex").lower(),
        "per_level": int(bool(per_level) and level is not None),
        **{role: str(field.dims[axis]) for role, axis in roles.items() if axis is not None},
        "input_levels": input_levels,
        "grid_fingerprint": cubulation._grid.facts()[3],
        "grid_mesh": cubulation._grid.facts()[4],
        "grid_healpix": cubulation._grid.scheme(),
        "grid_mapping": stated.get("grid_mapping") if cubulation._grid.scheme() else None,
    }
    attrs = {name: value for name, value in attrs.items() if value is not None}
    return type(field)(labels, coords=field.coords, dims=field.dims, name="labels", attrs=attrs)


def _examine(
    field: xr.DataArray,
    cubulation: Cubulation,
    named: list[str | None],
    per_level: bool,
    ignore_uuid: bool,
    levels: Span | None,
) -> tuple[int, int | None, int | None]:
    """Checks a field as `label_store` would, and finds the axes of its cells, levels and times."""
    name = str(field.name or "field").replace("/", "_")
    name += "_values" if name in field.dims else ""
    start, stop = (None, None) if levels is None else bounds(levels)
    chosen = (max(start or 0, 0), 2**64 - 1 if stop is None else max(stop, 0))
    with lend("the DataArray", with_coordinates(field, name)) as location:
        grid = cubulation.n_cells, cubulation._grid
        return _engine.examine((location, name), grid, named, per_level, ignore_uuid, chosen)


def _select_levels(field: Any, axis: int | None, levels: Span) -> Any:
    if axis is None:
        raise ValueError("the field has no level dimension; drop levels, or pass level_dim")
    start, stop = bounds(levels)
    start, stop = start or 0, field.shape[axis] if stop is None else stop
    if not 0 <= start < stop <= field.shape[axis]:
        raise ValueError(
            f"levels {start}:{stop} is empty or out of range; the field has 0:{field.shape[axis]}"
        )
    return field[(slice(None),) * axis + (slice(start, stop),)]


def _label_block(
    values: Any,
    cubulation: Cubulation,
    core: list[int],
    criteria: Criteria,
    described: Described | None,
    threads: int | None,
) -> NDArray[np.uint32]:
    last = list(range(-len(core), 0))
    mask = np.ma.getmask(values)
    masked = None if mask is np.ma.nomask else np.moveaxis(np.asarray(mask), core, last)
    values = np.moveaxis(np.asarray(values), core, last)
    if values.dtype == bool:
        values = values.view(np.uint8)
    elif not (values.dtype.isnative and values.flags.aligned):
        values = values.astype(values.dtype.newbyteorder("="))
    labels = np.empty(values.shape, np.uint32)
    _engine.label_array((values, masked), labels, cubulation._grid, criteria, described, threads)
    return np.moveaxis(labels, last, core)


def _label_lazily(
    values: Any,
    cubulation: Cubulation,
    core: list[int],
    criteria: Criteria,
    described: Described | None,
    threads: int,
) -> Any:
    import dask
    from dask.delayed import delayed

    # Mistakes in the options show now, not when the graph is computed.
    _label_block(
        np.empty((0, 1, cubulation.n_cells), values.dtype), cubulation, [1, 2], criteria, None, threads
    )
    # A block must hold whole steps, so blocks that span many steps are cut to make up for that.
    step_size = np.prod([values.shape[axis] for axis in core]) * max(4, values.dtype.itemsize)
    steps_in_block = int(
        max(1, dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // max(1, step_size))
    )
    chunks = dict.fromkeys(core, -1)
    for axis in reversed(range(values.ndim)):
        if axis not in core:
            if values.chunksize[axis] > steps_in_block:
                chunks[axis] = steps_in_block
            steps_in_block = max(1, steps_in_block // max(1, values.chunksize[axis]))
    # As a node of the graph, the cubulation travels to each worker once.
    shared = delayed(cubulation, name=f"cubulation-{cubulation._token}", traverse=False)
    meta = np.empty((0,) * values.ndim, np.uint32)
    return values.rechunk(chunks).map_blocks(
        _label_block, shared, core, criteria, described, threads, meta=meta
    )
