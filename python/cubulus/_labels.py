"""Labels that are held in an array: which of their axes are steps, and their components."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _engine
from ._cubulation import Cubulation, as_cubulation
from ._lending import Block, Conversion, decoded, lend, with_coordinates
from ._options import Location, attrs_json, is_instance

if TYPE_CHECKING:
    import xarray as xr

# The coordinate that marks the steps which held only missing values.
MISSING = "is_missing"
SETTINGS = [
    "variable",
    "threshold",
    "compare",
    "where",
    "core",
    "close",
    "open",
    "connectivity",
    "grid_fingerprint",
    "grid_mesh",
    "grid_healpix",
    "grid_domains",
    "nest_level_shifts",
]


def is_array(value: object) -> bool:
    if is_instance(value, "xarray", "Dataset"):
        raise TypeError("expected one variable or the path of a store; pass ds[name], not the Dataset")
    return hasattr(value, "dtype") and hasattr(value, "shape") and not isinstance(value, str)


def is_one_step(labels: Block) -> bool:
    """Whether (level, cell) labels can be those of one step: objects are just what touches."""
    above, below = labels[:-1], labels[1:]
    shared = (above != 0) & (below != 0)
    if (above[shared] != below[shared]).any():
        return False
    # An object on n levels must be linked across the n - 1 gaps between them.
    on_levels = [np.unique(level[level != 0]) for level in labels]
    links = sum(len(np.unique(level[mask])) for level, mask in zip(above, shared, strict=True))
    return sum(map(len, on_levels)) - links == len(np.unique(np.concatenate(on_levels)))


def _is_step_dim(labels: xr.DataArray, dim: Hashable) -> bool:
    if labels.attrs.get("per_level"):
        return True
    if labels.attrs.get("cell_dim") in labels.dims:
        level = labels.attrs.get("level_dim")
        if level is None or level in labels.dims:
            return dim != level
    coordinate = labels[dim]
    return coordinate.dtype.kind in "Mm" or _engine.is_independent(str(dim), attrs_json(coordinate.attrs))


def components(labels: ArrayLike, *, cell_dim: str | None = None) -> list[list[Any]]:
    """The components of one step as lists, largest first, in the form that TriCCo returns.

    Args:
        labels: The labels of one step, as (cell) or (level, cell).
        cell_dim: The cell dimension of a DataArray; by default the one that was labelled, or the longest.

    Returns:
        For each component its cells, or its (level, cell) tuples, in rising order.
    """
    field: Any = labels
    if is_instance(field, "xarray", "DataArray") and field.ndim > 1:
        stated = field.attrs.get("cell_dim")
        longest = max(reversed(field.dims), key=field.sizes.get)
        field = field.transpose(..., cell_dim or (stated if stated in field.dims else longest))
        for dim in field.dims[:-1]:
            if field.sizes[dim] > 1 and _is_step_dim(field, dim):
                raise ValueError(
                    f"these labels are numbered anew along {dim!r}; select one step, "
                    f"as in labels.isel({repr(str(dim))[1:-1]}=0)"
                )
        steps = [dim for dim in field.dims[:-1] if _is_step_dim(field, dim)]
        field = field.squeeze([dim for dim in steps if dim == "time" or dim != field.dims[-2]])
    values = np.asarray(field)
    if values.ndim not in (1, 2) or values.dtype.kind not in "iu":
        raise ValueError(f"expected the integer labels of one step, not {values.dtype} {values.shape}")
    if values.ndim == 2 and len(values) > 1 and not is_one_step(values):
        raise ValueError(
            "the rows of these labels are numbered apart, as steps or with per_level; pass one row"
        )
    where = np.nonzero(values)
    order = np.argsort(values[where], kind="stable")
    columns = [index[order].tolist() for index in where]
    members = columns[0] if values.ndim == 1 else list(zip(*columns, strict=True))
    ends = np.cumsum(np.unique(values[where], return_counts=True)[1]).tolist()
    return [members[start:end] for start, end in pairwise([0, *ends])]


def by_domain(labels: Any, grid: Cubulation | Location | None = None) -> list[Any]:
    """Cuts labels on a nested grid into one array for each domain, the parent's first.

    Args:
        labels: A DataArray or Dataset with the coordinate `domain`, such as labels or the ids of tracks,
            or a plain array whose last axis is the cells.
        grid: The cubulation, which a plain array needs.
    """
    if hasattr(labels, "coords") and "domain" in labels.coords and labels["domain"].ndim == 1:
        dim, numbers = labels["domain"].dims[0], labels["domain"].values
        parts = [labels.isel({dim: _as_slice(np.flatnonzero(numbers == one))}) for one in np.unique(numbers)]
        for part in parts:
            # A part is no longer on the whole grid, so `measure` and `plot` take it on its own.
            part.attrs = {
                key: value for key, value in part.attrs.items() if not str(key).startswith(("grid_", "nest_"))
            }
        return [_on_own_levels(part, labels) for part in parts]
    sizes = [] if grid is None else as_cubulation(grid).domain_cells
    if not sizes or np.shape(labels)[-1:] != (sum(sizes),):
        raise ValueError(
            "these labels have no coordinate `domain`; pass their cubulation as grid, with the cells last"
        )
    return [labels[..., start:stop] for start, stop in pairwise([0, *np.cumsum(sizes)])]


def _on_own_levels(part: Any, labels: Any) -> Any:
    """With the numbers that its domain has for the model levels, so that it lines up with that data."""
    shifts, number = labels.attrs.get("nest_level_shifts"), int(part["domain"][0])
    if shifts is None or number == 1 or not (shift := np.atleast_1d(shifts)[number - 2]):
        return part
    name = labels.attrs.get("level_dim")
    if name not in part.coords:
        return part
    part.attrs.pop("input_levels", None)
    levels = part[name].variable
    return part.assign_coords({name: levels.copy(data=(levels.values + shift).astype(levels.dtype))})


def _as_slice(indices: Any) -> Any:
    return slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] < len(indices) else indices


def as_data_array(values: Any, like: xr.DataArray | None = None, is_nested: bool = False) -> xr.DataArray:
    """Names the axes of a plain array, from the last: as those of `like`, or as `label` takes them."""
    import xarray as xr

    if isinstance(values, xr.DataArray):
        return values
    if like is None:
        steps = [f"dim_{axis}" for axis in range(values.ndim - 2)]
        return xr.DataArray(values, dims=[*steps, "level", "cell"][-values.ndim :])
    # A domain has only some of the cells.
    compared = slice(-values.ndim, -1 if is_nested else None)
    if values.ndim == 0 or values.shape[compared] != like.shape[compared]:
        raise ValueError(
            f"an array of the shape {values.shape} does not fit labels of {like.shape}; pass a DataArray"
        )
    return xr.DataArray(values, dims=like.dims[-values.ndim :])


def with_time(values: Any) -> xr.DataArray:
    """Names the axes of a plain array whose first is time."""
    import xarray as xr

    if isinstance(values, xr.DataArray):
        return values
    if values.ndim < 2:
        raise ValueError(f"labels of the shape {values.shape} have no time; pass them as (time, cell)")
    dims = ["time", *as_data_array(values).dims[1:]]
    roles = {f"{role}_dim": role for role in ["time", "level", "cell"] if role in dims}
    return xr.DataArray(values, dims=dims, attrs=roles)


def _roles(labels: xr.DataArray, n_cells: int | None, per_level: bool) -> dict[str, Hashable]:
    """The dimensions of the cells, levels and times."""
    stated = {role: labels.attrs.get(role) for role in ["cell_dim", "level_dim", "time_dim"]}
    if all(dim in (None, *labels.dims, *labels.coords) for dim in stated.values()) and stated["cell_dim"]:
        return {role: dim for role, dim in stated.items() if dim in labels.dims}
    if labels.dims[-2:] == ("level", "cell") and not labels.coords:
        return {"cell_dim": "cell", "level_dim": "level"}
    with lend("the labels", with_coordinates(labels, "labels")) as location:
        grid = n_cells or max(labels.shape), None
        axes = _engine.examine((location, "labels"), grid, [None] * 3, per_level, True, None)
    return {role: labels.dims[axis] for role, axis in zip(stated, axes, strict=True) if axis is not None}


def _missing_steps(labels: xr.DataArray, roles: dict[str, Hashable], per_level: bool) -> list[int]:
    """By their numbers, in which time counts first."""
    others = [roles["cell_dim"], None if per_level else roles.get("level_dim")]
    dims = sorted(
        (dim for dim in labels.dims if dim not in others), key=lambda dim: dim != roles.get("time_dim")
    )
    marks = labels[MISSING].variable
    marks = marks.all([dim for dim in marks.dims if dim not in dims])
    marks = marks.set_dims({dim: labels.sizes[dim] for dim in dims})  # type: ignore[no-untyped-call]
    return [int(step) for step in np.flatnonzero(marks.values)]


@contextmanager
def lend_labels(
    labels: xr.DataArray, n_cells: int | None, per_level: bool | None, scheduler: object = None
) -> Iterator[str]:
    """Gives a location at which the jobs find these labels as a label store."""
    if labels.dtype.kind not in "iu" or labels.ndim == 0:
        raise TypeError(
            f"expected the integer labels that `label` returns, not {labels.dtype} {labels.shape}; "
            "to leave objects out, use labels.where(keep, 0)"
        )
    is_known = "per_level" in labels.attrs and per_level is None
    per_level = bool(labels.attrs.get("per_level") if per_level is None else per_level)
    roles = _roles(labels, n_cells, per_level)
    core = [roles["level_dim"], roles["cell_dim"]] if "level_dim" in roles and not per_level else []
    core = [] if is_known else core

    def convert(block: Block) -> Block:
        if block.dtype != np.uint32 and block.size and not 0 <= block.min() <= block.max() < 2**32:
            raise ValueError("labels must be from 0 to 2**32 - 1")
        if core:
            steps = np.moveaxis(block, labels.get_axis_num(core), [-2, -1])
            if not all(is_one_step(steps[at]) for at in np.ndindex(steps.shape[:-2])):
                raise ValueError(f"these labels are numbered anew along {core[0]!r}; pass per_level=True")
        return block.astype("<u4", copy=False)

    attrs = {name: labels.attrs[name] for name in SETTINGS if name in labels.attrs}
    attrs |= {role: str(dim) for role, dim in roles.items()}
    attrs |= {"cubulus_store": "labels", "cubulus_format_version": 1, "per_level": int(per_level)}
    if level := roles.get("level_dim"):
        # Only a coordinate can tell which of the input's levels these are.
        known = labels.attrs.get("input_levels") if level in labels.coords else None
        attrs["input_levels"] = known or labels.sizes[level]
    if MISSING in labels.coords:
        attrs["missing_steps"] = _missing_steps(labels, roles, per_level)
        labels = labels.drop_vars(MISSING)
    conversions: dict[Hashable, Conversion] = {"labels": Conversion("<u4", convert, core)}
    variables = with_coordinates(labels, "labels")
    with lend("the labels", variables, attrs, conversions=conversions, scheduler=scheduler) as location:
        yield location


@contextmanager
def lend_field(field: xr.DataArray, name: str, scheduler: object) -> Iterator[str]:
    if field.dtype.kind not in "biuf":
        raise TypeError(f"cannot measure {name!r} of type {field.dtype}; use integers, floats or booleans")
    variables = with_coordinates(field, name)
    variables[name] = decoded(variables[name])
    with lend(f"the DataArray `{name}`", variables, scheduler=scheduler) as location:
        yield location
