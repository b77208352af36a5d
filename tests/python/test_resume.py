"""Nightly runs: resuming, growing, splitting, and surviving a failure at any point."""

import itertools
import os
import random
import shutil
import signal
import subprocess
import time

import make
import numpy as np
import pytest
import xarray as xr
import zarr
from support import BINARY, assert_labels, contents, expected, label, label_words, report, run, stamps, steps

STEPWISE = {"clc": {"chunks": (1, 2, 5120)}}


@pytest.fixture
def field(tmp_path):
    return tmp_path / "in.zarr"


def assert_marks_are_true(store, want):
    """Every step that a reader sees as done has the right labels."""
    root = next((path for path in [store / "zarr.json", store / ".zmetadata"] if path.exists()), None)
    if root is None or "n_components" not in root.read_text():
        return
    got = xr.open_zarr(store).load()
    done = np.flatnonzero(got.n_components != -1)
    np.testing.assert_array_equal(got.labels[done], want[done])
    np.testing.assert_array_equal(got.n_components[done], want.values.max(axis=(1, 2))[done])
    np.testing.assert_array_equal(got.time[done], want.time[done])


@pytest.mark.parametrize("layout", [[], ["--zarr-format", 2], ["--per-level"], ["--shards", "level=-1"]])
def test_a_store_that_grew_equals_one_made_at_once(data, field, out, tmp_path, layout):
    data.isel(time=slice(2)).to_zarr(field, encoding=STEPWISE)
    first = report(field, out, *layout)["steps_done"]
    data.isel(time=slice(2, None)).to_zarr(field, append_dim="time")
    assert steps(report(field, out, *layout)) == (2 * first, first, 0)
    label(field, tmp_path / "once.zarr", *layout)
    assert contents(out) == contents(tmp_path / "once.zarr")


def test_new_files_extend_the_store(data, grid, out, tmp_path):
    data = data.assign_coords(run=("time", list("abcdef")))
    paths = []
    for step in range(6):
        paths.append(tmp_path / f"{step}.nc")
        data.isel(time=[step]).to_netcdf(paths[-1])
        assert steps(report(paths[::-1], out)) == (1, step, 0)
    assert_labels(out, data.clc >= 85, grid)
    label(paths, tmp_path / "once.zarr")
    assert contents(out) == contents(tmp_path / "once.zarr")


