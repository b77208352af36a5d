"""Conditions on variables from several places, with their own chunks, levels and times."""

import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import FIXTURE, assert_labels, expected, measure, run, stamps, steps, where
from writers import FORMS, Simulation, files

import cubulus

UPDRAFTS = "clc + 10 * rain > 85 and full(w) > 0 and not land"


@pytest.fixture
def model(data):
    random, halves = np.random.default_rng(3), np.arange(1.0, 6)
    w = random.normal(0.5, 1, (6, 5, 5120)).astype("f4")
    heights = (5 - halves[:, None]) * 1000 + random.uniform(0, 300, (5, 5120))
    return data.assign_coords(height_2=halves).assign(
        w=(("time", "height_2", "cell"), w),
        z_ifc=(("height_2", "cell"), heights, {"units": "m"}),
        land=("cell", np.arange(5120) % 700 < 100),
    )


def full(half):
    above, below = (half.isel(height_2=part).drop_vars("height_2") for part in [slice(-1), slice(1, None)])
    return ((above + below) / 2).rename(height_2="height").assign_coords(height=np.arange(1.0, 5))


def updrafts(model):
    return (model.clc + 10 * model.rain > 85) & (full(model.w) > 0) & ~model.land


@pytest.mark.parametrize("per_level", [False, True])
@pytest.mark.parametrize(
    "chunks",
    [
        {"clc": (1, 1, 5120), "w": (1, 1, 5120), "rain": (1, 5120)},
        {"clc": (2, 3, 1000), "w": (3, 2, 1500), "rain": (4, 700)},
        {"clc": (1, 4, 512), "w": (6, 4, 5120), "rain": (1, 5120)},
    ],
)
def test_each_chunk_of_each_variable_is_read_once(model, grid, out, server, tmp_path, chunks, per_level):
    model.to_zarr(tmp_path / "in.zarr", encoding={name: {"chunks": own} for name, own in chunks.items()})
    server.upload(tmp_path / "in.zarr", "in/run.zarr")
    more = ["--input-complete", *["--per-level"] * per_level]
    where(f"{server.url}/in/run.zarr", out, UPDRAFTS, *more)
    assert_labels(out, updrafts(model), grid, ["cell"] if per_level else ["height", "cell"])
    for name in ["clc", "w", "rain", "land"]:
        assert set(Counter(server.requests("GET", f"/{name}/c/")).values()) == {1}, name
    # What a step was read from is worked out in two ways, which must agree.
    assert where(f"{server.url}/in/run.zarr", out, UPDRAFTS, "--recheck", *more)["steps_reread"] == 0


def test_fields_in_any_format_and_order(model, grid, out, tmp_path):
    inputs = files(model[["rain", "land"]], tmp_path, (0, 2), (2, 6))
    model[["clc"]].transpose("cell", ...).to_zarr(tmp_path / "clc.zarr", zarr_format=2)
    (tmp_path / "w").mkdir()
    halves = files(model[["w"]].rename(cell="ncells"), tmp_path / "w", (3, 6), (0, 3))
    where(inputs, out, UPDRAFTS, "--field", *halves, "--field", tmp_path / "clc.zarr", "--levels", "1:3")
    assert_labels(out, updrafts(model).isel(height=slice(1, 3)).transpose("cell", ...), grid)


@pytest.mark.parametrize("per_level", [False, True])
@pytest.mark.parametrize("metres", [False, True])
def test_half_levels_alone_give_the_levels_between_them(model, grid, out, tmp_path, per_level, metres):
    given = model[["w"]].assign_coords(height_2=[900.0, 500, 200, 50, 0]) if metres else model[["w"]]
    given.chunk(time=1, height_2=2).to_zarr(tmp_path / "in.zarr")
    where(tmp_path / "in.zarr", out, "full(w) > 1", "--levels", "1:", *["--per-level"] * per_level)
    want = (full(model.w) > 1).rename(height="height_2").isel(height_2=slice(1, None))
    want = want.assign_coords(height_2=[350, 125, 25]) if metres else want
    got = assert_labels(out, want, grid, ["cell"] if per_level else ["height_2", "cell"])
    lazy = cubulus.label(
        given.chunk(height_2=2), grid, where="full(w) > 1", levels=(1, None), per_level=per_level
    )
    xr.testing.assert_equal(lazy, got.labels.drop_vars(["clon", "clat"]))


