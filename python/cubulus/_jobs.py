"""The options of each job as plain data, which can travel to a Dask worker, and what a job reports."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Literal

from . import _engine
from ._cubulation import Cubulation
from ._options import Bounds, Compare, Connectivity, Pairs

# A name, its inputs, and those of each nest.
Variable = tuple[str, tuple[str, ...], tuple[tuple[str, ...], ...]]
# A whole job, the set-up of one that others are to share, or one such share.
Goal = Literal["all", "set_up", "share"]
# The same for tracking, which is shared stage by stage.
Share = Literal["all", "set_up", "find", "match", "paint"]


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

    output: str
    steps: Bounds | None
    input_complete: bool
    repeated_times: Literal["first", "last"] | None
    ignore_uuid: bool
    overwrite: bool
    threads: int | None
    memory: int | str | None
    # Dask logs the arguments of a task that fails, and these may be secret.
    input_storage: Pairs = field(repr=False)
    grid_storage: Pairs = field(repr=False)
    output_storage: Pairs = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class LabelJob(Job):
    inputs: tuple[str, ...] = field(repr=False)
    var: str | None
    nests: tuple[tuple[str, ...], ...] = field(repr=False)
    fields: tuple[tuple[str, ...], ...] = field(repr=False)
    field_storage: Pairs = field(repr=False)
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
class MeasureJob(Job):
    labels: str = field(repr=False)
    fields: tuple[Variable, ...] = field(repr=False)
    heights: Variable | None = field(repr=False)
    field_storage: Pairs = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class TrackJob:
    labels: str = field(repr=False)
    output: str
    overlap: float
    overlap_of: str
    bridge: int
    max_gap: str | None
    no_ids: bool
    overwrite: bool
    threads: int | None
    memory: int | str | None
    input_storage: Pairs = field(repr=False)
    output_storage: Pairs = field(repr=False)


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


@dataclass(frozen=True)
class Outcome:
    report: Report
    warnings: list[_engine.CubulusWarning]
    # After a set-up, the steps to do, in ranges that are cheap to do apart.
    left: list[tuple[int, int]]
    # How many of them are not done. The others are to be read again.
    n_open: int


def run(job: Job, grid: Cubulation | str | None, goal: Goal = "all", quiet: bool = False) -> Outcome:
    """Runs a job here. With `quiet`, its warnings are only returned."""
    start = _engine.label if isinstance(job, LabelJob) else _engine.measure
    given = grid._grid if isinstance(grid, Cubulation) else grid
    return _outcome(*start(job, given, goal, quiet))


def run_track(
    job: TrackJob,
    share: Share = "all",
    steps: tuple[int, int] = (0, 0),
    found: bytes = b"",
    quiet: bool = False,
) -> tuple[Outcome, bytes]:
    """Also returns the overlaps that "find" has found, for "match"."""
    outcome, overlaps = _engine.track(job, share, steps, found, quiet)
    return _outcome(*outcome), overlaps


def _outcome(
    text: str, warnings: list[_engine.CubulusWarning], left: list[tuple[int, int]], n_open: int
) -> Outcome:
    report = Report(**json.loads(text) | {"warnings": list(map(str, warnings))})
    return Outcome(report, warnings, left, n_open)


def draw(job: PlotJob, grid: Cubulation | str | None) -> bytes:
    return _engine.plot(job, grid._grid if isinstance(grid, Cubulation) else grid)
