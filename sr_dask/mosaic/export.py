"""A result as a Cloud Optimized GeoTIFF, written window by window, as a PNG or as a video."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import fsspec
import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning

from sr_dask.chunks import ChunkedArray
from sr_dask.errors import InputError
from sr_dask.geometry.grid import Window
from sr_dask.mosaic.display import shown_bands, stretched, value_range
from sr_dask.mosaic.layers import LAYERS, moments_of
from sr_dask.mosaic.result import Result, check_has, load_summary
from sr_dask.mosaic.store import read_bands
from sr_dask.mosaic.summary import Summary
from sr_dask.mosaic.video import VIDEO_CODECS, check_video, write_video
from sr_dask.storage.location import Location, reaching

TYPES = ("float32", "uint16", "int16", "uint8")
EXPORT_SUFFIXES = (".tif", ".tiff", ".png", *VIDEO_CODECS)
WINDOW_PX = 2048
CACHE_BYTES = 256 << 20
MOST_PNG_PIXELS = 8192 * 4096  # a PNG is made in memory


def export(
    result: str | os.PathLike[str] | Result,
    target: str | os.PathLike[str],
    *,
    layer: str = "image",
    dtype: str | None = None,
    time: int | str | date | None = None,
    fps: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write a layer of a result as a Cloud Optimized GeoTIFF (.tif) or a picture (.png).

    `layer` is "image", or another of the result's. `dtype` is "float32", "uint16", "int16" or
    "uint8"; by default a GeoTIFF has the layer's own type and a PNG has uint8. `target` is a path
    or an fsspec URL, and appears whole or not at all.

    A sequence is written as a video (.mp4, .mkv or .avi) of `fps` frames a second, or at the one
    `time` as a picture: a date, or for `--method dynamic` the index of a frame.
    """
    source = Location.of(result.path if isinstance(result, Result) else result)
    place = Location.of(target)
    for flag, value, choices in (("--layer", layer, LAYERS), ("--dtype", dtype or "uint8", TYPES)):
        if value not in choices:
            raise InputError(f"{flag} is {value}: it should be one of {', '.join(choices)}.")
    summary, suffix = load_summary(source), Path(place.name).suffix.lower()
    if suffix not in EXPORT_SUFFIXES:
        raise InputError(f"{place} is no GeoTIFF, PNG or video name. End it in .tif, .png or .mp4.")
    if place.url in (frame.source for frame in summary.frames):
        raise InputError(f"{place} is one of the result's input frames. Choose another name.")
    if place.exists() and not place.is_file():
        raise InputError(f"{place} is a folder. Choose another name.")
    if place.exists() and not overwrite:
        raise InputError(f"{place} already exists. Choose another name, or pass --overwrite.")
    stored = _Layer.of(source, layer, summary)
    if suffix in VIDEO_CODECS:
        check_video(place, stored.array, fps, has_picture_options=bool(dtype) or time is not None)
    elif fps is not None:
        raise InputError(f"--fps is for a video, and {place} is none. Leave it out.")
    else:
        stored = replace(stored, moment=_moment(source, stored.array, time))
    if suffix == ".png":
        _check_png(place, stored, dtype)
    with (
        _scratch(place) as scratch,
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
    ):
        made = Path(scratch, f"made{suffix}")
        if suffix in VIDEO_CODECS:
            is_bytes = stored.natural_type == "uint8"
            captions = [str(when) for when in _moments(source) if isinstance(when, date)]
            bands = shown_bands(stored.names)
            write_video(stored.array, bands, made, fps, captions, is_bytes=is_bytes)
        elif suffix == ".png":
            _write_png(stored, made, dtype or "uint8")
        else:
            _write_cog(stored, summary, made, dtype or stored.array.dtype.name)
        if place.is_local:
            made.replace(place.url)
        else:
            with reaching(place):
                filesystem, path = fsspec.core.url_to_fs(place.url)
                filesystem.put_file(str(made), path)


def _moments(result: Location) -> list[int] | list[date]:
    axis = (result / "time").array()
    return moments_of(np.asarray(axis[:]), axis.attrs)


def _moment(result: Location, array: ChunkedArray, time: int | str | date | None) -> int | None:
    """The place of `time` along a sequence's time axis."""
    if "time" not in array.axes:
        if time is not None:
            raise InputError(f"This layer of {result} has no time axis. Leave --time out.")
        return None
    moments, asked, hint = _moments(result), str(time).strip(), ""
    days = [when for when in moments if isinstance(when, date)]
    with suppress(ValueError):
        if not days:
            return [*moments].index(int(asked))
        day = date.fromisoformat(asked[:10])
        nearest = min(days, key=lambda own: abs(own - day))
        if nearest == day:
            return days.index(day)
        hint = f"It has no {day}; the nearest is {nearest}. "
    raise InputError(
        f"{result} is a sequence of {len(moments)} {'dates' if days else 'frames'}, from "
        f"{moments[0]} to {moments[-1]}. {hint}"
        "Name one of them with --time, or export to an .mp4 name."
    )


def _scratch(target: Location) -> tempfile.TemporaryDirectory[str]:
    """Beside a local target, so that the finished file need only be renamed."""
    folder = Path(target.url).parent if target.is_local else None
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=folder, prefix=".sr-dask-")
    except OSError as error:
        raise InputError(
            f"{target} cannot be written: {error.strerror}. Choose another place."
        ) from None


