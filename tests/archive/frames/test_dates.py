import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import ExifTags, Image

from sr_dask import InputError
from sr_dask.archive.files.exif import read_exif
from sr_dask.archive.frames.dates import date_of, moment
from sr_dask.storage.location import Location
from tests.archive.reading import PLACED, names, noise, write


@pytest.mark.parametrize(
    ("path", "day"),
    [
        ("/a/LC08_L2SP_047027_20201204_20210313_02_T1.tif", "2020-12-04"),
        ("/a/S2A_OPER_PRD_MSIL1C_PDMC_20160103T120000_R1_V20151231T101010.tif", "2015-12-31"),
        ("/a/DJI_20240501120030_0001_V.JPG", "2024-05-01"),
        ("/a/14OCT05160138-M1BS-500648062040_01_P001.NTF", "2014-10-05"),
        ("/a/LC80130322018031LGN00.tif", "2018-01-31"),
        ("/a/MOD09GA.A2020060.h18v04.061.2021001120000.tif", "2020-02-29"),
        ("/a/HLS.S30.T33UUU.2021154T101031.v2.0.tif", "2021-06-03"),
        ("/a/IMG_170616_142650_0015_GRE.TIF", "2017-06-16"),
        ("/a/2020-05-01/image.tif", "2020-05-01"),
        ("/a/2020-05-01/images/0.tif", "2020-05-01"),
        ("/a/2020/5/1/image.tif", "2020-05-01"),
        ("/2022-01-01/field 2020.05.01.tif", "2020-05-01"),
        ("/a/IMG_20201399.tif", ""),
        ("/a/tile_5202005011.tif", ""),
    ],
)
def test_a_path_gives_the_day_of_acquisition(path, day):
    assert date_of(path) == day


@pytest.mark.parametrize(
    ("text", "when"),
    [
        ("20141005160138", "2014-10-05T16:01:38"),
        ("05160138ZOCT98", "1998-10-05T16:01:38"),
        ("2013:06:04 13:39:23", "2013-06-04T13:39:23"),
        ("2021-06-01T10:00:00.5Z; 2021-06-01T10:00:24Z", "2021-06-01T10:00:00"),
        ("1443860414000", "2015-10-03T08:20:14"),
        ("0000:00:00 00:00:00", ""),
        ("1970:01:01 00:00:09", ""),
    ],
)
def test_a_tag_gives_iso_8601(text, when):
    assert moment(text) == when


def photograph(path, taken):
    exif = Image.Exif()
    exif[ExifTags.Base.DateTime] = "2024:01:01 09:00:00"
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: taken}
    Image.fromarray(noise(12, 12)).save(path, exif=exif)
    return path


def test_acquisition_beats_the_name_and_the_name_beats_the_day_of_saving(tmp_path, read):
    saved = {"TIFFTAG_DATETIME": "2023:03:03 03:03:03"}
    for name, tags in {
        "a_20220202.tif": {"NITF_IDATIM": "20141005160138", "NITF_FDT": "20170123145345", **saved},
        "b_20220202.tif": saved,
        "c.tif": saved,
    }.items():
        with rasterio.open(write(tmp_path / name, noise(12, 12), **PLACED), "r+") as file:
            file.update_tags(**tags)
    dates = [frame.date for frame in read(tmp_path).frames]
    assert dates == ["2014-10-05T16:01:38", "2022-02-02", "2023-03-03T03:03:03"]
    assert names(read(tmp_path, dates="2014/2014-10-05")) == ["a_20220202.tif"]
    assert names(read(tmp_path, dates="2023")) == ["c.tif"]


def test_photographs_are_dated_and_chosen_by_their_exposure(tmp_path, read):
    photograph(tmp_path / "a.jpg", "2020:05:01 10:00:00")
    photograph(tmp_path / "b.png", "2020:06:01 10:00:00")
    assert [frame.date for frame in read(tmp_path, dates="2020-06").frames] == [
        "2020-06-01T10:00:00"
    ]
    write(tmp_path / "c.tif", noise(12, 12))
    with pytest.raises(InputError, match=r"c\.tif has no date"):
        read(tmp_path, dates="2020-06")


def test_a_photograph_of_any_size_keeps_its_exif(tmp_path):
    path = photograph(tmp_path / "large.jpg", "2020:05:01 10:00:00")
    data = bytearray(path.read_bytes())
    size = data.index(b"\xff\xc0") + 5
    data[size : size + 4] = (20_000).to_bytes(2) * 2
    path.write_bytes(data)
    with pytest.raises(Image.DecompressionBombError):
        Image.open(path)
    assert read_exif(Location.of(path)).taken == "2020-05-01T10:00:00"


def test_a_cube_is_dated_by_any_coordinate_of_times(read):
    days = np.array(["2020-05-01", "2020-05-11"], "datetime64[ns]")
    cube = xr.DataArray(noise(2, 9, 9), {"time": ("scene", days)}, ("scene", "y", "x"))
    assert [frame.date[:10] for frame in read(cube).frames] == ["2020-05-01", "2020-05-11"]
    assert [frame.date[:10] for frame in read(list(cube)).frames] == ["2020-05-01", "2020-05-11"]


def test_real_views_are_dated_by_their_nitf_tags(data, read):
    (frame,) = read(data / "worldview/views", dates="2014-10-05").frames[:1]
    assert (frame.name, frame.date) == ("JAX_068_001_RGB.tif", "2014-10-05T16:01:38")
