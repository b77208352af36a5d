"""Tracking with --max-speed, on objects whose paths are known."""

import json
import shutil
from pathlib import Path

import make
import numpy as np
import pandas as pd
import pytest
import showers
import xarray as xr
from make import RADIUS, unit_vectors
from nesting import Domain
from scipy.spatial.transform import Rotation
from support import FIXTURE, ROOT, contents, run
from tracking import assert_same_tracks, drifting, tables, track

import cubulus

pytestmark = pytest.mark.filterwarnings("ignore::cubulus.CubulusWarning")
HOUR = 3600


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def times(hours):
    return pd.Timestamp("2020-07-01") + pd.to_timedelta(hours, "h")


def labelled(mask, hours, grid):
    dims = ["time", "height", "cell"] if np.ndim(mask) == 3 else ["time", "cell"]
    return cubulus.label(xr.DataArray(np.array(mask), {"time": times(hours)}, dims), grid)


def discs(centres, places, radius):
    return (np.linalg.norm(centres[:, None] - np.reshape(places, (-1, 3)), axis=2) < radius).any(1)


def at(*degrees):
    return unit_vectors(*np.radians(np.array(degrees, float).T))


def turned(places, axis, speed, hours):
    return Rotation.from_rotvec(np.multiply(axis, speed * hours * HOUR / RADIUS)).apply(places)


def stored(data, *more, output="l.zarr"):
    data.to_zarr("in.zarr", mode="w")
    run("label", "in.zarr", "-o", output, "--where", "rain >= 1", *more)
    return Path(output)


@pytest.mark.parametrize("kind", ["triangles", "nest", "ring", "limited area"])
def test_showers_are_followed(kind):
    if kind in ("nest", "ring"):
        data, grid = showers.on_healpix(6, 1, order=kind), f"healpix:6{':ring' * (kind == 'ring')}"
    else:
        grid = make.sphere(6)
        grid = grid.isel(cell=grid.clat > 0.2) if kind == "limited area" else grid
        data = showers.on_cells(unit_vectors(grid.clon.values, grid.clat.values), 2)
    labels = cubulus.label(data.rain, grid, threshold=1)
    found = cubulus.track(labels, max_speed=40, grid=grid)
    recall, precision = showers.score(data.shower.values, labels.values, found.objects)
    assert recall > 0.92 and precision > 0.99 and found.report.warnings == []
    assert 8 < found.tracks.query("n_steps > 3").speed.median() < 30
    plain = cubulus.track(labels)
    assert showers.score(data.shower.values, labels.values, plain.objects)[0] < 0.4
    assert "max_speed" in plain.report.warnings[0] and "u" not in plain.objects


@pytest.mark.parametrize(
    ("axis", "start"), [((0, 0, 1), (165, 0)), ((0, -1, 0), (0, 70))], ids=["east", "pole"]
)
def test_velocities_across_the_dateline_and_a_pole_at_uneven_intervals(axis, start):
    hours, centres = np.array([0, 12, 20, 36, 48]), showers.pixels(6)
    mask = [discs(centres, turned(at(start), axis, 25, hour), 0.04) for hour in hours]
    found = cubulus.track(labelled(mask, hours, "healpix:6"), max_speed=30, grid="healpix:6")
    (only,), objects = found.tracks.itertuples(), found.objects
    assert only.duration == 48 * HOUR and only.speed == pytest.approx(25, rel=0.02)
    assert only.distance == pytest.approx(25 * 48 * HOUR, rel=0.02) and objects.u.isna().tolist()[0]
    want = [[25, 0]] * 4 if axis[2] else [[0, 25], [0, 25], [0, -25], [0, -25]]
    np.testing.assert_allclose(objects[["u", "v"]][1:], want, atol=2)
    assert objects.attrs["units"]["u"] == "m s-1" and found.tracks.attrs["units"]["distance"] == "m"
    slow = cubulus.track(labelled(mask, hours, "healpix:6"), max_speed=22, grid="healpix:6")
    assert len(slow.tracks) == 5 and slow.tracks.speed.isna().all() and (slow.tracks.distance == 0).all()


