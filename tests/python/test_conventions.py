"""Missing values, verticals, coordinates and Zarr metadata, as their documents have them."""

import json

import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import assert_labels, label, measure, report
from zarr import codecs


def netcdf(path, data, dtype="f4", form="NETCDF4", **options):
    """An open file with an empty `clc`."""
    file = netCDF4.Dataset(path, "w", format=form)
    for dim, size in data.sizes.items():
        file.createDimension(dim, size)
    file.createVariable("clc", dtype, data.clc.dims, **options)
    return file


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("converted", [False, True])
def test_the_default_fill_is_missing(data, grid, tmp_path, out, dtype, converted):
    field, masked = tmp_path / "in.nc", data.clc.where(data.cell % 5 > 0)
    with netcdf(field, data, dtype) as file:
        file["clc"][:] = np.ma.masked_invalid(masked)
    if converted:
        xr.load_dataset(field).to_zarr(field := tmp_path / "in.zarr")
    label(field, out)
    assert_labels(out, (masked >= 85).drop_vars(["time", "height"]), grid)
    data.clc.drop_vars(["time", "height"]).to_netcdf(tmp_path / "whole.nc")
    label(tmp_path / "whole.nc", out, "--overwrite")
    measure(out, tmp_path / "table", "--field", field, "--var", "clc")
    assert pd.read_parquet(tmp_path / "table").clc_max.max() == 100


@pytest.mark.parametrize(
    ("attrs", "word"),
    [
        ({"valid_range": np.float32([0, 99])}, "valid_range"),
        ({"valid_min": np.float32(1)}, "valid_min"),
        ({"valid_max": 99.5}, "valid_max"),
        ({"valid_range": np.float32([0, 100])}, None),
        ({"valid_max": 99, "missing_value": np.float32(100)}, None),
        ({"valid_range": np.int16([0, 200]), "scale_factor": 0.5}, None),
        ({"valid_range": np.int16([0, 100]), "scale_factor": 0.5}, "valid_range"),
        ({"valid_range": [0.0, 100.0], "scale_factor": 0.5}, None),
        ({"valid_range": np.int8([0, -56]), "scale_factor": 0.5, "_Unsigned": "true"}, None),
        ({"missing_value": ""}, None),
    ],
    ids=str,
)
def test_values_outside_the_valid_range_stay_with_a_warning(data, grid, tmp_path, out, attrs, word):
    values = data.clc
    if "scale_factor" in attrs:
        values = (2 * values).astype("i2").astype("i1" if "_Unsigned" in attrs else "i2")
    values.assign_attrs(attrs).to_netcdf(field := tmp_path / "in.nc", encoding={"clc": {"_FillValue": None}})
    said = (
        report(field, out)["warnings"]
        + measure(out, tmp_path / "t", "--field", field, "--var", "clc")["warnings"]
    )
    assert [word in one for one in said] == ([True, True] if word else [])
    assert_labels(out, xr.load_dataset(field).clc >= 85, grid)


