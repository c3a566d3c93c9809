"""Reading an image at arbitrary positions, and the adjoint of that.

`xy` is (2, rows, columns), in the image's pixels. The quadratic B-spline adds a variance of
1/4 px² at every phase, so its blur can be taken out of the camera's (see `imaging.blur`).
"""

from __future__ import annotations

import cv2
import numpy as np
from numba import njit

HALF, ONE = np.float32(0.5), np.float32(1)
RIM_PX = 3  # that bicubic weights reach beyond an image, from positions up to 2 px outside it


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


def interpolate(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Bicubic (Catmull-Rom) values of `image` (bands, rows, columns), its border repeated."""
    room = (RIM_PX,) * 4
    return _interpolate(
        np.array([cv2.copyMakeBorder(p, *room, cv2.BORDER_REPLICATE) for p in image]), xy
    )


@njit(cache=True, nogil=True, fastmath={"contract"})
def _interpolate(padded: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """A row's weights are found first, in a loop that runs in vectors and serves all bands."""
    (bands, height, width), columns = padded.shape, xy.shape[2]
    out = np.empty((bands, xy.shape[1], columns), np.float32)
    u, v = np.empty((4, columns), np.float32), np.empty((4, columns), np.float32)
    corner, line = np.empty(columns, np.uint32), np.uint64(width)
    for row in range(xy.shape[1]):
        _cubic_weights(xy[0, row], width, u, corner, 1, 0)
        _cubic_weights(xy[1, row], height, v, corner, width, 1)
        for b in range(bands):
            flat = padded[b].ravel()
            for n in range(columns):
                total, at = np.float32(0), np.uint64(corner[n])
                for k in range(4):
                    left = u[0, n] * flat[at] + u[1, n] * flat[at + np.uint64(1)]
                    right = u[2, n] * flat[at + np.uint64(2)] + u[3, n] * flat[at + np.uint64(3)]
                    total += v[k, n] * (left + right)
                    at += line
                out[b, row, n] = total
    return out


@njit(cache=True, nogil=True, fastmath={"contract"})
def _cubic_weights(
    along: np.ndarray, size: int, weights: np.ndarray, corner: np.ndarray, stride: int, keep: int
) -> None:
    """Along one axis: the weights of four pixels, and the first one's share of the flat index."""
    low, high = np.float32(-2), np.float32(size - 2 * RIM_PX + 1)
    for n in range(len(along)):
        x = along[n] - HALF
        is_near = (low < x) & (x < high)
        x, scale = (x if is_near else low), np.float32(is_near)
        whole = np.floor(x)
        w0, w1, w2, w3 = _cubic(x - whole)
        weights[0, n], weights[1, n] = scale * w0, scale * w1
        weights[2, n], weights[3, n] = scale * w2, scale * w3
        corner[n] = keep * corner[n] + stride * (np.int32(whole) + RIM_PX - 1)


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
