"""Opens what a job has stored, wherever that is."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from . import _engine
from ._options import Pairs

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def as_frame(files: Sequence[bytes]) -> pd.DataFrame:
    """The Parquet files of a table, with the columns' units in `attrs["units"]`."""
    import pandas as pd
    import pyarrow.parquet as pq  # type: ignore[import-untyped]

    parts = [pq.read_table(io.BytesIO(file)) for file in files]
    frames = [part.to_pandas() for part in parts if part.num_rows] or [parts[0].to_pandas()]
    frame = pd.concat(frames, ignore_index=True)
    frame.attrs["units"] = json.loads(parts[0].schema.metadata[b"units"])
    return frame


def settings_of(file: bytes) -> dict[str, Any]:
    """Those that a Parquet file was made with."""
    import pyarrow.parquet as pq

    return dict(json.loads(pq.read_schema(io.BytesIO(file)).metadata[b"cubulus"]))


class _Keys(Mapping[str, Any]):
    """The objects in a folder, for zarr. They are read by the engine, so buckets need no other package."""

    def __init__(self, location: str, storage: Pairs, folder: str) -> None:
        self.location, self.storage, self.folder = location, storage, folder

    @cached_property
    def _objects(self) -> _engine.Objects:
        return _engine.Objects(self.location, self.storage)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Keys, (self.location, self.storage, self.folder)

    def __getitem__(self, key: str) -> Any:
        from zarr.core.buffer.cpu import Buffer

        if (found := self._objects.get(f"{self.folder}/{key}")) is None:
            raise KeyError(key)
        return Buffer.from_bytes(found)

    def _below(self, folder: str) -> Iterator[str]:
        for name in self._objects.list(folder):
            yield from list(self._below(f"{folder}/{name}")) or [f"{folder}/{name}"]

    def __iter__(self) -> Iterator[str]:
        return (key.removeprefix(f"{self.folder}/") for key in self._below(self.folder))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def open_store(location: str, storage: Pairs, folder: str) -> xr.Dataset:
    """The Zarr store in a folder of a location, lazily."""
    import xarray as xr
    from zarr.storage import MemoryStore

    keys: Any = _Keys(location, storage, folder)
    if location.startswith("memory://"):
        keys = dict(keys)
    store = MemoryStore(keys, read_only=True) if "://" in location else os.path.join(location, folder)
    opened: xr.Dataset = xr.open_zarr(store, consolidated=True)
    return opened
