"""The noise of one frame, judged from that frame alone."""

from __future__ import annotations

import cv2
import numpy as np

from sr_dask.imaging.filters import reduce

BLOCK_PX = 8
QUIET_SHARE = 0.15  # of the blocks: the flattest, where texture adds least
QUIET_LEVEL = 0.67  # that quantile of a block's energy on white noise of unit variance
_CURVATURE = np.array([1, -2, 1], np.float32) / np.float32(np.sqrt(6))


def block_energies(plane: np.ndarray) -> np.ndarray:
    """The mean square of the finest detail in each block that is neither masked nor clipped."""
    detail = cv2.sepFilter2D(plane, -1, _CURVATURE, _CURVATURE)[1:-1, 1:-1]
    if not detail.size:
        return np.empty(0, np.float32)
    energies = reduce(detail * detail, BLOCK_PX).ravel()
    return energies[energies > 0]


def noise_from_energies(energies: np.ndarray) -> float:
    """The noise's standard deviation. Texture in even the flattest blocks makes it too high."""
    if not energies.size:
        return 0.0
    return float(np.sqrt(np.quantile(energies, QUIET_SHARE) / QUIET_LEVEL))
