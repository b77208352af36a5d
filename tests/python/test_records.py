"""Steps that were read too early, or whose input or labels changed later, do not stay wrong."""

import random
import shutil
import subprocess
import time

import make
import numpy as np
import pytest
import xarray as xr
import zarr
from support import BINARY, assert_labels, contents, label, label_words, report, run, stamps, steps
from writers import FORMS, Simulation

STEPWISE = {"clc": {"chunks": (1, 2, 5120)}}


@pytest.fixture
def field(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def long(grid):
    return make.clouds(grid, times=30, levels=2, seed=4)


def chunk_stamps(out):
    return {path: stamp for path, stamp in stamps(out / "labels/c").items() if path.is_file()}


def rewritten(out, before):
    """The steps with a chunk that was written since."""
    now = chunk_stamps(out)
    return {int(path.relative_to(out).parts[2]) for path in before if now[path] != before[path]}


def assert_at_rest(inputs, out, *options):
    before = stamps(out)
    night = report(inputs, out, *options)
    assert (night["steps_done"], night["steps_reread"], night["bytes_read"]) == (0, 0, 0)
    assert stamps(out) == before


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cut", ["level", "row"])
def test_a_run_at_any_point_of_the_writing(long, grid, field, out, form, cut):
    simulation = Simulation(long, field, form)
    half = np.s_[:1] if cut == "level" else np.s_[:, :1000]
    for start, stop in [(0, 2), (2, 3), (3, 25)]:
        simulation.write(np.s_[start:stop])
        simulation.write((stop, *np.index_exp[half]))
        label(field, out)
        np.testing.assert_array_equal(xr.open_zarr(out).labels[:stop] > 0, long.clc[:stop] >= 85)
    simulation.write(np.s_[25:])
    label(field, out)
    assert "provisional_steps" not in assert_labels(out, long.clc >= 85, grid).attrs
    assert_at_rest(field, out)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [[], ["--per-level"]], ids=str)
def test_a_member_that_lags_far_behind(long, grid, field, out, form, options):
    both = xr.concat([long, 100 - long], "member").transpose("time", ...)
    simulation = Simulation(both, field, form)
    simulation.write(np.s_[:25, 0]), simulation.write(np.s_[:3, 1])
    label(field, out, *options)
    if "zarr" in form and "zeros" not in form:
        done = (xr.open_zarr(out).n_components >= 0).sum("time")
        assert np.unique(done).tolist() == [3, 25]
    simulation.write(np.s_[25:, 0]), simulation.write(np.s_[3:, 1])
    label(field, out, *options)
    assert_labels(out, both.clc >= 85, grid, core=["cell"] if options else ["height", "cell"])
    assert_at_rest(field, out, *options)


@pytest.mark.parametrize("later", ["10:30", "25:30", ":"])
def test_any_job_mends_what_another_read_too_early(long, grid, field, out, later):
    simulation = Simulation(long, field, "zarr")
    simulation.write(np.s_[:9]), simulation.write(np.s_[9, :, :3000])
    assert "provisional" not in str(report(field, out, "--steps", "0:10")) + str(xr.open_zarr(out).attrs)
    simulation.write(np.s_[9:])
    assert report(field, out, "--steps", later)["steps_redone"] == 1
    np.testing.assert_array_equal(xr.open_zarr(out).labels[9] > 0, long.clc[9] >= 85)


@pytest.mark.parametrize("place", ["disk", "s3", "http"])
def test_the_same_labels_are_not_written_again(data, grid, field, out, server, place):
    data.to_zarr(field, encoding=STEPWISE)
    server.upload(field, "in/run")
    source = {"disk": field, "s3": "s3://in/run", "http": f"{server.url}/in/run"}[place]
    label(source, out)
    before, server.log = chunk_stamps(out), []
    assert_at_rest(source, out)
    assert not server.requests("GET", "clc/c")

    data.clc[5] = 100 - data.clc[5]
    data.to_zarr(field, mode="w", encoding=STEPWISE)
    server.upload(field, "in/run")
    server.versions |= {key: 2 for key in server.objects}
    night = report(source, out)
    assert (steps(night), night["steps_redone"], rewritten(out, before)) == ((1, 5, 0), 1, {5})
    assert_labels(out, data.clc >= 85, grid)
    assert_at_rest(source, out)


def test_other_packing_is_a_change(data, grid, field, out):
    data[["clc"]].to_zarr(field, consolidated=False)
    label(field, out)
    zarr.open_array(field / "clc").attrs["scale_factor"] = 0.875
    label(field, out)
    assert_labels(out, xr.open_zarr(field, consolidated=False).clc >= 85, grid)


def test_a_change_is_followed_back_as_far_as_it_goes(long, grid, field, out):
    long.to_zarr(field, encoding=STEPWISE)
    label(field, out)
    long.clc[8:] = 100 - long.clc[8:]
    zarr.open_array(field / "clc")[8:] = long.clc[8:].values
    night = report(field, out)
    assert (steps(night), night["steps_reread"]) == ((22, 8, 0), 22)
    assert_labels(out, long.clc >= 85, grid)
    assert_at_rest(field, out)


