"""HEALPix and references as each catalogue spells them, here and on Dask."""

import json
import threading
import types

import healpy
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import label, report, run
from test_healpix import assert_right, dataset, disc

import cubulus

ALL = np.arange(192)


def mapping(nested, zoom=2):
    order = "nested" if nested else "ring"
    return {"grid_mapping_name": "healpix", "refinement_level": zoom, "indexing_scheme": order}


def bare(**attrs):
    data = dataset(2, convention=None, levels=1)
    return data.assign(clc=data.clc.assign_attrs(attrs))


def dggs(nested, **more):
    stated = {"name": "healpix", "spatial_dimension": "cell", "coordinate": "pixel", "compression": "none"}
    return mapping(nested) | stated | more


SPELLINGS = {
    "a name without a variable": lambda nested: bare(grid_mapping="healpix").assign(
        crs=((), 0, mapping(nested))
    ),
    "the Unified Model, coarsened": lambda nested: bare(
        grid_mapping=f"healpix_{'nested' if nested else 'ring'}", healpix_zoom=10
    ).assign_coords(crs=((), np.nan, mapping(nested))),
    "the long form": lambda nested: bare(grid_mapping="geo: lat lon pixels:cell").assign(
        geo=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        pixels=((), 0, mapping(nested)),
        crs=((), 0, mapping(not nested)),
    ),
    "one of several by its size": lambda nested: bare().assign(
        coarse=((), 0, mapping(not nested, 1)), fine=((), 0, mapping(nested))
    ),
    "dggs of the group": lambda nested: bare().assign_attrs(dggs=dggs(nested)),
    "dggs of the field": lambda nested: bare(dggs=dggs(nested)).assign_attrs(dggs=dggs(not nested)),
    "an index before a lone mapping": lambda nested: (
        bare()
        .assign_coords(cell_ids=("cell", ALL, mapping(nested) | {"standard_name": "healpix_index"}))
        .assign(crs=((), 0, mapping(not nested)))
    ),
    "GRIB's keys": lambda nested: bare(
        gridType="healpix", Nside=4, orderingConvention="nested" if nested else "ring"
    ),
    "concatenated": lambda nested: bare(grid_mapping="crs").assign(crs=("time", [0, 0], mapping(nested))),
    "masked": lambda nested: bare().assign(crs=("cell", 0 * ALL, mapping(nested))),
}


@pytest.mark.parametrize("nested", [True, False])
@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
def test_the_order_is_found_and_never_taken_for_the_other(tmp_path, out, spelling, nested):
    data = spelling(nested)
    data.to_zarr(field := tmp_path / "in.zarr")
    assert report(field, out, grid=None)["warnings"] == []
    assert_right(xr.open_zarr(out).labels, data, 2, nested)
    assert cubulus.measure(out, fields={"clc": field}).area.notna().all()
    other = f"healpix:2:{'ring' if nested else 'nested'}"
    assert "says that it is on" in label(field, tmp_path / "no", grid=other, status=2).stderr

    dataset(2, not nested, levels=1).rename(clc="w").to_zarr(lead := tmp_path / "lead.zarr")
    done = run("label", lead, "-o", tmp_path / "no", "--where", "w > clc", "--field", field, status=2)
    assert "says that it is on" in done.stderr


def test_a_limited_area_by_dggs(tmp_path, out):
    pixels = disc(2, True, 20, 10, 50)
    data = dataset(2, convention=None, pixels=pixels).rename_vars(cell="pixel").assign_attrs(dggs=dggs(True))
    data.drop_indexes("pixel").to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out, grid=None)
    assert_right(xr.open_zarr(out).labels, data, 2, True, pixels)
    (tmp_path / "in.zarr").rename(tmp_path / "gone")
    assert cubulus.measure(out).area.notna().all()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (bare(gridType="healpix"), "--grid healpix:ZOOM"),
        (
            bare().assign(a=((), 0, mapping(True)), b=((), 0, mapping(False))),
            "does not state its HEALPix order",
        ),
        (bare(grid_mapping="healpix_nested").assign(crs=((), 0, mapping(False))), "contradict"),
        (bare().assign_attrs(dggs=dggs(True, compression="ranges")), "`ranges`"),
    ],
)
def test_an_order_is_not_guessed(tmp_path, out, data, words):
    data.to_zarr(tmp_path / "in.zarr")
    assert words in label(tmp_path / "in.zarr", out, grid=None, status=2).stderr


def test_a_variable_that_leaves_its_order_open_gets_a_warning(tmp_path, out):
    dataset(2, levels=1).rename(clc="w").to_zarr(tmp_path / "in.zarr")
    bare(gridType="healpix").to_zarr(field := tmp_path / "field.zarr")
    said = run("label", tmp_path / "in.zarr", "-o", out, "--where", "w >= clc", "--field", field).stderr
    assert "does not state its HEALPix order" in said


