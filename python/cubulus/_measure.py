"""Measures labels, from a store or from an array."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from . import _engine
from ._cubulation import Cubulation, as_cubulation, as_source
from ._jobs import MeasureJob, Variable, run
from ._labels import as_data_array, is_array, lend_field, lend_labels
from ._options import Location, Span, StorageOptions, absolute, as_list, bounds, locations, pairs
from ._results import as_frame

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client


def measure(
    labels: Location | xr.DataArray | ArrayLike,
    output: Location | None = None,
    *,
    grid: Cubulation | Location | xr.Dataset | None = None,
    fields: Mapping[str, Location | Sequence[Location] | xr.DataArray | ArrayLike] | None = None,
    heights: str | xr.DataArray | None = None,
    nests: Sequence[Mapping[str, Any] | Location | Sequence[Location]] | None = None,
    client: Client | None = None,
    steps: Span | None = None,
    per_level: bool | None = None,
    input_complete: bool = False,
    repeated_times: Literal["first", "last"] | None = None,
    ignore_uuid: bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    memory: int | str | None = None,
    input_storage: StorageOptions | None = None,
    field_storage: StorageOptions | None = None,
    grid_storage: StorageOptions | None = None,
    output_storage: StorageOptions | None = None,
) -> pd.DataFrame:
    """Measures labels: one row for each component of each finished step.

    This is `cubulus measure`; the other keywords are the flags of the same name.

    Args:
        labels: A label store, or what `label` returned. Lazy arrays are computed a few blocks at a time.
        output: A folder of Parquet files to write or continue. By default nothing is kept.
        grid: A cubulation, or anything that `cubulate` takes. By default, the one the store names.
        fields: The variables to summarise inside each component, each as a DataArray or with the
            stores or files that hold it: `{"pr": ds.pr, "qc": "run.zarr"}`. For one on half levels the
            key is "full(w)", and for the change in an hour it is "rate(tot_prec)".
        heights: The heights of the half levels, which add `volume`, `base` and `top`: a DataArray, a key
            of `fields`, or the name of a variable in one of their stores.
        nests: For each nest, its own `fields`, or the stores or files that hold them all.
        client: A `dask.distributed` client whose workers share the steps, as in `label_store`. With
            arrays they compute the blocks, which are measured here.
        per_level: As in `label`, for an array that does not say so itself.
        steps: A start and a stop, as a tuple, slice or range.

    Returns:
        The whole table, with the columns' units in `attrs["units"]`.
    """
    given: dict[str, Any] = dict(fields or {})
    array = as_data_array(labels) if is_array(labels) else None
    source = as_source(grid, () if array is None else array.attrs.get("grid_mesh", "").split())
    of_nests = as_list(nests)
    if of_nests and array is not None and source is not None and "grid_domains" not in array.attrs:
        source = as_cubulation(source)
        array = array.assign_attrs({"grid_domains": text} if (text := source._grid.domains()) else {})
    nested = [value for nest in of_nests if isinstance(nest, Mapping) for value in nest.values()]
    has_arrays = array is not None or any(map(is_array, [heights, *given.values(), *nested]))
    with ExitStack() as stack:

        def inputs(key: str, value: Any) -> tuple[str, ...]:
            if not is_array(value):
                return locations(value)
            call = re.fullmatch(r"\s*(?:(?:full|rate)\s*\(\s*){1,2}`?(.*?)`?(?:\s*\)){1,2}\s*", key)
            if not hasattr(value, "dims") and (array is None or call):
                raise TypeError(f"{key!r} must be a DataArray, so that it can be matched to the labels")
            return (
                stack.enter_context(
                    lend_field(as_data_array(value, array, bool(of_nests)), call[1] if call else key, client)
                ),
            )

        def variable(key: str, value: Any) -> Variable:
            if any(isinstance(nest, Mapping) and key not in nest for nest in of_nests) and (
                is_array(value) or value
            ):
                raise ValueError(f"a nest lacks {key!r}; give each the same keys as fields")
            own = [nest.get(key, ()) if isinstance(nest, Mapping) else nest for nest in of_nests]
            return key, inputs(key, value), tuple(inputs(key, one) for one in own)

        if heights is None or isinstance(heights, str):
            layers = None if heights is None else variable(heights, given.pop(heights, ()))
        else:
            layers = variable("heights", heights)
        n_cells = source.n_cells if isinstance(source, Cubulation) else None
        scratch = stack.enter_context(closing(_engine.Memory("the table", None)))
        job = MeasureJob(
            labels=absolute(labels)
            if array is None
            else stack.enter_context(lend_labels(array, n_cells, per_level, client)),
            output=scratch.location if output is None else absolute(output),
            fields=tuple(variable(key, value) for key, value in given.items()),
            heights=layers,
            steps=None if steps is None else bounds(steps),
            input_complete=input_complete,
            repeated_times=repeated_times,
            ignore_uuid=ignore_uuid,
            overwrite=overwrite,
            threads=threads,
            memory=memory,
            input_storage=pairs(input_storage),
            field_storage=pairs(field_storage),
            grid_storage=pairs(grid_storage),
            output_storage=pairs(output_storage),
        )
        if client is None or has_arrays:
            run(job, source)
            returned: list[bytes] = []
        else:
            from ._cluster import Cluster

            cluster = Cluster(client, job, source, returns_rows=output is None)
            cluster.run()
            returned = cluster.parts
        stored = _engine.table_parts(job.output, job.output_storage)
    return as_frame(stored + returned)
