"""What tracking has found, and the ways from there to a study."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _engine
from ._jobs import Report
from ._options import Location, Pairs, StorageOptions, absolute, pairs
from ._results import as_frame, open_store, settings_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# The columns of `objects` that are no coordinates of a step.
_OWN_COLUMNS = ["step", "label", "track", "n_cells", "u", "v"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tracks:
    """What `track` found.

    Attributes:
        ids: The track of each cell, lazily, with the labels' dimensions. None with `no_ids`.
        objects: A row for each object of each step, with its track.
        links: A row for each pair of objects that are linked.
        tracks: A row for each track.
        report: What this run did. None from `open_tracks`.
    """

    ids: xr.DataArray | None
    objects: pd.DataFrame
    links: pd.DataFrame
    tracks: pd.DataFrame
    report: Report | None
    _location: str
    # Keeps tracks in memory alive, for `plot`.
    _scratch: _engine.Memory | None = field(default=None)
    _calendar: str = "standard"

    def __repr__(self) -> str:
        return f"<Tracks: {len(self.tracks)} tracks of {len(self.objects)} objects>"

    def join(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table from `measure`, in its order, with the `track` and the `family` of each row.

        Rows are matched by time, series and label, so the table may be of some of the times.

        Raises:
            ValueError: If the table is of other labels, or of times that were not tracked.
        """
        if lacking := [name for name in ["label", "n_cells"] if name not in getattr(table, "columns", ())]:
            raise ValueError(f"the table lacks the column {lacking[0]!r}; pass a DataFrame from measure")
        coordinates = [name for name in self.objects.columns if name not in _OWN_COLUMNS]
        keys = [name for name in coordinates if name in table.columns] + ["label"]
        if self.objects.duplicated(keys).any() or (coordinates and len(keys) == 1):
            lacking = [name for name in coordinates if name not in keys] or coordinates
            raise ValueError(
                f"the rows cannot be matched without {' and '.join(map(repr, lacking))}; measure labels "
                "that have those coordinates, and keep their columns"
            )
        try:
            found = table[keys].merge(self.objects[[*keys, "track", "n_cells"]], "left", keys)
        except ValueError as error:
            raise ValueError("the table has times of another kind, so it is of other labels") from error
        if len(wrong := np.flatnonzero(found.n_cells.to_numpy(float) != table.n_cells.to_numpy(float))):
            row, size = table.iloc[wrong[0]], found.n_cells.iloc[wrong[0]]
            there = "is not" if np.isnan(size) else f"has {size:.0f}"
            raise ValueError(
                f"the object with {', '.join(f'{key} {row[key]}' for key in keys)} has {row.n_cells:.0f} "
                f"cells in the table, and {there} in the tracks; measure and track the same labels, and "
                "track all times that you measure"
            )
        numbers = found.track.to_numpy(np.int64)
        return table.assign(track=numbers, family=self.tracks.set_index("track").family[numbers].to_numpy())

    def summary(self, table: pd.DataFrame, by: Literal["track", "family"] = "track") -> pd.DataFrame:
        """A row for each track or family that has objects in a table from `measure`.

        Its steps, `start`, `end` and `duration` are those of its whole life. `max_area` and the extremes
        of the measured variables are those in the table. The area of a family is that of all its objects
        at one time.
        """
        if by not in ("track", "family"):
            raise ValueError(f"by must be 'track' or 'family', not {by!r}")
        joined, units = self.join(table), table.attrs.get("units", {})
        rows = self._lives(by).loc[np.unique(joined[by])]
        sums = [name for name in ["area", "volume"] if name in joined]
        at_once = joined.groupby([by, "step"])[sums].sum(min_count=1).groupby(by).max()
        columns = {f"max_{name}": (name, at_once[name]) for name in sums}
        variables = [name.removesuffix("_mean") for name in joined.columns if name.endswith("_mean")]
        extremes = {f"{name}_{kind}": kind for name in variables for kind in ["min", "max"]}
        for name, kind in ({"base": "min", "top": "max"} | extremes).items():
            if name in joined:
                columns[name] = name, joined.groupby(by)[name].agg(kind)
        rows = rows.assign(**{name: values for name, (_, values) in columns.items()}).reset_index()
        rows.attrs = {"units": {name: units[own] for name, (own, _) in columns.items() if own in units}}
        rows.attrs["units"]["duration"] = "s"
        return rows

    def _lives(self, by: str) -> pd.DataFrame:
        """The steps, the start, the end and the duration of each track or family."""
        import pandas as pd

        groups, times = self.tracks.groupby(by), self.tracks.reindex(columns=["start", "end"])
        first, last = groups.first_step.idxmin(), groups.last_step.idxmax()
        start, end = times.start[first].array, times.end[last].array
        steps = {"first_step": groups.first_step.min(), "last_step": groups.last_step.max()}
        lives = pd.DataFrame({**steps, "start": start, "end": end}, first.index)
        if lives.start.dtype.kind == "M":
            return lives.assign(duration=(lives.end - lives.start).dt.total_seconds())
        if lives.start.dtype.kind in "iuf":
            is_in_seconds = self.tracks.attrs["units"].get("start") == "s"
            return lives.assign(duration=lives.end - lives.start if is_in_seconds else np.nan)
        seconds = {date: _engine.seconds_of(date, self._calendar) for date in {*start, *end}}
        return lives.assign(duration=lives.end.map(seconds) - lives.start.map(seconds))

    def mask(self, tracks: ArrayLike | pd.DataFrame) -> xr.DataArray:
        """A lazy array like `ids` that holds the numbers of these tracks, and 0 elsewhere.

        Args:
            tracks: One number or several, or a table with the column `track`, or else `family`.
        """
        if self.ids is None:
            raise ValueError("these tracks have no ids; track again without no_ids, which adds them")
        chosen: Any = tracks
        if "track" in (columns := getattr(chosen, "columns", ())):
            chosen = chosen.track
        elif "family" in columns:
            chosen = self.tracks.track[self.tracks.family.isin(chosen.family)]
        numbers = np.ravel(list(chosen) if isinstance(chosen, set | frozenset) else chosen)
        if numbers.size and numbers.dtype.kind not in "iuf":
            raise TypeError(f"pass the numbers of tracks, or a table with them, not {numbers.dtype}")
        if len(unknown := np.setdiff1d(numbers, self.tracks.track)):
            raise ValueError(f"there is no track {unknown[0]}; they are numbered 1 to {len(self.tracks)}")
        mask: xr.DataArray = self.ids.where(self.ids.isin(numbers.astype(np.uint64)), np.uint64(0))
        # How Zarr stored the coordinates means nothing to another format.
        return mask.drop_encoding()


def load(
    location: str, storage: Pairs, with_ids: bool, report: Report | None, scratch: _engine.Memory | None
) -> Tracks:
    parts = {name: _engine.table_parts(location, storage, name) for name in ["objects", "links", "tracks"]}
    if lacking := [name for name, files in parts.items() if not files]:
        raise ValueError(f"{location} lacks the table {lacking[0]!r}; run track on it again")
    return Tracks(
        ids=open_store(location, storage, "ids.zarr")["track"] if with_ids else None,
        objects=as_frame(parts["objects"]),
        links=as_frame(parts["links"]),
        tracks=as_frame(parts["tracks"]),
        report=report,
        _location=location,
        _scratch=scratch,
        _calendar=settings_of(parts["tracks"][0]).get("calendar", "unknown"),
    )


def open_tracks(path: Location, storage: StorageOptions | None = None) -> Tracks:
    """Opens a folder that `track` wrote, on disk or in a bucket."""
    location, options = absolute(path), pairs(storage)
    _engine.check_tracks(location, options)
    with_ids = _engine.Objects(location, options).get("ids.zarr/zarr.json") is not None
    return load(location, options, with_ids, None, None)
