import shutil
import tarfile
import zipfile

import fsspec
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.registry import _registry

from sr_dask import InputError
from sr_dask.storage.location import Location
from tests.archive.reading import PLACED, ingested, noise, pixels, write

FRAMES = noise(2, 1, 150, 160)


@pytest.fixture
def frames(tmp_path):
    for k, frame in enumerate(FRAMES):
        write(tmp_path / f"www/my frames/{k}.tif", frame, **PLACED)
    return tmp_path / "www/my frames"


def zipped(folder, target, compression=zipfile.ZIP_DEFLATED, *, start=None):
    with zipfile.ZipFile(target, "w", compression) as archive:
        for path in sorted(folder.rglob("*")):
            archive.write(path, path.relative_to(start or folder.parent))
    return target


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_rasters_are_read_in_a_zip_however_it_is_named(compression, frames, server, tmp_path):
    archive = zipped(frames, server.folder / "a.zip", compression)
    shutil.copy(archive, tmp_path / "download")
    for named in (
        f"local://{frames}",
        f"zip://my frames/*.tif::{archive}",
        f"zip://my frames::file://{tmp_path}/download",
        f"zip://{archive}!/my frames",
        [f"zip://my frames/{k}.tif::{server.url}/a.zip?signature=s3cr3t" for k in (0, 1)],
    ):
        stack = ingested(tmp_path, named)
        np.testing.assert_array_equal(pixels(stack), FRAMES)
        assert [frame.name for frame in stack.frames] == ["0.tif", "1.tif"]
        assert "s3cr3t" not in repr(stack.frames)


@pytest.mark.parametrize("mode", ["", "gz"])
def test_rasters_are_read_in_a_tar(mode, frames, tmp_path):
    target = tmp_path / f"a.tar.{mode}".rstrip(".")
    with tarfile.open(target, f"w:{mode}") as archive:
        archive.add(frames, ".")
    np.testing.assert_array_equal(pixels(ingested(tmp_path, f"tar://*.tif::{target}")), FRAMES)


def test_a_damaged_archive_or_member_is_named(frames, tmp_path):
    archive = zipped(frames, tmp_path / "a.zip")
    data = archive.read_bytes()
    archive.write_bytes(data[:9000] + bytes(300) + data[9300:])
    with pytest.raises(InputError, match=r"a\.zip/my frames/0\.tif cannot be read"):
        ingested(tmp_path, f"zip://my frames::{archive}")
    archive.write_bytes(data[:9000])
    with pytest.raises(InputError, match=r"a\.zip is truncated or damaged.*Download it again"):
        ingested(tmp_path, f"zip://my frames::{archive}")


def test_a_vrt_finds_its_sources_from_its_url(frames, server, tmp_path):
    rasterio.shutil.copy(frames / "0.tif", server.folder / "a.vrt", driver="VRT")
    text, url = (server.folder / "a.vrt").read_text(), server.url
    (server.folder / "deep").mkdir()
    for name, source in {
        "b": "../my frames/1.tif",
        "c": "../a.vrt",
        "d": f"/vsicurl/{url}/my%20frames/1.tif",
        "e": "absent.tif",
    }.items():
        (server.folder / f"deep/{name}.vrt").write_text(text.replace("my frames/0.tif", source))
    stack = ingested(tmp_path, [f"{url}/{n}.vrt" for n in ("a", "deep/b")])
    np.testing.assert_array_equal(pixels(stack), FRAMES)
    stack = ingested(tmp_path, [f"{url}/deep/{name}.vrt" for name in "cd"])
    np.testing.assert_array_equal(pixels(stack), FRAMES)
    with pytest.raises(InputError, match=r"deep/absent\.tif does not exist"):
        ingested(tmp_path, f"{url}/deep/e.vrt")


class AzureLike(MemoryFileSystem):
    """It takes its URLs apart as adlfs does, and works only if it is told the account."""

    protocol = "abfss"

    def __init__(self, account_name, **options):
        super().__init__(**options)

    @staticmethod
    def _get_kwargs_from_urls(url):
        return {"account_name": url.split("@")[1].split(".")[0]}

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.removeprefix("abfss://").replace("@me.dfs.core.windows.net", "").strip(
            "/"
        )


