"""Spreads a labelling job over the workers of a Dask cluster.

Each task is an ordinary job on a range of steps of the one shared output. Tasks may be repeated
and may overlap, which is what lets the scheduler recover from a lost worker.
"""

from __future__ import annotations

import time
import uuid
import warnings
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

from distributed import Client, get_worker

from . import _engine
from ._cubulation import Cubulation, once_per_process
from ._options import flags, span_text
from ._stores import Report, run

# More tasks balance the load better, and each costs one opening of the stores.
TASKS_PER_THREAD = 4


def spread(
    client: Client,
    words: list[str],
    once: list[str],
    grid: Cubulation | str | None,
    grid_storage: list[tuple[str, str]],
    threads: int | None,
    memory: int | str | None,
) -> Report:
    """Runs the job that `words` describe. The flags in `once` apply to its set-up alone."""
    started, token = time.perf_counter(), uuid.uuid4().hex
    # Overwriting is not safe to repeat, so the set-up runs here and never in a task.
    report, left = run(words + once + flags(threads=1, memory=memory), grid, survey=True)
    if not left:
        return report
    # Without a grid, it is in the first input.
    shared: Any = words[1] if grid is None else grid
    if isinstance(grid, Cubulation):
        # A task's result, unlike scattered data, can be made again if its workers are lost.
        shared = client.submit(_same, grid, key=f"cubulation-{token}")
    task = partial(_label_steps, words, token, grid_storage, threads, memory)
    n_tasks = TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
    futures = [
        client.submit(task, shared, steps, key=f"cubulus-label-{token}-{steps[0]}")
        for steps in _gather_ranges(left, n_tasks)
    ]
    try:
        parts: list[Report] = client.gather(futures)
    except BaseException:
        client.cancel(futures)
        raise
    news = list(
        dict.fromkeys(text for part in parts for text in part.warnings if text not in report.warnings)
    )
    # A threshold outside the values of a few steps says little about the whole run.
    if not all(any("outside all values" in text for text in part.warnings) for part in parts):
        news = [text for text in news if "outside all values" not in text]
    for text in news:
        warnings.warn(text, stacklevel=3)
    return replace(
        report,
        # Not from the tasks' reports, which leave out what a lost worker had finished.
        steps_done=sum(stop - start for start, stop in left),
        components=sum(part.components for part in parts),
        bytes_read=sum(part.bytes_read for part in parts),
        bytes_written=sum(part.bytes_written for part in parts),
        seconds=time.perf_counter() - started,
        warnings=report.warnings + news,
    )


def _gather_ranges(ranges: list[tuple[int, int]], most: int) -> list[tuple[int, int]]:
    """Joins neighbouring ranges until there are at most `most`."""
    count = min(most, len(ranges))
    cuts = [len(ranges) * at // count for at in range(count + 1)]
    return [(ranges[first][0], ranges[end - 1][1]) for first, end in pairwise(cuts)]


def _same(grid: Cubulation) -> Cubulation:
    return grid


def _label_steps(
    words: list[str],
    token: str,
    grid_storage: list[tuple[str, str]],
    threads: int | None,
    memory: int | str | None,
    grid: Cubulation | str,
    steps: tuple[int, int],
) -> Report:
    if isinstance(grid, str):
        grid = once_per_process(token, partial(_engine.Grid.open, grid, 0, None, grid_storage))
    worker = get_worker()
    if memory is None and worker.memory_manager.memory_limit:
        # Dask pauses a worker at 80% of its limit.
        memory = int(0.7 * worker.memory_manager.memory_limit / worker.state.nthreads)
    # A worker runs one task for each of its threads, so one thread a task fills it exactly.
    own = flags(steps=span_text(steps), threads=1 if threads is None else threads, memory=memory)
    return run(words + own, grid, quiet=True)[0]
