"""Lines up the xarray variables that are to be labelled, after the checks that a store gets."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _engine
from ._blocks import Operand
from ._cubulation import Cubulation
from ._jobs import Criteria
from ._lending import decoded, lend, stated_attrs, variables_of, with_coordinates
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
    # With the lead's dimensions, or some of them. Those that rates need follow those of the operands.
    variables: Sequence[xr.Variable]
    operands: Sequence[Operand]
    # The conditions in regular spacing.
    texts: dict[str, str | None] = field(default_factory=dict)
    # For each nest, its number of a model level less the lead's.
    level_shifts: Sequence[float] | None = None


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


def line_up(domains: Sequence[xr.Dataset], name: str, criteria: Criteria, reading: Reading) -> Lineup:
    """The variables of the conditions, after the one of this `name` if there is a threshold."""
    levels = None if reading.levels is None else reading.chosen_levels()
    with ExitStack() as stack:
        locations = []
        for number, dataset in enumerate(domains, 1):
            attrs = {
                **dataset.attrs,
                "coordinates": " ".join(map(str, set(dataset.coords) - set(dataset.dims))),
            }
            title = "the Dataset" if len(domains) == 1 else f"the data of domain {number}"
            locations.append((stack.enter_context(lend(title, variables_of(dataset), attrs)),))
        grid = reading.cubulation._grid
        found = json.loads(
            _engine.line_up((locations, name), grid, reading.named, criteria, reading.ignore_uuid, levels)
        )
    leader = next(one for one in found["variables"] if one["picks"] is None)
    lead, (cell, level, time), leader["picks"] = domains[0][leader["name"]], found["axes"], []
    lead = lead.squeeze([dim for dim in lead.dims if dim not in dict(leader["sizes"])], drop=True)
    for axis, (dim, size) in enumerate(leader["sizes"]):
        if dim not in lead.dims:  # It is repeated along another variable's levels.
            lead = lead.expand_dims({dim: size}, axis)
            if dim in domains[0].coords and domains[0].sizes[dim] == size:
                lead = lead.assign_coords({dim: domains[0][dim].variable})
    if time is not None and len(found["times"]) < lead.shape[time]:
        leader["picks"].append((time, [time], found["times"]))
        lead = lead.isel({lead.dims[time]: found["times"]})
    if level is not None:
        first = found["first_level"]
        leader["picks"].append((level, [level], list(range(first, first + found["shape"][level]))))
        lead = lead.isel({lead.dims[level]: slice(first, first + found["shape"][level])})
        if found["is_halved"]:
            lead = _on_full_levels(lead, lead.dims[level], found["full_levels"])
    variables, operands, for_rates = [], [], []
    for at, one in enumerate(found["variables"]):
        variable = decoded(domains[at * len(domains) // len(found["variables"])].variables[one["name"]])
        operand = _operand(one["name"], variable, one["half_axis"] is not None)
        operands.append(replace(operand, has_earlier=one["earlier"] is not None))
        if variable.dims != tuple(sizes := dict(one["sizes"])):
            variable = variable.isel({dim: 0 for dim in variable.dims if dim not in sizes})
            variable = variable.set_dims(sizes)  # type: ignore[no-untyped-call]
        variables.append(_picked(variable, one, lead, cell))
        if one["earlier"] is not None:
            for_rates += _earlier(variable, one, lead, cell)
    variables += for_rates
    texts = dict(zip(["where", "core"], found["texts"], strict=True))
    return Lineup(
        lead, found["axes"], found["input_levels"], variables, operands, texts, found["level_shifts"]
    )


def _on_full_levels(lead: xr.DataArray, dim: Hashable, between: list[float] | None) -> xr.DataArray:
    lead = lead.drop_vars(
        [key for key, own in lead.coords.items() if dim in own.dims and (key != dim or not between)]
    )
    if between and not np.array_equal(lead[dim], between):
        return lead.assign_coords({dim: (dim, between, lead[dim].attrs)})
    return lead


def nested_coords(
    lead: xr.DataArray, dim: Hashable, domains: Sequence[Any], sizes: Sequence[int]
) -> dict[Hashable, Any]:
    """The lead's coordinates for the cells of all domains: those that each has, and which is which."""
    coords: dict[Hashable, Any] = {}
    for key, own in lead.coords.items():
        parts = [domain.coords.get(key) for domain in domains]
        if dim not in own.dims or len(domains) == 1:
            coords[key] = own.variable
        elif key != dim and all(
            part is not None and part.ndim == 1 and part.attrs.get("units") == own.attrs.get("units")
            for part in parts
        ):
            coords[key] = dim, np.concatenate(parts), own.attrs
    numbers = np.repeat(np.arange(1, len(sizes) + 1, dtype=np.int32), sizes)
    cells = np.concatenate([np.arange(size, dtype=np.int32) for size in sizes])
    return coords | {"domain": (dim, numbers), "domain_cell": (dim, cells)}


def _indexer(indices: Sequence[int], along: Sequence[int], lead: xr.DataArray) -> xr.Variable:
    """Indices for each position along some of the lead's axes, without those that make no difference."""
    import xarray as xr

    values = np.array(indices, int).reshape([lead.shape[axis] for axis in along])
    indexer = xr.Variable([lead.dims[axis] for axis in along], values)
    for dim in indexer.dims if len(along) > 1 and values.size else ():
        if (indexer == indexer.isel({dim: 0})).all():
            indexer = indexer.isel({dim: 0})
    return indexer


def _picked(variable: xr.Variable, how: dict[str, Any], lead: xr.DataArray, cell: int) -> xr.Variable:
    """The variable along the lead's dimensions."""
    import xarray as xr

    own, names = variable.dims, {variable.dims[how["cell"]]: lead.dims[cell]}
    if any(None in indices for *_, indices in how["picks"]):
        raise ValueError(f"{how['name']!r} lacks some of the times; select those that all variables have")
    wanted = {axis: _indexer(indices, along, lead) for axis, along, indices in how["picks"]}
    targets, indexers = [dim for one in wanted.values() for dim in one.dims], dict[Hashable, Any]()
    for axis, one in wanted.items():
        if one.ndim == 0:
            indexers[own[axis]] = int(one)
        elif one.size and one.ndim == 1 == targets.count(one.dims[0]) and (np.diff(one.values) == 1).all():
            indexers[own[axis]] = slice(int(one[0]), int(one[-1]) + 1 + (axis == how["half_axis"]))
            names[own[axis]] = one.dims[0]
        else:
            indexers[own[axis]] = one
    picked = variable.isel(indexers)
    return xr.Variable([names.get(dim, dim) for dim in picked.dims], picked.data)


def _earlier(variable: xr.Variable, how: dict[str, Any], lead: xr.DataArray, cell: int) -> list[xr.Variable]:
    """The variable at the time before each step, and the hours since, which are NaN if there is none."""
    import xarray as xr

    pick = how["earlier"]["pick"]
    picks = [own for own in how["picks"] if own[0] != pick[0]] + [pick]
    hours = np.array(how["earlier"]["hours"], float).reshape([lead.shape[axis] for axis in pick[1]])
    dims = [lead.dims[axis] for axis in pick[1]]
    return [_picked(variable, how | {"picks": picks}, lead, cell), xr.Variable(dims, hours)]