@pytest.mark.parametrize("name", ["z", "full(z_ifc)"])
@pytest.mark.parametrize("more", [[], ["--per-level"], ["--levels", "1:3"]])
def test_one_variable_has_the_times_and_another_the_levels(model, grid, out, tmp_path, name, more):
    data = model.assign(top=50 * model.clc.isel(height=0, drop=True), z=full(model.z_ifc))
    data[["z", "z_ifc"]].to_netcdf(tmp_path / "const.nc")
    inputs = files(data[["top"]], tmp_path, (0, 2), (2, 6))
    where(inputs, out, f"{name} < top", "--field", tmp_path / "const.nc", *more)
    mask = (data.z < data.top).transpose("time", "height", "cell")
    mask = mask[:, 1:3] if "--levels" in more else mask
    want = expected(mask, grid, ("cell",) if "--per-level" in more else ("height", "cell"))
    np.testing.assert_array_equal(xr.open_zarr(out).labels, want)
    options = {"per_level": "--per-level" in more, "levels": (1, 3) if "--levels" in more else None}
    for form in [data, data.chunk(time=2)]:
        got = cubulus.label(form, grid, where=f"{name} < top", **options)
        np.testing.assert_array_equal(got, want)
    for labels in [got, xr.open_zarr(out).labels]:
        assert labels[labels.dims[1]].values.tolist() == want.height.values.tolist()


@pytest.mark.parametrize("extra", [{"height_3": [2.0]}, {"member": [1, 2]}])
@pytest.mark.parametrize("condition", ["clc > top", "top < clc", "top < z"])
def test_levels_are_lent_to_a_field_at_two_metres_or_with_members(
    model, grid, out, tmp_path, extra, condition
):
    top = (model.rain + 80).expand_dims(extra, axis=1)
    data = model[["clc"]].assign(top=top, z=model.clc[0].drop_vars("time"))
    data.to_zarr(tmp_path / "in.zarr")
    where(tmp_path / "in.zarr", out, condition)
    want = expected(top.squeeze(drop=True) < data["z" if "z" in condition else "clc"], grid)
    for got in [xr.open_zarr(out).labels, cubulus.label(data, grid, where=condition)]:
        np.testing.assert_array_equal(got.transpose(*want.dims), want)


def test_files_must_agree_in_what_has_no_time(model, grid, out, tmp_path):
    paths = [tmp_path / f"{at}.nc" for at in range(3)]
    for odd in [1, 2, None]:
        for at, path in enumerate(paths):
            own = model[["clc"]].isel(time=[2 * at, 2 * at + 1])
            own.assign(limit=model.land + 80.0 + (at == odd)).to_netcdf(path)
        said = where(paths, out, "clc > limit", "--overwrite", status=2 if odd else 0)
        assert odd is None or f"differs between {paths[0]} and {paths[odd]}" in said
    assert_labels(out, model.clc > model.land + 80, grid)


def test_steps_wait_for_their_part_of_a_climatology(data, grid, out, tmp_path):
    data = data.assign_coords(time=pd.date_range("2020-01-01", periods=6))
    data.to_zarr(tmp_path / "in.zarr")
    p95 = xr.DataArray(np.full((6, 5120), 85.0), {"dayofyear": range(1, 7)}, ["dayofyear", "cell"], "p95")
    for days, want in [(4, (4, 0, 2)), (6, (2, 4, 0))]:
        p95.where(p95.dayofyear <= days).chunk(dayofyear=1).to_zarr(tmp_path / "clim.zarr", mode="w")
        assert steps(where(tmp_path / "in.zarr", out, "clc > p95", "--field", tmp_path / "clim.zarr")) == want
    assert_labels(out, data.clc > 85, grid)


def test_positions(data, grid, out):
    data, (lon, lat) = xr.open_zarr(FIXTURE), np.degrees([grid.clon, grid.clat])
    where(FIXTURE, out, "clc > 60 and abs(lat) < 60.1 and -100.3 < lon < 20.1")
    assert_labels(out, (data.clc > 60) & (abs(lat) < 60.1) & (lon > -100.3) & (lon < 20.1), grid)
    with pytest.warns(cubulus.CubulusWarning, match="subtract 360"):
        cubulus.label(data, grid, where="clc > 60 and not 170 < lon < 240")
    with pytest.raises(ValueError, match="no longitudes"):
        cubulus.label(
            data,
            cubulus.cubulate(xr.Dataset({"vertex_of_cell": grid.vertex_of_cell.variable})),
            where="clc > lat",
        )


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("parts", [["dayofyear"], ["month"], ["hour"], ["month", "hour"]])
def test_a_climatology_is_picked_by_the_date(data, grid, out, tmp_path, calendar, parts):
    times = xr.date_range("2020-02-27T21", periods=6, freq="31h", calendar=calendar)
    data = data.isel(height=0, drop=True).assign_coords(time=times)
    known = {"dayofyear": np.arange(70, 50, -1), "month": np.arange(1, 13), "hour": np.arange(24)}
    coords = {part: known[part] for part in parts}
    shape = [*map(len, coords.values()), 5120]
    p95 = xr.DataArray(np.random.default_rng(0).uniform(50, 100, shape), coords, [*parts, "cell"], "p95")
    p95.to_netcdf(tmp_path / "clim.nc")
    data.to_zarr(tmp_path / "in.zarr")
    where(tmp_path / "in.zarr", out, "p95 < clc", "--field", tmp_path / "clim.nc")
    want = data.clc > p95.sel({part: getattr(data.time.dt, part) for part in parts}).drop_vars(parts)
    got = assert_labels(out, want, grid)
    for form in [data.assign(p95=p95), data.assign(p95=p95).chunk(time=2)]:
        np.testing.assert_array_equal(cubulus.label(form, grid, where="p95 < clc"), got.labels)


