"""Closing, opening and cores, against sums over the cells at each vertex or edge."""

import make
import numpy as np
import pytest
import xarray as xr
from support import FIXTURE, joints, label, renumbered, search, where
from test_healpix import dataset, disc, neighbours
from test_healpix import search as search_pixels

import cubulus


def smoothed(mask, known, spread, close, opened):
    for _ in range(close):
        mask = spread(mask) & known
    for _ in range(close + opened):
        mask = mask & ~spread(known & ~mask)
    for _ in range(opened):
        mask = spread(mask) & known
    return mask


def through(joint):
    return lambda mask: np.bincount(joint[mask].ravel(), minlength=joint.max() + 1)[joint].any(axis=1)


def speckled(grid, seed):
    """Clouds with noise in them, and missing cells alone and in patches."""
    random, cover = np.random.default_rng(seed), make.clouds(grid, 1, 2, seed).clc.values[0]
    values = np.where(random.random(cover.shape) < 0.01, 100 - cover[0], cover[0])[0]
    return np.where((cover[1] > 97) | (random.random(len(values)) < 0.02), np.nan, values)


@pytest.mark.parametrize("connectivity", ["vertex", "edge"])
@pytest.mark.parametrize("shape", ["sphere", "shuffled cap", "torus"])
def test_smoothing_on_triangles(shape, connectivity):
    grid = make.torus(300, 140) if shape == "torus" else make.sphere(6)
    values = speckled(make.sphere(7).isel(cell=slice(grid.sizes["cell"])), 1)
    if shape == "shuffled cap":
        cells = np.random.default_rng(0).permutation(np.flatnonzero(grid.clat > -0.3))
        grid, values = grid[["vertex_of_cell"]].isel(cell=cells), values[cells]
    joint, cub = joints(grid, connectivity), cubulus.cubulate(grid)
    for close, opened in [(1, 0), (0, 1), (2, 3), (5, 1)]:
        want = smoothed(values >= 60, ~np.isnan(values), through(joint), close, opened)
        assert want.any() and (want != (values >= 60)).any()
        for form in [values, np.ma.masked_array(np.nan_to_num(values, nan=99), np.isnan(values))]:
            got = cubulus.label(form, cub, 60, close=close, open=opened, connectivity=connectivity)
            np.testing.assert_array_equal(got, search(want, joint))


@pytest.mark.parametrize("connectivity", ["vertex", "edge"])
@pytest.mark.parametrize(("zoom", "nested", "radius"), [(0, True, None), (4, False, None), (9, True, 25)])
def test_smoothing_on_healpix(zoom, nested, radius, connectivity):
    pixels = disc(zoom, nested, 45, 70, radius) if radius else None
    data = dataset(zoom, nested, pixels=pixels, times=1, levels=1, share=0.25).isel(time=0, height=0)
    beside = neighbours(zoom, np.arange(12 * 4**zoom) if pixels is None else pixels, nested, connectivity)
    data.clc[::13] = np.nan
    got = cubulus.label(data.clc, data, 85, close=1, open=2, connectivity=connectivity)

    def spread(mask):
        return mask | np.r_[mask, False][beside].any(axis=1)

    want = smoothed(data.clc.values >= 85, data.clc.notnull().values, spread, 1, 2)
    np.testing.assert_array_equal(got, search_pixels(want, beside))


def test_the_order_is_where_close_open_label_core_size(data, grid, out, tmp_path):
    data["rain"] = data.rain.where(np.arange(5120) % 17 > 0)
    data["other"] = data.clc.roll(cell=3).where(np.arange(5120) % 5 > 0)
    data.chunk(time=2, height=3, cell=1000).to_zarr(tmp_path / "in.zarr")
    rule = {"core": "other > 99", "close": 1, "open": 1, "min_cells": 30}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in rule.items()]
    where(tmp_path / "in.zarr", out, "clc > 70 or rain > 1", *flags)
    joint, want, dropped = joints(grid), [], 0
    for step in (data.isel(time=time) for time in range(6)):
        known, passing = step.rain.notnull().values, ((step.clc > 70) | (step.rain > 1)).values
        labels = search(
            np.array([smoothed(row & known, known, through(joint), 1, 1) for row in passing]), joint
        )
        cored = np.unique(labels[step.other.values > 99])
        want.append(renumbered(labels, cored[np.bincount(labels.ravel())[cored] >= 30]))
        dropped += labels.max() - len(cored[cored > 0])
    assert dropped > 0 and np.max(want) > 1
    np.testing.assert_array_equal(xr.open_zarr(out).labels, want)
    for form in [data, data.chunk(time=4, cell=2000)]:
        np.testing.assert_array_equal(cubulus.label(form, grid, where="clc > 70 or rain > 1", **rule), want)


def test_a_threshold_takes_a_core_and_smoothing_too(grid, out):
    data = xr.open_zarr(FIXTURE)
    label(FIXTURE, out, "--core", "clc > 99", "--close", 2, threshold=60)
    want = cubulus.label(data, grid, where="clc >= 60", core="clc > 99", close=2)
    np.testing.assert_array_equal(xr.open_zarr(out).labels, want)
    np.testing.assert_array_equal(cubulus.label(data.clc, grid, 60, core="clc > 99", close=2), want)
    assert (
        "close is 2 there and 1 here"
        in label(FIXTURE, out, "--core", "clc>99", "--close", 1, threshold=60, status=2).stderr
    )
