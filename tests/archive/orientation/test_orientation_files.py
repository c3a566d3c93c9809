"""Tables of cameras, lenses, control points and DEMs, as people save them."""

import numpy as np
import pytest
from affine import Affine

from sr_dask.archive.frames.frame import Frame
from sr_dask.archive.orientation.control_points import read_control
from sr_dask.archive.orientation.dem import open_dem
from sr_dask.archive.orientation.poses import read_poses
from sr_dask.errors import InputError
from sr_dask.evaluation.simulation import write_frame
from sr_dask.geometry.earth import reprojected
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.transforms import project
from sr_dask.settings import Settings
from sr_dask.storage.location import Location

HEADER = "filename,x,y,z,omega,phi,kappa\n"
ROWS = "a,500100.25,5000200.5,900.5,0.5,-1.25,170.5\nb,500400.25,5000200.5,901.5,0.25,1.5,171.5\n"
LENS = "one:\n  type: pinhole\n  im_size: [60, 40]\n  focal_len: 50\n  sensor_size: [36, 24]\n"
UTM = "EPSG:32633"


def frames(*names, shape=(40, 60)):
    return [Frame.plain(name, name, shape, "uint8", ["grey"]) for name in names]


@pytest.fixture
def poses(tmp_path):
    def poses(text, *, lens=LENS, encoding="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        (tmp_path / "lens.yaml").write_text(lens)
        given = {"cameras": tmp_path / "table.csv", "interior": tmp_path / "lens.yaml", "crs": UTM}
        return read_poses(frames("a.tif", "b.tif"), Settings.of(given | options)).readings

    return poses


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (ROWS, "utf-8"),
        (ROWS.replace(",", "   ").replace("a ", "C:\\flight\\A.TIF "), "utf-8-sig"),
        ((HEADER + ROWS).replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "cp1252"),
        (f"Flight 7\n\n# {HEADER.title()}{ROWS}".replace(",", "\t"), "utf-16"),
        (HEADER + ROWS + "unused,1,2,3,4,5,6\n", "utf-8"),
    ],
)
def test_a_table_gives_the_same_cameras_however_it_is_saved(poses, text, encoding):
    found, wanted = poses(text, encoding=encoding)["degrees"], poses(HEADER + ROWS)["degrees"]
    assert found[1].position == (500400.25, 5000200.5, 901.5)
    assert all(np.allclose(found[k].rotation, wanted[k].rotation) for k in (0, 1))


def test_angles_have_a_reading_for_each_unit_that_they_could_be_in(poses):
    assert list(poses(ROWS)) == ["degrees", "gon"]
    assert list(poses(ROWS.replace("170", "2").replace("171", "3"))) == [
        "degrees",
        "radians",
        "gon",
    ]
    assert list(poses(HEADER.replace("kappa", "kappa [gon]") + ROWS)) == ["gon"]
    assert list(poses(ROWS, angles="radians")) == ["radians"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS, {"crs": None}, r"which CRS .* table\.prj"),
        (ROWS, {"interior": None}, "--interior"),
        (ROWS.replace("900.5", "high"), {}, "Line 1 .* high for z"),
        (HEADER.replace("omega,phi,kappa", "roll,pitch,yaw") + ROWS, {}, "no column for omega"),
        (ROWS.replace("a,", "c,").replace("b,", "d,"), {}, "names none of the frames"),
        (ROWS.replace("b,", "a,"), {}, "a second camera"),
        (ROWS, {"lens": LENS.replace("pinhole", "fisheye")}, "fisheye lens"),
        (ROWS, {"lens": LENS.replace("[60, 40]", "[40, 60]")}, "its lens is for 40 x 60"),
    ],
)
def test_what_a_table_lacks_is_named(poses, text, options, message):
    with pytest.raises(InputError, match=message):
        poses(text, **options)


def test_three_real_formats_give_the_same_cameras(data):
    folder = data / "cameras/ngi"
    own = frames(*sorted(path.name for path in (folder / "frames").iterdir()), shape=(1152, 640))
    options = {
        "interior": folder / "ngi_int_param.yaml",
        "crs": (folder / "ngi_xyz_opk.prj").read_text(),
    }
    first, *others = (
        next(iter(read_poses(own, Settings.of(options | {"cameras": path})).readings.values()))
        for path in map(
            folder.joinpath, ("ngi_xyz_opk.csv", "camera_pos_ori.txt", "ngi_ext_param.geojson")
        )
    )
    for other in others:
        assert np.allclose(other[3].position, first[3].position, rtol=0, atol=0.01)
        assert np.allclose(other[3].rotation, first[3].rotation, atol=1e-4)


def test_control_marks_count_from_the_centre_of_the_first_pixel(tmp_path):
    path = tmp_path / "gcp_list.txt"
    path.write_text("WGS84 UTM 33N\n500100 5000200 12 0 0 a.tif p\n500100 5000200 12 9 4 b.tif p\n")
    control = read_control(Location.of(path), frames("a.tif", "b.tif"))
    assert (control.names, control.xy.tolist()) == (("p",), [[0.5, 0.5], [9.5, 4.5]])
    path.write_text("500100 5000200 12 0 0 a.tif\n")
    with pytest.raises(InputError, match="does not begin with its CRS"):
        read_control(Location.of(path), frames("a.tif"))


@pytest.mark.parametrize(
    ("crs", "step", "per_metre"),
    [("EPSG:4326", 1e-4, 1), ("EPSG:32632", 3, 1), ("EPSG:32633+6360", 0.4, 3937 / 1200)],
)
def test_a_dem_gives_metres_whatever_its_crs_and_unit(tmp_path, crs, step, per_metre):
    canvas, flat = Grid((40, 40), (1, 0, 500_000, 0, -1, 5_000_000), UTM), crs.partition("+")[0]
    x, y = reprojected(np.array([[500_020.0, 4_999_980.0]]), UTM, flat)[0]
    to_map = Affine(step, 0, x - 80 * step, 0, -step, y + 80 * step)
    centres = np.indices((160, 160))[::-1].reshape(2, -1).T + 0.5
    east = reprojected(project(np.reshape(to_map, (3, 3)), centres), flat, UTM)[:, 0] - 500_000
    stored = ((100 + east / 2) * per_metre).reshape(1, 160, 160).astype("f4")
    stored[0, :4] = -9999  # a void that is not declared
    dem = open_dem(
        Location.of(write_frame(tmp_path / "dem.tif", stored, transform=to_map, crs=crs))
    )
    assert np.abs(dem.heights(canvas, canvas.window) - 100 - (np.arange(40) + 0.5) / 2).max() < 0.02
    assert np.nanmin(dem.heights(canvas, Window(-20, -900, 60, 0))) > 0


def test_a_geoid_whose_grid_is_missing_is_not_taken_for_the_ellipsoid(tmp_path):
    place = {"transform": Affine(1, 0, 500_000, 0, -1, 5_000_000), "crs": f"{UTM}+3855"}
    dem = open_dem(Location.of(write_frame(tmp_path / "a.tif", np.ones((1, 4, 4), "f4"), **place)))
    (lift,) = dem.lift(np.array([[15.0, 45.1]]))
    assert "EGM2008" in dem.datum
    assert np.isnan(lift) or 40 < lift < 50
