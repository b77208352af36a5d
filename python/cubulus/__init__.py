"""Finds connected objects, such as clouds, on the triangular grids of the ICON model.

>>> cub = cubulus.cubulate("grid.nc")
>>> labels = cubulus.label(ds.clc, cub, threshold=85)
"""

from ._arrays import components, label
from ._cubulation import Cubulation, cubulate, open_cubulation
from ._engine import CubulusWarning, __version__
from ._jobs import Report
from ._stores import label_store, measure

__all__ = [
    "Cubulation",
    "CubulusWarning",
    "Report",
    "__version__",
    "components",
    "cubulate",
    "label",
    "label_store",
    "measure",
    "open_cubulation",
]
