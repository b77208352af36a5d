"""Inputs with few values and much metadata. Each function returns the paths of its dataset."""

import base64
import json
import struct
import zipfile

import netCDF4
import numpy as np
import pandas as pd

CELLS = 5120
VALUES = (np.arange(CELLS) % 100).astype("u1")
ATTRS = {"units": "%", "long_name": "cloud cover", "standard_name": "clc", "param": "22.6.0", "code": 1}


def array(name, shape, dims, dtype="|u1", attrs=ATTRS):
    """The documents of an array in Zarr v2, with one chunk for each time."""
    plain = {"compressor": None, "filters": None, "fill_value": None, "order": "C", "zarr_format": 2}
    return {
        f"{name}/.zarray": plain | {"shape": shape, "chunks": [1, *shape[1:]], "dtype": dtype},
        f"{name}/.zattrs": attrs | {"_ARRAY_DIMENSIONS": dims},
    }


def documents(times, others=0):
    found = {".zgroup": {"zarr_format": 2}}
    for name in ["clc", *(f"v{number}" for number in range(others))]:
        found |= array(name, [times, CELLS], ["time", "ncells"])
    return found


def write(folder, files):
    for key, content in files.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return folder


def references(folder, times, chunks, **more):
    VALUES.tofile(folder / "raw.bin")
    return [write(folder, {"in.json": {"refs": documents(times) | chunks, "version": 1} | more}) / "in.json"]


def listed(folder, times=200_000):
    target = [str(folder / "raw.bin"), 0, CELLS]
    return references(folder, times, {f"clc/{time}.0": target for time in range(times)})


def generated(folder, times=200_000):
    rule = {"key": "clc/{{i}}.0", "url": str(folder / "raw.bin"), "dimensions": {"i": {"stop": times}}}
    return references(folder, times, {}, gen=[rule])


def inline(folder, times=4000):
    text = "base64:" + base64.b64encode(VALUES).decode()
    return references(folder, times, {f"clc/{time}.0": text for time in range(times)})


def parquet(folder, times=200_000):
    VALUES.tofile(folder / "raw.bin")
    store = write(folder / "in.parq", {".zmetadata": {"metadata": documents(times), "record_size": times}})
    (store / "clc").mkdir()
    rows = {"path": str(folder / "raw.bin"), "offset": np.zeros(times, int), "size": CELLS, "raw": None}
    pd.DataFrame(rows).to_parquet(store / "clc/refs.0.parq")
    return [store]


def zipped(folder, times=200_000):
    with zipfile.ZipFile(folder / "in.zip", "w") as archive:
        for key, document in documents(2, 1).items():
            archive.writestr(key, json.dumps(document))
        for time in range(times):
            archive.writestr(*((f"clc/{time}.0", VALUES.tobytes()) if time < 2 else (f"v0/{time}.0", b"")))
    return [folder / "in.zip"]


def store(folder, metadata, time=0, is_consolidated=True):
    metadata = metadata | array("time", [1], ["time"], "<f8", {"units": "hours since 2020-01-01"})
    chunks = {"clc/0.0": VALUES.tobytes(), "time/0": struct.pack("<d", time)}
    return write(folder, chunks | ({".zmetadata": {"metadata": metadata}} if is_consolidated else metadata))


def consolidated(folder, variables=10_000):
    return [store(folder / "in.zarr", documents(1, variables))]


def attributes(folder, numbers=300_000):
    long = array("clc", [1, CELLS], ["time", "ncells"], attrs={"weights": [0] * numbers})
    return [store(folder / "in.zarr", documents(1) | long | {".zattrs": {"history": "cdo " * numbers}})]


def stores(folder, count=150, is_consolidated=True):
    return [store(folder / f"{time}.zarr", documents(1, 200), time, is_consolidated) for time in range(count)]


def unconsolidated(folder):
    return stores(folder, 60, is_consolidated=False)


def netcdf4(folder, count=100, form="NETCDF4", variables=300, history=10):
    mark = 1234.5678
    with netCDF4.Dataset(folder / "model", "w", format=form) as file:
        file.history = "cdo " * history
        file.createDimension("time", None)
        file.createDimension("ncells", CELLS)
        file.createVariable("time", "f8", ["time"]).units = "hours since 2020-01-01"
        file.createVariable("clc", "i1", ["time", "ncells"])
        for number in range(variables):
            file.createVariable(f"v{number}", "f4", ["time"]).setncatts(ATTRS)
        file["time"][0], file["clc"][0] = mark, VALUES
    model, order = (folder / "model").read_bytes(), "<d" if form == "NETCDF4" else ">d"
    for time in range(count):
        write(folder, {f"{time}.nc": model.replace(struct.pack(order, mark), struct.pack(order, time))})
    return [folder / f"{time}.nc" for time in range(count)]


def netcdf3(folder):
    return netcdf4(folder, 300, "NETCDF3_64BIT_OFFSET")


def histories(folder):
    return netcdf4(folder, 300, variables=0, history=50_000)


def header(folder):
    return netcdf4(folder, 1, variables=0, history=5_000_000)
