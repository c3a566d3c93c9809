"""A sparse symmetric matrix on images, as a few weights at each pixel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numba import njit

from sr_dask.imaging.lanes import LANES, load, load_within, store, zero
from sr_dask.imaging.sweep import Step


@dataclass(frozen=True)
class Stencil:
    """A symmetric matrix on images: `entries[k, y, x]` joins (y, x) to (y, x) + `offsets[k]`.

    The first offset is (0, 0), and the others point forward in memory. Entries that reach outside
    the image must be zero.
    """

    entries: np.ndarray
    offsets: np.ndarray

    @property
    def reach(self) -> int:
        return int(self.offsets[:, 0].max())

    def apply(self, image: np.ndarray) -> np.ndarray:
        """The product with each plane of `image` (bands, rows, columns)."""
        out = np.empty(image.shape, image.dtype)
        self.steps(np.ascontiguousarray(image), out)[0].run(0, image.shape[1])
        return out

    def steps(self, image: np.ndarray, out: np.ndarray, lead: int = 0) -> list[Step]:
        """`apply`, for a sweep. Both arrays are contiguous.

        Rows of `image` that are still to come must be finite: zero entries wrap around onto them.
        """
        strides = self.offsets @ np.array([image.shape[2], 1])
        return [Step(partial(_apply, self.entries, image, out, strides), lead)]

    def row_sums(self) -> np.ndarray:
        """Each row's sum of magnitudes, which as a diagonal matrix bounds this one from above."""
        ones = np.ones((1, *self.entries.shape[1:]), np.float32)
        return Stencil(np.abs(self.entries), self.offsets).apply(ones)[0]


@njit(cache=True, nogil=True)
def _apply(
    entries: np.ndarray, image: np.ndarray, out: np.ndarray, strides: np.ndarray, top: int, end: int
) -> None:
    """`strides` are the offsets in flat indices. Only near the image's ends can they leave it."""
    (bands, height, width), reach = image.shape, strides.max()
    size, stop = height * width, end * width
    for n in range(top * width, stop, LANES):
        for plane in range(0, bands * size, size):
            at, last, behind = plane + n, plane + size, zero()
            if reach <= n <= size - reach - LANES:
                ahead = load(entries, n) * load(image, at)
                for k in range(1, len(strides)):
                    own, step = k * size + n, strides[k]
                    ahead += load(entries, own) * load(image, at + step)
                    behind += load(entries, own - step) * load(image, at - step)
            else:
                ahead = load_within(entries, n, 0, size) * load_within(image, at, plane, last)
                for k in range(1, len(strides)):
                    own, step = k * size + n, strides[k]
                    forward = load_within(entries, own, 0, entries.size)
                    backward = load_within(entries, own - step, 0, entries.size)
                    ahead += forward * load_within(image, at + step, plane, last)
                    behind += backward * load_within(image, at - step, plane, last)
            store(out, at, plane + stop, ahead + behind)
