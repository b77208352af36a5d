"""Labels NumPy, Dask and xarray arrays."""

from __future__ import annotations

import sys
from itertools import pairwise
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._cubulation import Cubulation, as_cubulation
from ._jobs import Criteria
from ._options import Compare, Connectivity, Location, Span, attrs_json, bounds, describe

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
        They are lazy if the field is.
    """
    cubulation = as_cubulation(grid)
    is_labelled = _is_instance(field, "xarray", "DataArray")
    if _is_instance(field, "xarray", "Dataset"):
        raise TypeError("label takes one variable; pass ds[name], not the Dataset")
    if not is_labelled and not _is_instance(field, "dask.array", "Array"):
        field = np.asanyarray(field)
    if field.dtype.kind not in "biuf":
        raise TypeError(f"cannot label values of type {field.dtype}; use integers, floats or booleans")
    if threshold is None and (field.dtype != bool or compare != "ge"):
        raise ValueError("pass a threshold; only a boolean mask needs none")

    if is_labelled:
        cell, level = _find_axes(field, cubulation, [cell_dim, level_dim, time_dim], per_level, ignore_uuid)
    elif cell_dim or level_dim or time_dim:
        raise ValueError("only a DataArray has named dimensions; order the axes as (..., level, cell)")
    elif field.shape[-1:] != (cubulation.n_cells,):
        raise ValueError(
            f"the field has the shape {field.shape}, but the grid has {cubulation.n_cells} cells, "
            "which must be the last axis"
        )
    else:
        cell, level = field.ndim - 1, field.ndim - 2 if field.ndim > 1 else None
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
    values = _decoded(field) if is_labelled else field
    if _is_instance(values, "dask.array", "Array"):
        labels = _label_lazily(values, cubulation, core, criteria, 1 if threads is None else threads)
    else:
        labels = _label_block(values, cubulation, core, criteria, threads)
    if not is_labelled:
        return labels
    attrs = {"long_name": "number of the connected component, largest first; 0 is background"}
    return type(field)(labels, coords=field.coords, dims=field.dims, name="labels", attrs=attrs)


def _is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: what was never imported has no instances."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _decoded(field: xr.DataArray) -> Any:
    """The values, unpacked and masked if the dataset was opened without decoding."""
    import xarray as xr

    if field.attrs.keys().isdisjoint(
        {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    ):
        return field.data
    alone = xr.Dataset({"values": field.variable})
    return xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)["values"].data


def _find_axes(
    field: xr.DataArray, cubulation: Cubulation, named: list[str | None], per_level: bool, ignore_uuid: bool
) -> tuple[int, int | None]:
    def attrs_of(dim: Any) -> str:
        if dim not in field.coords:
            return "{}"
        coordinate = field.coords[dim]
        # Decoding times moved their units out of the attributes.
        units = {"M": "days since 1970-01-01", "m": "days"}.get(coordinate.dtype.kind)
        units = units or coordinate.encoding.get("units")
        return attrs_json(({"units": units} if units else {}) | coordinate.attrs)

    described = describe(field.name or "the field", field.variable)
    return cubulation._grid.find_axes(
        described, [attrs_of(d) for d in field.dims], named, per_level, ignore_uuid
    )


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
    values: Any, cubulation: Cubulation, core: list[int], criteria: Criteria, threads: int | None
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
    cubulation._grid.label(values, masked, labels, criteria, threads)
    return np.moveaxis(labels, last, core)


def _label_lazily(
    values: Any, cubulation: Cubulation, core: list[int], criteria: Criteria, threads: int
) -> Any:
    import dask
    from dask.delayed import delayed

    # Mistakes in the options show now, not when the graph is computed.
    _label_block(np.empty((0, 1, cubulation.n_cells), values.dtype), cubulation, [1, 2], criteria, threads)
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
    return values.rechunk(chunks).map_blocks(_label_block, shared, core, criteria, threads, meta=meta)


def components(labels: ArrayLike, *, cell_dim: str | None = None) -> list[list[Any]]:
    """The components of one step as lists, largest first, in the form that TriCCo returns.

    Args:
        labels: The labels of one step, as (cell) or (level, cell).
        cell_dim: The cell dimension of a DataArray; by default the longest.

    Returns:
        For each component its cells, or its (level, cell) tuples, in rising order.
    """
    field: Any = labels
    if _is_instance(field, "xarray", "DataArray") and field.ndim > 1:
        field = field.transpose(..., cell_dim or max(reversed(field.dims), key=field.sizes.get))
        if "time" in field.dims:
            if field.sizes["time"] > 1:
                raise ValueError(
                    "these labels have several times; select one step, as in labels.isel(time=0)"
                )
            field = field.squeeze("time")
    values = np.asarray(field)
    if values.ndim not in (1, 2) or values.dtype.kind not in "iu":
        raise ValueError(f"expected the integer labels of one step, not {values.dtype} {values.shape}")
    where = np.nonzero(values)
    order = np.argsort(values[where], kind="stable")
    columns = [index[order].tolist() for index in where]
    members = columns[0] if values.ndim == 1 else list(zip(*columns, strict=True))
    ends = np.cumsum(np.unique(values[where], return_counts=True)[1]).tolist()
    return [members[start:end] for start, end in pairwise([0, *ends])]
