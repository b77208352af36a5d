"""Meshes of other models, their units, and data that is not in their order."""

import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from scipy.spatial import ConvexHull
from support import assert_labels, joints, label, measure, report, run

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def patch(n=8):
    """The x, y and triangles of n by n unit squares."""
    y, x = np.divmod(np.arange((n + 1.0) ** 2), n + 1)
    at = np.flatnonzero((x < n) & (y < n))
    return x, y, np.c_[at, at + 1, at + n + 1, at + 1, at + n + 2, at + n + 1].reshape(-1, 3)


def ugrid(faces, listed="a b", mesh="mesh", **nodes):
    """The first six faces are an object."""
    topology = {
        "cf_role": "mesh_topology",
        "face_node_connectivity": f"{mesh}_faces",
        "node_coordinates": listed,
    }
    variables = {
        mesh: ((), 0, topology),
        f"{mesh}_faces": ((f"{mesh}_n", "three"), faces),
        "clc": (f"{mesh}_n", 100.0 * (np.arange(len(faces)) < 6), {"mesh": mesh, "location": "face"}),
    }
    return xr.Dataset(variables | {name: ("node", *node) for name, node in nodes.items()})


def bounded(x, y, faces, names=("clon", "clat"), attrs=(EAST, NORTH)):
    data = xr.Dataset({"clc": ("cell", 100.0 * (np.arange(len(faces)) < 6))})
    for name, at, own in zip(names, (x, y), attrs, strict=True):
        data.coords[name] = "cell", at[faces].mean(axis=1), own | {"bounds": f"around_{name}"}
        data[f"around_{name}"] = ("cell", "corner"), at[faces]
    return data


@pytest.fixture
def study(tmp_path, out):
    """Labels and measures a file that holds its grid. Gives the table, and the labelling's warnings."""

    def go(data):
        data.to_netcdf(tmp_path / "in.nc")
        said = report(tmp_path / "in.nc", out, "--overwrite", grid=None)["warnings"]
        measure(out, tmp_path / "table", "--overwrite")
        return pd.read_parquet(tmp_path / "table"), " ".join(said)

    return go


