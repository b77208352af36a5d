"""Forecasts and ensembles: each step is taken at its valid time, and stays in its series."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forecasts import (
    BLOB,
    CRS,
    FIRST,
    HOUR,
    cfgrib,
    climatology,
    earthkit,
    hours,
    meteodata_lab,
    series,
    without_attributes,
)
from support import ROOT, assert_same_table, contents, run
from tracking import by_sets, tables, track

import cubulus

LAYOUTS = {
    "cfgrib": lambda data: data,
    "lead time first": lambda data: data.transpose("step", ...),
    "no attributes": without_attributes,
    "no valid time": lambda data: without_attributes(data.drop_vars("valid_time")),
    "earthkit": earthkit,
    "meteodata-lab": meteodata_lab,
}
layouts = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(*datasets, name="in"):
    for at, data in enumerate(datasets):
        data.to_netcdf(f"{name}{at}.nc")
    return [f"{name}{at}.nc" for at in range(len(datasets))]


def label(inputs, *more, where="q > 0.5", output="l.zarr", status=0):
    """What was said."""
    return run("label", *inputs, "-o", output, "--where", where, *more, status=status).stderr


def counts(store="l.zarr"):
    return xr.open_zarr(store).n_components.values.ravel().tolist()


def in_hours(times):
    return ((np.asarray(times, "M8[s]") - FIRST) / HOUR).tolist()


def lives(*more, labels="l.zarr", output="t"):
    """The first and last valid hour of each track."""
    assert track(labels, output, *more)["warnings"] == []
    found = tables(ROOT.cwd() / output)["tracks"]
    return list(zip(in_hours(found.start), in_hours(found.end), strict=True))


def measured(field, *more, status=0):
    """The object's value of `q` in each step, or what was said after a failure."""
    done = run("measure", "l.zarr", "-o", "m", "--field", *field, "--var", "q", *more, status=status)
    return done.stderr if status else pd.read_parquet("m")


@layouts
@pytest.mark.parametrize("starts", [0, [0], [0, 1, 24]], ids=str)
def test_a_track_for_each_member_and_forecast(layout, starts):
    inputs = saved(layout(cfgrib(starts, [0, 3, 6], [1, 2])))
    assert "warning" not in label(inputs)
    assert sorted(lives()) == [(start, start + 6) for start in np.repeat(starts, 2)]
    for table in [measured(inputs), pd.read_parquet("t/objects").merge(measured(inputs)[["step", "q_max"]])]:
        assert in_hours(table.valid_time) == (table.q_max - 1).tolist()


@pytest.mark.parametrize("bridge", [0, 2])
@pytest.mark.parametrize("order", [("number", "step"), ("step", "number")])
def test_each_forecast_is_tracked_as_if_it_were_alone(order, bridge, client):
    data = cfgrib([0, 6, 12], range(6), [1, 2]).transpose("time", *order, "cell")
    data.q.values[:] = np.random.default_rng(bridge).random(data.q.shape) < 0.25
    for night in [1, 2, 3]:
        label(saved(data.isel(time=slice(night))))
        track("l.zarr", "t", "--bridge", bridge)
    labels = xr.open_zarr("l.zarr").labels.load()
    found = [cubulus.track(one, bridge=bridge, client=client).links for one in ["l.zarr", labels]]
    steps, want = labels.isel(cell=0).copy(data=np.arange(36).reshape(labels.shape[:3])), []
    for start, member in np.ndindex(3, 2):
        own = steps.isel(time=start, number=member).values
        links = by_sets(labels.isel(time=start, number=member).values, bridge=bridge)["links"]
        want += [[own[step], label, own[before], *rest] for step, label, before, *rest in links]
    for links in [pd.read_parquet("t/links"), *found]:
        assert sorted(links.values.tolist()) == sorted(want) != []


@pytest.mark.parametrize("layout", [LAYOUTS["cfgrib"], earthkit, meteodata_lab])
def test_forecasts_with_one_lead_time_are_one_series(layout):
    label(saved(layout(cfgrib([0, 6, 12], 3))))
    assert lives() == [(3, 15)]


