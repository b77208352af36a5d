"""Makes the benchmark cases and prints the table of docs/performance.md.

    pip install . -r benches/requirements.txt
    python benches/run.py FOLDER [SECTION ...]

FOLDER needs 20 GB.
"""

import argparse
import json
import os
import statistics
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import eccodes
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
sys.path[1:1] = [str(ROOT / "fixtures"), str(ROOT / "tests/python")]

import cases  # noqa: E402
import showers  # noqa: E402
from node import CORES, cores_worth  # noqa: E402
from servers import Server  # noqa: E402
from timing import (  # noqa: E402
    Timer,
    Words,
    binaries,
    case,
    cpu_seconds,
    decoding,
    engine,
    fresh,
    labelling,
    ratio,
    run,
    seconds,
    seconds_and_mib,
    table_row,
)

ONE_LEVEL = ["--levels", "0:1"]


def label(name: str, *more: object, field: object = None) -> Timer:
    return lambda: seconds(labelling(name, *more, field=field))


def megabytes() -> float:
    return sum(path.stat().st_size for path in Path("labels.zarr/labels").rglob("*") if path.is_file()) / 1e6


def floor() -> None:
    names = ["500k", "R2B8", "series"]
    times = {
        name: ratio(label(name), lambda name=name: decoding(case(name) / "field.zarr", "clc"), 11)
        for name in names
    }
    blosc = cases.in_blosc(case("series") / "field.zarr")
    times["series in Blosc-LZ4"] = ratio(label("series", field=blosc), lambda: decoding(blosc, "clc"), 11)
    table_row("time of `label` against only decoding its input", times)
    reports = {
        name: [json.loads(run(labelling(name, "--json"))) for _ in range(3)] for name in ["R2B8", "series"]
    }
    for key, what in [
        ("seconds_before_decoding", "before the first chunk is decoded"),
        ("seconds_after_encoding", "after the last is encoded"),
        ("seconds", "in all"),
    ]:
        medians = {name: statistics.median(one[key] for one in all) for name, all in reports.items()}
        table_row(f"milliseconds {what}", {name: f"{1e3 * one:.0f}" for name, one in medians.items()})


def netcdf() -> None:
    forms = {form: cases.as_netcdf(case("R2B8") / "field.zarr", form) for form in cases.NETCDF}

    def library() -> float:
        started = time.perf_counter()
        with netCDF4.Dataset(forms["deflated"]) as file:
            file.set_auto_maskandscale(False)
            file["clc"][:]
        return time.perf_counter() - started

    records, contiguous = (label("R2B8", field=forms[form]) for form in ["records", "contiguous"])
    table_row("time on NetCDF-3 records against contiguous NetCDF-4", {"R2B8": ratio(records, contiguous, 5)})
    deflated = label("R2B8", "--threads", 1, field=forms["deflated"])
    what = "time on deflated NetCDF-4, one thread, against libnetcdf only reading it"
    table_row(what, {"R2B8": ratio(deflated, library, 5)})


def grib() -> None:
    def words(folder: Path, *more: object) -> Words:
        rule = [
            "--var",
            "CLC",
            "--threshold",
            85,
            "--grid",
            case("500k") / "cubulation.zarr",
            "--ignore-uuid",
        ]
        return ["label", folder, "-o", fresh("labels.zarr"), *rule, *more]

    def library(folder: Path) -> float:
        started = time.perf_counter()
        for path in folder.iterdir():
            handle = eccodes.codes_new_from_message(path.read_bytes())
            eccodes.codes_get_values(handle)
            eccodes.codes_release(handle)
        return time.perf_counter() - started

    packings = {"simple": "grid_simple", "CCSDS": "grid_ccsds"}
    folders = {name: cases.as_grib(case("500k") / "field.zarr", own, 8) for name, own in packings.items()}
    times = {
        f"8 steps of 500k, {name}": ratio(lambda: seconds(words(at, "--threads", 1)), lambda: library(at), 5)
        for name, at in folders.items()
    }
    table_row("time of `label` on GRIB2, one thread, against ecCodes only decoding it", times)
    peaks = {name: seconds_and_mib(words(at, "--memory", "64MiB"))[1] for name, at in folders.items()}
    table_row("its peak MiB on all threads with `--memory 64MiB`", peaks)
    many = cases.many_messages(Path("10,000 files"), 10_000)
    again = ["label", many, "-o", fresh("labels.zarr"), "--var", "CLC", "--threshold", 85, "--json"]
    first, second = (json.loads(run(again)) for _ in range(2))
    figures = {"bytes of values read": str(second["bytes_read"]), "seconds": second["seconds"]}
    table_row("a second run over 10,000 GRIB files", figures | {"those of the first": first["seconds"]})


