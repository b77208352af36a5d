"""Spreads a job over the workers of a Dask cluster.

Each task is an ordinary job on a range of steps of the one shared output. Tasks may be repeated
and may overlap, which is what lets the scheduler recover from a lost worker.
"""

from __future__ import annotations

import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

from distributed import Client, get_worker

from . import _engine
from ._cubulation import Cubulation, once_per_process
from ._jobs import Job, LabelJob, Outcome, Report, Share, TrackJob, run, run_track
from ._options import names_healpix

# More tasks balance the load better, and each costs one opening of the stores.
TASKS_PER_THREAD = 4
# The overlaps of one task come back at once.
TIMES_PER_TASK = 256

# With the Parquet files of a task that returns its rows.
TaskResult = tuple[Outcome, list[bytes]]


def spread(
    client: Client, job: Job, grid: Cubulation | str | None, returns_rows: bool = False
) -> tuple[Report, list[bytes]]:
    """Runs a job on the workers.

    With `returns_rows`, they need not reach the output: each task makes a table of its own, and the
    Parquet files of all are returned in order.
    """
    started, token = time.perf_counter(), uuid.uuid4().hex
    # Overwriting and reopening are not safe to repeat, so the set-up runs here and never in a task.
    set_up = run(replace(job, threads=1), grid, "set_up")
    if not set_up.left:
        return set_up.report, []
    shared: Any = job.inputs[0] if grid is None and isinstance(job, LabelJob) else grid
    if isinstance(grid, Cubulation):
        # A task's result, unlike scattered data, can be made again if its workers are lost.
        shared = client.submit(_same, grid, key=f"cubulation-{token}")
    job = replace(job, overwrite=False)
    if isinstance(job, LabelJob):
        job = replace(job, redo=None)
    results = latest = _run_tasks(client, partial(_run_steps, job, token, returns_rows), shared, set_up.left)
    # Where done steps have changed, those around them may have too.
    while isinstance(job, LabelJob) and latest:
        goes_on = any(outcome.report.steps_redone for outcome, _ in latest)
        if not goes_on and latest is results:
            break
        job = replace(job, recheck=False)
        left = run(replace(job, threads=1), grid, "set_up", quiet=True).left
        latest = _run_tasks(client, partial(_run_steps, job, token, False), shared, left) if goes_on else []
        results = results + latest

    news = _new_warnings(set_up, [outcome for outcome, _ in results])
    for warning in news:
        warnings.warn(warning, stacklevel=3)
    sums: dict[str, Any] = {
        name: sum(getattr(outcome.report, name) for outcome, _ in results)
        for name in ["steps_reread", "steps_redone", "components", "bytes_read", "bytes_written"]
    }
    report = replace(
        set_up.report,
        # Not from the tasks' reports, which leave out what a lost worker had finished.
        steps_done=set_up.n_open + sums["steps_redone"],
        steps_skipped=max(0, set_up.report.steps_skipped - sums["steps_redone"]),
        seconds=time.perf_counter() - started,
        warnings=set_up.report.warnings + list(map(str, news)),
        **sums,
    )
    return report, [part for _, parts in results for part in parts]


