"""Carries the tasks of a job to the workers of a Dask cluster, and their replies back."""

from __future__ import annotations

import uuid
from collections import deque
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from distributed import Client, get_worker, wait

from . import _engine
from ._cubulation import Cubulation
from ._jobs import Job, Report, for_engine, run

# How soon the engine notices a Ctrl-C while it waits for a reply.
WAIT_SECONDS = 0.2


class Cluster:
    """The engine leads the job, and calls `n_threads`, `submit` and `reply`.

    With `returns_rows`, workers need not reach the output: each task makes a table of its own, whose
    Parquet files gather in `parts`.
    """

    def __init__(
        self, client: Client, job: Job, grid: Cubulation | str | None = None, returns_rows: bool = False
    ) -> None:
        self.client, self.job, self.grid, self.token = client, job, grid, uuid.uuid4().hex
        self.work = partial(_work, job, returns_rows)
        self.shared: Any = grid
        self.waiting: deque[Any] = deque()
        self.parts: list[bytes] = []

    def run(self) -> Report:
        try:
            return run(self.job, self.grid, self)
        finally:
            self.client.cancel(list(self.waiting))

    def n_threads(self) -> int:
        return sum(self.client.nthreads().values())

    def submit(self, task: str) -> None:
        if isinstance(self.shared, Cubulation):
            # A task's result, unlike scattered data, can be made again if its workers are lost.
            self.shared = self.client.submit(_same, self.shared, key=f"cubulation-{self.token}")
        self.waiting.append(
            self.client.submit(self.work, self.shared, task, key=f"cubulus-{uuid.uuid4().hex}")
        )

    def reply(self) -> str | None:
        try:
            wait(self.waiting[0], WAIT_SECONDS)
        except TimeoutError:
            return None
        reply, parts = self.waiting.popleft().result()
        self.parts += parts
        return str(reply)


def _same(grid: Cubulation) -> Cubulation:
    return grid


def _work(job: Job, returns_rows: bool, grid: Cubulation | str | None, task: str) -> tuple[str, list[bytes]]:
    worker, memory = get_worker(), job.memory
    if memory is None and worker.memory_manager.memory_limit:
        # Dask pauses a worker at 80% of its limit.
        memory = int(0.7 * worker.memory_manager.memory_limit / worker.state.nthreads)
    # A worker runs one task for each of its threads, so one thread a task fills it exactly.
    job = replace(job, threads=1 if job.threads is None else job.threads, memory=memory)
    if not returns_rows:
        return _engine.work(job.kind, job, for_engine(grid), task), []
    with closing(_engine.Memory("the table", None)) as scratch:
        reply = _engine.work(job.kind, replace(job, output=scratch.location), for_engine(grid), task)
        return reply, _engine.table_parts(scratch.location, ())