def healpix() -> None:
    def words(field: Path) -> Words:
        return ["label", field, "-o", fresh("labels.zarr"), "--var", "clc", "--threshold", 85]

    field = cases.healpix("HP9", Path.cwd())
    times = {
        title: ratio(lambda at=store: seconds(words(at)), lambda at=store: decoding(at, "clc"), 5)
        for title, store in [
            ("HP9", field),
            ("in chunks of (192, 16,384)", cases.rechunked(field, (192, 16_384))),
        ]
    }
    table_row("time of `label` against only decoding its input", times)
    costs = {name: seconds_and_mib(words(cases.healpix(name, Path.cwd()))) for name in ["HP11", "HP14"]}
    table_row(
        "time and peak memory of `label`",
        {name: f"{cost[0]:.2f} s, {cost[1]:.0f} MiB" for name, cost in costs.items()},
    )


def references() -> None:
    forms = cases.as_references(case("series") / "field.zarr")
    plain = label("series", field=forms.pop("zarr"))
    times = {form: ratio(label("series", field=path), plain, 5) for form, path in forms.items()}
    table_row("time on the series, zipped or behind references, against plain Zarr", times)

    def peak(count: int) -> float:
        field = cases.many_references(case("8k") / "field.zarr", count)
        return seconds_and_mib(labelling("8k", "--steps", ":10", field=field))[1]

    what = "peak memory for ten steps of 10 million Parquet references against 10,000"
    table_row(what, {"8k": ratio(lambda: peak(10_000_000), lambda: peak(10_000), 3)})


def conditions() -> None:
    names, times, peaks = ["R2B8", "series"], {}, {}
    for name in names:
        field = cases.three_variables(case(name) / "field.zarr")

        def words(field: Path = field, name: str = name) -> Words:
            rule = ["--where", "qc + qi > 150 and w > 60", "--grid", case(name) / "cubulation.zarr"]
            return ["label", field, "-o", fresh("labels.zarr"), *rule]

        times[name] = ratio(lambda: seconds(words()), lambda at=field: decoding(at, "qc", "qi", "w"), 5)
        peaks[name] = seconds_and_mib([*words(), "--memory", "200MiB"])[1]
    table_row("time of `--where` on three variables against only decoding them", times)
    table_row("its peak MiB with `--memory 200MiB`", peaks)
    smoothing = {name: ratio(label(name, "--close", 4, "--open", 4), label(name), 7) for name in names}
    table_row("time with `--close 4 --open 4` against without", smoothing)


def nests() -> None:
    folder = cases.nested(Path.cwd(), binaries()["cubulus"])

    def alone(domain: str, grid: Path, *more: object) -> float:
        rule = ["--var", "clc", "--threshold", 85, "--grid", grid / "cubulation.zarr", *more]
        return seconds(["label", folder / domain / "field.zarr", "-o", fresh("labels.zarr"), *rule])

    time = ratio(
        lambda: alone("parent", folder, "--nest", folder / "nest/field.zarr"),
        lambda: sum(alone(domain, folder / domain) for domain in ["parent", "nest"]),
        11,
    )
    table_row("time on a nested grid against its domains one by one", {"nest": time})


