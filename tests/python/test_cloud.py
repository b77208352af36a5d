"""Buckets and web servers, all of them started here on loopback."""

import base64
import gzip
import hashlib
import hmac
import socket
import subprocess
import sys
import time
import urllib.request
from collections import Counter
from contextlib import contextmanager
from email.utils import formatdate

import pandas as pd
import pytest
import s3fs
import xarray as xr
from servers import Server
from support import BINARY, FIXTURE, ROOT, assert_labels, contents, label, label_words, run

SECRET = "dummy-secret-0123456789"


@pytest.fixture
def field(data, server, tmp_path):
    data.to_zarr(tmp_path / "in.zarr", encoding={"clc": {"chunks": (1, 2, 2560)}})
    server.upload(tmp_path / "in.zarr", "in/run.zarr")
    return tmp_path / "in.zarr"


@contextmanager
def emulator(command):
    """Starts `command(port)` and gives its address once it listens."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    process = subprocess.Popen(
        [str(word) for word in command(port)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            assert process.poll() is None, "the emulator did not start"
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


def whole_job(base, field, tmp_path):
    """Runs every command on a bucket, and labels the labels again into again.zarr."""
    run("cubulate", FIXTURE, "-o", f"{base}/grid.zarr")
    label(field, f"{base}/labels.zarr", threshold=50, grid=f"{base}/grid.zarr")
    label(field, f"{base}/labels.zarr", "--overwrite", "--shards", "level=-1", grid=f"{base}/grid.zarr")
    label(f"{base}/labels.zarr", tmp_path / "again.zarr", var="labels", threshold=1, grid=f"{base}/grid.zarr")
    run("measure", f"{base}/labels.zarr", "-o", f"{base}/table")
    run("plot", f"{base}/labels.zarr", "-o", f"{base}/map.png")
    assert "steps done: 6 of 6" in run("info", f"{base}/labels.zarr").stdout


def test_s3_against_moto(data, grid, field, tmp_path, monkeypatch):
    with emulator(lambda port: [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]) as url:
        for name, value in {
            "ENDPOINT_URL": url,
            "ACCESS_KEY_ID": "dummy",
            "SECRET_ACCESS_KEY": SECRET,
        }.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        options = {"key": "dummy", "secret": SECRET, "endpoint_url": url}
        s3 = s3fs.S3FileSystem(**options)
        s3.mkdir("bucket")
        s3.put(str(field), "bucket/run.zarr", recursive=True)
        whole_job("s3://bucket", "s3://bucket/run.zarr", tmp_path)
        # One shard of 5 MiB and an index, since no part but the last may be smaller.
        tall = data.isel(time=[0], height=[0, 1, 2, 3] * 64).assign_coords(height=range(256))
        tall.to_zarr(tmp_path / "tall.zarr")
        flags = ["--codec", "none", "--shards", "level=-1", "--output-storage", f"part_bytes={5 << 20}"]
        label(tmp_path / "tall.zarr", "s3://bucket/tall.zarr", *flags)
        s3.invalidate_cache()
        assert s3.info("bucket/tall.zarr/labels/c/0/0/0")["ETag"].endswith('-2"')
        assert_labels("s3://bucket/tall.zarr", tall.clc >= 85, grid, storage_options=options)
        got = assert_labels("s3://bucket/labels.zarr", data.clc >= 85, grid, storage_options=options)
        assert len(pd.read_parquet("s3://bucket/table", storage_options=options)) == got.n_components.sum()


def test_azure_against_azurite(data, grid, field, tmp_path, monkeypatch):
    program, key = ROOT / "target/node_modules/.bin/azurite-blob", base64.b64encode(SECRET.encode()).decode()
    if not program.exists():
        pytest.skip("Azurite is installed by tests/run, where npm is present")
    monkeypatch.setenv("AZURITE_ACCOUNTS", f"dummy:{key}")
    flags = [
        "--inMemoryPersistence",
        "--disableTelemetry",
        "--skipApiVersionCheck",
        "--blobHost",
        "127.0.0.1",
    ]
    with emulator(lambda port: [program, *flags, "--blobPort", port]) as url:
        headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-08-06"}
        signed = "PUT" + "\n" * 12 + "".join(f"{name}:{value}\n" for name, value in headers.items())
        signed += "/dummy/dummy/box\nrestype:container"
        signature = base64.b64encode(hmac.digest(SECRET.encode(), signed.encode(), hashlib.sha256)).decode()
        headers["Authorization"] = f"SharedKey dummy:{signature}"
        urllib.request.urlopen(
            urllib.request.Request(f"{url}/dummy/box?restype=container", headers=headers, method="PUT")
        )
        connection = f"AccountName=dummy;AccountKey={key};BlobEndpoint={url}/dummy;"
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        whole_job("az://box", field, tmp_path)
        label(field, "az://box/parts.zarr", "--codec", "none", "--output-storage", "part_bytes=30000")
        label("az://box/parts.zarr", tmp_path / "parts.zarr", var="labels", threshold=1)
    assert_labels(tmp_path / "parts.zarr", data.clc >= 85, grid)
    assert_labels(tmp_path / "again.zarr", data.clc >= 85, grid)


def test_reading_gcs_against_an_emulator(data, grid, field, out, monkeypatch):
    # The emulator leaves out two headers that the real service always sends.
    program = """
