"""The default method: a robust data term and an edge-preserving prior, on the fused stencil."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sr_dask.imaging.filters import smooth
from sr_dask.reconstruction.calibration import LayerModel
from sr_dask.reconstruction.consensus import consensus
from sr_dask.reconstruction.fusion import DataTerm, Loss, fuse
from sr_dask.reconstruction.losses import LocalVariance
from sr_dask.reconstruction.optimisers import accelerated_descent
from sr_dask.reconstruction.priors import StructurePrior
from sr_dask.reconstruction.views import Estimate, Tile
from sr_dask.settings import Settings

HALO_FRAME_PX = 20
PRIOR_WEIGHT = 0.3
LEAST_PRIOR_SHARE = 0.01
PASSES: tuple[tuple[Loss, int], ...] = (
    (LocalVariance(leniency=0.5), 12),
    (LocalVariance(leniency=0.1), 12),
    (LocalVariance(leniency=0.0), 18),
)
"""For each pass over the frames, its loss and the iterations that follow it."""


@dataclass(frozen=True)
class MapMethod:
    """Minimises `sum(W * (frame - S H x)**2) / 2 + strength * prior(x)`, renewing W at each pass.

    It works on `rotation @ bands`, whose planes have the typical steps `detail`.
    """

    rotation: np.ndarray
    detail: np.ndarray
    strength: float = 1.0
    passes: tuple[tuple[Loss, int], ...] = PASSES

    @classmethod
    def of(cls, settings: Settings, model: LayerModel) -> MapMethod:
        return cls(*model.components(), model.strength, PASSES)

    def halo(self, pixel_size: float) -> int:
        return math.ceil(HALO_FRAME_PX * max(pixel_size, 1))

    def solve(self, tile: Tile) -> Estimate:
        if tile.bands > 1:
            tile = tile.changed(lambda view: replace(view, pixels=_mix(self.rotation, view.pixels)))
        image = consensus(tile)
        for loss, iterations in self.passes:
            image = self.improve(tile, image, fuse(tile, image, loss), iterations)
        return Estimate(_mix(self.rotation.T, image))

    def improve(self, tile: Tile, image: np.ndarray, data: DataTerm, iterations: int) -> np.ndarray:
        detail = self.detail / tile.pixel_size
        # Where all frames are doubted, the prior gives way too, or it would blur the best of them.
        frames_worth = smooth(data.density, 1.5 * tile.pixel_size) * tile.pixel_size**2
        strength = PRIOR_WEIGHT * self.strength * np.clip(frames_worth, LEAST_PRIOR_SHARE, 1)
        prior = partial(StructurePrior(detail).linearise, strength=strength)
        return accelerated_descent(image, data, prior, 1 / detail**2, iterations)


def _mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return (matrix @ planes.reshape(len(planes), -1)).reshape(planes.shape)