def steps() -> None:
    small = cases.repeated(case("46k") / "field.zarr", 4000)
    cells = 4000 * 46_080 / (96 * 1_310_720)
    what = "time a cell for 4,000 small steps against the series"
    table_row(what, {"46k": ratio(label("46k", field=small), label("series"), 5) / cells})
    figures = {}
    for name, few in [("500k", 4), ("R2B8", 1)]:
        fields = [cases.repeated(case(name) / "field.zarr", times) for times in (10 * few, few)]
        many, one = (seconds_and_mib(labelling(name, field=field)) for field in fields)
        figures[f"{name}, from {few}"] = f"{many[0] / one[0]:.1f}, {many[1] / one[1]:.2f}"
    table_row("time and memory for ten times the steps", figures)


def threads() -> None:
    def confined(count: int, more: list[str]) -> float:
        granted = os.sched_getaffinity(0)
        os.sched_setaffinity(0, sorted(granted)[:count])
        try:
            return seconds(labelling("R2B8", *more))
        finally:
            os.sched_setaffinity(0, granted)

    def asked(count: int, more: list[str]) -> float:
        return seconds(labelling("R2B8", *more, "--threads", count))

    for what, timer in [("`--threads 2` against 1", asked), ("two cores against one", confined)]:
        gains = {
            name: ratio(lambda t=timer, m=more: t(1, m), lambda t=timer, m=more: t(2, m), 7)
            for name, more in [("R2B8", []), ("one level of it", ONE_LEVEL)]
        }
        table_row(f"speed with {what}", gains)


def node() -> None:
    jobs = node_jobs()
    of_steps = jobs["`label`, 16 steps of R2B8"]
    figures = {"local disk": cores_worth(of_steps), "simulated Lustre": cores_worth(of_steps, True)}
    table_row(f"cores' worth that `label` gets of {CORES} simulated ones, 16 steps of R2B8", figures)
    figures = {name: cores_worth(words, rounds=5) for name, words in list(jobs.items())[1:]}
    table_row("the same on the series", figures)
    costs = {
        name: ratio(*(lambda n=n: cpu_seconds([*words(), "--threads", n]) for n in (128, 2)), 5)
        for name, words in jobs.items()
    }
    table_row("CPU time with `--threads 128` against 2", costs)


def node_jobs() -> dict[str, Callable[[], Words]]:
    field = cases.repeated(case("R2B8") / "field.zarr", 16)
    run(labelling("series", output=fresh("kept.zarr")))
    return {
        "`label`, 16 steps of R2B8": lambda: labelling("R2B8", field=field),
        "`label`": lambda: labelling("series"),
        "`measure`": lambda: ["measure", "kept.zarr", "-o", fresh("table")],
        "`track`": lambda: ["track", "kept.zarr", "-o", fresh("tracks")],
    }


def kernel() -> None:
    for command, name in [("kernel", "500k"), ("kernel", "R2B8"), ("hard", "500k")]:
        lines = [line.split(": ") for line in engine(command, case(name)).splitlines()]
        speeds = dict(lines)
        table_row(f"speed of the kernel on {name} against a union-find, by vertex and by edge", speeds)


def peers() -> None:
    from peers import PEERS

    for peer, (job, name, rounds) in PEERS.items():

        def theirs(job: Callable[..., tuple[float, np.ndarray]] = job, name: str = name) -> float:
            elapsed, components = job(case(name), "vertex")
            run(labelling(name))
            labels = xr.open_zarr("labels.zarr").labels.values
            pairs = np.unique(components.astype(np.int64) << 32 | labels[labels > 0])
            assert len(pairs) == len(np.unique(components)) == labels.max(), "the components differ"
            return elapsed

        def ours(name: str = name) -> float:
            return statistics.median(label(name)() for _ in range(5))

        table_row(f"speed of `label` against {peer}", {name: ratio(theirs, ours, rounds)})


