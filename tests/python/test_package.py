"""The Python package."""

import graphlib
import os
import pickle
import re
import runpy
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import dask
import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import FIXTURE, ROOT, assert_labels, contents, expected, label, run, stamps

import cubulus


@pytest.fixture(scope="module")
def cub(grid):
    return cubulus.cubulate(grid)


def test_a_cubulation_from_anywhere(cub, tmp_path):
    cub.save(tmp_path / "grid.zarr")
    others = [
        cubulus.cubulate(FIXTURE),
        cubulus.open_cubulation(tmp_path / "grid.zarr"),
        pickle.loads(pickle.dumps(cub)),
    ]
    for other in [*others, cubulus.cubulate(xr.open_zarr(tmp_path / "grid.zarr"))]:
        assert other.n_cells == 5120
        np.testing.assert_array_equal(other.cube_coordinates, cub.cube_coordinates)
    assert (cubulus.cubulate(FIXTURE, start_cell=1500, radius=2).chart >= 0).sum() == 10


@pytest.mark.parametrize("order", [("time", "height", "cell"), ("cell", "time", "height")])
@pytest.mark.parametrize("chunks", [None, {"time": 4, "height": 1, "cell": 999}])
def test_data_arrays_stay_what_they_are(data, grid, cub, order, chunks):
    field = data.clc.transpose(*order).assign_coords(run="a")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        labels = cubulus.label(
            field.chunk(chunks) if chunks else field, cub, threshold=85, connectivity="edge"
        )
    assert (labels.chunks is None, labels.dtype) == (chunks is None, np.uint32)
    xr.testing.assert_equal(labels, expected(field >= 85, grid, connectivity="edge"))


def test_numpy_arrays_in_any_layout(data, grid, cub):
    values, want = data.clc.values, expected(data.clc >= 85, grid).values
    unaligned = np.frombuffer(b"0" + values.tobytes(), "f4", offset=1).reshape(values.shape)
    views = [
        np.asfortranarray(values),
        values.repeat(2, axis=-1)[..., ::2],
        values[..., ::-1].copy()[..., ::-1],
        unaligned,
    ]
    for form in [
        *views,
        *(values.astype(dtype) for dtype in [">f4", "f2", "f8", "u1", "i8"]),
        np.ma.masked_less(values, 85) * 1,
    ]:
        np.testing.assert_array_equal(cubulus.label(form, cub, threshold=85), want)
    np.testing.assert_array_equal(cubulus.label(values >= 85, cub), want)
    np.testing.assert_array_equal(cubulus.label(np.ma.masked_less(values, 85), cub, -1), want)
    np.testing.assert_array_equal(cubulus.label(values[2], cub, 85), want[2])
    assert cubulus.label(np.full(5120, 0.7, "f4"), cub, 0.7).all()


def test_options_are_those_of_the_command_line(cub, out):
    label(
        FIXTURE,
        out,
        "--compare",
        "lt",
        "--min-cells",
        3,
        "--min-area",
        4e5,
        "--per-level",
        "--levels",
        "1:3",
        threshold=5,
    )
    field = xr.open_zarr(FIXTURE).clc
    got = cubulus.label(field, cub, 5, compare="lt", min_cells=3, min_area=4e5, per_level=True, levels=(1, 3))
    xr.testing.assert_equal(got, xr.open_zarr(out).labels)


def test_contiguous_input_is_not_copied(cub):
    values = np.zeros((200, 5120))
    tracemalloc.start()
    labels = cubulus.label(values, cub, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * labels.nbytes


def test_errors_are_ordinary_exceptions(data, cub, out):
    for error, match, call in [
        (ValueError, "threshold", lambda: cubulus.label(data.clc, cub)),
        (ValueError, "vertex, edge", lambda: cubulus.label(data.clc.chunk(), cub, 1, connectivity="face")),
        (ValueError, "level_dim", lambda: cubulus.label(data.clc.rename(height="k"), cub, 1)),
        (ValueError, "5120", lambda: cubulus.label(np.zeros((5120, 2)), cub, 1)),
        (TypeError, "complex", lambda: cubulus.label(np.zeros(5120, "c8"), cub, 1)),
        (FileNotFoundError, "nowhere", lambda: cubulus.cubulate("nowhere.nc")),
        (MemoryError, "MiB", lambda: cubulus.label_store(FIXTURE, out, var="clc", threshold=85, memory=10)),
    ]:
        with pytest.raises(error, match=match):
            call()
    with pytest.warns(UserWarning, match="outside all values"):
        cubulus.label_store(FIXTURE, out, var="clc", threshold=850)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"memory": 10}, 'pass memory="1MiB" or more'),
        ({"memory": "a lot"}, "memory must be a number of bytes"),
        ({"min_cells": -1}, "min_cells must be a whole number"),
        ({"min_area": -1}, "min_area must be"),
        ({"compare": ">="}, "compare must be one of ge, gt, le, lt, not '>='"),
        ({"levels": (2, 9)}, "levels=(2, 9) is empty or out of range"),
        ({"steps": (3, 1)}, "steps must be a start and a greater stop"),
        ({"steps": (0, 1), "overwrite": True}, "overwrite=True with steps would"),
        ({"chunks": {"cell": 0}}, 'chunks["cell"] must be'),
        ({"shards": {"level": -1}, "zarr_format": 2}, "drop shards or zarr_format=2"),
        ({"threads": 0}, "threads must be from 1"),
        ({"level_dim": "depth"}, "level_dim depth is no dimension"),
    ],
)
def test_errors_name_keywords_and_no_flags(out, options, words):
    with pytest.raises((ValueError, MemoryError)) as caught:
        cubulus.label_store(FIXTURE, out, var="clc", threshold=85, **options)
    assert words in str(caught.value) and "--" not in str(caught.value)
    assert not out.exists()


