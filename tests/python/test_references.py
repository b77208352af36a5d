"""Kerchunk references and zipped Zarr, as kerchunk and xarray write them."""

import itertools
import json
import os
import random
import resource
import shutil
import subprocess
import zipfile

import make
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from kerchunk.combine import MultiZarrToZarr
from kerchunk.df import refs_to_dataframe
from kerchunk.hdf import SingleHdf5ToZarr
from kerchunk.netCDF3 import NetCDF3ToZarr
from support import (
    BINARY,
    FIXTURE,
    assert_labels,
    assert_same_table,
    label,
    label_words,
    measure,
    report,
    run,
    steps,
)

import cubulus

FORMS = ["json", "parq"]


def scan(data, path, inline=100, form="NETCDF4"):
    if form != "NETCDF4":
        data.to_netcdf(path, format=form, unlimited_dims=["time"])
        return NetCDF3ToZarr(str(path), inline_threshold=inline).translate()
    encoding = {"time": {"units": "minutes since 2020-01-20"}} if "time" in data else {}
    if "clc" in data:
        encoding["clc"] = {"zlib": True, "shuffle": True, "chunksizes": (1, 1, 2000)}
    data.to_netcdf(path, encoding=encoding)
    return SingleHdf5ToZarr(str(path), inline_threshold=inline).translate()


def save(references, path, record_size=7):
    if path.suffix == ".json":
        path.write_text(json.dumps(references))
    else:
        shutil.rmtree(path, ignore_errors=True)
        refs_to_dataframe(references, str(path), record_size=record_size)
    return path


def moved(references, old, new):
    return json.loads(json.dumps(references).replace(str(old), new))


