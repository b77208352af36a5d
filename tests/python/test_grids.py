"""Grid tables in every form, and the mistakes that must be caught before anything is written."""

import numpy as np
import pytest
import xarray as xr
from support import FIXTURE, assert_labels, joints, label, run


def by_edges(grid):
    corners, edges = joints(grid), joints(grid, "edge")
    ends = np.zeros((edges.max() + 1, 2), "i4")
    ends[edges] = np.stack([np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)], axis=-1)
    missing = np.resize([0, -1, -9999], edges.T.shape)
    return xr.Dataset(
        {
            "edge_of_cell": (("nv", "cell"), edges.T + 1),
            "edge_vertices": (("nc", "edge"), ends.T + 1),
            "neighbor_cell_index": (("nv", "cell"), missing),
        }
    )


def by_corners(grid, degrees=False, names=("clon_bnds", "clat_bnds")):
    """Equal corners differ in their last bits, by whole turns, and at the poles by any longitude."""
    random, at = np.random.default_rng(0), joints(grid)
    lon, lat = grid.vlon.values[at], grid.vlat.values[at]
    lon = np.where(
        abs(lat) > 1.57, random.uniform(-3, 3, lon.shape), lon + 2 * np.pi * random.integers(0, 2, lon.shape)
    )
    pair = (np.degrees(part) if degrees else part for part in (lon, lat))
    noisy = ((part * (1 + random.normal(0, 5e-8, lon.shape))).astype("f4") for part in pair)
    return xr.Dataset({name: (("cell", "nv"), part) for name, part in zip(names, noisy, strict=True)})


def ugrid(grid, start):
    faces = np.pad(joints(grid) + start, [(0, 0), (0, 1)], constant_values=-1)
    mesh = {"cf_role": "mesh_topology", "face_node_connectivity": "faces", "node_coordinates": "x y"}
    return xr.Dataset(
        {
            "mesh": ((), 0, mesh),
            "faces": (("n_face", "n_max"), faces, {"start_index": start, "_FillValue": -1}),
            "x": ("n_node", np.degrees(grid.vlon.values), {"units": "degrees_east"}),
            "y": ("n_node", np.degrees(grid.vlat.values), {"units": "degrees_north"}),
        }
    )


def with_table(grid, change):
    return grid.assign(vertex_of_cell=change(grid.vertex_of_cell))


def with_entry(grid, value, dtype="i8"):
    table = grid.vertex_of_cell.astype(dtype)
    table[0, 17] = value
    return grid.assign(vertex_of_cell=table)


FORMS = {
    "cell-first": lambda grid: grid.transpose("cell", ...),
    "from-zero": lambda grid: with_table(grid, lambda table: table - 1),
    "table-alone": lambda grid: grid[["vertex_of_cell"]].reset_coords(drop=True),
    "uint16": lambda grid: with_table(grid, lambda table: table.astype("u2")),
    "floats": lambda grid: with_table(grid, lambda table: table.astype("f8")),
    "with-time": lambda grid: grid.expand_dims(time=2),
    "edges": by_edges,
    "edges-from-zero": lambda grid: (by_edges(grid) - 1).transpose(),
    "corners": by_corners,
    "corners-in-degrees": lambda grid: by_corners(grid, True, ("clon_vertices", "clat_vertices")).transpose(),
    "ugrid-0": lambda grid: ugrid(grid, 0),
    "ugrid-1": lambda grid: ugrid(grid, 1),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_grid_forms(grid, tmp_path, out, form, suffix):
    noise = xr.Dataset({"clc": (("time", "cell"), np.random.default_rng(1).uniform(0, 170, (3, 5120)))})
    noise.to_netcdf(tmp_path / "in.nc")
    stored, path = FORMS[form](grid), tmp_path / f"grid.{suffix}"
    stored.to_netcdf(path) if suffix == "nc" else stored.to_zarr(path, zarr_format=2)
    label(tmp_path / "in.nc", out, "--connectivity", "edge", grid=path)
    assert_labels(out, noise.clc >= 85, grid, connectivity="edge")
    # The store accepts the same grid in its usual form only if every contact is the same.
    assert "3 done before" in label(tmp_path / "in.nc", out, "--connectivity", "edge", grid=FIXTURE).stderr


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda grid: with_entry(grid, 2_000_000_000), ["2000000000", "out of range"]),
        (lambda grid: with_entry(grid[["vertex_of_cell"]], 2**40), [str(2**40), "out of range"]),
        (lambda grid: with_entry(grid, 0), ["17", "no triangle"]),
        (lambda grid: with_entry(grid, -9999), ["cell 17", "no triangle"]),
        (lambda grid: with_entry(grid, np.nan, "f4"), ["cell 17", "no triangle"]),
        (lambda grid: with_entry(grid, grid.vertex_of_cell[1, 17]), ["cell 17", "no triangle"]),
        (lambda grid: grid.isel(nv=[0, 1, 2, 0]).pipe(with_entry, 5), ["no triangle"]),
        (lambda grid: by_edges(grid).roll(edge=1), ["no triangle"]),
        (lambda grid: by_corners(grid).isel(nv=[0, 1, 1]), ["no triangle"]),
        (lambda grid: grid.drop_vars("vertex_of_cell"), ["holds no grid", "vertex_of_cell"]),
    ],
)
def test_bad_grids(grid, tmp_path, out, edit, words):
    edit(grid).to_netcdf(tmp_path / "grid.nc")
    message = run("cubulate", tmp_path / "grid.nc", "-o", out, status=2).stderr
    assert all(word in message for word in words), message
    assert not out.exists()