def test_numpy_scalars_and_open_ranges_are_options(out):
    options = {"min_cells": np.int64(2), "min_area": np.float32(1), "per_level": np.True_, "memory": 4e9}
    done = cubulus.label_store(FIXTURE, out, var="clc", threshold=85, steps=slice(9, None), **options)
    assert (done.steps_done, xr.open_zarr(out).attrs["min_cells"]) == (3, 2)


def test_warnings_have_a_kind(data, out, tmp_path):
    data.clc[4:] = np.nan
    data.to_zarr(tmp_path / "in.zarr")
    with pytest.warns(cubulus.CubulusWarning) as caught:
        done = cubulus.label_store(tmp_path / "in.zarr", out, var="clc", threshold=850, grid=FIXTURE)
    assert [pickle.loads(pickle.dumps(one.message)).kind for one in caught] == ["pending", "threshold"]
    assert {one.filename for one in caught} == {__file__}
    assert done.warnings[0].endswith("pass input_complete=True")


def test_the_modules_import_each_other_in_no_circle():
    imports = {
        path.stem: set(re.findall(r"^ *from \.(\w+) import", path.read_text(), re.MULTILINE))
        for path in (ROOT / "python/cubulus").glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("_cluster") < order.index("_stores")


def test_ctrl_c_stops_a_call_that_has_released_the_gil(server, out):
    """The server and the timer are Python threads, so neither would run if the GIL were held."""
    server.upload(FIXTURE, "in/run.zarr")

    def interrupt_at_first_chunk(method, key):
        if method == "GET" and key.endswith("clc/c/0/0/0"):
            threading.Timer(0, os.kill, [os.getpid(), signal.SIGINT]).start()
            return "stall"

    # A shell starts background jobs with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    server.fault = interrupt_at_first_chunk
    with pytest.raises(KeyboardInterrupt):
        cubulus.label_store("s3://in/run.zarr", out, var="clc", threshold=85)
    assert len(server.requests("GET", "clc/c/0/0/0")) == 1


def test_components_as_lists(data, cub):
    labels = cubulus.label(data.clc[0], cub, 85)
    found = cubulus.components(labels.transpose())
    assert found == [
        list(zip(*np.nonzero(labels.values == one), strict=True)) for one in range(1, int(labels.max()) + 1)
    ]
    assert cubulus.components(np.array([2, 0, 1, 1])) == [[2, 3], [0]]
    assert cubulus.components(np.zeros(3, int)) == []


def test_measure_gives_the_table_of_the_command_line(cub, out, tmp_path):
    assert (
        cubulus.label_store(FIXTURE, out, var="clc", threshold=85, grid=cub, chunks={"level": 1}).steps_done
        == 3
    )
    run("measure", out, "-o", tmp_path / "table", "--field", FIXTURE, "--var", "rain")
    table = cubulus.measure(out, grid=cub, fields={"rain": FIXTURE})
    pd.testing.assert_frame_equal(table, pd.read_parquet(tmp_path / "table"))
    assert table.attrs["units"]["perimeter"] == "m"


def test_a_cluster_gives_what_one_run_gives(data, grid, cub, client, out):
    xr.testing.assert_equal(
        cubulus.label(data.clc.chunk(time=1), cub, 85).compute(), expected(data.clc >= 85, grid)
    )
    for source in [None, cub]:
        done = cubulus.label_store(
            FIXTURE, out, var="clc", threshold=85, grid=source, client=client, overwrite=True
        )
        got = assert_labels(out, xr.open_zarr(FIXTURE).clc >= 85, grid)
        assert (done.steps_done, done.components) == (3, got.n_components.sum())
    assert cubulus.label_store(FIXTURE, out, var="clc", threshold=85, client=client).steps_skipped == 3


def test_a_cluster_measures_what_one_run_measures(client, out, tmp_path):
    """A part of a table holds at most 1,024 steps, and is the least that a task takes."""
    values = np.random.default_rng(0).uniform(0, 100, (2100, 20))
    make.sphere(0).assign(clc=(("time", "cell"), values)).to_zarr(tmp_path / "in.zarr")
    cubulus.label_store(tmp_path / "in.zarr", out, var="clc", threshold=85)
    fields = {"clc": tmp_path / "in.zarr"}
    want = cubulus.measure(out, fields=fields)
    assert want.n_cells.sum() == (values >= 85).sum()
    pd.testing.assert_frame_equal(cubulus.measure(out, fields=fields, client=client), want)
    some = cubulus.measure(out, tmp_path / "table", fields=fields, client=client, steps=(1000, 1100))
    pd.testing.assert_frame_equal(some, want[want.step.between(1000, 1099)].reset_index(drop=True))
    for grid in [tmp_path / "in.zarr", cubulus.cubulate(tmp_path / "in.zarr")]:
        got = cubulus.measure(out, tmp_path / "table", fields=fields, grid=grid, client=client)
        pd.testing.assert_frame_equal(got, want)


def test_a_cluster_computes_the_blocks_of_arrays(data, cub, client):
    labels = cubulus.label(data.clc.chunk(time=2), cub, 85)
    got = cubulus.measure(labels, grid=cub, fields={"rain": data.rain.chunk()}, client=client)
    pd.testing.assert_frame_equal(got, cubulus.measure(labels.load(), grid=cub, fields={"rain": data.rain}))


def test_a_cluster_warns_of_a_threshold_only_if_all_its_tasks_do(data, client, out, tmp_path):
    data.clc[:3] = 1
    data.to_zarr(tmp_path / "in.zarr", encoding={"clc": {"chunks": (1, 4, 5120)}})
    options = {"var": "clc", "grid": FIXTURE, "client": client, "overwrite": True}
    assert cubulus.label_store(tmp_path / "in.zarr", out, threshold=85, **options).warnings == []
    with pytest.warns(cubulus.CubulusWarning, match="outside all values"):
        cubulus.label_store(tmp_path / "in.zarr", out, threshold=850, **options)


def test_a_cluster_mends_as_one_run_does(grid, client, out, tmp_path):
    data, field = make.clouds(grid, times=20, levels=2), tmp_path / "in.zarr"
    data.to_zarr(field, encoding={"clc": {"chunks": (1, 2, 5120)}})

    def night(**options):
        done = cubulus.label_store(
            field, out, var="clc", threshold=85, grid=FIXTURE, client=client, **options
        )
        assert_labels(out, data.clc >= 85, grid)
        return done.steps_done, done.steps_skipped

    def change(times):
        data.clc[times] = 100 - data.clc[times]
        zarr.open_array(field / "clc")[times] = data.clc[times].values

    assert night() == (20, 0)
    change(np.s_[9:])
    assert night() == (11, 9)
    before = stamps(out)
    assert night() == (0, 20) and stamps(out) == before
    change(np.s_[2:4])
    assert night(redo=(2, 4)) == (2, 18)
    change(np.s_[1:2]), (out / "labels/c/12/0/0").unlink()
    with pytest.warns(cubulus.CubulusWarning, match="lost or damaged"):
        assert night(recheck=True) == (2, 18)
    data = data.drop_isel(time=[5])
    data.to_zarr(field, mode="w")
    with pytest.raises(ValueError, match=r"pass redo=\(5, None\) to"):
        night()
    assert night(redo=(5, None)) == (14, 5)


def test_a_worker_is_killed_midway(grid, client, server, out, tmp_path):
    make.clouds(grid, times=32, levels=2).to_zarr(
        tmp_path / "in.zarr", encoding={"clc": {"chunks": (1, 2, 5120)}}
    )
    run("cubulate", FIXTURE, "-o", tmp_path / "grid.zarr")
    server.upload(tmp_path, "in")
    field, source, storage = f"{server.url}/in/in.zarr", f"{server.url}/in/grid.zarr", {"retry_seconds": 60}
    label(field, tmp_path / "once.zarr", grid=source)
    server.log.clear()
    workers = list(client.run(os.getpid).values())

    def kill_both_at_step_17(method, key):
        while method == "GET" and key.endswith("clc/c/17/0/0") and workers:
            os.kill(workers.pop(), signal.SIGKILL)
            time.sleep(0.1)

    server.fault = kill_both_at_step_17
    done = cubulus.label_store(
        field, out, var="clc", threshold=85, grid=source, client=client, input_storage=storage
    )
    assert not workers and done.steps_done == 32
    stored = {name: body for name, body in contents(out).items() if "partial" not in name}
    assert stored == contents(tmp_path / "once.zarr")
    # Once here, and once in each of two workers and their two successors.
    assert len(server.requests("GET", "grid.zarr/key/c/0")) <= 5


def test_the_command_comes_with_the_package():
    command = Path(sys.executable).with_name("cubulus")
    assert "cells: 5120" in subprocess.run([command, "info", FIXTURE], capture_output=True, text=True).stdout
    assert subprocess.run([command, "info", "nowhere"], capture_output=True).returncode == 2


def test_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = runpy.run_path(ROOT / "docs/example.py")
    assert len(names["table"]) == names["labels"].max(["height", "cell"]).sum()
    assert (tmp_path / "clouds.png").stat().st_size > 10_000
