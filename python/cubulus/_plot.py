"""Pictures of labels."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from . import _engine
from ._cubulation import Cubulation, as_source
from ._found import Tracks
from ._jobs import PlotJob, draw
from ._labels import as_data_array, is_array, lend_labels, with_time
from ._options import Location, Span, StorageOptions, absolute, bounds, pairs

if TYPE_CHECKING:
    import xarray as xr


class Picture:
    """A PNG image, which Jupyter shows. Get one from `plot`."""

    def __init__(self, png: bytes) -> None:
        self.png = png

    def save(self, path: Location, *, overwrite: bool = False, storage: StorageOptions | None = None) -> None:
        """Writes the file. `overwrite` is needed to replace a picture that Cubulus did not draw."""
        _engine.save_picture(self.png, absolute(path), overwrite, pairs(storage))

    def _repr_png_(self) -> bytes:
        return self.png

    def __repr__(self) -> str:
        return f"<Picture: {len(self.png)} bytes of PNG>"


def plot(
    labels: Location | xr.DataArray | ArrayLike,
    grid: Cubulation | Location | xr.Dataset | None = None,
    *,
    step: int | None = None,
    steps: Span | None = None,
    tracks: Tracks | Location | None = None,
    track: int | None = None,
    level: int | None = None,
    component: int | None = None,
    per_level: bool | None = None,
    threads: int | None = None,
    input_storage: StorageOptions | None = None,
    grid_storage: StorageOptions | None = None,
) -> Picture:
    """Draws the components of one step on a map, each in its own colour.

    This is `cubulus plot`; the other keywords are the flags of the same name.

    Args:
        labels: A label store, or what `label` returned. Of lazy labels only the step's block is computed.
        grid: A cubulation, or anything that `cubulate` takes. By default, the one the store names.
        steps: A start and a stop, for an animated PNG.
        tracks: What `track` returned, or its folder. Objects are then coloured by track.
        track: One to follow, through all its life unless steps are chosen.
        per_level: As in `label`, for an array that does not say so itself.
    """
    if step and steps is not None:
        raise ValueError("pass step or steps, not both")
    place: AbstractContextManager[str]
    if is_array(labels):
        array = as_data_array(labels) if tracks is None else with_time(labels)
        source = as_source(grid, array.attrs.get("grid_mesh", "").split())
        place = lend_labels(array, source.n_cells if isinstance(source, Cubulation) else None, per_level)
    else:
        source, place = as_source(grid), nullcontext(absolute(labels))
    # `tracks` must stay bound: those in memory go with their object.
    folder = tracks._location if isinstance(tracks, Tracks) else None if tracks is None else absolute(tracks)
    with place as location:
        job = PlotJob(
            labels=location,
            step=step or 0,
            steps=(0, 1) if step == 0 and track is not None else None if steps is None else bounds(steps),
            tracks=folder,
            track=track,
            level=level,
            component=component,
            threads=threads,
            input_storage=pairs(input_storage),
            grid_storage=pairs(grid_storage),
        )
        return Picture(draw(job, source))
