"""Input that is replaced, or grows, in the middle of a run."""

import os
import threading

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numcodecs import CRC32C
from support import assert_labels, expected, label

STEPS = 240
FORMS = ["NETCDF3_64BIT", "NETCDF4"]
OUT = "s3://out/l.zarr"


@pytest.fixture
def long(data):
    """More steps than are read ahead."""
    clc = data.clc.isel(time=np.arange(STEPS) % 5, height=[1, 2]).drop_vars("time")
    return xr.Dataset(
        {"clc": clc}, {"time": ("time", np.arange(1, STEPS + 1), {"units": "hours since 2020-01-01"})}
    )


def write(data, path, form, history="first"):
    data.assign_attrs(history=history).to_netcdf(path, format=form, unlimited_dims=["time"])
    return path


def at_first_write(server, part, act):
    """Acts when the first object with `part` in its key is stored, and lists that key."""
    keys = []

    def fault(method, key):
        if method == "PUT" and part in key and not keys:
            keys.append(key)
            act()

    server.fault = fault
    return keys


def location(server, path, place):
    server.upload(path, f"in/{path.name}")
    return {"s3": f"s3://in/{path.name}", "http": f"{server.url}/in/{path.name}"}.get(place, path)


def replace(server, path, new, place):
    if place == "in place":
        with open(path, "r+b") as file:
            file.write(new.read_bytes())
            file.truncate()
    else:
        os.replace(new, path)
    server.upload(path, f"in/{path.name}")


def assert_done_steps_are_right(server, tmp_path, mask, grid):
    stored, want = zarr.open_group(server.download("out/l.zarr", tmp_path / "copy")), expected(mask, grid)
    for step in np.flatnonzero(stored["n_components"][:] >= 0) if "n_components" in stored else []:
        np.testing.assert_array_equal(stored["labels"][step], want[step])


@pytest.mark.parametrize("history", ["", "a longer history than before"])
@pytest.mark.parametrize("place", ["renamed", "in place", "s3", "http"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_with_another_header_ends_the_run(long, grid, server, tmp_path, form, place, history):
    path, new = write(long, tmp_path / "in.nc", form), write(long, tmp_path / "new.nc", form, history)
    field = location(server, path, place)
    at_first_write(server, "labels/c/", lambda: replace(server, path, new, place))
    failed = label(field, OUT, "--threads", 1, status=1)
    assert "in.nc: it was replaced" in failed.stderr and "run again" in failed.stderr
    assert_done_steps_are_right(server, tmp_path, long.clc >= 85, grid)


@pytest.mark.parametrize("place", ["renamed", "in place", "s3"])
@pytest.mark.parametrize("form", FORMS)
def test_a_longer_file_with_the_same_header_and_other_values_ends_the_run(
    long, server, tmp_path, form, place
):
    path = write(long.isel(time=slice(-1)), tmp_path / "in.nc", form)
    new = write(long.roll(time=1), tmp_path / "new.nc", form)
    field = location(server, path, place)
    at_first_write(server, "labels/c/", lambda: replace(server, path, new, place))
    assert "it was replaced" in label(field, OUT, "--threads", 1, status=1).stderr


def test_values_that_are_moved_ahead_of_their_header_end_the_run(long, grid, server, tmp_path):
    """The state of a file half-way through `ncatted`."""
    path = write(long, tmp_path / "in.nc", FORMS[0])
    old = path.read_bytes()

    def move():
        with open(path, "r+b") as file:
            file.seek(len(old) // 2 + 40)
            file.write(old[len(old) // 2 :])

    at_first_write(server, "", move)
    assert "it was replaced" in label(path, OUT, status=1).stderr
    assert_done_steps_are_right(server, tmp_path, long.clc >= 85, grid)


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_that_changes_after_its_header_was_dropped(long, grid, server, tmp_path, form, grows):
    """Of many files only the latest stay parsed."""
    paths = [write(long.isel(time=[at]), tmp_path / f"{at:03}.nc", form) for at in range(80)]

    def change():
        for at, path in enumerate(paths):
            os.replace(news[at], path)

    history, more = ("first", [200]) if grows else ("a longer history", [])
    news = [write(long.isel(time=[at, *more]), tmp_path / f"{at}.new", form, history) for at in range(80)]
    at_first_write(server, "", change)
    done = label(paths, OUT, status=0 if grows else 1)
    if grows:
        assert_labels(
            server.download("out/l.zarr", tmp_path / "copy"), long.clc[:80] >= 85, grid, decode_times=False
        )
    else:
        assert "it was replaced" in done.stderr


@pytest.mark.parametrize("place", ["in place", "s3", "http"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_that_keeps_gaining_records_is_read_to_the_end(long, grid, server, tmp_path, form, place):
    path, record = write(long, tmp_path / "in.nc", form), long.clc[0].values
    field, stop = location(server, path, place), threading.Event()

    def add_record():
        with netCDF4.Dataset(path, "a") as file:
            at = len(file["time"])
            file["time"][at], file["clc"][at] = at + 1, record
        if place != "in place":
            server.upload(path, "in/in.nc")

    def simulate():
        while not stop.wait(0.002 if place == "in place" else 0.05):
            add_record()

    writer = threading.Thread(target=simulate)
    started = at_first_write(server, "labels/c/", writer.start)
    try:
        label(field, OUT, "--threads", 1)
    finally:
        stop.set()
        if started:
            writer.join()
    with netCDF4.Dataset(path) as file:
        assert len(file["time"]) > STEPS
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), long.clc >= 85, grid, decode_times=False)


def test_a_file_that_is_removed_ends_the_run(long, server, tmp_path):
    path = write(long, tmp_path / "in.nc", FORMS[0])
    at_first_write(server, "", path.unlink)
    assert "removed during the run" in label(path, OUT, status=1).stderr


@pytest.mark.parametrize("change", ["same size", "shorter"])
@pytest.mark.parametrize("place", ["renamed", "s3", "http"])
def test_a_rewritten_shard_gets_a_new_index(long, grid, server, tmp_path, place, change):
    encoding = {"chunks": (1, 2, 5120), "shards": (STEPS, 2, 5120), "compressors": None}
    long.to_zarr(tmp_path / "in.zarr", encoding={"clc": encoding})
    shard = tmp_path / "in.zarr/clc/c/0/0/0"
    size, old = long.clc[0].nbytes, shard.read_bytes()
    assert len(old) == STEPS * (size + 16) + 4
    # The values repeat every five steps, so five chunks are enough.
    order = np.arange(5 if change == "shorter" else STEPS)[::-1]
    index = np.array([[(len(order) - 1 - at % len(order)) * size, size] for at in range(STEPS)], "<u8")
    new = long.clc.values[order].tobytes() + bytes(CRC32C().encode(index.tobytes()))
    field = location(server, tmp_path / "in.zarr", place)

    def rewrite():
        (tmp_path / "new").write_bytes(new)
        os.replace(tmp_path / "new", shard)
        server.upload(shard, "in/in.zarr/clc/c/0/0/0")

    at_first_write(server, "labels/c/", rewrite)
    label(field, OUT, "--threads", 1)
    assert shard.read_bytes() == new
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), long.clc >= 85, grid, decode_times=False)