@pytest.mark.parametrize(
    ("attrs", "size", "offset", "doubt"),
    [
        ({"units": "km"}, 1000, 0, ""),
        ({"units": "Metres"}, 1, 0, ""),
        ({"units": "US_survey_foot"}, 1200 / 3937, 0, ""),
        ({"units": "100 m"}, 100, 0, ""),
        ({"standard_name": "projection_?_coordinate"}, 1, 0, "unit is unknown"),
        ({"standard_name": "projection_?_coordinate", "units": "cubits"}, 1, 0, "`cubits`"),
        ({}, 1, 5e6, "unit is unknown"),
        ({"units": "degrees"}, 1, 5e6, "`degrees` is no length"),
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["ugrid", "bounds"])
def test_projected_meshes(study, form, attrs, size, offset, doubt):
    x, y, faces = patch()
    own = [{name: text.replace("?", axis) for name, text in attrs.items()} for axis in "xy"]
    if form == "ugrid":
        data = ugrid(faces, "x y", x=(x + offset, own[0]), y=(y + offset, own[1]))
    else:
        data = bounded(x + offset, y + offset, faces, "xy", own)
    table, said = study(data)
    np.testing.assert_allclose(
        table[["area", "perimeter", "lon_max"]], [[3 * size**2, 8 * size, (3 + offset) * size]]
    )
    assert doubt in said and bool(doubt) == bool(said)


@pytest.mark.parametrize(
    ("listed", "attrs"),
    [
        ("b a", [EAST, NORTH]),
        ("b a", [{"units": "degree_E"}, {"units": "degreesN"}]),
        ("b  a", [{"standard_name": "longitude"}, {"standard_name": "latitude"}]),
        ("b a", [{"axis": "X", "units": "degrees"}, {"axis": "Y", "units": "degrees"}]),
        ("b a", [{"long_name": "node longitude"}, {"long_name": "Latitude of nodes"}]),
        ("b a", [{"units": "degrees"}, {"units": "degrees"}]),
        ("z b a", [EAST, NORTH]),
        ("x y a b z", [EAST, NORTH]),
    ],
    ids=str,
)
def test_longitude_and_latitude_are_told_apart(study, listed, attrs):
    x, y, faces = patch()
    others = {name: (values * 1e5, {"units": "m"}) for name, values in zip("xyz", (x, y, x), strict=True)}
    table, said = study(ugrid(faces, listed, a=(x + 100, attrs[0]), b=(y + 40, attrs[1]), **others))
    np.testing.assert_allclose(table.loc[0, "lon_min":"lat_max"].astype(float), [100, 103, 40, 41])
    assert not said


def test_angles_without_units_are_pointed_out(study):
    x, y, faces = patch()
    assert "unknown" in study(ugrid(faces, a=(x, {}), b=(y, {})))[1]


@pytest.mark.parametrize("degrees", ["centres", "corners"])
@pytest.mark.parametrize("width", [0.1, 45])
def test_only_centres_or_only_corners_were_converted(study, degrees, width):
    x, y, faces = patch()
    data = bounded(np.radians(x * width), np.radians(y / 10 + 1), faces, attrs=[{"units": "radian"}] * 2)
    want, _ = study(data)
    for name in ["clon", "clat"]:
        name, units = (name, {"units": "degrees"}) if degrees == "centres" else (f"around_{name}", {})
        data[name] = data[name].copy(data=np.degrees(data[name].values)).assign_attrs(units)
    got, said = study(data)
    pd.testing.assert_frame_equal(got, want)
    assert "radians" in said


def test_bounds_of_any_name_beside_those_of_edges(study):
    x, y, faces = patch()
    edges = (
        bounded(x, y, faces[:9, [0, 1, 2, 0]], ["a_lon", "a_lat"])
        .drop_vars("clc")
        .rename(cell="e", corner="four")
    )
    table, said = study(xr.merge([edges, bounded(x, y, faces, ["p", "q"])]))
    assert (list(table.n_cells), table.lon_max[0], said) == ([6], pytest.approx(3), "")


def test_a_field_names_its_mesh(study, tmp_path, out):
    x, y, faces = patch()
    nodes = {"a": (x, EAST), "b": (y, NORTH)}
    other = ugrid(np.random.default_rng(0).permutation(faces), mesh="another", **nodes).rename(clc="more")
    table, said = study(xr.merge([other, ugrid(faces, **nodes)]))
    assert (list(table.n_cells), table.lon_max[0], said) == ([6], pytest.approx(3), "")
    assert "2 meshes" in run("cubulate", tmp_path / "in.nc", "-o", tmp_path / "grid.zarr").stderr
    refusal = label(tmp_path / "in.nc", out, "--overwrite", grid=tmp_path / "grid.zarr", status=2)
    assert "lies on the mesh `mesh`" in refusal.stderr


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kept", [[0, 1], [0, 1, 50]], ids=str)
def test_the_axis_order_of_ugrid(study, kept, transposed):
    x, y, faces = patch()
    data = ugrid(faces[kept], a=(x, EAST), b=(y, NORTH))
    if transposed:
        data = data.transpose("three", ...)
        data.mesh.attrs["face_dimension"] = "mesh_n"
    assert list(study(data)[0].n_cells) == [2, 1][: len(kept) - 1]


def test_nodes_that_are_listed_twice(study):
    x, y, faces = patch(12)
    assert "13 vertices" in study(ugrid(faces, a=(x * 30 - 180, EAST), b=(y * 5 - 30, NORTH)))[1]
    assert not study(ugrid(faces, a=(x * 29.9 - 180, EAST), b=(y * 5 - 30, NORTH)))[1]


def neighbours(grid):
    edges = joints(grid, "edge")
    cells = np.broadcast_to(np.arange(len(edges))[:, None], edges.shape)
    sums, counts = np.bincount(edges.ravel(), cells.ravel()), np.bincount(edges.ravel())
    return np.where(counts[edges] == 2, sums[edges] - cells, -1).astype("i4")


def irregular():
    points = np.random.default_rng(0).normal(size=(900, 3))
    # A random mesh of the sphere, with a hole.
    triangles = ConvexHull(points / np.linalg.norm(points, axis=1, keepdims=True)).simplices[1:]
    return xr.Dataset({"vertex_of_cell": (("nv", "cell"), triangles.T + 1)})


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("shape", ["sphere", "icosahedron", "torus", "irregular"])
def test_a_table_of_neighbours_alone(tmp_path, out, shape, base):
    grids = {"sphere": make.sphere(3), "icosahedron": make.sphere(0), "torus": make.torus(8, 8)}
    grid, dice = grids[shape] if shape in grids else irregular(), np.random.default_rng(base)
    data = xr.Dataset({"clc": (("time", "cell"), dice.uniform(0, 120, (9, grid.sizes["cell"])))})
    data["neighbor_cell_index"] = ("nv", "cell"), dice.permuted(neighbours(grid), axis=1).T + base
    data.to_netcdf(tmp_path / "in.nc")
    said = label(tmp_path / "in.nc", out, grid=None).stderr
    assert_labels(out, data.clc >= 85, grid)
    assert ("boundary" in said) == (shape == "irregular")


def test_neighbours_that_leave_the_vertices_open(tmp_path, out):
    strip = np.c_[np.arange(6), np.r_[2:7, 0], np.zeros(6, int)]
    xr.Dataset({"neighbor_cell_index": (("cell", "nv"), strip)}).to_netcdf(tmp_path / "grid.nc")
    assert "neighbours alone" in run("cubulate", tmp_path / "grid.nc", "-o", out, status=2).stderr


def mpas(grid):
    variables = {
        "cellsOnVertex": (("nVertices", "vertexDegree"), grid.vertex_of_cell.values.T),
        "lonCell": ("nCells", grid.vlon.values % (2 * np.pi)),
        "latCell": ("nCells", grid.vlat.values),
        "lonVertex": ("nVertices", grid.clon.values),
        "latVertex": ("nVertices", grid.clat.values),
    }
    return xr.Dataset(variables, attrs={"on_a_sphere": "YES", "sphere_radius": 1.0}), "nVertices"


def scrip(grid, corners=(0, 1, 2, 2)):
    variables = {"grid_dims": ("grid_rank", [grid.sizes["cell"]])}
    for name in ["lon", "lat"]:
        around = np.degrees(grid[f"v{name}"].values[joints(grid)[:, list(corners)]])
        variables[f"grid_corner_{name}"] = ("grid_size", "grid_corners"), around, {"units": "degrees"}
        variables[f"grid_center_{name}"] = "grid_size", grid[f"c{name}"].values, {"units": "radians"}
    return xr.Dataset(variables), "grid_size"


def fesom(grid):
    variables = {
        "triag_nodes": (("ntriags", "Three"), grid.vertex_of_cell.values.T),
        "cell_area": ("ncells", np.ones(grid.sizes["vertex"]), {"units": "m2"}),
        "node_node_links": (("ncells", "nlinks_max"), np.ones((grid.sizes["vertex"], 6), "i4")),
    }
    for name, units in [("lon", EAST), ("lat", NORTH)]:
        degrees = np.degrees(grid[f"v{name}"].values)
        variables[name] = "ncells", degrees, units | {"bounds": f"{name}_bnds"}
        variables[f"{name}_bnds"] = ("ncells", "vertices"), degrees[:, None] + np.linspace(0, 0.1, 12)
    return xr.Dataset(variables), "ntriags"


@pytest.mark.parametrize("form", [mpas, scrip, fesom])
def test_the_grids_of_other_models(data, grid, study, form):
    want, _ = study(xr.merge([grid, data]))
    other, dim = form(grid)
    got, said = study(other.assign(clc=data.clc.rename(cell=dim)))
    pd.testing.assert_frame_equal(got, want, atol=1e-6)
    assert not said


def test_other_models_without_triangles_are_named(grid, tmp_path, out):
    def refusal(data, dim=None):
        data.assign(clc=(dim or [], np.zeros(data.sizes.get(dim, ())))).to_netcdf(tmp_path / "in.nc")
        return label(tmp_path / "in.nc", out, grid=None, status=2).stderr

    squares, (polygons, _), (nodes, _) = scrip(grid)[0], mpas(grid), fesom(grid)
    squares.grid_corner_lat[:, 3] += 0.1
    assert "SCRIP" in refusal(squares) and "no triangle" in refusal(squares)
    assert "MPAS data on polygons" in refusal(polygons, "nCells")
    polygons.cellsOnVertex.values = np.where(polygons.cellsOnVertex == 7, 0, polygons.cellsOnVertex)
    assert "MPAS mesh" in refusal(polygons)
    assert "data on vertices" in refusal(nodes, "ncells")
    assert "FESOM" in refusal(nodes.drop_vars("triag_nodes"))


REORDERINGS = {
    "shuffled": lambda n: np.random.default_rng(0).permutation(n),
    "rolled": lambda n: np.roll(np.arange(n), 2),
    "two swapped": lambda n: np.r_[: n - 9, n - 1, n - 8 : n - 1, n - 9],
}


@pytest.mark.parametrize("order", REORDERINGS)
@pytest.mark.parametrize(
    ("width", "names", "attrs"),
    [
        (0.001, ["lon", "lat"], [EAST, NORTH]),
        (0.05, ["p", "q"], [{"standard_name": "longitude"}, {"standard_name": "latitude"}]),
        (1, ["nav_lon", "nav_lat"], [{}, {}]),
        (100, ["x", "y"], [{"units": "km"}] * 2),
    ],
    ids=["tiny", "by standard name", "by name", "planar"],
)
def test_data_in_another_cell_order(tmp_path, out, order, width, names, attrs):
    x, y, faces = patch(48)
    planar = names[0] == "x"
    bounded(8 + x * width, 20 + y * width, faces, "xy", attrs if planar else (EAST, NORTH)).to_netcdf(
        tmp_path / "grid.nc"
    )
    data = bounded(8 + x * width, 20 + y * width, faces, names, attrs)[["clc"]].expand_dims(time=[1])
    data = data.assign_coords({name: data[name].astype("f4") for name in names})
    data.to_netcdf(good := tmp_path / "good.nc")
    data.isel(cell=REORDERINGS[order](len(faces))).assign_coords(time=[2]).to_netcdf(
        bad := tmp_path / "bad.nc"
    )
    assert not report(good, out, grid=tmp_path / "grid.nc")["warnings"]
    for inputs in [bad, [good, bad]]:
        (said,) = report(inputs, out, "--overwrite", grid=tmp_path / "grid.nc")["warnings"]
        assert "bad.nc" in said and f"{names[1]} does not match" in said
    options = ["--field", good, bad, "--var", "clc", "--overwrite"]
    assert "bad.nc" in measure(out, tmp_path / "table", *options)["warnings"][0]
    if width > 0.001 and order == "shuffled":
        (tmp_path / "grid.nc").unlink()
        assert "match the labels'" in measure(out, tmp_path / "table", *options)["warnings"][-1]


def test_other_signs_of_another_cell_order(study, tmp_path, out):
    x, y, faces = patch()
    data, order = bounded(x, y, faces), REORDERINGS["shuffled"](len(faces))
    moved = data.assign_coords({name: data[name][order].variable for name in ["clon", "clat"]})
    assert "do not lie in its cells" in study(moved)[1]

    def said(field):
        field.to_netcdf(tmp_path / "field.nc")
        return " ".join(
            report(tmp_path / "field.nc", out, "--overwrite", grid=tmp_path / "grid.nc")["warnings"]
        )

    data.to_netcdf(tmp_path / "grid.nc")
    assert "index `cell`" in said(data.clc.reset_coords(drop=True).assign_coords(cell=order))
    assert "clat does not match" in said(data.clc.drop_vars("clon")[order])
    # The middles of the circles through the corners, a turn further east.
    middles = {"clon": ("cell", data.clon.values // 1 + 360.5), "clat": ("cell", data.clat.values // 1 + 0.5)}
    assert not said(data.clc.assign_coords(middles))


def test_what_has_no_centre_gets_none(grid, study):
    masks = [abs(grid.clat) < 0.2, grid.clat < 9, grid.clat > 1, (abs(grid.clat) < 0.2) & (grid.clon < 3)]
    table, _ = study(grid.assign(clc=100.0 * xr.concat(masks, "time")))
    assert table[["lon", "lat"]].isna().values.tolist() == [[1, 1], [1, 1], [1, 0], [0, 0]]
    assert table.lat[2] == pytest.approx(90)
    torus = make.torus(10, 8)
    table, _ = study(torus.assign(clc=("cell", 100.0 * (np.arange(160) < 40))))
    assert np.isnan(table.lon[0]) and table.lat[0] == pytest.approx(1000 * np.sqrt(3) / 2)


def test_a_pole_with_six_decimals(study, tmp_path, out):
    grid, pictures = make.sphere(1), []
    for vlat in [grid.vlat, grid.vlat.round(6)]:
        table, _ = study(grid.assign(vlat=vlat, clc=100.0 * (abs(grid.clat) > 1)))
        assert (table.lat_min.min(), table.lat_max.max()) == (-90, 90)
        run("plot", out, "-o", tmp_path / "map.png")
        pictures.append(imread(tmp_path / "map.png"))
    assert (pictures[0] != pictures[1]).mean() < 1e-4
