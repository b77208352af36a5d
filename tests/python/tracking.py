"""The rules of tracking on sets of cells, and stores of labels to try them on."""

import json

import make
import numpy as np
import pandas as pd
import xarray as xr
from support import FIXTURE, label, run

TABLES = ["objects", "links", "tracks"]


def track(labels, output, *more, status=0):
    """The report, or after a failure what was said."""
    done = run("track", labels, "-o", output, "--json", *more, status=status)
    return done.stderr if status else json.loads(done.stdout)


def tables(folder):
    return {name: pd.read_parquet(folder / name) for name in TABLES}


def drifting(grid, times, levels=2, seed=0):
    """Clouds that change slowly, and of which some blink."""
    random, ends = np.random.default_rng(seed), make.clouds(grid, times // 3 + 2, levels, seed).clc
    ends = ends.assign_coords(time=3 * np.arange(ends.sizes["time"]))
    clc = ends.interp(time=np.arange(times)).astype("f4") + 10
    clc = clc.where(np.repeat(random.random((times, 1, 20)) > 0.1, 256, axis=2), 0)
    return clc.assign_coords(time=pd.date_range("2020-01-20", periods=times, freq="h")).to_dataset()


def labelled(data, folder, *more):
    """Labels the data as it is now into the folder's store."""
    data.to_zarr(folder / "in.zarr", mode="w", encoding={"clc": {"chunks": [1, *data.clc.shape[1:]]}})
    label(folder / "in.zarr", folder / "labels.zarr", "--input-complete", *more, grid=FIXTURE)
    return folder / "labels.zarr"


def by_sets(labels, per_time=1, overlap=0.5, overlap_of="smaller", bridge=0, gaps=()):
    """The rows of the three tables. `labels` is (step, ...), and `gaps` are the times that follow one."""
    cells = [
        {n: set(np.flatnonzero(step.ravel() == n)) for n in np.unique(step[step > 0])} for step in labels
    ]
    links, paths, path_of = [], [], {}

    def whole(a, b):
        return {"smaller": min(a, b), "larger": max(a, b), "earlier": a, "later": b}[overlap_of]

    def follows(step):
        return bool(per_time <= step < len(labels) and step // per_time not in gaps)

    for step, own in enumerate(cells):
        before = step
        while follows(before) and step - before <= bridge * per_time:
            before -= per_time
            taken = {link[0] for link in links if link[0][0] == step} | {("old", *link[1]) for link in links}
            pairs = [
                (-len(old & new), a, b)
                for a, old in cells[before].items()
                for b, new in own.items()
                if old & new and len(old & new) / whole(len(old), len(new)) >= overlap
                if (step, b) not in taken and ("old", before, a) not in taken
            ]
            for shared, a, b in sorted(pairs):
                links.append(((step, b), (before, a), -shared))
                path = paths[path_of[before, a] - 1]
                if path[-1] == (before, a) and (step, b) not in path_of:
                    path.append((step, b))
                    path_of[step, b] = path_of[before, a]
        for new in [(step, b) for b in own if (step, b) not in path_of]:
            paths.append([new])
            path_of[new] = len(paths)

    family = np.arange(len(paths) + 1)
    for new, old, _ in links:
        both = family[[path_of[new], path_of[old]]]
        family[family == both.max()] = both.min()
    parents = {new: path_of[old] for new, old, _ in reversed(links)}
    successors = {old: path_of[new] for new, old, _ in reversed(links)}
    tracks = []
    for number, path in enumerate(paths, 1):
        parent, successor = parents.get(path[0], 0), successors.get(path[-1], 0)
        origin = "split" if parent else ["unknown", "birth"][follows(path[0][0])]
        fate = "merge" if successor else ["unknown", "death"][follows(path[-1][0] + per_time)]
        largest = max(len(cells[step][n]) for step, n in path)
        tracks.append(
            [
                number,
                family[number],
                path[0][0],
                path[-1][0],
                len(path),
                largest,
                origin,
                parent,
                fate,
                successor,
            ]
        )
    return {
        "objects": [[step, n, path_of[step, n], len(cells[step][n])] for step, n in sorted(path_of)],
        "links": [[*new, *old, shared] for new, old, shared in links],
        "tracks": tracks,
    }


def assert_tracked(got, ids, labels, **rules):
    """`labels` is a DataArray, with time first and then what else tells series apart."""
    steps = labels.values.reshape(labels.sizes["time"] * rules.get("per_time", 1), -1)
    want = by_sets(steps, **rules)
    assert got["objects"][["step", "label", "track", "n_cells"]].values.tolist() == want["objects"]
    assert got["links"].values.tolist() == want["links"]
    assert got["tracks"].drop(columns=["start", "end", "duration"]).values.tolist() == want["tracks"]
    times = np.repeat(labels.time.values, rules.get("per_time", 1))
    for table, column, step in [
        ("objects", "time", "step"),
        ("tracks", "start", "first_step"),
        ("tracks", "end", "last_step"),
    ]:
        np.testing.assert_array_equal(got[table][column], times[got[table][step]])
    painted = np.zeros(steps.shape, np.uint64)
    for step, number, own, _ in want["objects"]:
        painted[step, steps[step] == number] = own
    if ids is not None:
        xr.testing.assert_equal(ids, labels.copy(data=painted.reshape(labels.shape)))
        assert ids.dtype == np.uint64
    return want


def assert_folder(folder, store, **rules):
    labels = xr.open_zarr(store).labels.load()
    return assert_tracked(tables(folder), xr.open_zarr(folder / "ids.zarr").track, labels, **rules)


def assert_same_tracks(got, want):
    for name, table in tables(want).items():
        pd.testing.assert_frame_equal(pd.read_parquet(got / name), table)
    xr.testing.assert_equal(xr.open_zarr(got / "ids.zarr"), xr.open_zarr(want / "ids.zarr"))
