import numpy as np
import pytest
import rasterio
from affine import Affine
from PIL import ExifTags, Image
from pyproj import CRS, Transformer
from rasterio.control import GroundControlPoint
from scipy import ndimage, optimize

from sr_dask import InputError
from sr_dask.evaluation.simulation import block_mean
from sr_dask.registration.earth.gps import fit_to_positions, in_local_utm
from tests.archive.reading import ingested, write
from tests.scenes import TO_MAP, burst, ground

SIDE = 64
GROUND = ndimage.gaussian_filter(ground((110, 190))[0], 1.6)
UTM = "EPSG:32633"


def seen(to_ground, side=SIDE):
    """A frame, given the map from its pixels to those of the ground."""
    x, y = to_ground(*np.meshgrid(np.arange(side) + 0.5, np.arange(side) + 0.5))
    return ndimage.map_coordinates(GROUND, [4 * y - 0.5, 4 * x - 0.5], order=1).astype("float32")


def frame_at(path, transform, crs, *, ground_crs=UTM, ground_at=TO_MAP):
    change = Transformer.from_crs(crs, ground_crs, always_xy=True).transform
    values = seen(lambda x, y: ~ground_at * change(*transform * (x, y)))
    return write(path, values, transform=transform, crs=crs)


def crs_of(result):
    return CRS(result.image.spatial_ref.attrs["crs_wkt"])


def misplacement(result, ground_crs=UTM, ground_at=TO_MAP):
    """How far, in ground pixels, the picture in any third of the result is from where it says."""
    image = result.image[0]
    change = Transformer.from_crs(crs_of(result), ground_crs, always_xy=True).transform
    x, y = ~ground_at * change(*np.meshgrid(image.x, image.y))
    seen_here = np.isfinite(image.values)
    values, x, y = image.values[seen_here], x[seen_here], y[seen_here]

    def unlikeness(shift, part):
        at = [4 * (y[part] + shift[1]) - 0.5, 4 * (x[part] + shift[0]) - 0.5]
        return -np.corrcoef(values[part], ndimage.map_coordinates(GROUND, at, order=1))[0, 1]

    simplex = {"initial_simplex": [[0, 0], [0.5, 0], [0, 0.5]], "xatol": 0.005}
    fits = [
        optimize.minimize(unlikeness, [0, 0], (part,), "Nelder-Mead", options=simplex)
        for part in np.array_split(np.argsort(x)[::5], 3)
    ]
    assert max(fit.fun for fit in fits) < -0.8
    return max(np.hypot(*fit.x) for fit in fits)


def near(x, y, crs, ground_crs=UTM, ground_at=TO_MAP):
    change = Transformer.from_crs(ground_crs, crs, always_xy=True).transform
    return Affine.translation(*change(*ground_at * (x, y)))


@pytest.fixture
def mixed(tmp_path):
    """Frames that are south-up, turned, in the next UTM zone, and placed by GCPs alone."""
    tied = TO_MAP * Affine.translation(110, 20) * Affine.rotation(10)
    gcps = [GroundControlPoint(y, x, *tied * (x, y)) for x in (0, SIDE) for y in (0, SIDE)]
    return [
        frame_at(tmp_path / "a.tif", TO_MAP * Affine(1, 0, 10, 0, -1, 84), UTM),
        frame_at(tmp_path / "b.tif", TO_MAP * Affine.translation(60, 8) * Affine.rotation(25), UTM),
        frame_at(tmp_path / "c.tif", near(70, 25, 32634) * Affine.scale(10, -10), "EPSG:32634"),
        write(tmp_path / "d.tif", seen(lambda x, y: ~TO_MAP * (tied * (x, y))), gcps=gcps, crs=UTM),
    ]


def test_frames_in_any_crs_and_orientation_land_on_one_north_up_grid(mixed, run):
    result = run(mixed)
    assert crs_of(result).to_epsg() == 32633
    assert (np.diff(result.image.x)[0], np.diff(result.image.y)[0]) == (5, -5)
    assert misplacement(result) < 0.1


def test_crs_and_resolution_set_the_output_grid(mixed, run):
    result = run(mixed, crs="EPSG:3035", resolution=4)
    assert crs_of(result).to_epsg() == 3035
    np.testing.assert_allclose(result.image.x % 4, 2)
    np.testing.assert_allclose(np.diff(result.image.y), -4)
    assert misplacement(result) < 0.1
    with pytest.raises(InputError, match=r"--resolution is 0\.1.*Choose from 2\.5 to 10"):
        run(mixed, "fine.zarr", resolution=0.1)


