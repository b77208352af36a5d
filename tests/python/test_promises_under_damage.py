"""What `docs/nightly.md` promises, where damage is subtle or comes on top of another mishap."""

import itertools
import json
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from archive import N_CELLS, Archive, differing, nights, roll
from support import FIXTURE, label, measure, run, steps

HEAD = "labels.zarr/zarr.json"


def edited(body, path, value):
    document = inner = json.loads(body)
    for name in path[:-1]:
        inner = inner[name]
    assert inner[path[-1]] != value
    inner[path[-1]] = value
    return json.dumps(document).encode()


def test_a_wrong_digit_in_a_head_is_mended(archive):
    before, want = roll(archive)
    arrays = ["consolidated_metadata", "metadata"]
    for key, path, value in [
        (HEAD, [*arrays, "time", "shape"], [2]),
        (HEAD, [*arrays, "time", "shape"], [7]),
        (HEAD, [*arrays, "n_components", "shape"], [2]),
        (HEAD, [*arrays, "time", "attributes", "units"], "hours since 2000-01-01"),
        (HEAD, ["attributes", "threshold"], 84),
        ("table/_cubulus.json", ["steps_per_part"], 1020),
        ("table/_records/copy-of-_cubulus.json", ["steps_per_part"], 1020),
        ("tracks/_cubulus.json", ["bridge"], 3),
    ]:
        archive.reset(before), archive.put(key, edited(before[key], path, value))
        archive.run("measure", status=None), archive.run("track", status=None)
        archive.night()
        assert differing(archive.read(), want) == [], path


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("consolidates", [False, True])
def test_what_a_user_edits_with_zarr_is_no_damage(tmp_path, zarr_format, consolidates):
    archive = Archive(tmp_path, flags=["--zarr-format", zarr_format])
    nights(archive, 0)
    group = zarr.open_group(archive.out / "labels.zarr", use_consolidated=False if consolidates else None)
    group.attrs["note"] = "a"
    if consolidates:
        group["labels"].attrs["note"] = "b"
        zarr.consolidate_metadata(archive.out / "labels.zarr")
    archive.run("measure"), archive.run("track"), archive.day(1)
    assert "restored" not in archive.night()
    labels = archive.read("label")["labels.zarr"]
    assert labels.sizes["time"] == 4 and (not consolidates or (labels.note, labels.labels.note) == ("a", "b"))


def test_a_head_is_restored_after_a_night_that_was_killed(archive, faults):
    before, want = roll(archive)
    for nth in itertools.count(1, 1 if archive.server else 3):
        archive.reset(before)
        if not archive.fail_at(nth, archive.words("label"), faults, kill=True):
            break
        archive.put(HEAD, None), archive.night()
        assert differing(archive.read(), want) == [], nth
    assert nth > 4