def test_earthkit_may_keep_the_day_and_the_time_of_a_start_apart():
    data = cfgrib(0, [0, 3]).drop_vars(["time", "valid_time"]).expand_dims(date=hours([0, 24]))
    label(saved(data.expand_dims(time=np.array([0, 12]) * HOUR, axis=1)))
    assert sorted(lives()) == [(start, start + 3) for start in [0, 12, 24, 36]]


def test_cdo_has_the_valid_time_on_its_axis():
    data = series(hours([3, 6, 9])).assign_coords(leadtime=("time", [3, 6, 9], {"units": "hours"}))
    label(saved(data.assign_coords(reftime=FIRST)))
    assert lives() == [(3, 9)]


@pytest.mark.parametrize(
    ("parts", "flags", "want"),
    [
        ([(3, [1, 2, 3]), (0, [0, 1, 2, 3])], [], [(0, 3), (4, 6)]),
        ([(0, [0, 2, 4]), (2, [0, 2, 4])], [], [(0, 4), (2, 6)]),
        ([(0, [0, 1, 2, 3]), (2, [0, 1, 2])], ["--repeated-times", "last"], [(0, 1), (2, 4)]),
        ([(0, [0, 1, 2]), (1, [0, 1, 2, 3])], ["--repeated-times", "first"], [(0, 2), (3, 4)]),
        ([(start, lead) for lead in (2, 0, 1) for start in (1, 0)], [], [(0, 2), (1, 3)]),
        ([(0, 1), (1, 1), (2, 1)], [], [(1, 3)]),
    ],
)
@pytest.mark.parametrize("layout", [LAYOUTS["cfgrib"], earthkit])
def test_files_are_joined_by_valid_time(layout, parts, flags, want):
    inputs = saved(*(layout(cfgrib(*part)) for part in parts))
    assert "warning" not in label(inputs, *flags)
    assert lives() == want
    table = measured(inputs, *flags)
    assert in_hours(table.valid_time) == (table.q_max - 1).tolist()


def test_a_rolling_archive_of_forecasts():
    inputs = saved(*(cfgrib(start, [0, 2, 4]) for start in [0, 2, 4, 6]))
    for night in [inputs[:2], inputs[1:3], inputs[3:]]:
        label(night), measured(night), track("l.zarr", "t")
    label(inputs, output="all.zarr")
    xr.testing.assert_equal(xr.open_zarr("l.zarr"), xr.open_zarr("all.zarr"))
    assert lives() == lives(labels="all.zarr", output="all") == [(0, 4), (2, 6), (4, 8), (6, 10)]
    assert len(pd.read_parquet("m")) == 12

    label(inputs[:1], output="one.zarr")
    assert "several forecasts" in label(inputs[:2], output="one.zarr", status=2)


def test_a_forecast_that_arrives_lead_by_lead():
    inputs = saved(*(meteodata_lab(cfgrib(0, lead)) for lead in range(4)))
    for night in [inputs[:2], inputs[:3], inputs[3:]]:
        label(night)
    assert lives() == [(0, 3)]
    label(saved(meteodata_lab(cfgrib(0, [0, 1]))), output="one.zarr")
    longer = saved(meteodata_lab(cfgrib(0, [0, 1, 2])))
    assert "--time-dim lead_time" in label(longer, output="one.zarr", status=2)


@layouts
@pytest.mark.parametrize("starts", [3, [3, 5]], ids=str)
def test_observations_are_matched_by_valid_time(layout, starts):
    data, observed = layout(cfgrib(starts, [0, 3, 6])), series(hours(range(13)), "o", np.arange(13) + 1)
    label(saved(data), "--field", *saved(observed, name="o"), where="q == o and q > 0")
    assert counts() == [1] * 3 * np.size(starts)
    table = measured(saved(observed.rename(o="q"), name="o"))
    assert in_hours(table.valid_time) == (table.q_max - 1).tolist()
    both = data.assign(o=observed.o.rename(time="observed"))
    assert ((cubulus.label(both, "healpix:2", where="q == o and q > 0") > 0) == (data.q > 0)).all()


