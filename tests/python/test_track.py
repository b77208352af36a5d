"""The rules of tracking, on objects moved by hand and against sets of cells."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from support import FIXTURE, contents, label, measure, run
from tracking import TABLES, assert_folder, assert_tracked, drifting, labelled, tables, track

import cubulus


def drawn(*rows):
    """Labels of (time, cell), from one letter a cell."""
    return np.array([[int(letter.replace(".", "0")) for letter in row] for row in rows], np.uint32)


def frames_of(result):
    return {name: getattr(result, name) for name in TABLES}


def test_objects_moved_by_hand():
    labels = drawn(
        "1111..22....",
        ".1111.22..3.",
        ".1111111....",
        ".22.1111..3.",
    )
    found = cubulus.track(labels)
    assert (
        found.ids.values.tolist()
        == drawn("1111..22....", ".1111.22..3.", ".1111111....", ".44.1111..5.").tolist()
    )
    assert found.tracks.drop(columns=["start", "end", "duration"]).values.tolist() == [
        [1, 1, 0, 3, 4, 7, "unknown", 0, "unknown", 0],
        [2, 1, 0, 1, 2, 2, "unknown", 0, "merge", 1],
        [3, 3, 1, 1, 1, 1, "birth", 0, "death", 0],
        [4, 1, 3, 3, 1, 2, "split", 1, "unknown", 0],
        [5, 5, 3, 3, 1, 1, "birth", 0, "unknown", 0],
    ]
    bridged = cubulus.track(labels, bridge=1)
    assert bridged.links.values.tolist()[-1] == [3, 3, 1, 3, 1] and bridged.tracks.n_steps.tolist() == [
        4,
        2,
        2,
        1,
    ]
    # Three of four cells, and then four of seven.
    assert len(cubulus.track(labels[:3], overlap=0.75, overlap_of="later").links) == 2
    assert len(cubulus.track(labels[:3], overlap=0.76, overlap_of="later").links) == 1


@pytest.mark.parametrize("seed", range(24))
def test_random_labels_with_gaps_in_their_numbers(seed):
    random = np.random.default_rng(seed)
    shape = 12, random.integers(1, 3), random.integers(1, 3), random.integers(2, 200)
    values = np.sort(random.integers(1, 12, shape), axis=-1).astype(np.uint32)
    values *= random.random((*shape[:2], 1, 12))[..., np.arange(shape[-1]) * 12 // shape[-1]] < 0.7
    hours = np.cumsum(random.choice([1, 1, 1, 2, 5], 12))
    times = np.datetime64("2020-01-01", "ns") + hours * np.timedelta64(1, "h")
    roles = {"time_dim": "time", "level_dim": "height", "cell_dim": "cell", "per_level": 0}
    labels = xr.DataArray(values, {"time": times}, ["time", "member", "height", "cell"], attrs=roles)
    rules = {"overlap": random.choice([0, 0.3, 0.5, 1]), "bridge": seed % 3}
    rules["overlap_of"] = ["smaller", "larger", "earlier", "later"][seed % 4]
    given = labels.chunk(time=5, member=1, cell=70) if seed % 2 else labels
    found = cubulus.track(given, max_gap=np.timedelta64(2, "h"), **rules)
    gaps = 1 + np.flatnonzero(np.diff(hours) > 2)
    assert_tracked(frames_of(found), found.ids, labels, per_time=shape[1], gaps=gaps, **rules)


@pytest.mark.parametrize(
    ("layout", "per_time"),
    [
        ([], 1),
        (["--per-level"], 2),
        (["--chunks", "cell=700,level=1", "--zarr-format", 2], 1),
        (["--shards", "cell=-1"], 1),
    ],
)
def test_a_store(grid, tmp_path, layout, per_time):
    labels = labelled(drifting(grid, 10), tmp_path, *layout)
    report = track(labels, tmp_path / "tracks", "--bridge", 1, "--overlap", 0.4)
    want = assert_folder(tmp_path / "tracks", labels, per_time=per_time, bridge=1, overlap=0.4)
    assert {row[6] for row in want["tracks"]} | {row[8] for row in want["tracks"]} == {
        "unknown",
        "birth",
        "split",
        "death",
        "merge",
    }
    assert (report["steps_done"], report["components"]) == (10 * per_time, len(want["objects"]))
    measure(labels, tmp_path / "table")
    objects, measured = tables(tmp_path / "tracks")["objects"], pd.read_parquet(tmp_path / "table")
    shared = objects.columns.drop("track")
    pd.testing.assert_frame_equal(objects[shared], measured[shared])
    assert f"tracks: {len(want['tracks'])}" in run("info", tmp_path / "tracks").stdout
    assert f"steps done: {10 * per_time} of" in run("info", tmp_path / "tracks/ids.zarr").stdout


def test_labels_whose_levels_come_last(grid, tmp_path):
    labels = labelled(drifting(grid, 4).transpose("time", "cell", "height"), tmp_path)
    track(labels, tmp_path / "tracks")
    assert_folder(tmp_path / "tracks", labels)


def test_a_long_interval_is_named_or_ends_tracks(grid, tmp_path):
    labels = labelled(drifting(grid, 9).isel(time=[0, 1, 2, 6, 7]), tmp_path)
    (warning,) = track(labels, tmp_path / "a")["warnings"]
    assert "from 2020-01-20T02:00:00 to 2020-01-20T06:00:00 (step 3)" in warning and "--max-gap" in warning
    assert track(labels, tmp_path / "b", "--max-gap", "1h", "--bridge", 2)["warnings"] == []
    assert_folder(tmp_path / "b", labels, gaps=[3], bridge=2)


def test_times_that_miss_the_gap_by_rounding_are_named():
    days = ("time", (1000 + np.arange(6) / 24).astype("f4"), {"units": "days since 2020-01-01"})
    labels = xr.DataArray(np.ones((6, 20), "u4"), {"time": days}, ["time", "cell"])
    with pytest.warns(cubulus.CubulusWarning, match="only just exceeds"):
        assert len(cubulus.track(labels, max_gap="1h").tracks) > 1
    assert len(cubulus.track(labels, max_gap="90min").tracks) == 1


def test_months_of_a_model_calendar():
    months = ("time", [0, 1, 3], {"units": "months since 2020-01-01", "calendar": "360_day"})
    labels = xr.decode_cf(
        xr.Dataset({"labels": (("time", "cell"), np.ones((3, 20), "u4"))}, {"time": months})
    )
    assert cubulus.track(labels.labels, max_gap="45d").tracks.n_steps.tolist() == [2, 1]


@pytest.mark.filterwarnings("ignore:each input chunk")
def test_labels_in_memory_are_tried_again_with_less_at_a_time():
    labels = np.random.default_rng(0).integers(0, 3, (6, 400_000)).astype("u4")
    assert (cubulus.track(labels, memory="32M").ids == cubulus.track(labels).ids).all()


def test_labels_of_other_members_replace_the_tracks(grid, tmp_path):
    for members in [[1, 2], [7, 8]]:
        labels = labelled(drifting(grid, 3).expand_dims(member=members, axis=1), tmp_path, "--overwrite")
        said = track(labels, tmp_path / "tracks")
        assert_folder(tmp_path / "tracks", labels, per_time=2)
    assert "goes back to step 0" in said["warnings"][0]
    assert xr.open_zarr(tmp_path / "tracks/ids.zarr").member.values.tolist() == [7, 8]


def test_a_picture_refuses_the_tracks_of_other_steps(grid, tmp_path):
    store = labelled(drifting(grid, 4), tmp_path)
    found, labels = cubulus.track(store), xr.open_zarr(store).labels
    assert cubulus.plot(labels[:2], grid, tracks=found, step=1).png.startswith(b"\x89PNG")
    assert cubulus.plot(labels.values, grid, tracks=found, step=1).png.startswith(b"\x89PNG")
    for part, step in [(labels.isel(time=1), 0), (labels[::2], 1)]:
        with pytest.raises(ValueError, match="another `time`"):
            cubulus.plot(part, grid, tracks=found, step=step)
    with pytest.raises(ValueError, match="pass all that were tracked"):
        cubulus.plot(labels[1:], grid, tracks=found, track=1)


def test_what_cannot_be_tracked_is_refused(grid, out, tmp_path):
    data, tracks = drifting(grid, 4), tmp_path / "tracks"
    data.isel(time=0).to_zarr(tmp_path / "one.zarr")
    label(tmp_path / "one.zarr", tmp_path / "timeless.zarr")
    assert "no time" in track(tmp_path / "timeless.zarr", tracks, status=2)
    assert "does not rise" in track(labelled(data.isel(time=[0, 2, 1]), tmp_path), tracks, status=2)
    labelled(data, tmp_path, "--overwrite")
    assert "from 0 to 1" in track(out, tracks, "--overlap", 50, status=2)
    assert "such as 90min" in track(out, tracks, "--max-gap", 3, status=2)
    assert not tracks.exists()
    track(out, tracks)
    before = contents(tracks)
    for flags in [
        ["--overlap", 0.4],
        ["--overlap-of", "later"],
        ["--bridge", 1],
        ["--max-gap", "1h"],
        ["--no-ids"],
    ]:
        assert "does not match this job" in track(out, tracks, *flags, status=2)
    assert "not a Cubulus `table`" in run("measure", out, "-o", tracks, status=2).stderr
    label(FIXTURE, tmp_path / "other.zarr")
    assert "does not match this job" in track(tmp_path / "other.zarr", tracks, status=2)
    assert contents(tracks) == before
    track(out, tracks, "--no-ids", "--overlap", 0.1, "--overwrite")
    assert not (tracks / "ids.zarr").exists()
    assert_tracked(tables(tracks), None, xr.open_zarr(out).labels, overlap=0.1)


def test_in_a_bucket_and_on_a_cluster(grid, tmp_path, server, client):
    data = drifting(grid, 14)
    storage = {"output_storage": {"endpoint": server.url, "anonymous": True}, "bridge": 1}
    for times in [5, 14]:
        labels = labelled(data.isel(time=slice(times)), tmp_path)
        for output, where in [("s3://out/here", None), ("s3://out/spread", client), (None, client)]:
            found = cubulus.track(labels, output, where, **storage)
            ids = pickle.loads(pickle.dumps(found.ids))
            assert_tracked(frames_of(found), ids, xr.open_zarr(labels).labels.load(), bridge=1)
            assert found.report.steps_done == (9 if output and times == 14 else times)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 20


def test_pictures_keep_the_colour_of_a_track(grid, tmp_path):
    lon, lat = np.degrees([grid.clon, grid.clat])
    # The one on the left grows until it is the larger, so the two swap labels.
    mask = [(np.hypot(lon + 90 - 3 * t, lat) < 10 + 6 * t) | (np.hypot(lon - 90, lat) < 19) for t in range(4)]
    times = {"time": pd.date_range("2020-01-20", periods=4, freq="h")}
    labels = labelled(xr.Dataset({"clc": (("time", "cell"), 100.0 * np.array(mask))}, times), tmp_path)
    track(labels, tmp_path / "tracks", "--no-ids")

    def colours(*flags):
        run("plot", labels, "-o", tmp_path / "film.png", *flags)
        film, found = Image.open(io.BytesIO((tmp_path / "film.png").read_bytes())), []
        for frame in range(film.n_frames):
            film.seek(frame)
            row = np.asarray(film.convert("RGB"), int)[film.height // 2]
            found.append(list(dict.fromkeys(map(tuple, row[np.ptp(row, axis=1) > 40]))))
        return found

    by_label, by_track = colours("--steps", "0:4"), colours("--steps", ":", "--tracks", tmp_path / "tracks")
    assert by_label[0] == by_label[3][::-1] and by_track == [by_label[0]] * 4
    assert colours("--tracks", tmp_path / "tracks", "--step", 3) == by_track[3:]
    assert colours("--tracks", tmp_path / "tracks", "--track", 2) == [by_track[0][:1]] * 4
    in_memory = xr.open_zarr(labels).labels.load()
    picture = cubulus.plot(in_memory, grid, tracks=cubulus.track(in_memory), steps=(1, 3))
    assert Image.open(io.BytesIO(picture.png)).n_frames == 2

    def refusal(*flags):
        return run(
            "plot", labels, "-o", tmp_path / "film.png", "--tracks", tmp_path / "tracks", *flags, status=2
        ).stderr

    assert "has 2 tracks" in refusal("--track", 3)
    labelled(
        xr.Dataset({"clc": (("time", "cell"), 100.0 * np.array(mask[::-1]))}, times),
        tmp_path,
        "--redo",
        "2:4",
    )
    assert "run `cubulus track`" in refusal("--step", 2)
