"""`rate(x)`, against differences that NumPy takes."""

import shutil
from collections import Counter
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecasts import cfgrib, hours
from grib import START, message
from support import FIXTURE, assert_labels, assert_same_table, expected, measure, run, steps, where

import cubulus

HOURS = np.array([0, 1, 3, 4, 4.5, 5, 8, 9])
RAINING = "rate(total) > 8"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rain():
    fallen = np.random.default_rng(3).uniform(0, 10, (8, 5120)) * np.diff(HOURS, prepend=0)[:, None]
    total = fallen.cumsum(0).astype("f4")
    total[3, :100] = np.nan
    times = hours(0) + pd.to_timedelta(HOURS, "h")
    return xr.Dataset({"total": (("time", "cell"), total, {"units": "mm"})}, {"time": times})


def rate(array):
    interval = (array.time.diff("time") / np.timedelta64(1, "h")).astype("f4")
    return (array.diff("time") / interval).reindex(time=array.time)


def files(data, times=range(8)):
    for time in times:
        if not Path(f"{time}.nc").exists():
            data.isel(time=[time]).to_netcdf(f"{time}.nc")
    return [f"{time}.nc" for time in times]


def counts(store="l.zarr"):
    return xr.open_zarr(store).n_components.values.ravel().tolist()


@pytest.mark.parametrize("chunks", [(1, 5120), (3, 2000), (8, 700)])
def test_each_chunk_is_read_once(rain, grid, server, chunks):
    rain.to_zarr("in.zarr", encoding={"total": {"chunks": chunks}})
    server.upload(Path("in.zarr"), "bucket/in.zarr")
    report = where("s3://bucket/in.zarr", "l.zarr", RAINING, "--input-storage", "anonymous=true")
    assert_labels("l.zarr", rate(rain.total) > 8, grid)
    assert counts()[0] == 0 and report["warnings"] == []
    assert set(Counter(server.requests("GET", "total/c")).values()) == {1}


@pytest.mark.parametrize(
    ("condition", "numpy"),
    [
        ("not rate(total) < 8", lambda data: rate(data.total) >= 8),
        ("total > 20 and rate(total * land) > 4", lambda d: (d.total > 20) & (rate(d.total * d.land) > 4)),
        ("rate(count) < -100", lambda data: rate(data["count"].astype(float)) < -100),
        ("rate(full(w)) > 6", lambda d: rate((d.w[:, :-1] + d.w[:, 1:]) / 2) > 6),
        ("full(rate(w)) > 6", lambda d: (rate(d.w)[:, :-1] + rate(d.w)[:, 1:]) / 2 > 6),
    ],
)
def test_in_any_expression_and_in_memory(rain, grid, condition, numpy):
    random = np.random.default_rng(1)
    rain["land"] = "cell", random.random(5120).astype("f4")
    rain["count"] = ("time", "cell"), random.integers(0, 255, (8, 5120), "u1")
    rain["w"] = ("time", "height", "cell"), random.uniform(0, 20, (8, 3, 5120)).astype("f4")
    rain.to_netcdf("in.nc")
    where("in.nc", "l.zarr", condition)
    want = assert_labels("l.zarr", numpy(rain), grid).labels
    assert want.max() > 10
    for data in [rain, rain.chunk(time=3)]:
        np.testing.assert_array_equal(cubulus.label(data, grid, where=condition), want)


def test_nights_steps_and_dask_give_the_same(rain, grid, client):
    # Each file is packed in its own way.
    rain["total"] = rain.total.round()
    for time in range(8):
        packing = {"dtype": "i2", "scale_factor": 0.5**time, "_FillValue": -1}
        rain.isel(time=[time]).to_netcdf(f"{time}.nc", encoding={"total": packing})
    for night in [range(2), range(1, 5), range(4, 8)]:
        where(files(rain, night), "nights.zarr", RAINING)
    for chosen in ["5:", "2:5", ":2"]:
        where(files(rain), "steps.zarr", RAINING, "--steps", chosen)
    cubulus.label_store(files(rain), "dask.zarr", where=RAINING, grid=FIXTURE, client=client)
    for store in ["nights.zarr", "steps.zarr", "dask.zarr"]:
        assert_labels(store, rate(rain.total.astype(float)) > 8, grid)


@pytest.mark.parametrize(("time", "flags"), [(5, []), (1, ["--recheck"]), (1, ["--redo", "1:2"])])
def test_a_step_is_read_again_if_the_one_before_changed(rain, grid, time, flags):
    where(files(rain), "l.zarr", RAINING)
    rain.total[time] += 0.5
    Path(f"{time}.nc").unlink()
    assert where(files(rain), "l.zarr", RAINING, *flags)["steps_done"] == 2
    assert_labels("l.zarr", rate(rain.total) > 8, grid)


