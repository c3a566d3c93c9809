"""One frame from anything that GDAL opens: GeoTIFF, JPEG 2000, PNG, JPEG and more."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from sr_dask.archive.fill import undeclared_fill
from sr_dask.archive.frames import Block, Frame, Layer
from sr_dask.errors import InputError
from sr_dask.geometry.grid import Grid, Window
from sr_dask.imaging.filters import erode

OVERVIEW_PX = 512
LOSSY_RIM_PX = 3  # lossy compression rings this far into the ground beside fill
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_GDAL_OPTIONS = {
    # Without these, GDAL reads the lost part of a truncated JPEG or PNG as grey or as garbage.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_CACHEMAX": 256 << 20,
}


@contextmanager
def opened(path: str) -> Iterator[DatasetReader]:
    """The open file. Whatever GDAL cannot read, now or later, becomes an `InputError`."""
    try:
        with warnings.catch_warnings(), rasterio.Env(**_GDAL_OPTIONS):
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                yield file
    except RasterioError as error:
        cause = " ".join(str(error.__cause__ or error).split()).rstrip(".")
        raise InputError(
            f"{path} cannot be read: it is truncated, damaged or no image ({cause}). "
            "Replace it or leave it out."
        ) from None


def _read(file: DatasetReader, bands: list[int], window: Window) -> np.ndarray:
    return file.read(bands, window=((window.y0, window.y1), (window.x0, window.x1)))


@dataclass(frozen=True)
class RasterFile:
    """An image file, and perhaps a mask file of the same shape in which non-zero is usable."""

    path: str
    mask: str | None = None

    def frames(self) -> list[Frame]:
        with opened(self.path) as file:
            bands = self._bands(file)
            if self.mask:
                self._check_mask(self.mask, file)
            stated = None
            if file.crs and not file.transform.is_identity:
                stated = Grid.of(file.shape, file.transform, file.crs.to_wkt())
            dtype = np.result_type(*(file.dtypes[b - 1] for b in bands))
            layer = Layer(tuple(range(len(bands))), Grid(file.shape), dtype.name)
            return [
                Frame(
                    name=os.path.basename(self.path),
                    source=self.path,
                    band_names=tuple(_band_name(file, b) for b in bands),
                    layers=(layer,),
                    stated=stated,
                    scales=tuple(file.scales[b - 1] for b in bands),
                    offsets=tuple(file.offsets[b - 1] for b in bands),
                )
            ]

    def blocks(self, size: int) -> Iterator[Block]:
        with opened(self.path) as file:
            bands, whole = self._bands(file), Window.of(file.shape)
            fill = self._fill(file, bands)
            note = "" if fill is None else f"undeclared fill of {fill:g} is taken as no data"
            rim = LOSSY_RIM_PX if fill is not None and file.driver.startswith("JP") else 0
            for window in whole.split(size):
                wide = window.padded(rim) & whole
                values = _read(file, bands, wide)
                valid = _declared_valid(file, bands, wide) & np.isfinite(values).all(axis=0)
                if fill is not None:
                    filled = (
                        (values == fill).all(axis=0) if fill == 0 else (values == fill).any(axis=0)
                    )
                    valid &= erode(~filled, rim)
                values, valid = (window.within(wide).take(array) for array in (values, valid))
                if self.mask:
                    with opened(self.mask) as mask:
                        valid &= _read(mask, [1], window)[0] != 0
                yield Block(0, 0, window, values, valid, note)

    def _bands(self, file: DatasetReader) -> list[int]:
        if ColorInterp.palette in file.colorinterp:
            raise InputError(
                f"{self.path} holds a palette of classes, which is no image to sharpen. "
                "If it is a picture, expand it to RGB first."
            )
        if not file.count or any("complex" in dtype for dtype in file.dtypes):
            raise InputError(f"{self.path} holds no bands of real numbers. Leave it out.")
        return [b for b in file.indexes if file.colorinterp[b - 1] != ColorInterp.alpha]

    def _check_mask(self, path: str, file: DatasetReader) -> None:
        with opened(path) as mask:
            if mask.shape != file.shape:
                raise InputError(
                    f"The mask {path} is {mask.width}x{mask.height} but its frame {self.path} is "
                    f"{file.width}x{file.height}. Masks pair with frames in natural sort order."
                )

    def _fill(self, file: DatasetReader, bands: list[int]) -> float | None:
        if MaskFlags.all_valid not in file.mask_flag_enums[0]:
            return None
        step = -(-max(file.shape) // OVERVIEW_PX)
        if step > 1 and file.driver.startswith("JP") and file.crs:
            # A reduced JPEG 2000 is filtered, which smears the fill's value. Take true pixels.
            strips = [
                _read(file, bands, Window(0, y, file.width, min(y + 64 * step, file.height)))[
                    :, ::step, ::step
                ].copy()
                for y in range(0, file.height, 64 * step)
            ]
            overview = np.concatenate(strips, axis=1)
        elif file.crs or np.dtype(file.dtypes[0]).kind != "u":
            overview = file.read(
                bands, out_shape=(len(bands), *(-(-n // step) for n in file.shape))
            )
        else:
            return None
        return undeclared_fill(overview, georeferenced=bool(file.crs))


def _band_name(file: DatasetReader, band: int) -> str:
    colour = file.colorinterp[band - 1]
    return file.descriptions[band - 1] or (colour.name if colour in _COLOURS else f"band{band}")


def _declared_valid(file: DatasetReader, bands: list[int], window: Window) -> np.ndarray:
    masks = file.read_masks(bands, window=((window.y0, window.y1), (window.x0, window.x1))) > 0
    # In an 8-bit picture one band at the nodata value is only a dark or a bright colour.
    return masks.any(axis=0) if file.dtypes[0] == "uint8" else masks.all(axis=0)
