"""GRIB2 as ecCodes writes and reads it."""

import bz2
import json
import random
from datetime import timedelta
from pathlib import Path

import grib
import healpy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grib import START, decoded, message
from support import FIXTURE, assert_same_table, expected, measure, run, stamps, steps, where
from tracking import tables, track

import cubulus

N = 5120


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field(*seed):
    """Whole numbers, which every packing keeps."""
    return np.random.default_rng([7, *seed]).integers(0, 100, N).astype("f4")


def put(path, *messages):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(b"".join(messages))


def cube(hours=(0, 1, 2), members=(None,), levels=(1, 2, 3), name="CLC", day=0):
    """Messages by the paths that they are to have."""
    return {
        f"in/{day}/{name}/{hour}-{member}-{level}": message(
            field(day, hour, member or 0, level),
            name,
            start=START + timedelta(day),
            minutes=60 * hour,
            member=member,
            level=level,
        )
        for hour in hours
        for member in members
        for level in levels
    }


def arrive(messages, but=()):
    for path, encoded in messages.items():
        if not path.endswith(tuple(but)) and not Path(path).exists():
            put(path, encoded)


def values(hours=(0, 1, 2), members=(0,), levels=(1, 2, 3), day=0):
    all_values = [[[field(day, hour, own, level) for level in levels] for own in members] for hour in hours]
    array = xr.DataArray(np.array(all_values), dims=["time", "member", "level", "cell"])
    return array.squeeze("member") if members == (0,) else array


def assert_mask(store, mask, grid):
    got = xr.open_zarr(store).labels
    assert got.dims == mask.dims
    np.testing.assert_array_equal(got, expected(mask, grid, ("level", "cell")))


def counts(store="l.zarr"):
    return xr.open_zarr(store).n_components.values


def label(*more, condition="CLC > 80", inputs="in", output="l.zarr", status=0):
    return where(inputs, output, condition, *more, status=status)


def said(report):
    return " ".join(json.dumps(warning) for warning in report["warnings"])


@pytest.mark.parametrize("packing", ["grid_simple", "grid_ccsds"])
def test_values_are_those_of_eccodes_at_every_width(packing):
    """Each cell is an object of its own, so that the table shows its value."""
    random_values, n_cells = np.random.default_rng(1), 192
    messages = []
    for bits in range(33):
        own = random_values.normal(-20, 300, n_cells) if bits else np.full(n_cells, 273.15)
        own[random_values.random(n_cells) < 0.3 * (bits % 2 == 0)] = np.nan
        keys = {"decimalScaleFactor": bits % 3 - 1} if bits else {}
        options = {"packing": packing, "bits": bits or 16, "order": "nested", "keys": keys}
        messages.append(message(own, "CLCT", minutes=bits, **options))
    put("in.grib2", *messages)
    coords = {"time": pd.date_range(START, periods=33, freq="min")}
    labels = np.tile(np.arange(1, n_cells + 1, dtype="u4"), (33, 1))
    table = cubulus.measure(xr.DataArray(labels, coords, ["time", "cell"]), fields={"CLCT": "in.grib2"})
    np.testing.assert_array_equal(table.CLCT_max, np.concatenate([decoded(one) for one in messages]))


@pytest.mark.parametrize("form", ["one file", "files", "bz2", "folder", "bucket"])
def test_messages_in_any_order_and_any_files_make_one_dataset(grid, server, form):
    messages = list(cube(members=(10, 2), levels=(9, 10, 11)).values())
    random.Random(1).shuffle(messages)
    other_grid = message(field(0)[:768], "CLCT", order="ring")
    parts = [b"".join(messages[at::4]) + other_grid + b"\0\0" for at in range(4)]
    inputs = [f"in/{'deep/' * at}x" for at in range(4)]
    for path, part in zip(inputs, parts, strict=True):
        put(path, bz2.compress(part) if form == "bz2" else part)
    put("in/README", b"This is no GRIB.")
    put("all.grib2", *parts)
    server.upload(Path("in"), "bucket/in")
    inputs = {"one file": "all.grib2", "folder": "in", "bucket": "s3://bucket/in"}.get(form, inputs)
    label("--input-storage", "anonymous=true", inputs=inputs)
    assert_mask("l.zarr", values(members=(2, 10), levels=(9, 10, 11)) > 80, grid)
    got = xr.open_zarr("l.zarr")
    assert got.member.values.tolist() == [2, 10] and got.level.values.tolist() == [9, 10, 11]
    np.testing.assert_array_equal(got.time, pd.date_range(START, periods=3, freq="h"))
    np.testing.assert_array_equal(got.forecast_reference_time + got.lead_time, got.time)