def test_a_step_whose_time_before_is_gone_is_a_gap_or_stays(rain):
    where(files(rain), "whole.zarr", RAINING)
    where(files(rain, range(4)), "l.zarr", RAINING)
    report = where(files(rain, range(4, 8)), "l.zarr", RAINING)
    assert steps(report) == (3, 4, 0) and "the time before" in str(report["warnings"])
    want = counts("whole.zarr")
    assert counts() == want[:4] + [-1] + want[5:]
    where(files(rain, range(6, 8)), "l.zarr", RAINING, "--recheck")
    assert counts() == want[:4] + [-1] + want[5:]
    where(files(rain), "l.zarr", RAINING)
    assert counts() == want


def test_labels_stay_when_earlier_chunks_or_files_of_a_field_go(rain):
    rain.to_zarr("in.zarr", encoding={"total": {"chunks": (1, 5120)}})
    where("in.zarr", "l.zarr", RAINING)
    want = counts()
    shutil.rmtree("in.zarr/total/c/5")
    where("in.zarr", "l.zarr", RAINING, "--recheck")
    assert counts() == want

    rain.rename(total="tb").isel(time=slice(1, None)).to_netcdf("tb.nc")
    condition = ["tb > 0 and rate(total) > 8", "--recheck", "--field"]
    where("tb.nc", "other.zarr", *condition, *files(rain))
    where("tb.nc", "other.zarr", *condition, *files(rain, range(1, 8)))
    assert counts("other.zarr") == want[1:]


@pytest.mark.parametrize("layout", ["dimensions", "files"])
def test_it_never_reaches_into_another_member_or_forecast(layout):
    if layout == "files":
        inputs = [cfgrib(start, lead, [0, 1]) for start in [0, 24] for lead in [0, 6, 12]]
    else:
        inputs = [cfgrib([0, 24], [0, 6, 12], [0, 1])]
    for number, data in enumerate(inputs):
        data.to_netcdf(f"{number}.nc")
    run("label", *Path().glob("*.nc"), "-o", "l.zarr", "--where", "rate(q) == 1")
    found = xr.open_zarr("l.zarr").load()
    assert (
        found.n_components.size == 12 and (found.n_components == (found.step > np.timedelta64(0, "h"))).all()
    )


def test_a_new_forecast_begins_anew_when_the_old_is_gone():
    def forecast(day, leads):
        for lead in leads:
            total = message(np.full(5120, 2.0 * lead), "TOT_PREC", start=START + timedelta(day), minutes=lead)
            Path(f"{day}-{lead}.grib2").write_bytes(total)
        return [f"{day}-{lead}.grib2" for lead in leads]

    where(forecast(0, [0, 15]), "l.zarr", "rate(TOT_PREC) == 120")
    assert where(forecast(1, [0, 15]), "l.zarr", "rate(TOT_PREC) == 120")["warnings"] == []
    where(forecast(1, [30, 45]), "l.zarr", "rate(TOT_PREC) == 120")
    assert counts() == [0, 1, 0, 1, -1, 1]


def test_measure(rain, grid):
    where(files(rain), "l.zarr", "total > 8")
    measure("l.zarr", "whole", "--field", *files(rain), "--var", "rate(total)", "--var", "total")
    for night in [range(3), range(2, 8)]:
        measure("l.zarr", "table", "--field", *files(rain, night), "--var", "rate(total)", "--var", "total")
    assert_same_table("table", "whole")
    table = cubulus.measure("l.zarr", fields={"rate(total)": rain.total})
    assert table.attrs["units"]["rate(total)_max"] == "mm h-1"
    cells = xr.Dataset({"label": expected(rain.total > 8, grid), "rate": rate(rain.total)}).to_dataframe()
    want = cells[cells.label > 0].groupby(["time", "label"]).rate.max()
    np.testing.assert_array_equal(table["rate(total)_max"], want)
    np.testing.assert_array_equal(pd.read_parquet("whole")["rate(total)_max"], want)


@pytest.mark.parametrize(
    ("change", "condition", "words"),
    [
        (lambda data: data, "rate(rate(total)) > 1", "inside `rate`"),
        (lambda data: data, "total > rate(lat)", "needs a variable with times"),
        (lambda data: data.isel(time=0), RAINING, "needs a variable with times"),
        (lambda data: data.drop_vars("time"), RAINING, "has no dates"),
        (lambda data: data.isel(time=[2, 1, 0]), RAINING, "times that rise"),
    ],
)
def test_refusals(rain, change, condition, words):
    change(rain).to_netcdf("in.nc")
    assert words in where("in.nc", "l.zarr", condition, status=2)
    assert not Path("l.zarr").exists()
