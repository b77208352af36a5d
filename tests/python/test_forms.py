"""The same field gives the same labels however it was stored. xarray's own decoding is the judge."""

import json
import resource
import subprocess

import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import BINARY, assert_labels, label, label_words, report
from zarr import codecs

V2 = {
    "blosc": {"compressors": [numcodecs.Blosc("zstd", 3, 2)]},
    "blosc-auto-shuffle": {"compressors": [numcodecs.Blosc("lz4hc", 3, -1)]},
    "blosc-zlib": {"compressors": [numcodecs.Blosc("zlib", 3, 0)]},
    "zstd": {"compressors": [numcodecs.Zstd(3, checksum=True)]},
    "zlib": {"compressors": [numcodecs.Zlib(-1)]},
    "gzip": {"compressors": [numcodecs.GZip()]},
    "lz4": {"compressors": [numcodecs.LZ4()]},
    "bz2": {"compressors": [numcodecs.BZ2()]},
    "none": {"compressors": None},
    "shuffle": {"filters": [numcodecs.Shuffle(4), numcodecs.Zlib()], "compressors": None},
    "checksums": {"filters": [numcodecs.Fletcher32(), numcodecs.Adler32()]},
    "bitround": {"filters": [numcodecs.BitRound(5)]},
    "delta": {"filters": [numcodecs.Delta("f4")]},
    "delta-integers": {"dtype": "i2", "filters": [numcodecs.Delta("i2", "i1")]},
    "quantize": {"filters": [numcodecs.Quantize(1, "f4", "f2")]},
    "scale-offset": {"filters": [numcodecs.FixedScaleOffset(3, 2.3, "f4", "i2"), numcodecs.Delta("i2")]},
    "fortran": {"order": "F", "chunks": (2, 3, 999)},
    "big-endian": {"dtype": ">f8"},
    "slash": {"chunk_key_encoding": {"name": "v2", "separator": "/"}, "chunks": (1, 1, 3000)},
    "big-endian-delta": {"dtype": ">i2", "filters": [numcodecs.Delta(">i2")]},
    "crc32c": {"filters": [numcodecs.CRC32C()]},
    "astype": {"filters": [numcodecs.AsType(">f2", "f4")]},
    "oversized": {"chunks": (10, 10, 10000)},
}
V3 = {
    "blosc": {"compressors": [codecs.BloscCodec(shuffle="bitshuffle")]},
    "gzip-crc": {"compressors": [codecs.GzipCodec(), codecs.Crc32cCodec()]},
    "numcodecs": {"compressors": [codecs.numcodecs.Shuffle(elementsize=4), codecs.numcodecs.Zlib()]},
    "lz4": {"compressors": [codecs.numcodecs.LZ4()]},
    "bz2": {"compressors": [codecs.numcodecs.BZ2()]},
    "bitround": {"filters": [codecs.numcodecs.BitRound(keepbits=5)]},
    "delta": {"filters": [codecs.numcodecs.Delta(dtype="f4")]},
    "quantize": {"filters": [codecs.numcodecs.Quantize(digits=1, dtype="f4")]},
    "scale-offset": {
        "filters": [codecs.numcodecs.FixedScaleOffset(offset=3, scale=2.3, dtype="f4", astype="i2")]
    },
    "transposed": {"filters": [codecs.TransposeCodec(order=(2, 0, 1))], "chunks": (2, 3, 999)},
    "big-endian": {"serializer": codecs.BytesCodec(endian="big")},
    "dots": {"chunk_key_encoding": {"name": "default", "separator": "."}, "chunks": (1, 1, 3000)},
    "v2-keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "sharded": {"chunks": (1, 3, 1000), "shards": (4, 3, 4000)},
    "filtered-shards": {
        "chunks": (2, 3, 1000),
        "shards": (2, 3, 4000),
        "filters": [codecs.TransposeCodec(order=(1, 2, 0)), codecs.numcodecs.Delta(dtype="f4")],
        "compressors": [codecs.numcodecs.LZ4()],
    },
    "compressed-shards": {
        "chunks": (2, 4, 2000),
        "serializer": codecs.ShardingCodec(
            chunk_shape=(1, 2, 1000), codecs=[codecs.BytesCodec(), codecs.ZstdCodec()]
        ),
        "compressors": [codecs.GzipCodec()],
    },
    "index-first": {"chunks": (2, 2, 1000), "shards": {"shape": (2, 4, 2000), "index_location": "start"}},
}


@pytest.mark.parametrize(
    ("version", "name"), [(2, name) for name in V2] + [(3, name) for name in V3], ids=lambda part: str(part)
)
def test_codecs_and_layouts(data, grid, tmp_path, out, version, name):
    field, dims = tmp_path / "in.zarr", data.clc.dims
    data.drop_vars(["clc", "rain"]).to_zarr(field, zarr_format=version, consolidated=False)
    named = {"dimension_names": dims} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
    options = {"dtype": "f4", "fill_value": None} | named | {2: V2, 3: V3}[version][name]
    zarr.open_group(field).create_array("clc", shape=data.clc.shape, **options)[:] = data.clc.values * 0.997
    label(field, out, "--input-complete")
    assert_labels(out, xr.open_zarr(field, consolidated=False).clc >= 85, grid)