@pytest.mark.parametrize("order", ["ring", "nested"])
def test_healpix_needs_no_grid(order):
    is_north = healpy.pix2ang(8, np.arange(768), nest=order == "nested", lonlat=True)[1] > 60
    put("in.grib2", message(is_north * 100.0, "CLCT", order=order))
    run("label", "in.grib2", "-o", "l.zarr", "--where", "CLCT > 50")
    np.testing.assert_array_equal(xr.open_zarr("l.zarr").labels[0], is_north)
    assert cubulus.measure("l.zarr").lat.item() > 89


def test_info_and_suggestions():
    arrive(cube(members=(1, 2)), but=["2-2-3"])
    put("in/odd", message(field(1), (0, 19, 77)), message(field(1), "T", level=2, level_type=103))
    shown = run("info", "in").stdout
    for words in ["CLC (", "0.6.22", "%", "levels: 1, 2, 3", "members: 1, 2", "2026-03-01 02:00", "1 of 18"]:
        assert words in shown
    assert "param_0_19_77" in shown and "T_2M" in shown
    for typed, meant in [("clc", "CLC"), ("T2M", "T_2M"), ("t2m", "T_2M"), ("ccl", "CLC")]:
        assert f"did you mean `{meant}`" in label(condition=f"{typed} > 1", status=2)


def test_a_name_on_two_kinds_of_level_must_say_which(grid):
    put("in/t", message(field(1), "T", level=5), message(field(2), "T", level=85000, level_type=100))
    assert "T_pressure, T_model" in label(condition="T > 80", status=2)
    label(condition="T_pressure > 80")
    assert_mask("l.zarr", xr.DataArray([[field(2) > 80]], dims=["time", "level", "cell"]), grid)


@pytest.mark.parametrize(
    ("encoded", "words"),
    [
        (lambda: message(field(1), packing="grid_complex"), "complex packing"),
        (lambda: message(field(1), keys={"numberOfGridInReference": 3}), "edges or vertices"),
        (lambda: grib.sample("regular_ll_sfc_grib1"), "GRIB1"),
        (lambda: grib.sample("regular_ll_sfc_grib2"), "latitude-longitude"),
        (lambda: message(field(1)[:4000]), "5120"),
    ],
)
def test_what_is_not_read_is_refused_by_name(encoded, words):
    put("in/x", encoded())
    assert words in label(condition="T_G > 1" if "latitude" in words else "CLC > 1", status=2)
    assert not Path("l.zarr").exists()


def test_the_uuid_is_checked(grid):
    arrive(cube())
    grid.assign_attrs(uuidOfHGrid=grib.UUID.replace("0", "1")).to_netcdf("other.nc")
    grid.assign_attrs(uuidOfHGrid=grib.UUID).to_netcdf("own.nc")
    assert grib.UUID in where("in", "l.zarr", "CLC > 1", grid="other.nc", status=2)
    assert steps(where("in", "l.zarr", "CLC > 1", grid="own.nc")) == (3, 0, 0)


def test_a_copy_does_no_harm_and_two_different_messages_are_named():
    put("in/a", message(field(1)))
    put("in/b", message(field(1)))
    assert steps(label()) == (1, 0, 0)
    # The first has the same headers.
    for other in [field(1)[::-1], field(1) + 1]:
        put("in/b", message(other))
        complaint = label("--overwrite", status=2)
        assert "in/a" in complaint and "in/b" in complaint


@pytest.mark.parametrize("flaw", ["absent", "cut", "cut in its headers", "empty", "zeros", "cut bz2"])
def test_a_step_that_lacks_a_piece_waits(grid, flaw):
    messages = cube(members=(1, 2))
    arrive(messages, but=["1-2-2"])
    path, whole = "in/0/CLC/1-2-2", messages["in/0/CLC/1-2-2"]
    begun = {
        "cut": whole[:-1000],
        "cut in its headers": whole[:50],
        "empty": b"",
        "zeros": whole[:-1000] + bytes(1000),
        "cut bz2": bz2.compress(whole)[:-100],
    }
    if flaw in begun:
        put(path, begun[flaw])
    report = label()
    assert steps(report) == (5, 0, 1) and "member 2, level 2" in said(report)
    assert (counts() < 0).tolist() == [[False, False], [False, True], [False, False]]
    put(path, whole)
    assert steps(label()) == (1, 5, 0)
    assert_mask("l.zarr", values(members=(1, 2)) > 80, grid)