def spread_tracks(client: Client, job: TrackJob, can_reach_output: bool) -> Report:
    """The workers find overlaps and write ids. The matching is done here, in order."""
    started, (set_up, _) = time.perf_counter(), run_track(job, "set_up")
    job, n_tasks = replace(job, overwrite=False), TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    reports = []

    def in_order(share: Share, ranges: list[tuple[int, int]]) -> Iterator[bytes]:
        """Keeps few results waiting, however long the record is."""
        tasks = _gather_ranges(ranges, max(n_tasks, len(ranges) // TIMES_PER_TASK))
        submitted = (client.submit(_run_share, job, share, steps, pure=False) for steps in tasks)
        waiting = deque(islice(submitted, n_tasks))
        try:
            while waiting:
                outcome, found = waiting.popleft().result()
                waiting.extend(islice(submitted, 1))
                reports.append(outcome.report)
                yield found
        finally:
            client.cancel(list(waiting))

    unpainted: list[tuple[int, int]] = []
    for found in in_order("find", set_up.left) if set_up.left else [b""]:
        matched, _ = run_track(job, "match", found=found, quiet=True)
        reports.append(matched.report)
        unpainted = matched.left
    deque(in_order("paint", unpainted if can_reach_output else []), maxlen=0)
    # This does what is left, such as steps that were labelled again meanwhile.
    last = run_track(job, quiet=True)[0].report
    sums: dict[str, Any] = {
        name: sum(getattr(report, name) for report in [*reports, last])
        for name in ["steps_done", "components", "bytes_read", "bytes_written"]
    }
    redone = min(set_up.n_open, sums["steps_done"])
    return replace(
        set_up.report, steps_reread=redone, steps_redone=redone, seconds=time.perf_counter() - started, **sums
    )


def _run_tasks(
    client: Client, task: Callable[..., TaskResult], grid: Any, ranges: list[tuple[int, int]]
) -> list[TaskResult]:
    name, n_tasks = f"cubulus-{uuid.uuid4().hex}", TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    futures = [
        client.submit(task, grid, steps, key=f"{name}-{steps[0]}")
        for steps in _gather_ranges(ranges, n_tasks)
    ]
    try:
        return list(client.gather(futures))
    except BaseException:
        client.cancel(futures)
        raise


def _new_warnings(set_up: Outcome, tasks: list[Outcome]) -> list[_engine.CubulusWarning]:
    """What the tasks have to say about the whole run, beyond what its set-up said."""
    # The set-up has counted the pending steps of all tasks.
    void = {"pending"}
    # A threshold outside the values of a few steps says little about the whole run.
    labelling = [task for task in tasks if task.report.steps_done > task.report.steps_redone]
    if not all(any(warning.kind == "threshold" for warning in task.warnings) for task in labelling):
        void.add("threshold")
    by_text = {str(warning): warning for task in tasks for warning in task.warnings}
    return [
        warning
        for text, warning in by_text.items()
        if warning.kind not in void and text not in set_up.report.warnings
    ]


def _gather_ranges(ranges: list[tuple[int, int]], most: int) -> list[tuple[int, int]]:
    """Joins neighbouring ranges until there are at most `most`."""
    count = min(most, len(ranges))
    cuts = [len(ranges) * at // max(1, count) for at in range(count + 1)]
    return [(ranges[first][0], ranges[end - 1][1]) for first, end in pairwise(cuts)]


def _same(grid: Cubulation) -> Cubulation:
    return grid


def _grid_of_worker(job: Job, token: str, location: str) -> Cubulation | str | None:
    """The grid, loaded once, unless only the job can tell which mesh or which pixels are meant."""
    if names_healpix(location):
        return location
    storage = job.grid_storage or job.input_storage
    loaded = once_per_process(token, partial(_engine.Grid.open, location, 0, None, storage, (), ()))
    is_input = isinstance(job, LabelJob) and location == job.inputs[0]
    if is_input and loaded._grid.scheme():
        return None
    return loaded if loaded._grid.facts()[4] is None else location


def _resources(job: Job | TrackJob) -> dict[str, Any]:
    """The threads and the memory of one task."""
    worker, memory = get_worker(), job.memory
    if memory is None and worker.memory_manager.memory_limit:
        # Dask pauses a worker at 80% of its limit.
        memory = int(0.7 * worker.memory_manager.memory_limit / worker.state.nthreads)
    # A worker runs one task for each of its threads, so one thread a task fills it exactly.
    return {"threads": 1 if job.threads is None else job.threads, "memory": memory}


def _run_share(job: TrackJob, share: Share, steps: tuple[int, int]) -> tuple[Outcome, bytes]:
    # Finding overlaps needs no output, which may be one that only the client can reach.
    with closing(_engine.Memory("the tracks", None)) as scratch:
        output = scratch.location if share == "find" else job.output
        return run_track(replace(job, output=output, **_resources(job)), share, steps, quiet=True)


def _run_steps(
    job: Job, token: str, returns_rows: bool, grid: Cubulation | str | None, steps: tuple[int, int]
) -> TaskResult:
    if isinstance(grid, str):
        grid = _grid_of_worker(job, token, grid)
    job = replace(job, steps=steps, **_resources(job))
    if not returns_rows:
        return run(job, grid, "share", quiet=True), []
    with closing(_engine.Memory("the table", None)) as scratch:
        table = scratch.location
        return run(replace(job, output=table), grid, "share", quiet=True), _engine.table_parts(table, ())
