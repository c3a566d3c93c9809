"""Windows of a stack's arrays, decoded straight from their chunks.

Zarr's own indexing takes longer to arrange a small read than to decode it, and a solve makes one
for each frame under each tile.
"""

from __future__ import annotations

import json
from dataclasses import dataclass

import google_crc32c
import numpy as np
from numcodecs import blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from sr_dask.geometry.grid import Window
from sr_dask.storage import Location

CODECS = (BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec())
CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class ChunkReader:
    """An array (frame, ..., y, x) with `CODECS`, whose chunks hold all bands of one frame."""

    location: Location
    chunk: tuple[int, ...]
    dtype: np.dtype
    fill: float

    @classmethod
    def at(cls, location: Location) -> ChunkReader:
        about = json.loads((location / "zarr.json").read())
        chunk = tuple(about["chunk_grid"]["configuration"]["chunk_shape"][1:])
        dtype = np.dtype(about["data_type"]).newbyteorder("<")
        return cls(location, chunk, dtype, about["fill_value"])

    def read(self, index: int, window: Window) -> np.ndarray:
        """Raises `ValueError` or `RuntimeError` if a chunk is damaged."""
        *bands, height, width = self.chunk
        out = np.empty((*bands, *window.shape), self.dtype)
        for y in range(window.y0 // height * height, window.y1, height):
            for x in range(window.x0 // width * width, window.x1, width):
                whole = Window(x, y, x + width, y + height)
                key = "/".join(map(str, ("c", index, *[0] * len(bands), y // height, x // width)))
                part = whole & window
                part.within(window).take(out)[:] = part.within(whole).take(self._decoded(key))
        return out

    def _decoded(self, key: str) -> np.ndarray:
        try:
            data = (self.location / key).read()
        except FileNotFoundError:  # Zarr does not write a chunk that is all fill
            return np.full(self.chunk, self.fill, self.dtype)
        packed, checksum = data[:-CHECKSUM_BYTES], data[-CHECKSUM_BYTES:]
        if not packed or google_crc32c.value(packed) != int.from_bytes(checksum, "little"):
            raise ValueError(f"{key} fails its checksum")
        return np.frombuffer(blosc.decompress(packed), self.dtype).reshape(self.chunk)