def test_a_piece_that_never_comes_leaves_a_gap():
    arrive(cube(hours=range(4)), but=["1-None-2", "3-None-1"])
    assert steps(label("--input-complete")) == (2, 0, 0)
    assert (counts() < 0).tolist() == [False, True, False, True]
    track("l.zarr", "tracks")
    assert set(tables(Path("tracks"))["objects"].step) == {0, 2}


@pytest.mark.parametrize("seed", range(6))
def test_pieces_that_arrive_in_any_order_give_the_labels_of_all(seed):
    layout = {"hours": (0, 1, 2), "members": (1, 2), "levels": (1, 2)}
    messages = (
        cube(**layout) | cube(**layout, day=1) | cube(**layout, name="QC") | cube(**layout, name="QC", day=1)
    )
    paths, condition = list(messages), "rate(CLC) > 20 and QC > 30" if seed % 2 else "CLC > 60 and QC > 30"
    random.Random(seed).shuffle(paths)
    for end in [12, 20, 32, 40, 45, 48]:
        arrive({path: messages[path] for path in paths[:end]})
        label(condition=condition)
    label(condition=condition, output="whole.zarr")
    xr.testing.assert_equal(xr.open_zarr("l.zarr"), xr.open_zarr("whole.zarr"))
    assert (counts() >= 0).all()


def test_a_variable_never_stands_in_for_another_forecast_or_level():
    arrive(cube(hours=(24,)) | cube(hours=(0,), name="QC", day=1) | cube(hours=(24,), name="QC", levels=(2,)))
    assert steps(label(condition="CLC + QC > 100")) == (0, 0, 1)


def test_a_file_that_cannot_say_what_it_holds_is_named_and_holds_a_rate_back():
    messages = cube(hours=range(5), levels=(1,))
    arrive(messages, but=["2-None-1"])
    put("in/begun.bz2", bz2.compress(messages["in/0/CLC/2-None-1"])[:-100])
    assert "begun.bz2" in said(label(condition="rate(CLC) > 50")) and "begun.bz2" in run("info", "in").stdout
    assert (counts() < 0).tolist() == [False, False, True, False]


def test_a_late_time_that_is_not_whole_holds_up_only_the_rate_after_it():
    messages = cube(hours=range(4))
    arrive(messages, but=[f"{hour}-None-{level}" for hour in [1, 3] for level in [1, 2, 3]])
    label(condition="rate(CLC) > 20")
    arrive(messages, but=["1-None-2"])
    label(condition="rate(CLC) > 20")
    assert (counts() < 0).tolist() == [False, True, True, False]


@pytest.mark.parametrize("flags", [[], ["--input-complete"]])
@pytest.mark.parametrize("layout", [{"levels": (1,), "members": (None, 1)}, {"members": (None,)}])
def test_one_level_or_member_does_not_stand_for_the_others(flags, layout):
    arrive(cube(members=(None, 1)) | cube(name="QC", **layout))
    label(*flags, condition="CLC > 50 and QC > 50")
    assert (counts() >= 0).tolist() == [["levels" not in layout, False]] * 3


def test_an_archive_that_rolls_keeps_its_labels():
    arrive(cube() | cube(day=1))
    label()
    before = xr.open_zarr("l.zarr").load()
    for path in [*Path("in/0/CLC").iterdir(), *Path("in/1/CLC").glob("*-3")]:
        path.unlink()
    arrive(cube(day=2), but=["-3"])
    assert steps(label()) == (0, 6, 3)
    arrive(cube(day=2))
    assert steps(label()) == (3, 6, 0)
    unchanged = stamps(Path("l.zarr"))
    assert label()["bytes_read"] == 0 and stamps(Path("l.zarr")) == unchanged
    xr.testing.assert_equal(xr.open_zarr("l.zarr").isel(time=slice(6)), before)
    # Room for either would cost the labels of the first day.
    for late, words in [
        (cube(hours=(5,)), "whose input is gone"),
        (cube(day=2, levels=(4,)), "step 0 could not"),
    ]:
        arrive(late)
        assert words in (complaint := label(status=2)) and "--overwrite" not in complaint
        assert stamps(Path("l.zarr")) == unchanged
        for path in late:
            Path(path).unlink()


def test_more_levels_never_replace_a_store_of_other_settings():
    arrive(cube(levels=(1, 2)))
    label()
    arrive(cube())
    assert "where" in label(condition="CLC > 50", status=2)
    assert "made anew" in said(label())


def test_an_old_message_that_is_replaced_is_read_again():
    arrive(cube(hours=range(8), levels=(1,)))
    label()
    put("in/0/CLC/1-None-1", message(np.zeros(N), minutes=60, level=1))
    assert label()["steps_redone"] == 1 and counts()[1] == 0


