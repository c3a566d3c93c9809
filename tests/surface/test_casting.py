import numpy as np
import pytest

from sr_dask.geometry.grid import Window
from sr_dask.geometry.mesh import Mesh
from sr_dask.surface import voids
from sr_dask.surface.casting import cast_window, occluders


@pytest.fixture
def tower():
    """20 m high on columns 30 to 39, and seen from the east by rays that lean 0.5 nodes a metre."""
    heights = np.zeros((24, 64), np.float32)
    heights[:, 30:40] = 20
    rows, columns = np.indices(heights.shape) + 0.5
    view = np.broadcast_to(np.float32([0.5, 0, 1])[:, None, None], (3, 24, 64)).copy()
    return heights, cast_window(np.stack([columns - 0.5 * heights, rows]), heights, view, (24, 64))


def test_ground_behind_a_tower_is_hidden_and_its_pixels_land_on_the_roof(tower):
    _, cast = tower
    assert not cast.shown[12, 21:29].any()
    assert (cast.shown[12, np.r_[2:18, 32:38, 42:62]] == 1).all()
    assert cast.hits[0, 12, 20:30] == pytest.approx(np.arange(30, 40), abs=1e-3)


def test_pixels_on_a_wall_count_for_next_to_nothing(tower):
    assert tower[1].quality[12, 31:39].max() < 1e-3


@pytest.mark.parametrize(("lean", "holds_tower"), [(0.5, True), (-0.5, False), (0.1, False)])
def test_a_window_grows_to_hold_only_what_hides_it(tower, lean, holds_tower):
    view = Mesh(np.float32([lean, 0])[:, None, None], 1)
    grown = occluders(tower[0], Window(13, 6, 25, 18), view, 12, 20.0)
    assert (grown.x1 > 33) == holds_tower


def test_a_void_on_a_slope_is_closed_near_that_slope():
    slope = np.add.outer(np.arange(60), np.arange(70)).astype("f4")
    holed = slope.copy()
    holed[20:36, 30:50] = np.nan
    assert np.abs(voids.filled(holed) - slope).max() < 5
    assert voids.interior(np.isfinite(np.pad(holed, 9, constant_values=np.nan)))[9:-9, 9:-9][
        1:-1, 1:-1
    ].all()
