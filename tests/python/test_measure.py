"""Every column of the table against NumPy."""

import json
import shutil

import dask.dataframe as dd
import make
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation
from support import FIXTURE, joints, label, measure, run, stamps, steps


def outer_edges(grid, footprint):
    """The two vertices of every edge that belongs to exactly one cell of a footprint."""
    corners, edges = joints(grid)[footprint], joints(grid, "edge")[footprint]
    alone = np.bincount(edges.ravel())[edges] == 1
    return np.roll(corners, 1, axis=1)[alone], np.roll(corners, 2, axis=1)[alone]


def sphere_row(grid, footprint):
    area, corners = grid.cell_area.values[footprint], joints(grid)[footprint]
    points = make.unit_vectors(grid.vlon.values, grid.vlat.values)
    a, b = outer_edges(grid, footprint)
    lon, lat = np.degrees(
        make.lon_lat(area @ make.unit_vectors(grid.clon.values, grid.clat.values)[footprint])
    )
    lats, lons = np.degrees(grid.vlat.values[corners]), np.degrees(grid.vlon.values[corners])
    triangles = points[corners]
    sides = np.cross(triangles, np.roll(triangles, 1, axis=1))[..., 2]
    around = (sides > 1e-12).all(axis=1) | (sides < -1e-12).all(axis=1)
    poles = 90 * np.sign(lats[around, 0])
    # Each cell covers the longitudes between its corners, so the ends are those of the widest gap.
    lons = np.where(abs(lats) > 89.9999, np.take_along_axis(lons, abs(lats).argmin(axis=1)[:, None], 1), lons)
    lons = lons[:, :1] + (lons - lons[:, :1] + 180) % 360 - 180
    ends = np.unique(lons.round(9) % 360)
    middles = ends + np.diff(ends, append=ends[0] + 360) / 2
    gaps = np.flatnonzero(((middles[:, None] - lons.min(axis=1)) % 360 > np.ptp(lons, axis=1)).all(axis=1))
    gaps = gaps[np.argsort(ends[gaps] - middles[gaps])]
    west, east = (
        (-180, 180) if around.any() or not len(gaps) else (ends[(gaps[0] + 1) % len(ends)], ends[gaps[0]])
    )
    return {
        "area": area.sum(),
        "perimeter": make.RADIUS * np.arccos((points[a] * points[b]).sum(axis=1)).sum(),
        "lon": lon,
        "lat": lat,
        "lon_min": (west + 180) % 360 - 180,
        "lon_max": 180 - (180 - east) % 360,
        "lat_min": min(lats.min(), *poles, 90),
        "lat_max": max(lats.max(), *poles, -90),
    }


def summary(name, values, areas):
    values, areas = values[~np.isnan(values)].astype("f8"), areas[~np.isnan(values)]
    found = (
        [values.min(), values.max(), np.average(values, weights=areas), values @ areas]
        if len(values)
        else [np.nan] * 4
    )
    return dict(zip([f"{name}_{what}" for what in ["min", "max", "mean", "integral"]], found, strict=True))


