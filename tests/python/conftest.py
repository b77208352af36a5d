import os
import subprocess
import sys
from pathlib import Path

import make
import pytest
import xarray as xr
from archive import Archive
from distributed import Client, LocalCluster
from servers import Server
from support import FIXTURE


@pytest.fixture(autouse=True)
def no_real_credentials(monkeypatch, tmp_path_factory):
    """Keeps every test away from the account of whoever runs it."""
    for name in os.environ:
        if name.upper().startswith(
            ("AWS_", "AZURE_", "GOOGLE_", "STORAGE_EMULATOR")
        ) or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path_factory.getbasetemp()))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture(scope="session")
def grid():
    return xr.open_zarr(FIXTURE).drop_dims(["time", "height"]).load().drop_encoding()


@pytest.fixture
def data(grid):
    return make.clouds(grid, times=6, levels=4, seed=1)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "labels.zarr"


@pytest.fixture
def server(monkeypatch, no_real_credentials):
    """A store that `s3://`, `gs://` and its own `http://` address all lead to."""
    with Server() as running:
        monkeypatch.setenv("AWS_ENDPOINT_URL", running.url)
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", running.url)
        yield running


@pytest.fixture
def client(no_real_credentials):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster, Client(cluster) as connected:
        yield connected


@pytest.fixture(scope="session")
def faults(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("faults are injected with LD_PRELOAD")
    library = tmp_path_factory.mktemp("faults") / "faults.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("faults.c"), "-ldl"], check=True
    )
    return {"LD_PRELOAD": str(library)}


@pytest.fixture(params=["disk", "bucket"])
def archive(request, tmp_path, server):
    return Archive(tmp_path, server if request.param == "bucket" else None)
