"""What `docs/nightly.md` promises, for labels, tables and tracks, on disk and in a bucket."""

import itertools
import json
import shutil
import signal
import subprocess

import numpy as np
import pytest
import xarray as xr
import zarr
from archive import JOBS, N_CELLS, TABLES, Archive, differing, nights, roll
from support import BINARY, FIXTURE, label, measure, run, steps
from test_memory import within


def is_bookkeeping(key):
    name = key.removeprefix("tracks/ids.zarr/").removeprefix("labels.zarr/")
    return not name.endswith(".parquet") and not name.startswith(("labels/c", "labels/0", "track/c", "cl"))


DAMAGES = {
    "damaged": lambda body: body[: len(body) // 2] + b"\xff\0\xff" + body[len(body) // 2 + 3 :],
    "emptied": lambda body: b"",
    "removed": lambda body: None,
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_no_file_of_bookkeeping_takes_results_with_it(archive, damage):
    before, want = roll(archive)
    keys = [key for key in before if is_bookkeeping(key)]
    assert len(keys) > 20
    for key in keys:
        archive.reset(before)
        archive.put(key, DAMAGES[damage](before[key]))
        # The two that follow the labels may come first, and may fail.
        archive.run("measure", status=None), archive.run("track", status=None)
        archive.night()
        assert differing(archive.read(), want) == [], key


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("gone", ["n_components/", "n_components/records/0 n_components/c/0 n_components/0"])
def test_counts_and_records_are_made_again_from_the_labels(tmp_path, zarr_format, gone):
    archive = Archive(tmp_path, flags=["--zarr-format", zarr_format])
    before, want = roll(archive)
    lost = tuple(f"labels.zarr/{name}" for name in gone.split())
    archive.reset({key: body for key, body in before.items() if not key.startswith(lost)})
    assert "4 steps (0:4) is gone, so they are counted again" in archive.night()
    assert differing(archive.read(), want) == []


@pytest.mark.parametrize("corrected", [False, True])
def test_an_interrupted_redo_leaves_each_step_old_or_new(archive, faults, corrected):
    nights(archive, 0, 1, 2)
    before, old = archive.files(), archive.read("label")["labels.zarr"]
    archive.day(0, seed=int(corrected)), archive.run("label", "--redo", "0:2")
    new = archive.read("label")["labels.zarr"]
    for nth in itertools.count(1, 1 if archive.server else 2):
        archive.reset(before), archive.day(0, seed=int(corrected))
        if not archive.fail_at(nth, archive.words("label", "--redo", "0:2"), faults, kill=True):
            break
        archive.delete(0), archive.night()
        got = archive.read()
        for step in range(6):
            is_old, is_new = (
                got["labels.zarr"].isel(time=step).equals(one.isel(time=step)) for one in [old, new]
            )
            assert is_old or is_new, (nth, step)
            assert (step in got["table"].step.values) == is_old, (nth, step)
        assert set(got["tracks/objects"].step) == set(range(6))
    assert nth > 4


def test_purged_chunks_and_lost_bookkeeping_do_not_become_clear_sky(data, tmp_path, out):
    field, options = tmp_path / "in.zarr", ["--field", tmp_path / "in.zarr", "--var", "rain"]
    data.to_zarr(field, encoding={"clc": {"chunks": (1, 4, 5120)}, "rain": {"chunks": (1, 5120)}})
    label(field, out), measure(out, tmp_path / "table", *options)
    want, part = xr.open_zarr(out).load(), (tmp_path / "table/part-00000000.parquet").read_bytes()
    for folder in [field / "clc/c/0", field / "rain/c/0", out / "n_components", tmp_path / "table/_records"]:
        shutil.rmtree(folder)
    label(field, out), measure(out, tmp_path / "table", *options)
    xr.testing.assert_equal(xr.open_zarr(out), want)
    assert (tmp_path / "table/part-00000000.parquet").read_bytes() == part


@pytest.mark.parametrize(("choice", "deleted"), [("first", 0), ("last", 1)])
def test_a_repeated_time_keeps_its_results_when_its_file_is_deleted(archive, choice, deleted):
    archive.day(0, times=3), archive.day(1, times=2 - deleted)
    for job in JOBS:
        archive.run(job, *["--repeated-times", choice] * (job != "track"))
    want = archive.read()
    archive.delete(deleted)
    said = archive.run("label", "--repeated-times", choice, "--recheck").stderr
    archive.run("measure", "--repeated-times", choice), archive.run("track")
    assert "chose for 1 steps (2:3) is gone" in said and differing(archive.read(), want) == []


def test_an_archive_may_roll_down_to_one_file_with_a_scalar_time(archive):
    for day in range(3):
        archive.day(day, edit=lambda data: data.isel(time=0))
    archive.night()
    want, _ = archive.read(), archive.reset({})
    (archive.folder / "d2.nc").rename(archive.folder / "later.nc"), archive.night()
    archive.delete(0, 1), (archive.folder / "later.nc").rename(archive.folder / "d2.nc"), archive.night()
    assert differing(archive.read(), want) == []


def test_advice_says_what_it_would_lose(archive):
    nights(archive, 1, 2, 3)
    archive.delete(1), archive.day(0)
    assert "loses the labels of those whose input is gone" in archive.run("label", status=2).stderr
    assert "--overwrite" not in archive.run("label", threshold=50, status=2).stderr
    for job, other in [("measure", ["--var", "clc"]), ("track", ["--max-gap", "9h"])]:
        archive.delete(0) if job == "measure" else None
        assert "loses any results whose input is gone" in archive.run(job, *other, status=2).stderr
    archive.day(0)
    assert "drops the labels of 2 stored times" in archive.run("label", "--redo", "0:").stderr


@pytest.mark.parametrize("rival", ["continues", "overwrites"])
@pytest.mark.parametrize("job", JOBS)
def test_a_job_that_stalls_at_any_write_changes_nothing_that_is_done(archive, tmp_path, faults, job, rival):
    """The slow job has older input than its rival, which runs while it is stopped."""
    old, more = tmp_path / "old", ["--overwrite"] * (rival == "overwrites")
    archive.day(0, times=1), archive.night(), archive.day(0, seed=1, times=3)
    old.mkdir(), shutil.copy(tmp_path / "d0.nc", old)
    if job != "label":
        archive.run("label")
    before, want = archive.files(), None
    archive.day(0, seed=2, times=3)
    for nth in itertools.count(1, 1 if archive.server else 2):
        archive.reset(before)
        slow = archive.stall_at(nth, archive.words(job, inputs=old), faults)
        if slow is None:
            break
        try:
            archive.run("label") if job != "label" else None
            archive.run(job, *more)
            done = archive.read(job)
        finally:
            slow.send_signal(signal.SIGCONT)
        said = slow.communicate()[1]
        assert slow.returncode in (0, 1) and "internal" not in said, said
        want = want or done
        assert differing(done, want) == [] and differing(archive.read(job), want) == [], (nth, said)
    assert nth > 4
    archive.reset({}), archive.night()
    assert differing(archive.read(job), want) == []


@pytest.mark.parametrize("more", [[], ["--overwrite"]], ids=str)
@pytest.mark.parametrize("job", JOBS)
def test_of_two_jobs_that_start_together_one_finishes(archive, job, more):
    nights(archive, 0)
    archive.day(1), archive.run("label") if job != "label" else None
    before, _ = archive.files(), archive.run(job)
    want = archive.read(job)
    for _ in range(8):
        archive.reset(before)
        both = [subprocess.Popen([BINARY, *archive.words(job, *more)], stderr=subprocess.PIPE) for _ in "ab"]
        said = [one.communicate()[1] for one in both]
        assert 0 in [one.returncode for one in both], said
        assert differing(archive.read(job), want) == [], said


@pytest.mark.parametrize("written", [0, N_CELLS // 2])
def test_a_step_that_can_never_be_finished_is_a_gap(archive, written):
    def crashed(data):
        data = data.copy(deep=True)
        data.clc[1, written:] = data.rain[1, written:] = np.nan
        data.clc.encoding["chunksizes"] = (1, N_CELLS // 2)
        return data

    archive.day(0), archive.day(1, edit=crashed)
    assert "step 3 is not final" in archive.night()
    archive.delete(1), archive.day(2), archive.day(3)
    assert "1 steps (3:4) are gaps in the labels" in archive.night()
    got = archive.read()
    assert (
        set(got["tracks/objects"].step) == {0, 1, 2, 4, 5, 6, 7} and 4 not in got["tracks/links"].step.values
    )
    assert set(got["tracks/tracks"].query("last_step == 2").fate) == {"unknown"}
    assert (3 in got["table"].step.values) == (written > 0)
    assert "gaps, since their input is gone: 1 (3:4)" in run("info", f"{archive.out}/labels.zarr").stdout
    for job in JOBS:
        assert steps(json.loads(archive.run(job, "--json").stdout))[::2] == (0, 0), job
    # The file turns up again, whole.
    archive.day(1), archive.night()
    got, _ = archive.read(), archive.reset({})
    archive.night()
    assert differing(got, archive.read()) == []


def test_damaged_labels_without_input_become_a_gap_that_keeps_its_rows(archive):
    before, want = roll(archive)
    archive.reset(before), archive.put("labels.zarr/labels/c/1/0", None)
    assert "(1:2), whose input is gone" in archive.run("label", "--recheck", status=1).stderr
    archive.night()
    assert differing(archive.read(), want) == ["labels.zarr"]
    archive.put("labels.zarr/labels/c/1/0", before["labels.zarr/labels/c/1/0"])
    archive.run("label", "--recheck"), archive.night()
    assert differing(archive.read(), want) == []


@pytest.mark.parametrize("day", [0, 2])
@pytest.mark.parametrize("job", ["measure", "track"])
def test_readers_see_whole_tables_while_the_disk_fills_up(archive, faults, job, day):
    nights(archive, 0, 1, 2)
    old = archive.read(job)
    archive.day(day, seed=1), archive.run("label", "--recheck")
    before, _ = archive.files(), archive.run(job)
    new = archive.read(job)
    for nth in itertools.count(1, 1 if archive.server else 2):
        archive.reset(before)
        if not archive.fail_at(nth, archive.words(job), faults, kill=False):
            break
        got = archive.read(job)
        for name in set(TABLES) & set(got) - {"tracks/tracks"}:
            for step in range(6):
                seen, *either = (
                    one[name].query(f"step == {step}").reset_index(drop=True) for one in [got, old, new]
                )
                assert any(map(seen.equals, either)), (nth, name, step)
        assert job == "measure" or any(
            got["tracks/tracks"].equals(one["tracks/tracks"]) for one in [old, new]
        )
        archive.run(job)
        assert differing(archive.read(job), new) == [], nth
    assert nth > 3


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_part_is_made_again(archive, damage):
    nights(archive, 0, 1, 2)
    before, want = archive.files(), archive.read()
    for key in [key for key in before if key.endswith(".parquet")]:
        archive.reset(before), archive.put(key, DAMAGES[damage](before[key]))
        assert f"{key} was lost or damaged" in archive.night()
        assert differing(archive.read(), want) == [], key


def test_a_damaged_part_whose_variables_are_gone_is_reported_and_set_aside(archive):
    roll(archive)
    left = archive.files()["table/part-00000000.parquet"][:-9]
    archive.put("table/part-00000000.parquet", left)
    assert "4 steps (0:4) are not measured" in archive.run("measure").stderr
    assert archive.files()["table/_damaged-part-00000000"] == left
    assert set(archive.read("measure")["table"].step) == {4, 5, 6, 7}


CLAIMS = [
    {"done": [[0, 4_000_000_000]]},
    {"done": [[0, 3]]},
    {"extent": 1 << 60},
    {"cubulus_parts": [0, 4]},
    {"cubulus_parts": list(range(9000))},
    {"cubulus_tracks": {"steps": 6, "count": 1 << 60}},
    {"cubulus_tracks": {"steps": 0, "count": 1 << 60}},
    {"cubulus_tracks": {"steps": 6, "count": 3}},
    {"cubulus_tracks": {"steps": 2, "count": 40}},
]


def test_numbers_in_a_head_are_not_believed(archive):
    before, want = roll(archive)
    for claim in CLAIMS:
        archive.reset(before), archive.run("label")
        for job, key in [("measure", "table/_cubulus.json"), ("track", "tracks/_cubulus.json")]:
            head = json.loads(before[key])
            archive.put(
                key, json.dumps(head | {name: claim[name] for name in claim if name in head}).encode()
            )
            words = archive.words(job)
            assert within(64, *words[: words.index("--threads")])[0] == 0
        assert differing(archive.read(), want) == [], claim


def test_an_impossible_count_is_made_again(tmp_path, out):

    label(FIXTURE, out)
    want = xr.open_zarr(out).load()
    zarr.open_array(out / "n_components")[1] = 1 << 50
    assert within(64, "measure", out, "-o", tmp_path / "table")[0] == 0
    label(FIXTURE, out)
    xr.testing.assert_equal(xr.open_zarr(out), want)
