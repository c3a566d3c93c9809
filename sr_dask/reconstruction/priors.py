"""What images of the ground look like, as a quadratic penalty fitted around the current image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit

from sr_dask.imaging.filters import smooth
from sr_dask.imaging.stencil import Stencil

NEIGHBOURS = np.array([(0, 0), (0, 1), (1, -1), (1, 0), (1, 1)])
TENSOR_PX = 1.0
FLAT = 0.02
POWER = 0.5


@dataclass(frozen=True)
class StructurePrior:
    """Smooths along edges and not across them, with one set of edges for all bands.

    The penalty is a concave function of the eigenvalues of the structure tensor (structure tensor
    total variation, Lefkimmiatis and others, 2015). `detail` is each plane's typical gradient.
    """

    detail: np.ndarray

    def linearise(self, image: np.ndarray, strength: np.ndarray) -> Stencil:
        """The penalty's Hessian for a plane of unit detail, times `strength` at each pixel."""
        share = self.detail**2 / (1 + self.detail**2)
        factors = (share / share.sum() / self.detail**2).astype(np.float32)
        tensor = smooth(_gradient_products(image, factors), TENSOR_PX)
        return Stencil(_links(_diffusion(tensor, strength, FLAT, POWER)), NEIGHBOURS)


@njit(cache=True, nogil=True, fastmath=True)
def _gradient_products(image: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """xx, xy and yy in each square of four pixels, summed over the planes with `factors`."""
    bands, height, width = image.shape
    out = np.zeros((3, height - 1, width - 1), np.float32)
    for b in range(bands):
        half, quarter = factors[b] * np.float32(0.5), factors[b] * np.float32(0.25)
        for y in range(height - 1):
            nw, ne, sw, se = image[b, y], image[b, y, 1:], image[b, y + 1], image[b, y + 1, 1:]
            xx, xy, yy = out[0, y], out[1, y], out[2, y]
            for x in range(width - 1):
                top, bottom, left, right = (
                    ne[x] - nw[x],
                    se[x] - sw[x],
                    sw[x] - nw[x],
                    se[x] - ne[x],
                )
                xx[x] += half * (top * top + bottom * bottom)
                xy[x] += quarter * (top + bottom) * (left + right)
                yy[x] += half * (left * left + right * right)
    return out


def _diffusion(tensor: np.ndarray, strength: np.ndarray, flat: float, power: float) -> np.ndarray:
    xx, xy, yy = tensor
    mean, half = (xx + yy) / 2, (xx - yy) / 2
    radius = np.sqrt(half * half + xy * xy) + np.float32(1e-12)
    across = (mean + radius + flat) ** -power
    along = (np.maximum(mean - radius, 0) + flat) ** -power
    middle, slope = (across + along) / 2, (across - along) / (2 * radius)
    return np.stack([middle + slope * half, slope * xy, middle - slope * half]) * strength[:-1, :-1]


def _links(diffusion: np.ndarray) -> np.ndarray:
    """The stencil of `gradient.T @ diffusion @ gradient`, summed over the squares."""
    xx, xy, yy = diffusion / 2
    entries = np.zeros((5, xx.shape[0] + 1, xx.shape[1] + 1), np.float32)
    centre, east, south_west, south, south_east = entries
    east[:-1, :-1] -= xx
    east[1:, :-1] -= xx
    south[:-1, :-1] -= yy
    south[:-1, 1:] -= yy
    south_east[:-1, :-1] = -xy
    south_west[:-1, 1:] = xy
    falling, rising = xx + yy + xy, xx + yy - xy
    centre[:-1, :-1] += falling
    centre[1:, 1:] += falling
    centre[:-1, 1:] += rising
    centre[1:, :-1] += rising
    return entries
