"""Runs the real binary, and gives the right answers without any of its code."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "fixtures/clouds.zarr"
BINARY = os.environ.get("CUBULUS_BINARY", str(ROOT / "target/debug/cubulus"))


def run(*words, status=0, env=None):
    done = subprocess.run(
        [BINARY, *map(str, words)], capture_output=True, text=True, timeout=120, env=os.environ | (env or {})
    )
    assert "panicked" not in done.stderr and "internal error" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, f"exit {done.returncode}: {done.stderr}"
    return done


def label_words(inputs, output, *more, grid=FIXTURE, var="clc", threshold=85):
    inputs = inputs if isinstance(inputs, list) else [inputs]
    words = ["label", *inputs, "-o", output, "--var", var, "--threshold", threshold, *more]
    return [str(word) for word in words + (["--grid", grid] if grid else [])]


def label(inputs, output, *more, status=0, env=None, **named):
    return run(*label_words(inputs, output, *more, **named), status=status, env=env)


def report(inputs, output, *more, **named):
    return json.loads(label(inputs, output, "--json", *more, **named).stdout)


def steps(summary):
    return summary["steps_done"], summary["steps_skipped"], summary["steps_pending"]


def joints(grid, connectivity="vertex"):
    """Each cell's three vertices, or its three edges: the one opposite each corner."""
    corners = grid.vertex_of_cell.values.T.astype(np.int64) - 1
    if connectivity == "vertex":
        return corners
    a, b = np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)
    return np.unique(np.minimum(a, b) * (corners.max() + 1) + np.maximum(a, b), return_inverse=True)[
        1
    ].reshape(-1, 3)


def search(mask, joint):
    """Labels one (level, cell) or (cell) mask by a search of the graph of cells and joints."""
    planes = mask.reshape(-1, len(joint))
    level, cell = np.nonzero(planes)
    node = np.full(planes.shape, -1)
    node[level, cell] = np.arange(len(cell))
    stacked = planes[1:] & planes[:-1]
    via = len(cell) + level[:, None] * (joint.max() + 1) + joint[cell]
    start = np.concatenate([np.repeat(np.arange(len(cell)), joint.shape[1]), node[1:][stacked]])
    end = np.concatenate([via.ravel(), node[:-1][stacked]])
    size = len(cell) + len(planes) * (joint.max() + 1)
    found = connected_components(
        coo_array((np.ones(len(start)), (start, end)), (size, size)), directed=False
    )[1]
    _, first, which, count = np.unique(
        found[: len(cell)], return_index=True, return_inverse=True, return_counts=True
    )
    labels = np.zeros(planes.shape, np.uint32)
    labels[level, cell] = np.argsort(np.lexsort((first, -count)))[which] + 1
    return labels.reshape(mask.shape)


def expected(mask, grid, core=("height", "cell"), connectivity="vertex"):
    core, joint = [dim for dim in core if dim in mask.dims], joints(grid, connectivity)
    labels = xr.apply_ufunc(
        lambda one: search(one, joint),
        mask.compute(),
        input_core_dims=[core],
        output_core_dims=[core],
        vectorize=True,
    )
    return labels.transpose(*mask.dims)


def assert_labels(store, mask, grid, core=("height", "cell"), connectivity="vertex", **opening):
    got, want = xr.open_zarr(store, **opening).load(), expected(mask, grid, core, connectivity)
    assert (got.labels.dtype, got.n_components.dtype, got.labels.dims) == (np.uint32, np.int64, want.dims)
    np.testing.assert_array_equal(got.labels, want)
    np.testing.assert_array_equal(got.n_components, want.max([dim for dim in core if dim in want.dims]))
    for name in want.coords:
        np.testing.assert_array_equal(got[name], want[name], err_msg=name)
    return got


def contents(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


def stamps(folder):
    """Changes whenever any file or folder is written."""
    return {path: (path.stat().st_mtime_ns, path.stat().st_ino) for path in [folder, *folder.rglob("*")]}


def measure(labels, table, *more):
    return json.loads(run("measure", labels, "-o", table, "--json", *more).stdout)


def assert_same_table(got, want):
    pd.testing.assert_frame_equal(pd.read_parquet(got), pd.read_parquet(want), check_exact=True)


def where(inputs, output, condition, *more, status=0, grid=FIXTURE):
    """The report, or after a failure what was said."""
    inputs = inputs if isinstance(inputs, list) else [inputs]
    done = run(
        "label", *inputs, "-o", output, "--where", condition, "--grid", grid, "--json", *more, status=status
    )
    return done.stderr if status else json.loads(done.stdout)


def renumbered(labels, keep):
    """Only the components in `keep`, in their order."""
    kept = np.isin(np.arange(labels.max() + 1), keep) & (np.arange(labels.max() + 1) > 0)
    return (np.cumsum(kept) * kept)[labels]