def test_with_nothing_new_nothing_is_read_or_written_even_after_a_move(data, field, out, tmp_path):
    data.to_zarr(field, encoding=STEPWISE)
    label(field, out)
    before, moved = stamps(out), field.rename(tmp_path / "moved.zarr")
    for chunk in (moved / "clc/c").glob("*/*/*"):
        stamp = chunk.stat()
        chunk.write_bytes(b"?" * stamp.st_size)
        os.utime(chunk, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert steps(report(moved, out)) == (0, 6, 0)
    assert stamps(out) == before


@pytest.mark.parametrize(
    ("edit", "options", "word"),
    [
        (None, ["--connectivity", "edge"], 'connectivity is "vertex" there and "edge" here'),
        (None, ["--min-cells", 2], "min_cells"),
        (None, ["--levels", "1:4"], "first_level"),
        (None, ["--codec", "gzip"], "codec"),
        (None, ["--zarr-format", 2], "Zarr format"),
        (
            lambda data: data.assign_coords(height=data.height * 2),
            [],
            "`height` at [0] is 1 there and 2 here",
        ),
        (lambda data: data.assign_coords(time=data.time + np.timedelta64(-1, "D")), [], "2020-01-19"),
        (lambda data: data.isel(time=slice(-1)), [], "times"),
        (lambda data: data.drop_vars("time"), [], "`time`"),
    ],
)
def test_a_different_job_is_refused(data, field, out, edit, options, word):
    data.to_zarr(field)
    label(field, out, "--steps", "0:2")
    before = stamps(out)
    (edit(data) if edit else data).to_zarr(field, mode="w")
    assert word in label(field, out, *options, status=2).stderr
    assert stamps(out) == before


def test_another_grid_is_refused(data, grid, field, out, tmp_path):
    data.to_zarr(field)
    label(field, out)
    grid.roll(cell=1).to_netcdf(tmp_path / "grid.nc")
    assert "grid" in label(field, out, grid=tmp_path / "grid.nc", status=2).stderr


@pytest.mark.parametrize(
    "chunks",
    [{"chunks": (1, 2, 5120)}, {"chunks": (4, 2, 3000)}, {"chunks": (1, 2, 2560), "shards": (2, 4, 5120)}],
)
@pytest.mark.parametrize("times_ahead", [True, False])
def test_a_time_axis_allocated_ahead(data, grid, field, out, chunks, times_ahead):
    (data[["clc"]] * np.nan).to_zarr(field, encoding={"clc": chunks})
    group = zarr.open_group(field)
    times = group["time"][:]
    if not times_ahead:
        group["time"][3:] = 0
    assert steps(report(field, out)) == (0, 0, 6)

    data.clc[1] = np.nan
    group["clc"][:2], group["clc"][2, :2] = data.clc[:2].values, data.clc[2, :2].values
    night = report(field, out)
    assert steps(night) == (3, 0, 3)
    assert all(any(words in text for text in night["warnings"]) for words in ["no data yet", "partly"])
    assert (xr.open_zarr(out).n_components.values >= 0).tolist() == [True] * 3 + [False] * 3
    assert "done: 3 of 6 (0:3)" in run("info", out).stdout

    group["clc"][:], group["time"][:] = data.clc.values, times
    assert steps(report(field, out)) == (4, 2, 0)
    assert "provisional_steps" not in assert_labels(out, data.clc >= 85, grid).attrs
    assert steps(report(field, out)) == (0, 6, 0)


def test_a_complete_input_may_end_in_absent_chunks(data, grid, field, out):
    data.clc[3, 2:], data.clc[4:] = np.nan, np.nan
    data.to_zarr(field, encoding=STEPWISE)
    assert steps(report(field, out)) == (4, 0, 2)
    assert steps(report(field, out, "--input-complete")) == (3, 3, 0)
    assert_labels(out, data.clc >= 85, grid)
    assert steps(report(field, out)) == (0, 6, 0)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("place", ["disk", "s3", "gs"])
def test_simultaneous_and_overlapping_jobs(grid, field, tmp_path, server, zarr_format, place):
    data = make.clouds(grid, times=24, levels=2)
    data.to_zarr(field, encoding=STEPWISE)
    label(field, tmp_path / "once.zarr", "--zarr-format", zarr_format)
    for attempt in range(3):
        output = tmp_path / f"{attempt}.zarr" if place == "disk" else f"{place}://out/{attempt}.zarr"
        ranges = [f"{start}:{start + 4 + attempt}" for start in range(0, 24, 4)] + ["20:99"]
        words = [label_words(field, output, "--steps", span, "--zarr-format", zarr_format) for span in ranges]
        jobs = [subprocess.Popen([BINARY, *job], stderr=subprocess.PIPE) for job in words]
        assert [job.communicate()[1] for job in jobs if job.wait()] == []
        stored = contents(output) if place == "disk" else server.below(f"out/{attempt}.zarr")
        assert stored == contents(tmp_path / "once.zarr")


def test_a_slow_job_with_older_input_does_not_spoil_a_newer_one(data, grid, field, server, tmp_path):
    """Last night's job read half a step, and is still at it when tonight's job finishes."""
    data.isel(time=slice(3)).to_zarr(field, encoding=STEPWISE)
    (field / "clc/c/2/1/0").unlink()
    server.upload(field, "old/in.zarr")
    data.to_zarr(field, mode="w", encoding=STEPWISE)
    server.fault = lambda method, key: 503 if key == "old/in.zarr/clc/c/2/0/0" and method == "GET" else None
    slow = subprocess.Popen([BINARY, *label_words("s3://old/in.zarr", "s3://out/l.zarr")])
    while len(server.requests("GET", "clc/c/2/0/0")) < 3 and slow.poll() is None:
        time.sleep(0.01)
    label(field, "s3://out/l.zarr")
    server.fault = lambda method, key: None
    assert slow.wait() == 0
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), data.clc >= 85, grid)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("phase", ["create", "extend", "overwrite"])
@pytest.mark.parametrize("fault", ["full disk", "kill"])
def test_a_failure_at_every_write_to_disk(
    data, grid, field, out, tmp_path, faults, zarr_format, phase, fault
):
    data, start = data[["clc"]].isel(time=slice(3)), tmp_path / "start.zarr"
    options = ["--zarr-format", zarr_format, "--threads", 2]
    data.isel(time=slice(2)).to_zarr(field, encoding=STEPWISE)
    label(field, start, *options)
    data.isel(time=slice(2, None)).to_zarr(field, append_dim="time")
    label(field, tmp_path / "once.zarr", *options)
    want, once = expected(data.clc >= 85, grid), contents(tmp_path / "once.zarr")
    env = faults | ({"FAULT_SIGNAL": "9"} if fault == "kill" else {})
    for nth in itertools.count(1):
        shutil.rmtree(out, ignore_errors=True)
        if phase != "create":
            shutil.copytree(start, out)
        again = ["--overwrite"] if phase == "overwrite" else []
        failed = label(field, out, *options, *again, status=None, env=env | {"FAULT_AT": str(nth)})
        if "injected" not in failed.stderr:
            break
        assert failed.returncode == (-9 if fault == "kill" else 1), failed.stderr
        assert_marks_are_true(out, want)
        label(field, out, *options)
        assert {name: body for name, body in contents(out).items() if "partial" not in name} == once, nth
    assert nth > 10


