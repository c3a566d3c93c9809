"""What a camera wrote beside the pixels: which way is up, where it was, and what it is."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from sr_dask.archive.files.gdal import open_bytes
from sr_dask.storage.location import Location


@dataclass(frozen=True)
class Exif:
    """`orientation` is the EXIF code, 1 to 8. `gps` is longitude and latitude."""

    orientation: int = 1
    gps: tuple[float, float] | None = None
    camera: str = ""


def read_exif(place: Location) -> Exif:
    """The file's EXIF. Damaged EXIF counts as none, since the pixels may well be sound."""
    with open_bytes(place) as file, warnings.catch_warnings(action="ignore"):
        try:
            start = file.read(2)
            file.seek(0)
            if start in (b"II", b"MM"):
                tags = Image.Exif()
                tags.load_from_fp(file)
            else:
                # Not `getexif`, which decodes a whole PNG in search of a late chunk.
                tags = Image.Image.getexif(Image.open(file))
            focal = tags.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.FocalLength)
            camera = tags.get(ExifTags.Base.Make), tags.get(ExifTags.Base.Model), focal
            orientation = tags.get(ExifTags.Base.Orientation, 1)
            return Exif(
                orientation if orientation in range(1, 9) else 1,
                _position(tags.get_ifd(ExifTags.IFD.GPSInfo)),
                " ".join(str(part).strip("\0 ") for part in camera if part),
            )
        except Exception:  # Pillow raises many kinds on what it cannot parse
            return Exif()


def _position(gps: Mapping[int, Any]) -> tuple[float, float] | None:
    def degrees(value: int, side: int, negative: str) -> float:
        size = sum(float(part) / 60**n for n, part in enumerate(np.atleast_1d(gps[value])))
        return -size if str(gps.get(side, "")).upper().startswith(negative) else size

    tag = ExifTags.GPS
    try:
        east = degrees(tag.GPSLongitude, tag.GPSLongitudeRef, "W")
        north = degrees(tag.GPSLatitude, tag.GPSLatitudeRef, "S")
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return None
    # A receiver with no fix writes zeros, or the status V.
    has_fix = (east or north) and gps.get(tag.GPSStatus) != "V" and math.isfinite(east + north)
    return (east, north) if has_fix and abs(east) <= 180 and abs(north) <= 90 else None


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """The last two axes as a viewer shows them. Pixels are only reordered."""
    if orientation > 4:
        values = values.swapaxes(-1, -2)
    rows, columns = ((1, 1), (1, -1), (-1, -1), (-1, 1))[(orientation - 1) % 4]
    return values[..., ::rows, ::columns]
