"""Lines up the xarray variables that are to be labelled, after the checks that a store gets."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _engine
from ._blocks import Operand
from ._cubulation import Cubulation
from ._jobs import Criteria
from ._lending import decoded, lend, stated_attrs, with_coordinates
from ._options import Span, attrs_json, bounds

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Lineup:
    # Gives the labels their dimensions and coordinates.
    lead: xr.DataArray
    # Its axes of cells, levels and times.
    axes: Sequence[int | None]
    input_levels: int | None
    # With the lead's dimensions, or some of them.
    variables: Sequence[xr.Variable]
    operands: Sequence[Operand]
    # The conditions in regular spacing.
    texts: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """How the dimensions are to be read."""

    cubulation: Cubulation
    named: Sequence[str | None]
    levels: Span | None
    ignore_uuid: bool

    def chosen_levels(self) -> tuple[int, int]:
        start, stop = (None, None) if self.levels is None else bounds(self.levels)
        return max(start or 0, 0), 2**64 - 1 if stop is None else max(stop, 0)


def select_levels(values: Any, axis: int | None, levels: Span | None) -> Any:
    if levels is None:
        return values
    if axis is None:
        raise ValueError("the field has no level dimension; drop levels, or pass level_dim")
    start, stop = bounds(levels)
    start, stop = start or 0, values.shape[axis] if stop is None else stop
    if not 0 <= start < stop <= values.shape[axis]:
        raise ValueError(
            f"levels {start}:{stop} is empty or out of range; the field has 0:{values.shape[axis]}"
        )
    return values[(slice(None),) * axis + (slice(start, stop),)]


def along(variable: xr.Variable, dims: Sequence[Hashable]) -> Any:
    """Its values with an axis for each of these dimensions, of length 1 where it lacks one."""
    ordered = variable.transpose(*dims, missing_dims="ignore")
    return ordered.data[tuple(slice(None) if dim in variable.dims else None for dim in dims)]


def _operand(name: Hashable, variable: xr.Variable, is_half: bool = False) -> Operand:
    limits = {key: limit for key, limit in stated_attrs(variable).items() if "valid_" in str(key)}
    return Operand(str(name), attrs_json(limits), is_half)


def line_up_one(array: xr.DataArray, criteria: Criteria, reading: Reading) -> Lineup:
    name = str(array.name or "field").replace("/", "_")
    name += "_values" if name in array.dims else ""
    with lend("the DataArray", with_coordinates(array, name)) as location:
        grid, chosen = (reading.cubulation.n_cells, reading.cubulation._grid), reading.chosen_levels()
        axes = _engine.examine(
            (location, name), grid, reading.named, criteria.per_level, reading.ignore_uuid, chosen
        )
    lead = select_levels(array, axes[1], reading.levels)
    variable, input_levels = decoded(lead.variable), None if axes[1] is None else array.shape[axes[1]]
    return Lineup(lead, axes, input_levels, [variable], [_operand(array.name or "field", variable)])


def line_up(dataset: xr.Dataset, name: str, criteria: Criteria, reading: Reading) -> Lineup:
    """The variables of the conditions, after the one of this `name` if there is a threshold."""
    attrs = {**dataset.attrs, "coordinates": " ".join(map(str, set(dataset.coords) - set(dataset.dims)))}
    levels = None if reading.levels is None else reading.chosen_levels()
    with lend("the Dataset", dataset.variables, attrs) as location:
        grid = reading.cubulation._grid
        found = json.loads(
            _engine.line_up((location, name), grid, reading.named, criteria, reading.ignore_uuid, levels)
        )
    leader = next(one for one in found["variables"] if one["picks"] is None)
    lead, (cell, level, _) = dataset[leader["name"]], found["axes"]
    if level is not None:
        dim, first = lead.dims[level], found["first_level"]
        kept = list(range(first, first + found["shape"][level]))
        leader["picks"], lead = [(level, level, kept)], lead.isel({dim: slice(first, kept[-1] + 1)})
        if leader["half_axis"] is not None:
            between = found["full_levels"]
            stale = [
                key for key, own in lead.coords.items() if dim in own.dims and (key != dim or not between)
            ]
            lead = lead.drop_vars(stale)
            if between and not np.array_equal(lead[dim], between):
                lead = lead.assign_coords({dim: (dim, between, lead[dim].attrs)})
    variables, operands = [], []
    for one in found["variables"]:
        variable = decoded(dataset.variables[one["name"]])
        operands.append(_operand(one["name"], variable, one["half_axis"] is not None))
        variables.append(_picked(variable, one, lead.dims, cell))
    texts = dict(zip(["where", "core"], found["texts"], strict=True))
    return Lineup(lead, found["axes"], found["input_levels"], variables, operands, texts)


def _picked(variable: xr.Variable, how: dict[str, Any], dims: Sequence[Hashable], cell: int) -> xr.Variable:
    """The variable along the lead's `dims`."""
    import xarray as xr

    own, indexers, names = variable.dims, dict[Hashable, Any](), {variable.dims[how["cell"]]: dims[cell]}
    targets = [other for _, other, _ in how["picks"] or ()]
    for axis, other, indices in how["picks"] or ():
        if None in indices:
            raise ValueError(f"{how['name']!r} lacks some of the times; select those that all variables have")
        if other is None:
            indexers[own[axis]] = indices[0]
        elif indices and targets.count(other) == 1 and (np.diff(indices) == 1).all():
            indexers[own[axis]] = slice(indices[0], indices[-1] + 1 + (axis == how["half_axis"]))
            names[own[axis]] = dims[other]
        else:
            indexers[own[axis]] = xr.Variable([dims[other]], np.array(indices, int))
    picked = variable.isel(indexers)
    return xr.Variable([names.get(dim, dim) for dim in picked.dims], picked.data)