def test_a_forecast_is_measured_at_observed_times():
    label(saved(series(hours([3, 6]))))
    assert measured(saved(cfgrib([0, 12], [0, 3, 6]), name="f")).q_max.tolist() == [4, 7]
    assert "several forecasts" in measured(saved(cfgrib([0, 3], [0, 3, 6]), name="f"), status=2)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (cfgrib(0, [3, 6], 2), "number 2"),
        (earthkit(cfgrib(0, [3, 6], 2)), "member 2"),
        (meteodata_lab(cfgrib(0, [3, 6], 2)), "`eps`"),
        (cfgrib(0, [3, 6], [2, 3]), "`number`"),
        (cfgrib(3, [0, 3], 1), "forecast that starts at 2021-01-01T03"),
        (meteodata_lab(cfgrib(3, [0, 3], 1)), "forecast that starts at 2021-01-01T03"),
        (cfgrib(0, 3, 1), "alone"),
    ],
)
def test_another_member_or_start_is_refused(other, words):
    inputs = saved(cfgrib(0, [3, 6], 1))
    field = saved(other.rename(q="o"), name="o")
    # Whichever has more dimensions leads, and the other is blamed.
    said = label(inputs, "--field", *field, where="q > o", status=2)
    assert words in said or "`q` is for number 1 alone" in said or "`q` is of the forecast" in said
    label(inputs)
    assert words in measured(saved(other, name="o"), status=2)


def test_the_same_member_and_start_are_found_under_any_name():
    label(saved(cfgrib(3, [0, 3], 2)))
    archive = cfgrib([0, 3], [0, 3, 6], [1, 2, 3])
    archive["q"] = archive.q + 100 * archive.number + 1000 * (archive.time - FIRST) / HOUR
    assert measured(saved(meteodata_lab(archive), name="o")).q_max.tolist() == [3204, 3207]


def test_files_of_other_members_are_not_joined():
    assert "member `number`" in label(saved(cfgrib(0, [0, 1], 1), cfgrib(0, [2, 3], 2)), status=2)


def test_layouts_that_cannot_be_tracked():
    data = cfgrib([0, 1], [0, 2]).stack(both=["step", "time"]).reset_index("both")
    label(saved(data), "--time-dim", "both")
    assert "take turns" in track("l.zarr", "t", status=2)
    by_valid_time = series(hours([6, 12])).rename(time="valid_time").expand_dims(step=[0 * HOUR, 6 * HOUR])
    label(saved(by_valid_time), "--overwrite")
    assert "another forecast" in track("l.zarr", "t", status=2)
    unitless = saved(series(hours([0, 24])).expand_dims(step=[0, 1], axis=1))
    label(unitless, "--overwrite")
    assert "--time-dim step" in track("l.zarr", "t")["warnings"][0]
    days = saved(climatology("dayofyear", np.arange(1, 366), 1), name="c")
    assert "not clear when" in label(unitless, "--field", *days, "--overwrite", where="q > c", status=2)


