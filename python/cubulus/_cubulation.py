"""A grid prepared for labelling."""

from __future__ import annotations

import json
import os
import threading
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from . import _engine
from ._lending import lend, variables_of
from ._options import Location, StorageOptions, absolute, as_list, is_instance, pairs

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
        """The number of cells in the grid, including any beyond the radius or under a nest."""
        return self._grid.facts()[0]

    @property
    def domain_cells(self) -> list[int]:
        """The number of cells in each domain: the grid's own, and then each nest's."""
        domains = self._grid.domains()
        return [self.n_cells] if domains is None else [domain["cells"] for domain in json.loads(domains)]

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
        """Each cell's chart, or -1 beyond the radius or under a nest, as a new array."""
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


def _unpickle(token: str, objects: list[tuple[str, bytes]]) -> Cubulation:
    """Shares the latest cubulation among all the tasks of a worker."""
    with _loading:
        if token not in _latest:
            _latest.clear()
            _latest[token] = Cubulation(_engine.Grid.from_objects(objects), token)
        return _latest[token]


def cubulate(
    grid: Location | xr.Dataset,
    *,
    nests: Sequence[Location | xr.Dataset] | None = None,
    start_cell: int = 0,
    radius: int | None = None,
    storage: StorageOptions | None = None,
) -> Cubulation:
    """Prepares a grid for labelling.

    Args:
        grid: The path or URL of a NetCDF file or Zarr store, an xarray Dataset, or for the
            whole sphere "healpix:ZOOM" or "healpix:ZOOM:ring". HEALPix data is its own grid.
        nests: The grids of its nests. Their cells follow its own, in this order.
        start_cell: The cell at (0, 0, 0). Labels do not depend on it.
        radius: Keeps only the cells within this many edge steps of the start cell.
        storage: How to reach a bucket, such as `{"anonymous": True}`.
    """
    if start_cell < 0 or (radius or 0) < 0:
        raise ValueError("start_cell and radius count from 0 and cannot be negative")
    return _cubulate(grid, start_cell, radius, storage, (), as_list(nests))


def _cubulate(
    grid: Location | xr.Dataset,
    start_cell: int,
    radius: int | None,
    storage: StorageOptions | None,
    wanted: Sequence[str],
    nests: Sequence[Location | xr.Dataset] = (),
) -> Cubulation:
    with ExitStack() as stack:
        own = _located(grid, "the Dataset", stack)
        others = [_located(nest, f"the Dataset of domain {at}", stack) for at, nest in enumerate(nests, 2)]
        return Cubulation(_engine.Grid.open(own, start_cell, radius, pairs(storage), wanted, others))


def _located(grid: Location | xr.Dataset, name: str, stack: ExitStack) -> str:
    if isinstance(grid, str | os.PathLike):
        return absolute(grid)
    if is_instance(grid, "xarray", "DataArray"):
        grid = grid.to_dataset(name="field")
    if not hasattr(grid, "variables"):
        raise TypeError(f"expected a path, a URL or an xarray Dataset, not {type(grid).__name__}")
    # A cubulation store that xarray opened is taken for the grid that it also is, unless it has nests.
    attrs = {
        key: one for key, one in grid.attrs.items() if key != "cubulus_store" or "grid_domains" in grid.attrs
    }
    numeric = {key: one for key, one in variables_of(grid).items() if one.dtype.kind != "O"}
    return stack.enter_context(lend(name, numeric, attrs))


def open_cubulation(path: Location, *, storage: StorageOptions | None = None) -> Cubulation:
    """Opens a cubulation that `Cubulation.save` or `cubulus cubulate` wrote."""
    return cubulate(path, storage=storage)


def as_cubulation(grid: Cubulation | Location | xr.Dataset, wanted: Sequence[str] = ()) -> Cubulation:
    """`wanted` are the names by which a field points to its mesh, for a file that holds several."""
    return grid if isinstance(grid, Cubulation) else _cubulate(grid, 0, None, None, wanted)


def as_source(
    grid: Cubulation | Location | xr.Dataset | None, wanted: Sequence[str] = ()
) -> Cubulation | str | None:
    """A grid as a job takes it."""
    if grid is None or isinstance(grid, str | os.PathLike):
        return None if grid is None else absolute(grid)
    return as_cubulation(grid, wanted)
