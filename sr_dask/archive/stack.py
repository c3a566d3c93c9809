"""The frame stack: every frame on its own pixel grid, in chunked Zarr.

Each layer has `pixels<n>` (frame, band, y, x) and `valid<n>` (frame, y, x), as large as the
largest frame. A smaller frame lies in the corner, and chunks beyond it are never written.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from sr_dask.archive.frames import Frame, Source
from sr_dask.errors import InputError
from sr_dask.geometry.grid import Window
from sr_dask.stamps import Stamp, read_stamp, write_stamp
from sr_dask.storage import Location

CHUNK_PX = 512
BLOCK_PX = 4 * CHUNK_PX  # read from a source at a time


class Pixels(Protocol):
    """Where the frames' pixels lie. It is small and picklable, so it can travel with a task."""

    def read(self, index: int, frame: Frame, layer: int, window: Window) -> np.ndarray:
        """A window as float32 (bands, rows, columns) in physical units, NaN where unusable."""


@dataclass(frozen=True)
class StoredPixels:
    """The pixels of a stack that `copy_source` wrote."""

    location: Location

    @cached_property
    def _open(self) -> dict[str, zarr.Array]:
        return {}

    def _array(self, name: str) -> zarr.Array:
        if name not in self._open:
            self._open[name] = (self.location / name).array()
        return self._open[name]

    def read(self, index: int, frame: Frame, layer: int, window: Window) -> np.ndarray:
        rows, columns = window.slices
        values = frame.physical(
            layer, np.asarray(self._array(f"pixels{layer}")[index, :, rows, columns])
        )
        valid = np.asarray(self._array(f"valid{layer}")[index, rows, columns])
        return values if valid.all() else np.where(valid, values, np.float32("nan"))


@dataclass(frozen=True)
class Stack:
    """The frames of a run, in input order. `notes` tells what the readers had to decide."""

    frames: tuple[Frame, ...]
    pixels: Pixels
    fingerprint: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Copied:
    """What copying one source found."""

    usable_pixels: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Manifest:
    frames: tuple[Frame, ...]
    notes: tuple[str, ...]


def check_alike(frames: Sequence[Frame]) -> None:
    """Refuse frames that cannot be fused with the first."""
    first = frames[0]
    for frame in frames:
        mine, theirs = len(frame.band_names), len(first.band_names)
        if mine != theirs:
            raise InputError(
                f"{frame.source} has {mine} band{'s' * (mine != 1)} but {first.source} has "
                f"{theirs}. Give frames with the same bands."
            )
        if [layer.bands for layer in frame.layers] != [layer.bands for layer in first.layers]:
            raise InputError(
                f"{frame.source} and {first.source} differ in which bands share a resolution. "
                "Give frames of one kind."
            )
        if (frame.stated is None) != (first.stated is None):
            placed, loose = (frame, first) if frame.stated else (first, frame)
            raise InputError(
                f"{placed.source} is georeferenced but {loose.source} is not. "
                "Give frames of one kind."
            )


def create_stack(location: Location, frames: Sequence[Frame], fingerprint: str) -> None:
    """Make the empty arrays, unless an interrupted run already has."""
    stamp = read_stamp(location)
    if stamp is None:
        write_stamp(location, Stamp("stack", fingerprints={"ingest": fingerprint}))
    for n, layers in enumerate(zip(*(frame.layers for frame in frames), strict=True)):
        shape = tuple(int(side) for side in np.max([layer.grid.shape for layer in layers], axis=0))
        chunk, bands = tuple(min(side, CHUNK_PX) for side in shape), len(layers[0].bands)
        dtype = np.result_type(*{layer.dtype for layer in layers})
        for name, inner, kind, fill in (("pixels", (bands,), dtype, 0), ("valid", (), bool, True)):
            if not (location / f"{name}{n}/zarr.json").exists():
                zarr.create_array(
                    (location / f"{name}{n}").url,
                    shape=(len(frames), *inner, *shape),
                    chunks=(1, *inner, *chunk),
                    dtype=kind,
                    fill_value=fill,
                    compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
                    dimension_names=("frame", *[f"band{n}"] * len(inner), f"y{n}", f"x{n}"),
                )


def copy_source(location: Location, source: Source, first_frame: int) -> Copied:
    """Write a source's frames into the stack, from index `first_frame` on."""
    usable, notes = 0, set()
    for block in source.blocks(BLOCK_PX):
        index, (rows, columns) = first_frame + block.frame, block.window.slices
        pixels = (location / f"pixels{block.layer}").array(writable=True)
        pixels[index, :, rows, columns] = block.values
        if not block.valid.all():
            (location / f"valid{block.layer}").array(writable=True)[index, rows, columns] = (
                block.valid
            )
        usable += int(block.valid.sum())
        notes.add(block.note)
    return Copied(usable, tuple(sorted(notes - {""})))


def seal_stack(location: Location, frames: Sequence[Frame], notes: Sequence[str]) -> None:
    """Mark the stack as whole, once every source is copied."""
    stamp = read_stamp(location)
    assert stamp is not None
    (location / "frames.json").save(_Manifest(tuple(frames), tuple(notes)))
    write_stamp(location, Stamp("stack", True, stamp.fingerprints))


def replace_stack(location: Location, draft: Location) -> None:
    """Put the whole stack `draft` in the place of the one at `location`."""
    write_stamp(location, Stamp("stack", fingerprints={"ingest": ""}))
    for name in location.children():
        if re.fullmatch(r"(pixels|valid)\d+|copied|frames\.json", name):
            (location / name).remove()
    for name in sorted(draft.children(), key=lambda name: name == "zarr.json"):
        (draft / name).move(location / name)
    draft.remove()


def open_stack(location: Location) -> Stack:
    stamp = read_stamp(location)
    if stamp is None or stamp.kind != "stack":
        raise InputError(f"{location} is no frame stack. Make one with sr-dask ingest.")
    if not stamp.complete:
        raise InputError(f"The stack {location} is unfinished. Run the same sr-dask ingest again.")
    manifest = (location / "frames.json").load(_Manifest)
    return Stack(
        manifest.frames, StoredPixels(location), stamp.fingerprints["ingest"], manifest.notes
    )
