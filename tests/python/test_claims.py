"""Sizes that metadata, chunks and servers claim end in an error, even with little memory."""

import bz2
import gzip
import json
import os
import struct
import subprocess
import sys
import zlib

import netCDF4
import numcodecs
import pytest
from support import BINARY, label_words

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
MIB = 1 << 20


def refusal(field, out, *more):
    words = ["sh", "-c", 'ulimit -v 1000000; exec "$@"', "sh", BINARY]
    words += label_words(field, out, "--threads", 2, *more)
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert done.returncode in (1, 2) and "internal error" not in done.stderr, done.stderr
    assert "panicked" not in done.stderr
    return done.stderr


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture
def field(data, tmp_path):
    encoding = {"clc": {"chunks": (1, 4, 5120)}}
    data.to_zarr(tmp_path / "in.zarr", zarr_format=2, consolidated=False, encoding=encoding)
    return tmp_path / "in.zarr"


def zeros(compressor, mebibytes=64):
    return b"".join(compressor.compress(bytes(MIB)) for _ in range(mebibytes)) + compressor.flush()


def zstd_without_size():
    """Blocks that each repeat one byte 128 KiB times."""
    block, last = (struct.pack("<I", (1 << 17) << 3 | 2 | is_last) for is_last in (0, 1))
    return b"\x28\xb5\x2f\xfd\x00\x58" + block * 16000 + last


BOMBS = {
    "gzip": lambda: zeros(zlib.compressobj(1, wbits=31)),
    "zlib": lambda: zeros(zlib.compressobj(1)),
    "bz2": lambda: zeros(bz2.BZ2Compressor()),
    "zstd": zstd_without_size,
    "lz4": lambda: struct.pack("<I", 2000 * MIB) + bytes(100),
    "blosc": lambda: (
        struct.pack("<4sI", b"\2\1\x21\4", 2000 * MIB) + numcodecs.Blosc().encode(bytes(999))[8:]
    ),
    # Its header alone, with a count of 2^30 numbers in 31 bits.
    "pcodec": lambda: b"pco!\2" + (30 | 1 << 36).to_bytes(5, "little") + b"\1" + bytes(64),
}


@pytest.mark.parametrize("codec", BOMBS)
def test_a_chunk_that_unpacks_to_far_more_than_its_shape(field, out, codec):
    edit(field / "clc/.zarray", compressor={"id": codec})
    (field / "clc/1.0.0").write_bytes(BOMBS[codec]())
    for other in set((field / "clc").glob("[0-9]*")) - {field / "clc/1.0.0"}:
        other.unlink()
    said = refusal(field, out)
    assert "clc/1.0.0" in said and ("claims to hold" in said or "unpacks to more" in said)


@pytest.mark.parametrize("name", ["clc", "time", "height"])
def test_a_huge_chunk_shape(field, out, name):
    document = json.loads((field / name / ".zarray").read_text())
    edit(field / name / ".zarray", chunks=[*document["chunks"][:-1], 1 << 28 >> 2 * (name == "clc")])
    edit(field / name / ".zarray", compressor={"id": "zstd"})
    for chunk in (field / name).glob("[0-9]*"):
        chunk.write_bytes(zstd_without_size())
    assert "memory" in refusal(field, out, "--memory", "100GiB")


@pytest.mark.parametrize("chunk", [1, 1_000_000])
def test_a_huge_time_axis(field, out, chunk):
    edit(field / "clc/.zarray", shape=[40_000_000, 4, 5120])
    edit(field / "time/.zarray", shape=[40_000_000], chunks=[chunk])
    (field / "time/0").unlink()
    assert "memory" in refusal(field, out)


def test_a_huge_file_in_the_place_of_a_chunk(field, out):
    os.truncate(field / "clc/1.0.0", 3000 * MIB)
    assert "memory" in refusal(field, out)


@pytest.mark.parametrize("entry", [(0, 2000 * MIB), (0, 1 << 62), (1 << 63, 1 << 63)])
def test_a_huge_entry_in_a_shard_index(data, tmp_path, out, entry):
    data.to_zarr(tmp_path / "in.zarr", encoding={"clc": {"chunks": (1, 4, 5120), "shards": (1, 4, 5120)}})
    with open(tmp_path / "in.zarr/clc/c/1/0/0", "wb") as shard:
        shard.seek(2000 * MIB)
        shard.write(numcodecs.CRC32C().encode(struct.pack("<QQ", *entry)))
    assert "clc/c/1/0/0" in refusal(tmp_path / "in.zarr", out)


@pytest.mark.parametrize("length", [2000 * MIB, 1 << 50, (1 << 63) + 1])
@pytest.mark.parametrize("status", [200, 403])
@pytest.mark.parametrize("name", [".zgroup", "clc/1.0.0"])
def test_a_huge_content_length(field, server, out, name, status, length):
    server.upload(field, "in/run.zarr")
    lie = (status, bytes(MIB), {"Content-Length": length})
    server.amend = lambda _, key, *answer: lie if key.endswith(name) else answer
    said = refusal("s3://in/run.zarr", out)
    assert ("memory" if status == 200 else "403") in said


@pytest.mark.parametrize("size", [1 << 50, (1 << 64) - 1])
def test_a_huge_content_range(data, server, tmp_path, out, size):
    data.to_netcdf(tmp_path / "in.nc")
    server.upload(tmp_path / "in.nc", "in/in.nc")
    lie = {"Content-Range": f"bytes 0-{size}/{size}"}
    server.amend = lambda _, key, status, body, headers: (status, body, headers | lie)
    assert "in/in.nc" in refusal("s3://in/in.nc", out, "--input-storage", "retry_seconds=0")


def test_a_content_encoding_that_unpacks_to_too_much(field, server, out):
    server.upload(field, "in/run.zarr")
    lie = (200, gzip.compress(bytes(MIB)) * 1100, {"Content-Encoding": "gzip"})
    server.amend = lambda _, key, *answer: lie if key.endswith("clc/1.0.0") else answer
    assert "Content-Encoding" in refusal("s3://in/run.zarr", out)


@pytest.mark.parametrize("count", [30_000_000, 0x7FFFFFFF])
def test_a_huge_count_in_a_netcdf3_header(tmp_path, out, count):
    (tmp_path / "in.nc").write_bytes(b"CDF\2" + struct.pack(">III", 0, 10, count))
    os.truncate(tmp_path / "in.nc", 2000 * MIB)
    assert "the header of" in refusal(tmp_path / "in.nc", out)


@pytest.mark.parametrize("times, chunk", [(1, 50_000), (40_000_000, 1)])
def test_huge_sizes_in_a_netcdf4_header(tmp_path, out, times, chunk):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for name, size in [("time", max(times, chunk)), ("ncells", 5120)]:
            file.createDimension(name, size)
        file.createVariable("time", "f8", ["time"], chunksizes=[1000]).units = "hours since 2020-01-01"
        file["time"][:chunk] = range(chunk)
        file.createVariable("clc", "f4", ["time", "ncells"], chunksizes=[chunk, 5120], zlib=True)
    assert "memory" in refusal(tmp_path / "in.nc", out, "--memory", "100GiB")
