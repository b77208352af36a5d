"""Labels NumPy and Dask arrays whose last axes are level and cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _engine
from ._cubulation import Cubulation
from ._jobs import Criteria
from ._options import is_instance


@dataclass(frozen=True)
class Operand:
    """What is known of one variable of the criteria, besides its values."""

    name: str = ""
    # Its valid range, as JSON.
    limits: str = "{}"
    is_half: bool = False
    # Whether two more arrays follow those of all operands: its time before, and the hours since.
    has_earlier: bool = False


@dataclass(frozen=True)
class Labeller:
    criteria: Criteria
    operands: Sequence[Operand]
    threads: int | None
    # Whether a threshold that lies outside all values is warned of.
    checks_threshold: bool = False
    # The operands are those of so many domains, one after the other.
    n_domains: int = 1
    # Is told the numbers of the steps that hold only missing values, if there are any.
    on_missing: Callable[[list[int]], None] | None = None

    def shape(self, arrays: Sequence[Any]) -> tuple[int, ...]:
        """Of the labels."""
        leading = [
            (*array.shape[:-2], array.shape[-2] - 1) if operand.is_half else array.shape[:-1]
            for array, operand in zip(arrays, self.operands, strict=False)
        ]
        return (*np.broadcast_shapes(*leading), sum(one.shape[-1] for one in self.firsts(arrays)))

    def firsts(self, arrays: Sequence[Any]) -> Sequence[Any]:
        """The first of each domain."""
        return arrays[: len(self.operands) : len(self.operands) // self.n_domains]

    def __call__(self, cubulation: Cubulation, *arrays: Any) -> NDArray[np.uint32]:
        masked = None
        if any(np.ma.getmask(one) is not np.ma.nomask for one in self.firsts(arrays)):
            masks = [np.asarray(np.ma.getmaskarray(one)).view(np.uint8) for one in self.firsts(arrays)]
            masked = np.concatenate(masks, axis=-1) if len(masks) > 1 else masks[0]
        further = map(_plain, arrays[len(self.operands) :])
        earlier = [[next(further), next(further)] if own.has_earlier else None for own in self.operands]
        operands = [
            (_plain(array), array.dtype == bool, operand.name, operand.limits, before)
            for array, operand, before in zip(arrays, self.operands, earlier, strict=False)
        ]
        labels = np.empty(self.shape(arrays), np.uint32)
        checks = self.checks_threshold and labels.size > 0
        missing = _engine.label_arrays(
            (operands, masked), labels, cubulation._grid, self.criteria, checks, self.threads
        )
        if missing and self.on_missing:
            self.on_missing(missing)
        return labels


def _plain(array: Any) -> NDArray[Any]:
    values = np.asarray(array)
    if values.dtype == bool:
        return values.view(np.uint8)
    is_usable = values.dtype.isnative and values.flags.aligned
    return values if is_usable else values.astype(values.dtype.newbyteorder("="))


def label_blocks(arrays: Sequence[Any], cubulation: Cubulation, labeller: Labeller) -> Any:
    """All arrays have the same number of axes. The labels are lazy if any array is."""
    lazy = [array for array in arrays if is_instance(array, "dask.array", "Array")]
    if not lazy:
        return labeller(cubulation, *arrays)

    import dask.array
    from dask.delayed import delayed

    threads = 1 if labeller.threads is None else labeller.threads
    labeller = replace(labeller, threads=threads, checks_threshold=False)
    # Mistakes in the options show now, not when the graph is computed.
    empty = zip(arrays, [*labeller.operands, *[Operand()] * len(arrays)], strict=False)
    labeller(cubulation, *[np.empty((0, 1 + own.is_half, one.shape[-1]), one.dtype) for one, own in empty])
    chunks = _whole_steps(max(lazy, key=lambda array: array.size), arrays, labeller)

    def cut(array: Any) -> Any:
        own = [lens if sum(lens) == size else -1 for lens, size in zip(chunks, array.shape, strict=True)]
        is_lazy = isinstance(array, dask.array.Array)
        return array.rechunk(own) if is_lazy else dask.array.from_array(array, tuple(own), name=False)

    # As a node of the graph, the cubulation travels to each worker once.
    shared = delayed(cubulation, name=f"cubulation-{cubulation._token}", traverse=False)
    meta = np.empty((0,) * len(chunks), np.uint32)
    return dask.array.map_blocks(labeller, shared, *map(cut, arrays), chunks=chunks, meta=meta)


def _whole_steps(model: Any, arrays: Sequence[Any], labeller: Labeller) -> tuple[tuple[int, ...], ...]:
    """Chunks like the model's that hold whole steps. Those that span many are cut to make up for that."""
    import dask.array

    shape = labeller.shape(arrays)
    has_levels = not labeller.criteria.per_level or any(operand.is_half for operand in labeller.operands)
    n_leading = len(shape) - 1 - has_levels
    step_size = math.prod(shape[n_leading:]) * max(4, sum(array.dtype.itemsize for array in arrays))
    steps_in_block = max(1, dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // max(1, step_size))
    chunks: list[Any] = [-1] * len(shape)
    for axis in reversed(range(n_leading)):
        own = model.chunks[axis] if model.shape[axis] == shape[axis] else (shape[axis],)
        chunks[axis] = steps_in_block if max(own) > steps_in_block else own
        steps_in_block = max(1, steps_in_block // max(1, *own))
    return tuple(dask.array.core.normalize_chunks(tuple(chunks), shape))
