"""Many frames fused into one symmetric 5x5 stencil a pixel: the matrix `sum(S.T @ W @ S)`.

Each entry is a polynomial of degree 4 in a sample's position within its pixel. So the pass over
the frames only adds up 25 moments a pixel, which lie side by side in memory, and the stencil is
made from them once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.polynomial import polynomial

from sr_dask.geometry.grid import Shape

OFFSETS = np.array([(i, j) for i in range(3) for j in range(-2, 3) if (i, j) >= (0, 0)])
"""(rows, columns) from a pixel to the neighbours whose entries it holds. The rest is symmetry."""

_SPLINES = ([1 / 8, -1 / 2, 1 / 2], [3 / 4, 0, -1], [1 / 8, 1 / 2, 1 / 2])
_PRODUCTS = np.array([[polynomial.polymul(a, b) for b in _SPLINES] for a in _SPLINES], np.float32)


@dataclass(frozen=True)
class Stencil:
    """A symmetric matrix on images: `entries[k, y, x]` joins (y, x) to (y, x) + `offsets[k]`.

    The first offset is (0, 0), and none points upward. Entries that reach outside are ignored.
    """

    entries: np.ndarray
    offsets: np.ndarray

    def apply(self, image: np.ndarray) -> np.ndarray:
        """The product with each plane of `image` (bands, rows, columns)."""
        return _apply(self.entries, self.offsets, image)

    def row_sums(self) -> np.ndarray:
        """Each row's sum of magnitudes, which as a diagonal matrix bounds this one from above."""
        ones = np.ones((1, *self.entries.shape[1:]), np.float32)
        return _apply(np.abs(self.entries), self.offsets, ones)[0]


class StencilBuilder:
    """Adds up weighted sample positions. Its memory does not depend on how many there are."""

    def __init__(self, shape: Shape) -> None:
        self._moments = np.zeros((*shape, 25), np.float32)

    def add(self, xy: np.ndarray, weight: np.ndarray) -> None:
        _add_moments(xy, weight, self._moments)

    def build(self) -> Stencil:
        return Stencil(_entries(self._moments, _PRODUCTS), OFFSETS)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_moments(xy: np.ndarray, weight: np.ndarray, moments: np.ndarray) -> None:
    height, width, _ = moments.shape
    flat, half = moments.reshape(-1), np.float32(0.5)
    for row in range(xy.shape[1]):
        for column in range(xy.shape[2]):
            x, y, term = xy[0, row, column], xy[1, row, column], weight[row, column]
            if term == 0 or not (1 <= x < width - 1 and 1 <= y < height - 1):
                continue
            u, v = x - np.float32(int(x)) - half, y - np.float32(int(y)) - half
            powers = (np.float32(1), u, u * u, u * u * u, u * u * u * u)
            at = np.uint64((int(y) * width + int(x)) * 25)
            for i in range(5):
                for j in range(5):
                    flat[at + np.uint64(5 * i + j)] += term * powers[j]
                term *= v


@njit(cache=True, nogil=True, fastmath={"contract"})
def _entries(moments: np.ndarray, products: np.ndarray) -> np.ndarray:
    height, width, _ = moments.shape
    entries = np.zeros((13, height, width), np.float32)
    line = np.empty((5, 5, width - 2), np.float32)
    across = np.empty((5, width - 2), np.float32)
    for y in range(1, height - 1):
        for x in range(width - 2):
            for k in range(25):
                line[k // 5, k % 5, x] = moments[y, x + 1, k]
        for top in range(3):
            for bottom in range(top, 3):
                across[:] = 0
                for k in range(5):
                    _add_combination(line[:, k], products[top, bottom], across[k])
                for left in range(3):
                    for right in range(left if top == bottom else 0, 3):
                        k = 5 * (bottom - top) + right - left
                        target = entries[k, y + top - 1, left : left + width - 2]
                        _add_combination(across, products[left, right], target)
    return entries


@njit(cache=True, nogil=True, inline="always")
def _add_combination(rows: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d, e = rows[0], rows[1], rows[2], rows[3], rows[4]
    p, q, r, s, t = factors[0], factors[1], factors[2], factors[3], factors[4]
    for x in range(len(out)):
        out[x] += p * a[x] + q * b[x] + r * c[x] + s * d[x] + t * e[x]


@njit(cache=True, nogil=True, inline="always")
def _add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(out)):
        out[x] += a[x] * b[x]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _apply(entries: np.ndarray, offsets: np.ndarray, image: np.ndarray) -> np.ndarray:
    bands, height, width = image.shape
    out = np.zeros_like(image)
    for y in range(height):
        for b in range(bands):
            _add_product(entries[0, y], image[b, y], out[b, y])
            for k in range(1, len(offsets)):
                below, dx = y + offsets[k, 0], offsets[k, 1]
                if below < height:
                    x0, x1 = max(-dx, 0), min(width - dx, width)
                    link = entries[k, y, x0:x1]
                    _add_product(link, image[b, below, x0 + dx : x1 + dx], out[b, y, x0:x1])
                    _add_product(link, image[b, y, x0:x1], out[b, below, x0 + dx : x1 + dx])
    return out
