"""What the engine promises to every job: any chunks, each read once, and steps split over jobs."""

import random
import subprocess
from collections import Counter

import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import BINARY, assert_same_table, label, measure, run, steps


def variables(field, *names):
    return ["--field", field, *(word for name in names for word in ["--var", name])]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A grid of five strips, with variables on levels, on the surface, and without time."""
    folder, grid = tmp_path_factory.mktemp("study"), make.sphere(6)
    data = make.clouds(grid, times=4, levels=5, seed=3)
    data["clc"][2] = 0
    data["qc"], data["land"] = np.sqrt(data.clc + data.rain), grid.clat.variable * 1
    grid.to_netcdf(folder / "grid.nc")
    run("cubulate", folder / "grid.nc", "-o", folder / "grid.zarr")
    data.to_zarr(folder / "in.zarr")
    return folder, data


@pytest.mark.parametrize("mode", [[], ["--levels", "1:4"], ["--per-level"]], ids=str)
def test_any_chunks_give_the_same_table_and_are_fetched_once(study, server, tmp_path, out, mode):
    (folder, data), names, choose = study, ["qc", "rain", "land"], random.Random(str(mode)).choice
    label(folder / "in.zarr", out, *mode, grid=folder / "grid.zarr")
    measure(out, tmp_path / "want", *variables(folder / "in.zarr", *names), "--threads", 1)
    lengths = {"time": [1, 3, 4], "height": [1, 2, 5], "cell": [7000, 16384, 30001, 81920]}
    for attempt in range(4):
        chunks = {name: {"chunks": [choose(lengths[dim]) for dim in data[name].dims]} for name in names}
        data[names].to_zarr(tmp_path / "in.zarr", mode="w", encoding=chunks)
        own = f"height={1 if '--per-level' in mode else choose([1, 2, 3])},cell={choose(lengths['cell'])}"
        label(folder / "in.zarr", out, *mode, "--overwrite", "--chunks", own, grid=folder / "grid.zarr")
        server.objects, server.log = {}, []
        server.upload(tmp_path / "in.zarr", "in/run.zarr")
        field = "s3://in/run.zarr" if attempt % 2 else tmp_path / "in.zarr"
        measure(out, tmp_path / "got", *variables(field, *names), "--overwrite", "--input-complete")
        assert_same_table(tmp_path / "got", tmp_path / "want")
        fetched = Counter(key for name in names for key in server.requests("GET", f"/{name}/c/"))
        assert set(fetched.values()) == ({1} if attempt % 2 else set()), (chunks, own)


def test_shared_chunks_that_do_not_fit_are_read_again(study, tmp_path, out):
    folder, data = study
    data[["qc"]].astype("f8").to_zarr(tmp_path / "in.zarr", encoding={"qc": {"chunks": (4, 1, 16384)}})
    label(folder / "in.zarr", out, "--chunks", "level=1", grid=folder / "grid.zarr")
    options = [*variables(tmp_path / "in.zarr", "qc"), "--input-complete"]
    roomy = measure(out, tmp_path / "want", *options)
    tight = measure(out, tmp_path / "got", *options, "--memory", "40MiB")
    assert not roomy["warnings"] and "`qc`" in tight["warnings"][0]
    assert tight["bytes_read"] > 2 * roomy["bytes_read"]
    assert_same_table(tmp_path / "got", tmp_path / "want")


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_simultaneous_jobs_share_a_table(grid, server, tmp_path, out, place):
    make.clouds(grid, times=24, levels=2).to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out)
    options = variables(tmp_path / "in.zarr", "rain")
    measure(out, tmp_path / "once", *options)
    table = tmp_path / "table" if place == "disk" else "s3://out/table"
    assert steps(measure(out, tmp_path / "some", *options, "--steps", "22:30")) == (2, 0, 0)
    assert set(pd.read_parquet(tmp_path / "some").step) == {22, 23}

    words = [BINARY, "measure", out, "-o", table, *options, "--steps"]
    jobs = [subprocess.Popen([*words, f"{at}:{at + 6}"], stderr=subprocess.PIPE) for at in range(0, 24, 4)]
    assert [job.communicate()[1] for job in jobs if job.wait()] == []
    assert steps(measure(out, table, *options)) == (0, 24, 0)
    assert_same_table(server.download("out/table", tmp_path / "table"), tmp_path / "once")
    assert "other jobs" in run(*words[1:], "0:1", "--overwrite", status=2).stderr


def test_a_variable_that_goes_away_is_not_missing_values(data, server, tmp_path, out):
    data.to_zarr(tmp_path / "in.zarr", encoding={"rain": {"chunks": (1, 5120)}})
    label(tmp_path / "in.zarr", out)
    server.upload(tmp_path / "in.zarr", "in/run.zarr")
    server.fault = lambda method, key: server.objects.clear() if key.endswith("rain/c/2/0") else None
    words = ["measure", out, "-o", tmp_path / "table", *variables("s3://in/run.zarr", "rain")]
    assert "moved or removed" in run(*words, status=1).stderr
    assert steps(measure(out, tmp_path / "table", *variables(tmp_path / "in.zarr", "rain"))) == (6, 0, 0)


def test_a_picture_does_not_depend_on_chunks(study, tmp_path, out):
    folder, pictures = study[0], set()
    for chunks in ["level=5,cell=-1", "level=2,cell=30001"]:
        label(folder / "in.zarr", out, "--overwrite", "--chunks", chunks, grid=folder / "grid.zarr")
        for view in [[], ["--level", 3], ["--component", 1]]:
            run("plot", out, "-o", tmp_path / "map.png", *view)
            pictures.add((tmp_path / "map.png").read_bytes())
    assert len(pictures) == 3
    assert xr.open_zarr(out).labels.encoding["chunks"] == (1, 2, 30001)
