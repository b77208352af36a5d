"""The ways that save time give what the plain ways give."""

import make
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_labels, assert_same_table, contents, label, measure, report, run

LAYOUTS = [
    [],
    ["--chunks", "cell=32768,level=1"],
    ["--chunks", "cell=30001,level=2"],
    ["--chunks", "cell=7,level=-1", "--shards", "cell=-1"],
    ["--chunks", "cell=-1,level=3", "--shards", "level=-1", "--codec", "zstd:-3"],
    ["--zarr-format", "2"],
]


@pytest.fixture(scope="module")
def masks(tmp_path_factory):
    """Steps of clouds, noise, a checkerboard, nothing and everything, and mixtures of them."""
    grid, random = make.sphere(6), np.random.default_rng(3)
    cells = np.arange(grid.sizes["cell"])
    clouds = make.clouds(grid, 1, 1).clc.values[0, 0] >= 85
    kinds = [clouds, random.random(len(cells)) < 0.4, cells % 4 > 0, cells < 0, cells >= 0, cells == 32768]
    picks = [[kind] * 5 for kind in range(6)] + random.integers(6, size=(2, 5)).tolist()
    field = xr.DataArray(100 * np.array(kinds, "u1")[picks], dims=["time", "height", "cell"])
    path = tmp_path_factory.mktemp("masks")
    grid.assign(clc=field, turned=field.transpose("time", "cell", "height")).to_zarr(path / "in.zarr")
    label(path / "in.zarr", path / "painted.zarr", "--connectivity", "edge", "--codec", "none", grid=None)
    return path, assert_labels(path / "painted.zarr", field >= 85, grid, connectivity="edge").labels


@pytest.mark.parametrize(("layout", "var"), [(one, "clc") for one in LAYOUTS] + [([], "turned")])
def test_labels_from_runs_decode_to_the_painted_ones(masks, out, layout, var):
    folder, painted = masks
    small = ["--steps", "6:7"] if "cell=7,level=-1" in layout else []
    label(folder / "in.zarr", out, "--connectivity", "edge", *layout, *small, grid=None, var=var)
    # zarr-python takes long over many small chunks.
    part = {"time": 6, "cell": slice(80_000, None)} if small else {}
    got = xr.open_zarr(out, chunks=None).labels.isel(part)
    np.testing.assert_array_equal(got, painted.isel(part).transpose(*got.dims))


def test_labels_from_runs_are_smaller_than_zstd_makes_them(masks, out):
    label(masks[0] / "in.zarr", out, "--steps", "0:1", "--chunks", "level=1", grid=None)
    frame = (out / "labels/c/0/0/0").read_bytes()[:-4]
    assert len(frame) < len(numcodecs.Zstd(1).encode(numcodecs.Zstd().decode(frame)))


@pytest.mark.parametrize("formats", [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_cell_coordinates_are_copied_as_they_are(tmp_path, out, formats):
    grid, field = make.sphere(6), tmp_path / "in.zarr"
    data = grid.assign(clc=make.clouds(grid, 1, 1).clc).assign_coords(
        gappy=grid.clon.where(grid.cell < 20_000), fine=grid.clat.copy()
    )
    encoding = {name: {"chunks": [20_000]} for name in ["clon", "clat", "gappy"]} | {"fine": {"chunks": [99]}}
    data.to_zarr(field, zarr_format=formats[0], encoding=encoding)
    label(field, out, "--zarr-format", formats[1], grid=None)
    got = xr.open_zarr(out)
    for name in encoding:
        xr.testing.assert_identical(got[name].variable, data[name].variable)

    def chunks(folder):
        return sorted(body for name, body in contents(folder).items() if name[-1].isdigit())

    assert chunks(out / "clon") == chunks(field / "clon")
    assert len(chunks(out / "fine")) == 1


def test_geometry_gives_the_same_whether_it_is_kept_or_borrowed(tmp_path, out):
    grid = make.sphere(8).isel(cell=slice(600_000))
    field = xr.DataArray(np.zeros((2, 600_000), "u1"), dims=["time", "cell"])
    field[0, ::4], field[1, :500_000], field[1, 550_000:] = 100, 100, 100
    grid.assign(clc=field).to_zarr(tmp_path / "in.zarr")
    run("cubulate", tmp_path / "in.zarr", "-o", tmp_path / "grid.zarr")
    label(tmp_path / "in.zarr", out, "--connectivity", "edge", grid=tmp_path / "grid.zarr")
    measure(out, tmp_path / "kept")
    assert len(list((tmp_path / "kept").glob("*.parquet"))) == 2
    for step in ["1:2", "0:1"]:
        measure(out, tmp_path / "borrowed", "--steps", step)
    measure(out, tmp_path / "built", "--grid", tmp_path / "in.zarr")
    assert_same_table(tmp_path / "kept", tmp_path / "borrowed")
    assert_same_table(tmp_path / "kept", tmp_path / "built")
    for step, rows in pd.read_parquet(tmp_path / "kept").groupby("step"):
        labels = xr.open_zarr(out).labels.values[step]
        np.testing.assert_allclose(rows.area, np.bincount(labels, grid.cell_area)[1:], rtol=1e-11)


def test_only_labelling_reads_the_keys_and_damaged_ones_cost_no_labels(data, grid, tmp_path, out):
    data.to_zarr(tmp_path / "in.zarr")
    grid.to_netcdf(tmp_path / "grid.nc")
    run("cubulate", tmp_path / "grid.nc", "-o", tmp_path / "grid.zarr")
    first = report(tmp_path / "in.zarr", out, grid=tmp_path / "grid.zarr")
    assert 0 < first["seconds_before_decoding"] + first["seconds_after_encoding"] < first["seconds"]
    (tmp_path / "grid.zarr/key/c/0").write_bytes(b"damaged")
    assert measure(out, tmp_path / "table")["components"] == first["components"]
    assert report(tmp_path / "in.zarr", out, grid=tmp_path / "grid.zarr")["seconds_before_decoding"] is None
    for output, more in [(out, ["--overwrite"]), (tmp_path / "new.zarr", [])]:
        failed = label(tmp_path / "in.zarr", output, *more, grid=tmp_path / "grid.zarr", status=None)
        assert failed.returncode and "key/c/0" in failed.stderr
    assert_labels(out, data.clc >= 85, grid)
