"""The kernel behind every separable filter: down the columns, then along the rows."""

from __future__ import annotations

import numpy as np
from numba import njit

from sr_dask.imaging.lanes import LANES, load, load_within, store

ROWS_TOGETHER = 4  # a row that is read back at once would wait for its own stores


@njit(cache=True, nogil=True, inline="always")
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@njit(cache=True, nogil=True)
def filter_rows(
    image: np.ndarray,
    taps: np.ndarray,
    out: np.ndarray,
    mirror: bool,
    add: bool,
    top: int,
    bottom: int,
) -> None:
    """Correlate along both axes with `taps`, and write or `add` those rows to `out`.

    The arrays are contiguous float32 (planes, rows, columns). Beyond its border the image is its
    `mirror` image, or else zero.
    """
    (planes, _, width), radius = image.shape, len(taps) // 2
    lines = np.zeros((ROWS_TOGETHER, width + 2 * (radius + LANES)), np.float32)
    sources, weights = np.empty(len(taps), np.intp), np.empty_like(taps)
    for plane in range(planes):
        for first in range(top, bottom, ROWS_TOGETHER):
            count = min(ROWS_TOGETHER, bottom - first)
            for n in range(count):
                for k in range(len(taps)):
                    y, height = first + n + k - radius, image.shape[1]
                    sources[k] = (plane * height + _mirrored(y, height)) * width
                    weights[k] = taps[k] if mirror or 0 <= y < height else 0
                _weigh(image, sources, weights, lines, n * lines.shape[1] + radius, width, False)
            for n in range(count):
                for k in range(radius if mirror else 0):
                    lines[n, radius - 1 - k] = lines[n, radius + _mirrored(-1 - k, width)]
                    lines[n, radius + width + k] = lines[n, radius + _mirrored(width + k, width)]
            for n in range(count):
                for k in range(len(taps)):
                    sources[k] = n * lines.shape[1] + k
                row = (plane * image.shape[1] + first + n) * width
                _weigh(lines, sources, taps, out, row, width, add)


@njit(cache=True, nogil=True, inline="always")
def _weigh(
    values: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    at: int,
    width: int,
    add: bool,
) -> None:
    """The weighted sum of the runs of `width` values that start at `sources`."""
    end, paired = at + width, width - width % (2 * LANES)
    for x in range(0, paired, 2 * LANES):  # two sums at once, as each must wait for its last term
        left = weights[0] * load(values, sources[0] + x)
        right = weights[0] * load(values, sources[0] + x + LANES)
        for k in range(1, len(weights)):
            left += weights[k] * load(values, sources[k] + x)
            right += weights[k] * load(values, sources[k] + x + LANES)
        if add:
            left, right = left + load(out, at + x), right + load(out, at + x + LANES)
        store(out, at + x, end, left)
        store(out, at + x + LANES, end, right)
    for x in range(paired, width, LANES):
        rest = load_within(out, at + x, at, end if add else at)
        for k in range(len(weights)):
            rest += weights[k] * load_within(values, sources[k] + x, sources[k], sources[k] + width)
        store(out, at + x, end, rest)
