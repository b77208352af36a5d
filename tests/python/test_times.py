"""Times mean what they mean to cftime and xarray, however their units are spelled."""

import random

import cftime
import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import label, measure, report, run, steps

CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


@pytest.fixture
def tiny(tmp_path):
    """Writes a file on 20 cells with these times, and its grid."""

    def write(name, times, units="hours since 2000-01-01", **attrs):
        values = np.random.default_rng(len(times)).uniform(0, 100, (len(times), 20))
        values[:, 0] = 100
        data = make.sphere(0).assign(clc=(("time", "cell"), values))
        data.assign_coords(time=("time", times, {"units": units, **attrs})).to_netcdf(tmp_path / name)
        return tmp_path / name

    return write


def spelled(choose, date, zone):
    """A reference date in a random spelling, and in the one that cftime reads."""
    y, m, d, h, mi, s = date.year, date.month, date.day, date.hour, date.minute, date.second
    dates = [f"{y}-{m}-{d}", f"{y:04}-{m:02}-{d:02}"]
    if y > 999:
        month = pd.Timestamp(2000, m, 1).month_name()
        dates += [f"{y}{m:02}{d:02}", f"{y}/{m}/{d}", f"{y}.{m:02}.{d:02}", f"{d} {month[:3]} {y}"]
    day = choose(dates)
    clock = choose([f"{h}:{mi}:{s}", f"{h:02}:{mi:02}:{s:02}.000", f"{h:02}{mi:02}{s:02}"])
    between = " " if " " in day else choose([" ", "T", "_", "  "])
    sign, (hours, minutes) = "+-"[zone < 0], divmod(abs(zone), 60)
    zones = [
        f" {sign}{hours}:{minutes:02}",
        f"{sign}{hours:02}:{minutes:02}",
        f" {sign}{hours:02}{minutes:02}",
    ]
    zones += ["", "Z", " UTC", " GMT", " 0:00"] if zone == 0 else []
    plain = f"{y}-{m:02}-{d:02} {h:02}:{mi:02}:{s:02} {sign}{hours:02}:{minutes:02}"
    return day + between + clock + choose(zones), plain


@pytest.mark.filterwarnings("ignore::cftime.CFWarning")
@pytest.mark.parametrize("calendar", CALENDARS)
def test_reference_dates_against_cftime(tiny, out, calendar):
    dice, paths, want = random.Random(calendar), [], []
    for at in range(60):
        days = dice.choice(
            [dice.uniform(-1200, 1200), dice.uniform(577_000, 578_500), dice.uniform(0, 900_000)]
        )
        date = cftime.num2date(round(days * 86400), "seconds since 1-1-1", calendar)
        text, plain = spelled(dice.choice, date, dice.choice([0, 0, 60, -30, -390, 765]))
        unit = dice.choice(["days", "hours", "minutes", "seconds"])
        count = dice.randrange(-1000, 1000)
        alias, since = dice.choice([unit, unit[:-1], unit.upper()]), dice.choice(["since", "SINCE", "after"])
        paths.append(tiny(f"{at}.nc", [count], f"{alias} {since} {text}", calendar=calendar))
        want.append(cftime.num2date(count, f"{unit} since {plain}", calendar))
    first = tiny("first.nc", [7], "seconds since -9-1-1", calendar=calendar)
    label([*paths, first], out, grid=None)
    got = zarr.open_array(out / "time")
    assert list(cftime.num2date(got[1:], got.attrs["units"], calendar)) == sorted(want)


@pytest.mark.parametrize("date", ["2000-02-30", "0000-01-01", "2000-01-01 12:00 CET", "the start"])
def test_a_date_that_is_not_understood_is_named(tiny, tmp_path, out, date):
    good, bad = tiny("good.nc", [1, 2]), tiny("bad.nc", [1, 2], f"hours since {date}")
    label(good, out, grid=None)
    for refusal in [
        label(bad, tmp_path / "never.zarr", grid=None, status=2),
        label([good, bad], tmp_path / "never.zarr", grid=None, status=2),
        run("measure", out, "-o", tmp_path / "table", "--field", bad, "--var", "clc", status=2),
    ]:
        assert f"`{date}` is not understood" in refusal.stderr and "bad.nc" in refusal.stderr


@pytest.mark.parametrize(("calendar", "second"), [("tai", 2), ("utc", 1)])
def test_calendars_of_atomic_time(tiny, tmp_path, out, calendar, second):
    """A leap second ended 2016."""
    before = tiny("a.nc", [1, 4], "seconds since 2016-12-31 23:59:58", calendar=calendar)
    label([before, tiny("b.nc", [1], "days since 2017-01-01", calendar=calendar)], out, grid=None)
    measure(out, tmp_path / "table")
    want = pd.to_datetime(["2016-12-31 23:59:59", f"2017-01-01 00:00:0{second}", "2017-01-02 00:00:00"])
    assert list(pd.read_parquet(tmp_path / "table").time.unique()) == list(want)


@pytest.mark.parametrize("times", [[0], [-6, 0], [6, 3, 0]], ids=str)
def test_a_time_of_zero_is_a_time(tiny, tmp_path, out, times):
    label(tiny("in.nc", times), out, grid=None)
    options = ["--field", tmp_path / "in.nc", "--var", "clc"]
    assert steps(measure(out, tmp_path / "table", *options)) == (len(times), 0, 0)
    if len(times) > 1:
        refusal = label(tiny("in.nc", [*times[:-1], 1, 2]), out, grid=None, status=2).stderr
        assert f"--redo {len(times) - 1}:" in refusal
    else:
        assert steps(report(tiny("in.nc", [1, 2]), out, grid=None)) == (2, 1, 0)


def test_a_fill_value_of_zero_hides_no_time(tiny, tmp_path, out):
    data = xr.load_dataset(tiny("in.nc", [0, 1]), decode_times=False)
    data.to_zarr(tmp_path / "in.zarr", zarr_format=2, encoding={"time": {"_FillValue": 0}})
    label([tmp_path / "in.zarr", tiny("later.nc", [2])], out, grid=None)
    measure(out, tmp_path / "table")
    assert list(pd.read_parquet(tmp_path / "table").time.dt.hour.unique()) == [0, 1, 2]


def test_a_variable_that_ends_before_the_labels_begin(tiny, tmp_path, out):
    label(tiny("in.nc", [5, 6]), out, grid=None)
    options = ["--field", tiny("early.nc", [1, 2]), "--var", "clc"]
    assert "before the labels begin" in run("measure", out, "-o", tmp_path / "t", *options, status=2).stderr
    assert not (tmp_path / "t").exists()