from http.server import BaseHTTPRequestHandler as Handler
from gcp_storage_emulator.__main__ import main
end = Handler.end_headers
extra = {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT", "ETag": '"1"'}
Handler.end_headers = lambda self: ([self.send_header(*pair) for pair in extra.items()], end(self))
main()
"""
    flags = ["start", "--in-memory", "--default-bucket", "bucket", "--host", "127.0.0.1"]
    with emulator(lambda port: [sys.executable, "-c", program, *flags, "--port", port]) as url:
        for name, body in contents(field).items():
            target = f"{url}/upload/storage/v1/b/bucket/o?uploadType=media&name=run.zarr/{name}"
            urllib.request.urlopen(
                urllib.request.Request(target, body, {"Content-Type": "application/octet-stream"})
            )
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", url)
        label("gs://bucket/run.zarr", out)
    assert_labels(out, data.clc >= 85, grid)


def test_gcs_against_the_test_server(data, grid, field, tmp_path):
    whole_job("gs://out", "gs://in/run.zarr", tmp_path)
    assert_labels(tmp_path / "again.zarr", data.clc >= 85, grid)


@pytest.mark.parametrize("scheme", ["s3", "gs", "az", "http"])
def test_without_credentials_requests_are_unsigned_and_each_chunk_is_fetched_once(
    data, grid, field, server, out, scheme
):
    location = f"{server.url}/in/run.zarr" if scheme == "http" else f"{scheme}://in/run.zarr"
    label(location, out, env={"AZURE_STORAGE_ACCOUNT_NAME": "dummy", "AZURE_STORAGE_ENDPOINT": server.url})
    assert_labels(out, data.clc >= 85, grid)
    assert not any("Authorization" in headers for *_, headers in server.log)
    assert Counter(Counter(server.requests("GET", "clc/c")).values()) == {1: 24}


def test_input_and_output_have_their_own_endpoint_and_credentials(field, server, tmp_path):
    with Server() as own:
        services = f"[services own]\ns3 =\n  endpoint_url = {own.url}\nsts =\n  endpoint_url = unused\n"
        (tmp_path / "config").write_text("[profile mine]\nregion = eu-north-1\nservices = own\n" + services)
        (tmp_path / "keys").write_text(
            f"\ufeff[mine]\r\naws_access_key_id = MINE\r\naws_secret_access_key={SECRET}\r\n"
        )
        env = {
            "AWS_CONFIG_FILE": str(tmp_path / "config"),
            "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "keys"),
        }
        env |= {"AWS_ACCESS_KEY_ID": "ARCHIVE", "AWS_SECRET_ACCESS_KEY": "other"}
        label("s3://in/run.zarr", "s3://in/run.zarr", "--output-storage", "profile=mine", env=env)
    assert all("=ARCHIVE/" in headers["Authorization"] for *_, headers in server.log)
    assert all(
        "=MINE/" in headers["Authorization"] and "eu-north-1" in headers["Authorization"]
        for *_, headers in own.log
    )
    assert "labels/zarr.json" in own.below("in/run.zarr")


@pytest.mark.parametrize("ignores_ranges", [False, True])
@pytest.mark.parametrize("form", ["v2", "v3", "sharded", "NETCDF3_64BIT", "NETCDF4"])
def test_plain_http_without_listing_or_consolidation(data, grid, server, tmp_path, out, form, ignores_ranges):
    if form.startswith("NETCDF"):
        data.to_netcdf(tmp_path / "in", format=form)
    else:
        encoding = {"clc": {"chunks": (1, 2, 2560), "shards": (2, 4, 5120)}} if form == "sharded" else {}
        data.to_zarr(
            tmp_path / "in", zarr_format=2 if form == "v2" else 3, consolidated=False, encoding=encoding
        )
    grid.to_netcdf(tmp_path / "grid.nc")
    server.upload(tmp_path, "my files")
    server.ignores_ranges = ignores_ranges
    label(f"{server.url}/my%20files/in", out, grid=f"{server.url}/my%20files/grid.nc")
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize("fault", [503, 429, "reset", "short", "unanswered"])
@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_passing_faults_are_retried(data, grid, field, server, tmp_path, fault, scheme):
    seen = Counter()
    server.fault = lambda *request: seen.update([request]) or (fault if seen[request] == 1 else None)
    label(f"{server.url}/in/run.zarr" if scheme == "http" else "s3://in/run.zarr", "s3://out/l.zarr")
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), data.clc >= 85, grid)


@pytest.mark.parametrize("fault", [401, 403, 405, 500, 503, "reset", "short", "stall"])
@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_lasting_faults_name_the_object_and_no_secret(field, server, out, fault, scheme):
    server.fault = lambda _, key: fault if key.endswith("clc/c/2/1/0") else None
    location = f"{server.url}/in/run.zarr?sig={SECRET}" if scheme == "http" else "s3://in/run.zarr"
    env = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_SESSION_TOKEN": SECRET}
    failed = label(location, out, "--json", "--input-storage", "retry_seconds=0.3", status=1, env=env)
    assert "run.zarr/clc/c/2/1/0" in failed.stderr
    assert SECRET not in failed.stderr + failed.stdout
    assert xr.open_zarr(out).get("n_components", [-1] * 3)[2] == -1


def test_a_signed_url_is_sent_and_never_kept(field, server, out):
    server.query = f"sig={SECRET}&expires=1"
    server.upload(FIXTURE, "in/grid.zarr")
    field, grid = (
        f"{server.url.replace('//', f'//me:{SECRET}@')}/in/{name}?{server.query}"
        for name in ["run.zarr", "grid.zarr"]
    )
    said = [
        label(field, out, "--json", grid=grid),
        run("info", field),
        label(field, out, var="typo", status=2),
    ]
    said += [run("info", field, field, status=2), label(field, field, status=2)]
    said += [run("info", f"{scheme}://me:{SECRET}/x@bucket/in", status=2) for scheme in ["s3", "http"]]
    assert not any(SECRET in done.stdout + done.stderr for done in said)
    assert not any(SECRET.encode() in body for body in contents(out).values())
    assert xr.open_zarr(out).attrs["source"] == f"{server.url}/in/run.zarr"


def test_a_time_out_is_retried(data, grid, field, server, out):
    stalls = ["stall"]
    server.fault = lambda _, key: stalls.pop() if stalls and key.endswith("clc/c/2/1/0") else None
    label("s3://in/run.zarr", out, "--input-storage", "retry_seconds=2")
    assert not stalls
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize("ignores_ranges", [False, True])
@pytest.mark.parametrize("habit", ["gzip", "chunked gzip", "chunked", "no HEAD", "no tag or date"])
@pytest.mark.parametrize("form", ["plain", "sharded", "NETCDF3_64BIT", "NETCDF4"])
def test_habits_of_web_servers(data, grid, server, tmp_path, out, form, habit, ignores_ranges):
    if form.startswith("NETCDF"):
        data.to_netcdf(tmp_path / "in", format=form)
    else:
        shards = {"shards": (2, 4, 5120)} if form == "sharded" else {}
        data.to_zarr(tmp_path / "in", encoding={"clc": {"chunks": (1, 2, 2560), **shards}})
    server.upload(tmp_path / "in", "web/in")
    if "gzip" in habit:
        server.objects = {key: gzip.compress(body) for key, body in server.objects.items()}

    def amend(method, key, status, body, headers):
        if status < 300 and "gzip" in habit:
            headers["Content-Encoding"] = "gzip"
        if "chunked" in habit:
            headers["Content-Length"] = None
        if habit == "no tag or date":
            headers = {name: value for name, value in headers.items() if name == "Content-Range"}
        return (405, b"", {}) if (habit, method) == ("no HEAD", "HEAD") else (status, body, headers)

    server.amend, server.ignores_ranges = amend, ignores_ranges
    label(f"{server.url}/web/in", out)
    assert_labels(out, data.clc >= 85, grid)


@pytest.mark.parametrize("encoding", ["br", "gzip"])
def test_an_encoding_that_cannot_be_undone_is_named(field, server, out, encoding):
    server.amend = lambda _, key, status, body, headers: (
        (status, body, headers | ({"Content-Encoding": encoding} if key.endswith("clc/c/2/1/0") else {}))
    )
    assert f"Content-Encoding: {encoding}" in label("s3://in/run.zarr", out, status=1).stderr
    assert len(server.requests("GET", "clc/c/2/1/0")) == 1


def test_signed_urls_share_their_connections(data, grid, server, tmp_path, out):
    many = data.isel(time=[0, 1, 2] * 50, height=[0]).assign_coords(time=range(1, 151))
    many.time.attrs["units"] = "hours since 2020-01-01"
    for at in range(150):
        server.objects[f"web/{at}.nc"] = bytes(many.isel(time=[at]).to_netcdf(engine="scipy"))
    urls = [f"{server.url}/web/{at}.nc?sig=signature{at}" for at in range(150)]
    limited = ["sh", "-c", 'ulimit -n 160; exec "$@"', "sh", BINARY, *label_words(urls, out)]
    done = subprocess.run(limited, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_labels(out, many.clc >= 85, grid, decode_times=False)


def test_uploads_may_share_a_slow_line_for_longer_than_retry_seconds(data, grid, server, tmp_path):
    data.to_zarr(tmp_path / "in.zarr")
    server.upload_rate = 150_000
    label(tmp_path / "in.zarr", "s3://out/l.zarr", "--codec", "none", "--output-storage", "retry_seconds=0")
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), data.clc >= 85, grid)


def test_an_upload_that_is_never_answered_times_out(field, server):
    server.fault = lambda method, key: "stall" if method == "PUT" else None
    failed = label(field, "s3://out/l.zarr", "--output-storage", "retry_seconds=0", status=1)
    assert "timed out" in failed.stderr


@pytest.mark.parametrize("fault", [None, 503, "unanswered"])
@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_large_objects_go_up_in_parts(data, grid, field, server, tmp_path, scheme, fault):
    seen, server.largest_put = Counter(), 30_000
    server.fault = lambda *request: seen.update([request]) or (fault if seen[request] == 2 else None)
    flags = ["--codec", "none", "--shards", "level=-1", "--output-storage", "part_bytes=30000"]
    label(field, f"{scheme}://out/l.zarr", *flags)
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), data.clc >= 85, grid)
    assert len(set(server.requests("POST", "labels/c"))) == 6 and not server.unfinished


def test_a_failed_upload_leaves_no_parts(field, server):
    server.fault = lambda method, key: 403 if method == "PUT" and "labels/c" in key else None
    flags = ["--codec", "none", "--steps", "0:1", "--output-storage", "part_bytes=30000"]
    label(field, "s3://out/l.zarr", "--shards", "level=-1", *flags, status=1)
    assert server.requests("POST", "labels/c") and not server.unfinished


def test_a_server_that_wants_bare_entity_tags(data, grid, field, server, tmp_path):
    server.read_tag = lambda tag: tag
    label(field, "s3://out/l.zarr")
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), data.clc >= 85, grid)
    tags = [headers["If-Match"] for *_, headers in server.log if "If-Match" in headers]
    assert tags[0].startswith('"') and not tags[-1].startswith('"')


def test_a_server_that_takes_no_entity_tag_is_named(field, server):
    server.read_tag = lambda tag: "never"
    assert "412 to If-Match" in label(field, "s3://out/l.zarr", status=1).stderr


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_a_conflict_is_retried(data, grid, field, server, tmp_path, scheme):
    seen = Counter()
    server.fault = lambda method, key: (
        seen.update([(method, key)]) or (409 if method == "PUT" and seen[method, key] % 2 else None)
    )
    label(field, f"{scheme}://out/l.zarr")
    assert_labels(server.download("out/l.zarr", tmp_path / "copy"), data.clc >= 85, grid)
