"""Makes the benchmark cases: an ICON grid, and synthetic cloud cover of which a fifth reaches 85."""

import json
import shutil
import subprocess
import zipfile
from pathlib import Path

import dask
import dask.array
import grib
import grid_generator
import healpy
import make
import numba
import numpy as np
import pandas as pd
import showers
import xarray as xr
from kerchunk.df import refs_to_dataframe
from scipy.spatial import KDTree

# The ICON grid, the radius in degrees of the disc that is cut from it, the levels and the times.
CASES = {
    "8k": ("R2B5", 35.8, 75, 1),
    "46k": ("R3B4", None, 1, 96),
    "500k": ("R2B8", 35.8, 75, 1),
    "series": ("R2B7", None, 1, 96),
    "R2B8": ("R2B8", None, 16, 1),
    "R2B9": ("R2B9", None, 90, 1),
}
# The zoom, the radius in degrees of a limited area, and the times.
HEALPIX = {
    "HP9": (9, None, 48),
    "HP11": (11, None, 1),
    "HP14": (14, 3.6, 1),
}
# How xarray is to write each form of NetCDF.
NETCDF = {
    "records": ({"format": "NETCDF3_64BIT", "unlimited_dims": ["time"]}, {}),
    "contiguous": ({}, {"contiguous": True}),
    "deflated": ({}, {"zlib": True, "complevel": 1, "shuffle": True}),
}
TABLES = {
    "neighbor_cell_index": "cell",
    "edge_of_cell": "edge",
    "edge_vertices": "vertex",
    "vertex_of_cell": "vertex",
}
POSITIONS = ["clon", "clat", "vlon", "vlat", "cell_area"]


@numba.njit(inline="always")
def lattice_value(i: int, j: int, k: int, octave: int) -> float:
    bits = (i * 73856093 + j * 19349663 + k * 83492791 + octave * 2654435761) & 0xFFFFFFFF
    bits = (bits ^ bits >> 15) * 2246822519 & 0xFFFFFFFF
    bits = (bits ^ bits >> 13) * 1266489917 & 0xFFFFFFFF
    return (bits ^ bits >> 16) / 2**31 - 1


