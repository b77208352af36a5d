"""HEALPix in its three conventions and both orders, against healpy."""

import io
import json
import pickle

import healpy
import make
import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import FIXTURE, assert_same_table, label, measure, report, run, steps

import cubulus

CONVENTIONS = ["easygems", "easygems scalar", "cf", "xdggs"]


def neighbours(zoom, pixels, nested, connectivity):
    """For each cell, the cells that it touches, or -1."""
    found = healpy.get_all_neighbours(2**zoom, pixels, nest=nested)[:: 2 if connectivity == "edge" else 1]
    return pd.Index(pixels).get_indexer(found.ravel()).reshape(found.shape).T


def search(mask, beside):
    planes = mask.reshape(-1, len(beside))
    node = np.where(planes, np.cumsum(planes).reshape(planes.shape) - 1, -1)
    other = np.where(beside >= 0, node[:, beside], -1)
    a = np.r_[np.broadcast_to(node[..., None], other.shape).ravel(), node[1:].ravel()]
    b = np.r_[other.ravel(), node[:-1].ravel()]
    both, size = (a >= 0) & (b >= 0), int(planes.sum())
    found = connected_components(coo_array((np.ones(both.sum()), (a[both], b[both])), (size, size)))[1]
    _, first, count = np.unique(found, return_index=True, return_counts=True)
    labels = np.zeros(planes.shape, np.uint32)
    labels[planes] = np.argsort(np.lexsort((first, -count)))[found] + 1
    return labels.reshape(mask.shape)


def dataset(zoom, nested=True, convention="easygems", pixels=None, times=2, levels=2, share=0.35):
    cells = np.arange(12 * 4**zoom) if pixels is None else pixels
    random = np.random.default_rng(zoom)
    values = 100 * (random.random((times, levels, len(cells))) < share).astype("f4")
    time = np.datetime64("2020-01-20", "ns") + np.arange(times) * np.timedelta64(1, "h")
    data = xr.Dataset({"clc": (("time", "height", "cell"), values)}, {"time": time})
    order = "nested" if nested else "ring"
    if convention == "xdggs":
        attrs = {"grid_name": "healpix", "level": zoom, "indexing_scheme": order}
        return data.assign_coords(cell_ids=("cell", cells, attrs)).rename(cell="cells")
    if convention == "cf":
        attrs = {"grid_mapping_name": "healpix", "refinement_level": zoom, "indexing_scheme": order}
        data.clc.attrs["grid_mapping"] = "sphere"
        index = ("cell", cells, {"standard_name": "healpix_index"})
        return data.assign(sphere=((), 0, attrs)).assign_coords(pixel=index).rename(cell="place")
    data = data if pixels is None else data.assign_coords(cell=cells)
    attrs = {"grid_mapping_name": "healpix", "healpix_nside": 2**zoom, "healpix_order": order[:4]}
    if convention == "easygems scalar":
        return data.assign_coords(crs=((), 0, attrs))
    return data.assign_coords(crs=("crs", [np.nan], attrs)) if convention else data


def assert_right(labels, data, zoom, nested, pixels=None, connectivity="vertex"):
    beside = neighbours(zoom, np.arange(12 * 4**zoom) if pixels is None else pixels, nested, connectivity)
    np.testing.assert_array_equal(labels, [search(step >= 85, beside) for step in data.clc.values])


def disc(zoom, nested, lon, lat, degrees):
    return healpy.query_disc(2**zoom, healpy.ang2vec(lon, lat, lonlat=True), np.radians(degrees), nest=nested)


@pytest.mark.parametrize("connectivity", ["vertex", "edge"])
@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize("zoom", [0, 1, 2, 5, 8])
def test_the_whole_sphere(zoom, nested, connectivity):
    data = dataset(
        zoom, nested, times=30 if zoom < 3 else 1, levels=1, share=0.4 if connectivity == "vertex" else 0.58
    )
    got = cubulus.label(
        data.clc, f"healpix:{zoom}:{'nest' if nested else 'ring'}", 85, connectivity=connectivity
    )
    assert_right(got, data, zoom, nested, connectivity=connectivity)