def test_what_does_not_match_is_refused(model, out, tmp_path):
    model.to_zarr(tmp_path / "in.zarr")

    def refusal(condition, other=None):
        more = [] if other is None else ["--field", tmp_path / "other.nc"]
        if other is not None:
            other.rename("x").to_netcdf(tmp_path / "other.nc")
        said = where(tmp_path / "in.zarr", out, condition, *more, status=2)
        assert not out.exists()
        return said

    assert "use full(w)" in refusal("clc > w")
    assert "half levels" in refusal("full(rain) > 1")
    assert "half levels" in refusal("clc > full(x)", model.clc)
    assert "do not enclose" in refusal("clc > full(x)", model.w.isel(height_2=slice(None, None, -1)))
    assert "3 levels" in refusal("clc > x", model.clc.isel(height=slice(3)))
    assert "no values for" in refusal("clc > x", model.clc.assign_coords(height=[5, 6, 7, 8]))
    assert "same times" in refusal("clc > x", model.rain.isel(time=[0, 1, 3]))
    assert "same times" in refusal("clc > x", model.rain.isel(time=[2, 3]))
    assert "`dayofyear` 20" in refusal(
        "clc > x", model.rain.rename(time="dayofyear").assign_coords(dayofyear=range(1, 7))
    )
    assert "month 7 alone" in refusal("clc > x", model.rain[0].drop_vars("time").assign_coords(month=7))
    assert "give it the cell dimension" in refusal("clc > height")
    assert "`clc` has levels" in where(tmp_path / "in.zarr", out, "rain > 1", "--core", "clc > 1", status=2)
    assert "`clc` is both in" in where(tmp_path / "in.zarr", out, "clc > 1", "--field", FIXTURE, status=2)
    assert "cannot be used with" in where(FIXTURE, out, "clc > 1", "--var", "clc", status=2)


@pytest.mark.parametrize("form", FORMS)
def test_a_step_is_done_when_all_its_variables_are_there(data, grid, out, tmp_path, form):
    data["rain"] = data.rain + 0.5
    run_, rule = Simulation(data, tmp_path / "in", form), "clc > 60 and rain > 0.5"
    run_.write(np.s_[:5])
    run_.write(np.s_[:2], "rain")
    run_.write(np.s_[2, :2560], "rain")
    where(run_.path, out, rule)
    if form in ["zarr", "zarr in shards"]:
        assert (xr.open_zarr(out).n_components >= 0).values.tolist() == [True] * 3 + [False] * 3
    for name in ["clc", "rain"]:
        run_.write(np.s_[:], name)
    where(run_.path, out, rule)
    assert_labels(out, (data.clc > 60) & (data.rain > 0.5), grid)
    where(run_.path, out, rule)
    before = stamps(out)
    assert where(run_.path, out, rule)["bytes_read"] == 0 and stamps(out) == before


def test_a_field_may_lag_and_roll(data, grid, out, tmp_path):
    data[["clc"]].to_zarr(tmp_path / "in.zarr")
    rain = files(data[["rain"]], tmp_path, (0, 2), (2, 4), (4, 6))
    first = where(tmp_path / "in.zarr", out, "clc > 60 and rain > 0", "--field", *rain[:2])
    assert steps(first) == (4, 0, 2) and "`rain` is not written that far" in first["warnings"][0]
    assert steps(where(tmp_path / "in.zarr", out, "clc>60&rain>0", "--field", rain[2])) == (2, 4, 0)
    assert_labels(out, (data.clc > 60) & (data.rain > 0), grid)
    said = where(tmp_path / "in.zarr", out, "clc > 60 and rain > 1", "--field", rain[2], status=2)
    assert 'where is "clc > 60 and rain > 0" there' in said and "--overwrite" not in said
    assert "where: clc > 60 and rain > 0" in run("info", out).stdout