@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.parametrize("node", ["", "run", "run/clc"])
def test_an_unknown_member_is_refused_unless_it_may_be_ignored(data, grid, tmp_path, out, node, consolidated):
    field = tmp_path / "in.zarr"
    data.to_zarr(field, group="run", consolidated=consolidated)
    path = field / ("" if consolidated else node) / "zarr.json"
    document = json.loads(path.read_text())
    metadata = document["consolidated_metadata"]["metadata"][node] if consolidated and node else document
    metadata["offsets"] = {"name": "shifted"}
    path.write_text(json.dumps(document))
    assert "`offsets`" in label(field, out, var="run/clc", status=2).stderr and not out.exists()
    metadata["offsets"]["must_understand"] = False
    path.write_text(json.dumps(document))
    label(field, out, var="run/clc")
    assert_labels(out, data.clc >= 85, grid)


def save(data, path, kind, **encoding):
    if kind.startswith("zarr"):
        data.to_zarr(path, zarr_format=int(kind[-1]), encoding=encoding)
    else:
        data.to_netcdf(path, format=kind, encoding=encoding)
    return xr.load_dataset(path, engine="zarr" if kind.startswith("zarr") else "netcdf4")


KINDS = ["zarr2", "zarr3", "NETCDF4", "NETCDF3_64BIT"]


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_every_type(data, grid, tmp_path, out, kind, dtype):
    values = (data.clc / 100 if dtype[0] == "f" else data.clc >= 70).astype(dtype)
    if (kind, dtype) == ("NETCDF4", "f2"):
        pytest.skip("NetCDF has no half floats")
    stored = save(values.to_dataset(), tmp_path / "in", kind)
    label(tmp_path / "in", out, threshold=0.7)
    assert_labels(out, stored.clc >= 0.7, grid)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": 9.96921e36},
        {"_FillValue": None, "missing_value": np.float32(1e20)},
        {"dtype": "i2", "_FillValue": 32767, "scale_factor": 0.1, "add_offset": 0.7},
        {"dtype": "i2", "_FillValue": 32767, "scale_factor": np.float32(0.1), "add_offset": np.float32(0.7)},
        {"dtype": "i4", "_FillValue": -9999999, "scale_factor": np.float32(-0.1)},
        {"dtype": "i1", "_FillValue": -1, "scale_factor": 0.5, "_Unsigned": "true"},
    ],
    ids=lambda encoding: "-".join(map(str, encoding.values())),
)
def test_cf_decoding(data, grid, tmp_path, out, kind, encoding):
    values = (data.clc * 0.1 + 80).where(data.cell % 7 > 0).to_dataset()
    values.clc.encoding = encoding
    stored = save(values, tmp_path / "in", kind)
    for threshold in [85.1, 87.3]:
        label(tmp_path / "in", out, "--overwrite", threshold=threshold)
        assert_labels(out, stored.clc >= threshold, grid)


@pytest.mark.parametrize(
    "encoding",
    [
        {"zlib": True, "chunksizes": (2, 3, 999), "fletcher32": True},
        {"compression": "zstd"},
        {"contiguous": True},
    ],
)
def test_netcdf4_storage(data, grid, tmp_path, out, encoding):
    unlimited = [] if "contiguous" in encoding else ["time"]
    data.to_netcdf(tmp_path / "in.nc", encoding={"clc": encoding}, unlimited_dims=unlimited)
    label(tmp_path / "in.nc", out)
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize("kind", ["zarr3", "NETCDF3_64BIT"])
@pytest.mark.parametrize("order", ["cthm", "hmct", "mtch"])
def test_dimensions_in_any_order(data, grid, tmp_path, out, kind, order):
    both = xr.concat([data.clc, 100 - data.clc], "member").assign_coords(member=["wet", "dry"])
    both = both.transpose(*[{"c": "cell", "t": "time", "h": "height", "m": "member"}[dim] for dim in order])
    save(both.rename(height="plev", cell="ncells_2").to_dataset(), tmp_path / "in", kind)
    assert "plev: 4 levels" in report(tmp_path / "in", out)["dimensions"]
    assert_labels(out, both.rename(height="plev", cell="ncells_2") >= 85, grid, core=["plev", "ncells_2"])