@pytest.mark.parametrize("phase", ["create", "extend"])
@pytest.mark.parametrize("fault", [507, "unanswered"])
def test_a_failure_at_every_write_to_a_bucket(data, grid, field, tmp_path, server, phase, fault):
    data, output = data[["clc"]].isel(time=slice(3)), "s3://out/l.zarr"
    data.isel(time=slice(2)).to_zarr(field, encoding=STEPWISE)
    if phase == "extend":
        label(field, output)
    start = dict(server.objects)
    data.isel(time=slice(2, None)).to_zarr(field, append_dim="time")
    label(field, tmp_path / "once.zarr")
    want = expected(data.clc >= 85, grid)
    for nth in itertools.count(1):
        server.objects, server.log = dict(start), []
        server.fault = lambda method, _, n=nth: (
            fault if method == "PUT" and len(server.requests("PUT")) >= n else None
        )
        if label(field, output, "--output-storage", "retry_seconds=0", status=None).returncode == 0:
            break
        server.fault = lambda method, key: None
        assert_marks_are_true(server.download("out/l.zarr", tmp_path / str(nth)), want)
        label(field, output)
        assert server.below("out/l.zarr") == contents(tmp_path / "once.zarr"), nth
    assert nth > 5


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_signals_at_seeded_points_of_a_long_run(grid, field, out, tmp_path, faults, sent):
    data, points = make.clouds(grid, times=300, levels=2), random.Random(int(sent))
    data[["clc"]].to_zarr(field, encoding=STEPWISE)
    label(field, tmp_path / "once.zarr")
    want, statuses = xr.open_zarr(tmp_path / "once.zarr").labels.load(), set()
    for _ in range(10):
        env = faults | {"FAULT_SIGNAL": str(int(sent)), "FAULT_AT": str(points.randint(1, 120))}
        statuses.add(label(field, out, status=None, env=env).returncode)
        assert_marks_are_true(out, want)
    assert statuses - {0} == {-9 if sent == signal.SIGKILL else 128 + sent}
    label(field, out)
    assert {name: body for name, body in contents(out).items() if "partial" not in name} == contents(
        tmp_path / "once.zarr"
    )


