"""Windows of our own Zarr arrays, read and written straight as chunks.

Zarr's indexing takes longer to arrange a small read or write than to carry it out, and a solve
makes several for each frame under each tile.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from sr_dask.geometry.grid import Window
from sr_dask.storage.location import Location, for_each

CHECKED = (BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec())  # for what is read often
COMPACT = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle", blocksize=1 << 18),)
CHECKSUM_BYTES = 4


def describe_array(**description: Any) -> dict[str, Any]:
    """The contents of the `zarr.json` that `zarr.create_array` would write."""
    files: dict[str, Any] = {}
    zarr.create_array(files, **description)
    return json.loads(files["zarr.json"].to_bytes())


def ensure_array(location: Location, **description: Any) -> None:
    """Make an empty array of `CHECKED` chunks, unless an interrupted run already has."""
    if not (location / "zarr.json").exists():
        metadata = describe_array(**description, compressors=CHECKED)
        (location / "zarr.json").write(json.dumps(metadata, indent=1).encode())


@dataclass(frozen=True)
class ChunkedArray:
    """A Zarr v3 array (..., y, x) of `CHECKED` or `COMPACT` chunks.

    An `index` picks along its first axes, where chunks must be one deep. Along any axes between
    those and y, one chunk must hold everything. A chunk that it lacks is read from its `base`.
    """

    location: Location
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype
    fill: float
    compressor: tuple[bytes, int, int, int]
    has_checksum: bool
    axes: tuple[str, ...] = ()
    base: Location | None = None

    @classmethod
    def at(cls, location: Location) -> ChunkedArray:
        return cls.described(location, json.loads((location / "zarr.json").read()))

    @classmethod
    def described(cls, location: Location, metadata: Mapping[str, Any]) -> ChunkedArray:
        codecs = {codec["name"]: codec.get("configuration") for codec in metadata["codecs"]}
        packing = codecs["blosc"]
        return cls(
            location,
            tuple(metadata["shape"]),
            tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
            np.dtype(metadata["data_type"]).newbyteorder("<"),
            float(metadata["fill_value"]),
            (packing["cname"].encode(), packing["clevel"], blosc.SHUFFLE, packing["blocksize"]),
            "crc32c" in codecs,
            tuple(metadata.get("dimension_names") or ()),
        )

    def read(self, index: Sequence[int], window: Window) -> np.ndarray:
        """Raises `ValueError` or `RuntimeError` if a chunk is damaged."""
        shape = self.chunk[len(index) :]
        out = np.empty((*shape[:-2], *window.shape), self.dtype)

        def fetch(key: str, whole: Window) -> None:
            part = whole & window
            part.within(window).take(out)[:] = part.within(whole).take(self._load(key, shape))

        self._for_chunks(fetch, index, window)
        return out

    def write(self, index: Sequence[int], window: Window, values: np.ndarray) -> None:
        """Replace every chunk that `window` touches. Beyond it they hold the fill value."""

        def put(key: str, whole: Window) -> None:
            part, place = whole & window, self.location / key
            own = part.within(window).take(values)
            is_fill = (np.isnan(own) if np.isnan(self.fill) else own == self.fill).all()
            if is_fill and not (self.base and (self.base / key).exists()):
                return  # as in Zarr, a missing chunk is all fill
            chunk = np.full(self.chunk[len(index) :], self.fill, self.dtype)
            part.within(whole).take(chunk)[:] = own
            packed = blosc.compress(chunk, *self.compressor)
            place.write(packed + _checksum(packed) if self.has_checksum else packed)

        self._for_chunks(put, index, window)

    def _for_chunks(
        self, action: Callable[[str, Window], None], index: Sequence[int], window: Window
    ) -> None:
        *between, height, width = self.chunk[len(index) :]

        def visit(corner: tuple[int, int]) -> None:
            y, x = corner
            key = "/".join(map(str, ("c", *index, *[0] * len(between), y // height, x // width)))
            action(key, Window(x, y, x + width, y + height))

        rows = range(window.y0 // height * height, window.y1, height)
        columns = range(window.x0 // width * width, window.x1, width)
        for_each(visit, list(product(rows, columns)), is_local=self.location.is_local)

    def _load(self, key: str, shape: tuple[int, ...]) -> np.ndarray:
        place = self.location / key
        try:
            packed = place.read()
        except FileNotFoundError:
            if self.base:
                return replace(self, location=self.base, base=None)._load(key, shape)
            return np.full(shape, self.fill, self.dtype)
        if self.has_checksum:
            packed, checksum = packed[:-CHECKSUM_BYTES], packed[-CHECKSUM_BYTES:]
            if not packed or checksum != _checksum(packed):
                raise ValueError(f"{place} fails its checksum")
        return np.frombuffer(blosc.decompress(packed), self.dtype).reshape(shape)


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(CHECKSUM_BYTES, "little")
