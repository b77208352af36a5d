"""Finds connected objects, such as clouds, on the triangular and HEALPix grids of the ICON model.

>>> cub = cubulus.cubulate("grid.nc")
>>> labels = cubulus.label(ds.clc, cub, threshold=85)
"""

from ._arrays import label
from ._cubulation import Cubulation, cubulate, open_cubulation
from ._engine import CubulusWarning, __version__
from ._found import Tracks, open_tracks
from ._jobs import Report
from ._labels import by_domain, components
from ._measure import measure
from ._plot import Picture, plot
from ._stores import label_store
from ._track import track

__all__ = [
    "Cubulation",
    "CubulusWarning",
    "Picture",
    "Report",
    "Tracks",
    "__version__",
    "by_domain",
    "components",
    "cubulate",
    "label",
    "label_store",
    "measure",
    "open_cubulation",
    "open_tracks",
    "plot",
    "track",
]
