"""An L1 data term with bilateral total variation (Farsiu, Elad and Milanfar, section 2)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sr_dask.imaging.forward import at_pixel_centres
from sr_dask.reconstruction.problem import Problem
from sr_dask.reconstruction.terms.cliques import bilateral_total_variation
from sr_dask.reconstruction.terms.descent import minimise
from sr_dask.reconstruction.terms.fidelity import frames_term, fused_term, l1
from sr_dask.reconstruction.terms.stacking import median, shift_and_add
from sr_dask.reconstruction.views import Estimate, Tile, in_tile_px

HALO_FRAME_PX = 20
ITERATIONS = 48
WEIGHT, FAST_WEIGHT = 0.45, 0.6  # of the prior, a frame pixel, at a step of REFERENCE_DETAIL
REFERENCE_DETAIL = 8.0


def prior_weight(problem: Problem, weight: float) -> float:
    """A quieter camera is no better modelled, so the prior must not fade with the noise alone."""
    return (
        weight * problem.strength * math.sqrt(float(problem.model.detail.mean()) / REFERENCE_DETAIL)
    )


@dataclass(frozen=True)
class Btv:
    """Minimises `sum(|frame - S H x|) + weight * BTV(x)`, their equation 4."""

    detail: np.ndarray
    weight: float
    iterations: int = ITERATIONS

    @classmethod
    def of(cls, problem: Problem) -> Btv:
        iterations = problem.settings.iterations or ITERATIONS
        return cls(problem.model.detail, prior_weight(problem, WEIGHT), iterations)

    def halo(self, pixel_size: float) -> int:
        return in_tile_px(HALO_FRAME_PX, pixel_size)

    def solve(self, tile: Tile) -> Estimate:
        prior = bilateral_total_variation(self.detail, tile.pixel_size, self.weight)
        return Estimate(minimise(median(tile), [frames_term(tile, l1), prior], self.iterations))


@dataclass(frozen=True)
class FastBtv(Btv):
    """Minimises `sum(sqrt(count) * |H x - z|) + weight * BTV(x)` for the shift-and-add image z.

    That is their equation 6. It has one blur for all frames: the class that most are in.
    """

    blur: int = 0

    @classmethod
    def of(cls, problem: Problem) -> FastBtv:
        weight, iterations = prior_weight(problem, FAST_WEIGHT), problem.settings.iterations
        return cls(problem.model.detail, weight, iterations or ITERATIONS, problem.usual_blur)

    def solve(self, tile: Tile) -> Estimate:
        fused, count = shift_and_add(tile)
        data = fused_term(fused, count, at_pixel_centres(tile.blurs[self.blur]), l1)
        prior = bilateral_total_variation(self.detail, tile.pixel_size, self.weight)
        return Estimate(minimise(fused, [data, prior], self.iterations))