def test_a_changed_variable_is_read_again(model, grid, out, tmp_path):
    model.chunk(time=1, height_2=1).to_zarr(tmp_path / "in.zarr")
    where(tmp_path / "in.zarr", out, UPDRAFTS)
    model.w[5, 4] = zarr.open_array(tmp_path / "in.zarr/w")[5, 4] = -9
    assert where(tmp_path / "in.zarr", out, UPDRAFTS)["steps_redone"] == 1
    assert_labels(out, updrafts(model), grid)
    # What never changes is no sign that a step's own chunks are there.
    for name in ["clc", "w", "rain"]:
        shutil.rmtree(tmp_path / f"in.zarr/{name}/c/5")
    assert "labels are kept" in where(tmp_path / "in.zarr", out, UPDRAFTS)["warnings"][0]


def test_python_lazily_and_on_a_cluster(model, grid, out, client, tmp_path):
    want = expected(updrafts(model), grid)
    lazy = cubulus.label(model.chunk(time=2, height=1, height_2=3), grid, where=UPDRAFTS.replace(" > ", ">"))
    assert lazy.chunks == ((2, 2, 2), (4,), (5120,)) and lazy.attrs["where"] == UPDRAFTS
    xr.testing.assert_equal(lazy, want)
    xr.testing.assert_equal(cubulus.label(model, grid, where=UPDRAFTS), want)
    assert cubulus.plot(lazy, grid).png.startswith(b"\x89PNG")
    model.drop_vars("land").chunk(time=1).to_zarr(tmp_path / "in.zarr")
    model.land.to_netcdf(tmp_path / "land.nc")
    cubulus.label_store(
        tmp_path / "in.zarr", out, where=UPDRAFTS, fields=[tmp_path / "land.nc"], grid=FIXTURE, client=client
    )
    np.testing.assert_array_equal(xr.open_zarr(out).labels, want)
    with pytest.raises(ValueError, match=r"position 1, there is no variable `qc`(.|\n)*clc, height"):
        cubulus.label(model, grid, where="qc > 1")
    with pytest.raises(TypeError, match="not Dataset"):
        cubulus.label_store(FIXTURE, out, where=UPDRAFTS, fields=[model])
    with pytest.raises(ValueError, match="in place of"):
        cubulus.label(model, grid, 85, where="clc > 1")


@pytest.mark.parametrize("more", [[], ["--per-level"], ["--levels", "1:3"]])
def test_half_levels_and_heights_in_measure(model, grid, out, tmp_path, more):
    inputs = files(model, tmp_path, (0, 3), (3, 6))
    where(inputs, out, UPDRAFTS, *more)
    measure(out, tmp_path / "table", "--field", *inputs, "--var", "full(w)", "--heights", "z_ifc")
    table, labels = (
        pd.read_parquet(tmp_path / "table"),
        xr.open_zarr(out).labels.load().reset_coords(drop=True),
    )
    top, base = (model.z_ifc.values[part] for part in [np.s_[:-1], np.s_[1:]])
    cells = xr.Dataset(
        {
            "w": full(model.w),
            "top": (("height", "cell"), top),
            "base": (("height", "cell"), base),
            "area": grid.cell_area.variable,
        }
    ).sel(height=labels.height)
    cells = (
        cells.assign(label=labels, volume=(cells.top - cells.base) * cells.area)
        .to_dataframe()
        .query("label > 0")
    )
    groups = cells.groupby(["time", *["height"] * ("--per-level" in more), "label"])
    want = groups.agg({"w": "max", "volume": "sum", "base": "min", "top": "max"})
    np.testing.assert_allclose(table[["full(w)_max", "volume", "base", "top"]], want, rtol=1e-12)
    in_km = (model.z_ifc / 1000).assign_attrs(units="km")
    for source in [
        out,
        cubulus.label(
            model,
            grid,
            where=UPDRAFTS,
            per_level="--per-level" in more,
            levels=(1, 3) if "1:3" in more else None,
        ),
    ]:
        got = cubulus.measure(source, grid=grid, fields={"full(w)": model.w}, heights=in_km)
        pd.testing.assert_frame_equal(got, table)
    assert got.attrs["units"]["volume"] == "m3"
    said = run(
        "measure", out, "-o", tmp_path / "other", "--field", *inputs, "--heights", "clc", status=2
    ).stderr
    assert "half levels" in said
