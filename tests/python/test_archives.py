"""Archives as they are kept: old files deleted, files that come late, and restarts."""

import itertools
import shutil

import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_labels, assert_same_table, label, measure, report, run, stamps, steps
from writers import files


@pytest.fixture
def data(grid):
    return make.clouds(grid, times=12, levels=2, seed=5).assign_coords(day=("time", list("aabbccddeeff")))


@pytest.mark.parametrize("layout", [[], ["--zarr-format", 2], ["--per-level"]], ids=str)
def test_an_archive_that_rolls(data, grid, tmp_path, out, layout):
    each = 2 if "--per-level" in layout else 1
    for spans, want in [
        ([(0, 2), (2, 4)], (4, 0, 0)),
        ([(2, 4), (4, 6)], (2, 4, 0)),
        ([(6, 8), (8, 10)], (4, 6, 0)),
        ([(8, 10)], (0, 10, 0)),
        ([(10, 12)], (2, 10, 0)),
    ]:
        night = report(files(data, tmp_path, *spans), out, *layout)
        assert (steps(night), night["warnings"]) == (tuple(each * count for count in want), [])
    assert_labels(out, data.clc >= 85, grid, core=["cell"] if each == 2 else ["height", "cell"])


def test_a_zarr_store_that_rolls(data, grid, tmp_path, server):
    for span in [(0, 5), (3, 9), (9, 12)]:
        data.isel(time=slice(*span)).to_zarr(tmp_path / "in.zarr", mode="w")
        label(tmp_path / "in.zarr", "s3://out/l")
    assert_labels(server.download("out/l", tmp_path / "copy"), data.clc >= 85, grid)


def test_labels_whose_input_is_gone_are_never_put_at_risk(data, grid, tmp_path, out):
    everything = files(data, tmp_path, (0, 4), (4, 8), (8, 12))
    label(everything, out)
    assert "--overwrite" in label(everything, out, "--min-cells", 2, status=2).stderr
    (tmp_path / "moved").mkdir()
    higher = files(data.assign_coords(height=[5, 6]), tmp_path / "moved", (4, 12))
    said = [
        label(everything[1:], out, "--min-cells", 2, status=2),
        label(everything[:2], out, "--min-cells", 2, status=2),
        label(everything[:2], out, status=2),
        label(higher, out, status=2),
        label(files(data, tmp_path / "moved", (5, 12)), out),
        label(everything[::2], out),
        label(everything[1:], out, "--redo", "0:"),
        label(everything[1], out, "--redo", "2:6"),
        label(everything[1], out, "--recheck"),
    ]
    assert not any("--overwrite" in done.stderr for done in said)
    assert "in the middle" in said[5].stderr and "4 steps (0:4) is gone" in said[6].stderr
    assert_labels(out, data.clc >= 85, grid)


def test_steps_that_were_never_done_and_are_gone(data, tmp_path, out):
    label(files(data, tmp_path, (0, 4)), out, "--steps", "1:4")
    night = report(files(data, tmp_path, (4, 8)), out)
    assert steps(night) == (4, 3, 0) and night["warnings"] == [
        "1 steps (0:1) are not final, and their input is gone; they stay as gaps"
    ]


@pytest.mark.parametrize("layout", [[], ["--zarr-format", 2], ["--per-level"]], ids=str)
@pytest.mark.parametrize("first", [0, 2])
def test_a_file_that_arrives_late(data, grid, tmp_path, out, layout, first):
    each, core = (2, ["cell"]) if "--per-level" in layout else (1, ["height", "cell"])
    label(files(data, tmp_path, (0, 2), (2, 4), (6, 12)), out, *layout)
    inputs, before = files(data, tmp_path, *[(0, 2), (2, 4), (4, 6), (6, 12)][first // 2 :]), stamps(out)
    for too_little in [[], ["--recheck"], ["--redo", f"{4 * each}:99"], ["--redo", f"{5 * each}:"]]:
        assert f"pass --redo {4 * each}: " in label(inputs, out, *layout, *too_little, status=2).stderr
    assert stamps(out) == before
    assert steps(report(inputs, out, *layout, "--redo", f"{4 * each}:")) == (8 * each, 4 * each, 0)
    assert_labels(out, data.clc >= 85, grid, core=core)
    assert_labels(out, data.clc >= 85, grid, core=core, consolidated=False)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 4], [0, 1, 2, 4, 5], [0, 1, 2, 9, 10, 11]], ids=str)
