"""Turns keyword arguments and xarray metadata into what the engine takes."""

import json
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

Location = str | os.PathLike[str]
Span = slice | range | tuple[int | None, int | None]
StorageOptions = Mapping[str, str | bool | float]
Compare = Literal["ge", "gt", "le", "lt"]
Connectivity = Literal["vertex", "edge"]


def locations(value: Location | Sequence[Location]) -> list[str]:
    """One path or URL, or several, as text that cannot be mistaken for a flag."""
    several = [value] if isinstance(value, str | os.PathLike) else value
    if not all(isinstance(one, str | os.PathLike) for one in several):
        raise TypeError(f"expected a path, a URL or a list of them, not {type(value).__name__}")
    texts = [os.path.expanduser(one) for one in several]
    return [f"./{text}" if text.startswith("-") else text for text in texts]


def absolute(location: Location) -> str:
    """A location that means the same in a worker with another working directory."""
    (text,) = locations(location)
    return text if "://" in text else os.path.abspath(text)


def bounds(span: Span) -> tuple[int | None, int | None]:
    if isinstance(span, slice | range):
        if span.step not in (None, 1):
            raise ValueError(f"{span} has a step; give only a start and a stop")
        return span.start, span.stop
    start, stop = span
    return start, stop


def span_text(span: Span | None) -> str | None:
    return None if span is None else ":".join("" if end is None else str(end) for end in bounds(span))


def pairs(mapping: Mapping[str, Any] | None) -> list[tuple[str, str]]:
    return [(key, str(value)) for key, value in (mapping or {}).items()]


def flags(**options: Any) -> list[str]:
    """Command-line words: `min_cells=3` is `--min-cells=3`. None and False are left out."""
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, Mapping):
            words += [f"{flag}={key}={text}" for key, text in pairs(value)]
        elif isinstance(value, bool | np.bool_):
            words += [flag] if value else []
        elif value is not None:
            words.append(f"{flag}={value}")
    return words


def attrs_json(attrs: Mapping[Any, Any]) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return json.dumps({str(name): value for name, value in attrs.items()}, default=plain)


def describe(name: Hashable, variable: Any) -> tuple[str, list[str], list[int], str]:
    """An xarray variable's name, dimensions, shape and attributes."""
    # xarray moves these out of the attributes when it decodes.
    moved = {key: variable.encoding[key] for key in ("bounds", "grid_mapping") if key in variable.encoding}
    dims = [str(dim) for dim in variable.dims]
    return str(name), dims, list(variable.shape), attrs_json(moved | variable.attrs)
