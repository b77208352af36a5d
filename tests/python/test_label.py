"""The main job: its options, its stores as xarray sees them, and what it may replace."""

import os
import pty
import subprocess
import warnings

import make
import numpy as np
import pytest
import xarray as xr
from support import BINARY, FIXTURE, assert_labels, contents, expected, label, label_words, report, run


@pytest.fixture
def field(data, tmp_path):
    data.to_zarr(tmp_path / "field.zarr", encoding={"clc": {"chunks": (1, 3, 2000)}})
    return tmp_path / "field.zarr"


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("connectivity", ["vertex", "edge"])
def test_xarray_opens_the_labels_without_a_warning(data, grid, field, out, zarr_format, connectivity):
    label(field, out, "--zarr-format", zarr_format, "--connectivity", connectivity)
    with warnings.catch_warnings(action="error"):
        got = assert_labels(out, data.clc >= 85, grid, connectivity=connectivity)
    assert_labels(out, data.clc >= 85, grid, connectivity=connectivity, consolidated=False)
    assert data.clc.where(got.labels == 1).min() >= 85
    np.testing.assert_allclose(got.clon, grid.clon, atol=1e-6)
    assert (got.attrs["threshold"], got.attrs["connectivity"], got.attrs["cubulus_format_version"]) == (
        85,
        connectivity,
        2,
    )


@pytest.mark.parametrize("compare", ["ge", "gt", "le", "lt"])
def test_missing_values_are_background_under_every_comparison(data, grid, tmp_path, out, compare):
    values = ((data.clc - 60) * 1e-6).where(data.cell % 5 > 0).astype("f4")
    values.to_dataset().to_zarr(tmp_path / "in.zarr", encoding={"clc": {"_FillValue": -999}})
    label(tmp_path / "in.zarr", out, "--compare", compare, threshold="-1e-5")
    assert_labels(out, getattr(values, f"__{compare}__")(-1e-5), grid)


@pytest.mark.parametrize(
    "options",
    [
        ["--threads", 1],
        ["--threads", 7, "--chunks", "level=3,cell=777"],
        ["--codec", "blosc-lz4", "--chunks", "height=1,cell=1000", "--shards", "level=-1,cell=3000"],
        ["--codec", "gzip:2", "--shards", "level=-1,cell=-1"],
        ["--codec", "none", "--zarr-format", 2],
        ["--codec", "blosc-zstd:3", "--zarr-format", 2],
    ],
)
def test_labels_do_not_depend_on_threads_or_layout(data, grid, field, out, options):
    label(field, out, *options)
    assert_labels(out, data.clc >= 85, grid)


def test_levels_and_per_level(data, grid, field, out):
    label(field, out, "--levels", "1:4")
    assert_labels(out, data.clc[:, 1:] >= 85, grid)
    label(field, out, "--levels", "2:", "--per-level", "--overwrite")
    assert_labels(out, data.clc[:, 2:] >= 85, grid, core=["cell"])


def test_small_components_are_dropped(data, grid, field, out):
    labels = expected(data.clc >= 85, grid).values
    label(field, out, "--min-cells", 6)
    want = [step * (np.bincount(step.ravel())[step] >= 6) for step in labels]
    np.testing.assert_array_equal(xr.open_zarr(out).labels, want)

    label(field, out, "--min-area", 5e5, "--overwrite")
    for step, got in zip(labels, xr.open_zarr(out).labels.values, strict=True):
        areas = [grid.cell_area.values[(step == one).any(axis=0)].sum() for one in range(1, step.max() + 1)]
        kept = np.array([False, *(np.array(areas) >= 5e11)])
        assert 0 < kept.sum() < len(areas)
        np.testing.assert_array_equal(got, (np.cumsum(kept) * kept)[step])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_cubulation_stands_in_for_its_grid(data, grid, field, out, tmp_path, zarr_format):
    store = tmp_path / "cubulation.zarr"
    run("cubulate", FIXTURE, "-o", store, "--start-cell", 1500, "--radius", 6, "--zarr-format", zarr_format)
    with warnings.catch_warnings(action="error"):
        cubulation = xr.open_zarr(store).load()
    kept = cubulation.chart >= 0
    assert cubulation.cube_coordinates[1500].values.tolist() == [0, 0, 0]
    assert set(cubulation.cube_coordinates[kept].sum("xyz").values) == {0, 1}
    assert kept.sum() == 1 + 3 * 6 * 7 // 2
    label(field, out, grid=store, threshold=40)
    assert_labels(out, (data.clc >= 40) & kept, grid)


