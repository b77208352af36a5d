"""A grid prepared for labelling."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import _engine
from ._options import Location, StorageOptions, absolute, attrs_json, describe, pairs

if TYPE_CHECKING:
    import xarray as xr


class Cubulation:
    """A grid in cube space. Get one from `cubulate` or `open_cubulation`.

    It can be pickled, and shared between threads.
    """

    def __init__(self, grid: _engine.Grid, token: str | None = None) -> None:
        self._grid = grid
        self._token = token or uuid.uuid4().hex

    @property
    def n_cells(self) -> int:
        """The number of cells in the grid, including any beyond the radius."""
        return self._grid.facts()[0]

    @property
    def n_charts(self) -> int:
        """The number of charts that cover the grid."""
        return self._grid.facts()[1]

    @property
    def uuid(self) -> str | None:
        """The grid's `uuidOfHGrid`, if it has one."""
        return self._grid.facts()[2]

    @property
    def cube_coordinates(self) -> NDArray[np.int32]:
        """Each cell's (x, y, z) in its chart, as a new (cell, 3) array."""
        return self._grid.cube_coordinates()

    @property
    def chart(self) -> NDArray[np.int32]:
        """Each cell's chart, or -1 beyond the radius, as a new array."""
        return self._grid.chart()

    def save(
        self,
        path: Location,
        *,
        overwrite: bool = False,
        zarr_format: Literal[2, 3] = 3,
        storage: StorageOptions | None = None,
    ) -> None:
        """Writes a cubulation store. `overwrite` replaces only a store that Cubulus wrote."""
        self._grid.save(absolute(path), overwrite, zarr_format, pairs(storage))

    def __repr__(self) -> str:
        return f"<Cubulation: {self.n_cells} cells, {self.n_charts} charts>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._token, self._grid.to_objects())

    def __dask_tokenize__(self) -> str:
        return self._token


_latest: dict[str, Cubulation] = {}
_loading = threading.Lock()


def once_per_process(token: str, load: Callable[[], _engine.Grid]) -> Cubulation:
    """Shares the latest cubulation among all the tasks of a worker."""
    with _loading:
        if token not in _latest:
            _latest.clear()
            _latest[token] = Cubulation(load(), token)
        return _latest[token]


def _unpickle(token: str, objects: list[tuple[str, bytes]]) -> Cubulation:
    return once_per_process(token, lambda: _engine.Grid.from_objects(objects))


def cubulate(
    grid: Location | xr.Dataset,
    *,
    start_cell: int = 0,
    radius: int | None = None,
    storage: StorageOptions | None = None,
) -> Cubulation:
    """Prepares a grid for labelling.

    Args:
        grid: The path or URL of a NetCDF file or Zarr store, or an xarray Dataset.
        start_cell: The cell at (0, 0, 0). Labels do not depend on it.
        radius: Keeps only the cells within this many edge steps of the start cell.
        storage: How to reach a bucket, such as `{"anonymous": True}`.
    """
    if start_cell < 0 or (radius or 0) < 0:
        raise ValueError("start_cell and radius count from 0 and cannot be negative")
    if isinstance(grid, str | os.PathLike):
        return Cubulation(_engine.Grid.open(absolute(grid), start_cell, radius, pairs(storage)))
    if not hasattr(grid, "variables"):
        raise TypeError(f"expected a path, a URL or an xarray Dataset, not {type(grid).__name__}")
    variables = grid.variables

    def load(name: str) -> tuple[str, bytes]:
        values = variables[name].values
        return values.dtype.name, values.astype(values.dtype.newbyteorder("="), copy=False).tobytes()

    described = [describe(name, variable) for name, variable in variables.items()]
    # A cubulation store that xarray opened is taken for the grid that it also is.
    attrs = attrs_json({name: value for name, value in grid.attrs.items() if name != "cubulus_store"})
    return Cubulation(_engine.Grid.from_variables(attrs, described, load, start_cell, radius))


def open_cubulation(path: Location, *, storage: StorageOptions | None = None) -> Cubulation:
    """Opens a cubulation that `Cubulation.save` or `cubulus cubulate` wrote."""
    return cubulate(path, storage=storage)


def as_cubulation(grid: Cubulation | Location | xr.Dataset) -> Cubulation:
    return grid if isinstance(grid, Cubulation) else cubulate(grid)
