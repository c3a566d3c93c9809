"""How well the views agree at each height: a plane sweep over a block of cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from sr_dask.geometry.camera import Camera
from sr_dask.geometry.grid import Window
from sr_dask.imaging.filters import band_pass, local_mean, smooth

BAND_PX = (0.5, 2.5)  # the band compared: above it lies aliasing, below it the lighting
CONTRAST_PX = 3.0
LEAST_CONTRAST = 0.5  # noise sigmas. Fainter texture is not raised to unit contrast
TEXTURE_REACH_PX = 16
QUIET = 0.3  # of a view's usual energy: it keeps a window with none from correlating by chance
MARGIN = 4  # cells around a block that its windows reach


@dataclass(frozen=True)
class Texture:
    """A view's detail, NaN where masked. A frame's pixel is `(origin + own pixel) * reduction`."""

    camera: Camera
    detail: np.ndarray
    origin: np.ndarray
    reduction: int


def detail_of(grey: np.ndarray, noise: float, coarser: float = 1.0) -> np.ndarray:
    """At unit local contrast, for cells that are `coarser` times the size of these pixels."""
    valid, scale = np.isfinite(grey), max(coarser, 1)
    detail = band_pass(grey, BAND_PX[0] * scale, BAND_PX[1] * scale)
    energy = local_mean(detail**2, valid.astype(np.float32), CONTRAST_PX * scale)
    unit = detail / np.sqrt(energy + np.float32((LEAST_CONTRAST * noise) ** 2 + 1e-30))
    return np.where(valid, unit, np.float32("nan"))


def sweep(
    textures: Sequence[Texture], block: Window, zoom: float, heights: np.ndarray
) -> np.ndarray:
    """The views' mean pairwise correlation (rows, columns, heights) around each cell of `block`.

    It is NaN where fewer than two views see the place. `zoom` is the cells to a canvas pixel.
    """
    wide = block.padded(MARGIN)
    corners = np.empty((len(heights), 4, 3))
    corners[..., :2], corners[..., 2] = wide.outline(1) / zoom, heights[:, None]
    sums = np.zeros((3, len(heights), *wide.shape), np.float32)
    for texture in textures:
        xy = texture.camera.project(corners) / texture.reduction - texture.origin
        _add_view(texture.detail, xy.astype(np.float32), sums)
    total, squares, count = sums
    paired = count > 1
    # Few views give few pairs, and need a wider window for as many products.
    sigma = float(np.clip(2.4 * max(count.max(), 2) ** -0.5, 1.0, MARGIN / 2.5))
    products, energy = smooth(
        np.stack([(total**2 - squares) / np.maximum(count - 1, 1), squares + QUIET * count])
        / np.maximum(count, 1),
        sigma,
    )
    correlation = np.where(paired, (1 + QUIET) * products / (energy + 1e-6), np.float32("nan"))
    return np.moveaxis(block.within(wide).take(correlation), 0, -1)


@njit(cache=True, nogil=True, fastmath={"contract"})
def _add_view(image: np.ndarray, corners: np.ndarray, sums: np.ndarray) -> None:
    """Over a block, a view's map is bilinear between the corners, which go round clockwise."""
    (height, width), (_, planes, rows, columns) = image.shape, sums.shape
    flat, half, one = image.reshape(-1), np.float32(0.5), np.float32(1)
    corner, u, v = np.empty(columns, np.int32), *np.empty((2, columns), np.float32)
    right, bottom, values = np.float32(width - 1), np.float32(height - 1), np.empty_like(u)
    for n in range(planes if min(height, width) > 1 else 0):
        for i in range(rows):
            down = np.float32((i + 0.5) / rows)
            x0 = corners[n, 0, 0] + down * (corners[n, 3, 0] - corners[n, 0, 0])
            y0 = corners[n, 0, 1] + down * (corners[n, 3, 1] - corners[n, 0, 1])
            x1 = corners[n, 1, 0] + down * (corners[n, 2, 0] - corners[n, 1, 0])
            y1 = corners[n, 1, 1] + down * (corners[n, 2, 1] - corners[n, 1, 1])
            dx, dy = (x1 - x0) / np.float32(columns), (y1 - y0) / np.float32(columns)
            for j in range(columns):
                along = np.float32(j) + half
                x, y = x0 - half + along * dx, y0 - half + along * dy
                is_inside = (x >= 0) & (x < right) & (y >= 0) & (y < bottom)
                x, y = (x if is_inside else half), (y if is_inside else half)
                corner[j] = np.int32(y) * np.int32(width) + np.int32(x)
                u[j], v[j] = (x - np.floor(x) if is_inside else np.float32(np.nan)), y - np.floor(y)
            for j in range(columns):
                at, below = np.uint32(corner[j]), np.uint32(corner[j] + width)
                upper = flat[at] + u[j] * (flat[at + np.uint32(1)] - flat[at])
                lower = flat[below] + u[j] * (flat[below + np.uint32(1)] - flat[below])
                values[j] = upper + v[j] * (lower - upper)
            total, squares, count = sums[0, n, i], sums[1, n, i], sums[2, n, i]
            for j in range(columns):
                is_seen = values[j] == values[j]
                value = values[j] if is_seen else np.float32(0)
                total[j] += value
                squares[j] += value * value
                count[j] += one if is_seen else np.float32(0)
