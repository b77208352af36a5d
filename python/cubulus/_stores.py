"""Labels out of core, from store to store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from ._cubulation import Cubulation, as_source
from ._jobs import Criteria, LabelJob, Report, run
from ._options import (
    Compare,
    Connectivity,
    Location,
    Span,
    StorageOptions,
    absolute,
    as_list,
    bounds,
    groups,
    locations,
    pairs,
)

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def label_store(
    inputs: Location | Sequence[Location],
    output: Location,
    *,
    var: str | None = None,
    threshold: float | None = None,
    where: str | None = None,
    core: str | None = None,
    close: int = 0,
    open: int = 0,
    fields: Location | Sequence[Location | Sequence[Location]] = (),
    nests: Sequence[Location | Sequence[Location]] | None = None,
    grid: Cubulation | Location | xr.Dataset | None = None,
    client: Client | None = None,
    compare: Compare = "ge",
    connectivity: Connectivity = "vertex",
    min_cells: int = 1,
    min_area: float | None = None,
    per_level: bool = False,
    levels: Span | None = None,
    steps: Span | None = None,
    redo: Span | None = None,
    recheck: bool = False,
    cell_dim: str | None = None,
    level_dim: str | None = None,
    time_dim: str | None = None,
    input_complete: bool = False,
    repeated_times: Literal["first", "last"] | None = None,
    ignore_uuid: bool = False,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] | None = None,
    codec: str | None = None,
    chunks: Mapping[str, int] | None = None,
    shards: Mapping[str, int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    input_storage: StorageOptions | None = None,
    field_storage: StorageOptions | None = None,
    grid_storage: StorageOptions | None = None,
    output_storage: StorageOptions | None = None,
) -> Report:
    """Labels a dataset of any size into a Zarr store. Run again, it does only what is missing.

    This is `cubulus label`; each keyword is the flag of the same name.

    Args:
        inputs: Zarr stores, NetCDF files, or GRIB2 files and folders of them, as paths or URLs. Several
            are joined in time order.
        output: The label store to write or continue.
        var: The variable to label.
        threshold: The value that foreground must reach.
        where: A condition in place of `var`, `threshold` and `compare`, such as "qc + qi > 1e-5".
        fields: Further datasets with variables for `where` and `core`, each a location or a list.
        nests: The `inputs` of each nest of the grid, in its order.
        grid: A cubulation, or anything that `cubulate` takes. By default it is looked for in the input.
        client: A `dask.distributed` client whose workers share the steps. They must all reach the
            stores. `threads` and `memory` then apply to each task, and follow the workers by default.
        levels, steps, redo: A start and a stop, as a tuple, slice or range.
        memory: The budget in bytes, or as text such as "4G".
    """
    if where is None and (var is None or threshold is None):
        raise TypeError("pass var and threshold, or a condition as where")
    if where is not None and (var, threshold, compare) != (None, None, "ge"):
        raise ValueError("where stands in place of var, threshold and compare; pass one or the other")
    job = LabelJob(
        inputs=locations(inputs),
        output=absolute(output),
        var=var,
        criteria=Criteria(
            threshold=None if threshold is None else float(threshold),
            compare=compare,
            connectivity=connectivity,
            min_cells=min_cells,
            min_area=min_area,
            per_level=per_level,
            where=where,
            core=core,
            close=close,
            open=open,
        ),
        fields=groups(fields),
        nests=groups(as_list(nests)),
        field_storage=pairs(field_storage),
        levels=None if levels is None else bounds(levels),
        steps=None if steps is None else bounds(steps),
        redo=None if redo is None else bounds(redo),
        recheck=recheck,
        cell_dim=cell_dim,
        level_dim=level_dim,
        time_dim=time_dim,
        input_complete=input_complete,
        repeated_times=repeated_times,
        ignore_uuid=ignore_uuid,
        overwrite=overwrite,
        zarr_format=zarr_format,
        codec=codec,
        chunks=tuple((chunks or {}).items()),
        shards=tuple((shards or {}).items()),
        threads=threads,
        memory=memory,
        input_storage=pairs(input_storage),
        grid_storage=pairs(grid_storage),
        output_storage=pairs(output_storage),
    )
    if client is None:
        return run(job, as_source(grid))

    from ._cluster import Cluster

    return Cluster(client, job, as_source(grid)).run()
