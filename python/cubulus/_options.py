"""Turns keyword arguments and xarray metadata into what the engine takes."""

import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

Location = str | os.PathLike[str]
Bounds = tuple[int | None, int | None]
Span = slice | range | Bounds
Pairs = tuple[tuple[str, str], ...]
StorageOptions = Mapping[str, str | bool | float]
Compare = Literal["ge", "gt", "le", "lt"]
Connectivity = Literal["vertex", "edge"]


def names_healpix(text: str) -> bool:
    return text.partition(":")[0].strip().lower() == "healpix" and ":" in text


def absolute(location: object) -> str:
    """A location that means the same in a worker with another working directory."""
    if not isinstance(location, str | os.PathLike):
        raise TypeError(f"expected a path or a URL, not {type(location).__name__}")
    text: str = os.path.expanduser(location)
    if (chain := re.match(r"([a-z]+::)(.+)", text)) and not os.path.exists(text):
        return chain[1] + absolute(chain[2])
    is_named = "://" in text or text.startswith("file:/") or names_healpix(text)
    return text if is_named else os.path.abspath(text)


def locations(value: Location | Sequence[Location]) -> tuple[str, ...]:
    """One path or URL, or several."""
    several = [value] if isinstance(value, str | os.PathLike) else list(value)
    # A Dataset would pass for the names of its variables.
    if isinstance(value, Mapping) or not all(isinstance(one, str | os.PathLike) for one in several):
        raise TypeError(f"expected a path, a URL or a list of them, not {type(value).__name__}")
    return tuple(map(absolute, several))


def groups(value: Location | Sequence[Location | Sequence[Location]] | None) -> tuple[tuple[str, ...], ...]:
    """One dataset or several, each of which may be several files."""
    if isinstance(value, Mapping):
        raise TypeError("expected a list of datasets; their variables are found by name")
    return tuple(map(locations, [value] if isinstance(value, str | os.PathLike) else value or ()))


def as_list(nests: Sequence[Any] | None) -> list[Any]:
    if nests is not None and not isinstance(nests, list | tuple):
        raise TypeError(f"nests must be a list with one entry for each nest, not {type(nests).__name__}")
    return list(nests or ())


def bounds(span: Span) -> Bounds:
    if isinstance(span, slice | range):
        if span.step not in (None, 1):
            raise ValueError(f"{span} has a step; give only a start and a stop")
        return span.start, span.stop
    start, stop = span
    return start, stop


def pairs(mapping: Mapping[str, Any] | None) -> Pairs:
    return tuple((key, str(value)) for key, value in (mapping or {}).items())


def attrs_json(attrs: Mapping[Any, Any]) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return json.dumps({str(name): value for name, value in attrs.items()}, default=plain, skipkeys=True)


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: what was never imported has no instances."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))
