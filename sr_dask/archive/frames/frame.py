"""What is known of a frame before any of its pixels are read, and what a reader must offer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sr_dask.errors import InputError
from sr_dask.geometry.grid import Grid, Shape, Window
from sr_dask.geometry.sensors import Rpc
from sr_dask.storage.records import Home, fingerprint
from sr_dask.storage.text import cause_of

COLOURS = ("red", "green", "blue")
COPY_OF = "it is a copy of "  # begins the `fault` of a frame that is sound, but holds nothing new


class UnreadableError(InputError):
    """A file that is missing, damaged or no image: what `--skip-unreadable` passes over."""

    @classmethod
    def of(cls, path: object, error: BaseException) -> UnreadableError:
        return cls(
            f"{path} cannot be read: it is truncated, damaged or no image ({cause_of(error)})."
        )


Found = tuple[tuple[float, float] | None, ...]
"""The undeclared fill of each band that has one: its value, and how far compression moves it."""

InCube = tuple[int, tuple[Found, ...]]
"""For a frame read in place: its index in the cube, and the fill found in each layer's bands."""


@dataclass(frozen=True)
class Unit:
    """A count times `scale`, plus `offset`, is the physical quantity `name`.

    A level 1 product takes a further step: divided by `sun`, which is the day's illumination, it
    is reflectance; or its radiance becomes kelvin through the two constants `planck`.
    """

    scale: float
    offset: float = 0.0
    name: str = ""
    sun: float = 1.0
    planck: tuple[float, float] | None = None


@dataclass(frozen=True, slots=True)
class Layer:
    """Bands that share a pixel grid. `grid` maps its pixels to those of the frame's first layer.

    With a lens of its own, `bend` then moves them further, as that of a `Placement` does.
    """

    bands: tuple[int, ...]
    grid: Grid
    dtype: str
    bend: tuple[tuple[float, float], ...] | None = None


@dataclass(frozen=True)
class Cut:
    """How a frame was cut to an area: a window of each layer, in the pixels of its file.

    `layers` and `stated` are the whole frame's. A frame outside the area has no windows. `corners`
    says where each window begins in pixels that are read in place, and were not copied.
    """

    windows: tuple[Window, ...]
    layers: tuple[Layer, ...]
    stated: Grid | None
    corners: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class OffsetEvidence:
    """Whether a catalogue took the product's offset out of the counts: its `flag`, and what the
    pixels show, if they do. `level` is the count of the darker ground.
    """

    flag: bool
    is_out: bool | None
    level: float | None


Parts = Sequence[Sequence[Window]]
"""What to read of a source: for each of its frames, a window of each layer, which may be empty."""


@dataclass(frozen=True, slots=True)
class Frame:
    """One image of the ground.

    `name` is for messages and `source` is where it came from. `stated` is its georeferencing, if
    it has any. A stored value is read times its band's `scales`, plus `offsets`. `units` are what
    the product says that stored values stand for, and with `is_physical` they are read as that.
    The first layer has the finest pixels, and they are the frame's coordinates. `control` holds
    rows (x, y, map x, map y) where `stated` only approximates GCPs or RPCs. A frame with a `fault`
    could not be read: it has no pixels, and only keeps the frames after it at their indices.
    With a `cut`, the frame is only a part of its file, and all else describes that part.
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
    control: tuple[tuple[float, float, float, float], ...] | None = None
    date: str = ""  # ISO 8601
    notes: tuple[str, ...] = ()  # what the reader had to decide
    fault: str = ""
    in_cube: InCube | None = None
    units: tuple[Unit | None, ...] | None = None
    is_physical: bool = False
    is_whole: bool = False  # no pixel is masked, so its mask need not be read
    cut: Cut | None = None
    rpc: Rpc | None = None  # for the pixels of the whole file, whatever the cut
    has_lenses: bool = False  # each layer was taken through its own
    is_partly_repeated: bool = False  # another frame holds some of the same take
    item: str = ""  # the address of the STAC item that it came from
    offset_evidence: OffsetEvidence | None = None  # until all the headers are known
    version: str = ""  # of its source, by which an update knows it again unopened
    digest: str = ""  # of its stored values and its mask, unless it is blank
    home: Home | None = None  # of its pixels, if they were stored before an update

    @property
    def identity(self) -> str:
        """The same for a frame that adds the same to a mosaic, whatever its name. May be empty."""
        said = (self.shape, self.stated, self.control, self.date, self.scales, self.offsets)
        return self.digest and fingerprint(self.digest, said)

    @property
    def shape(self) -> Shape:
        return self.layers[0].grid.shape

    @property
    def uncut(self) -> Frame:
        """The frame as its file has it."""
        cut = self.cut
        return replace(self, layers=cut.layers, stated=cut.stated, cut=None) if cut else self

    @property
    def is_outside(self) -> bool:
        return self.cut is not None and not self.cut.windows

    @property
    def parts(self) -> tuple[Window, ...]:
        """What is read of each layer, in the pixels of its file."""
        if self.cut is None:
            return tuple(layer.grid.window for layer in self.layers)
        return self.cut.windows or (Window(0, 0, 0, 0),) * len(self.layers)

    def in_store(self, layer: int, window: Window) -> Window:
        """Where a window of a layer lies in the array that holds it."""
        if not (self.cut and self.cut.corners):
            return window
        return window.moved(*self.cut.corners[layer])

    @classmethod
    def plain(
        cls, name: str, source: str, shape: tuple[int, ...], dtype: object, names: Sequence[str]
    ) -> Frame:
        """A frame of one layer, of which nothing more is known."""
        grid = Grid((int(shape[-2]), int(shape[-1])))
        layer = Layer(tuple(range(len(names))), grid, np.dtype(str(dtype)).name)
        return cls(name, source, tuple(names), (layer,))

    def nothing(self, layer: int, window: Window) -> np.ndarray:
        """What reading a frame with a fault gives."""
        return np.full((len(self.layers[layer].bands), *window.shape), np.nan, np.float32)

    def physical(self, layer: int, stored: np.ndarray) -> np.ndarray:
        """Stored values (bands, rows, columns) of a layer as float32 in the units of the run."""
        with np.errstate(over="ignore"):  # a double's fill value may be beyond any float32
            values, bands = stored.astype(np.float32), list(self.layers[layer].bands)
        if self.scales:
            values *= np.array(self.scales, np.float32)[bands, None, None]
        if self.offsets:
            values += np.array(self.offsets, np.float32)[bands, None, None]
        for plane, band in zip(values, bands if self.is_physical else (), strict=False):
            if self.units and (unit := self.units[band]) and unit.planck:
                plane[:] = unit.planck[1] / np.log1p(unit.planck[0] / np.maximum(plane, 1e-6))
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

    def blocks(self, size: int, parts: Parts | None = None) -> Iterator[Block]:
        """All the pixels, in windows whose edges lie on multiples of `size` or on the frame's.

        Frames come in order, each one whole before the next. Only georeferenced frames are given
        `parts`: nothing outside them is read, and the multiples count from each part's corner.
        """
