"""Shows xarray variables to the engine as a Zarr store whose chunks are made on request.

So arrays in memory pass through the same reading and the same checks as files do.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import _engine
from ._options import attrs_json

if TYPE_CHECKING:
    import xarray as xr

# Enough for the cost of asking for a chunk not to matter.
CHUNK_VALUES = 1 << 22
PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
# Each with the way out of its range, and what it is after a negative scale.
LIMITS = [
    ("valid_range", [-0.5, 0.5], "valid_range"),
    ("valid_min", [-0.5], "valid_max"),
    ("valid_max", [0.5], "valid_min"),
]

Block = NDArray[Any]


@dataclass(frozen=True)
class Conversion:
    """What each chunk of a variable passes through. Chunks are not cut along the `whole` dimensions."""

    dtype: str
    convert: Callable[[Block], Block]
    whole: Collection[Hashable]


def decoded(variable: xr.Variable) -> xr.Variable:
    """Unpacked and masked, if the dataset was opened without decoding."""
    import xarray as xr

    if PACKING.isdisjoint(variable.attrs):
        return variable
    alone = xr.Dataset({"values": variable})
    return xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False).variables[
        "values"
    ]


def stated_attrs(variable: xr.Variable) -> dict[Any, Any]:
    """The attributes, with those that decoding has moved away or has left in packed units."""
    encoding = variable.encoding
    names = "bounds", "climatology", "coordinates", "grid_mapping"
    moved = {name: encoding[name] for name in names if encoding.get(name)}
    attrs = {**moved, **variable.attrs}
    if "scale_factor" not in encoding and "add_offset" not in encoding:
        return attrs
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    is_whole, unpacked = np.dtype(encoding.get("dtype", float)).kind in "iu", {}
    for name, outward, turned in LIMITS:
        limits = np.atleast_1d(attrs.get(name, ""))
        if limits.size == len(outward) and limits.dtype.kind in ("iu" if is_whole else "iuf"):
            del attrs[name]
            # Half a step further out, so that rounding cannot carry a value across.
            ends = (limits + is_whole * np.array(outward)) * scale + offset
            unpacked[turned if scale < 0 else name] = np.sort(ends).tolist()
    return {**attrs, **unpacked}


def _in_zarr_types(variable: xr.Variable) -> xr.Variable | None:
    """Model dates as numbers and other objects as text. None if it has no such form."""
    import xarray as xr

    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufMmSU":
        return variable if variable.dtype.itemsize else None
    if variable.chunks is not None or variable.size == 0:
        return None
    plain = xr.Variable(variable.dims, np.asarray(variable), variable.attrs, variable.encoding)
    try:
        if hasattr(plain.values.flat[0], "calendar"):
            if str(plain.encoding.get("units")).lower().startswith("month"):
                plain.encoding = {}  # xarray reads months, but cannot write them.
            return xr.coders.CFDatetimeCoder().encode(plain)
        texts = np.array([str(value) for value in plain.values.flat]).reshape(plain.shape)
        return xr.Variable(plain.dims, texts, plain.attrs)
    except (TypeError, ValueError):
        return None


def _chunk_shape(variable: xr.Variable, whole: Collection[Hashable]) -> list[int]:
    """Whole numbers of the variable's own chunks, so that each of those is computed once."""
    preferred = variable.encoding.get("preferred_chunks", {})
    own = (
        [max(lens) for lens in variable.chunks]
        if variable.chunks
        else [preferred.get(dim, 1) for dim in variable.dims]
    )
    shape = [max(1, size) for size in variable.shape]
    chunks = [
        size if dim in whole else max(1, min(size, length))
        for dim, size, length in zip(variable.dims, shape, own, strict=True)
    ]
    for axis in reversed(range(variable.ndim)):
        wanted = chunks[axis] * max(1, CHUNK_VALUES // math.prod(chunks))
        chunks[axis] = min(shape[axis], wanted)
    return chunks


class _Store:
    def __init__(self, attrs: Mapping[Any, Any], scheduler: object) -> None:
        self.documents: dict[str, Any] = {".zattrs": json.loads(attrs_json(attrs))}
        self.arrays: dict[str, tuple[xr.Variable, list[int], Callable[[Block], Block]]] = {}
        self.scheduler = scheduler
        self.failure: Exception | None = None

    def add(self, name: str, variable: xr.Variable, conversion: Conversion | None) -> None:
        chunks = _chunk_shape(variable, conversion.whole if conversion else ())
        self.arrays[name] = variable, chunks, conversion.convert if conversion else np.asarray
        self.documents[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "shape": variable.shape,
            "chunks": chunks,
            "dtype": conversion.dtype if conversion else variable.dtype.str,
            "fill_value": None,
            "order": "C",
        }
        dims = {"_ARRAY_DIMENSIONS": [str(dim) for dim in variable.dims]}
        self.documents[f"{name}/.zattrs"] = json.loads(attrs_json(stated_attrs(variable))) | dims

    def supply(self, key: str) -> bytes | None:
        if key == ".zmetadata":
            return json.dumps({"zarr_consolidated_format": 1, "metadata": self.documents}).encode()
        name, _, index = key.partition("/")
        if name not in self.arrays or not index[:1].isdigit():
            return None
        try:
            return self.chunk(name, [int(at) for at in index.split(".")]).tobytes()
        except Exception as error:
            self.failure = self.failure or error
            raise

    def chunk(self, name: str, index: list[int]) -> Block:
        variable, chunks, convert = self.arrays[name]
        part = variable[
            tuple(slice(at * size, (at + 1) * size) for at, size in zip(index, chunks, strict=False))
        ]
        values = convert(part.data.compute(scheduler=self.scheduler) if part.chunks else part.values)
        padding = [(0, size - held) for size, held in zip(chunks, values.shape, strict=True)]
        return np.pad(values, padding, "edge") if list(values.shape) != chunks else values


@contextmanager
def lend(
    name: str,
    variables: Mapping[Hashable, xr.Variable],
    attrs: Mapping[Any, Any] | None = None,
    *,
    conversions: Mapping[Hashable, Conversion] | None = None,
    scheduler: object = None,
) -> Iterator[str]:
    """Gives the location of the store. `name` is what messages call it."""
    store = _Store(attrs or {}, scheduler)
    for key, given in variables.items():
        if "/" not in str(key) and (variable := _in_zarr_types(given)) is not None:
            store.add(str(key), variable, (conversions or {}).get(key))
    memory = _engine.Memory(name, store.supply)
    try:
        yield memory.location
    except OSError:
        if store.failure is None:
            raise
        raise store.failure from None
    finally:
        memory.close()


def variables_of(holder: xr.Dataset | xr.Coordinates) -> dict[Hashable, xr.Variable]:
    """With the attributes that xdggs has moved into an index."""
    variables = dict(holder.variables)
    for name, index in holder.xindexes.items():
        if hasattr(index, "grid_info"):
            variables[name] = variables[name].to_base_variable().copy(deep=False)
            variables[name].attrs = {**variables[name].attrs, **index.grid_info.to_dict()}
    return variables


def with_coordinates(array: xr.DataArray, name: str) -> dict[Hashable, xr.Variable]:
    """The variables of a store that holds a DataArray under this name."""
    variables = {key: one for key, one in variables_of(array.coords).items() if key != name}
    own = array.variable.copy(deep=False)
    own.attrs["coordinates"] = " ".join(str(key) for key in variables if key not in array.dims)
    return variables | {name: own}
