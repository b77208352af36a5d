"""A flipped bit in a label store never reads back as other labels."""

import json
from contextlib import suppress

import numpy as np
import pytest
import zarr
from support import FIXTURE, assert_labels, label, run


def assert_flips_are_noticed(store, name, chunk, region):
    good, array = chunk.read_bytes(), zarr.open_array(store / name)
    right, noticed = array[region], 0
    for bit in np.random.default_rng(0).integers(8 * len(good), size=40):
        bad = bytearray(good)
        bad[bit // 8] ^= 1 << int(bit % 8)
        chunk.write_bytes(bad)
        got = None
        with suppress(Exception):
            got = array[region]
        assert got is None or np.array_equal(got, right), bit
        noticed += got is None
    chunk.write_bytes(good)
    assert noticed


@pytest.mark.parametrize("codec", ["zstd", "gzip", "blosc-lz4", "blosc-zstd", "none"])
@pytest.mark.parametrize("form", ["v2", "v3", "sharded"])
def test_zarr_python_notices_a_flipped_bit(data, grid, tmp_path, out, form, codec):
    data.to_zarr(tmp_path / "in.zarr")
    flags = {"v2": ["--zarr-format", 2], "v3": [], "sharded": ["--shards", "level=-1"]}[form]
    label(tmp_path / "in.zarr", out, "--codec", codec, *flags)
    assert_labels(out, data.clc >= 85, grid)
    labels, counts = ("0.0.0", "0") if form == "v2" else ("c/0/0/0", "c/0")
    assert_flips_are_noticed(out, "labels", out / "labels" / labels, 0)
    assert_flips_are_noticed(out, "n_components", out / "n_components" / counts, ...)

    run("measure", out, "-o", tmp_path / "table")
    bad = bytearray((out / "labels" / labels).read_bytes())
    bad[len(bad) // 2] ^= 1
    (out / "labels" / labels).write_bytes(bad)
    assert "damaged" in run("measure", out, "-o", tmp_path / "other", status=1).stderr


def test_new_chunks_of_a_store_without_a_checksum_codec_carry_that_of_zstd(data, grid, tmp_path, out):
    data.isel(time=[0]).to_zarr(
        tmp_path / "in.zarr", encoding={"time": {"units": "minutes since 2020-01-20"}}
    )
    label(tmp_path / "in.zarr", out)
    root = json.loads((out / "zarr.json").read_text())
    document = root["consolidated_metadata"]["metadata"]["labels"]
    assert document["codecs"].pop()["name"] == "crc32c"
    (out / "zarr.json").write_text(json.dumps(root))
    (out / "labels/zarr.json").write_text(json.dumps(document))
    for chunk in (out / "labels/c/0").glob("*/*"):
        chunk.write_bytes(chunk.read_bytes()[:-4])

    data.isel(time=slice(1, None)).to_zarr(tmp_path / "in.zarr", append_dim="time")
    label(tmp_path / "in.zarr", out)
    assert_labels(out, data.clc >= 85, grid)
    assert json.loads((out / "labels/zarr.json").read_text())["codecs"] == document["codecs"]
    assert_flips_are_noticed(out, "labels", out / "labels/c/5/0/0", 5)


def test_a_cubulation_in_zarr_v2_has_blosc_alone(tmp_path):
    run("cubulate", FIXTURE, "-o", tmp_path / "grid.zarr", "--zarr-format", 2)
    arrays = [json.loads(path.read_text()) for path in (tmp_path / "grid.zarr").glob("*/.zarray")]
    assert {(array["compressor"]["id"], array["filters"]) for array in arrays} == {("blosc", None)}