@pytest.mark.parametrize("kind", ["globe", "turned", "ocean", "no areas"])
def test_every_column_on_a_sphere(tmp_path, out, kind):
    grid = make.sphere(5, Rotation.from_rotvec([0.3, 0.5, 0.1]).as_matrix() if kind == "turned" else None)
    if kind == "ocean":
        grid = grid.isel(cell=np.sin(3 * grid.clon) * np.cos(4 * grid.clat) < 0.5)
    data = make.clouds(grid, times=3, levels=3, seed=2)
    data.clc[0, 0, abs(grid.clat) > 1.4], data.clc[1] = 100, 0
    data["qc"] = (data.clc * 0.37 - 30).where(data.cell % 3 > 0)
    (grid.drop_vars(["cell_area", "clon", "clat"]) if kind == "no areas" else grid).to_netcdf(
        tmp_path / "grid.nc"
    )
    packed = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32000, "chunks": (2, 2, 7000)}
    data.to_zarr(tmp_path / "in.zarr", encoding={"qc": packed})
    data[["rain"]].to_netcdf(tmp_path / "rain.nc")
    data = xr.open_zarr(tmp_path / "in.zarr").load()
    label(tmp_path / "in.zarr", out, grid=tmp_path / "grid.nc")
    measure(
        out,
        tmp_path / "table",
        "--field",
        tmp_path / "in.zarr",
        "--var",
        "qc",
        "--field",
        tmp_path / "rain.nc",
        "--var",
        "rain",
    )

    edges, areas, rows = joints(grid, "edge"), grid.cell_area.values, []
    coast = (np.bincount(edges.ravel())[edges] == 1).any(axis=1)
    for step, labels in enumerate(xr.open_zarr(out).labels.values):
        for one in range(1, labels.max() + 1):
            (level, cell), footprint = np.nonzero(labels == one), (labels == one).any(axis=0)
            row = {"step": step, "time": data.time.values[step], "label": one, "n_cells": len(cell)}
            row |= sphere_row(grid, footprint) | {"level_min": level.min(), "level_max": level.max()}
            row |= {"touches_boundary": coast[footprint].any()} | summary(
                "qc", data.qc.values[step, level, cell], areas[cell]
            )
            rows.append(row | summary("rain", data.rain.values[step, footprint], areas[footprint]))
    got, want = pd.read_parquet(tmp_path / "table"), pd.DataFrame(rows)
    want["lon"] = got.lon + (want.lon - got.lon + 180) % 360 - 180
    at_pole = abs(want.lat) > 89.9999
    want.loc[at_pole, "lon"] = got.lon[at_pole]
    pd.testing.assert_frame_equal(got, want, check_dtype=False, rtol=1e-8, atol=1e-6)
    assert (got.lon_min > got.lon_max).any() or kind == "ocean"
    assert got.touches_boundary.any() == (kind == "ocean")
    assert len(dd.read_parquet(tmp_path / "table").compute()) == len(want)
    units = json.loads(pq.read_schema(next((tmp_path / "table").glob("*.parquet"))).metadata[b"units"])
    assert (units["area"], units["lon"], units["rain_integral"]) == ("m2", "degrees_east", "mm h-1 m2")


def test_a_whole_sphere(tmp_path, out):
    make.sphere(3).drop_vars("cell_area").to_netcdf(tmp_path / "grid.nc")
    label(tmp_path / "grid.nc", out, var="clat", threshold=-9, grid=None)
    measure(out, tmp_path / "table")
    (row,) = pd.read_parquet(tmp_path / "table").itertuples()
    assert row.area == pytest.approx(4 * np.pi * make.RADIUS**2, rel=1e-12)
    assert (row.perimeter, row.lon_min, row.lon_max, row.lat_min, row.lat_max) == (0, -180, 180, -90, 90)


@pytest.mark.parametrize("sheared", [False, True])
def test_discs_anywhere_on_a_torus(tmp_path, out, sheared):
    grid = make.torus(30, 20, sheared=sheared)
    length, height = grid.attrs["domain_length"], grid.attrs["domain_height"]
    periods = np.array([[length, 0], [10_000 * sheared, height]])
    shifts = np.array([[i, j] for i in range(-2, 3) for j in range(-1, 2)]) @ periods
    points = np.stack([grid.cartesian_x_vertices, grid.cartesian_y_vertices], axis=1)[joints(grid)]
    masks, rows = [], []
    for middle in np.array([[100, 200], [15_000, 17_100], [29_800, 9000], [12_000, 8000]]):
        copies = points[:, :, None] + shifts
        nearest = np.linalg.norm(copies - middle, axis=-1).argmin(axis=-1)
        corners = np.take_along_axis(copies, nearest[..., None, None], axis=2)[:, :, 0]
        masks.append((np.linalg.norm(corners - middle, axis=-1) < 4100).all(axis=1))
        inside = corners[masks[-1]].reshape(-1, 2)
        inside -= np.floor(inside[:, 1].mean() / height) * periods[1]
        (x, y), (west, south), (east, north) = inside.mean(axis=0), inside.min(axis=0), inside.max(axis=0)
        area, perimeter = (
            masks[-1].sum() * 1000**2 * np.sqrt(3) / 4,
            1000 * len(outer_edges(grid, masks[-1])[0]),
        )
        rows.append(
            [area, perimeter, x % length, y, west % length, east % length, south % height, north % height]
        )
    grid.assign(clc=(("time", "cell"), 100.0 * np.array(masks))).to_netcdf(tmp_path / "torus.nc")
    label(tmp_path / "torus.nc", out, grid=None)
    measure(out, tmp_path / "table")
    got = pd.read_parquet(tmp_path / "table")
    np.testing.assert_allclose(got.loc[:, "area":"lat_max"], rows, atol=1e-5)
    assert not got.touches_boundary.any()