def on(**sizes):
    return lambda _: xr.Dataset({"clc": (tuple(sizes), np.zeros(tuple(sizes.values())))})


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda data: data.rename(clc="clt"), ["no variable `clc`", "clt", "rain"]),
        (lambda data: data.isel(cell=slice(5000)), ["5000", "5120"]),
        (on(ncells_2=7680), ["edges"]),
        (on(ncells_3=2562), ["vertices"]),
        (on(height=3, edge=7680), ["edges"]),
        (on(cell=12288), ["HEALPix"]),
        (on(lat=64, lon=80), ["lat-lon"]),
        (lambda data: data.assign(clc=data.clc.astype(str)), ["text"]),
        (lambda data: data.assign(clc=data.clc.astype("c8")), ["complex64", "not supported"]),
    ],
)
def test_bad_fields(data, tmp_path, out, edit, words):
    edit(data).to_zarr(tmp_path / "in.zarr")
    message = label(tmp_path / "in.zarr", out, status=2).stderr
    assert all(word in message for word in words), message
    assert not out.exists()


def test_another_uuid_needs_a_flag(data, grid, tmp_path, out):
    uuid = "0f1e7d66-637e-11e8-913b-51232bb4d8f9"
    grid.assign_attrs(uuidOfHGrid=uuid).to_netcdf(tmp_path / "grid.nc")
    data.assign_attrs(uuidOfHGrid=uuid.replace("0f", "1f")).to_netcdf(tmp_path / "other.nc")
    data.assign_attrs(uuidOfHGrid=uuid.replace("-", "").upper()).to_netcdf(tmp_path / "same.nc")
    assert "--ignore-uuid" in label(tmp_path / "other.nc", out, grid=tmp_path / "grid.nc", status=2).stderr
    label(tmp_path / "other.nc", out, "--ignore-uuid", grid=tmp_path / "grid.nc")
    label(tmp_path / "same.nc", out, "--overwrite", grid=tmp_path / "grid.nc")
    assert xr.open_zarr(out).attrs["uuidOfHGrid"] == uuid


@pytest.mark.parametrize(
    ("edit", "word"),
    [
        (lambda data: data.isel(time=[2, 3]), "2020-01-20T01:00:00 is repeated"),
        (lambda data: data.isel(time=[3], height=[0, 1]), "levels"),
        (lambda data: data.isel(time=[3]).assign_coords(height=data.height + 1), "`height`"),
        (lambda data: data.isel(time=[3]).drop_vars("height"), "`height`"),
        (lambda data: data.isel(time=[3]).convert_calendar("noleap"), "calendars"),
        (lambda data: data.isel(time=[3]).assign_attrs(uuidOfHGrid="b"), "uuidOfHGrid"),
    ],
)
def test_files_that_disagree(data, tmp_path, out, edit, word):
    data.isel(time=[0, 1, 2]).assign_attrs(uuidOfHGrid="a").to_netcdf(tmp_path / "a.nc")
    edit(data).to_netcdf(tmp_path / "b.nc")
    assert word in label([tmp_path / "a.nc", tmp_path / "b.nc"], out, status=2).stderr
    assert not out.exists()


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("share", [0.001, 0.5, 0.99])
def test_a_truncated_file_is_named(data, tmp_path, out, kind, share):
    path = tmp_path / "cut.nc"
    data[["clc"]].to_netcdf(path, format=kind, unlimited_dims=["time"])
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    done = label(path, out, status=None)
    assert done.returncode in (1, 2) and "cut.nc" in done.stderr


def test_suspicious_coordinates(data, grid, tmp_path, out):
    def said(edited, status=0):
        edited.to_netcdf(tmp_path / "in.nc")
        return label(tmp_path / "in.nc", out, "--overwrite", status=status).stderr

    placed = data.assign_coords(clat=np.degrees(grid.clat.variable))
    assert "warning" not in said(placed)
    assert "clat does not match" in said(placed.sortby("clat"))
    assert "not in order" in said(data.isel(height=[0, 2, 1, 3]))
    assert "repeated" in said(data.isel(time=[0, 1, 1, 2]), status=2)
    assert "--level-dim" in said(data.rename(height="k").expand_dims(height_2=[2.0]), status=2)


def test_corners_cannot_show_a_torus(grid, tmp_path, out):
    by_corners(grid.isel(cell=abs(grid.clat) < 0.5)).to_netcdf(tmp_path / "band.nc")
    assert "torus" in run("cubulate", tmp_path / "band.nc", "-o", out).stderr