def test_an_azure_url_keeps_its_container_and_account(frames, tmp_path, monkeypatch):
    monkeypatch.setitem(_registry, "abfss", AzureLike)
    fsspec.filesystem("memory").put(f"{frames}/", "/scenes/all", recursive=True)
    root = "abfss://scenes@me.dfs.core.windows.net/all"
    for named in (root, f"{root}/*.tif"):
        stack = ingested(tmp_path, named)
        np.testing.assert_array_equal(pixels(stack), FRAMES)
        assert stack.frames[1].source == f"{root}/1.tif"
    Location.of(root).check_is_plain()
    assert str(Location.of("https://me:pass@me.blob.example/a")) == "https://me.blob.example/a"


def test_a_zip_of_frames_is_opened_unless_it_is_a_backup_among_them(frames, tmp_path):
    archive = zipped(frames, tmp_path / "a.zip")
    np.testing.assert_array_equal(pixels(ingested(tmp_path, archive)), FRAMES)
    shutil.copy(archive, frames)
    for named in (frames, sorted(frames.iterdir())):
        assert len(ingested(tmp_path, named).frames) == 2
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty/notes.md").write_text("none")
    with pytest.raises(InputError, match=r"The archive .*b\.zip holds no image files"):
        ingested(tmp_path, zipped(tmp_path / "empty", tmp_path / "b.zip"))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zipped_zarr_is_read_with_or_without_its_folder(zarr_format, server, tmp_path):
    store = tmp_path / "cube.zarr"
    cube = xr.Dataset({"a": (("time", "band", "y", "x"), FRAMES)})
    cube.to_zarr(store, zarr_format=zarr_format, consolidated=False)
    bare = zipped(store, server.folder / "bare.zarr.zip", zipfile.ZIP_STORED, start=store)
    nested = zipped(store, tmp_path / "nested.zip")
    for named in (bare, nested, f"zip://::{bare}", f"{server.url}/bare.zarr.zip"):
        np.testing.assert_array_equal(pixels(ingested(tmp_path, named)), FRAMES)


def test_products_are_read_as_they_were_downloaded(server, tmp_path):
    downloads, made = server.folder / "2022", tmp_path / "made"
    downloads.mkdir()
    for day, offset in (("20220110", 0), ("20220210", -1000)):
        safe = made / f"S2A_MSIL2A_{day}T101031_R022_T33UUU.SAFE"
        for band in ("B02", "B03"):
            name = f"GRANULE/L2A_T33UUU/IMG_DATA/R10m/T33UUU_{day}T101031_{band}_10m.jp2"
            counts = np.full((32, 32), 720 - offset, "uint16")
            write(safe / name, counts, driver="JP2OpenJPEG", REVERSIBLE=True, QUALITY=100, **PLACED)
        offsets = (f'<BOA_ADD_OFFSET band_id="{n}">{offset}</BOA_ADD_OFFSET>' for n in range(13))
        (safe / "MTD_MSIL2A.xml").write_text(
            f"<a><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{''.join(offsets)}</a>"
        )
        zipped(safe, downloads / f"{safe.name}.zip")
    archives = sorted(downloads.iterdir())
    urls = [f"{server.url}/2022/{archive.name}" for archive in archives]
    for named in (server.folder, archives, downloads / "*.zip", urls):
        stack = ingested(tmp_path, named)
        assert [frame.date for frame in stack.frames] == ["2022-01-10", "2022-02-10"]
        np.testing.assert_array_equal(pixels(stack), np.full((2, 2, 32, 32), 720))
    shutil.move(safe, downloads)
    for named in (downloads, sorted(downloads.iterdir()), downloads / "*"):
        assert len(ingested(tmp_path, named).frames) == 2


def test_a_landsat_scene_is_read_in_its_tar(tmp_path):
    name = "LC08_L2SP_190029_20200101_20200823_02_T1"
    (tmp_path / "downloads").mkdir()
    with tarfile.open(tmp_path / f"downloads/{name}.tar", "w") as archive:
        for band, frame in zip(("SR_B2", "SR_B3"), FRAMES, strict=True):
            archive.add(write(tmp_path / "band.tif", frame, **PLACED), f"{name}_{band}.TIF")
    stack = ingested(tmp_path, tmp_path / "downloads")
    np.testing.assert_array_equal(pixels(stack)[0], FRAMES[:, 0])
