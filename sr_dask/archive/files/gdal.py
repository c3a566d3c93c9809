"""Opening a file with GDAL, wherever it lies."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from sr_dask.archive.frames.frame import UnreadableError
from sr_dask.geometry.grid import Grid, Window
from sr_dask.storage.location import Location
from sr_dask.storage.text import cause_of

_OPTIONS = {
    # Without these, GDAL reads the lost part of a truncated JPEG or PNG as grey or as garbage.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_CACHEMAX": 256 << 20,
    "GDAL_NUM_THREADS": "1",  # Dask provides the parallelism
    # Otherwise every open lists the folder, and n frames in one folder cost n squared.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
}
_SIDECARS = (".aux.xml", ".msk", ".tfw", ".jgw", ".pgw", ".j2w", ".wld", ".RPB", "_RPC.TXT", ".hdr")


@contextmanager
def opened(place: Location) -> Iterator[DatasetReader]:
    """The open file. What GDAL cannot read, now or later, becomes an `UnreadableError`."""
    if place.is_local:
        open_bytes(place).close()
    with (
        reading(place),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(**_OPTIONS),
        rasterio.open(place.url) if place.is_local else _opened_remotely(place) as file,
    ):
        yield file


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Blame `name` for what GDAL cannot read. GDAL's own words name the very file."""
    try:
        yield
    except (RasterioError, CPLE_BaseError) as error:
        raise UnreadableError.of(name, error.__cause__ or error) from None


def open_bytes(place: Location) -> IO[bytes]:
    """The file's bytes, or an `UnreadableError` if it is missing or forbidden."""
    try:
        return place.open()
    except FileNotFoundError:
        raise UnreadableError(f"{place} does not exist or is out of reach.") from None
    except (PermissionError, IsADirectoryError) as error:
        raise UnreadableError(f"{place} cannot be opened: {cause_of(error)}.") from None


@contextmanager
def _opened_remotely(place: Location) -> Iterator[DatasetReader]:
    """Through fsspec, like the stores: one set of credentials, which GDAL's logs never see."""
    with open_bytes(place) as whole:
        known: dict[str, IO[bytes] | None] = {place.name: whole}
        is_signed = place.url != str(place)

        def opener(path: str, mode: str = "rb") -> _Cursor:
            if path not in known:
                known[path] = None
                if not is_signed and path.endswith(_SIDECARS):
                    with suppress(OSError):
                        known[path] = io.BytesIO((place.parent / path).read())
            if (found := known[path]) is None:
                raise FileNotFoundError(path)
            return _Cursor(found)

        with rasterio.open(place.name, opener=opener) as file:
            yield file


class _Cursor(io.RawIOBase):
    """A position of its own in a shared file. GDAL opens one file many times over."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._at = file, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(self._at)
        self._at = self._file.seek(offset, whence)
        return self._at

    def read(self, size: int = -1) -> bytes:
        self._file.seek(self._at)
        try:
            data = self._file.read(size)
        except Exception:  # GDAL reports a short read, and an error would name the whole URL
            return b""
        self._at += len(data)
        return data


def read_window(file: DatasetReader, bands: list[int], window: Window) -> np.ndarray:
    return file.read(bands, window=((window.y0, window.y1), (window.x0, window.x1)))


def grid_of(file: DatasetReader) -> Grid | None:
    """The file's georeferencing, if it has a CRS and a transform."""
    if not file.crs or file.transform.is_identity:
        return None
    if not (np.isfinite(file.transform[:6]).all() and file.transform.determinant):
        raise RasterioError("its geotransform gives its pixels no area")
    return Grid.of(file.shape, file.transform, file.crs.to_wkt())
