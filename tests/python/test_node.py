"""Many threads and a network file system change no result, and keep to the budget."""

import itertools
import shutil
import subprocess
import sys

import make
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archive import JOBS, TABLES, Archive, differing, nights
from support import FIXTURE, ROOT, assert_labels, contents, label, label_words, run
from test_memory import advised, within

import cubulus

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="libraries are preloaded")


@pytest.fixture(scope="module")
def lustre(tmp_path_factory):
    """Makes every file system look and wait like Lustre."""
    library = tmp_path_factory.mktemp("lustre") / "node.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, ROOT / "benches/node.c", "-ldl"], check=True)
    return {"LD_PRELOAD": str(library), "NETWORK_FS": "1"}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Enough cells for threads to share a level, and objects for a table to have several row groups."""
    folder, grid = tmp_path_factory.mktemp("large"), make.torus(1024, 520)
    random = np.random.default_rng(0)
    clouds = np.repeat(random.integers(0, 100, (2, grid.sizes["cell"] // 8), "u1"), 8, axis=1)
    values = np.stack([np.roll(clouds, 2 * step, axis=1) for step in range(10)])
    times = {"time": pd.date_range("2020-01-20", periods=10, freq="h")}
    data = xr.Dataset({"clc": (("time", "height", "cell"), values)}, times)
    data.to_zarr(folder / "in.zarr", encoding={"clc": {"chunks": (1, 1, 400_000)}})
    grid.to_netcdf(folder / "grid.nc")
    run("cubulate", folder / "grid.nc", "-o", folder / "grid.zarr")
    return folder, data, grid


def test_results_do_not_depend_on_threads_or_the_file_system(large, tmp_path, lustre):
    (folder, data, grid), results = large, []
    for at, (threads, env) in enumerate([(1, None), (7, None), (128, None), (128, lustre)]):
        out, more = tmp_path / str(at), ["--threads", threads]
        label(folder / "in.zarr", out / "labels.zarr", *more, grid=folder / "grid.zarr", env=env)
        variable = ["--field", folder / "in.zarr", "--var", "clc"]
        run("measure", out / "labels.zarr", "-o", out / "table", *variable, *more, env=env)
        run("track", out / "labels.zarr", "-o", out / "tracks", *more, env=env)
        arrays = [contents(out / name) for name in ["labels.zarr/labels", "tracks/ids.zarr/track"]]
        results.append((arrays, {name: pd.read_parquet(out / name) for name in TABLES}))
    first = xr.open_zarr(tmp_path / "0/labels.zarr").isel(time=slice(1))
    first.drop_encoding().to_zarr(tmp_path / "first.zarr")
    assert_labels(tmp_path / "first.zarr", data.clc[:1] >= 85, grid)
    assert len(results[0][1]["table"]) > 1 << 17 and all(results[0][0])
    for arrays, tables in results[1:]:
        assert arrays == results[0][0] and differing(tables, results[0][1]) == []


@pytest.mark.parametrize("job", JOBS)
def test_too_little_memory_for_all_threads(large, out, tmp_path, job):
    folder = large[0]
    words = label_words(folder / "in.zarr", out, grid=folder / "grid.zarr")
    if job != "label":
        run(*words)
        words = [job, out, "-o", tmp_path / "result"]
    budget = 48
    for _ in range(6):
        status, said = within(budget, *words, threads=128)
        if status == 0:
            break
        budget = max(advised(said), budget * 5 // 4)
    assert status == 0 and "of 128 threads" in said


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("job", JOBS)
def test_a_kill_on_lustre_leaves_nothing_behind(tmp_path, faults, lustre, job, zarr_format):
    archive = Archive(tmp_path, flags=["--zarr-format", zarr_format])
    both = lustre | {"LD_PRELOAD": f"{faults['LD_PRELOAD']} {lustre['LD_PRELOAD']}"}
    nights(archive, 0)
    archive.day(1), archive.run("label") if job != "label" else None
    before = archive.files()
    nights(archive, 2)
    want, _ = archive.read(job), (tmp_path / "d2.nc").rename(tmp_path / "later.nc")
    for nth in itertools.count(1, 3):
        archive.reset(before)
        if not archive.fail_at(nth, archive.words(job), both, kill=True):
            break
        (tmp_path / "later.nc").rename(tmp_path / "d2.nc")
        archive.run("label", env=lustre), archive.run(job, env=lustre)
        (tmp_path / "d2.nc").rename(tmp_path / "later.nc")
        assert differing(archive.read(job), want) == [], nth
        assert [key for key in archive.files() if "partial" in key] == [], nth
    assert nth > 4


@pytest.mark.parametrize("options", [{}, {"start_cell": 77, "radius": 9}], ids=str)
def test_a_cubulation_is_the_same_if_it_was_never_whole_in_memory(tmp_path, options):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    run("cubulate", FIXTURE, "-o", tmp_path / "streamed.zarr", *flags)
    cubulus.cubulate(FIXTURE, **options).save(tmp_path / "saved.zarr")
    assert contents(tmp_path / "streamed.zarr") == contents(tmp_path / "saved.zarr")


@pytest.mark.parametrize(("dtype", "endian"), [("<f4", "little"), (">f4", "big"), ("<i2", "little")])
def test_unchunked_netcdf4_is_read_as_the_library_reads_it(data, grid, tmp_path, out, dtype, endian):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dim, size in data.clc.sizes.items():
            file.createDimension(dim, size)
        options = {"contiguous": True, "endian": endian, "fill_value": 99}
        file.createVariable("clc", dtype, data.clc.dims, **options)[:] = data.clc.values
        file.createVariable("unwritten", dtype, data.clc.dims, **options)
    stored = xr.load_dataset(tmp_path / "in.nc")
    for name in stored:
        shutil.rmtree(out, ignore_errors=True)
        label(tmp_path / "in.nc", out, "--input-complete", var=name)
        assert_labels(out, stored[name] >= 85, grid)