@pytest.mark.parametrize("where", ["q > 0.5", "q > 0.5 and z < 1"])
def test_a_time_without_values_is_a_gap(where, client):
    data = series(hours(range(6)), values=[1, 1, np.nan, 1, 0, 1]).assign(z=("cell", 0 * BLOB))
    data.to_zarr("in.zarr", encoding={"q": {"chunks": (1, 192)}})
    assert "missing_steps" in label(["in.zarr"], where=where)
    assert xr.open_zarr("l.zarr").attrs["missing_steps"] == [2]
    assert "held no values: 1 (2)" in run("info", "l.zarr").stdout.replace("2:3", "2")
    with pytest.warns(cubulus.CubulusWarning):
        labels = cubulus.label(data, "healpix:2", where=where)
        found = [cubulus.track(one, client=client).tracks for one in ["l.zarr", labels]]
        assert cubulus.track(labels[1:]).tracks.fate[0] == "unknown"
    for tracks in found:
        assert tracks.origin.tolist() == ["unknown", "unknown", "birth"]
        assert tracks.fate.tolist() == ["unknown", "death", "unknown"]
    with pytest.warns(cubulus.CubulusWarning, match="lazy labels"):
        cubulus.label(data.chunk(), "healpix:2", where=where).compute(scheduler="synchronous")

    shutil.rmtree("l.zarr/n_components/records")
    label(["in.zarr"], where=where), track("l.zarr", "t")
    assert pd.read_parquet("t/tracks").fate[0] == "unknown"
    # Clear sky has the same labels.
    data.fillna(0).to_zarr("in.zarr", mode="r+")
    label(["in.zarr"], "--recheck", where=where), track("l.zarr", "t")
    assert "missing_steps" not in xr.open_zarr("l.zarr").attrs
    assert pd.read_parquet("t/tracks").fate[0] == "death"


@pytest.mark.parametrize("data", [series(hours([0, 48, 49, 50])), cfgrib([0, 60], [0, 48, 49], [1, 2])])
def test_a_long_first_interval_gets_its_warning(data):
    label(saved(data))
    (warning,) = track("l.zarr", "t")["warnings"]
    assert warning.count("from 2021-01-01T00:00:00 to 2021-01-03T00:00:00") == 1
    assert lives("--max-gap", "2h", output="u")[0] == (0, 0)


@pytest.mark.parametrize(
    ("name", "hour", "flags", "is_taken", "words"),
    [
        ("fr_land", 0, [], True, ""),
        ("z_ifc", 1, [], True, ""),
        ("m", 0, ["--input-complete"], True, ""),
        ("m", -9000, [], True, "taken to hold for all"),
        ("m", 0, [], False, "--input-complete"),
    ],
)
def test_a_constant_with_one_time(name, hour, flags, is_taken, words):
    field = saved(series(hours([hour]), name), name="m")
    said = label(saved(series(hours(range(3)))), "--field", *field, *flags, where=f"{name} * q > 0.5")
    assert counts() == ([1, 1, 1] if is_taken else [1, -1, -1])
    assert words in said and ("warning" in said) == bool(words)


def test_a_known_constant_of_another_forecast_does_not_lead():
    mask = saved(cfgrib(-24, 0).rename(q="lsm").clip(1, 1), name="m")
    label(mask, "--field", *saved(cfgrib(0, [0, 1], [1, 2])), where="lsm * q > 0.5")
    assert counts() == [1] * 4


@pytest.mark.parametrize("names", ["a b c", "c b a", "b a c", "a deep", "deep b", "c deep a"])
def test_single_levels_go_with_anything(names):
    flat = series(hours([0, 1]))
    fields = {
        "a": flat.q.expand_dims(height=[2.0], axis=1),
        "b": flat.q.expand_dims(height=[10.0], axis=1),
        "c": flat.q,
        "deep": flat.q.expand_dims(height=[1.0, 2.0, 3.0], axis=1),
    }
    first, *others = saved(*(fields[name].to_dataset(name=name) for name in names.split()))
    label([first], *(f"--field={one}" for one in others), where=names.replace(" ", " * ") + " > 0.5")
    assert counts() == [1, 1]


@pytest.mark.parametrize("dims", [("fulllevel", "halflevel"), ("k", "k1")])
@pytest.mark.parametrize("where", ["q > 0.5 and full(w) > 0.5", "full(w) > 0.5 and q > 0.5", "full(w) > 0.5"])
def test_half_levels_of_any_name(dims, where):
    data = series(hours([0, 1])).rename(cell="value")
    data["w"] = data.q.expand_dims({dims[1]: [1, 2, 3]}, axis=1)
    data["q"] = data.q.expand_dims({dims[0]: [1, 2]}, axis=1)
    label(inputs := saved(data), *(["--level-dim", "k"] if "k" in dims else []), where=where)
    run("measure", "l.zarr", "-o", "m", "--field", *inputs, "--var", "full(w)")
    assert pd.read_parquet("m").n_cells.tolist() == [32, 32]


