"""Arrays in memory get the checks, the tables and the pictures that stores get."""

import tempfile

import dask
import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import FIXTURE, expected, label, run

import cubulus

pytestmark = pytest.mark.filterwarnings("error::cubulus.CubulusWarning")


@pytest.fixture(scope="module")
def cub(grid):
    return cubulus.cubulate(grid)


@pytest.fixture
def stored(data, tmp_path, out):
    """Labels `data` on the command line."""

    def go(*options):
        data.to_zarr(tmp_path / "in.zarr", mode="w")
        label(tmp_path / "in.zarr", out, "--overwrite", *options)
        return cubulus.measure(out, fields=dict.fromkeys(["clc", "rain"], tmp_path / "in.zarr"))

    return go


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda field: field.sortby("clat"), "clat does not match"),
        (lambda field: field.rename(clat="latitude").sortby("latitude"), "latitude does not match"),
        (lambda field: field.isel(height=[0, 2, 1, 3]), "not in order.*per_level=True"),
        (lambda field: field.isel(time=[0, 1, 1]), "repeated"),
        (lambda field: field.assign_attrs(valid_max=99), "valid_max"),
    ],
)
def test_the_checks_of_the_command_line(data, grid, cub, lazy, edit, words):
    field = data.clc.assign_coords(clat=grid.clat.variable)
    field = field.chunk(time=1) if lazy else field
    cubulus.label(field, cub, 85).compute()
    with pytest.warns(cubulus.CubulusWarning, match=words) as caught:
        cubulus.label(edit(field), cub, 85).compute()
    assert lazy or caught[0].filename == __file__


def test_values_are_judged_as_in_a_store(data, grid, cub, tmp_path):
    with pytest.warns(cubulus.CubulusWarning, match="outside all values"):
        cubulus.label(data.clc, cub, 850)
    filled = data.clc.where(data.cell > 99, 9.969209968386869e36)
    xr.testing.assert_equal(
        cubulus.label(filled, cub, 85), expected((data.clc >= 85) & (data.cell > 99), grid)
    )
    packing = {"dtype": "i2", "scale_factor": -0.1, "_FillValue": 1}
    data.clc.assign_attrs(valid_min=np.int16(-1000)).to_netcdf(tmp_path / "in.nc", encoding={"clc": packing})
    for decoding in [False, True]:
        field = xr.load_dataarray(tmp_path / "in.nc", mask_and_scale=decoding)
        cubulus.label(field, cub, 85)
        with pytest.warns(cubulus.CubulusWarning, match="valid_"):
            cubulus.label(field.assign_attrs(valid_min=np.int16(-999)), cub, 85)


def test_coordinates_of_any_type(data, grid, cub):
    times = xr.date_range("2000-02-28", periods=6, calendar="360_day", use_cftime=True)
    field = xr.concat([data.clc] * 2, pd.Index(["a", "b"], name="member")).assign_coords(
        time=times, kind=("time", pd.Categorical(list("xxyyzz"))), thing=object(), z=1j
    )
    labels = cubulus.label(field, cub, 85)
    np.testing.assert_array_equal(labels[1], expected(data.clc >= 85, grid))
    last = cubulus.measure(labels.drop_vars("z"), grid=cub, fields={"clc": field}).iloc[-1]
    assert (last.time, last.member, last.kind) == ("2000-03-03T00:00:00", "b", "z")


def test_components_never_merges_steps(data, cub, stored, out):
    stored("--per-level")
    apart, members = (
        cubulus.label(data.clc[0], cub, 85, per_level=True),
        data.clc[:2, 0].rename(time="member"),
    )
    alike = cubulus.label(data.clc[0, [0, 0]], cub, 85, per_level=True)
    for labels in [
        apart,
        apart.values,
        apart.drop_attrs(),
        alike,
        alike.drop_attrs().rename(height="member"),
        xr.open_zarr(out).labels[0, [0, 0]],
        cubulus.label(members, cub, 85),
        cubulus.label(data.clc.values[:, 0], cub, 85, per_level=True),
    ]:
        with pytest.raises(ValueError, match="numbered"):
            cubulus.components(labels)
    whole = cubulus.label(data.clc[:1], cub, 85)
    assert cubulus.components(whole) == cubulus.components(whole.values[0])
    assert len(cubulus.components(apart[1])) == apart[1].max()
    assert sum(map(len, cubulus.components(whole[0, 1:3]))) == (whole[0, 1:3] > 0).sum()


@pytest.mark.parametrize("chunks", [None, {"time": 4, "cell": 999}, {"time": (1, 2, 3)}], ids=str)
@pytest.mark.parametrize("options", [{}, {"per_level": True}, {"levels": (1, 3)}], ids=str)
def test_arrays_give_the_table_of_a_store(data, cub, stored, monkeypatch, chunks, options):
    want = stored(
        *(["--per-level"] * ("per_level" in options)), *(["--levels", "1:3"] * ("levels" in options))
    )
    monkeypatch.setattr(tempfile, "tempdir", "/nowhere")
    monkeypatch.setattr("cubulus._lending.CHUNK_VALUES", 3000)
    data = data.chunk(chunks) if chunks else data
    labels = cubulus.label(data.clc.transpose("cell", ...), cub, 85, **options)
    got = cubulus.measure(labels, grid=cub, fields={"clc": data.clc, "rain": data.rain})
    pd.testing.assert_frame_equal(got, want)
    assert got.attrs == want.attrs