def test_a_torus_wraps_around(tmp_path, out):
    grid = make.torus(30, 20)
    grid["clc"] = ("height", "cell"), np.random.default_rng(0).uniform(0, 110, (2, 1200))
    grid.to_netcdf(tmp_path / "torus.nc")
    label(tmp_path / "torus.nc", out, grid=None)
    assert_labels(out, grid.clc >= 85, grid)


def test_overwrite_spares_inputs_and_foreign_folders(field, out, tmp_path):
    label(field, out)
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.tex").write_text("years of work")
    (tmp_path / "link.zarr").symlink_to(field)
    run("cubulate", FIXTURE, "-o", tmp_path / "grid.zarr")
    before = contents(tmp_path)
    for name in [
        "thesis",
        "thesis/chapter.tex",
        "field.zarr",
        "field.zarr/new",
        "link.zarr",
        "grid.zarr",
        ".",
    ]:
        label(field, tmp_path / name, "--overwrite", grid=tmp_path / "grid.zarr", status=2)
    label(out, out, "--overwrite", var="labels", status=2)
    label(field, out, "--overwrite", var="typo", status=2)
    label(field, tmp_path / "grid.zarr", status=2)
    run("cubulate", FIXTURE, "-o", tmp_path / "grid.zarr", status=2)
    assert contents(tmp_path) == before


def test_chunks_that_span_steps_are_read_once_if_memory_allows(grid, tmp_path, out):
    data, field = make.clouds(grid, times=40, levels=6), tmp_path / "in.zarr"
    data[["clc"]].to_zarr(field, encoding={"clc": {"chunks": (25, 2, 1001)}})
    stored = sum(map(len, contents(field / "clc/c").values()))
    assert report(field, out, "--input-complete")["bytes_read"] == stored
    assert_labels(out, data.clc >= 85, grid)

    tight = report(field, out, "--overwrite", "--memory", "750k")
    assert tight["bytes_read"] > stored and "decoded" in tight["warnings"][0]
    # A second attempt with less at a time may warn in between.
    assert any("only for the data" in warning for warning in tight["warnings"][1:])
    assert_labels(out, data.clc >= 85, grid)
    assert "needs 1 MiB" in label(field, tmp_path / "never.zarr", "--memory", "100k", status=2).stderr
    assert not (tmp_path / "never.zarr").exists()


def test_a_threshold_in_other_units_gets_a_warning(data, tmp_path, out):
    (data / 100).to_zarr(tmp_path / "in.zarr")
    assert "outside all values seen, which run from 0 to 1" in label(tmp_path / "in.zarr", out).stderr
    assert "warning" not in label(tmp_path / "in.zarr", out, "--overwrite", threshold=0.85).stderr


def test_a_terminal_gets_a_progress_bar_and_a_log_does_not(server, field, out):
    server.upload(field, "in/field.zarr")
    server.delay = 0.2
    ours, theirs = pty.openpty()
    words = label_words("s3://in/field.zarr", out)
    subprocess.run([BINARY, *words], stderr=theirs, check=True, env=os.environ | {"TERM": "xterm"})
    assert b"%" in os.read(ours, 1 << 16)
    assert len(label("s3://in/field.zarr", out, "--overwrite").stderr.splitlines()) == 1
