"""Minimisers of a data term plus a prior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numba import njit

from sr_dask.reconstruction.fusion import DataTerm

RELINEARISE_EVERY = 6  # iterations. The prior's weights settle much sooner than the image
MAX_MOMENTUM = 0.9


class Quadratic(Protocol):
    """A symmetric matrix on images, such as a `Stencil`."""

    def apply(self, image: np.ndarray) -> np.ndarray: ...

    def row_sums(self) -> np.ndarray: ...


def accelerated_descent(
    image: np.ndarray,
    data: DataTerm,
    prior: Callable[[np.ndarray], Quadratic],
    prior_factors: np.ndarray,
    iterations: int,
) -> np.ndarray:
    """Nesterov's method from `image`, with each pixel's step set by a bound on its curvature.

    Plane b is penalised by `prior_factors[b] * prior(image)`. No step depends on a sum over the
    tile, as those of conjugate gradients do, so tiles agree after any number of iterations.
    """
    factors = prior_factors.astype(np.float32)
    data_bound = data.bound() + np.float32(1e-12)
    change, ahead = np.zeros_like(image), np.zeros_like(image)
    for iteration in range(iterations):
        if iteration % RELINEARISE_EVERY == 0:
            stencil = prior(image + change)
            step = 1 / (data_bound + factors[:, None, None] * stencil.row_sums())
            pull = data.pull - factors[:, None, None] * stencil.apply(image)
        momentum = np.float32(min((iteration + 1) / (iteration + 4), MAX_MOMENTUM))
        curvatures = data.normal(ahead), stencil.apply(ahead)
        _advance(change, ahead, pull, *curvatures, factors, step, momentum)
    return image + change


@njit(cache=True, nogil=True, fastmath={"contract"})
def _advance(
    change: np.ndarray,
    ahead: np.ndarray,
    pull: np.ndarray,
    data: np.ndarray,
    prior: np.ndarray,
    factors: np.ndarray,
    step: np.ndarray,
    momentum: np.float32,
) -> None:
    for b in range(change.shape[0]):
        factor = factors[b]
        for y in range(change.shape[1]):
            for x in range(change.shape[2]):
                descent = pull[b, y, x] - data[b, y, x] - factor * prior[b, y, x]
                new = ahead[b, y, x] + step[b, y, x] * descent
                ahead[b, y, x] = new + momentum * (new - change[b, y, x])
                change[b, y, x] = new
