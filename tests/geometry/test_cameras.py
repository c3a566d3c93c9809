"""The camera models against those of GDAL and OpenCV."""

import cv2
import numpy as np
import pytest
import rasterio
from rasterio.transform import RPCTransformer
from scipy.spatial.transform import Rotation

from sr_dask.archive.frames.choices import Choices
from sr_dask.archive.readers.raster import RasterFile
from sr_dask.evaluation.landscape import Satellite, write_with_rpc
from sr_dask.geometry.earth import reprojected
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.sensors import Lens, Pose, from_omega_phi_kappa
from sr_dask.geometry.transforms import project, unproject
from sr_dask.storage.location import Location

UTM = "EPSG:32633"


def check_against_gdal(path):
    (frame,) = RasterFile(Location.of(path), Choices()).frames()
    camera, rng = frame.rpc.on(frame.shape, frame.stated), np.random.default_rng(0)
    xy = rng.uniform(0, frame.shape[::-1], (200, 2))
    points = camera.cast(xy, frame.rpc.offset[2] + rng.uniform(-400, 400, 200))
    places = project(frame.stated.matrix, points[:, :2])
    east, north = reprojected(places, frame.stated.crs, "EPSG:4326").T
    with rasterio.open(path) as file, RPCTransformer(file.rpcs) as gdal:
        rows, columns = gdal.rowcol(east, north, points[:, 2], op=lambda value: value)
    assert np.abs(np.column_stack([columns, rows]) - xy).max() < 0.01
    assert np.abs(camera.project(points) - xy).max() < 0.01


@pytest.mark.parametrize(
    "name", ["cameras/quickbird/qb2_basic1b.tif", "worldview/views/JAX_068_010_RGB.tif"]
)
def test_real_rpcs_agree_with_gdal(data, name):
    check_against_gdal(data / name)


def test_rpcs_with_every_term_agree_with_gdal(tmp_path):
    rpc, rng = Satellite((0, 0), 1.0, 100, 20, 40, 15).rpc((300, 400)), np.random.default_rng(0)
    for name in ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff"):
        setattr(rpc, name, list(getattr(rpc, name) + rng.normal(0, 1e-3, 20)))
    check_against_gdal(write_with_rpc(tmp_path / "a.tif", np.ones((1, 300, 400), "u1"), rpc))


@pytest.fixture(params=[(0, 0, 0, 0, 0), (-0.26, 0.1, 0.001, -0.002, -0.02)], ids=["pin", "brown"])
def pose(request):
    lens = Lens((900, 1200), (0.8, 0.81), (0.01, -0.02), request.param)
    rotation = from_omega_phi_kappa(np.radians([20, -10, 130]))
    return Pose((500_100.0, 5_000_200.0, 300.0), rotation, UTM, lens)


@pytest.mark.parametrize("crs", [UTM, "EPSG:32632"])
def test_frame_cameras_agree_with_opencv(pose, crs):
    x, y = reprojected(np.array([pose.position[:2]]), UTM, crs)[0]
    canvas, rng = Grid((1, 1), (0.2, 0, x, 0, -0.2, y), crs), np.random.default_rng(0)
    camera, xy = pose.on((900, 1200), canvas), rng.uniform(0, (1200, 900), (200, 2))
    points = camera.cast(xy, rng.uniform(0, 150, 200))
    places = reprojected(project(canvas.matrix, points[:, :2]), crs, UTM)
    away = np.column_stack([places, points[:, 2]]) - pose.position
    matrix = np.array([[960, 0, 599.5 + 12], [0, 972, 449.5 - 24], [0, 0, 1]])
    turn, distortion = Rotation.from_matrix(pose.rotation).as_rotvec(), pose.lens.distortion
    seen = cv2.projectPoints(away, turn, np.zeros(3), matrix, np.array(distortion, float))[0]
    assert np.abs(seen[:, 0] + 0.5 - xy).max() < 0.01
    assert np.abs(camera.project(points) - xy).max() < 0.01


def test_a_lattice_is_projected_like_its_points(pose):
    canvas = Grid((1, 1), (1, 0, 500_000, 0, -1, 5_000_300), "EPSG:32633")
    camera, heights = pose.on((900, 1200), canvas), np.random.default_rng(0).random((11, 13), "f4")
    corner = unproject(canvas.matrix, np.array(pose.position[:2]))
    xy = corner + 7 * np.moveaxis(np.indices(heights.shape)[::-1], 0, -1)
    wanted = np.moveaxis(camera.project(np.dstack([xy, 50 * heights])), -1, 0)
    assert np.allclose(camera.project_lattice(corner, 7, 50 * heights), wanted, atol=1e-6)
    cropped = camera.cropped(Window(30, 20, 90, 70)).project(np.dstack([xy, 50 * heights]))
    assert np.allclose(np.moveaxis(cropped + np.array([30, 20]), -1, 0), wanted)