def test_times_that_are_taken_back(data, grid, tmp_path, out, zarr_format, kept):
    field, first = tmp_path / "in.zarr", next(at for at in range(9) if kept[at : at + 1] != [at])
    data.isel(time=slice(8)).to_zarr(field)
    label(field, out, "--zarr-format", zarr_format)
    data.isel(time=kept).to_zarr(field, mode="w")
    assert f"pass --redo {first}: " in label(field, out, status=2).stderr
    label(field, out, "--redo", f"{first}:")
    assert_labels(out, data.clc[kept] >= 85, grid, consolidated=False)
    later = data.isel(time=slice(3, 9)).assign_coords(time=data.time[3:9] + np.timedelta64(1, "D"))
    later.to_zarr(field, append_dim="time")
    assert steps(report(field, out)) == (6, len(kept), 0)
    assert_labels(out, xr.open_zarr(field).clc >= 85, grid)


def test_a_failure_at_every_write_while_times_are_replaced(data, grid, tmp_path, server):
    label(files(data, tmp_path, (0, 1), (2, 4)), "s3://out/l")
    start, inputs = dict(server.objects), files(data, tmp_path, (0, 1), (1, 2), (2, 4))
    for nth in itertools.count(1):
        server.objects, server.log = dict(start), []
        server.fault = lambda method, _, n=nth: (
            507 if method == "PUT" and len(server.requests("PUT")) >= n else None
        )
        options = ["--redo", "1:", "--output-storage", "retry_seconds=0"]
        if label(inputs, "s3://out/l", *options, status=None).returncode == 0:
            break
        server.fault = lambda method, key: None
        got = xr.open_zarr(server.download("out/l", tmp_path / f"failed-{nth}")).load()
        got = got.isel(time=got.n_components >= 0)
        np.testing.assert_array_equal(got.labels > 0, data.clc.sel(time=got.time) >= 85)
        if label(inputs, "s3://out/l", status=None).returncode:
            label(inputs, "s3://out/l", "--redo", "1:")
        assert_labels(server.download("out/l", tmp_path / f"mended-{nth}"), data.clc[:4] >= 85, grid)
    assert nth > 8


def test_a_restart_that_repeats_times(data, grid, tmp_path, out):
    other = data.assign(clc=100 - data.clc)
    inputs = files(other, tmp_path, (2, 5)) + files(data, tmp_path, (0, 12))
    label(inputs[1], out)
    assert "--repeated-times first or last" in label(inputs, out, status=2).stderr
    assert steps(report(inputs, out, "--repeated-times", "first")) == (0, 12, 0)
    assert steps(report(inputs, out, "--repeated-times", "last")) == (3, 9, 0)
    mixed = xr.concat([data.clc[:2], other.clc[2:5], data.clc[5:]], "time")
    assert_labels(out, mixed >= 85, grid)

    options = ["--field", *inputs, "--var", "clc"]
    assert "--repeated-times" in run("measure", out, "-o", tmp_path / "table", *options, status=2).stderr
    measure(out, tmp_path / "table", *options, "--repeated-times", "last")
    assert pd.read_parquet(tmp_path / "table").clc_min.min() >= 85

    twin = shutil.copy(inputs[1], tmp_path / "twin.nc")
    assert "cannot choose" in label([inputs[1], twin], out, "--repeated-times", "last", status=2).stderr


def test_a_table_goes_on_when_its_variables_roll(data, tmp_path, out):
    def options(*spans):
        return ["--field", *files(data, tmp_path, *spans), "--var", "rain"]

    for spans, done in [([(0, 2), (2, 4)], 0), ([(2, 4), (4, 8)], 4), ([(8, 12)], 8)]:
        label(files(data, tmp_path, *spans), out)
        assert steps(measure(out, tmp_path / "table", *options(*spans))) == (4, done, 0)
    measure(out, tmp_path / "once", *options((0, 12)))
    assert_same_table(tmp_path / "table", tmp_path / "once")

    assert "--steps 8:" in run("measure", out, "-o", tmp_path / "late", *options((8, 12)), status=2).stderr
    assert not (tmp_path / "late").exists()
    assert steps(measure(out, tmp_path / "late", *options((8, 12)), "--steps", "8:")) == (4, 0, 0)
    assert "gone" in measure(out, tmp_path / "late", *options((8, 12)))["warnings"][0]
