"""Makes the benchmark cases and measures every figure in docs/performance.md.

    pip install . -r benches/requirements.txt
    python benches/run.py FOLDER [SECTION ...]

FOLDER needs 10 GB. A ratio is the median over rounds in which both sides run back to back.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [str(ROOT / "fixtures"), str(ROOT / "tests/python")]

import cases  # noqa: E402
import make  # noqa: E402
from servers import Server  # noqa: E402

BINARY = ROOT / "target/release/cubulus"
CONNECTIVITIES = ["vertex", "edge"]
Timer = Callable[[], float]


@cache
def bench_binary() -> str:
    build = ["cargo", "build", "--release", "--bins", "--bench", "engine", "--message-format", "json"]
    messages = map(json.loads, subprocess.check_output(build, cwd=ROOT).splitlines())
    return next(line["executable"] for line in messages if line.get("target", {}).get("name") == "engine")


def case(name: str) -> Path:
    return cases.case(name, FOLDER, BINARY)


def fresh(name: str) -> Path:
    shutil.rmtree(FOLDER / name, ignore_errors=True)
    return FOLDER / name


def engine(*words: object) -> str:
    return subprocess.check_output([bench_binary(), *map(str, words)], text=True)


def seconds(*words: object, binary: Path = BINARY) -> float:
    """The wall time of one whole process."""
    subprocess.run(["sync"], check=True)
    started = time.perf_counter()
    subprocess.run([binary, *map(str, words)], check=True, capture_output=True)
    return time.perf_counter() - started


def peak_mib(*words: object) -> float:
    # Through a small process, since a child's peak starts from its parent's size.
    probe = (
        "import os,sys; print(os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[2].ru_maxrss)"
    )
    done = subprocess.run([sys.executable, "-S", "-c", probe, BINARY, *map(str, words)], capture_output=True)
    assert b"error" not in done.stderr, done.stderr
    return int(done.stdout) / 1024


def labelling(name: str, *more: object, field: object = None, output: object = None) -> list[object]:
    stores = [
        field or case(name) / "field.zarr",
        "-o",
        output or fresh("labels.zarr"),
        "--grid",
        case(name) / "cubulation.zarr",
    ]
    return ["label", *stores, "--var", "clc", "--threshold", 85, *more]


def ratio(title: str, top: Timer, bottom: Timer, rounds: int = 9) -> None:
    pairs = [(top(), bottom()) for _ in range(rounds)]
    ratios = sorted(a / b for a, b in pairs)
    a, b = map(statistics.median, zip(*pairs, strict=True))
    spread = f"from {ratios[0]:.2f} to {ratios[-1]:.2f}"
    print(f"{title}: {statistics.median(ratios):.2f} ({spread}; {a:.3f} s, {b:.3f} s)")


def kernel() -> None:
    for command, name in [("kernel", "500k"), ("kernel", "R2B8"), ("hard", "500k"), ("hard", "R2B8")]:
        print(f"{name}:", engine(command, case(name)), sep="\n", end="")


def floor() -> None:
    for name in ["500k", "R2B8"]:
        for how in CONNECTIVITIES:
            ratio(
                f"{name}, {how}: label / codec floor",
                lambda: seconds(*labelling(name, "--connectivity", how)),
                lambda: float(
                    engine("floor", case(name) / "field.zarr", FOLDER / "labels.zarr", fresh("floor"))
                ),
                rounds=15,
            )


def peers() -> None:
    from peers import PEERS

    for peer, (job, names) in PEERS.items():
        for name, how in [(name, how) for name in names for how in CONNECTIVITIES]:

            def theirs() -> float:
                elapsed, components = job(case(name), how)
                seconds(*labelling(name, "--connectivity", how))
                labels = xr.open_zarr(FOLDER / "labels.zarr").labels.values
                pairs = np.unique(components.astype(np.int64) << 32 | labels[labels > 0])
                assert len(pairs) == len(np.unique(components)) == labels.max(), (
                    f"{peer} finds other components"
                )
                return elapsed

            def ours() -> float:
                return statistics.median(seconds(*labelling(name, "--connectivity", how)) for _ in range(5))

            ratio(f"{name}, {how}: {peer} / label", theirs, ours, rounds=3)


def threads() -> None:
    for title, more in [("16 levels", []), ("1 level", ["--levels", "0:1"])]:
        for how in CONNECTIVITIES:
            one, two = (
                lambda n=n: seconds(*labelling("R2B8", *more, "--connectivity", how, "--threads", n))
                for n in (1, 2)
            )
            ratio(f"R2B8, {title}, {how}: 1 thread / 2 threads", one, two, rounds=15)


def cores() -> None:
    """Unlike `threads`, this also confines the threads that write to the cores in question."""

    def confined(count: int, more: list[str]) -> float:
        granted = os.sched_getaffinity(0)
        os.sched_setaffinity(0, sorted(granted)[:count])
        try:
            return seconds(*labelling("R2B8", *more))
        finally:
            os.sched_setaffinity(0, granted)

    for title, more in [("16 levels", []), ("1 level", ["--levels", "0:1"])]:
        ratio(f"R2B8, {title}: 1 core / 2 cores", lambda: confined(1, more), lambda: confined(2, more), 15)


def cubulate() -> None:
    def words(name: str) -> list[object]:
        return ["cubulate", case(name) / "grid.nc", "-o", fresh("cubulation.zarr")]

    def reading_and_writing() -> float:
        return float(
            engine("cubulation-floor", case("R2B9") / "grid.nc", FOLDER / "cubulation.zarr", fresh("floor"))
        )

    ratio(
        "R2B9: cubulate / reading and writing", lambda: seconds(*words("R2B9")), reading_and_writing, rounds=3
    )
    ratio(
        "time a cell: R2B9 / R2B7",
        lambda: seconds(*words("R2B9")) / 16,
        lambda: seconds(*words("R2B7")),
        rounds=3,
    )
    print(f"R2B9: cubulate peaks at {peak_mib(*words('R2B9')):.0f} MiB")


def memory() -> None:
    for how in CONNECTIVITIES:
        print(f"R2B9, {how}: label peaks at {peak_mib(*labelling('R2B9', '--connectivity', how)):.0f} MiB")
    print(f"R2B9: label takes {seconds(*labelling('R2B9')):.1f} s")
    for view in [["--level", 0], []]:
        elapsed = seconds("plot", FOLDER / "labels.zarr", "-o", FOLDER / "map.png", *view)
        print(f"R2B9: plot {view} takes {elapsed:.1f} s")


def steps() -> None:
    for name, few in [("500k", 1), ("500k", 4), ("R2B8", 1)]:
        fields = [cases.repeated(case(name) / "field.zarr", times) for times in (10 * few, few)]
        ratio(
            f"{name}: time, {10 * few} / {few} steps",
            *(lambda f=f: seconds(*labelling(name, field=f)) for f in fields),
            rounds=3,
        )
        many, one = (
            statistics.median(peak_mib(*labelling(name, field=field)) for _ in range(3)) for field in fields
        )
        print(f"{name}: memory, {10 * few} / {few} steps: {many / one:.2f} ({many:.0f} MiB, {one:.0f} MiB)")
    small = FOLDER / "small.zarr"
    make.clouds(xr.open_dataset(case("8k") / "grid.nc"), 1, 1)[["clc"]].to_zarr(small, mode="w")
    fields = [cases.repeated(small, times) for times in (20_000, 2_000)]
    ratio(
        "small: time, 20,000 / 2,000 steps",
        *(lambda f=f: seconds(*labelling("8k", field=f)) for f in fields),
        rounds=3,
    )
    many, one = (peak_mib(*labelling("8k", field=field)) for field in fields)
    print(f"small: memory, 20,000 / 2,000 steps: {many / one:.2f} ({many:.0f} MiB, {one:.0f} MiB)")


def layouts() -> None:
    options = [
        ["--codec", codec]
        for codec in ["zstd:1", "zstd:3", "zstd:-1", "blosc-lz4", "blosc-zstd", "gzip", "none"]
    ]
    options += [["--chunks", f"cell={cells},level=1"] for cells in (1 << 16, 1 << 18, 1 << 23)]
    rounds = np.array([[seconds(*labelling("R2B8", *more)) for more in options] for _ in range(3)])
    for more, share in zip(options, np.median(rounds / rounds[:, :1], axis=0), strict=True):
        seconds(*labelling("R2B8", *more))
        size = sum(
            path.stat().st_size for path in (FOLDER / "labels.zarr/labels").rglob("*") if path.is_file()
        )
        print(f"R2B8, {' '.join(more)}: {share:.2f} of the default's time, {size / 1e6:.1f} MB")


@contextmanager
def serving(field: Path, delay: float) -> Iterator[Server]:
    with Server() as server:
        server.upload(field, "in/field.zarr")
        server.delay = delay
        yield server


def latency() -> None:
    field = cases.repeated(case("500k") / "field.zarr", 8)

    def through(delay: float, output: str | None) -> float:
        with serving(field, delay) as server:
            access = [
                f"--{side}-storage={option}"
                for side in ("input", "output")
                for option in (f"endpoint={server.url}", "anonymous=true")
            ]
            elapsed = seconds(*labelling("500k", *access, field="s3://in/field.zarr", output=output))
        assert Counter(Counter(server.requests("GET", "clc/c")).values()) == {1: 600}
        return elapsed

    for title, output in [("input", None), ("input and output", "s3://out/labels.zarr")]:
        ratio(
            f"500k, 8 steps, remote {title}: 50 ms / no delay",
            lambda: through(0.05, output),
            lambda: through(0, output),
            rounds=5,
        )


def measure() -> None:
    for name in ["500k", "R2B8"]:
        field, labels = cases.repeated(case(name) / "field.zarr", 10), FOLDER / "labels.zarr"
        seconds(*labelling(name, field=field))
        for title, more in [("labels alone", []), ("with a variable", ["--field", field, "--var", "clc"])]:
            ratio(
                f"{name}, 10 steps, {title}: measure / decoding",
                lambda: seconds("measure", labels, "-o", fresh("table"), *more),
                lambda: (
                    float(engine("decode", labels, "labels"))
                    + (float(engine("decode", field, "clc")) if more else 0)
                ),
                rounds=3,
            )


def cluster() -> None:
    from distributed import Client

    import cubulus

    field, cores = cases.repeated(case("500k") / "field.zarr", 120), multiprocessing.cpu_count()
    with Client(
        n_workers=cores, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:

        def spread() -> float:
            output, grid = fresh("labels.zarr"), case("500k") / "cubulation.zarr"
            return cubulus.label_store(
                field, output, var="clc", threshold=85, grid=grid, client=client
            ).seconds

        ratio(
            "500k, 120 steps: Dask / command line",
            spread,
            lambda: seconds(*labelling("500k", field=field)),
            rounds=3,
        )


def against(other: Path) -> None:
    """Every kind of job, against another build of the command."""
    small, kept = FOLDER / "small.zarr", FOLDER / "kept.zarr"
    make.clouds(xr.open_dataset(case("8k") / "grid.nc"), 1, 1)[["clc"]].to_zarr(small, mode="w")

    def both(title: str, words: Callable[[], list[object]]) -> None:
        ratio(f"{title}: this / other", lambda: seconds(*words()), lambda: seconds(*words(), binary=other), 7)

    both("R2B8, cubulate", lambda: ["cubulate", case("R2B8") / "grid.nc", "-o", fresh("cubulation.zarr")])
    for name, first, times in [("500k", None, 2), ("R2B8", None, 1), ("R2B7", None, 48), ("8k", small, 2000)]:
        field = cases.repeated(first or case(name) / "field.zarr", times)
        title, table = f"{name}, {times} steps", lambda: ["measure", kept, "-o", fresh("table")]
        both(f"{title}, label", lambda: labelling(name, field=field))
        seconds(*labelling(name, field=field, output=fresh(kept.name)), binary=other)
        both(f"{title}, measure", table)
        both(f"{title}, measure a variable", lambda: [*table(), "--field", field, "--var", "clc"])
        both(f"{title}, plot", lambda: ["plot", kept, "-o", FOLDER / "map.png"])


SECTIONS = [kernel, floor, peers, threads, cores, cubulate, memory, steps, layouts, latency, measure, cluster]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", help=" ".join(section.__name__ for section in SECTIONS))
    parser.add_argument("--against", type=Path, metavar="BINARY", help="compare with another build instead")
    arguments = parser.parse_args()
    FOLDER, by_name = arguments.folder.resolve(), {section.__name__: section for section in SECTIONS}
    warnings.simplefilter("ignore")
    bench_binary()
    if arguments.against:
        against(arguments.against.resolve())
    for name in arguments.sections or ([] if arguments.against else by_name):
        by_name[name]()