def test_stores_and_arrays_mix(data, cub, stored, tmp_path, out):
    want, fields = stored(), {"clc": tmp_path / "in.zarr", "rain": data.rain}
    for labels in [out, xr.open_zarr(out).labels, xr.open_zarr(out).labels.astype("i8")]:
        pd.testing.assert_frame_equal(cubulus.measure(labels, grid=FIXTURE, fields=fields), want)
    plain = cubulus.measure(
        cubulus.label(data.clc.values, cub, 85), grid=cub, fields={"clc": data.clc.values}
    )
    pd.testing.assert_frame_equal(plain.loc[:, "label":], want.loc[:, "label":"clc_integral"])
    labels = cubulus.label(data.clc, cub, 85)
    some = cubulus.measure(labels.where(labels % 2 == 0, 0), tmp_path / "table", grid=cub, fields=fields)
    pd.testing.assert_frame_equal(some, want[want.label % 2 == 0].reset_index(drop=True))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table"), some)
    with pytest.raises(ValueError, match="overwrite=True"):
        cubulus.measure(labels, tmp_path / "table", grid=cub, fields=fields)


def test_a_variable_in_memory_may_end_in_missing_values(data, cub):
    rain = data.rain.where(data.time < data.time[4])
    table = cubulus.measure(cubulus.label(data.clc, cub, 85), grid=cub, fields={"rain": rain})
    assert table.rain_max.isna().tolist() == (table.step >= 4).tolist() and table.step.max() == 5


def test_lazy_arrays_are_computed_once_and_block_by_block(data, cub, monkeypatch):
    monkeypatch.setattr("cubulus._lending.CHUNK_VALUES", 4 * 5120)
    computed, calls = [], []

    def note(block, block_id=None):
        computed.append(block_id[0])
        return block

    def scheduler(graph, keys, **options):
        calls.append(len(list(dask.core.flatten(keys))))
        return dask.get(graph, keys, **options)

    values = data.clc.chunk(time=1).data.map_blocks(note, meta=np.empty((0, 0, 0), "f4"))
    labels = cubulus.label(data.clc.copy(data=values), cub, 85)
    with dask.config.set(scheduler=scheduler):
        cubulus.measure(labels, grid=cub)
        assert (sorted(computed), calls) == ([0, 1, 2, 3, 4, 5], [1] * 6)
        cubulus.plot(labels, grid=cub, step=2)
        assert computed[6:] == [2]


def test_mistakes_with_arrays(data, grid, cub):
    def fail(block):
        raise ZeroDivisionError

    labels = cubulus.label(data.clc.assign_coords(clat=grid.clat.variable), cub, 85)
    apart = cubulus.label(data.clc.values, cub, 85, per_level=True)
    broken = labels.copy(data=labels.chunk().data.map_blocks(fail, meta=labels.data[:0, :0, :0]))
    for error, words, given, options in [
        (TypeError, "integer labels", labels.where(labels > 1), {}),
        (TypeError, "not the Dataset", labels.to_dataset(), {}),
        (ValueError, "from 0", labels.astype(int) - 1, {}),
        (ValueError, "per_level=True", apart, {}),
        (ValueError, "not the grid", labels, {"grid": make.sphere(4).roll(cell=1, roll_coords=True)}),
        (ValueError, "no values", labels, {"fields": {"rain": data.rain[::2]}}),
        (ZeroDivisionError, None, broken, {}),
    ]:
        with pytest.raises(error, match=words):
            cubulus.measure(given, **{"grid": cub} | options)
    assert cubulus.measure(apart, grid=cub, per_level=True).step.max() == 23
    shuffled = data.rain.assign_coords(clat=grid.clat.variable).sortby("clat")
    for given, fields in [(labels, {"rain": shuffled}), (labels.sortby("clat"), {})]:
        with pytest.warns(cubulus.CubulusWarning, match="clat does not match"):
            cubulus.measure(given, grid=cub, fields=fields)


@pytest.mark.parametrize("view", [{}, {"step": 4, "level": 2}, {"step": 1, "component": 2}], ids=str)
def test_the_picture_of_the_command_line(data, cub, stored, tmp_path, out, view):
    stored()
    run("plot", out, "-o", tmp_path / "want.png", *(f"--{name}={value}" for name, value in view.items()))
    want = (tmp_path / "want.png").read_bytes()
    assert cubulus.plot(out, **view)._repr_png_() == want
    cubulus.plot(cubulus.label(data.clc, cub, 85), grid=cub, **view).save(tmp_path / "got.png")
    assert (tmp_path / "got.png").read_bytes() == want


def test_mistakes_with_pictures(data, cub, tmp_path):
    labels = cubulus.label(data.clc.values[0], cub, 85)
    (tmp_path / "photo.png").write_bytes(b"\x89PNG of someone else")
    for words, call in [
        ("pass it with grid", lambda: cubulus.plot(labels)),
        ("step=1 is out of range", lambda: cubulus.plot(labels, cub, step=1)),
        (f"has {labels.max()} components", lambda: cubulus.plot(labels, cub, component=999)),
        ("overwrite=True", lambda: cubulus.plot(labels, cub).save(tmp_path / "photo.png")),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
