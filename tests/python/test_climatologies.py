"""A step finds its part of a climatology by when it is valid, and a mean by its interval."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecasts import cfgrib, climatology, hours, series
from test_forecasts import counts, here, label, layouts, measured, saved  # noqa: F401

import cubulus

MONTHS, DAYS = np.arange(1, 13), np.arange(1, 367)


def exceeds(data, thresholds, *more, status=0):
    """The counts, and what was said."""
    field = saved(thresholds, name="c")
    said = label(saved(data), "--field", *field, "--overwrite", *more, where="q > c", status=status)
    return said if status else (counts(), "warning" in said)


def means(edges, stamp, name="q", methods="time: mean"):
    """The object holds the number of its interval, from 1."""
    edges = np.asarray(edges, "M8[s]")
    data = series(edges[:-1] + stamp * np.diff(edges), name, np.arange(1, len(edges)))
    data["time_bnds"] = ("time", "bnds"), np.c_[edges[:-1], edges[1:]]
    data.time.attrs["bounds"], data[name].attrs["cell_methods"] = "time_bnds", methods
    data.time.encoding.update(units="hours since 2000-01-01", dtype="f8")
    return data


@layouts
def test_a_forecast_is_compared_at_its_valid_time(layout):
    data, days = layout(cfgrib([0, 24], [0, 24, 48])), climatology("dayofyear", DAYS, 2)
    assert exceeds(data, days)[1] is False
    for labels in [
        xr.open_zarr("l.zarr").labels,
        cubulus.label(data.merge(days), "healpix:2", where="q > c"),
    ]:
        assert ((labels > 0) == (data.q == 25)).all()


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
def test_a_mean_belongs_to_its_interval(stamp):
    data = means(pd.date_range("2021-01-01", periods=4, freq="MS"), stamp)
    assert exceeds(data, climatology("month", MONTHS, 2)) == ([0, 1, 0], False)
    np.testing.assert_array_equal(xr.open_zarr("l.zarr").time_bnds, data.time_bnds)
    monthly = climatology("month", MONTHS, 2).rename(c="q")
    assert measured(saved(monthly, name="c")).q_max.tolist() == [0.5]


def test_values_of_an_instant_belong_to_their_stamp():
    data = means(pd.date_range("2021-01-01", periods=4, freq="MS"), 1, methods="area: mean time: point")
    assert exceeds(data, climatology("month", MONTHS, 2)) == ([1, 0, 0], False)


def test_means_are_matched_by_their_intervals_over_nights():
    parts = [means(hours([0, 24, 48]), 1), means(hours([48, 72]), 1)]
    inputs, field = saved(*parts), saved(means(hours([0, 24, 48, 72, 96]), 0), name="o")
    for night in [inputs[:1], inputs]:
        label(night)
        table = measured(field)
    assert table.q_max.tolist() == [1, 2, 3]
    hourly = saved(means(hours(range(73)), 1, "o"), name="o")
    assert "other intervals" in label(inputs, "--field", *hourly, "--overwrite", where="q < o")


@pytest.mark.parametrize(
    ("dim", "index"), [("month", MONTHS - 1), ("dayofyear", DAYS - 1), ("hour", DAYS[:24])]
)
def test_a_climatology_that_counts_otherwise_is_refused(dim, index):
    assert "the calendar counts from" in exceeds(series(hours([1, 2])), climatology(dim, index, 1), status=2)


def test_days_of_another_name_get_their_remedy():
    assert "`dayofyear`" in exceeds(series(hours([1, 2])), climatology("doy", DAYS, 1), status=2)


@pytest.mark.parametrize(
    ("calendar", "first", "n_days", "is_warned"),
    [
        ("360_day", "2001-12-01", 366, True),
        ("360_day", "2001-12-01", 360, False),
        ("standard", "2001-12-01", 360, True),
        ("noleap", "2001-12-01", 366, True),
        ("standard", "2001-12-01", 365, False),
        ("standard", "2004-12-01", 365, True),
    ],
)
def test_a_climatology_of_another_calendar(calendar, first, n_days, is_warned):
    times = xr.date_range(first, periods=2, calendar=calendar, use_cftime=True)
    assert exceeds(series(times), climatology("dayofyear", DAYS[:n_days], 1))[1] == is_warned


@pytest.mark.parametrize("form", ["float32", "seconds"])
def test_rounded_times_find_their_hour_and_their_partners(form):
    exact = series(hours(range(72)))
    moved = exact.assign_coords(
        time=exact.time + np.random.default_rng(0).integers(-3, 4, 72).astype("m8[s]")
    )
    if form == "float32":
        days = ((exact.time - np.datetime64("1950-01-01")) / np.timedelta64(1, "D")).values.astype("f4")
        moved = exact.assign_coords(time=("time", days, {"units": "days since 1950-01-01"}))
    for dim, index in [("hour", np.arange(24)), ("dayofyear", DAYS)]:
        want = (getattr(exact.time.dt, dim) % 2).values.tolist()
        assert exceeds(moved, climatology(dim, index, index[index % 2 == 1])) == (want, False)
    assert len(measured(saved(exact, name="o"))) == sum(want)


def test_the_last_second_of_each_day_is_no_rounding():
    data = series(hours([24, 48]) - np.timedelta64(1, "s"))
    assert exceeds(data, climatology("dayofyear", DAYS, 1)) == ([1, 0], False)


def along_time(edges, stamp, low, attribute="climatology"):
    edges = pd.DatetimeIndex(edges)
    data = climatology("time", edges[:-1] + stamp * (edges[1:] - edges[:-1]), [])
    data.c[low] = 0.5
    data["spans"] = ("time", "bnds"), np.c_[edges[:-1], edges[1:] + pd.DateOffset(years=12)]
    data.time.attrs[attribute] = "spans"
    for name in ["time", "spans"]:
        data[name].encoding.update(units="hours since 1999-01-01", dtype="f8")
    return data


@pytest.mark.parametrize("attribute", ["climatology", "bounds"])
@pytest.mark.parametrize("stamp", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("edges", "low", "want"),
    [
        (pd.date_range("2000-01-01", periods=13, freq="MS"), 1, [0, 1, 0, 0]),
        (pd.date_range("1999-12-01", periods=5, freq="3MS"), 0, [1, 1, 0, 1]),
        (pd.date_range("2000-01-01", periods=367), 60, [0, 0, 1, 0]),
    ],
    ids=["months", "seasons", "days"],
)
def test_a_climatology_along_time(edges, low, want, stamp, attribute):
    data = series(pd.to_datetime(["2021-01-31", "2021-02-28", "2021-03-01", "2021-12-31"]))
    assert exceeds(data, along_time(edges, stamp, low, attribute)) == (want, False)


def test_a_daily_cycle_along_time_and_one_that_says_nothing():
    cycle = climatology("time", hours(range(-240, -216)), hours(-238))
    assert "has no values" not in (said := exceeds(series(hours([1, 2, 26])), cycle, status=2))
    assert "before the labels begin" in said
    cycle.c.attrs["cell_methods"] = "time: mean within days time: mean over days"
    assert exceeds(series(hours([1, 2, 26])), cycle) == ([0, 1, 1], False)
    unmarked = climatology("time", pd.date_range("2000-01-01", periods=12, freq="MS"), [])
    assert "`month`" in exceeds(series(hours([1, 2])), unmarked, status=2)
