"""However tracking is cut up, stopped or sent back, it ends as one run over everything does."""

import itertools
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import BINARY, label, run, stamps, steps
from tracking import assert_folder, assert_same_tracks, drifting, labelled, tables, track


@pytest.mark.parametrize(("more", "per_time", "bridge"), [([], 1, 0), (["--per-level"], 2, 2)])
def test_night_after_night(grid, tmp_path, more, per_time, bridge):
    data, folder, before = drifting(grid, 12), tmp_path / "tracks", None
    for earlier, times in itertools.pairwise([0, 1, 2, 6, 7, 12]):
        labels = labelled(data.isel(time=slice(times)), tmp_path, *more)
        assert steps(track(labels, folder, "--bridge", bridge)) == (
            (times - earlier) * per_time,
            earlier * per_time,
            0,
        )
        assert_folder(folder, labels, per_time=per_time, bridge=bridge)
        now = tables(folder)
        for name in ["objects", "links"] if before else []:
            pd.testing.assert_frame_equal(now[name][: len(before[name])], before[name])
        before = now
    unchanged = stamps(folder)
    assert track(labels, folder, "--bridge", bridge)["bytes_read"] == 0 and stamps(folder) == unchanged


def test_it_stops_before_a_step_that_is_not_final_and_goes_back_to_one_that_was_redone(grid, out, tmp_path):
    data, folder = drifting(grid, 9), tmp_path / "tracks"
    labelled(data, tmp_path, "--steps", "3:")
    assert steps(track(out, folder)) == (0, 0, 9) and all(table.empty for table in tables(folder).values())
    labelled(data, tmp_path, "--steps", "0:2")
    assert steps(track(out, folder)) == (2, 0, 7)
    assert (xr.open_zarr(folder / "ids.zarr").n_components >= 0).values.tolist() == [True] * 2 + [False] * 7
    track(labelled(data, tmp_path), folder)
    data.clc[4] = data.clc[0].values
    report = track(labelled(data, tmp_path, "--redo", "4:5"), folder)
    assert (
        steps(report) == (5, 4, 0)
        and report["steps_redone"] == 5
        and "back to step 4" in report["warnings"][0]
    )
    assert_folder(folder, out)
    # Times give way to others, and to fewer.
    assert steps(track(labelled(data.isel(time=[0, 1, 2, 5, 6]), tmp_path, "--redo", "3:"), folder)) == (
        2,
        3,
        0,
    )
    assert_folder(folder, out)


def test_lost_parts_are_made_again(grid, out, tmp_path):
    data, folder = drifting(grid, 9), tmp_path / "tracks"
    for times in [3, 6, 8]:
        track(labelled(data.isel(time=slice(times)), tmp_path), folder, "--no-ids")
    for lost, redone in [
        ("ids.zarr", 0),
        ("tracks", 0),
        ("links/part-00000003.parquet", 5),
        ("objects", 8),
        ("ids.zarr", 0),
    ]:
        subprocess.run(["rm", "-rf", folder / lost], check=True)
        assert track(out, folder)["steps_done"] == redone
        assert_folder(folder, out)
    (folder / "objects/part-00000000.parquet").write_bytes(b"PAR1")
    assert "lost or damaged" in track(labelled(data, tmp_path), folder)["warnings"][0]
    assert_folder(folder, out)


@pytest.mark.parametrize("goes_back", [False, True])
def test_a_kill_at_every_write(grid, out, tmp_path, faults, goes_back):
    data, folder = drifting(grid, 5, levels=1), tmp_path / "tracks"
    track(labelled(data.isel(time=slice(3)), tmp_path), tmp_path / "start", "--bridge", 1)
    data.clc[1] = data.clc[4 if goes_back else 1].values
    track(labelled(data, tmp_path, "--redo", "1:2"), tmp_path / "once", "--bridge", 1)
    for nth in itertools.count(1):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(tmp_path / "start", folder)
        env = faults | {"FAULT_SIGNAL": str(int(signal.SIGKILL)), "FAULT_AT": str(nth)}
        if run("track", out, "-o", folder, "--bridge", 1, status=None, env=env).returncode == 0:
            break
        track(out, folder, "--bridge", 1)
        assert_same_tracks(folder, tmp_path / "once")
    assert nth > 10


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """More tracks than fit in a part, whose families keep joining, and the result of one run."""
    folder, random = tmp_path_factory.mktemp("crowded"), np.random.default_rng(0)
    noise = 100 * (random.random((120, 5120)) < 0.3).astype("f4")
    data = xr.Dataset({"clc": (("time", "cell"), noise)}, {"time": pd.date_range("2020", periods=120)})
    labels = labelled(data, folder, "--connectivity", "edge")
    track(labels, folder / "once", "--overlap", 0)
    return data, labels, folder / "once"


def test_little_memory_and_many_nights_change_nothing(crowded, tmp_path):
    data, labels, once = crowded
    track(labels, tmp_path / "tight", "--overlap", 0, "--memory", "32MiB", "--threads", 1)
    assert (
        len(list((tmp_path / "tight/objects").iterdir())) > 3 and len(list((once / "tracks").iterdir())) > 2
    )
    assert_same_tracks(tmp_path / "tight", once)
    for stop in [50, 51, 90, 120]:
        label(
            labels.with_name("in.zarr"),
            tmp_path / "labels.zarr",
            "--connectivity",
            "edge",
            "--steps",
            f":{stop}",
        )
        track(tmp_path / "labels.zarr", tmp_path / "nightly", "--overlap", 0)
    assert_same_tracks(tmp_path / "nightly", once)


@pytest.mark.parametrize("memory", ["32MiB", "1GiB"])
def test_jobs_that_overlap_leave_nothing_wrong(crowded, tmp_path, memory):
    words = [BINARY, "track", crowded[1], "-o", tmp_path / "tracks", "--overlap", "0", "--memory", memory]
    jobs = [subprocess.Popen(words, stderr=subprocess.PIPE, text=True) for _ in range(3)]
    said = [job.communicate()[1] for job in jobs]
    assert all(job.returncode == 0 or "another job" in text for job, text in zip(jobs, said, strict=True)), (
        said
    )
    assert any(job.returncode == 0 for job in jobs)
    assert_same_tracks(tmp_path / "tracks", crowded[2])


def test_of_jobs_that_start_together_one_finishes(grid, tmp_path):
    """Short jobs meet while they begin the ids, which is where they could foil each other."""
    labels = labelled(drifting(grid, 2), tmp_path)
    track(labels, tmp_path / "alone")
    for attempt in range(30):
        words = [BINARY, "track", labels, "-o", tmp_path / str(attempt)]
        jobs = [subprocess.Popen(words, stderr=subprocess.DEVNULL) for _ in range(3)]
        assert 0 in [job.wait() for job in jobs]
        assert_same_tracks(tmp_path / str(attempt), tmp_path / "alone")
