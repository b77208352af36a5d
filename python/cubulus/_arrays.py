"""Labels NumPy, Dask and xarray arrays."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _engine
from ._blocks import Labeller, Operand, label_blocks
from ._cubulation import Cubulation, as_cubulation
from ._jobs import Criteria
from ._labels import MISSING
from ._lending import stated_attrs
from ._options import Compare, Connectivity, Location, Span, as_list, is_instance
from ._variables import Lineup, Reading, along, line_up, line_up_one, nested_coords, select_levels

if TYPE_CHECKING:
    from typing import TypedDict, Unpack

    import xarray as xr

    class _Options(TypedDict, total=False):
        nests: Sequence[Any] | None
        where: str | None
        core: str | None
        close: int
        open: int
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
    field: xr.DataArray | xr.Dataset,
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
    nests: Sequence[Any] | None = None,
    where: str | None = None,
    core: str | None = None,
    close: int = 0,
    open: int = 0,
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
            With `where`, a Dataset.
        grid: A cubulation, or anything that `cubulate` takes.
        threshold: The value that foreground must reach. A boolean mask needs none.
        nests: The same field on each nest of the grid, in its order. The labels then have the cells of all
            domains, and `by_domain` takes them apart.
        where: A condition on the Dataset's variables in its place, such as "qc + qi > 1e-5".
        core: Keeps only the components in which this condition holds somewhere.
        close, open: The steps by which gaps are filled, and then what is thin is removed.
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
    is_dataset, has_conditions = (
        is_instance(field, "xarray", "Dataset"),
        where is not None or core is not None,
    )
    is_labelled = is_dataset or is_instance(field, "xarray", "DataArray")
    if not is_labelled and not is_instance(field, "dask.array", "Array"):
        field = np.asanyarray(field)
    if where is not None and (threshold is not None or compare != "ge"):
        raise ValueError("where stands in place of threshold and compare; pass one or the other")
    if has_conditions and not (is_dataset or (is_labelled and field.name is not None)):
        raise TypeError("where and core need variables with names; pass a Dataset")
    domains = [field, *as_list(nests)]
    if is_labelled and not all(isinstance(nest, type(field)) for nest in domains):
        raise TypeError(f"each nest must be a {type(field).__name__}, as the parent is")
    for domain in domains if where is None else []:
        _check_plain(domain, threshold, compare)
    variables = field.data_vars.values() if is_dataset else [field] if is_labelled else []
    stated = [stated_attrs(one.variable).get(key, "") for one in variables for key in ["mesh", "coordinates"]]
    cubulation = as_cubulation(grid, " ".join(map(str, stated)).split())
    criteria = Criteria(
        threshold=1 if threshold is None else float(threshold),
        compare=compare,
        connectivity=connectivity,
        min_cells=min_cells,
        min_area=min_area,
        per_level=per_level,
        where=where,
        core=core,
        close=close,
        open=open,
    )
    reading = Reading(cubulation, [cell_dim, level_dim, time_dim], levels, ignore_uuid)
    if not is_labelled:
        return _label_plain(domains, criteria, reading, threads)
    if is_dataset:
        lineup = line_up(domains, "", criteria, reading)
    elif has_conditions or len(domains) > 1 or len(cubulation.domain_cells) > 1:
        name = str(field.name or "field")
        lineup = line_up([domain.to_dataset(name=name) for domain in domains], name, criteria, reading)
    else:
        lineup = line_up_one(field, criteria, reading)

    lead, (cell, level, time) = lineup.lead, lineup.axes
    last = [axis for axis in [level, cell] if axis is not None]
    order = [dim for axis, dim in enumerate(lead.dims) if axis not in last] + [
        lead.dims[axis] for axis in last
    ]
    arrays = [along(one, order) for one in lineup.variables]
    missing: list[int] = []
    is_lazy = any(is_instance(one, "dask.array", "Array") for one in arrays)
    labeller = Labeller(
        replace(criteria, per_level=per_level or level is None),
        lineup.operands,
        threads,
        threshold is not None,
        len(domains),
        None if time is None else _warn_of_missing if is_lazy else missing.extend,
    )
    labels = label_blocks(arrays, cubulation, labeller).transpose([order.index(dim) for dim in lead.dims])
    attrs = _attrs(
        lineup, criteria if threshold is not None else replace(criteria, threshold=None), cubulation
    )
    sizes = cubulation.domain_cells
    coords = nested_coords(lead, order[-1], domains, sizes) if len(sizes) > 1 else lead.coords
    result = type(lead)(labels, coords=coords, dims=lead.dims, name="labels", attrs=attrs)
    if missing:
        steps = order[: -1 if labeller.criteria.per_level else -2]
        is_missing = np.zeros([lead.sizes[dim] for dim in steps], bool)
        is_missing.flat[missing] = True
        result = result.assign_coords({MISSING: (steps, is_missing)})
        _warn(f"some steps hold only missing values; they are gaps, as the coordinate {MISSING!r} says")
    mapping = attrs.get("grid_mapping") or "crs"
    if is_dataset and "grid_healpix" in attrs and mapping in field.variables and field[mapping].size == 1:
        # xarray leaves it off the variables if it is data, or has a dimension of its own.
        own = field.variables[mapping]
        return result.assign_coords({mapping: ((), own.values.reshape(()), own.attrs)})
    return result


def _warn(text: str, depth: int = 0) -> None:
    warning = _engine.CubulusWarning(text)
    warning.kind = "input"
    warnings.warn(warning, stacklevel=3 + depth)


def _warn_of_missing(_: list[int]) -> None:
    _warn(
        "some steps hold only missing values, which lazy labels show as clear sky; for tracks that "
        "end in a gap there, load the field first, or use label_store"
    )


def _check_plain(field: Any, threshold: float | None, compare: Compare) -> None:
    if is_instance(field, "xarray", "Dataset"):
        raise TypeError("without where, label takes one variable; pass ds[name], not the Dataset")
    field = field if hasattr(field, "dtype") else np.asarray(field)
    if field.dtype.kind not in "biuf":
        raise TypeError(f"cannot label values of type {field.dtype}; use integers, floats or booleans")
    if threshold is None and (field.dtype != bool or compare != "ge"):
        raise ValueError("pass a threshold; only a boolean mask needs none")


def _label_plain(domains: list[Any], criteria: Criteria, reading: Reading, threads: int | None) -> Any:
    if any(reading.named):
        raise ValueError("only a DataArray has named dimensions; order the axes as (..., level, cell)")
    arrays = [one if is_instance(one, "dask.array", "Array") else np.asanyarray(one) for one in domains]
    shape, cubulation = arrays[0].shape, reading.cubulation
    if len(arrays) == 1 and shape[-1:] != (cubulation.n_cells,):
        remedy = "which must be the last axis" + "; or pass nests" * (len(cubulation.domain_cells) > 1)
        raise ValueError(
            f"the field has the shape {shape}, but the grid has {cubulation.n_cells} cells, {remedy}"
        )
    n_kept = -1 if criteria.per_level else -2
    if any(one.ndim != len(shape) or one.shape[:n_kept] != shape[:n_kept] for one in arrays):
        raise ValueError(
            f"the domains have the shapes {[one.shape for one in arrays]}; select the steps that all have"
        )
    level = len(shape) - 2 if len(shape) > 1 else None
    if level is not None and len(counts := {one.shape[level] for one in arrays}) > 1:
        if reading.levels is not None:
            raise ValueError("the domains have other numbers of levels; select them in each array instead")
        _warn(f"the domains differ in their levels, so only the lowest {min(counts)} are used", 1)
        arrays = [one[..., -min(counts) :, :] for one in arrays]
    arrays = [select_levels(one, level, reading.levels) for one in arrays]
    criteria = replace(criteria, per_level=criteria.per_level or level is None)
    return label_blocks(
        arrays, cubulation, Labeller(criteria, [Operand()] * len(arrays), threads, False, len(arrays))
    )


def _attrs(lineup: Lineup, criteria: Criteria, cubulation: Cubulation) -> dict[str, Any]:
    """For `measure`, `plot` and `components`, under the names that they have in a store."""
    lead, grid = lineup.lead, cubulation._grid
    roles = zip(["cell_dim", "level_dim", "time_dim"], lineup.axes, strict=True)
    attrs = {
        "long_name": "number of the connected component, largest first; 0 is background",
        "variable": None if lead.name is None else str(lead.name),
        "threshold": criteria.threshold,
        "compare": None if criteria.where else str(criteria.compare or "ge").lower(),
        **lineup.texts,
        "close": int(criteria.close or 0) or None,
        "open": int(criteria.open or 0) or None,
        "connectivity": str(criteria.connectivity or "vertex").lower(),
        "per_level": int(bool(criteria.per_level) and lineup.axes[1] is not None),
        **{role: str(lead.dims[axis]) for role, axis in roles if axis is not None},
        "input_levels": lineup.input_levels,
        "nest_level_shifts": lineup.level_shifts,
        "grid_fingerprint": grid.facts()[3],
        "grid_mesh": grid.facts()[4],
        "grid_healpix": grid.scheme(),
        "grid_domains": grid.domains(),
        "grid_mapping": stated_attrs(lead.variable).get("grid_mapping") if grid.scheme() else None,
    }
    return {name: value for name, value in attrs.items() if value is not None}
