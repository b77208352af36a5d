"""From tracks to a study: join, summary and mask."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tracking import drifting

import cubulus

pytestmark = pytest.mark.filterwarnings("ignore::cubulus.CubulusWarning")


@pytest.fixture
def clouds(grid):
    members = [drifting(grid, 8, seed=seed).clc for seed in [0, 1]]
    return xr.concat(members, xr.DataArray([3, 5], dims="member", name="member")).transpose("time", ...)


@pytest.fixture
def labels(clouds, grid):
    return cubulus.label(clouds, grid, threshold=85)


@pytest.mark.parametrize("choice", [{}, {"time": slice(3, None)}, {"time": [6, 2], "member": 1}, {"time": 4}])
def test_join_goes_by_time_and_series(labels, grid, choice):
    found, chosen = cubulus.track(labels), labels.isel(choice)
    table = cubulus.measure(chosen, grid=grid, fields={"id": cubulus.track(labels).ids.isel(choice)})
    table = table.sample(frac=1, random_state=1)
    joined = found.join(table)
    pd.testing.assert_frame_equal(joined[table.columns], table)
    assert joined.track.tolist() == table.id_max.tolist() and joined.attrs == table.attrs
    assert joined.family.tolist() == found.tracks.family[joined.track - 1].tolist()


def test_join_refuses_what_it_cannot_match(clouds, labels, grid):
    found = cubulus.track(labels[:6])
    for other, words in [
        (cubulus.label(clouds[:6], grid, threshold=84), "same labels"),
        (labels, "is not in the tracks"),
        (labels[:6].isel(member=1, drop=True), "'member'"),
        (labels[:6].drop_vars("time"), "other labels|same labels"),
    ]:
        with pytest.raises(ValueError, match=words):
            found.join(cubulus.measure(other, grid=grid))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("by", ["track", "family"])
def test_summary_and_durations_in_every_calendar(clouds, grid, calendar, by):
    dates = xr.date_range("2020-02-26", periods=8, calendar=calendar, use_cftime=calendar != "standard")
    clouds = clouds.assign_coords(time=dates)
    labels = cubulus.label(clouds, grid, threshold=85)
    found, table = cubulus.track(labels), cubulus.measure(labels, grid=grid, fields={"clc": clouds})
    tracks = found.tracks
    assert (tracks.duration == 86_400 * (tracks.last_step - tracks.first_step) / 2).all()
    got = found.summary(table, by=by).set_index(by)
    assert len(got) == tracks[by].nunique() and got.duration.max() == 7 * 86_400
    rows = table.merge(found.objects[["step", "label", "track"]]).merge(tracks[["track", "family"]])
    for number, own in rows.groupby(by):
        assert got.loc[number, ["start", "end"]].tolist() == [own.time.min(), own.time.max()]
        want = [
            43_200 * np.ptp(own.step),
            own.groupby("step").area.sum().max(),
            own.clc_min.min(),
            own.clc_max.max(),
        ]
        assert got.loc[number, ["duration", "max_area", "clc_min", "clc_max"]].tolist() == pytest.approx(want)


def test_mask(clouds, labels, tmp_path):
    cubulus.track(labels, tmp_path / "tracks")
    found = cubulus.open_tracks(tmp_path / "tracks")
    ids, chosen = found.ids.values, found.tracks.query("n_steps > 3")
    for tracks in [chosen, chosen.track, set(chosen.track), list(chosen.track)]:
        mask = found.mask(tracks)
        assert mask.chunks is not None and mask.dtype == np.uint64
        np.testing.assert_array_equal(mask, np.where(np.isin(ids, chosen.track), ids, 0))
    assert clouds.where(found.mask(2)).count() == (ids == 2).sum() and found.mask([]).max() == 0
    mask.to_netcdf(tmp_path / "mask.nc")
    xr.testing.assert_equal(xr.open_dataarray(tmp_path / "mask.nc"), mask)
    family = found.tracks.query("family == 1")
    assert set(np.unique(found.mask(family[["family"]]))) == {0, *family.track}
    for wrong, words in [(0, "no track 0"), (found.tracks.n_steps > 3, "numbers of tracks")]:
        with pytest.raises((ValueError, TypeError), match=words):
            found.mask(wrong)


def test_open_tracks(labels, tmp_path, server):
    storage = {"anonymous": "true"}
    made = cubulus.track(labels, "s3://bucket/tracks", output_storage=storage)
    opened = cubulus.open_tracks("s3://bucket/tracks", storage)
    xr.testing.assert_equal(opened.ids, made.ids)
    for name in ["objects", "links", "tracks"]:
        pd.testing.assert_frame_equal(getattr(opened, name), getattr(made, name))
    cubulus.track(labels, tmp_path / "bare", no_ids=True)
    with pytest.raises(ValueError, match="no_ids"):
        cubulus.open_tracks(tmp_path / "bare").mask(1)
    next((tmp_path / "bare/links").iterdir()).unlink()
    for path, words in [(tmp_path / "bare", "damaged"), (tmp_path, "holds no tracks")]:
        with pytest.raises(ValueError, match=words):
            cubulus.open_tracks(path)