def test_info_and_plot_say_what_a_step_is():
    inputs = saved(earthkit(cfgrib([0, 24], [0, 3, 6], [1, 2])))
    assert "forecast_reference_time: 2 forecasts, step: 3 lead times" in label(inputs)
    roles = (
        "time: forecast_reference_time + step, along step; series: forecast_reference_time, member; "
        "level: none; cell: cell"
    )
    assert roles in run("info", *inputs).stdout and roles in run("info", "l.zarr").stdout
    track("l.zarr", "t")
    for more in [["--steps", "0:12"], ["--tracks", "t", "--track", 4]]:
        run("plot", "l.zarr", "-o", "film.png", *more)
        assert (ROOT.cwd() / "film.png").read_bytes().count(b"fcTL") == 3


@pytest.mark.parametrize(
    ("units", "calendar", "date"),
    [
        ("days since 0001-01-01", "standard", "0001-01-01"),
        ("days since 1300-03-01", "gregorian", "1300-03-01"),
        ("days since 1300-03-01", "proleptic_gregorian", "1300-03-01"),
        ("days since 2001-02-30", "360_day", "2001-02-30"),
    ],
)
def test_tables_have_the_dates_of_the_labels(units, calendar, date):
    time = (), 0, {"units": units, "calendar": calendar}
    plain = series([0.0, 0.5]).assign_coords(time=("time", [0.0, 0.5], time[2]))
    forecast = cfgrib(0, [0, 12]).drop_vars("valid_time").assign_coords(time=time)
    for data, column in [(plain, "time"), (forecast, "valid_time")]:
        label(saved(data), "--overwrite")
        found = [*cubulus.measure("l.zarr")[column], *cubulus.track("l.zarr").tracks.end]
        assert [str(one).replace("T", " ") for one in found] == [f"{date} {h}:00:00" for h in ["00", 12, 12]]


def samples(nights):
    """The input of the frozen stores, which have the first night."""
    inputs = saved(cfgrib([0, 24][:nights], [0, 24]).drop_vars("valid_time"))
    days = saved(climatology("dayofyear", np.arange(1, 367), [1, 3]).assign_coords(crs=CRS), name="c")
    return {
        "plain.zarr": ["label", *inputs, "--where", "q > 0.5"],
        "anomalies.zarr": ["label", *inputs, "--where", "q > c", "--field", *days],
        "table": ["measure", "plain.zarr", "--field", *inputs, "--var", "q"],
        "tracks": ["track", "plain.zarr"],
    }


def test_stores_of_version_3_open_and_continue(tmp_path):
    shutil.copytree(ROOT / "fixtures/format-3", tmp_path, dirs_exist_ok=True)
    for output, words in samples(2).items():
        assert json.loads(run(*words, "-o", output, "--json").stdout)["steps_skipped"] == 2
        run(*words, "-o", f"new-{output}")
    assert counts("anomalies.zarr") == [1, 0, 0, 1] and lives(labels="plain.zarr", output="tracks")
    for name in ["table", "tracks/tracks", "tracks/objects"]:
        assert_same_table(name, f"new-{name}")


def test_stores_from_before_version_3_open_and_are_never_mixed(tmp_path):
    shutil.copytree(ROOT / "fixtures/forecasts-2", tmp_path, dirs_exist_ok=True)
    run("plot", "plain.zarr", "-o", "map.png", "--tracks", "tracks")
    for output, words in samples(2).items():
        run("info", output)
        before = contents(output)
        if output in ("plain.zarr", "table"):
            assert json.loads(run(*words, "-o", output, "--json").stdout)["steps_done"] == 2
        else:
            said = run(*words, "-o", output, status=2).stderr
            assert "earlier release" in said and "--overwrite" in said and contents(output) == before
    assert len(pd.read_parquet("table")) == 4
    assert lives("--overwrite", labels="plain.zarr", output="tracks") == [(0, 24), (24, 48)]
