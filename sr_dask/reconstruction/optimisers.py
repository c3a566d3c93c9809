"""The default method's optimiser, whose iterations run together in sweeps down the tile."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from numba import njit

from sr_dask.imaging.lanes import aligned_zeros
from sr_dask.imaging.sweep import Step, sweep
from sr_dask.reconstruction.fusion import DataTerm

RELINEARISE_EVERY = 6  # iterations. The prior's weights settle much sooner than the image
WEAK_ITERATIONS = 12  # for planes of little detail. A multiple of the above
MAX_MOMENTUM = 0.9
OVERSHOOT = 0.7  # of the last step, which the momentum takes again. It saves a fifth of them


class Penalty(Protocol):
    """A symmetric matrix on images, such as a `Stencil`."""

    @property
    def reach(self) -> int: ...

    def apply(self, image: np.ndarray) -> np.ndarray: ...

    def steps(self, image: np.ndarray, out: np.ndarray) -> list[Step]: ...

    def row_sums(self) -> np.ndarray: ...


def accelerated_descent(
    image: np.ndarray,
    data: DataTerm,
    prior: Callable[[np.ndarray], Penalty],
    prior_factors: np.ndarray,
    iterations: int,
    weak_planes: int = 0,
    stand_in: DataTerm | None = None,
    weak_iterations: int = WEAK_ITERATIONS,
) -> np.ndarray:
    """Nesterov's method from `image`, with each pixel's step set by a bound on its curvature.

    Plane b is penalised by `prior_factors[b] * prior(image)`. No step depends on a sum over the
    tile, as those of conjugate gradients do, so tiles agree after any number of iterations.
    The last `weak_planes` hold little detail, settle sooner, and stop after `weak_iterations`.

    A cheaper `stand_in` for `data` serves between linearisations. Each of those makes up for the
    difference between the two, so the minimum stays where it is.
    """
    exact, data = data, stand_in or data
    factors = prior_factors.astype(np.float32)
    data_bound = data.bound() + np.float32(1e-12)
    change, ahead, of_data, of_prior = aligned_zeros((4, *image.shape))
    live, data_steps = slice(None), data.steps(ahead, of_data)
    for first in range(0, iterations, RELINEARISE_EVERY):
        if first == weak_iterations and weak_planes:
            live = slice(-weak_planes)
            data_steps = data.steps(ahead[live], of_data[live])
        penalty = prior(image + change)
        pull = data.pull[live] - factors[live, None, None] * penalty.apply(image[live])
        if first and data is not exact:
            pull += data.normal(ahead[live]) - exact.normal(ahead[live])
        bounds = data_bound, penalty.row_sums()
        products = [*data_steps, *penalty.steps(ahead[live], of_prior[live])]
        advance = partial(_advance, change[live], ahead, pull, of_data, of_prior, *bounds, factors)
        momenta = [
            np.float32(min((n + 1) / (n + 2), MAX_MOMENTUM))
            for n in range(first, min(first + RELINEARISE_EVERY, iterations))
        ]
        rounds = [[*products, Step(partial(advance, momentum))] for momentum in momenta]
        sweep(rounds, image.shape[1], max(data.reach, penalty.reach))
    return image + change


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _advance(
    change: np.ndarray,
    ahead: np.ndarray,
    pull: np.ndarray,
    of_data: np.ndarray,
    of_prior: np.ndarray,
    data_bound: np.ndarray,
    prior_bound: np.ndarray,
    factors: np.ndarray,
    momentum: np.float32,
    top: int,
    end: int,
) -> None:
    """One step on some rows. It clears `of_data`, to which the next iteration adds."""
    for b in range(change.shape[0]):
        factor = factors[b]
        for y in range(np.uint64(top), np.uint64(end)):
            for x in range(change.shape[2]):
                descent = pull[b, y, x] - of_data[b, y, x] - factor * of_prior[b, y, x]
                new = ahead[b, y, x] + descent / (data_bound[y, x] + factor * prior_bound[y, x])
                stride = new - change[b, y, x] + np.float32(OVERSHOOT) * (new - ahead[b, y, x])
                ahead[b, y, x] = new + momentum * stride
                change[b, y, x] = new
            of_data[b, y] = 0