@pytest.mark.parametrize("sheared", [False, True])
@pytest.mark.parametrize("n_levels", [1, 3])
def test_a_pattern_that_moves_around_a_torus_keeps_every_track(sheared, n_levels):
    grid, random = make.torus(60, 40, sheared=sheared), np.random.default_rng(1)
    first = random.random((n_levels, 40, 60, 2)) < 0.03 / n_levels
    first[:, 5:15, 5:20] = True

    def moved(step):
        row, column = np.mgrid[:40, :60] + np.reshape([3 * step, 4 * step], (2, 1, 1))
        mask = np.zeros_like(first)
        mask[:, row % 40, (column + (0 if sheared else row // 40 * 20)) % 60] = first
        return mask.reshape(n_levels, -1)

    labels = labelled([moved(step) for step in range(16)], np.arange(16) / 6, grid)
    found = cubulus.track(labels, max_speed=12, grid=grid)
    assert len(found.tracks) == labels[0].max() > 50 and (found.tracks.n_steps == 16).all()
    assert len(found.links) == 15 * len(found.tracks)
    want = np.array([4000 + 3 * 500, 3 * 500 * np.sqrt(3)]) / 600
    np.testing.assert_allclose(found.objects[["u", "v"]].dropna() - want, 0, atol=0.01)


def test_through_a_nest():
    random, globe = np.random.default_rng(0), Domain(5, np.arange(20 * 4**5))
    parent = globe.grid(random, 0.0)
    nest = globe.nest(np.flatnonzero((abs(parent.clon) < 0.3) & (abs(parent.clat) < 0.5)), random)
    grids = [parent, nest.grid(random, 0.0)]
    grid, hours = cubulus.cubulate(parent, nests=grids[1:]), np.arange(8) * 16
    centres = np.concatenate([unit_vectors(one.clon.values, one.clat.values) for one in grids])
    places = [turned(at((-45, 8), (-45, -8)), (0, 0, 1), 25, hour) for hour in hours]
    labels = labelled([discs(centres, own, 0.06) for own in places], hours, grid)
    found = cubulus.track(labels, max_speed=30, grid=grid)
    assert (
        found.tracks.n_steps.tolist() == [8, 8]
        and found.objects.n_cells.max() > 3 * found.objects.n_cells.min()
    )
    np.testing.assert_allclose(found.objects.u.dropna(), 25, atol=3)


def test_bridges_splits_and_merges():
    hours, centres = np.arange(5) * 12, showers.pixels(6)

    def scene(step):
        gap = [1.5, 1.5, 3.5, 3.5, 1.5][step]
        steady = [(0, 20), (-12, 14), (10, -16), (-8, -20)] + [(14, 10)] * (step != 2)
        return discs(centres, turned(at((0, gap), (0, -gap), *steady), (0, 0, 1), 25, hours[step]), 0.04)

    labels = labelled([scene(step) for step in range(5)], hours, "healpix:6")
    tracks = cubulus.track(labels, max_speed=30, bridge=1, grid="healpix:6").tracks
    divided, steady = tracks[tracks.family == 1], tracks[tracks.family > 1]
    assert divided.origin.tolist() == ["unknown", "split"] and sorted(divided.fate) == ["merge", "unknown"]
    assert divided.n_steps.sum() == 7 and sorted(steady.n_steps) == [4, 5, 5, 5, 5]
    bridged = steady.query("n_steps == 4").speed.item()
    assert bridged == pytest.approx(25 * np.cos(np.radians(10)), rel=0.03)


def test_large_slow_objects_keep_their_links_among_fast_ones(grid):
    data, centres = showers.on_healpix(6, 3), showers.pixels(6)
    mountains = discs(centres, at((0, 0), (90, 40), (200, -30)), 0.09)
    clear = discs(centres, at((0, 0), (90, 40), (200, -30)), 0.13)
    labels = cubulus.label(((data.rain >= 1) & ~xr.DataArray(clear, dims="cell")) | mountains, "healpix:6")
    ids = cubulus.track(labels, max_speed=40).ids.values
    assert len(np.unique(ids[:, mountains])) == 3

    labels = cubulus.label(drifting(grid, 9).clc, grid, threshold=85)
    plain, moving = (cubulus.track(labels, grid=grid, max_speed=speed) for speed in [None, 300])
    large = plain.links.query("shared_cells >= 50").iloc[:, :4]
    assert len(large) > 10 and len(large.merge(moving.links)) == len(large)


def test_threads_chunks_nights_dask_and_lost_tables_change_nothing(client):
    data = showers.on_healpix(5, 4, 9)
    data["rain"] = xr.concat([data.rain, data.rain.roll(cell=3000)], "member").transpose("time", ...)
    flags = ["--max-speed", 40, "--bridge", 1]
    track(stored(data), "whole", *flags, "--threads", 1)
    assert tables(Path("whole"))["objects"].groupby("track").member.nunique().max() == 1
    for end in [1, 4, 5, 9]:
        stored(data, "--steps", f":{2 * end}", "--chunks", "cell=1000", output="nights.zarr")
        track("nights.zarr", "nights", *flags, "--threads", 7)
    cubulus.track("l.zarr", "dask", client, max_speed=40, bridge=1)
    shutil.copytree("whole", "mended")
    shutil.rmtree("mended/tracks")
    assert track("l.zarr", "mended", *flags)["steps_redone"] == 0
    for name in ["nights", "dask", "mended"]:
        assert_same_tracks(Path(name), Path("whole"))


def test_the_report():
    store = stored(showers.on_healpix(5, 1))
    report = track(store, "tracks", "--max-speed", 40)
    got = tables(Path("tracks"))
    assert (report["tracks"], report["median_duration"]) == (
        len(got["tracks"]),
        got["tracks"].duration.median(),
    )
    n_linked = len(got["links"].drop_duplicates(["step", "label"]))
    assert report["share_linked"] == n_linked / (got["objects"].step > 0).sum()
    said = run("track", store, "-o", "plain").stderr
    assert "--max-speed" in said and "of objects linked, median duration 0 s" in said
    assert "shorter than every interval" in run("track", store, "-o", "gaps", "--max-gap", "1min").stderr
    assert "max_speed: 40" in run("info", "tracks").stdout


def test_refusals(grid):
    data = drifting(grid, 3).rename(clc="rain")
    grid.to_netcdf("grid.nc")
    store = stored(data, "--grid", "grid.nc")
    track(store, "tracks", "--max-speed", 30)
    for flags in [[], ["--max-speed", 31], ["--grid", "grid.nc", "--overlap", 0.3]]:
        assert "max_speed is 30.0 there" in track(store, "tracks", *flags, status=2)
    for speed in [0, -1]:
        assert "above 0" in track(store, "new", "--max-speed", speed, status=2)
    grid[["vertex_of_cell"]].drop_vars(["clon", "clat"]).to_netcdf("grid.nc")
    assert "positions" in track(store, "new", "--max-speed", 30, status=2)
    Path("grid.nc").unlink()
    assert "--grid" in track(store, "new", "--max-speed", 30, status=2)
    undated = stored(data.drop_vars("time"), "--grid", FIXTURE, output="undated.zarr")
    assert "dates" in track(undated, "new", "--max-speed", 30, status=2) and not Path("new").exists()


def test_the_frozen_sample_opens_and_continues():
    shutil.copytree(ROOT / "fixtures/format-3/moving-tracks", "tracks")
    assert json.loads(Path("tracks/_cubulus.json").read_text())["cubulus_format_version"] == 3
    assert cubulus.open_tracks("tracks").objects.u.notna().any()
    run("label", FIXTURE, "-o", "l.zarr", "--var", "clc", "--threshold", 85)
    assert track("l.zarr", "tracks", "--max-speed", 300)["steps_skipped"] == 2
    track("l.zarr", "new", "--max-speed", 300)
    assert_same_tracks(Path("tracks"), Path("new"))
    before = contents("tracks")
    track("l.zarr", "tracks", "--max-speed", 300)
    assert contents("tracks") == before