@dataclass(frozen=True)
class _Layer:
    """`natural_type` is an integer type if the layer's values are counts of that type.

    `units` holds the scale, the offset and the name of each band's physical unit.
    """

    array: ChunkedArray
    names: tuple[str, ...]
    natural_type: np.dtype
    units: tuple[tuple[float, float, str], ...]
    moment: int | None = None

    @classmethod
    def of(cls, result: Location, name: str, summary: Summary) -> _Layer:
        kind = summary.input_type if name == "image" else LAYERS[name].dtype
        names = summary.band_names if "band" in LAYERS[name].axes else (name,)
        check_has(result, name)
        units = ((1.0, 0.0, LAYERS[name].attributes.get("units", "")),) * len(names)
        if summary.scales and name in ("image", "uncertainty"):
            offsets = [offset * (name == "image") for offset in summary.offsets]
            units = tuple(zip(summary.scales, offsets, summary.physical_units, strict=True))
        return cls(ChunkedArray.at(result / name), names, np.dtype(kind), units)

    def read(self, bands: tuple[int, ...], window: Window) -> np.ndarray:
        """As float32, with NaN where nothing was seen."""
        values = read_bands(self.array, bands, window, self.moment)
        if values.dtype.kind == "f":
            return values
        return np.where(values > 0, values, np.float32("nan"))

    def blocks(self) -> Iterator[tuple[int, Window, np.ndarray]]:
        for window in Window.of(self.array.shape).split(WINDOW_PX):
            for band in range(len(self.names)):
                yield band, window, self.read((band,), window)[0]

    def packing(self, dtype: str) -> tuple[float, float]:
        """The scale and offset under which an integer type holds the values, above its nodata."""
        if np.can_cast(self.natural_type, dtype):
            return 1.0, 0.0
        low, high, limits = np.inf, -np.inf, np.iinfo(dtype)
        for _, _, values in self.blocks():
            low = float(np.fmin.reduce(values, axis=None, initial=low))
            high = float(np.fmax.reduce(values, axis=None, initial=high))
        fits = self.natural_type.kind in "iu" and limits.min <= low and high <= limits.max
        if fits or low > high:
            return 1.0, 0.0
        scale = (high - low) / (limits.max - limits.min - 1) or 1.0
        return scale, low - scale * (limits.min + 1)


def _rounded(values: np.ndarray, dtype: str, scale: float, offset: float) -> np.ndarray:
    """The type's lowest value is kept for NaN."""
    limits = np.iinfo(dtype)
    counts = ((values.astype(float) - offset) / scale).round().clip(limits.min + 1, limits.max)
    return np.nan_to_num(counts, nan=limits.min).astype(dtype)


def _write_cog(layer: _Layer, summary: Summary, path: Path, dtype: str) -> None:
    grid, count, is_float = summary.grid, len(layer.names), dtype == "float32"
    scale, offset = (1.0, 0.0) if is_float else layer.packing(dtype)
    profile = {
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": count,
        "dtype": dtype,
        "nodata": np.nan if is_float else np.iinfo(dtype).min,
        **({"crs": grid.crs, "transform": grid.transform} if grid.crs else {}),
    }
    # Left to itself, GDAL takes a fourth band of bytes for transparency.
    layout = {"tiled": True, "interleave": "band", "photometric": "minisblack", "bigtiff": "yes"}
    plain = path.with_name("plain.tif")  # GDAL makes a COG only as a copy of another file
    with rasterio.open(plain, "w", "GTiff", **profile, **layout) as file:
        file.descriptions = layer.names
        file.scales = [scale * own for own, _, _ in layer.units]
        file.offsets = [offset * own + shift for own, shift, _ in layer.units]
        file.units = [name for _, _, name in layer.units]
        if summary.terrain and layer.names == ("height",):
            file.update_tags(VERTICAL_DATUM=summary.terrain.datum)
        if count >= 3:
            primaries = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
            colours = dict(zip(shown_bands(layer.names), primaries, strict=True))
            file.colorinterp = [colours.get(band, ColorInterp.undefined) for band in range(count)]
        for band, window, values in layer.blocks():
            stored = values if is_float else _rounded(values, dtype, scale, offset)
            file.write(stored, band + 1, window=((window.y0, window.y1), (window.x0, window.x1)))
    options = {"compress": "deflate", "predictor": "yes", "bigtiff": "if_safer"}
    rasterio.shutil.copy(plain, path, driver="COG", resampling="average", **options)


def _check_png(target: Location, layer: _Layer, dtype: str | None) -> None:
    rows, columns = layer.array.shape[-2:]
    if dtype not in (None, "uint8", "uint16"):
        raise InputError(f"{target} cannot hold {dtype}. Choose uint8 or uint16, or a .tif name.")
    if rows * columns > MOST_PNG_PIXELS:
        raise InputError(
            f"{target} would be {columns} x {rows} px, and a PNG is limited to "
            f"{MOST_PNG_PIXELS / 1e6:.1f} million pixels. Export to a .tif name."
        )


def _write_png(layer: _Layer, path: Path, dtype: str) -> None:
    values = layer.read(shown_bands(layer.names), Window.of(layer.array.shape))
    top, seen = np.iinfo(dtype).max, np.isfinite(values).all(axis=0)
    low, high = (0, top) if layer.natural_type == dtype else value_range(values)
    planes = [stretched(band, low, high, dtype) for band in values]
    if not seen.all():
        planes.append(seen.astype(dtype) * top)
    with rasterio.open(path, "w", "PNG", *seen.shape[::-1], len(planes), dtype=dtype) as file:
        file.write(np.stack(planes))
