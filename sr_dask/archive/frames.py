"""What is known of a frame before any of its pixels are read, and what a reader must offer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sr_dask.geometry.grid import Grid, Shape, Window


@dataclass(frozen=True)
class Layer:
    """Bands that share a pixel grid. `grid` maps its pixels to those of the frame's first layer."""

    bands: tuple[int, ...]
    grid: Grid
    dtype: str


@dataclass(frozen=True)
class Frame:
    """One image of the ground.

    `name` is for messages and `source` is where it came from. `stated` is its georeferencing, if
    it has any. A stored value times its band's `scales`, plus `offsets`, is in physical units.
    The first layer has the finest pixels, and they are the frame's coordinates.
    """

    name: str
    source: str
    band_names: tuple[str, ...]
    layers: tuple[Layer, ...]
    stated: Grid | None = None
    scales: tuple[float, ...] | None = None
    offsets: tuple[float, ...] | None = None
    gps: tuple[float, float] | None = None  # longitude, latitude
    camera: str = ""  # frames of one camera and shape share a lens and vignetting
    cfa: str | None = None  # colours of the first 2x2 pixels of a raw frame, row by row: "RGGB"

    @property
    def shape(self) -> Shape:
        return self.layers[0].grid.shape

    def physical(self, layer: int, stored: np.ndarray) -> np.ndarray:
        """Stored values (bands, rows, columns) of a layer as float32 in physical units."""
        values, bands = stored.astype(np.float32), list(self.layers[layer].bands)
        if self.scales:
            values *= np.array(self.scales, np.float32)[bands, None, None]
        if self.offsets:
            values += np.array(self.offsets, np.float32)[bands, None, None]
        return values


@dataclass(frozen=True)
class Block:
    """Stored values (bands, rows, columns) of part of a layer, and which pixels are usable.

    `frame` counts within the source. `note` tells the user what the reader had to decide.
    """

    frame: int
    layer: int
    window: Window
    values: np.ndarray
    valid: np.ndarray
    note: str = ""


class Source(Protocol):
    """A file, or a group of files, that holds one or more frames. It is small and picklable."""

    def frames(self) -> list[Frame]:
        """The frames' descriptions, from headers alone."""

    def blocks(self, size: int) -> Iterator[Block]:
        """All the pixels, in windows whose edges lie on multiples of `size` or on the frame's."""
