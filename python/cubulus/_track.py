"""Follows objects through time, from a store or from an array."""

from __future__ import annotations

from contextlib import ExitStack
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _engine
from ._cubulation import Cubulation, as_source
from ._found import Tracks, load
from ._jobs import TrackJob, run
from ._labels import is_array, lend_labels, with_time
from ._options import Location, StorageOptions, absolute, pairs

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def _as_text(span: Any) -> str | None:
    if isinstance(span, timedelta):
        return f"{span.total_seconds():f}s"
    if isinstance(span, np.timedelta64) and np.datetime_data(span.dtype)[0] not in ("generic", "M", "Y"):
        return f"{span / np.timedelta64(1, 's'):f}s"
    return None if span is None else str(span)


def track(
    labels: Location | xr.DataArray | ArrayLike,
    output: Location | None = None,
    client: Client | None = None,
    *,
    overlap: float | None = None,
    overlap_of: Literal["smaller", "larger", "earlier", "later"] = "smaller",
    bridge: int = 0,
    max_gap: str | timedelta | np.timedelta64 | None = None,
    max_speed: float | None = None,
    grid: Cubulation | Location | xr.Dataset | None = None,
    no_ids: bool = False,
    per_level: bool | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    input_storage: StorageOptions | None = None,
    grid_storage: StorageOptions | None = None,
    output_storage: StorageOptions | None = None,
) -> Tracks:
    """Follows objects through time. Run again on a store, it goes on with the new steps.

    This is `cubulus track`; the other keywords are the flags of the same name.

    Args:
        labels: A label store, or what `label` returned. A plain array is (time, cell) or
            (time, ..., level, cell).
        output: A folder to write or continue. By default all stays in memory.
        client: A `dask.distributed` client whose workers find the overlaps and write the ids. With an
            array they compute its blocks, which are tracked here.
        overlap: The share of its cells that one of two objects must have in common with the other: by
            default 0.5, or 0.3 with `max_speed`.
        overlap_of: Which of the two that is.
        bridge: The steps that objects without a link may skip to find each other.
        max_gap: Nothing is linked across a longer interval, such as "3h".
        max_speed: In m/s. With it, each object is moved to where it is expected before it is linked.
        grid: As in `measure`. With it or `max_speed`, the tables get velocities and distances.
        per_level: As in `label`, for an array that does not say so itself.
    """
    scratch = _engine.Memory("the tracks", None) if output is None else None
    source = as_source(grid, getattr(labels, "attrs", {}).get("grid_mesh", "").split())
    with ExitStack() as stack:
        job = TrackJob(
            labels=stack.enter_context(lend_labels(with_time(labels), None, per_level, client))
            if is_array(labels)
            else absolute(labels),
            output=absolute(output) if scratch is None else scratch.location,
            overlap=overlap,
            overlap_of=overlap_of,
            bridge=bridge,
            max_gap=_as_text(max_gap),
            max_speed=max_speed,
            no_ids=no_ids,
            overwrite=overwrite,
            threads=threads,
            memory=memory,
            input_storage=pairs(input_storage),
            grid_storage=pairs(grid_storage),
            output_storage=pairs(output_storage),
        )
        if client is None or is_array(labels):
            report = run(job, source)
        else:
            from ._cluster import Cluster

            report = Cluster(client, job, source).run()
    return load(job.output, job.output_storage, not no_ids, report, scratch)
