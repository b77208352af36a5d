"""Makes the benchmark cases: an ICON grid, and synthetic cloud cover of which a fifth reaches 85."""

import shutil
import subprocess
from pathlib import Path

import dask
import dask.array
import grid_generator
import make
import numba
import numpy as np
import xarray as xr

# The ICON grid, the radius in degrees of the disc that is cut from it, and the levels.
CASES = {
    "8k": ("R2B5", 35.8, 75),
    "500k": ("R2B8", 35.8, 75),
    "R2B7": ("R2B7", None, 1),
    "R2B8": ("R2B8", None, 16),
    "R2B9": ("R2B9", None, 90),
}
TABLES = {
    "neighbor_cell_index": "cell",
    "edge_of_cell": "edge",
    "edge_vertices": "vertex",
    "vertex_of_cell": "vertex",
}
POSITIONS = ["clon", "clat", "vlon", "vlat", "cell_area"]


@numba.njit(parallel=True)
def fractal_noise(points: np.ndarray, drift: float, octaves: int) -> np.ndarray:
    """Interpolates random values on ever finer cubic lattices, each 0.85 as strong as the last."""
    noise = np.zeros(len(points))
    for cell in numba.prange(len(points)):
        for octave in range(octaves):
            scale = 4.0 * 2**octave
            x, y, z = (
                (points[cell, 0] + 2) * scale + drift,
                (points[cell, 1] + 2) * scale + 0.7 * drift,
                (points[cell, 2] + 2) * scale + 0.4 * drift,
            )
            for corner in range(8):
                i, j, k = int(x) + corner % 2, int(y) + corner // 2 % 2, int(z) + corner // 4
                bits = (i * 73856093 + j * 19349663 + k * 83492791 + octave * 2654435761) % 2**32
                bits = (bits ^ bits >> 15) * 2246822519 % 2**32
                bits = (bits ^ bits >> 13) * 1266489917 % 2**32
                nearness = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
                noise[cell] += 0.85**octave * nearness * ((bits ^ bits >> 16) / 2**31 - 1)
    return noise


def disc(grid: xr.Dataset, degrees: float) -> xr.Dataset:
    """A limited area around the middle of a face of the icosahedron, so that it is flat."""
    corners = grid.vertex_of_cell.values - 1
    five = np.bincount(corners.ravel()) == 5
    tips = make.unit_vectors(grid.vlon.values[five], grid.vlat.values[five])
    edge = tips[0] + tips[np.argsort(tips @ -tips[0])[1]]
    middle = tips[np.argsort(tips @ -edge)[:3]].mean(axis=0)
    nearness = make.unit_vectors(grid.clon.values, grid.clat.values) @ (middle / np.linalg.norm(middle))
    cells = np.flatnonzero(nearness > np.cos(np.radians(degrees)))
    kept = {
        "cell": cells,
        "edge": np.unique(grid.edge_of_cell[:, cells]) - 1,
        "vertex": np.unique(corners[:, cells]),
    }
    part = grid[[*TABLES, *POSITIONS]].isel(kept).load().drop_attrs(deep=False)
    for name, dim in TABLES.items():
        old = part[name].values - 1
        part[name].values[:] = np.where(np.isin(old, kept[dim]), np.searchsorted(kept[dim], old) + 1, 0)
    return part


def write_field(grid: xr.Dataset, levels: int, path: Path) -> None:
    points = make.unit_vectors(grid.clon.values, grid.clat.values)
    octaves = int(np.log2(make.RADIUS / 4 / np.sqrt(float(grid.cell_area.mean())))) + 1

    def cover(level: int) -> np.ndarray:
        noise = fractal_noise(points, 0.3 * level, octaves)
        return np.clip(45 + 50 * (noise - noise.mean()) / noise.std(), 0, 100).astype("f4")

    rows = [
        dask.array.from_delayed(dask.delayed(cover)(level), [len(points)], "f4") for level in range(levels)
    ]
    clc = xr.DataArray(dask.array.stack(rows), {"height": np.arange(1.0, levels + 1)}, ["height", "ncells"])
    clc = clc.expand_dims(time=[np.datetime64("2020-01-20", "ns")]).chunk(ncells=1 << 20)
    with dask.config.set(scheduler="sync"):
        clc.to_dataset(name="clc").to_zarr(path, mode="w")


def case(name: str, root: Path, binary: Path) -> Path:
    """The folder of a case, with grid.nc, field.zarr and cubulation.zarr. It is made only once."""
    folder, (grid_name, degrees, levels) = root / name, CASES[name]
    if not (folder / "cubulation.zarr").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "grid.nc"
        grid_generator.generate_grid_to_netcdf(
            grid_name, path, fields=[*TABLES, *POSITIONS], max_cells=None, optimize_global=False
        )
        if degrees:
            disc(xr.load_dataset(path), degrees).to_netcdf(path)
        write_field(xr.open_dataset(path), levels, folder / "field.zarr")
        subprocess.run([binary, "cubulate", path, "-o", folder / "cubulation.zarr"], check=True)
    return folder


def repeated(field: Path, times: int) -> Path:
    """A store with the first step of `field` many times over, as links to the same chunks."""
    path = field.with_name(f"{field.stem}-{times}.zarr")
    if not path.exists():
        one = xr.open_zarr(field)
        many = one.isel(time=[0] * times).chunk(time=1).drop_vars("time")
        many["time"] = one.time.values[0] + np.arange(times) * np.timedelta64(30, "m")
        many.to_zarr(path, compute=False)
        for step in range(times):
            shutil.copytree(
                field / "clc/c/0",
                path / f"clc/c/{step}",
                copy_function=lambda old, new: Path(new).hardlink_to(old),
            )
    return path
