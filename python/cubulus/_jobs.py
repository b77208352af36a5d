"""The options of each job as plain data, which can travel to a Dask worker, and what a job reports."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import ClassVar, Literal

from . import _engine
from ._cubulation import Cubulation
from ._options import Bounds, Compare, Connectivity, Pairs

# A name, its inputs, and those of each nest.
Variable = tuple[str, tuple[str, ...], tuple[tuple[str, ...], ...]]


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a run did, as `--json` reports it."""

    steps_total: int
    steps_done: int
    steps_skipped: int
    steps_pending: int
    steps_reread: int = 0
    steps_redone: int = 0
    components: int
    tracks: int | None = None
    share_linked: float | None = None
    median_duration: float | None = None
    bytes_read: int
    bytes_written: int
    seconds: float
    seconds_before_decoding: float | None = None
    seconds_after_encoding: float | None = None
    dimensions: str
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Criteria:
    threshold: float | None
    compare: Compare
    connectivity: Connectivity
    min_cells: int
    min_area: float | None
    per_level: bool
    where: str | None
    core: str | None
    close: int
    open: int


@dataclass(frozen=True, kw_only=True)
class Job:
    """What all jobs from store to store take."""

    kind: ClassVar[str]
    output: str
    overwrite: bool
    threads: int | None
    memory: int | str | None
    # Dask logs the arguments of a task that fails, and these may be secret.
    input_storage: Pairs = field(repr=False)
    output_storage: Pairs = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class FieldJob(Job):
    """What those take that read fields on a grid."""

    steps: Bounds | None
    input_complete: bool
    repeated_times: Literal["first", "last"] | None
    ignore_uuid: bool
    field_storage: Pairs = field(repr=False)
    grid_storage: Pairs = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class LabelJob(FieldJob):
    kind = "label"
    inputs: tuple[str, ...] = field(repr=False)
    var: str | None
    nests: tuple[tuple[str, ...], ...] = field(repr=False)
    fields: tuple[tuple[str, ...], ...] = field(repr=False)
    criteria: Criteria
    levels: Bounds | None
    redo: Bounds | None
    recheck: bool
    cell_dim: str | None
    level_dim: str | None
    time_dim: str | None
    zarr_format: Literal[2, 3] | None
    codec: str | None
    chunks: tuple[tuple[str, int], ...]
    shards: tuple[tuple[str, int], ...]


@dataclass(frozen=True, kw_only=True)
class MeasureJob(FieldJob):
    kind = "measure"
    labels: str = field(repr=False)
    fields: tuple[Variable, ...] = field(repr=False)
    heights: Variable | None = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class TrackJob(Job):
    kind = "track"
    labels: str = field(repr=False)
    overlap: float | None
    overlap_of: str
    bridge: int
    max_gap: str | None
    max_speed: float | None
    no_ids: bool
    grid_storage: Pairs = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class PlotJob:
    labels: str = field(repr=False)
    step: int
    level: int | None
    component: int | None
    steps: Bounds | None
    tracks: str | None = field(repr=False)
    track: int | None
    threads: int | None
    input_storage: Pairs = field(repr=False)
    grid_storage: Pairs = field(repr=False)


def for_engine(grid: Cubulation | str | None) -> _engine.Grid | str | None:
    return grid._grid if isinstance(grid, Cubulation) else grid


def run(job: Job, grid: Cubulation | str | None = None, cluster: object = None) -> Report:
    """Runs a job here, which hands its tasks to the `Cluster` if there is one."""
    text, warnings = _engine.run(job.kind, job, for_engine(grid), cluster)
    return Report(**json.loads(text) | {"warnings": list(map(str, warnings))})


def draw(job: PlotJob, grid: Cubulation | str | None) -> bytes:
    return _engine.plot(job, for_engine(grid))
