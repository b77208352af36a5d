"""Runs the release build, and prints what it measures as rows of a Markdown table."""

import json
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import cases

ROOT = Path(__file__).resolve().parents[1]
Timer = Callable[[], float]
Words = list[object]


@cache
def binaries() -> dict[str, Path]:
    build = ["cargo", "build", "--release", "--bins", "--bench", "engine", "--message-format", "json"]
    messages = map(json.loads, subprocess.check_output(build, cwd=ROOT).splitlines())
    return {line["target"]["name"]: Path(line["executable"]) for line in messages if line.get("executable")}


def case(name: str) -> Path:
    """The cases, and all that the runs write, lie in the working directory."""
    return cases.case(name, Path.cwd(), binaries()["cubulus"])


def fresh(name: str) -> Path:
    shutil.rmtree(name, ignore_errors=True)
    return Path(name)


def engine(*words: object) -> str:
    return subprocess.check_output([binaries()["engine"], *map(str, words)], text=True)


def decoding(store: Path, *names: str) -> float:
    """The time only to read and decode arrays, on all threads."""
    return sum(float(engine("decode", store, name)) for name in names)


def run(words: Words, binary: Path | None = None, env: dict[str, str] | None = None) -> bytes:
    command = [binary or binaries()["cubulus"], *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, env=env).stdout


def seconds(words: Words, binary: Path | None = None, env: dict[str, str] | None = None) -> float:
    """The wall time of one whole process."""
    subprocess.run(["sync"], check=True)
    started = time.perf_counter()
    run(words, binary, env)
    return time.perf_counter() - started


def cpu_seconds(words: Words) -> float:
    """The user and system time of one whole process."""
    binaries()
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run(words)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def seconds_and_mib(words: Words) -> tuple[float, float]:
    """The wall time and the peak of resident memory."""
    # Through a small process, since a child's peak starts from its parent's size.
    probe = (
        "import os,sys,time; t=time.time(); child=os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]);"
        "_,status,used=os.wait4(child, 0); print(time.time()-t, used.ru_maxrss/1024);"
        "sys.exit(status != 0)"
    )
    elapsed, peak = run(["-S", "-c", probe, binaries()["cubulus"], *words], Path(sys.executable)).split()
    return float(elapsed), float(peak)


def labelling(name: str, *more: object, field: object = None, output: object = None) -> Words:
    stores = [field or case(name) / "field.zarr", "-o", output or fresh("labels.zarr")]
    return [
        "label",
        *stores,
        "--grid",
        case(name) / "cubulation.zarr",
        "--var",
        "clc",
        "--threshold",
        85,
        *more,
    ]


def ratio(top: Timer, bottom: Timer, rounds: int = 9) -> float:
    """The median over rounds in which both sides run back to back."""
    return statistics.median(top() / bottom() for _ in range(rounds))


def table_row(what: str, figures: dict[str, float | str]) -> None:
    def shown(figure: float | str) -> str:
        return figure if isinstance(figure, str) else f"{figure:.{2 if figure < 10 else 0}f}"

    print(f"| {what} | {'; '.join(figures)} | {'; '.join(map(shown, figures.values()))} |", flush=True)
