"""What the pictures show, read back pixel by pixel."""

import make
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation
from support import FIXTURE, label, run


def map_of(labels, path, *options):
    """The pixels inside the first frame, and whether each is in colour."""
    run("plot", labels, "-o", path, *options)
    pixels = (imread(path) * 255).round().astype(int)
    ink = (pixels == 30).all(axis=-1)
    top, bottom = np.flatnonzero(ink.sum(axis=1) > 300)[:2]
    left, right = np.flatnonzero(ink[top:bottom].all(axis=0))[[0, -1]]
    inside = pixels[top + 1 : bottom, left + 1 : right]
    return inside, np.ptp(inside, axis=-1) > 20


@pytest.mark.parametrize("turn", [None, Rotation.from_rotvec([0.3, 0.5, 0.1]).as_matrix()])
def test_the_globe_has_no_streaks_and_no_holes(tmp_path, out, turn):
    grid = make.sphere(5, turn)
    grid.assign(clc=100.0 * ((np.cos(grid.clon) * np.cos(grid.clat) < -0.9) | (grid.clat > 1.2))).to_netcdf(
        tmp_path / "in.nc"
    )
    label(tmp_path / "in.nc", out, grid=None)
    pixels, coloured = map_of(out, tmp_path / "map.png")
    lat, lon = np.meshgrid(
        np.linspace(90, -90, len(pixels)), np.linspace(-180, 180, pixels.shape[1]), indexing="ij"
    )
    toward_dateline = -np.cos(np.radians(lon)) * np.cos(np.radians(lat))
    assert coloured[(toward_dateline > 0.93) | (lat > 72)].all()
    assert not coloured[(toward_dateline < 0.87) & (lat < 66)].any()
    assert not (pixels == 255).all(axis=-1).any()
    assert len(np.unique(pixels[coloured], axis=0)) == 2


@pytest.mark.parametrize("sheared", [False, True])
def test_a_torus_fills_its_rectangle(tmp_path, out, sheared):
    make.torus(30, 20, sheared=sheared).assign(clc=("cell", np.full(1200, 90))).to_netcdf(tmp_path / "in.nc")
    label(tmp_path / "in.nc", out, grid=None)
    assert map_of(out, tmp_path / "map.png")[1].all()


def test_levels_and_components(tmp_path, out):
    label(FIXTURE, out, "--steps", "0:2")
    picture = tmp_path / "map.png"
    levels = [map_of(out, picture, "--step", 1, "--level", level)[1] for level in range(4)]
    np.testing.assert_array_equal(np.any(levels, axis=0), map_of(out, picture, "--step", 1)[1])
    assert (levels[0] != levels[3]).any()
    pixels, coloured = map_of(out, picture, "--component", 3)
    assert len(np.unique(pixels[coloured], axis=0)) == 1
    for options, word in [
        (["--step", 2], "not labelled"),
        (["--step", 3], "3 steps"),
        (["--level", 4], "0 to 3"),
        (["--component", 999], "999"),
    ]:
        assert word in run("plot", out, "-o", picture, *options, status=2).stderr
    picture.write_bytes(b"a photograph")
    assert "--overwrite" in run("plot", out, "-o", picture, status=2).stderr
