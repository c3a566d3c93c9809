"""How much each sample counts, given how far it lies from the current image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sr_dask.imaging.filters import local_mean
from sr_dask.reconstruction.views import View

OFFSET_PX = 3.0  # frame px: the scale of each frame's own smooth offset field
SPREAD_PX = 1.2  # frame px over which the residual's variance is measured
NOISE_MARGIN = 1.5  # noise variances that a local residual reaches by chance
OUTLIER = 4.0
OFFSET_DOUBT = 0.0


def squared(
    view: View, predicted: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares: every sample keeps the weight of its noise."""
    return residual, weight


@dataclass(frozen=True)
class LocalVariance:
    """Each sample counts by the inverse of the residual's variance around it.

    First the frame's smooth offset from the image (haze, season, exposure) is taken out. What is
    left beyond noise is error of the model: cloud, movement, parallax. The image is itself
    unfinished, so `leniency` times the energy of its fine detail is not held against a frame.
    The pinned frame always keeps its weight.
    """

    leniency: float
    offsets: bool = True
    robust: bool = True

    def __call__(
        self, view: View, predicted: np.ndarray, residual: np.ndarray, weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if view.pinned:
            return residual, weight
        valid = (weight > 0).astype(np.float32)
        offset = np.zeros_like(residual)
        if self.offsets:
            offset = local_mean(residual, valid, OFFSET_PX)
            residual = residual - offset
        if not self.robust:
            return residual, weight
        fine = np.mean((predicted - local_mean(predicted, valid, 1.0)) ** 2, axis=0)
        error = np.mean(residual**2, axis=0) + OFFSET_DOUBT * np.mean(offset**2, axis=0)
        error, texture = local_mean(np.stack([error, fine]), valid, SPREAD_PX) * weight
        excess = np.maximum(error - NOISE_MARGIN - self.leniency * texture, 0)
        # Past the image's own texture, an error is another scene and not a noisy copy of this one.
        foreign = excess / (OUTLIER * (NOISE_MARGIN + texture))
        return residual, weight / ((1 + excess) * (1 + foreign**2))