def measure() -> None:
    def against_label(name: str, *more: object) -> float:
        run(labelling(name))
        return ratio(lambda: seconds(["measure", "labels.zarr", "-o", fresh("table"), *more]), label(name), 5)

    names = ["series", "R2B8"]
    table_row(
        "time of `measure` against the `label` before it", {name: against_label(name) for name in names}
    )
    times = {
        name: against_label(name, "--field", case(name) / "field.zarr", "--var", "clc") for name in names
    }
    table_row("the same with a variable", times)


def tracking() -> None:
    def words(labels: str, output: object = None) -> Words:
        return ["track", labels, "-o", output or fresh("tracks")]

    run(labelling("series"))
    what = "time of `track` against the `label` before it"
    table_row(what, {"series": ratio(lambda: seconds(words("labels.zarr")), label("series"), 7)})
    costs = []
    for times in [960, 96]:
        field, labels = cases.repeated(case("series") / "field.zarr", times + 5 * 24), f"long-{times}.zarr"
        run(labelling("series", "--steps", f":{times}", field=field, output=fresh(labels)))
        peak, nights = statistics.median(seconds_and_mib(words(labels))[1] for _ in range(3)), []
        for night in range(1, 6):
            run(labelling("series", "--steps", f":{times + 24 * night}", field=field, output=labels))
            nights.append(seconds_and_mib(words(labels, "tracks")))
        costs.append([peak, *np.median(nights, axis=0)])
    names = ["peak memory", "time to add 24 steps", "its peak memory"]
    table_row(
        "`track` on 960 steps of the series against 96", dict(zip(names, np.divide(*costs), strict=True))
    )


def motion() -> None:
    def of_showers(zoom: int) -> Callable[[], Words]:
        field = cases.with_showers(zoom, Path.cwd())
        return lambda: ["label", field, "-o", fresh("labels.zarr"), "--where", "rain >= 1"]

    def tracking(speed: int) -> float:
        return seconds(["track", "labels.zarr", "-o", fresh("tracks"), "--max-speed", speed])

    jobs = {"series": (lambda: labelling("series"), 33), "showers on HP9": (of_showers(9), 40)}
    times = {
        name: 1 / ratio(lambda: seconds(words()), lambda: tracking(speed), 7)
        for name, (words, speed) in jobs.items()
    }
    table_row("time of `track --max-speed` against the `label` before it", times)
    each = {}
    for zoom in [8, 9]:
        n_objects = json.loads(run([*of_showers(zoom)(), "--json"]))["components"]
        each[f"HP{zoom}"] = 1e6 * statistics.median(tracking(40) for _ in range(5)) / n_objects
    table_row("its microseconds for each shower", each)

    from peers import trackpy_job

    run(of_showers(7)())
    truth = xr.open_zarr(cases.with_showers(7, Path.cwd())).shower.values
    labels = xr.open_zarr("labels.zarr").labels.load()
    ours = statistics.median(tracking(40) for _ in range(5)), pd.read_parquet("tracks/objects")
    figures = {
        name: "{:.3f}, {:.3f}, {:.2f}".format(*showers.score(truth, labels.values, objects), elapsed)
        for name, (elapsed, objects) in {"Cubulus": ours, "trackpy": trackpy_job(labels, 7, 40)}.items()
    }
    table_row("recall, precision and seconds on the showers on HP7", figures)


def large() -> None:
    jobs: dict[str, Callable[[], Words]] = {
        "cubulate": lambda: ["cubulate", case("R2B9") / "grid.nc", "-o", fresh("cubulation.zarr")],
        "label": lambda: labelling("R2B9"),
        "measure": lambda: ["measure", "labels.zarr", "-o", fresh("table")],
        "plot": lambda: ["plot", "labels.zarr", "-o", "map.png"],
    }
    for name, words in jobs.items():
        elapsed, peak = seconds_and_mib(words())
        table_row(f"time and peak memory of `{name}`", {"R2B9": f"{elapsed:.1f} s, {peak / 1024:.2f} GiB"})


