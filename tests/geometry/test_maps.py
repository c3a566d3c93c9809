import numpy as np
import pytest
from scipy import ndimage
from scipy.linalg import expm

from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.maps import FrameMap, Placement
from sr_dask.geometry.mesh import Mesh
from sr_dask.geometry.transforms import GENERATORS, MODEL_SIZES, fit, project, zoom

POINTS = np.random.default_rng(0).uniform((0, 0), (130, 110), (50, 2))


def test_tiles_cover_a_window_once():
    count = np.zeros((11, 13), int)
    for tile in Window.of(count.shape).split(4):
        count[tile.slices] += 1
    assert (count == 1).all()


def test_zooming_keeps_the_origin_and_divides_the_pixel():
    grid = Grid((11, 13), (30, 0, 500, 0, -30, 900)).zoomed(1.5)
    assert grid == Grid((17, 20), (20, 0, 500, 0, -20, 900))


@pytest.mark.parametrize("model", MODEL_SIZES)
def test_each_model_is_recovered_from_exact_points(model):
    amounts = np.array([3, -2, 0.3, 0.1, 0.05, -0.04, 1e-3, -5e-4])[: MODEL_SIZES[model]]
    target = project(expm(np.tensordot(amounts, GENERATORS[: len(amounts)], 1)), POINTS)
    np.testing.assert_allclose(project(fit(model, POINTS, target), POINTS), target, atol=1e-6)


def test_mesh_equals_plain_bilinear_interpolation():
    nodes = np.random.default_rng(1).normal(size=(1, 5, 6)).astype("float32")
    mesh, (y, x) = Mesh(nodes, 4, (-1, -2)), np.indices((11, 13)) * 2 + 1.0
    plain = ndimage.map_coordinates(nodes[0], [(y + 2) / 4, (x + 1) / 4], order=1, mode="nearest")
    np.testing.assert_allclose(mesh.dense((11, 13), 2)[0], plain, atol=1e-5)
    np.testing.assert_allclose(mesh.at(np.stack([x, y], -1))[..., 0], plain, atol=1e-5)


def test_inverse_undoes_field_lens_homography_and_pin():
    tilted = np.array([[1, 0.1, 5], [-0.1, 1, 7], [2e-4, 1e-4, 1]])
    field = np.random.default_rng(2).normal(0, 0.5, (2, 9, 10)).astype("float32")
    chain = FrameMap(
        Placement((110, 130), tilted, (0.05, -0.01)),
        Placement((110, 130), np.eye(3), (-0.03, 0.0)),
        zoom(2, (3, 4)),
        displacement=Mesh(field, 16),
    )
    assert np.abs(chain.forward(POINTS) - 2 * POINTS).mean() > 5
    np.testing.assert_allclose(chain.inverse(chain.forward(POINTS)), POINTS, atol=1e-3)


@pytest.mark.parametrize("box", [(7, 9, 20.5, 14), (-30, -30, -20, 8), (25, 20, 90, 90)])
def test_a_part_of_a_mesh_gives_the_same_values_within_its_box(box):
    rng, corners = np.random.default_rng(0), np.reshape(box, (2, 2))
    mesh, xy = Mesh(rng.random((2, 11, 13)), 3, (1.5, 2)), rng.uniform(*corners, (50, 2))
    part = mesh.around(corners)
    assert part.nodes.size < mesh.nodes.size / 3
    np.testing.assert_allclose(part.at(xy), mesh.at(xy))