def zipped(store, path, prefix="", method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for file in sorted(store.rglob("*")):
            archive.write(file, prefix + str(file.relative_to(store)))
    return path


@pytest.mark.parametrize("netcdf", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("form", FORMS)
def test_as_input_field_and_grid(data, grid, tmp_path, out, form, netcdf):
    field = save(scan(data, tmp_path / "in.nc", form=netcdf), tmp_path / f"in.{form}")
    mesh = save(scan(grid, tmp_path / "grid.nc"), tmp_path / f"grid.{form}")
    assert not report(field, out, grid=mesh)["warnings"]
    assert_labels(out, data.clc >= 85, grid)
    for source, table in [(field, "ours"), (tmp_path / "in.nc", "plain")]:
        measure(out, tmp_path / table, "--field", source, "--var", "clc", "--var", "rain")
    assert_same_table(tmp_path / "ours", tmp_path / "plain")
    assert "clc (time: 6, height: 4, cell: 5120)" in run("info", field).stdout
    assert cubulus.cubulate(mesh).n_cells == 5120


def test_version_0_templates_rules_and_whole_files(data, grid, tmp_path, out):
    clc = data.clc.drop_vars(["time", "height"])
    clc.to_dataset().to_zarr(
        tmp_path / "z", zarr_format=2, encoding={"clc": {"chunks": (1, 4, 5120), "compressors": None}}
    )
    metadata = {
        key: json.loads((tmp_path / "z" / key).read_text())
        for key in [".zgroup", "clc/.zarray", "clc/.zattrs"]
    }
    clc.values.tofile(tmp_path / "all.bin")
    rule = {
        "key": "clc/{{i}}.0.0",
        "url": "{{ file(name='all') }}",
        "offset": "{{i * 4 * 20480}}",
        "length": "81920",
        "dimensions": {"i": {"start": 1, "stop": 6}},
    }
    templates = {"u": str(tmp_path), "file": f"file://{tmp_path}/{{{{name}}}}.bin"}
    refs = metadata | {"clc/0.0.0": ["{{u}}/z/clc/0.0.0"]}
    for references in [
        metadata | {f"clc/{step}.0.0": [f"z/clc/{step}.0.0"] for step in range(6)},
        {"version": 1, "templates": templates, "gen": [rule], "refs": refs},
    ]:
        label(save(references, tmp_path / "in.json"), out, "--overwrite")
        assert_labels(out, clc >= 85, grid)
    rule["dimensions"]["j"] = {"stop": 10**15}
    assert "`gen` makes over" in label(save(references, tmp_path / "in.json"), out, status=2).stderr


@pytest.mark.parametrize("form", FORMS)
def test_growing_references_resume_and_missing_ones_wait(data, grid, tmp_path, out, form):
    days = [scan(data[["clc"]].isel(time=[day]), tmp_path / f"{day}.nc") for day in range(6)]
    path = tmp_path / f"run.{form}"

    def joined(count):
        return MultiZarrToZarr(days[:count], concat_dims=["time"], identical_dims=["height"]).translate()

    assert steps(report(save(joined(3), path), out)) == (3, 0, 0)
    lagging = joined(6)
    lagging["refs"] = {key: ref for key, ref in lagging["refs"].items() if not key.startswith("clc/5.")}
    assert steps(report(save(lagging, path), out)) == (2, 3, 1)
    assert steps(report(save(joined(6), path), out))[::2] == (1, 0)
    idle = report(save(joined(6), path), out)
    assert (steps(idle), idle["bytes_read"]) == ((0, 6, 0), 0)
    data.clc[5] = data.clc.values[0]
    days[5] = scan(data[["clc"]].isel(time=[5]), tmp_path / "5.nc")
    assert report(save(joined(6), path), out)["steps_redone"] == 1
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize("form", FORMS)
def test_remote_targets_are_fetched_together_and_parts_as_needed(data, grid, server, tmp_path, out, form):
    references = scan(data[["clc"]], tmp_path / "in.nc")
    server.upload(tmp_path / "in.nc", "in/in.nc")
    path = save(moved(references, tmp_path, "s3://in"), tmp_path / f"in.{form}", record_size=12)
    server.upload(path, f"in/{path.name}")
    for location in [path, f"s3://in/{path.name}", f"{server.url}/in/{path.name}"]:
        server.log.clear()
        label(location, out, "--overwrite")
        assert_labels(out, data.clc >= 85, grid)
        assert len(server.requests("GET", "in.nc")) < 72 / 4
    server.log.clear()
    label(f"s3://in/{path.name}", tmp_path / "last.zarr", "--steps", "5:6", "--input-complete")
    assert set(server.requests("GET", "clc/refs")) <= {"in/in.parq/clc/refs.5.parq"}


def test_references_are_not_trusted(data, server, tmp_path, out, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
    references = scan(data[["clc"]], tmp_path / "in.nc")

    def is_signed(folder, *more, status=0):
        server.upload(save(moved(references, tmp_path, folder), tmp_path / "in.json"), "named/in.json")
        server.log.clear()
        done = label("s3://named/in.json", out, "--overwrite", *more, status=status)
        return {
            "Authorization" in headers for _, key, headers in server.log if key.endswith(".nc")
        }, done.stderr

    for bucket in ["named", "other"]:
        server.upload(tmp_path / "in.nc", f"{bucket}/in.nc")
    assert is_signed("s3://named")[0] == {True}
    assert is_signed("s3://other")[0] == is_signed(f"{server.url}/other")[0] == {False}
    assert is_signed("s3://other", "--input-storage", "trust=s3://other")[0] == {True}
    for folder in [str(tmp_path), f"file://{tmp_path}", os.path.relpath(tmp_path)]:
        assert "local file" in is_signed(folder, status=2)[1]
    server.fault = lambda method, key: 403 if key == "other/in.nc" else None
    assert "trust=" in is_signed("s3://other", status=1)[1]


@pytest.mark.parametrize("form", FORMS)
def test_a_lost_or_short_target_and_an_unknown_codec_are_named(data, tmp_path, out, form):
    references = scan(data[["clc"]], tmp_path / "in.nc")
    path, whole = save(references, tmp_path / f"in.{form}"), (tmp_path / "in.nc").read_bytes()
    (tmp_path / "in.nc").write_bytes(whole[: len(whole) // 2])
    assert "in.nc: it ends after" in label(path, out, status=1).stderr
    (tmp_path / "in.nc").unlink()
    assert "in.nc: it does not exist" in label(path, out, status=1).stderr
    array = json.loads(references["refs"]["clc/.zarray"]) | {"filters": [{"id": "zfpy"}]}
    references["refs"]["clc/.zarray"] = json.dumps(array)
    assert "`zfpy`" in label(save(references, path), out, status=2).stderr


@pytest.mark.parametrize("kind", ["xarray", "folder", "deflated", "shards", "deflated shards"])
def test_zipped_zarr_on_disk_and_by_ranges(data, grid, server, tmp_path, out, kind):
    path, whole = tmp_path / "in.zarr.zip", data.merge(grid)
    encoding = {"clc": {"chunks": (1, 2, 3000), "shards": (2, 4, 6000) if "shards" in kind else None}}
    if kind == "xarray":
        with zarr.storage.ZipStore(path, mode="w") as store, pytest.warns(UserWarning, match="Duplicate"):
            whole.to_zarr(store, encoding=encoding)
    else:
        whole.to_zarr(tmp_path / "z", encoding=encoding, consolidated=kind != "folder")
        method = zipfile.ZIP_DEFLATED if "deflated" in kind else zipfile.ZIP_STORED
        zipped(tmp_path / "z", path, "in.zarr/" * (kind == "folder"), method)
    server.upload(path, "in/in.zip")
    for location in [path, f"{server.url}/in/in.zip"]:
        label(location, out, "--overwrite", grid=None)
        assert_labels(out, data.clc >= 85, grid)
        assert steps(report(location, out, grid=None)) == (0, 6, 0)
    assert all("Range" in headers for method, _, headers in server.log if method == "GET")
    table = cubulus.measure(zipped(out, tmp_path / "labels.zip"), grid=path, fields={"rain": path})
    pd.testing.assert_frame_equal(table, cubulus.measure(out, grid=FIXTURE, fields={"rain": data.rain}))


def test_zip_files_that_will_not_do(data, tmp_path, out):
    data.to_zarr(tmp_path / "two/a")
    data.to_zarr(tmp_path / "two/b")
    for store, method, words in [
        (tmp_path / "two", zipfile.ZIP_STORED, "several Zarr stores"),
        (tmp_path / "two/a/clc/c", zipfile.ZIP_STORED, "no Zarr store"),
        (tmp_path / "two/a", zipfile.ZIP_LZMA, "method 14"),
    ]:
        assert words in label(zipped(store, tmp_path / "in.zip", "", method), out, status=2).stderr


@pytest.mark.parametrize("name", [b"cLc/c/0/0/0", b"clc/c/1/0/0", b"clc/c/0/0/4"])
def test_a_damaged_name_in_a_zip_directory_is_no_absent_chunk(data, tmp_path, out, name):
    data[["clc"]].to_zarr(tmp_path / "z", encoding={"clc": {"chunks": (3, 4, 5120)}})
    path = zipped(tmp_path / "z", tmp_path / "in.zip")
    path.write_bytes(name.join(path.read_bytes().rsplit(b"clc/c/0/0/0", 1)))
    assert "another name" in label(path, out, status=1).stderr


def test_a_parquet_row_that_lost_its_path_is_no_absent_chunk(data, tmp_path, out):
    path = save(scan(data[["clc"]], tmp_path / "in.nc"), tmp_path / "in.parq", record_size=100)
    rows = pd.read_parquet(path / "clc/refs.0.parq")
    rows.assign(path=rows.path.where(rows.index != 3)).to_parquet(path / "clc/refs.0.parq")
    assert "no path" in label(path, out, status=1).stderr


@pytest.mark.parametrize("form", ["json", "parq", "zip"])
def test_seeded_damage_gives_a_clear_error(grid, tmp_path, out, form):
    data, chance = make.clouds(grid, 2, 2)[["clc"]], random.Random(form)
    if form == "zip":
        data.to_zarr(tmp_path / "z")
        victim = path = zipped(tmp_path / "z", tmp_path / "in.zip", "", zipfile.ZIP_DEFLATED)
    else:
        path = save(scan(data, tmp_path / "in.nc"), tmp_path / f"in.{form}", record_size=100)
        victim = path if form == "json" else path / "clc/refs.0.parq"
    whole, statuses = victim.read_bytes(), []
    for kind in itertools.islice(itertools.cycle(["flip", "large", "flip", "cut"]), 120):
        damaged, at = bytearray(whole), len(whole) - 1 - chance.randrange(min(len(whole), 2500))
        patch = {"flip": [damaged[at] ^ 1 << chance.randrange(8)], "large": [255, 255, 255, 127], "cut": []}[
            kind
        ]
        damaged[at : at + len(patch) if patch else None] = patch
        victim.write_bytes(damaged)
        shutil.rmtree(out, ignore_errors=True)
        done = subprocess.run(
            [BINARY, *label_words(path, out, "--threads", 1)],
            capture_output=True,
            timeout=60,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30)),
        )
        assert done.returncode in (0, 1, 2) and b"internal error" not in done.stderr, done.stderr
        statuses.append(done.returncode)
        if done.returncode == 0:
            labelled = xr.open_zarr(out, decode_times=False).labels.values
            assert labelled.size and labelled.any(axis=(1, 2)).all(), (kind, at, done.stderr)
            # JSON has no checksum, so damage can give it another sound meaning.
            assert form == "json" or np.array_equal(labelled > 0, data.clc >= 85), (kind, at, done.stderr)
    assert sum(map(bool, statuses)) > 30
