"""Frames whose pixels are not of the typical size, as toward the corners of oblique photographs."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from sr_dask.evaluation.simulation import pose
from sr_dask.geometry.grid import Window
from sr_dask.geometry.mesh import Mesh
from sr_dask.geometry.transforms import project
from sr_dask.imaging.blur import Psf
from sr_dask.reconstruction.fusion import fuse
from sr_dask.reconstruction.losses import squared
from sr_dask.reconstruction.methods.map import MapMethod
from sr_dask.reconstruction.views import Tile, View

SIDE, TYPICAL = 128, 2
MIDDLE = np.s_[..., 32:-32, 32:-32]


def unrelated_frames(*sizes):
    """A tile under frames of these pixel sizes, each turned and each of other ground."""
    whole, views = Window(0, 0, SIDE, SIDE), []
    for k, size in enumerate(sizes):
        shape = (round(SIDE / size),) * 2
        to_tile = np.diag([size, size, 1]) @ pose(np.zeros(2), 20 * k, shape)
        pixels = ndimage.gaussian_filter(np.random.default_rng(k).normal(0, 40, shape), 1.5)
        view = View(
            frame=k,
            pixels=pixels[None].astype("float32"),
            weight=np.ones(shape, "float32"),
            to_tile=Mesh.over(Window.of(shape), 8, partial(project, to_tile)),
            extent=whole,
            from_tile=Mesh.over(whole, 8, partial(project, np.linalg.inv(to_tile))),
            priority=Mesh(np.ones((1, 1, 1), "float32"), 8),
        )
        views.append(view)
    return Tile((SIDE, SIDE), 1, TYPICAL, (Psf(0.3).on_grid(TYPICAL),), views)


@pytest.mark.parametrize(
    ("sizes", "count"), [((2, 2, 2), 3), ((3.5,), 1), ((3.5, 3.5), 2), ((1,), 4)]
)
def test_a_coarse_frame_counts_as_one_and_a_fine_one_as_several(sizes, count):
    data = fuse(unrelated_frames(*sizes), np.zeros((1, SIDE, SIDE), "float32"), squared)
    assert data.frames(TYPICAL)[0][MIDDLE].mean() == pytest.approx(count, rel=0.05)


def test_two_coarse_frames_that_conflict_leave_little_more_grain_than_typical_ones():
    method = MapMethod(np.eye(1, dtype="float32"), np.array([12.0]), scatter=(10, 0.1))

    def grain(*sizes):
        return ndimage.laplace(method.solve(unrelated_frames(*sizes)).image[0])[MIDDLE].std()

    assert grain(3.5, 3.5) < 2 * grain(TYPICAL, TYPICAL)
