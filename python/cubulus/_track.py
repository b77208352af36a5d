"""Follows objects through time, from a store or from an array."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _engine
from ._jobs import Report, TrackJob, run
from ._labels import is_array, lend_labels, with_time
from ._options import Location, StorageOptions, absolute, pairs
from ._results import as_frame, open_store

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tracks:
    """What `track` found.

    Attributes:
        ids: The track of each cell, lazily, with the labels' dimensions. None with `no_ids`.
        objects: A row for each object of each step, with its track.
        links: A row for each pair of objects that are linked.
        tracks: A row for each track.
        report: What this run did.
    """

    ids: xr.DataArray | None
    objects: pd.DataFrame
    links: pd.DataFrame
    tracks: pd.DataFrame
    report: Report
    _location: str
    # Keeps tracks in memory alive, for `plot`.
    _scratch: _engine.Memory | None = field(default=None)

    def __repr__(self) -> str:
        return f"<Tracks: {len(self.tracks)} tracks of {len(self.objects)} objects>"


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
    overlap: float = 0.5,
    overlap_of: Literal["smaller", "larger", "earlier", "later"] = "smaller",
    bridge: int = 0,
    max_gap: str | timedelta | np.timedelta64 | None = None,
    no_ids: bool = False,
    per_level: bool | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    input_storage: StorageOptions | None = None,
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
        overlap: The share of its cells that one of two objects must have in common with the other.
        overlap_of: Which of the two that is.
        bridge: The steps that objects without a link may skip to find each other.
        max_gap: Nothing is linked across a longer interval, such as "3h".
        per_level: As in `label`, for an array that does not say so itself.
    """
    scratch = _engine.Memory("the tracks", None) if output is None else None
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
            no_ids=no_ids,
            overwrite=overwrite,
            threads=threads,
            memory=memory,
            input_storage=pairs(input_storage),
            output_storage=pairs(output_storage),
        )
        if client is None or is_array(labels):
            report = run(job)
        else:
            from ._cluster import Cluster

            report = Cluster(client, job).run()
    place = job.output, job.output_storage
    objects, links, tracks = (
        as_frame(_engine.table_parts(*place, name)) for name in ["objects", "links", "tracks"]
    )
    ids = None if no_ids else open_store(*place, "ids.zarr")["track"]
    return Tracks(
        ids=ids,
        objects=objects,
        links=links,
        tracks=tracks,
        report=report,
        _location=job.output,
        _scratch=scratch,
    )
