"""Many frames fused into one symmetric 5x5 stencil a pixel: the matrix `sum(S.T @ W @ S)`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numba import njit

from sr_dask.geometry.grid import Shape
from sr_dask.imaging.sampling import spline_weights
from sr_dask.imaging.sweep import Step

OFFSETS = np.array([(i, j) for i in range(3) for j in range(-2, 3) if (i, j) >= (0, 0)])
"""(rows, columns) from a pixel to the neighbours whose entries it holds. The rest is symmetry."""

FRAMES_TOGETHER, ROWS_TOGETHER = 8, 12
RUN_PX = 1024  # of the output are finished at a time, so that they stay in the first-level cache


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
        """`apply`, for a sweep. Both arrays are contiguous."""
        width = image.shape[2]
        entries, image, out = (a.reshape(len(a), -1) for a in (self.entries, image, out))
        strides = self.offsets @ np.array([width, 1])
        return [Step(partial(_apply, entries, image, out, strides, width), lead)]

    def row_sums(self) -> np.ndarray:
        """Each row's sum of magnitudes, which as a diagonal matrix bounds this one from above."""
        ones = np.ones((1, *self.entries.shape[1:]), np.float32)
        return Stencil(np.abs(self.entries), self.offsets).apply(ones)[0]


class StencilBuilder:
    """Adds up weighted sample positions. Its memory does not depend on how many there are."""

    def __init__(self, shape: Shape) -> None:
        # A sample touches all entries of a few pixels, so they lie side by side until the end.
        self._entries = np.zeros((*shape, len(OFFSETS)), np.float32)
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, xy: np.ndarray, weight: np.ndarray) -> None:
        self._waiting.append((xy, weight))
        if len(self._waiting) == FRAMES_TOGETHER:
            self._flush()

    def build(self) -> Stencil:
        self._flush()
        return Stencil(_planar(self._entries), OFFSETS)

    def _flush(self) -> None:
        """Frames that face the same way touch the same entries, while those are in the cache."""
        for top in range(0, max((len(w) for _, w in self._waiting), default=0), ROWS_TOGETHER):
            for xy, weight in self._waiting:
                _accumulate(xy, weight, top, min(top + ROWS_TOGETHER, len(weight)), self._entries)
        self._waiting.clear()


@njit(cache=True, nogil=True, fastmath={"contract"})
def _accumulate(
    xy: np.ndarray, weight: np.ndarray, first: int, end: int, entries: np.ndarray
) -> None:
    height, width, _ = entries.shape
    flat, line = entries.reshape(-1), np.uint64(13 * width)
    for row in range(np.uint64(first), np.uint64(max(end, first))):
        for column in range(xy.shape[2]):
            x, y, w = xy[0, row, column], xy[1, row, column], weight[row, column]
            if w == 0 or not (1 <= x < width - 1 and 1 <= y < height - 1):
                continue
            u = spline_weights(x - np.float32(int(x)))
            v0, v1, v2 = spline_weights(y - np.float32(int(y)))
            top = np.uint64(((int(y) - 1) * width + int(x) - 1) * 13)
            _within_row(flat, top, u, w * v0 * v0)
            _between_rows(flat, top + np.uint64(5), u, w * v0 * v1)
            _between_rows(flat, top + np.uint64(10), u, w * v0 * v2)
            _within_row(flat, top + line, u, w * v1 * v1)
            _between_rows(flat, top + line + np.uint64(5), u, w * v1 * v2)
            _within_row(flat, top + line + line, u, w * v2 * v2)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _within_row(flat: np.ndarray, at: np.uint64, u: tuple, factor: np.float32) -> None:
    for left in range(3):
        for right in range(left, 3):
            flat[at + np.uint64(12 * left + right)] += factor * (u[left] * u[right])


@njit(cache=True, nogil=True, fastmath={"contract"})
def _between_rows(flat: np.ndarray, at: np.uint64, u: tuple, factor: np.float32) -> None:
    for upper in range(3):
        for lower in range(3):
            flat[at + np.uint64(12 * upper + lower)] += factor * (u[upper] * u[lower])


@njit(cache=True, nogil=True)
def _planar(entries: np.ndarray) -> np.ndarray:
    height, width, count = entries.shape
    out = np.empty((count, height, width), np.float32)
    for y in range(height):
        for k in range(count):
            for x in range(width):
                out[k, y, x] = entries[y, x, k]
    return out


@njit(cache=True, nogil=True, fastmath={"contract"})
def _apply(
    entries: np.ndarray,
    image: np.ndarray,
    out: np.ndarray,
    strides: np.ndarray,
    width: int,
    top: int,
    bottom: int,
) -> None:
    size = image.shape[1]
    for start in range(top * width, bottom * width, RUN_PX):
        stop = min(start + RUN_PX, bottom * width)
        for b in range(len(image)):
            for n in range(np.uint64(start), np.uint64(stop)):
                out[b, n] = entries[0, n] * image[b, n]
            for k in range(1, len(strides)):
                reach, step = strides[k], np.uint64(strides[k])
                if reach <= start and stop + reach <= size:
                    for n in range(np.uint64(start), np.uint64(stop)):
                        ahead = entries[k, n] * image[b, n + step]
                        out[b, n] += ahead + entries[k, n - step] * image[b, n - step]
                    continue
                for n in range(np.uint64(start), np.uint64(max(min(stop, size - reach), 0))):
                    out[b, n] += entries[k, n] * image[b, n + step]
                for n in range(np.uint64(max(start, reach)), np.uint64(stop)):
                    out[b, n] += entries[k, n - step] * image[b, n - step]
