"""The Python tools that Cubulus is compared with. Each returns its seconds and its components."""

import tempfile
import time
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

import networkit
import networkx
import numpy as np
import pandas as pd
import showers
import trackpy
import tricco
import xarray as xr
from make import RADIUS
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import joints

THRESHOLD = 85

# For each foreground value in (level, cell) order, any number that names its component.
Result = tuple[float, np.ndarray]


def scipy_job(case: Path, connectivity: str) -> Result:
    """Reads with xarray, labels level by level with SciPy, merges, numbers and writes."""
    joint = joints(xr.open_dataset(case / "grid.nc"), connectivity)
    n_joints, started = joint.max() + 1, time.perf_counter()
    field = xr.open_zarr(case / "field.zarr").clc
    mask = field.values[0] >= THRESHOLD
    pieces, count, links = np.zeros(mask.shape, np.int32), 0, []
    for level, row in enumerate(mask):
        a, b, c = joint[row].T
        graph = coo_array((np.ones(2 * len(a), bool), (np.tile(a, 2), np.r_[b, c])), (n_joints, n_joints))
        found, piece = np.unique(connected_components(graph, directed=False)[1][a], return_inverse=True)
        pieces[level, row], count = count + piece, count + len(found)
        if level:
            links.append(pieces[level - 1 : level + 1, row & mask[level - 1]])
    below, above = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(below), bool), (below, above)), (count, count))
    component = connected_components(graph, directed=False)[1][pieces[mask]]
    _, first, sizes = np.unique(component, return_index=True, return_counts=True)
    labels = np.zeros(mask.shape, np.uint32)
    labels[mask] = np.argsort(np.lexsort((first, -sizes)))[component] + 1
    with tempfile.TemporaryDirectory(dir=case) as scratch:
        field.copy(data=labels[None]).to_dataset(name="labels").to_zarr(scratch, mode="w")
        return time.perf_counter() - started, component


def trackpy_job(labels: xr.DataArray, zoom: int, max_speed: float) -> tuple[float, pd.DataFrame]:
    """Links the centres of objects on HEALPix as tobac does, by trackpy with predicted velocities.

    Returns the seconds of the linking alone, and a table with step, label and track.
    """
    step, cell = np.nonzero(labels.values)
    cells = pd.DataFrame(RADIUS * showers.pixels(zoom)[cell], columns=["x", "y", "z"])
    centres = cells.assign(frame=step, label=labels.values[step, cell]).groupby(["frame", "label"]).mean()
    reach = max_speed * float(labels.time.diff("time")[0] / np.timedelta64(1, "s"))
    trackpy.quiet()

    def link() -> pd.DataFrame:
        predictor = trackpy.predict.NearestVelocityPredict(span=1, pos_columns=["z", "y", "x"])
        frames = (frame for _, frame in centres.reset_index().groupby("frame"))
        options = {"adaptive_stop": reach / 10, "adaptive_step": 0.95, "pos_columns": ["z", "y", "x"]}
        return pd.concat(predictor.link_df_iter(frames, reach, **options))

    # The first call compiles its inner loops.
    link()
    started, linked = time.perf_counter(), link()
    return time.perf_counter() - started, linked.rename(columns={"frame": "step", "particle": "track"})


def tricco_job(case: Path, connectivity: str) -> Result:
    """TriCCo's steps 3 and 4: reading and preparing the field, and finding its components."""
    field = xr.open_zarr(case / "field.zarr").drop_encoding().load()
    field.to_netcdf(case / "field.nc")
    grid = xr.open_dataset(case / "grid.nc")
    middle = np.argmin(
        np.hypot(np.sin((grid.clon - grid.clon.median()).values), (grid.clat - grid.clat.median()).values)
    )
    tricco.grid_functions.grid = tricco.prepare_grid(model="ICON", path=f"{case}/", file="grid.nc")
    # The least radius that covers the grid, as TriCCo's cost grows with its cube.
    neighbours, reached, radius = (
        grid.neighbor_cell_index.values - 1,
        np.arange(grid.sizes["cell"]) == middle,
        0,
    )
    while not reached.all():
        reached, radius = reached | (reached[neighbours] & (neighbours >= 0)).any(axis=0), radius + 1
    cubulation = tricco.compute_cubulation(start_triangle=int(middle), radius=radius)

    started = time.perf_counter()
    _, cube = tricco.prepare_field_lev("ICON", f"{case}/", "field.nc", "clc", THRESHOLD, cubulation)
    components = tricco.compute_connected_components_3d(cubulation, cube, connectivity)
    seconds = time.perf_counter() - started
    labels = np.zeros(field.clc.shape[1:], int)
    for number, members in enumerate(components, 1):
        labels[tuple(np.transpose(members))] = number
    return seconds, labels[labels > 0]


def graph_job(search: Callable[[int, np.ndarray], np.ndarray]) -> Callable[[Path, str], Result]:
    """Reads the field, builds the graph of its foreground and searches it. Writes nothing."""

    def job(case: Path, connectivity: str) -> Result:
        joint = joints(xr.open_dataset(case / "grid.nc"), connectivity).ravel()
        fans = np.split(np.argsort(joint, kind="stable") // 3, np.cumsum(np.bincount(joint))[:-1])
        a, b = np.unique([pair for fan in fans for pair in combinations(fan, 2)], axis=0).T
        started = time.perf_counter()
        mask = xr.open_zarr(case / "field.zarr").clc.values[0] >= THRESHOLD
        node = np.cumsum(mask).reshape(mask.shape) - 1
        beside, stacked = mask[:, a] & mask[:, b], mask[1:] & mask[:-1]
        edges = np.c_[
            np.r_[node[:, a][beside], node[1:][stacked]], np.r_[node[:, b][beside], node[:-1][stacked]]
        ]
        component = search(int(mask.sum()), edges)
        return time.perf_counter() - started, component

    return job


def networkx_search(n_nodes: int, edges: np.ndarray) -> np.ndarray:
    graph, component = networkx.empty_graph(n_nodes), np.zeros(n_nodes, int)
    graph.add_edges_from(edges.tolist())
    for number, members in enumerate(networkx.connected_components(graph)):
        component[list(members)] = number
    return component


def networkit_search(n_nodes: int, edges: np.ndarray) -> np.ndarray:
    graph = networkit.Graph(n_nodes)
    graph.addEdges(tuple(np.ascontiguousarray(edges.T, np.uint64)))
    return np.array(networkit.components.ConnectedComponents(graph).run().getPartition().getVector())


# Each with its case, and the rounds to run.
PEERS = {
    "xarray with SciPy": (scipy_job, "500k", 3),
    "TriCCo 1.1.0, steps 3 and 4": (tricco_job, "8k", 1),
    "NetworkX": (graph_job(networkx_search), "8k", 3),
    "NetworKit": (graph_job(networkit_search), "8k", 3),
}
