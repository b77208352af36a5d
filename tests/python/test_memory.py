"""The budget holds whatever the values are, or the run ends with a clear error."""

import json
import re
import subprocess
import sys

import heavy
import make
import numpy as np
import pytest
import xarray as xr
from support import BINARY, FIXTURE, contents, label, label_words, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are read from /proc")


def within(mebibytes, *words, threads=2):
    """Runs with a budget, and checks the peak. A child's peak starts from its parent's size."""
    probe = "import os,sys; _,s,u = os.wait4(os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)"
    probe += "; print(os.waitstatus_to_exitcode(s), u.ru_maxrss)"
    words = [BINARY, *map(str, words), "--threads", str(threads), "--memory", f"{mebibytes}MiB"]
    done = subprocess.run([sys.executable, "-S", "-c", probe, *words], capture_output=True, text=True)
    status, kibibytes = map(int, done.stdout.split())
    assert kibibytes / 1024 <= 1.25 * mebibytes, done.stderr
    assert status == 0 or "pass --memory" in done.stderr, done.stderr
    return status, done.stderr


def advised(message):
    return int(re.search(r"error.*pass --memory (\d+)MiB", message)[1])


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """Two smooth steps, and three of noise."""
    folder, grid = tmp_path_factory.mktemp("rough"), make.torus(256, 256)
    noise = np.random.default_rng(0).integers(0, 10, (5, 48, grid.sizes["cell"]), "u1") < 3
    noise[:2] = np.arange(grid.sizes["cell"]) % 50_000 < 9000
    data = xr.Dataset({"clc": (("time", "height", "cell"), noise * np.uint8(100))})
    data.to_zarr(folder / "in.zarr", encoding={"clc": {"chunks": (1, 8, grid.sizes["cell"])}})
    grid.to_netcdf(folder / "grid.nc")
    run("cubulate", folder / "grid.nc", "-o", folder / "grid.zarr")
    return folder


@pytest.mark.parametrize(
    "layout", [[], ["--codec", "none"], ["--shards", "level=-1,cell=-1"], ["--chunks", "level=-1"]], ids=str
)
def test_noise_stays_within_the_budget_or_says_what_it_needs(rough, out, tmp_path, layout):
    options = ["--connectivity", "edge", *layout]
    label(rough / "in.zarr", tmp_path / "want.zarr", *options, grid=rough / "grid.zarr")
    words, budget = label_words(rough / "in.zarr", out, *options, grid=rough / "grid.zarr"), 48
    for _ in range(6):
        status, message = within(budget, *words)
        if status == 0:
            break
        if status == 1:
            assert "finished steps are kept" in message
            assert (xr.open_zarr(out).n_components[:2] >= 0).all() or "none" in layout
        assert advised(message) > budget
        budget = advised(message)
    assert budget > 48 and contents(out) == contents(tmp_path / "want.zarr")


def test_measuring_noise_stays_within_the_budget(rough, out, tmp_path):
    label(rough / "in.zarr", out, "--connectivity", "edge", "--levels", "0:8", grid=rough / "grid.zarr")
    words, budget = (
        ["measure", out, "-o", tmp_path / "table", "--field", rough / "in.zarr", "--var", "clc"],
        48,
    )
    for _ in range(12):
        status, message = within(budget, *words)
        if status == 0:
            break
        budget = max(advised(message), budget * 5 // 4)
    assert budget > 48 and status == 0


def within_or_as_advised(mebibytes, *words):
    """Says whether the first budget did."""
    status, message = within(mebibytes, *words)
    assert status == 0 or (status == 2 and within(advised(message), *words)[0] == 0), message
    return status == 0


@pytest.mark.parametrize(
    "write, fits",
    [
        (heavy.listed, False),
        (heavy.generated, False),
        (heavy.parquet, False),
        (heavy.consolidated, False),
        (heavy.attributes, False),
        (heavy.histories, False),
        (heavy.header, False),
        (heavy.inline, True),
        (heavy.zipped, True),
        (heavy.stores, True),
        (heavy.unconsolidated, True),
        (heavy.netcdf3, True),
        (heavy.netcdf4, True),
    ],
)
def test_metadata_counts(tmp_path, out, write, fits):
    inputs = write(tmp_path)
    assert within_or_as_advised(64, *label_words(inputs, out, "--steps", "0:2")) or not fits
    assert np.array_equal(xr.open_zarr(out).labels[0] > 0, heavy.VALUES >= 85)
    words = ["measure", out, "-o", tmp_path / "table", "--steps", "0:2", "--field", *inputs, "--var", "clc"]
    assert within_or_as_advised(64, *words) or not fits


def test_spans_of_remote_targets_give_way(tmp_path, out, server):
    """Of each span only one chunk is wanted, so none is let go for having been read."""
    times, levels = 60, 204
    np.tile(heavy.VALUES, times * levels).tofile(tmp_path / "all.bin")
    server.upload(tmp_path / "all.bin", "in/all.bin")
    refs = heavy.array("clc", [times, levels, heavy.CELLS], ["time", "height", "ncells"])
    refs["clc/.zarray"]["chunks"] = [1, 1, heavy.CELLS]
    for at, (time, level) in enumerate(np.ndindex(times, levels)):
        refs[f"clc/{time}.{level}.0"] = ["s3://in/all.bin", at * heavy.CELLS, heavy.CELLS]
    field = heavy.references(tmp_path, times, refs)
    assert within(48, *label_words(field, out, "--levels", "0:1"))[0] == 0


def test_info_within_what_slurm_grants(tmp_path):
    granted = {"SLURM_MEM_PER_NODE": "80"}
    assert "to be described" in run("info", *heavy.consolidated(tmp_path), env=granted, status=2).stderr
    assert "clc (time: 200000" in run("info", *heavy.listed(tmp_path), env=granted).stdout


def test_a_grid_that_is_too_large_to_cubulate(rough, out):
    assert "stored cubulation" in within(30, *label_words(rough / "in.zarr", out, grid=rough / "grid.nc"))[1]


@pytest.mark.parametrize("limit", ["ulimit -v 1000000", "ulimit -d 1000000", "export SLURM_MEM_PER_NODE=900"])
def test_limits_of_the_shell_and_of_slurm(data, tmp_path, out, limit):
    def limited(field):
        words = ["sh", "-c", f'{limit}; exec "$@"', "sh", BINARY, *label_words(field, out, "--threads", 2)]
        return subprocess.run(words, capture_output=True, text=True)

    data[["clc"]].to_zarr(tmp_path / "in.zarr", consolidated=False)
    for name in ["clc", "time"]:
        document = json.loads((tmp_path / f"in.zarr/{name}/zarr.json").read_text())
        document["shape"][0] = 40_000_000
        (tmp_path / f"in.zarr/{name}/zarr.json").write_text(json.dumps(document))
    refused = limited(tmp_path / "in.zarr")
    assert refused.returncode == 2 and int(re.search(r"may use (\d+) MiB", refused.stderr)[1]) < 900
    assert limited(FIXTURE).returncode == 0