@pytest.mark.parametrize("connectivity", ["vertex", "edge"])
@pytest.mark.parametrize("seed", range(8))
def test_limited_areas_across_faces_and_poles(seed, connectivity):
    random, nested = np.random.default_rng(seed), seed % 2 == 0
    zoom, (lon, lat) = [14, 20][seed // 4], [(0, 90), (90, 41.8103149), (45, 0), (0, -41.8103149)][seed % 4]
    pixels = disc(zoom, nested, lon, lat, 5000 / 2**zoom)
    pixels = random.permutation(pixels)[: -len(pixels) // 10] if seed % 3 == 0 else pixels
    data = dataset(zoom, nested, "xdggs", pixels, times=1, share=0.3)
    got = cubulus.label(data.clc, cubulus.cubulate(data), 85, connectivity=connectivity)
    assert_right(got, data, zoom, nested, pixels, connectivity)


@pytest.mark.parametrize("is_limited", [False, True])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_it_is_found_unaided_and_the_labels_declare_it_too(tmp_path, out, convention, is_limited):
    nested, field = is_limited == (convention == "cf"), tmp_path / "in"
    pixels = disc(4, nested, 170, 50, 60) if is_limited else None
    data = dataset(4, nested, convention, pixels)
    for times in (1, 2):
        part = data.isel(time=slice(times))
        part.to_netcdf(field) if is_limited else part.to_zarr(field, mode="w")
        assert steps(report(field, out, "--input-complete", grid=None)) == (1, times - 1, 0)
    got = xr.open_zarr(out)
    assert_right(got.labels, data, 4, nested, pixels)
    assert set(got.variables) - {"labels", "n_components"} == set(data.variables) - {"clc"}
    for name in set(data.variables) - {"clc"}:
        xr.testing.assert_identical(got[name].variable, data[name].variable)
    assert f"zoom 4, {'nested' if nested else 'ring'}" in run("info", field).stdout
    run("cubulate", field, "-o", tmp_path / "grid.zarr")
    run("cubulate", field, "-o", tmp_path / "grid.zarr", status=2)
    measure(out, tmp_path / "given", "--grid", tmp_path / "grid.zarr")
    field.rename(tmp_path / "moved")
    assert not measure(out, tmp_path / "found")["warnings"]
    assert_same_table(tmp_path / "found", tmp_path / "given")
    grid = pickle.loads(pickle.dumps(cubulus.cubulate(data)))
    in_memory = cubulus.measure(cubulus.label(data.clc, grid, 85))
    pd.testing.assert_frame_equal(in_memory, pd.read_parquet(tmp_path / "found"))
    of_dataset = cubulus.label(data, data, where="clc > 85")
    assert_right(cubulus.label(of_dataset > 0, cubulus.cubulate(of_dataset)), data, 4, nested, pixels)


@pytest.mark.parametrize(("nested", "is_limited"), [(True, False), (False, False), (True, True)])
def test_every_column_of_the_table(tmp_path, out, nested, is_limited):
    zoom, field = 6, tmp_path / "in.zarr"
    pixels = disc(zoom, nested, 180, 60, 70) if is_limited else np.arange(12 * 4**zoom)
    lon, lat = healpy.pix2ang(2**zoom, pixels, nest=nested, lonlat=True)
    data = dataset(zoom, nested, "cf", pixels, times=1, levels=1)
    places = xr.Dataset(coords={"clon": ("cell", np.radians(lon)), "clat": ("cell", np.radians(lat))})
    data.clc[:] = np.where(lat > 86, 100, make.clouds(places, 1, 1).clc)
    data.to_zarr(field)
    area = 4 * np.pi * make.RADIUS**2 / (12 * 4**zoom)
    label(field, out, "--min-area", 9.5 * area / 1e6, grid=None)
    table = cubulus.measure(out, fields={"clc": field})
    labels, beside = xr.open_zarr(out).labels.values[0, 0], neighbours(zoom, pixels, nested, "edge")
    all_labels = search(data.clc.values[0, 0] >= 85, neighbours(zoom, pixels, nested, "vertex"))
    np.testing.assert_array_equal(labels, all_labels * (np.bincount(all_labels)[all_labels] >= 10))
    # North, west, south, east; the sides south-west, north-west, north-east, south-east.
    corners = healpy.boundaries(2**zoom, pixels, nest=nested).transpose(0, 2, 1)
    chords = np.linalg.norm(corners[:, [1, 0, 3, 2]] - corners[:, [2, 1, 0, 3]], axis=-1)
    for row in table.itertuples():
        own = labels == row.label
        is_outer = (beside[own] < 0) | ~own[beside[own]]
        centre = make.lon_lat(make.unit_vectors(np.radians(lon[own]), np.radians(lat[own])).sum(axis=0))
        lons, lats = np.degrees(make.lon_lat(corners[own].reshape(-1, 3)))
        want = [own.sum() * area, 2 * make.RADIUS * np.arcsin(chords[own][is_outer] / 2).sum()]
        np.testing.assert_allclose([row.area, row.perimeter], want, rtol=1e-10)
        np.testing.assert_allclose(row.clc_integral, area * data.clc.values[0, 0, own].sum(), rtol=1e-6)
        assert row.touches_boundary == (beside[own] < 0).any()
        off = [row.lat - np.degrees(centre[1]), row.lat_min - lats.min(), row.lat_max - lats.max()]
        if abs(lats).max() < 89.9:
            turned = (lons - row.lon + 180) % 360 - 180 + row.lon
            off += [row.lon - np.degrees(centre[0]), row.lon_min - turned.min(), row.lon_max - turned.max()]
        np.testing.assert_allclose((np.array(off) + 180) % 360, 180, atol=1e-8)
    assert len(table) > 10 and tuple(table.loc[table.lat_max.idxmax(), ["lon_min", "lon_max"]]) == (-180, 180)


def test_the_map_is_covered_and_shows_the_north_on_top():
    data = dataset(3, times=1, levels=1)
    data.clc[:] = 100 * (healpy.pix2ang(8, np.arange(768), nest=True, lonlat=True)[1] > 30)
    png = cubulus.plot(cubulus.label(data.clc, "healpix:3", 85)).png
    inside = matplotlib.image.imread(io.BytesIO(png))[82:798, 130:1550]
    is_coloured = np.ptp(inside, axis=-1) > 0.2
    assert is_coloured[:200].all() and not is_coloured[280:].any() and (inside.min(axis=-1) < 0.99).all()


@pytest.mark.parametrize("named", ["healpix:3", "HEALPix:3:Nested", "healpix:3:ring"])
@pytest.mark.parametrize("is_limited", [False, True])
def test_data_that_declares_nothing_needs_the_flag(tmp_path, out, named, is_limited):
    nested, field = "ring" not in named, tmp_path / "in.zarr"
    pixels = disc(3, nested, 0, 0, 70) if is_limited else None
    data = dataset(3, nested, None, pixels)
    data.to_zarr(field)
    refusal = label(field, out, grid=None, status=2).stderr
    assert is_limited or "--grid healpix:ZOOM" in refusal
    assert not report(field, out, grid=named)["warnings"]
    assert_right(xr.open_zarr(out).labels, data, 3, nested, pixels)
    assert cubulus.measure(out).area.notna().all()
    other = "healpix:3:ring" if nested else "healpix:3"
    assert "grid_fingerprint" in label(field, out, grid=other, status=2).stderr


def with_crs(**attrs):
    def edit(data):
        stated = data.crs.attrs | attrs
        data.crs.attrs = {name: value for name, value in stated.items() if value is not None}
        return data

    return edit


@pytest.mark.parametrize(
    ("edit", "grid", "words"),
    [
        (with_crs(healpix_order=None), None, "--grid healpix:ZOOM"),
        (with_crs(healpix_order="nuniq"), None, "`nuniq`"),
        (with_crs(healpix_nside=8), None, "whole sphere at zoom 2"),
        (lambda data: with_crs(healpix_nside=8)(data.assign_coords(cell=data.cell)), None, "at zoom 2"),
        (with_crs(healpix_nside=2), None, "192 cells"),
        (with_crs(healpix_nside=6), None, "healpix_nside is 6"),
        (with_crs(healpix_nside=1e30), None, "healpix_nside"),
        (with_crs(refinement_level=3), None, "contradict"),
        (lambda data: data.isel(cell=slice(100)), None, "indices as a coordinate"),
        (lambda data: data.assign_coords(cell=data.cell + 1), None, "192 is out of range"),
        (lambda data: data.assign_coords(cell=data.cell - 1), None, "-1 in `cell`"),
        (lambda data: data.assign_coords(cell=data.cell / 2), None, "0.5 in `cell`"),
        (lambda data: data.assign_coords(cell=data.cell % 191), None, "0 is repeated"),
        (with_crs(), "healpix:2:ring", "healpix:2:nested"),
        (with_crs(), "healpix:3", "healpix:2:nested"),
        (with_crs(), "healpix:two", "names no grid"),
        (with_crs(), "healpix:2:spiral", "names no grid"),
        (with_crs(), FIXTURE, "HEALPix"),
    ],
)
def test_refusals(tmp_path, out, edit, grid, words):
    edit(dataset(2)).to_zarr(tmp_path / "in.zarr")
    assert words in label(tmp_path / "in.zarr", out, grid=grid, status=2).stderr
    assert not out.exists()


def test_other_cells_or_another_order_are_never_taken_for_the_same(tmp_path, out):
    here, there = np.arange(50, 150), np.arange(60, 160)
    dataset(2, pixels=here).to_zarr(tmp_path / "a.zarr")
    label(tmp_path / "a.zarr", out, grid=None)
    for name, other in [("b", dataset(2, pixels=there)), ("c", dataset(2, False, pixels=here))]:
        path = tmp_path / f"{name}.zarr"
        other.to_zarr(path)
        refusal = run("measure", out, "-o", tmp_path / "table", "--field", path, "--var", "clc", status=2)
        assert f"{name}.zarr" in refusal.stderr
        other.assign_coords(time=other.time + np.timedelta64(1, "D")).to_zarr(path, mode="w")
        assert f"{name}.zarr" in label([tmp_path / "a.zarr", path], out, grid=None, status=2).stderr
    with pytest.raises(ValueError, match="ring"):
        cubulus.label(dataset(2, False, "easygems scalar").clc, cubulus.cubulate("healpix:2"), 85)


def test_in_a_bucket_in_long_chunks_and_on_dask(server, tmp_path, out):
    from distributed import Client

    pixels = np.r_[256:512, 1024:1280]
    data = dataset(4, pixels=pixels, times=12, levels=1)
    data.clc[..., :40] = np.nan
    data.to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding={"clc": {"chunks": (5, 1, 256)}})
    server.upload(tmp_path / "in.zarr", "in/run.zarr")
    with Client(n_workers=2, processes=False, dashboard_address=None) as client:
        cubulus.label_store(f"{server.url}/in/run.zarr", out, var="clc", threshold=85, client=client)
    assert_right(xr.open_zarr(out).labels, data, 4, True, pixels)
    assert json.loads((out / "zarr.json").read_text())["attributes"]["grid_healpix"] == "healpix:4:nested"