def crashed(data):
    data = data.copy(deep=True)
    data.clc[1, N_CELLS // 2 :] = np.nan
    data.clc.encoding["chunksizes"] = (1, N_CELLS // 2)
    return data


@pytest.mark.parametrize("lost", ["zarr.json", "n_components/records/0", "n_components/c/0"])
def test_a_provisional_gap_outlasts_lost_bookkeeping(archive, lost):
    archive.day(0), archive.day(1, edit=crashed), archive.night()
    archive.delete(0, 1), nights(archive, 2, 3)
    want = archive.read()
    archive.put(f"labels.zarr/{lost}", None)
    archive.run("track", status=None), archive.night()
    got = archive.read()
    assert differing(got, want) == [] and got["labels.zarr"].provisional_steps == [3]


@pytest.mark.parametrize("lost", ["tracks/_records/0", "tracks/_cubulus.json"])
def test_tracks_are_not_made_again_if_that_loses_rows(archive, lost):
    roll(archive)
    archive.put("labels.zarr/labels/c/1/0", None), archive.run("label", "--recheck", status=1)
    before, want = archive.files(), archive.read("track")
    archive.put(lost, None)
    assert "would lose the rows of step 1" in archive.run("track", status=2).stderr
    assert differing(archive.read("track"), want) == []
    archive.put(lost, before[lost]), archive.night()
    assert differing(archive.read("track"), want) == []


def test_a_slow_job_yields_to_a_rival_that_came_to_the_old_result(archive, tmp_path, faults):
    nights(archive, 0, 1)
    want, bad = archive.read("label"), tmp_path / "bad"
    archive.day(0, seed=1), shutil.copytree(tmp_path, bad, ignore=shutil.ignore_patterns("out", "bad"))
    slow = archive.stall_at(1, archive.words("label", "--redo", "0:2", inputs=bad), faults)
    try:
        archive.day(0), archive.run("label", "--redo", "0:2")
    finally:
        slow.send_signal(signal.SIGCONT)
    slow.communicate()
    assert differing(archive.read("label"), want) == []


def test_a_file_of_a_second_variable_that_never_came_is_a_gap(tmp_path):
    archive = Archive(tmp_path)

    def night(days):
        clc, rain = (
            [tmp_path / f"{name}{day}.nc" for day in own]
            for name, own in [("clc", range(max(days) + 1)), ("rain", days)]
        )
        words = ["--where", "clc > 85 and rain > 0", "--grid", tmp_path / "grid.nc", "--field", *rain]
        run("label", *clc, "-o", archive.out / "labels.zarr", *words)
        return steps(json.loads(archive.run("track", "--json").stdout))

    for day, name in itertools.product(range(3), ["clc", "rain"]):
        (
            archive.day(day),
            xr.load_dataset(tmp_path / f"d{day}.nc")[[name]].to_netcdf(tmp_path / f"{name}{day}.nc"),
        )
    night([0])
    assert night([0, 2])[2] == 0 and set(archive.read("track")["tracks/objects"].step) == {0, 1, 4, 5}
    night([0, 1, 2])
    assert set(archive.read("track")["tracks/objects"].step) == set(range(6))


def test_a_part_from_a_backup_gets_the_rows_that_it_lacks(archive):
    before, want = roll(archive)
    archive.put("table/part-00000000.parquet", before["table/part-00000000.parquet"])
    assert "lacks rows from step 6 on" in archive.night()
    assert differing(archive.read(), want) == []


@pytest.fixture
def field(data, tmp_path):
    data.to_zarr(
        tmp_path / "in.zarr", encoding={"clc": {"chunks": (1, 2, 5120)}, "rain": {"chunks": (1, 5120)}}
    )
    return tmp_path / "in.zarr"


@pytest.mark.parametrize("more", [[], ["--recheck"]], ids=str)
def test_input_complete_does_not_turn_purged_steps_into_clear_sky(field, out, more):
    label(field, out, "--input-complete")
    want = xr.open_zarr(out).load()
    shutil.rmtree(field / "clc/c/0")
    if not more:
        (out / "n_components/c/0").write_bytes(b"")
    label(field, out, "--input-complete", *more)
    xr.testing.assert_equal(xr.open_zarr(out), want)


def test_a_provisional_step_whose_chunks_are_purged_is_a_gap(field, out, tmp_path):
    for time in [3, 4, 5]:
        shutil.move(field / f"clc/c/{time}", tmp_path / str(time))
    shutil.rmtree(field / "clc/c/2/1"), label(field, out)
    assert xr.open_zarr(out).provisional_steps == [2]
    for time in [3, 4, 5]:
        shutil.move(tmp_path / str(time), field / f"clc/c/{time}"), shutil.rmtree(field / f"clc/c/{time - 3}")
    label(field, out), run("track", out, "-o", tmp_path / "tracks")
    assert set(pd.read_parquet(tmp_path / "tracks/objects").step) == {0, 1, 3, 4, 5}


def test_lost_rows_of_purged_variables_are_not_measured_as_missing(field, out, tmp_path):
    table, options = tmp_path / "table", ["--field", field, "--var", "rain"]
    label(field, out), measure(out, table, *options)
    shutil.rmtree(field / "rain/c/0"), (table / "part-00000000.parquet").unlink()
    for _ in range(2):
        assert "1 steps (0:1) are not measured" in run("measure", out, "-o", table, *options).stderr
        assert set(pd.read_parquet(table).step) == {1, 2, 3, 4, 5}


def test_a_first_run_replaces_coordinates_that_another_release_has_left(field, out, faults):
    words = ["label", field, "-o", out, "--var", "clc", "--threshold", 85, "--grid", FIXTURE]
    for nth in itertools.count(1):
        shutil.rmtree(out, ignore_errors=True)
        run(*words, status=None, env=faults | {"FAULT_AT": str(nth), "FAULT_SIGNAL": "9"})
        if (out / "time/c/0").exists():
            break
    # As it was stored before coordinates had a checksum.
    (out / "time/c/0").write_bytes((out / "time/c/0").read_bytes()[:-4])
    run(*words)
    assert xr.open_zarr(out).time.equals(xr.open_zarr(field).time)