@pytest.mark.parametrize("units", ["kPa", "millibars", "mb", "decibar", "atm", "100 Pa", "N m-2", "hpa"])
def test_any_unit_of_pressure_marks_the_vertical(data, tmp_path, out, units):
    data = data.rename(height="k")
    data.k.attrs["units"] = units
    data.to_netcdf(tmp_path / "in.nc")
    assert "k: 4 levels" in report(tmp_path / "in.nc", out)["dimensions"]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_coordinates_come_through_unchanged(data, tmp_path, out, form, zarr_format):
    tenth, letters = np.float32(0.1), np.array(list("abcd"), "S1")
    words = np.array([b"a b ", b"f\xfcr", b"", b"x"], "S4").view("S1").reshape(4, 4)
    coordinates = {
        "time": ("i2", ["time"], np.arange(1, 7), {"units": "hours since 2020-01-01", "scale_factor": tenth}),
        "height": ("i2", ["height"], [1, 3, 7, 9], {"scale_factor": tenth, "add_offset": tenth}),
        "double": ("i2", ["height"], [1, 3, -1, 9], {"scale_factor": 0.1, "missing_value": np.int16(-1)}),
        "depth": ("i2", ["cell"], np.arange(5120), {"scale_factor": tenth, "range": [np.nan, np.inf]}),
        "odd": (
            "f4",
            [],
            2,
            {"a": np.nan, "b": np.float32(-np.inf), "c": "NaN", "missing_value": np.float32("nan")},
        ),
        "letter": ("S1", ["height"], letters, {}),
        "word": ("S1", ["height", "letters"], words, {}),
        "text": ("S1", ["letters"], np.frombuffer("Øre".encode(), "S1"), {"_Encoding": "utf-8"}),
        "spare": ("f4", ["time"], np.arange(6), {}),
    }
    with netcdf(tmp_path / "in.nc", data, form=form) as file:
        file.createDimension("letters", 4), file.createDimension("spare", 2)
        file["clc"][:], file["clc"].coordinates = data.clc.values, " ".join(coordinates)
        for name, (dtype, dims, values, attrs) in coordinates.items():
            file.createVariable(name, dtype, dims)[...] = values
            file[name].setncatts(attrs)
    assert not report(tmp_path / "in.nc", out, "--zarr-format", zarr_format)["warnings"]
    got, want = xr.open_zarr(out).load(), xr.load_dataset(tmp_path / "in.nc")
    for name in coordinates:
        np.testing.assert_array_equal(got[name], want[name], err_msg=name)
        np.testing.assert_equal(got[name].attrs, want[name].attrs, err_msg=name)
    assert report(tmp_path / "in.nc", out)["steps_skipped"] == 6
    assert measure(out, tmp_path / "table", "--field", tmp_path / "in.nc", "--var", "clc")["steps_done"] == 6


def test_files_with_differently_packed_coordinates_are_joined(data, grid, tmp_path, out):
    data = data.assign_coords(age=("time", np.arange(6) / 2))
    for at, scale in enumerate([0.5, 0.25]):
        packing = {"age": {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}}
        data.isel(time=slice(3 * at, 3 * at + 3)).to_netcdf(tmp_path / f"{at}.nc", encoding=packing)
    label([tmp_path / "0.nc", tmp_path / "1.nc"], out)
    assert_labels(out, data.clc >= 85, grid)


def test_a_lone_surrogate_in_an_attribute(data, grid, tmp_path, out):
    data.height.attrs["comment"] = "f\udcfcr \U0001f327"
    data.to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out)
    assert assert_labels(out, data.clc >= 85, grid).height.attrs == data.height.attrs


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "filters": [numcodecs.Zlib(1)], "compressors": [numcodecs.Fletcher32()]},
        {"zarr_format": 2, "filters": [numcodecs.CRC32C(location="start"), numcodecs.CRC32()]},
        {"zarr_format": 2, "filters": [numcodecs.CRC32(location="end"), numcodecs.Shuffle(2)]},
        {"zarr_format": 2, "filters": [numcodecs.Shuffle(8), numcodecs.Shuffle(5)]},
        {"compressors": [codecs.GzipCodec(), codecs.numcodecs.Fletcher32()]},
        {"filters": [codecs.numcodecs.Delta(dtype="i4")], "serializer": codecs.BytesCodec(endian="big")},
    ],
    ids=range(6),
)
def test_sound_chunks_are_read_and_damaged_ones_are_not(data, grid, tmp_path, out, options):
    field, dims, options = tmp_path / "in.zarr", data.clc.dims, dict(options)
    group = zarr.open_group(field, zarr_format=options.pop("zarr_format", 3))
    is_v3 = group.metadata.zarr_format == 3
    options |= {"dimension_names": dims} if is_v3 else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
    group.create_array("clc", data=data.clc.values.astype("i4"), chunks=(1, 1, 5120), **options)
    label(field, out)
    assert_labels(out, data.clc.drop_vars(["time", "height"]) >= 85, grid)
    if "32" in str(options):
        chunk = field / ("clc/c/0/0/0" if is_v3 else "clc/0.0.0")
        chunk.write_bytes(chunk.read_bytes()[:-1] + bytes([chunk.read_bytes()[-1] ^ 1]))
        assert "damaged" in label(field, out, "--overwrite", status=1).stderr