@pytest.mark.parametrize(
    ("ellipsoid", "is_warned"),
    [("WGS84", True), ({"semimajor_axis": 6378137, "inverse_flattening": 298.3}, True), ("sphere", False)],
)
def test_pixels_on_an_ellipsoid(tmp_path, out, ellipsoid, is_warned):
    bare().assign_attrs(dggs=dggs(True, ellipsoid=ellipsoid)).to_zarr(tmp_path / "in.zarr")
    assert ("authalic" in label(tmp_path / "in.zarr", out, grid=None).stderr) == is_warned


def test_attributes_that_xdggs_has_moved_into_its_index():
    class Index(xr.indexes.PandasIndex):
        stated = {"grid_name": "healpix", "level": 2, "indexing_scheme": "ring"}
        grid_info = types.SimpleNamespace(to_dict=stated.copy)

    data = bare().assign_coords(cell_ids=("cell", ALL)).set_xindex("cell_ids", Index)
    assert_right(cubulus.label(data.clc, cubulus.cubulate(data), 85), data, 2, False)
    with pytest.raises(ValueError, match="ring"):
        cubulus.label(data, "healpix:2", where="clc > 85")
    assert not data.cell_ids.attrs


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_what_healpy_leaves_unseen_is_missing(tmp_path, out, dtype):
    data = dataset(2)
    data["clc"] = data.clc.astype(dtype).where(data.clc > 0, healpy.UNSEEN)
    data.to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out, "--compare", "lt", grid=None)
    assert not xr.open_zarr(out).labels.any()
    everywhere = cubulus.label(data.clc.notnull(), "healpix:2")
    assert cubulus.measure(everywhere, fields={"clc": data.clc}).clc_min.tolist() == [100, 100]


@pytest.mark.parametrize("dtype", ["f2", "f4"])
def test_a_zero_keeps_its_sign(tmp_path, out, dtype):
    data = dataset(2)
    data["clc"] = data.clc.where(data.clc > 0, -0.0).astype(dtype)
    data.to_zarr(tmp_path / "in.zarr")
    run("label", tmp_path / "in.zarr", "-o", out, "--where", "1 / clc > 0")
    assert_right(xr.open_zarr(out).labels, data, 2, True)


@pytest.mark.parametrize("prefix", ["reference::", "reference://::", "simplecache::reference::file:"])
def test_references_as_catalogues_name_them(tmp_path, out, prefix):
    data, store = dataset(2), tmp_path / "in.zarr"
    data.to_zarr(store, zarr_format=2, consolidated=False)
    refs = {
        str(path.relative_to(store)): path.read_text() if path.name.startswith(".z") else [f"file:{path}"]
        for path in store.rglob("*")
        if path.is_file()
    }
    (tmp_path / "refs.json").write_text(json.dumps({"version": 1, "refs": refs}))
    cubulus.label_store(f"{prefix}{tmp_path}/refs.json", out, var="clc", threshold=85)
    assert_right(xr.open_zarr(out).labels, data, 2, True)
    assert "`tar::`" in label(f"tar::{store}", out, grid=None, status=2).stderr


def test_workers_open_the_grid_as_the_caller_does(tmp_path, grid, client):
    groups = {
        "/": grid.rename_dims(cell="triangle"),
        "/ring": dataset(2, False, times=8),
        "/fine": dataset(3),
    }
    xr.DataTree.from_dict(groups).to_zarr(tmp_path / "in.zarr")
    for name, zoom in [("ring", 2), ("fine", 3)]:
        cubulus.label_store(
            tmp_path / "in.zarr", tmp_path / name, var=f"{name}/clc", threshold=85, client=client
        )
        assert_right(xr.open_zarr(tmp_path / name).labels, groups[f"/{name}"], zoom, name == "fine")
        assert cubulus.measure(tmp_path / name, client=client).area.notna().all()


def test_a_cluster_without_workers_gets_tasks_to_grow_by(tmp_path, out):
    data = dataset(1, times=40, levels=1)
    data.to_zarr(tmp_path / "in.zarr", encoding={"clc": {"chunks": (1, 1, 48)}})
    options = {"processes": False, "dashboard_address": None, "threads_per_worker": 4}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        threading.Timer(1, cluster.scale, (2,)).start()
        cubulus.label_store(tmp_path / "in.zarr", out, var="clc", threshold=85, client=client)
        assert sum(one.state_counts["memory"] for one in cluster.scheduler.task_prefixes.values()) >= 32
    assert_right(xr.open_zarr(out).labels, data, 1, True)