def test_the_table_catches_up(data, tmp_path, out):
    field, table = tmp_path / "in.zarr", tmp_path / "table"
    options = ["--field", field, "--var", "clc"]
    data.isel(time=slice(4)).to_zarr(field)
    label(field, out, "--steps", "9:10")
    assert steps(measure(out, table, *options)) == (0, 0, 4)
    assert "clc_mean" in pd.read_parquet(table)
    label(field, out, "--steps", "2:3")
    assert steps(measure(out, table, *options)) == (1, 0, 3)
    data.isel(time=slice(4, None)).to_zarr(field, append_dim="time")
    label(field, out)
    assert steps(measure(out, table, *options)) == (5, 1, 0)
    before = stamps(table)
    assert steps(measure(out, table, *options)) == (0, 6, 0)
    assert "columns" in run("measure", out, "-o", table, status=2).stderr
    measure(out, tmp_path / "once", *options, "--threads", 1)
    pd.testing.assert_frame_equal(
        pd.read_parquet(table), pd.read_parquet(tmp_path / "once"), check_exact=True
    )

    data.assign(clc=100 - data.clc).to_zarr(field, mode="w")
    shutil.copytree(field, tmp_path / "other.zarr")
    label(tmp_path / "other.zarr", out, "--overwrite")
    assert "other times or counts" in run("measure", out, "-o", table, *options, status=2).stderr
    assert stamps(table) == before
    assert steps(measure(out, table, *options, "--overwrite")) == (6, 0, 0)


def test_levels_members_and_calendars(data, tmp_path, out):
    data["time"] = xr.date_range("2000-02-29", periods=6, calendar="360_day", use_cftime=True)
    data["clc"] = xr.concat([data.clc, 100 - data.clc], pd.Index(["a", "b"], name="member"))
    data.to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out, "--per-level", "--levels", "1:3")
    measure(out, tmp_path / "table", "--field", tmp_path / "in.zarr", "--var", "clc")
    got = pd.read_parquet(tmp_path / "table")
    last = got[(got.time == "2000-02-30T00:00:00") & (got.member == "b") & (got.height == 3)]
    assert set(last.step) == {7} and set(last.level_min) == {1}
    assert last.n_cells.sum() == (data.clc[1, 1, 2] >= 85).sum() and got.clc_min.min() == 85


def test_what_the_grid_cannot_give_is_null(data, grid, tmp_path, out):
    grid[["vertex_of_cell"]].reset_coords(drop=True).to_netcdf(tmp_path / "grid.nc")
    data.to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out, grid=tmp_path / "grid.nc")
    assert (
        "null"
        in measure(out, tmp_path / "table", "--field", tmp_path / "in.zarr", "--var", "clc")["warnings"][0]
    )
    got = pd.read_parquet(tmp_path / "table")
    assert got[["area", "perimeter", "lon", "lat_max", "clc_mean"]].isna().all(axis=None)
    assert got[["n_cells", "touches_boundary", "clc_max"]].notna().all(axis=None)
    grid.roll(cell=1).to_netcdf(tmp_path / "other.nc")
    assert (
        "not the grid"
        in run("measure", out, "-o", tmp_path / "t", "--grid", tmp_path / "other.nc", status=2).stderr
    )


def test_a_lost_label_chunk_is_not_background(tmp_path, out):
    label(FIXTURE, out, "--chunks", "level=1")
    (out / "labels/c/1/2/0").unlink()
    assert "labels/c/1/2/0" in run("measure", out, "-o", tmp_path / "table", status=1).stderr


def test_variables_are_matched_by_their_coordinates(data, tmp_path, out):
    def table(labelled, variable, *more, status=0):
        labelled.to_netcdf(tmp_path / "in.nc")
        variable.to_dataset(name="v").to_netcdf(tmp_path / "v.nc")
        label(tmp_path / "in.nc", out, "--overwrite", *more)
        options = ["--overwrite", "--field", tmp_path / "v.nc", "--var", "v"]
        done = run("measure", out, "-o", tmp_path / "table", *options, status=status)
        return done.stderr if status else pd.read_parquet(tmp_path / "table")

    assert table(data.isel(time=2, height=1), data.clc).v_min.min() >= 85
    assert table(data, data.clc.rename(height="height_2"), "--levels", "2:4").v_min.min() >= 85
    near_surface = table(data, data.rain.expand_dims(height=[2.0], axis=1))
    pd.testing.assert_frame_equal(near_surface, table(data, data.rain))
    assert set(table(data, data.rain[:4]).step) == {0, 1, 2, 3}
    assert "alone" in table(data, data.rain.isel(time=2), status=2)
    assert "no values" in table(data.isel(time=0), data.rain.isel(time=[2]), status=2)
    assert "no values" in table(data, data.rain[::5], status=2)
    assert "5 levels" in table(data, data.clc.reindex(height=np.arange(1.0, 6)), status=2)
