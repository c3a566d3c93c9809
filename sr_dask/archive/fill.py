"""Which stored values are ground. Every reader decides it here, so every container agrees.

Fill that a file does not declare, such as the zeros beyond a swath's edge, is recognised.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sr_dask.archive.frames import Block
from sr_dask.geometry.grid import Shape, Window
from sr_dask.imaging.filters import erode

SENTINELS = (-32768, -32767, -10000, -9999)
HUGE = 1e30  # beyond this lie the fills of GDAL and netCDF for floats, and no measurement
OVERVIEW_PX = 512
STRIP_PX = 2048
MIN_FILL_SHARE = 0.002
MIN_STEP = 0.25  # of the median: ground beside fill is bright, while real darkness fades in


@dataclass(frozen=True)
class Fill:
    """What means no data in some bands: a `declared` and a `found` value for each, or None.

    With `guess`, the usual sentinels count too.
    """

    declared: tuple[float | None, ...]
    found: tuple[float | None, ...] = ()
    guess: bool = True

    @classmethod
    def of(cls, declared: Sequence[float | None], nodata: float | None) -> Fill:
        """What a file declares, unless the user's `nodata` overrules it."""
        if nodata is not None:
            declared = [nodata] * len(declared)
        numbers = tuple(None if v is None or np.isnan(v) else float(v) for v in declared)
        return cls(numbers, guess=nodata is None)

    def surveyed(self, read: Callable[[Window], np.ndarray], shape: Shape) -> Fill:
        """With the fill that a georeferenced frame shows. In a photograph, black is a colour."""
        if not self.guess or any(value is not None for value in self.declared):
            return self
        # A file's own overviews are filtered, which smears the fill's value. Take true pixels.
        step = -(-max(shape) // OVERVIEW_PX)
        rows: dict[int, list[np.ndarray]] = {}
        for window in Window.of(shape).split(max(STRIP_PX // step, 1) * step):
            rows.setdefault(window.y0, []).append(read(window)[:, ::step, ::step].copy())
        overview = np.block([list(rows.values())])
        return self.with_found(_edge_fill(overview))

    def with_found(self, found: tuple[float | None, ...]) -> Fill:
        return Fill(self.declared, found, self.guess)

    def usable(self, values: np.ndarray, *, rim: int = 0) -> tuple[np.ndarray, str]:
        """Which pixels of (bands, rows, columns) are ground, and a note if fill was guessed.

        Ground within `rim` pixels of found fill is given up too.
        """
        valid = np.isfinite(values).all(axis=0) & ~_filled(values, self.declared)
        guessed = set()
        if (found := _filled(values, self.found)).any():
            guessed = {value for value in self.found if value is not None}
            valid &= erode(~found, rim)
        if self.guess and values.dtype.kind in "if" and values.dtype.itemsize > 1:
            wide = values.astype(np.float32) if values.dtype == np.float16 else values
            low, high = np.fmin.reduce(wide, axis=None), np.fmax.reduce(wide, axis=None)
            if low <= max(SENTINELS) or high > HUGE:
                odd = (np.isin(wide, SENTINELS) | (np.abs(wide) > HUGE)) & valid
                guessed |= set(np.unique(wide[odd])[:3].tolist())
                valid &= ~odd.any(axis=0)
        listed = " and ".join(f"{value:g}" for value in sorted(guessed))
        return valid, f"undeclared fill of {listed} is taken as no data" if guessed else ""


def array_blocks(frame: int, values: np.ndarray, fill: Fill, size: int) -> Iterator[Block]:
    """The blocks of a one-layer frame that is at hand as (bands, rows, columns)."""
    for window in Window.of(values.shape).split(size):
        part = np.asarray(window.take(values))
        yield Block(frame, 0, window, part, *fill.usable(part))


def _filled(values: np.ndarray, fills: Sequence[float | None]) -> np.ndarray:
    with np.errstate(over="ignore"):
        hits = [band == fill for band, fill in zip(values, fills, strict=False) if fill is not None]
    if not hits:
        return np.zeros(values.shape[1:], bool)
    # In an 8-bit picture one band at the fill's value is only a dark or a bright colour.
    return np.all(hits, axis=0) if values.dtype == np.uint8 else np.any(hits, axis=0)


def _edge_fill(overview: np.ndarray) -> tuple[float | None, ...]:
    """Each band's fill, if it covers the frame or a region on the border that ends abruptly."""
    for value in (0.0, 65535.0) if overview.dtype == np.uint16 else (0.0,):
        hits = overview == value
        if hits.all():
            return (value,) * len(overview)
        live = ~hits.all(axis=(1, 2))  # a band that is empty throughout says nothing of the others
        if _ends_abruptly(hits.all(axis=0), np.abs(overview[live].astype(np.float32) - value)):
            return tuple(value if own or overview.dtype == np.uint8 else None for own in live)
    return ()


def _ends_abruptly(filled: np.ndarray, contrast: np.ndarray) -> bool:
    labels, _ = ndimage.label(np.pad(filled, 1, constant_values=True))
    outer = (labels == labels[0, 0])[1:-1, 1:-1]
    if outer.mean() < MIN_FILL_SHARE:
        return False
    brightness = np.nan_to_num(contrast.clip(0, HUGE).mean(axis=0))
    beside = ~filled & ~erode(~outer, 2)
    return bool(np.median(brightness[beside]) > MIN_STEP * np.median(brightness[~filled]))
