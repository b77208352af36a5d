"""The out-of-core jobs, from store to store."""

from __future__ import annotations

import io
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from . import _engine
from ._cubulation import Cubulation, cubulate
from ._options import (
    Compare,
    Connectivity,
    Location,
    Span,
    StorageOptions,
    absolute,
    flags,
    locations,
    pairs,
    span_text,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a run did, as `--json` reports it."""

    steps_total: int
    steps_done: int
    steps_skipped: int
    steps_pending: int
    components: int
    bytes_read: int
    bytes_written: int
    seconds: float
    dimensions: str
    warnings: list[str]


def _resolve(grid: Cubulation | Location | xr.Dataset | None) -> Cubulation | str | None:
    if grid is None or isinstance(grid, Cubulation):
        return grid
    return absolute(grid) if isinstance(grid, str | os.PathLike) else cubulate(grid)


def run(
    words: list[str], grid: Cubulation | str | None, survey: bool = False, quiet: bool = False
) -> tuple[Report, list[tuple[int, int]]]:
    loaded = grid._grid if isinstance(grid, Cubulation) else None
    report, left = _engine.run(
        ["cubulus", *words, *flags(grid=None if loaded else grid)], loaded, survey, quiet
    )
    return Report(**json.loads(report)), left


def label_store(
    inputs: Location | Sequence[Location],
    output: Location,
    *,
    var: str,
    threshold: float,
    grid: Cubulation | Location | xr.Dataset | None = None,
    client: Client | None = None,
    compare: Compare = "ge",
    connectivity: Connectivity = "vertex",
    min_cells: int = 1,
    min_area: float | None = None,
    per_level: bool = False,
    levels: Span | None = None,
    steps: Span | None = None,
    cell_dim: str | None = None,
    level_dim: str | None = None,
    time_dim: str | None = None,
    input_complete: bool = False,
    ignore_uuid: bool = False,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] | None = None,
    codec: str | None = None,
    chunks: Mapping[str, int] | None = None,
    shards: Mapping[str, int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    input_storage: StorageOptions | None = None,
    grid_storage: StorageOptions | None = None,
    output_storage: StorageOptions | None = None,
) -> Report:
    """Labels a dataset of any size into a Zarr store. Run again, it does only what is missing.

    This is `cubulus label`; each keyword is the flag of the same name.

    Args:
        inputs: Zarr stores or NetCDF files, as paths or URLs. Several are joined in time order.
        output: The label store to write or continue.
        var: The variable to label.
        threshold: The value that foreground must reach.
        grid: A cubulation, or anything that `cubulate` takes. By default it is looked for in the input.
        client: A `dask.distributed` client whose workers share the steps. They must all reach the
            stores. `threads` and `memory` then apply to each task, and follow the workers by default.
        levels, steps: A start and a stop, as a tuple, slice or range.
        memory: The budget in bytes, or as text such as "4G".
    """
    words = ["label", *map(absolute, locations(inputs))]
    words += flags(output=absolute(output), var=var, threshold=float(threshold), compare=compare)
    words += flags(connectivity=connectivity, min_cells=min_cells, min_area=min_area, per_level=per_level)
    words += flags(levels=span_text(levels), cell_dim=cell_dim, level_dim=level_dim, time_dim=time_dim)
    words += flags(input_complete=input_complete, ignore_uuid=ignore_uuid)
    words += flags(zarr_format=zarr_format, codec=codec, chunks=chunks, shards=shards)
    words += flags(input_storage=input_storage, grid_storage=grid_storage, output_storage=output_storage)
    once = flags(overwrite=overwrite, steps=span_text(steps))
    if client is None:
        return run(words + once + flags(threads=threads, memory=memory), _resolve(grid))[0]

    from ._cluster import spread

    storage = pairs(input_storage if grid_storage is None else grid_storage)
    return spread(client, words, once, _resolve(grid), storage, threads, memory)


def measure(
    labels: Location,
    output: Location | None = None,
    *,
    grid: Cubulation | Location | xr.Dataset | None = None,
    fields: Mapping[str, Location | Sequence[Location]] | None = None,
    input_complete: bool = False,
    ignore_uuid: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    input_storage: StorageOptions | None = None,
    field_storage: StorageOptions | None = None,
    grid_storage: StorageOptions | None = None,
    output_storage: StorageOptions | None = None,
) -> pd.DataFrame:
    """Measures the finished steps of a label store: one row for each component.

    This is `cubulus measure`; the other keywords are the flags of the same name.

    Args:
        labels: The label store.
        output: A folder of Parquet files to write or continue. By default nothing is kept.
        grid: A cubulation, or anything that `cubulate` takes. By default, the one the store names.
        fields: The variables to summarise inside each component, each with the stores or files
            that hold it: `{"pr": "run.zarr"}`.

    Returns:
        The whole table, with the columns' units in `attrs["units"]`.
    """
    import pandas as pd
    import pyarrow.parquet as pq  # type: ignore[import-untyped]

    with tempfile.TemporaryDirectory() as scratch:
        table = os.path.join(scratch, "table") if output is None else absolute(output)
        words = ["measure", absolute(labels), *flags(output=table, overwrite=overwrite)]
        for name, inputs in (fields or {}).items():
            words += ["--field", *locations(inputs), *flags(var=name)]
        words += flags(input_complete=input_complete, ignore_uuid=ignore_uuid, threads=threads, memory=memory)
        words += flags(input_storage=input_storage, field_storage=field_storage)
        words += flags(grid_storage=grid_storage, output_storage=output_storage)
        run(words, _resolve(grid))
        parts = [
            pq.read_table(io.BytesIO(part)) for part in _engine.table_parts(table, pairs(output_storage))
        ]
    frames = [part.to_pandas() for part in parts if part.num_rows] or [parts[0].to_pandas()]
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs["units"] = json.loads(parts[0].schema.metadata[b"units"])
    return frame