@numba.njit(parallel=True, fastmath=True)
def fractal_noise(points: np.ndarray, drift: float, octaves: int) -> np.ndarray:
    """Interpolates random values on ever finer cubic lattices, each 0.85 as strong as the last."""
    noise = np.zeros(len(points))
    for block in numba.prange((len(points) + 1023) // 1024):
        own = noise[1024 * block : 1024 * (block + 1)]
        xs, ys, zs = (points[1024 * block : 1024 * (block + 1)] + 2).T.copy()
        for octave in range(octaves):
            scale, strength = 4.0 * 2**octave, 0.85**octave
            for cell in range(len(own)):
                x, y, z = (
                    xs[cell] * scale + drift,
                    ys[cell] * scale + 0.7 * drift,
                    zs[cell] * scale + 0.4 * drift,
                )
                for corner in range(8):
                    i, j, k = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
                    nearness = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
                    own[cell] += strength * nearness * lattice_value(i, j, k, octave)
    return noise


def disc(grid: xr.Dataset, degrees: float) -> xr.Dataset:
    """A limited area around the middle of a face of the icosahedron, so that it is flat."""
    corners = grid.vertex_of_cell.values - 1
    five = np.bincount(corners.ravel()) == 5
    tips = make.unit_vectors(grid.vlon.values[five], grid.vlat.values[five])
    edge = tips[0] + tips[np.argsort(tips @ -tips[0])[1]]
    middle = tips[np.argsort(tips @ -edge)[:3]].mean(axis=0)
    nearness = make.unit_vectors(grid.clon.values, grid.clat.values) @ (middle / np.linalg.norm(middle))
    return part_of(grid, np.flatnonzero(nearness > np.cos(np.radians(degrees))))


def part_of(grid: xr.Dataset, cells: np.ndarray) -> xr.Dataset:
    kept = {
        "cell": cells,
        "edge": np.unique(grid.edge_of_cell[:, cells]) - 1,
        "vertex": np.unique(grid.vertex_of_cell.values[:, cells]) - 1,
    }
    part = grid[[*TABLES, *POSITIONS]].isel(kept).load().drop_attrs(deep=False)
    for name, dim in TABLES.items():
        old = part[name].values - 1
        part[name].values[:] = np.where(np.isin(old, kept[dim]), np.searchsorted(kept[dim], old) + 1, 0)
    return part


def clouds(points: np.ndarray, cell_area: float, levels: int, times: int) -> xr.Dataset:
    """The field drifts so slowly that objects last from one time to the next."""
    octaves = int(np.log2(make.RADIUS / 4 / np.sqrt(cell_area))) + 1

    def cover(drift: float) -> np.ndarray:
        noise = fractal_noise(points, drift, octaves)
        return np.clip(45 + 50 * (noise - noise.mean()) / noise.std(), 0, 100).astype("f4")

    rows = [
        dask.array.from_delayed(dask.delayed(cover)(0.1 * time + 0.3 * level), [len(points)], "f4")
        for time in range(times)
        for level in range(levels)
    ]
    coords = {"time": half_hours(times), "height": np.arange(1.0, levels + 1)}
    clc = xr.DataArray(dask.array.stack(rows).reshape(times, levels, -1), coords, [*coords, "ncells"])
    clc = clc.squeeze("height", drop=True) if levels == 1 else clc
    return clc.chunk(ncells=1 << 20).to_dataset(name="clc")


def save(data: xr.Dataset, path: Path, **options: object) -> Path:
    with dask.config.set(scheduler="sync"):
        data.to_zarr(path.with_suffix(".partial"), mode="w", **options)
    return path.with_suffix(".partial").rename(path)


def write_field(grid: xr.Dataset, levels: int, times: int, path: Path) -> None:
    points = make.unit_vectors(grid.clon.values, grid.clat.values)
    save(clouds(points, float(grid.cell_area.mean()), levels, times), path)


def healpix(name: str, root: Path) -> Path:
    """A store in nested order, declared as easygems does."""
    path, (zoom, degrees, times) = root / name / "field.zarr", HEALPIX[name]
    if not path.exists():
        middle, count = healpy.ang2vec(10, 42, lonlat=True), 12 * 4**zoom
        pixels = (
            healpy.query_disc(2**zoom, middle, np.radians(degrees), nest=True)
            if degrees
            else np.arange(count)
        )
        points = np.stack(healpy.pix2vec(2**zoom, pixels, nest=True), axis=1)
        data = clouds(points, 4 * np.pi * make.RADIUS**2 / count, 1, times).rename(ncells="cell")
        crs = {"grid_mapping_name": "healpix", "healpix_nside": 2**zoom, "healpix_order": "nest"}
        save(data.assign_coords({"crs": ((), 0, crs)} | ({"cell": pixels} if degrees else {})), path)
    return path


def rechunked(field: Path, chunks: tuple[int, ...]) -> Path:
    path = field.with_name("rechunked.zarr")
    if not path.exists():
        save(xr.open_zarr(field).load().drop_encoding(), path, encoding={"clc": {"chunks": chunks}})
    return path


def in_blosc(field: Path) -> Path:
    """As xarray writes Zarr v2 by default: shuffled, and in LZ4."""
    path = field.with_name("blosc.zarr")
    if not path.exists():
        save(xr.open_zarr(field).drop_encoding(), path, zarr_format=2)
    return path


def as_references(field: Path) -> dict[str, Path]:
    """The same chunks as plain Zarr, zipped, and in one file behind references."""
    forms = {form: field.with_name(f"plain.{form}") for form in ["zarr", "zip", "json", "parq"]}
    if not forms["zarr"].exists():
        plain = save(xr.open_zarr(field).drop_encoding(), forms["zarr"], zarr_format=2)
        references: dict[str, object] = {}
        with field.with_name("chunks.bin").open("wb") as joined, zipfile.ZipFile(forms["zip"], "w") as zipped:
            for file in sorted(path for path in plain.rglob("*") if path.is_file()):
                key, body = str(file.relative_to(plain)), file.read_bytes()
                zipped.writestr(key, body)
                is_chunk = not file.name.startswith(".")
                references[key] = (
                    [joined.name, joined.tell(), joined.write(body)] if is_chunk else body.decode()
                )
        del references[".zmetadata"]
        forms["json"].write_text(json.dumps(references))
        refs_to_dataframe(references, str(forms["parq"]))
    return forms


def many_references(field: Path, count: int) -> Path:
    """Parquet references for steps of a hundred levels, which all point to the field's first level."""
    path = field.with_name(f"{count}.parq")
    if not path.exists():
        row = xr.open_zarr(field).clc[0, 0].values
        row.tofile(field.with_name("row.bin"))
        array = {"shape": [count // 100, 100, len(row)], "chunks": [1, 1, len(row)], "dtype": row.dtype.str}
        metadata = {
            ".zgroup": {"zarr_format": 2},
            "clc/.zarray": array | {"zarr_format": 2, "order": "C", "fill_value": "NaN", "compressor": None},
            "clc/.zattrs": {"_ARRAY_DIMENSIONS": ["time", "height", "ncells"]},
        }
        (path / "clc").mkdir(parents=True)
        (path / ".zmetadata").write_text(json.dumps({"metadata": metadata, "record_size": 10_000}))
        columns = {"path": str(field.with_name("row.bin")), "offset": 0, "size": row.nbytes, "raw": None}
        pd.DataFrame(columns, range(10_000)).to_parquet(path / "clc/refs.0.parq", index=False)
        for part in range(1, count // 10_000):
            (path / f"clc/refs.{part}.parq").hardlink_to(path / "clc/refs.0.parq")
    return path


def half_hours(count: int) -> np.ndarray:
    return np.datetime64("2020-01-20", "ns") + np.arange(count) * np.timedelta64(30, "m")


def case(name: str, root: Path, binary: Path) -> Path:
    """The folder of a case, with grid.nc, field.zarr and cubulation.zarr. It is made only once."""
    folder, (grid_name, degrees, levels, times) = root / name, CASES[name]
    if not (folder / "cubulation.zarr").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "grid.nc"
        grid_generator.generate_grid_to_netcdf(
            grid_name, path, fields=[*TABLES, *POSITIONS], max_cells=None, optimize_global=False
        )
        if degrees:
            disc(xr.load_dataset(path), degrees).to_netcdf(path)
        write_field(xr.open_dataset(path), levels, times, folder / "field.zarr")
        subprocess.run([binary, "cubulate", path, "-o", folder / "cubulation.zarr"], check=True)
    return folder


def repeated(field: Path, times: int) -> Path:
    """A store that goes through the steps of `field` again and again, as links to the same chunks."""
    path = field.with_name(f"{field.stem}-{times}.zarr")
    if not path.exists():
        few = xr.open_zarr(field)
        sources = np.arange(times) % few.sizes["time"]
        many = few.isel(time=sources).chunk(time=1).assign_coords(time=half_hours(times))
        many.to_zarr(path, compute=False)
        for step, source in enumerate(sources):
            link_tree(field / f"clc/c/{source}", path / f"clc/c/{step}")
    return path


def as_netcdf(field: Path, form: str) -> Path:
    path, (options, encoding) = field.with_name(f"{form}.nc"), NETCDF[form]
    if not path.exists():
        data = xr.open_zarr(field).load().drop_encoding()
        data.to_netcdf(path, engine="netcdf4", encoding={"clc": encoding}, **options)
    return path


def as_grib(field: Path, packing: str, times: int) -> Path:
    """The first time again and again, with a file for each message, as DWD publishes them."""
    folder = field.with_name(packing)
    if not folder.exists():
        folder.mkdir()
        for level, values in enumerate(xr.open_zarr(field).clc[0].values, 1):
            encoded = grib.message(values, level=level, packing=packing)
            for hour, copy in enumerate(grib.at_minutes(encoded, range(0, 60 * times, 60))):
                (folder / f"{hour}-{level}.grib2").write_bytes(copy)
    return folder


def many_messages(folder: Path, count: int) -> Path:
    """Times of ten levels on HEALPix, with a file for each message."""
    if not folder.exists():
        folder.mkdir()
        for level in range(1, 11):
            values = np.random.default_rng(level).uniform(0, 100, 3072)
            encoded = grib.message(values, level=level, order="nested")
            for minute, copy in enumerate(grib.at_minutes(encoded, range(count // 10))):
                (folder / f"{minute}-{level}.grib2").write_bytes(copy)
    return folder


def with_showers(zoom: int, folder: Path) -> Path:
    path = folder / f"showers-{zoom}.zarr"
    if not path.exists():
        showers.on_healpix(zoom, seed=1).to_zarr(path)
    return path


def three_variables(field: Path) -> Path:
    """`clc` as `qc`, `qi` and `w`, each with its own order of the levels or times, as links to its chunks."""
    path = field.with_name("three.zarr")
    if not path.exists():
        clc = xr.open_zarr(field).clc
        xr.Dataset(dict.fromkeys(["qc", "qi", "w"], clc)).to_zarr(path, compute=False)
        rows = sorted(
            {chunk.parent for chunk in (field / "clc").glob("c/" + "*/" * (clc.ndim - 1) + "*")},
            key=lambda row: int(row.name),
        )
        for shift, name in enumerate(["qc", "qi", "w"]):
            for row, source in zip(rows, rows[shift:] + rows[:shift], strict=True):
                link_tree(source, path / name / row.relative_to(field / "clc"))
    return path


def link_tree(source: Path, target: Path) -> None:
    shutil.copytree(source, target, copy_function=lambda old, new: Path(new).hardlink_to(old))


def nested(root: Path, binary: Path) -> Path:
    """R2B7 with 16 levels as `parent`, and a disc of 30 degrees of R2B8 as `nest`, each also as a case."""
    folder = root / "nest"
    if not (folder / "cubulation.zarr").exists():
        coarse, fine = (xr.load_dataset(case(name, root, binary) / "grid.nc") for name in ["series", "R2B8"])
        centres = [make.unit_vectors(grid.clon.values, grid.clat.values) for grid in (coarse, fine)]
        parents = KDTree(centres[0]).query(centres[1])[1]
        cells = np.flatnonzero(centres[0][parents, 0] > np.cos(np.radians(30)))
        nest = part_of(fine, cells).assign(parent_cell_index=("cell", parents[cells] + 1))
        nest.attrs["uuidOfParHGrid"] = coarse.attrs["uuidOfHGrid"]
        for name, grid in [("parent", coarse), ("nest", nest)]:
            (folder / name).mkdir(parents=True, exist_ok=True)
            grid.to_netcdf(folder / name / "grid.nc")
            write_field(grid, 16, 1, folder / name / "field.zarr")
            subprocess.run(
                [binary, "cubulate", "grid.nc", "-o", "cubulation.zarr"], check=True, cwd=folder / name
            )
        words = ["cubulate", "parent/grid.nc", "--nest", "nest/grid.nc", "-o", "cubulation.zarr"]
        subprocess.run([binary, *words], check=True, cwd=folder)
    return folder