def layouts() -> None:
    codecs = ["zstd:1", "zstd:3", "blosc-lz4", "blosc-zstd", "gzip"]
    chunks = {f"{cells:,} cells": ["--chunks", f"cell={cells},level=1"] for cells in (1 << 16, 1 << 23)}
    for flag, choices in [("codec", {codec: ["--codec", codec] for codec in codecs}), ("chunks", chunks)]:
        figures = {
            name: f"{1 / ratio(label('R2B8'), label('R2B8', *more), 3):.2f}, {megabytes():.1f}"
            for name, more in choices.items()
        }
        table_row(f"time against the default, and MB of labels, by `--{flag}` on R2B8", figures)


def latency() -> None:
    field = cases.repeated(case("500k") / "field.zarr", 8)

    def through(delay: float, output: str | None) -> float:
        with Server() as server:
            server.upload(field, "in/field.zarr")
            server.delay = delay
            options = [f"endpoint={server.url}", "anonymous=true"]
            access = [f"--{side}-storage={option}" for side in ("input", "output") for option in options]
            elapsed = seconds(labelling("500k", *access, field="s3://in/field.zarr", output=output))
        assert Counter(Counter(server.requests("GET", "clc/c")).values()) == {1: 600}
        return elapsed

    figures = {
        title: ratio(lambda to=output: through(0.05, to), lambda to=output: through(0, to), 3)
        for title, output in [("input", None), ("input and output", "s3://out/labels.zarr")]
    }
    table_row("time with 50 ms a request against none, 8 steps of 500k in a bucket", figures)


def cluster() -> None:
    from distributed import Client

    import cubulus

    field, grid = cases.repeated(case("500k") / "field.zarr", 40), case("500k") / "cubulation.zarr"
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=len(os.sched_getaffinity(0)), threads_per_worker=1, **where) as client:

        def spread() -> float:
            output = fresh("labels.zarr").resolve()
            return cubulus.label_store(
                field, output, var="clc", threshold=85, grid=grid, client=client
            ).seconds

        what = "time on Dask workers against the command line"
        table_row(what, {"500k, 40 steps": ratio(spread, label("500k", field=field), 3)})


def against(other: Path, names: list[str]) -> None:
    """Every kind of job, against another build of the command."""

    def both(words: Callable[[], Words]) -> float:
        return ratio(lambda: seconds(words()), lambda: seconds(words(), other), 5)

    for name in names or ["46k", "500k", "series", "R2B8"]:
        run(labelling(name, output=fresh("kept.zarr")), other)
        variable = ["--field", case(name) / "field.zarr", "--var", "clc"]
        jobs = {
            "cubulate": lambda name=name: [
                "cubulate",
                case(name) / "grid.nc",
                "-o",
                fresh("cubulation.zarr"),
            ],
            "label": lambda name=name: labelling(name),
            "measure": lambda: ["measure", "kept.zarr", "-o", fresh("table")],
            "with a variable": lambda more=variable: ["measure", "kept.zarr", "-o", fresh("table"), *more],
            "plot": lambda: ["plot", "kept.zarr", "-o", "map.png"],
        }
        table_row(
            f"time on {name} against the other build", {job: both(words) for job, words in jobs.items()}
        )


SECTIONS = [
    floor,
    netcdf,
    grib,
    healpix,
    references,
    conditions,
    nests,
    steps,
    threads,
    node,
    kernel,
    peers,
    measure,
    tracking,
    motion,
    large,
    layouts,
    latency,
    cluster,
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sections", nargs="*", help=" ".join(section.__name__ for section in SECTIONS))
    parser.add_argument("--against", type=Path, metavar="BINARY", help="compare with another build instead")
    parser.add_argument("--case", action="append", default=[], help="the cases for --against")
    arguments = parser.parse_args()
    other, by_name = (
        arguments.against and arguments.against.resolve(),
        {one.__name__: one for one in SECTIONS},
    )
    arguments.folder.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.folder)
    warnings.simplefilter("ignore")
    print("| what | case | measured |\n|---|---|---|")
    if other:
        against(other, arguments.case)
    for name in arguments.sections or ([] if other else by_name):
        by_name[name]()
