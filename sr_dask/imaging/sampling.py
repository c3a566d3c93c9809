"""Reading an image at arbitrary positions, and the adjoint of that.

`xy` is (2, rows, columns), in the image's pixels. The quadratic B-spline adds a variance of
1/4 px² at every phase, so its blur can be taken out of the camera's (see `imaging.blur`).
"""

from __future__ import annotations

import numpy as np
from numba import njit

HALF, ONE = np.float32(0.5), np.float32(1)


@njit(cache=True, nogil=True, inline="always")
def spline_weights(offset: np.float32) -> tuple[np.float32, np.float32, np.float32]:
    """Weights of three pixels for a position `offset` (0 to 1) into the middle one."""
    before, after = HALF * (ONE - offset) ** 2, HALF * offset * offset
    return before, ONE - before - after, after


@njit(cache=True, nogil=True, inline="always")
def _cubic(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Catmull-Rom weights of four pixels for a position `t` past the centre of the second."""
    first, last = -HALF * t * (ONE - t) ** 2, -HALF * t * t * (ONE - t)
    third = t + first - last - last
    return first, ONE - first - third - last, third, last


def inside(xy: np.ndarray, shape: tuple[int, ...], margin: float) -> np.ndarray:
    """Which positions lie at least `margin` within an image."""
    x, y = xy
    return (x >= margin) & (x < shape[-1] - margin) & (y >= margin) & (y < shape[-2] - margin)


@njit(cache=True, nogil=True, fastmath={"contract"})
def sample(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """B-spline samples of `image` (bands, rows, columns); 0 within one pixel of its border."""
    bands, height, width = image.shape
    out = np.zeros((bands, xy.shape[1], xy.shape[2]), np.float32)
    for b in range(bands):
        flat = image[b].ravel()
        for row in range(xy.shape[1]):
            for column in range(xy.shape[2]):
                x, y = xy[0, row, column], xy[1, row, column]
                if not (1 <= x < width - 1 and 1 <= y < height - 1):
                    continue
                u0, u1, u2 = spline_weights(x - np.float32(int(x)))
                v = spline_weights(y - np.float32(int(y)))
                total = np.float32(0)
                for i in range(3):
                    at = np.uint64((int(y) + i - 1) * width + int(x) - 1)
                    left, middle, right = flat[at], flat[at + np.uint64(1)], flat[at + np.uint64(2)]
                    total += v[i] * (u0 * left + u1 * middle + u2 * right)
                out[b, row, column] = total
    return out


@njit(cache=True, nogil=True, fastmath={"contract"})
def spread(values: np.ndarray, xy: np.ndarray, image: np.ndarray) -> None:
    """Add the adjoint of `sample`, applied to `values`, to the contiguous `image`."""
    bands, height, width = image.shape
    for b in range(bands):
        flat = image[b].reshape(-1)
        for row in range(xy.shape[1]):
            for column in range(xy.shape[2]):
                x, y, value = xy[0, row, column], xy[1, row, column], values[b, row, column]
                if value == 0 or not (1 <= x < width - 1 and 1 <= y < height - 1):
                    continue
                u = spline_weights(x - np.float32(int(x)))
                v = spline_weights(y - np.float32(int(y)))
                for i in range(3):
                    at = np.uint64((int(y) + i - 1) * width + int(x) - 1)
                    for j in range(3):
                        flat[at + np.uint64(j)] += value * v[i] * u[j]


@njit(cache=True, nogil=True)
def deposit(weight: np.ndarray, xy: np.ndarray, sums: np.ndarray) -> None:
    """Add each weight and its square to the two planes of `sums`, in the pixel that holds it."""
    for row in range(xy.shape[1]):
        for column in range(xy.shape[2]):
            x, y, value = xy[0, row, column], xy[1, row, column], weight[row, column]
            if 0 <= x < sums.shape[2] and 0 <= y < sums.shape[1]:
                sums[0, np.uint64(y), np.uint64(x)] += value
                sums[1, np.uint64(y), np.uint64(x)] += value * value


@njit(cache=True, nogil=True, fastmath={"contract"})
def interpolate(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Bicubic (Catmull-Rom) values of `image` (bands, rows, columns), its border repeated."""
    bands, height, width = image.shape
    out = np.zeros((bands, xy.shape[1], xy.shape[2]), np.float32)
    for row in range(xy.shape[1]):
        for column in range(xy.shape[2]):
            x, y = xy[0, row, column] - HALF, xy[1, row, column] - HALF
            if not (-2 < x < width + 1 and -2 < y < height + 1):
                continue
            j, i = int(np.floor(x)), int(np.floor(y))
            u0, u1, u2, u3 = _cubic(x - np.float32(j))
            v = _cubic(y - np.float32(i))
            j0, j1 = _clamp(j - 1, width), _clamp(j, width)
            j2, j3 = _clamp(j + 1, width), _clamp(j + 2, width)
            for b in range(bands):
                total = np.float32(0)
                for k in range(4):
                    at = _clamp(i + k - 1, height)
                    near = u1 * image[b, at, j1] + u2 * image[b, at, j2]
                    total += v[k] * (near + u0 * image[b, at, j0] + u3 * image[b, at, j3])
                out[b, row, column] = total
    return out


@njit(cache=True, nogil=True, inline="always")
def _clamp(index: int, size: int) -> np.uint64:
    return np.uint64(min(max(index, 0), size - 1))


@njit(cache=True, nogil=True)
def look_up(mask: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The value of the boolean `mask` in the pixel that holds each position; False outside."""
    out = np.zeros(xy.shape[1:], np.bool_)
    # At scale 1.5, positions fall exactly on pixel edges. Rounding must not choose the side.
    nudge = np.float32(1e-3)
    for row in range(xy.shape[1]):
        for column in range(xy.shape[2]):
            x, y = xy[0, row, column] + nudge, xy[1, row, column] + nudge
            if 0 <= x < mask.shape[1] and 0 <= y < mask.shape[0]:
                out[row, column] = mask[np.uint64(y), np.uint64(x)]
    return out
