"""What poor ties can tell of a frame's shape, and how to keep them from telling more."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sr_dask.geometry.transforms import MODEL_SIZES, determined
from sr_dask.registration.adjustment.bundle import Prior
from sr_dask.registration.matching.links import Link
from sr_dask.registration.matching.ties import Ties

KNOWN_SHAPE = 0.02  # radians: a turn or a stretch that ties tell no better is not fitted
HELD_SHAPE = 0.002  # and how firmly it is then held, in frame radii
LEAST_TIE_SIGMA_PX = 0.1  # overlapping patches err together, whatever each claims


def supported(model: str, points: np.ndarray, ties: Sequence[Ties]) -> str:
    """`model`, or a simpler one if the `points` of these ties are few, in a line or in one spot."""
    variance = np.median(np.concatenate([np.trace(own.covariance, 0, 1, 2) for own in ties]))
    return determined(model, points, max(float(variance) ** 0.5, LEAST_TIE_SIGMA_PX), KNOWN_SHAPE)


def held(model: str, frames: Sequence[int], links: Sequence[Link], prior: Prior) -> Prior:
    """The prior, made firm for each frame in the motions that its ties cannot tell."""
    if model == "translation":
        return prior
    seen = defaultdict(list)
    for link in links:
        seen[link.a].append((link.ties.a, link.ties))
        seen[link.b].append((link.ties.b, link.ties))
    sigmas = prior.sigmas.copy()
    for n, k in enumerate(frames):
        if k in seen:
            points, ties = zip(*seen[k], strict=True)
            own = supported(model, np.concatenate(points), ties)
            if own != model:
                untold = sigmas[n, MODEL_SIZES[own] :]
                np.minimum(untold, HELD_SHAPE, out=untold)
    return replace(prior, sigmas=sigmas)


def condensed(ties: Ties, model: str) -> Ties:
    """Ties in one spot as one tie, and those in a line as two.

    Their noise would otherwise pass for shape, and be least where a frame shrinks to nothing.
    """
    if model == "translation":
        return ties
    own = supported(model, ties.a, [ties])
    if own == model or MODEL_SIZES[own] > MODEL_SIZES["similarity"]:
        return ties
    both = np.hstack([ties.a, ties.b])
    points = both.mean(axis=0, keepdims=True)
    if own != "translation":
        along = np.linalg.svd(ties.a - points[:, :2], full_matrices=False)[0][:, 0]
        points = points + np.array([[-1], [1]]) * (along @ (both - points)) / len(ties) ** 0.5
    covariance = np.tile(
        ties.covariance.mean(axis=0) * len(points) / len(ties), (len(points), 1, 1)
    )
    return Ties(points[:, :2], points[:, 2:], covariance, ties.tried)