@pytest.mark.parametrize("mode", ["nczarr", "zarr"])
def test_what_the_netcdf_library_writes_as_zarr(data, grid, tmp_path, out, mode):
    with netcdf(f"file://{tmp_path}/in.zarr#mode={mode},file", data, zlib=True) as file:
        file["clc"][:] = data.clc.values
    if mode == "nczarr":
        attrs = tmp_path / "in.zarr/clc/.zattrs"
        attrs.write_text(attrs.read_text().replace("_ARRAY_DIMENSIONS", "other"))
    label(tmp_path / "in.zarr", out)
    assert_labels(out, data.clc.drop_vars(["time", "height"]) >= 85, grid)


BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
ZSTD = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
FORBIDDEN = [
    (3, {"zarr_format": 4}),
    (3, {"node_type": "table"}),
    (3, {"attributes": []}),
    (3, {"fill_value": None}),
    (3, {"fill_value": 40000}),
    (3, {"fill_value": 0.5}),
    (3, {"fill_value": "NaN"}),
    (3, {"dimension_names": ["time", 1, "cell"]}),
    (3, {"codecs": []}),
    (3, {"codecs": [ZSTD]}),
    (3, {"codecs": [ZSTD, BYTES]}),
    (3, {"codecs": [BYTES, BYTES, ZSTD]}),
    (3, {"codecs": [{"name": "bytes"}, ZSTD]}),
    (3, {"codecs": [BYTES | {"configuration": {"endian": "middle"}}, ZSTD]}),
    (3, {"codecs": [BYTES, ZSTD | {"configuration": {"level": 1, "dictionary": "d"}}]}),
    (3, {"codecs": [BYTES, ZSTD | {"scale": 2}]}),
    (3, {"codecs": [BYTES, {"name": "unknown"}, ZSTD]}),
    (3, {"codecs": [{"name": "transpose", "configuration": {"order": [0, 0, 1]}}, BYTES, ZSTD]}),
    (3, {"storage_transformers": [{"name": "unknown"}]}),
    (3, {"data_type": {"name": "unknown", "must_understand": False}}),
    (3, {"chunk_key_encoding": {"name": "default", "configuration": {"separator": "-"}}}),
    (3, {"chunk_key_encoding": {"name": "default", "configuration": {"prefix": "d"}}}),
    (3, {"chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1, 5120]}}}),
    (2, {"zarr_format": 3}),
    (2, {"dtype": "i2"}),
    (2, {"order": "K"}),
    (2, {"fill_value": -40000}),
    (2, {"dimension_separator": "-"}),
    (2, {"compressor": {"level": 1}}),
]


@pytest.mark.parametrize("version", [2, 3])
def test_what_the_specification_forbids_is_refused(data, grid, tmp_path, out, version):
    data.clc.astype("i2").to_zarr(tmp_path / "in.zarr", zarr_format=version, consolidated=False)
    path = tmp_path / "in.zarr/clc" / {2: ".zarray", 3: "zarr.json"}[version]
    sound = json.loads(path.read_text())
    for changes in (changes for own, changes in FORBIDDEN if own == version):
        path.write_text(json.dumps(sound | changes))
        refusal = label(tmp_path / "in.zarr", out, status=None)
        assert refusal.returncode == 2 and "clc" in refusal.stderr, changes
    path.write_text(json.dumps(sound | {"note": {"must_understand": version == 2}}))
    label(tmp_path / "in.zarr", out)
    assert_labels(out, data.clc >= 85, grid)