def test_each_forecast_is_a_series():
    for day in [0, 1]:
        start = START + timedelta(day)
        put(f"in/{day}", *[message(np.full(N, 90), start=start, minutes=1440 * lead) for lead in range(3)])
    label()
    track("l.zarr", "tracks")
    assert tables(Path("tracks"))["objects"].track.tolist() == [1, 1, 1, 2, 2, 2]


def test_half_levels(grid):
    arrive(cube(levels=(2, 3)) | cube(name="W", levels=(2, 3, 4)), but=["W/2-None-4"])
    put("hhl/all", *[message(np.full(N, 1000.0 * (6 - half)), "HHL", level=half) for half in range(1, 7)])
    assert "full(" in label(condition="CLC > 50 and W > 50", status=2)
    assert steps(label(condition="CLC > 50 and full(W) > 50")) == (2, 0, 1)
    arrive(cube(name="W", levels=(2, 3, 4)))
    label(condition="CLC > 50 and full(W) > 50")
    mask = (values(levels=(2, 3)) > 50) & (values(levels=(2, 3)) + values(levels=(3, 4)) > 100)
    assert_mask("l.zarr", mask, grid)
    measure("l.zarr", "table", "--field", "in", "hhl", "--var", "full(W)", "--heights", "HHL")
    table = pd.read_parquet("table")
    assert len(table) == counts().sum() and table["full(W)_min"].min() > 50
    np.testing.assert_array_equal(table.top, 4000 - 1000 * table.level_min)
    np.testing.assert_array_equal(table.base, 3000 - 1000 * table.level_max)


def test_half_levels_with_a_hole_wait():
    arrive(cube(name="W", levels=(1, 2, 4, 5)))
    assert steps(label(condition="full(W) > 50")) == (0, 0, 3)
    arrive(cube(name="W", levels=(3,)))
    assert steps(label(condition="full(W) > 50")) == (3, 0, 0)
    assert xr.open_zarr("l.zarr").level.values.tolist() == [1, 2, 3, 4]


def test_measure_waits_for_its_pieces():
    arrive(cube() | cube(name="QC"), but=["QC/1-None-3"])
    label()
    variable = ["--field", "in", "--var", "QC"]
    assert steps(measure("l.zarr", "table", *variable)) == (2, 0, 1)
    arrive(cube(name="QC"))
    assert steps(measure("l.zarr", "table", *variable)) == (1, 2, 0)
    measure("l.zarr", "whole", *variable)
    assert_same_table("table", "whole")


def test_python_and_dask(grid, client):
    arrive(cube(hours=range(6)), but=["4-None-2"])
    options = {"where": "CLC > 80", "grid": FIXTURE, "client": client}
    assert cubulus.label_store("in", "l.zarr", **options).steps_pending == 1
    arrive(cube(hours=range(6)))
    assert cubulus.label_store("in", "l.zarr", **options).steps_done == 1
    assert_mask("l.zarr", values(hours=range(6)) > 80, grid)
    assert cubulus.measure("l.zarr", fields={"CLC": "in"}, client=client).CLC_min.min() == 81


@pytest.mark.parametrize(
    "codec",
    [
        {"compressor": {"id": "gribscan.rawgrib"}, "filters": None, "fill_value": 9999},
        {"compressor": None, "filters": [{"id": "grib", "var": "t", "dtype": "float64"}], "fill_value": None},
    ],
    ids=["gribscan", "kerchunk"],
)
def test_reference_sets(codec):
    is_north = healpy.pix2ang(8, np.arange(768), lonlat=True)[1] > 60
    messages = [message(np.where(is_north, own, np.nan), order="ring") for own in [1.0, 9999.0]]
    put("in.grib2", *messages)
    array = {"zarr_format": 2, "shape": [2, 768], "chunks": [1, 768], "dtype": "<f8", "order": "C"} | codec
    references = {
        ".zgroup": json.dumps({"zarr_format": 2}),
        "t/.zarray": json.dumps(array),
        "t/.zattrs": json.dumps({"_ARRAY_DIMENSIONS": ["time", "value"]}),
        "t/0.0": ["in.grib2", 0, len(messages[0])],
        "t/1.0": ["in.grib2", len(messages[0]), len(messages[1])],
    }
    Path("in.json").write_text(json.dumps({"version": 1, "refs": references}))
    run("label", "in.json", "-o", "l.zarr", "--where", "t > 0")
    np.testing.assert_array_equal(xr.open_zarr("l.zarr").labels, [is_north] * 2)
    assert cubulus.measure("l.zarr").lat.min() > 89