def test_an_unknown_dimension_is_never_guessed(data, grid, tmp_path, out):
    data = data.rename(height="k", cell="points")
    data.to_zarr(tmp_path / "in.zarr")
    assert all(
        word in label(tmp_path / "in.zarr", out, status=2).stderr
        for word in ["`k`", "--level-dim", "--per-level"]
    )
    assert not out.exists()
    label(tmp_path / "in.zarr", out, "--level-dim", "k")
    assert_labels(out, data.clc >= 85, grid, core=["k", "points"])
    label(tmp_path / "in.zarr", out, "--per-level", "--overwrite")
    assert_labels(out, data.clc >= 85, grid, core=["points"])
    data.k.attrs["positive"] = "down"
    data.to_zarr(tmp_path / "in.zarr", mode="w")
    assert "k: 4 levels" in label(tmp_path / "in.zarr", out, "--overwrite").stderr


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("calendar", ["360_day", "nanoseconds"])
def test_coordinates_keep_their_meaning(data, grid, tmp_path, out, kind, zarr_format, calendar):
    times = xr.date_range("2000-02-28", periods=6, calendar="360_day", use_cftime=True)
    if calendar == "nanoseconds":
        times = pd.date_range("2020-01-20", periods=6, freq="1D1ns" if kind != "NETCDF3_64BIT" else "1s")
    data = data.assign_coords(
        time=times,
        experiment="nawdex Ø",
        code=np.bytes_("ab"),
        lead=("time", pd.to_timedelta(np.arange(6), "h")),
        name=("height", ["a", "bb", "", "dddd"]),
        clon=grid.clon.variable,
        depth=(("height", "cell"), np.where(data.clc[0] > 50, np.nan, data.clc[0])),
    )
    stored = save(data, tmp_path / "in", kind)
    assert "warning" not in label(tmp_path / "in", out, "--zarr-format", zarr_format).stderr
    assert_labels(out, stored.clc >= 85, grid)
    assert report(tmp_path / "in", out)["steps_skipped"] == 6


@pytest.mark.parametrize("version", [2, 3])
def test_filtered_and_numpy_typed_coordinates_beside_an_odd_array(data, grid, tmp_path, out, version):
    field = tmp_path / "in.zarr"
    delta = numcodecs.Delta("f8") if version == 2 else codecs.numcodecs.Delta(dtype="f8")
    data.drop_vars("time").to_zarr(
        field, zarr_format=version, consolidated=False, encoding={"height": {"filters": [delta]}}
    )
    named = {"dimension_names": ["time"]} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": ["time"]}}
    zarr.open_group(field).create_array("time", data=data.time.values, **named)
    zarr.open_group(field).create_array("odd", data=np.ones(6, "c8"), **named)
    label(field, out)
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize(("version", "dtype"), [(2, "<U3"), (2, ">U3"), (2, "S3"), (3, "<U3"), (3, "S3")])
def test_coordinates_of_fixed_length_text(data, grid, tmp_path, out, version, dtype):
    field, names = tmp_path / "in.zarr", np.array(["a", "bb", "", "ddd"], dtype)
    data.clc.attrs["coordinates"] = "name"
    data.to_zarr(field, zarr_format=version, consolidated=False)
    dims = ["height"]
    named = {"dimension_names": dims} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
    zarr.open_group(field).create_array("name", data=names, fill_value=None, **named)
    label(field, out)
    assert assert_labels(out, data.clc >= 85, grid).name.values.tolist() == names.tolist()


def test_a_field_inside_a_group(data, grid, tmp_path, out):
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=data.coords), "/run/atmosphere": data})
    tree.to_zarr(tmp_path / "in.zarr")
    tree.to_netcdf(tmp_path / "in.nc")
    for name in ["in.zarr", "in.nc"]:
        label(tmp_path / name, out, "--overwrite", var="run/atmosphere/clc")
        assert_labels(out, data.clc >= 85, grid)
        assert "run/atmosphere/clc" in label(tmp_path / name, out, status=2).stderr
    label(tmp_path / "in.zarr/run/atmosphere", out, "--overwrite")
    assert_labels(out, data.clc.drop_vars(["time", "height"]) >= 85, grid)


@pytest.mark.parametrize("time", ["own start", "icon", "scalar", "interleaved"])
def test_files_are_joined_in_time_order(data, grid, tmp_path, out, time):
    picks = {"scalar": range(6), "interleaved": [[0, 2, 4], [1, 3, 5]]}.get(time, [[0], [1, 2], [3], [4, 5]])
    if time == "icon":
        data["time"] = ("time", 20200120 + np.arange(6) / 48, {"units": "day as %Y%m%d.%f"})
    paths = [tmp_path / f"{9 - at}.nc" for at in range(len(picks))]
    for pick, path in zip(picks, paths, strict=True):
        data.isel(time=pick).to_netcdf(path)
    label(sorted(paths), out)
    assert_labels(out, data.clc >= 85, grid, decode_times=time != "icon")


def test_many_files_need_few_handles(data, tmp_path, out):
    one = data[["clc"]].isel(time=[0], height=0, drop=True)
    paths = [tmp_path / f"{step}.nc" for step in range(300)]
    for step, path in enumerate(paths):
        one.assign_coords(time=one.time + np.timedelta64(step, "h")).to_netcdf(path, format="NETCDF3_64BIT")
    subprocess.run(
        [BINARY, *label_words(paths, out, "--threads", 2)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100)),
        check=True,
    )
    counts = xr.open_zarr(out).n_components.values
    assert len(counts) == 300 and (counts == counts[0]).all() and counts[0] > 0