def test_a_failure_while_small_steps_are_stored_together(grid, field, out, tmp_path, faults):
    make.clouds(grid, times=40, levels=1)[["clc"]].to_zarr(field, encoding=STEPWISE)
    label(field, tmp_path / "once.zarr")
    want = xr.open_zarr(tmp_path / "once.zarr").labels.load()
    for nth in itertools.count(1, 7):
        shutil.rmtree(out, ignore_errors=True)
        failed = label(field, out, status=None, env=faults | {"FAULT_AT": str(nth)})
        if "injected" not in failed.stderr:
            break
        assert failed.returncode == 1 and not list(out.rglob(".cubulus-partial*"))
        assert_marks_are_true(out, want)
        label(field, out)
        assert contents(out) == contents(tmp_path / "once.zarr"), nth
    assert nth > 80


def test_finding_what_is_left_takes_few_requests(field, server, tmp_path):
    tiny = make.sphere(0)
    values = np.random.default_rng(0).uniform(0, 100, (3001, 20))
    tiny.assign(clc=(("time", "cell"), values[:-1])).to_zarr(field)
    label(field, tmp_path / "l.zarr", grid=None)
    server.upload(tmp_path / "l.zarr", "out/l.zarr")
    tiny.assign(clc=(("time", "cell"), values)).to_zarr(field, mode="w")
    assert steps(report(field, "s3://out/l.zarr", grid=None)) == (1, 3000, 0)
    assert len(server.log) < 30


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "stored NaN", "lead time"])
def test_unwritten_values_in_other_forms(data, grid, field, out, form):
    data = data[["clc"]]
    if form == "lead time":
        data = data.rename(time="step").assign_coords(step=np.arange(6) * np.timedelta64(1, "h"))

    def save(written):
        if form.startswith("NETCDF"):
            return written.to_netcdf(field, format=form)
        written.to_zarr(field, mode="w", encoding=STEPWISE, write_empty_chunks=form == "stored NaN")

    data.clc[:, 0] = np.nan if form != "lead time" else 0
    partial = data.copy(deep=True)
    partial.clc[2, 2:], partial.clc[3:] = np.nan, np.nan
    save(partial)
    assert steps(report(field, out)) == (3, 0, 3)
    save(data)
    assert steps(report(field, out)) == (4, 2, 0)
    assert_labels(out, data.clc >= 85, grid)
    # A level that is always missing is not waited for.
    assert steps(report(field, out)) == (0, 6, 0)


def test_an_input_that_goes_away_is_not_clear_sky(data, field, out, server):
    data.to_zarr(field, encoding=STEPWISE)
    server.upload(field, "in/run.zarr")
    server.fault = lambda method, key: server.objects.clear() if key.endswith("clc/c/2/0/0") else None
    assert "moved or removed" in label("s3://in/run.zarr", out, status=1).stderr
    # The run may have failed before it had made its arrays.
    assert xr.open_zarr(out).get("n_components", [-1] * 3)[2] == -1

    shutil.rmtree(field / "clc/c/2")
    (field / "clc/c/2").symlink_to("on-tape")
    assert "broken link" in label(field, out, status=1).stderr
    (field / "clc/c/2").unlink()
    assert "no stored chunk" in label(field, out).stderr


def test_a_store_that_is_replaced_under_a_running_job(data, grid, field, out, server):
    data.to_zarr(field, encoding=STEPWISE)
    server.upload(field, "in/run.zarr")
    server.fault = lambda method, key: 503 if key.endswith("clc/c/2/0/0") else None
    slow = subprocess.Popen([BINARY, *label_words("s3://in/run.zarr", out)])
    while len(server.requests("GET", "clc/c/2/0/0")) < 5 and slow.poll() is None:
        time.sleep(0.01)
    label(field, out, "--overwrite", threshold=50)
    server.fault = lambda method, key: None
    assert slow.wait() == 1
    label(field, out, threshold=50)
    assert_labels(out, data.clc >= 50, grid)


def test_scalar_coordinates_must_still_match(data, field, out):
    data.isel(height=0, time=slice(3)).to_zarr(field)
    label(field, out)
    data.isel(height=3).to_zarr(field, mode="w")
    assert "`height`" in label(field, out, status=2).stderr


def test_a_first_night_without_steps(data, grid, field, out):
    data.isel(time=slice(0)).to_netcdf(field)
    assert "no steps yet" in label(field, out).stderr
    data.to_netcdf(field)
    label(field, out)
    assert_labels(out, data.clc >= 85, grid)
