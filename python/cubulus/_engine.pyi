from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

__version__: str

_Pairs = Sequence[tuple[str, str]]
_Described = tuple[str, list[str], list[int], str]

class CubulusWarning(UserWarning):
    kind: str

class Grid:
    @staticmethod
    def open(location: str, start_cell: int, radius: int | None, options: _Pairs) -> Grid: ...
    @staticmethod
    def from_variables(
        attrs: str,
        variables: Sequence[_Described],
        load: Callable[[str], tuple[str, bytes]],
        start_cell: int,
        radius: int | None,
    ) -> Grid: ...
    @staticmethod
    def from_objects(objects: Sequence[tuple[str, bytes]]) -> Grid: ...
    def to_objects(self) -> list[tuple[str, bytes]]: ...
    def save(self, location: str, overwrite: bool, zarr_format: int, options: _Pairs) -> None: ...
    def facts(self) -> tuple[int, int, str | None]: ...
    def cube_coordinates(self) -> NDArray[np.int32]: ...
    def chart(self) -> NDArray[np.int32]: ...
    def find_axes(
        self,
        field: _Described,
        coordinates: Sequence[str],
        named: Sequence[str | None],
        per_level: bool,
        ignore_uuid: bool,
    ) -> tuple[int, int | None]: ...
    def label(
        self,
        values: NDArray[Any],
        masked: NDArray[np.bool_] | None,
        out: NDArray[np.uint32],
        criteria: object,
        threads: int | None,
    ) -> None: ...

_Outcome = tuple[str, list[CubulusWarning], list[tuple[int, int]], int]

def label(options: object, grid: Grid | str | None, goal: str, quiet: bool) -> _Outcome: ...
def measure(options: object, grid: Grid | str | None, goal: str, quiet: bool) -> _Outcome: ...
def table_parts(location: str, options: _Pairs) -> list[bytes]: ...
def main(words: Sequence[str]) -> int: ...