@pytest.mark.parametrize("crs", [None, "EPSG:3857"])
def test_frames_on_both_sides_of_the_antimeridian_are_neighbours(crs, tmp_path, run):
    where = {"ground_crs": "EPSG:32660", "ground_at": Affine(10, 0, 833_000, 0, -10, 100_000)}
    degrees = Affine.scale(9e-5, -9e-5)
    west = near(20, 20, 4326, **where) * degrees
    east = Affine.translation(-360, 0) * west * Affine.translation(45, 3)
    paths = [
        frame_at(tmp_path / "a.tif", west, "EPSG:4326", **where),
        frame_at(tmp_path / "b.tif", east, "EPSG:4326", **where),
        frame_at(
            tmp_path / "c.tif",
            near(100, 20, 32601, **where) * Affine.scale(10, -10),
            "EPSG:32601",
            **where,
        ),
    ]
    result = run(paths, crs=crs)
    assert 270 < result.image.sizes["x"] < 310
    assert misplacement(result, **where) < 0.1


def photograph(path, centre, degrees, fix):
    pose = Affine.translation(*centre) * Affine.rotation(degrees) * Affine.scale(0.6)
    picture = seen(lambda x, y: pose * (x - 60, y - 60), 120)
    east, north = Transformer.from_crs(32718, 4326, always_xy=True).transform(*fix)
    exif, tag = Image.Exif(), ExifTags.GPS
    exif[ExifTags.IFD.GPSInfo] = {
        tag.GPSLatitudeRef: "S",
        tag.GPSLatitude: (int(-north), 0, -north % 1 * 3600),
        tag.GPSLongitudeRef: "W",
        tag.GPSLongitude: (int(-east), 0, -east % 1 * 3600),
    }
    Image.fromarray(picture.round().astype("uint8")).save(path, exif=exif, quality=98)


def test_one_straight_strip_lands_north_up_where_its_gps_says(tmp_path, run):
    at = Affine(1, 0, 400_000, 0, -1, 8_000_000)
    for k, x in enumerate(range(52, 140, 17)):
        photograph(tmp_path / f"{k}.jpg", (x, 55), 115 + 3 * k, at * (x, 55 + 400 * (k == 2)))
    result = run(tmp_path / "*.jpg", local_motion=False)
    assert crs_of(result).to_epsg() == 32718
    assert misplacement(result, "EPSG:32718", at) < 0.1
    assert "2.jpg: the GPS position disagrees" in (tmp_path / "out.zarr/summary.json").read_text()


def test_gps_that_spans_too_little_gives_no_place():
    rng = np.random.default_rng(0)
    centres = dict(enumerate(rng.normal(0, 30, (200, 2))))
    assert fit_to_positions(centres, {k: xy * (0.05, -0.05) for k, xy in centres.items()}) is None
    assert fit_to_positions(centres, dict(enumerate(rng.normal(0, 30, (200, 2))))) is None
    assert fit_to_positions(centres, {k: xy * (1, -1) for k, xy in centres.items()}) is not None


def test_fix_on_another_continent_moves_neither_the_zone_nor_the_others():
    positions, crs = in_local_utm({0: (2.0, 48.0), 1: (-83.3, 41.0), 2: (-83.301, 41.0)})
    assert (CRS(crs).to_epsg(), list(positions)) == (32617, [1, 2])


def test_crs_needs_frames_with_a_place(tmp_path, run):
    with pytest.raises(InputError, match=r"a\.tif has neither"):
        run(write(tmp_path / "a.tif", seen(lambda x, y: (x, y))), crs=UTM)


def test_real_rpcs_place_a_frame_near_its_control_points(data, tmp_path):
    path = data / "geotiffs/qb2_basic1b.tif"
    stated = ingested(tmp_path, path).frames[0].stated
    with rasterio.open(path) as file:
        point = file.gcps[0][0]
    truth = Transformer.from_crs(4326, stated.crs, always_xy=True).transform(point.x, point.y)
    assert np.hypot(*np.subtract(~stated.transform * truth, (point.col, point.row))) < 10


@pytest.mark.parametrize("first", ["fine", "coarse"])
def test_scale_counts_from_the_finest_camera_whatever_the_order(run, tmp_path, first):
    made = burst(6, (112, 112))
    for k in range(first == "fine", 6, 2):
        made.frames[k] = block_mean(made.frames[k], 2)
    result = run(made.write(tmp_path / "in"), local_motion=False)
    ends = result.frame_to_mosaic(int(first == "coarse"), [[6, 56], [106, 56]])
    assert np.hypot(*(ends[1] - ends[0])) == pytest.approx(200, rel=0.02)