def test_a_night_asks_for_no_old_step(field, server, tmp_path):
    values = np.random.default_rng(0).uniform(0, 100, (301, 20))
    make.sphere(0).assign(clc=(("time", "cell"), values[:-1])).to_zarr(
        field, encoding={"clc": {"chunks": (1, 20)}}
    )
    server.upload(field, "in/run")
    label("s3://in/run", "s3://out/l", grid=None)
    xr.Dataset({"clc": (("time", "cell"), values[-1:])}).to_zarr(field, append_dim="time")
    server.upload(field, "in/run")
    server.log.clear()
    assert steps(report("s3://in/run", "s3://out/l", grid=None)) == (1, 300, 0)
    assert {key.split("/")[-2] for _, key, _ in server.log if "clc/c/" in key} == {"297", "298", "299", "300"}


@pytest.mark.parametrize("layout", [[], ["--zarr-format", 2], ["--shards", "level=-1"]], ids=str)
def test_recheck_redoes_just_the_steps_that_differ(long, grid, field, out, layout):
    long.to_zarr(field, encoding=STEPWISE)
    label(field, out, "--chunks", "level=1", *layout)
    before = stamps(out)
    assert steps(report(field, out, "--recheck")) == (0, 30, 0) and stamps(out) == before

    def chunk(step):
        return next(out.glob(f"labels/{step}.0.0" if 2 in layout else f"labels/c/{step}/0/0"))

    long.clc[2] = 100 - long.clc[2]
    zarr.open_array(field / "clc")[2:4] = long.clc[2:4].values
    flipped = bytearray(chunk(7).read_bytes())
    flipped[random.Random(0).randrange(len(flipped))] ^= 4
    chunk(7).write_bytes(flipped), chunk(11).write_bytes(chunk(11).read_bytes()[:9])
    shutil.copy(chunk(0), chunk(13)), chunk(9).unlink()
    kept = {step: chunk(step).stat().st_ino for step in [0, 3, 8, 29]}
    assert steps(report(field, out)) == (0, 30, 0)
    night = report(field, out, "--recheck")
    assert (steps(night), night["steps_redone"]) == ((5, 25, 0), 5)
    assert "(7:8, 9:10, 11:12, 13:14)" in night["warnings"][0]
    assert kept == {step: chunk(step).stat().st_ino for step in kept}
    assert_labels(out, long.clc >= 85, grid)
    assert_at_rest(field, out, "--recheck")


@pytest.mark.parametrize("name", ["n_components/c/0", "n_components/records/0"])
def test_recheck_mends_the_bookkeeping_too(data, field, out, name):
    data.to_zarr(field)
    label(field, out)
    want = contents(out)
    (out / name).write_bytes(want[name][:-1] + b"?")
    assert name in label(field, out).stderr
    label(field, out, "--recheck")
    assert contents(out) == want


def test_labels_are_kept_where_the_chunks_of_the_input_were_purged(long, grid, field, out):
    long.to_zarr(field, encoding=STEPWISE)
    label(field, out)
    for step in range(4):
        shutil.rmtree(field / f"clc/c/{step}")
    assert "no chunk left of 4 done steps (0:4)" in label(field, out, "--recheck").stderr
    assert_labels(out, long.clc >= 85, grid)
    (out / "labels/c/1/0/0").unlink()
    assert "(1:2), whose input is gone" in label(field, out, "--recheck", status=1).stderr


def test_redo_labels_those_steps_and_no_others(long, grid, field, out):
    long.to_zarr(field, encoding=STEPWISE)
    label(field, out)
    before, want = chunk_stamps(out), contents(out)
    assert steps(report(field, out, "--redo", "3:5")) == (2, 28, 0)
    assert steps(report(field, out, "--redo", "10:", "--steps", "0:12")) == (2, 10, 0)
    assert rewritten(out, before) == {3, 4, 10, 11} and contents(out) == want


def test_a_slow_job_leaves_the_steps_that_another_did_from_other_input(data, grid, field, server, tmp_path):
    data.assign(clc=data.clc.where(data.time < data.time[5], 90)).to_zarr(field, encoding=STEPWISE)
    server.upload(field, "old/in")
    data.to_zarr(field, mode="w", encoding=STEPWISE)
    server.fault = lambda method, key: 503 if key == "old/in/clc/c/5/1/0" and method == "GET" else None
    slow = subprocess.Popen([BINARY, *label_words("s3://old/in", "s3://out/l")])
    while len(server.requests("GET", "clc/c/5/1/0")) < 3 and slow.poll() is None:
        time.sleep(0.01)
    label(field, "s3://out/l")
    server.fault = lambda method, key: None
    assert slow.wait() == 0
    assert "done: 6 of 6" in run("info", "s3://out/l").stdout
    assert_labels(server.download("out/l", tmp_path / "copy"), data.clc >= 85, grid)
