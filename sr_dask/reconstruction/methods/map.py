"""The default method: a robust data term and an edge-preserving prior, on the fused stencil."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sr_dask.imaging.filters import enlarge, local_mean, mix, reduce, smooth
from sr_dask.reconstruction import losses
from sr_dask.reconstruction.calibration import LayerModel
from sr_dask.reconstruction.consensus import consensus
from sr_dask.reconstruction.fusion import DataTerm, fuse
from sr_dask.reconstruction.optimisers import accelerated_descent
from sr_dask.reconstruction.priors import StructurePrior
from sr_dask.reconstruction.uncertainty import posterior_variance
from sr_dask.reconstruction.views import Estimate, Tile
from sr_dask.settings import Settings

HALO_FRAME_PX = 12
PRIOR_WEIGHT = 0.8  # for each frame pixel, at strength 1
SAMPLING_BLUR_PX = 0.45  # frame px: roughly how much softer the start is than the ground
LEAST_PRIOR_SHARE = 0.01
UNSEEN_DETAIL = 0.2  # of the typical squared step, which even ground that looks flat may hide

# For each pass over the frames: the loss's leniency, and the iterations that follow.
PASSES = ((0.3, 12), (0.0, 24))
AGREEING_PASSES = ((1.0, 30),)  # a second pass gains nothing where frames differ only by noise
AGREEING_SCATTER = 0.02


@dataclass(frozen=True)
class MapMethod:
    """Minimises `sum(W * (frame - S H x)**2) / 2 + strength * prior(x)`, renewing W at each pass.

    It works on `rotation @ bands`, whose planes have the typical steps `detail`.
    """

    rotation: np.ndarray
    detail: np.ndarray
    strength: float = 1.0
    scatter: tuple[float, float] = (0.0, 0.0)
    passes: tuple[tuple[float, int], ...] = PASSES

    @classmethod
    def of(cls, settings: Settings, model: LayerModel) -> MapMethod:
        passes = AGREEING_PASSES if model.scatter[1] < AGREEING_SCATTER else PASSES
        return cls(*model.components(), model.strength, model.scatter, passes)

    def halo(self, pixel_size: float) -> int:
        return math.ceil(HALO_FRAME_PX * max(pixel_size, 1))

    def solve(self, tile: Tile) -> Estimate:
        tile = self.rotated(tile)
        image, data = self.reconstruct(tile)
        sigma = np.sqrt(mix(self.rotation.T**2, self._variance(tile, image, data)))
        return Estimate(mix(self.rotation.T, image), enlarge(sigma, tile.shape))

    def rotated(self, tile: Tile) -> Tile:
        if tile.bands == 1:
            return tile
        return tile.changed(lambda view: replace(view, pixels=mix(self.rotation, view.pixels)))

    def reconstruct(self, tile: Tile) -> tuple[np.ndarray, DataTerm]:
        """The image of a rotated tile, and the last data term."""
        image = start = consensus(tile)
        for leniency, iterations in self.passes:
            data = fuse(tile, image, losses.LocalVariance(leniency, self.scatter))
            if image is not start:
                # The frames' offsets follow the image, so nothing else restores the coarse
                # contrast that the prior wears away.
                seen, reach = (
                    (data.density > 0).astype(np.float32),
                    losses.OFFSET_PX * tile.pixel_size,
                )
                drift = local_mean(
                    start - smooth(image, SAMPLING_BLUR_PX * tile.pixel_size), seen, reach
                )
                data = replace(data, pull=data.pull + data.normal(drift))
            image = self.improve(tile, image, data, iterations)
        return image, data

    def improve(self, tile: Tile, image: np.ndarray, data: DataTerm, iterations: int) -> np.ndarray:
        """The image after some iterations on a data term that was fused about it."""
        detail = self.detail / tile.pixel_size
        # A lone frame contradicts nothing. Where it is doubted all the same, the prior gives way
        # too, or it would blur the best that there is.
        frames, weight = data.frames(tile.pixel_size)
        share = np.where(weight > 0, 1 - (1 - np.minimum(weight, 1)) / frames, np.float32(1))
        strength = np.float32(PRIOR_WEIGHT * self.strength / tile.pixel_size**2) * np.maximum(
            share, LEAST_PRIOR_SHARE
        )
        prior = partial(StructurePrior(detail).linearise, strength=strength)
        return accelerated_descent(image, data, prior, 1 / detail**2, iterations)

    def _variance(self, tile: Tile, image: np.ndarray, data: DataTerm) -> np.ndarray:
        """Of each plane, on cells of about a frame pixel."""
        cell, typical = tile.cell, (self.detail / tile.pixel_size)[:, None, None] ** 2
        steps = sum(
            np.diff(image, axis=axis, append=image.take([-1], axis)) ** 2 for axis in (1, 2)
        )
        energies = smooth(reduce(np.asarray(steps), cell), 1.0) + UNSEEN_DETAIL * typical
        measurable = data.frames(tile.pixel_size)[0] / np.float32(tile.pixel_size**2)
        density, measurable = reduce(np.stack([data.density, measurable]), cell)
        blur = data.classes[0][0] if data.classes else tile.blurs[0]
        return posterior_variance(blur, density, measurable, energies)
