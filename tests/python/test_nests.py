"""Nested grids against the grid that is refined everywhere."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nesting import Domain, Refined, fields, joined, random_domains, sphere
from PIL import Image
from support import label, measure, report, run, stamps, steps, where
from test_smoothing import smoothed
from tracking import assert_folder, track
from writers import files

import cubulus


def cubulated(domains, random, moved=0.0):
    parent, *nests = (domain.grid(random, moved) for domain in domains)
    return cubulus.cubulate(parent, nests=nests)


@pytest.mark.parametrize("seed", range(60))
def test_random_nests(seed):
    random = np.random.default_rng(seed)
    domains = random_domains(random, 5 if seed == 0 else 2)
    cub, refined = cubulated(domains, random, moved=0.03), Refined(domains)
    cub = pickle.loads(pickle.dumps(cub)) if seed % 4 == 0 else cub
    is_there = np.isin(np.arange(cub.n_cells), refined.source)
    np.testing.assert_array_equal(cub.chart >= 0, is_there)
    for connectivity, share in [("vertex", 0.15), ("vertex", 0.3), ("edge", 0.55)]:
        mask = random.random((2, cub.n_cells)) < share
        parent, *nests = refined.apart(mask)
        got = cubulus.label(parent, cub, nests=nests, connectivity=connectivity, per_level=True)
        np.testing.assert_array_equal(got, [refined.labels(level, connectivity) for level in mask])
        want = smoothed(
            mask[0] & is_there, is_there, lambda own, how=connectivity: refined.spread(own, how), 1, 1
        )
        got = cubulus.label(mask[0], cub, close=1, open=1, connectivity=connectivity)
        np.testing.assert_array_equal(got, refined.labels(want, connectivity))


@pytest.mark.parametrize("seed", range(12))
def test_shapes_are_those_on_the_refined_grid(seed):
    random = np.random.default_rng(seed)
    domains = random_domains(random)
    cub, refined = cubulated(domains, random), Refined(domains)
    cub = pickle.loads(pickle.dumps(cub)) if seed % 2 else cub
    labels = cubulus.label(random.random(cub.n_cells) < 0.55, cub, connectivity="edge")
    got, want = cubulus.measure(labels, grid=cub), cubulus.measure(labels[refined.source], grid=refined.grid)
    columns = ["label", "area", "perimeter", "touches_boundary"]
    pd.testing.assert_frame_equal(got[columns], want[columns], rtol=1e-9)
    # Coarse sides are straight between their corners, which fine ones need not be.
    np.testing.assert_allclose(got[["lat_min", "lat_max"]], want[["lat_min", "lat_max"]], atol=4)


@pytest.fixture
def case(tmp_path):
    """The files and cubulation of two nests of one size side by side, and a third in the first."""
    random = np.random.default_rng(1)
    globe = Domain(3, np.arange(1280))
    first, second = globe.nest(np.arange(320, 448), random), globe.nest(np.arange(448, 576), random)
    domains = [globe, first, second, first.nest(first.near(random, 0.3), random)]
    for number, domain in enumerate(domains):
        domain.grid(random).to_netcdf(tmp_path / f"DOM{number}.nc")
    run(
        "cubulate",
        tmp_path / "DOM0.nc",
        "-o",
        tmp_path / "grid.zarr",
        *[f"--nest={tmp_path}/DOM{at}.nc" for at in [1, 2, 3]],
    )
    return domains, Refined(domains), tmp_path / "grid.zarr"


def stored(all_fields, folder):
    """The inputs and the flags, in a format and chunks of its own for each domain."""
    (folder / "nest").mkdir(exist_ok=True)
    parent, first, second, third = all_fields
    parent.chunk(time=1, cell=500).to_zarr(folder / "0.zarr", mode="w")
    second.rename(cell="ncells").chunk(time=3, height=2, ncells=100).to_zarr(folder / "2.zarr", mode="w")
    third.transpose("cell", ...).to_netcdf(folder / "3.nc")
    parts = files(first, folder / "nest", (0, 1), (1, first.sizes["time"]))
    return folder / "0.zarr", ["--nest", *parts, "--nest", folder / "2.zarr", "--nest", folder / "3.nc"]


def assert_nested(store, mask, refined):
    got = xr.open_zarr(store).load()
    np.testing.assert_array_equal(got.labels, [refined.labels(step) for step in mask.values])
    np.testing.assert_array_equal(got.time, mask.time)
    return got.labels


def test_everything_downstream_sees_one_grid(case, out, tmp_path, client):
    (domains, refined, grid), tracks = case, tmp_path / "tracks"
    data = fields(domains)
    parent, nests = stored(data, tmp_path)
    said, whole = label(parent, out, *nests, grid=grid).stderr, joined(data)
    assert "warning" not in said and f"cell: {whole.sizes['cell']} cells" in said
    labels = assert_nested(out, whole.clc >= 85, refined)
    for number, (part, domain) in enumerate(zip(cubulus.by_domain(labels), domains, strict=True), 1):
        assert (part.domain == number).all() and part.domain_cell.values.tolist() == list(
            range(len(domain.cells))
        )
        np.testing.assert_allclose(part.clat, sphere(domain.splits).clat[domain.cells], atol=1e-6)
    before = stamps(out)
    assert report(parent, out, *nests, grid=grid)["bytes_read"] == 0 and stamps(out) == before
    assert report(parent, out, *nests, "--recheck", grid=grid)["steps_reread"] == 0

    measure(out, tmp_path / "table", "--field", parent, "--var", "clc", *nests, "--var", "rain")
    table, cub = pd.read_parquet(tmp_path / "table"), cubulus.open_cubulation(grid)
    pd.testing.assert_frame_equal(table, cubulus.measure(out, fields=dict(whole.data_vars)), rtol=1e-12)
    np.testing.assert_array_equal(
        table.clc_max[table.step == 0], whole.clc[0].groupby(labels[0].reset_coords(drop=True)).max()[1:]
    )
    assert (
        "pass one --nest for each"
        in run("measure", out, "-o", tmp_path / "t", "--field", parent, "--var", "clc", status=2).stderr
    )
    track(out, tracks)
    assert_folder(tracks, out)
    assert "domain 4: 612 cells, nested in domain 2" in run("info", grid).stdout

    for form in [data, [one.chunk(time=2) for one in data]]:
        in_memory = cubulus.label(form[0].clc, cub, 85, nests=[one.clc for one in form[1:]])
        xr.testing.assert_equal(in_memory, labels.drop_vars(["clon", "clat"]))
    own = [dict(one.data_vars) for one in data]
    pd.testing.assert_frame_equal(cubulus.measure(in_memory, grid=cub, fields=own[0], nests=own[1:]), table)
    options = {"var": "clc", "threshold": 85, "grid": grid, "client": client, "overwrite": True}
    cubulus.label_store(parent, out, nests=[nests[1:3], nests[4], nests[6]], **options)
    assert_nested(out, whole.clc >= 85, refined)


def test_conditions_with_the_lowest_levels_of_each_domain(case, out, tmp_path):
    (domains, refined, grid), random = case, np.random.default_rng(0)
    data, limits, masks = fields(domains, levels=5), [], []
    for at, count in enumerate([5, 3, 4, 5]):
        own = data[at].isel(height=slice(-count, None)).assign_coords(height=np.arange(1, count + 1))
        w = random.normal(1, 1, (4, count + 1, own.sizes["cell"]))
        data[at] = own.assign(w=(("time", "height_2", "cell"), w))
        limit = xr.DataArray(random.uniform(60, 90, own.sizes["cell"]), dims="cell", name="limit")
        limit.to_netcdf(tmp_path / f"limit{at}.nc")
        limits += ["--field", tmp_path / f"limit{at}.nc"]
        masks.append(((own.clc > limit).values & (w[:, 1:] + w[:, :-1] > 1))[:, -3:])
    parent, nests = stored(data, tmp_path)
    said = where(parent, out, "clc > limit and full(w) > 0.5", *nests, *limits, grid=grid)
    assert said["warnings"] == ["the domains have 5, 3, 4, 5 levels, so only the lowest 3 are used"]
    labels = assert_nested(
        out, xr.DataArray(np.concatenate(masks, -1), {"time": data[0].time}, ["time", "z", "cell"]), refined
    )
    assert labels.height.values.tolist() == [3, 4, 5]
    assert "one --field with it for each" in where(
        parent, out, "clc > limit", *nests, *limits[:2], grid=grid, status=2
    )
    data = [one.assign(limit=xr.load_dataarray(tmp_path / f"limit{at}.nc")) for at, one in enumerate(data)]
    with pytest.warns(cubulus.CubulusWarning, match="lowest 3"):
        got = cubulus.label(data[0], grid, where="clc > limit and full(w) > 0.5", nests=data[1:])
    np.testing.assert_array_equal(got, labels)
    lowest = np.concatenate([one.clc.values[:, -3:] for one in data], -1)
    for source in [out, got]:
        table = cubulus.measure(
            source, grid=grid, fields={"clc": data[0].clc}, nests=[{"clc": one.clc} for one in data[1:]]
        )
        assert table.clc_min[0] == lowest[0][labels.values[0] == 1].min()


@pytest.fixture
def pair():
    """A grid with one nest, its refined grid, and `clc` on five levels of each domain."""
    random, globe = np.random.default_rng(1), Domain(3, np.arange(1280))
    domains = [globe, globe.nest(np.arange(320, 448), random)]
    return cubulated(domains, random), Refined(domains), *(one.clc for one in fields(domains, levels=5))


def test_pressures_are_matched_by_value(pair):
    cub, refined, *data = pair
    pressures = ("height", [3e4, 5e4, 7e4, 85e3, 1e5], {"units": "Pa"})
    parent, nest = (one.assign_coords(height=pressures) for one in data)
    with pytest.warns(cubulus.CubulusWarning, match="shared 1"):
        got = cubulus.label(parent, cub, 85, nests=[nest[:, 1:2]])
    np.testing.assert_array_equal(got[0], refined.labels(joined([parent, nest]).values[0, 1:2] >= 85))
    for ours, theirs, words in [
        (parent[:, 3:4], nest[:, 1:2], "other values of `height`"),
        (parent, nest[:, ::2], "other values of `height`"),
        (parent[:, 3], nest[:, 1], "at another `height`"),
        (parent, data[1], "another kind of level"),
        (parent, nest[:, 0], "the same variable"),
        (parent >= 85, nest, "pass a threshold"),
    ]:
        with pytest.raises(ValueError, match=words):
            cubulus.label(ours, cub, None if ours.dtype == bool else 85, nests=[theirs])
    with pytest.warns(cubulus.CubulusWarning, match="not converted"):
        cubulus.label(parent.assign_attrs(units="%"), cub, 85, nests=[nest.assign_attrs(units="1")])
    with pytest.raises(ValueError, match="for each"):
        cubulus.label(parent, cub, 85)


@pytest.mark.filterwarnings("ignore:the domains have")
@pytest.mark.parametrize("condition", ["full(w) < 50", "q < 50 and full(w) < 50", "full(z) < limit"])
def test_half_levels_in_metres_are_matched_by_value(pair, out, tmp_path, condition):
    (cub, *_), halves, attrs = pair, np.array([0.0, 10, 30, 60, 100, 200]), {"units": "m", "positive": "down"}

    def ocean(halves, n_cells):
        depths = {"depth_2": halves, "depth": (halves[1:] + halves[:-1]) / 2}
        data = xr.Dataset(coords={name: (name, own, attrs) for name, own in depths.items()})
        ones = xr.DataArray(
            np.ones((1, n_cells)), {"time": pd.date_range("2020", periods=1)}, ["time", "cell"]
        )
        data = data.assign(w=ones * data.depth_2, q=ones * data.depth, limit=50 * ones)
        return data.assign(z=data.w[0].drop_vars("time")).transpose("time", ..., "cell")

    parent, nest, paths = ocean(halves, 1280), ocean(halves[:-1], 512), [tmp_path / "1.nc", tmp_path / "2.nc"]
    parent.to_netcdf(paths[0]), nest.to_netcdf(paths[1])
    cubulus.label_store(paths[0], out, where=condition, grid=cub, nests=paths[1:])
    for labels in [xr.open_zarr(out).labels, cubulus.label(parent, cub, where=condition, nests=[nest])]:
        assert labels[labels.dims[1]].values.tolist() == [5, 20, 45, 80]
        assert labels[0, :, 0].values.tolist() == labels[0, :, -1].values.tolist() == [1, 1, 1, 0]
    with pytest.raises(ValueError, match="other values of"):
        cubulus.label(parent, cub, where=condition, nests=[ocean(7 * halves, 512)])


@pytest.mark.filterwarnings("ignore:the domains have")
@pytest.mark.parametrize("stride", [1, 2])
def test_a_nest_has_its_own_numbers_for_the_levels(pair, out, tmp_path, stride):
    (cub, _, parent, nest), attrs = pair, {"long_name": "generalized_height"}
    parent = parent.assign_coords(height=("height", 80 + stride * np.arange(5), attrs))
    nest = nest[:, 2:].assign_coords(height=("height", 50 + stride * np.arange(3), attrs))
    paths = [tmp_path / "parent.nc", tmp_path / "nest.nc"]
    parent.to_netcdf(paths[0]), nest.to_netcdf(paths[1])
    cubulus.label_store(paths[0], out, var="clc", threshold=85, grid=cub, nests=paths[1:])
    in_memory, opened = cubulus.label(parent, cub, 85, nests=[nest]), xr.open_zarr(out).labels

    def table(labels, own=nest):
        return cubulus.measure(labels, grid=cub, fields={"clc": parent}, nests=[{"clc": own}])

    for labels in [in_memory, opened]:
        xr.testing.assert_equal(cubulus.by_domain(labels)[1].reset_coords(drop=True) > 0, nest >= 85)
    for labels in [out, in_memory, opened, in_memory[:, 0], in_memory[:, 2]]:
        assert table(labels).clc_min.min() >= 85
    for other in [nest.assign_coords(height=nest.height - stride), nest[:, 0], nest[0]]:
        with pytest.raises(ValueError, match=r"lacks some of the labels' levels|the same variable"):
            table(out, other)
    plain = {"fields": {"clc": parent.values[:, 2:]}, "nests": [{"clc": nest.values}]}
    assert (
        cubulus.measure(in_memory.values, grid=cub, **plain).clc_min.tolist() == table(out).clc_min.tolist()
    )


@pytest.mark.filterwarnings("ignore:1 times are left")
def test_times_that_are_allocated_ahead(pair, out, tmp_path):
    cub, refined, *data = pair
    paths = [tmp_path / "parent.zarr", tmp_path / "nest.zarr"]
    for reached in [(2, 2), (4, 3)]:
        for one, path, count in zip(data, paths, reached, strict=True):
            minutes = np.where(np.arange(4) < count, 30.0 * np.arange(4), np.nan)
            own = one.assign_coords(time=("time", minutes, {"units": "minutes since 2020-01-20"}))
            own.where(own.time.notnull()).chunk(time=1).to_zarr(path, mode="w")
        cubulus.label_store(paths[0], out, var="clc", threshold=85, grid=cub, nests=paths[1:])
    want = [refined.labels(step) for step in joined(data).values[:3] >= 85]
    np.testing.assert_array_equal(xr.open_zarr(out).labels, want)


def test_only_times_that_all_domains_have_are_labelled(case, out, tmp_path):
    domains, refined, grid = case
    data = fields(domains, times=8)
    for reached, want in [([2, 4], (2, 0, 3)), ([2, 4, 6], (1, 2, 1))]:
        parent, nests = stored([*data[:3], data[3].isel(time=reached)], tmp_path)
        said = report(parent, out, *nests, grid=grid)
        assert steps(said) == want and "left for a later run" in said["warnings"][0]
        assert_nested(out, joined(data).clc.isel(time=reached) >= 85, refined)


def test_fields_in_the_wrong_place_are_refused(case, out, tmp_path):
    domains, _, grid = case
    data = fields(domains)

    def refusal(order, grid=grid):
        for at, one in enumerate(data):
            one.to_netcdf(tmp_path / f"in{at}.nc")
        parent, *nests = (tmp_path / f"in{at}.nc" for at in order)
        said = label(parent, out, *[f"--nest={nest}" for nest in nests], grid=grid, status=2).stderr
        assert not out.exists()
        return said

    assert "holds domain 3, but is given for domain 2" in refusal([0, 2, 1, 3])
    assert "pass one --nest for each" in refusal([0]) and "pass one --nest for each" in refusal([0, 1])
    assert "has no nests" in refusal([0, 1], grid=tmp_path / "DOM0.nc")
    data = [
        one.drop_attrs(deep=False).assign_coords(sphere(domain.splits).isel(cell=domain.cells).coords)
        for one, domain in zip(data, domains, strict=True)
    ]
    assert "holds domain 4, but is given for domain 1" in refusal([3, 1, 2, 0])
    assert "holds domain 3, but is given for domain 2" in refusal([0, 2, 1, 3])
    data[1] = data[1].isel(height=slice(None, None, -1))
    assert "another order" in refusal([0, 1, 2, 3])


def test_nests_that_do_not_fit_are_refused(case, tmp_path):
    domains, random = case[0], np.random.default_rng(0)
    parent, nest = (domain.grid(random) for domain in domains[:2])
    index = nest.parent_cell_index

    def refusal(*grids):
        with pytest.raises(ValueError) as refused:
            cubulus.cubulate(grids[0], nests=grids[1:])
        return str(refused.value)

    assert "nest of another parent" in refusal(parent, domains[3].grid(random))
    assert "pass the parent first" in refusal(nest, parent)
    assert "3 children, not four" in refusal(parent, nest.isel(cell=slice(1, None)))
    assert "overlaps another nest" in refusal(
        parent, nest, domains[0].nest(np.arange(447, 460), random).grid(random)
    )
    assert "has the cells 1 to 1280" in refusal(parent, nest.assign(parent_cell_index=index + 1000))
    for wrong in [index - 1, index + 320, index.roll(cell=1)]:
        assert "not the quarters" in refusal(parent, nest.assign(parent_cell_index=wrong))
    assert "no parent_cell_index" in refusal(parent, nest.drop_vars("parent_cell_index"))
    assert "cubulation already" in refusal(case[2], nest) and "HEALPix has no nests" in refusal(
        "healpix:2", nest
    )


def test_older_grids_keep_their_parents_beside_them(case, tmp_path):
    nest = xr.load_dataset(tmp_path / "DOM1.nc")
    nest[["parent_cell_index"]].to_netcdf(tmp_path / "old-grfinfo.nc")
    del nest.attrs["uuidOfParHGrid"]
    nest.drop_vars("parent_cell_index").to_netcdf(tmp_path / "old.nc")
    for name in ["old", "DOM1"]:
        said = run(
            "cubulate",
            tmp_path / "DOM0.nc",
            "-o",
            tmp_path / f"{name}.zarr",
            "--nest",
            tmp_path / f"{name}.nc",
        )
        assert "warning" not in said.stderr
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "old.zarr"), xr.open_zarr(tmp_path / "DOM1.zarr"))
    assert cubulus.cubulate(xr.open_zarr(tmp_path / "old.zarr")).domain_cells == [1280, 512]


def test_a_picture_has_the_finest_cells_and_the_outlines(case):
    cub = cubulus.open_cubulation(case[2])
    picture = cubulus.plot(cubulus.label(np.ones(cub.n_cells, bool), cub), cub)
    plain = cubulus.plot(cubulus.label(np.ones(1280, bool), sphere(3)), sphere(3))
    nested, whole = (np.asarray(Image.open(io.BytesIO(one.png)), int) for one in [picture, plain])
    differs = (nested != whole).any(axis=-1)
    assert 500 < (nested[differs] < 40).all(axis=-1).sum() > 0.8 * differs.sum()
