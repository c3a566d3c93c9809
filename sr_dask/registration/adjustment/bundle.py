"""One sparse, robust adjustment of all frames' placements and their cameras' lenses.

Errors are measured in frame pixels, by carrying each tie from one frame into the other. Measured
on the plane they would fall as the mosaic shrank.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from sr_dask.geometry.maps import Placement, lens_factor
from sr_dask.geometry.transforms import GENERATORS, MODEL_SIZES, centring, project
from sr_dask.registration.adjustment.sparse_solve import solve_shifts, solve_symmetric
from sr_dask.registration.matching.links import Link

MAX_ITERATIONS = 30
GENTLE_ITERATIONS = 4  # with a convex loss, so that a loop closes before its ties count as outliers
CONVERGED = 1e-3  # share of the cost that an iteration must still remove
LEAST_DAMPING, MOST_DAMPING = 10.0, 1e10  # for each squared frame radius of a step
LENS_SIGMA = 0.05
OUTLIER_SIGMAS = 2.5
LEAST_ERROR_PX = 0.01
MOST_LOG_ZOOM, MOST_SKEW = 7.0, 0.95  # of a frame against its prior. A skew of 1 is a line
TIES_AT_ONCE = 50_000
MOST_FACTORED = 20_000  # frames that only shift. Their factors take over 5 kB each


@dataclass(frozen=True)
class Prior:
    """Where each frame is expected, and how firmly.

    `matrices` (frames, 3, 3) map frame pixels to the plane. `sigmas` (frames, 8) are in frame
    radii, for the motions in `GENERATORS`.
    """

    matrices: np.ndarray
    sigmas: np.ndarray


@dataclass(frozen=True)
class Adjusted:
    """The placements, and each link's median tie error in frame pixels."""

    placements: list[Placement]
    link_errors: np.ndarray


@dataclass(frozen=True)
class _Ties:
    """Ties of consecutive links, in centred units. Link n holds `starts[n]:starts[n + 1]`."""

    pairs: np.ndarray
    starts: np.ndarray
    link: np.ndarray
    a: np.ndarray
    b: np.ndarray
    covariance: np.ndarray
    radius: np.ndarray


def adjust(
    start: Sequence[Placement],
    links: Sequence[Link],
    prior: Prior,
    size: int,
    cameras: np.ndarray,
    iterations: int = MAX_ITERATIONS,
) -> Adjusted:
    """Levenberg-Marquardt over the first `size` motions of each frame.

    Frames with the same number in `cameras` share a lens, and those with -1 have none.
    """
    count = len(start)
    units = np.array([centring(placement.shape) for placement in start])
    matrices = np.array([placement.matrix for placement in start]) @ np.linalg.inv(units)
    expected = np.linalg.inv(prior.matrices @ np.linalg.inv(units))
    lenses = np.zeros((cameras.max() + 2, 2))  # the last stays zero: it is camera -1
    lenses[cameras] = [placement.lens for placement in start]
    lenses[-1] = 0
    groups = _gather(start, units, links)
    is_large = size == MODEL_SIZES["translation"] and count > MOST_FACTORED
    damping, solve = 0.0, solve_shifts if is_large else solve_symmetric
    for iteration in range(iterations if links else 0):
        errors = [_errors(ties, matrices, lenses[cameras]) for ties in groups]
        weights = _whitening(groups, errors, gentle=iteration < GENTLE_ITERATIONS)
        away, slopes, firmness = _deviations(expected @ matrices, prior.sigmas, size)
        rows = slopes * firmness[..., None]
        unknowns = np.arange(count * size).reshape(-1, size)
        own = unknowns, rows.mT @ rows, (rows.mT @ (away * firmness)[..., None])[..., 0]
        parts = (
            _tie_terms(ties, matrices, lenses, cameras, error, weight, size)
            for ties, error, weight in zip(groups, errors, weights, strict=True)
        )
        normal, gradient = _assemble(chain([own], parts), count * size, lenses)
        cost = _cost(errors, weights, away * firmness, lenses)
        while True:
            step = -solve(
                normal + sparse.diags_array(damping + 1e-14 * normal.diagonal()), gradient
            )
            # Stepping in these terms keeps a frame's shape while it moves a long way.
            moved = away + (slopes @ step[: count * size].reshape(count, size, 1))[..., 0]
            gain = -np.inf
            if _keep_their_area(moved):
                trial = np.linalg.solve(expected, composed(moved))
                trial_lenses = lenses + step[count * size :].reshape(-1, 2)
                trial_lenses[-1] = 0
                errors = [_errors(ties, trial, trial_lenses[cameras]) for ties in groups]
                gain = cost - _cost(errors, weights, moved * firmness, trial_lenses)
            if gain >= 0 or damping > MOST_DAMPING:
                break
            damping = max(10 * damping, LEAST_DAMPING)
        if not gain >= 0:
            break
        matrices, lenses, damping = trial, trial_lenses, damping / 5
        if iteration >= GENTLE_ITERATIONS and gain < CONVERGED * cost:
            break
    placements = [
        replace(placement, matrix=matrix @ unit / matrix[2, 2], lens=(lens[0], lens[1]))
        for placement, matrix, unit, lens in zip(
            start, matrices, units, lenses[cameras], strict=True
        )
    ]
    link_errors = [_medians(ties, _errors(ties, matrices, lenses[cameras])) for ties in groups]
    return Adjusted(placements, np.concatenate([[], *link_errors]))


def _medians(ties: _Ties, errors: np.ndarray) -> np.ndarray:
    """Of the lengths of each link's errors."""
    lengths = np.hypot(*errors.T)
    ranked, both = lengths[np.lexsort((lengths, ties.link))], ties.starts[:-1] + ties.starts[1:]
    return (ranked[(both - 1) // 2] + ranked[both // 2]) / 2


def _keep_their_area(deviations: np.ndarray) -> bool:
    """Whether no frame has shrunk to a point or a line, or turned over."""
    zooms, skews = deviations[:, 3], np.hypot(*deviations[:, 4:6].T)
    is_finite = np.isfinite(deviations).all()
    return bool(is_finite and np.abs(zooms).max() < MOST_LOG_ZOOM and skews.max() < MOST_SKEW)


def _gather(start: Sequence[Placement], units: np.ndarray, links: Sequence[Link]) -> list[_Ties]:
    lensless = [replace(own, lens=(0, 0)) if any(own.lens) else own for own in start]
    per_group = max(TIES_AT_ONCE // max((len(link.ties) for link in links), default=1), 1)
    groups = []
    for first in range(0, len(links), per_group):
        group = links[first : first + per_group]
        pairs, counts = np.array([(n.a, n.b) for n in group]), [len(n.ties) for n in group]
        link = np.repeat(np.arange(len(group)), counts)
        # One link at a time, as those that are spooled are read for each visit.
        own = [
            (
                lensless[n.a].straighten(n.ties.a),
                lensless[n.b].straighten(n.ties.b),
                n.ties.covariance,
            )
            for n in group
        ]
        a, b, covariance = map(np.concatenate, zip(*own, strict=True))
        a, b = project(units[pairs[link, 0]], a), project(units[pairs[link, 1]], b)
        radius = 1 / units[pairs[link, 0], 0, 0]
        groups.append(_Ties(pairs, np.cumsum([0, *counts]), link, a, b, covariance, radius))
    return groups


def _straightened(points: np.ndarray, lens: np.ndarray) -> np.ndarray:
    return points * lens_factor(np.sum(points**2, axis=1), lens)[:, None]


def _transfers(ties: _Ties, matrices: np.ndarray) -> np.ndarray:
    return (np.linalg.inv(matrices[ties.pairs[:, 0]]) @ matrices[ties.pairs[:, 1]])[ties.link]


def _miss(ties: _Ties, transfer: np.ndarray, lens_a: np.ndarray, lens_b: np.ndarray) -> np.ndarray:
    """Where each tie of frame b lands in frame a, less where it was seen, in a's pixels."""
    miss = project(transfer, _straightened(ties.b, lens_b)) - _straightened(ties.a, lens_a)
    # Back through the lens, to first order: otherwise a lens that shrinks everything would win.
    r2 = np.sum(ties.a**2, axis=1)
    around, slope = lens_factor(r2, lens_a), 2 * lens_a[:, 0] + 4 * lens_a[:, 1] * r2
    miss = miss - ties.a * (np.sum(miss * ties.a, axis=1) * slope / (around + slope * r2))[:, None]
    return miss * (ties.radius / around)[:, None]


def _errors(ties: _Ties, matrices: np.ndarray, lenses: np.ndarray) -> np.ndarray:
    return _miss(ties, _transfers(ties, matrices), *lenses[ties.pairs[ties.link].T])


def _whitening(
    groups: Sequence[_Ties], errors: Sequence[np.ndarray], *, gentle: bool
) -> list[np.ndarray]:
    """For each tie a 2x2 matrix that gives its error unit variance, less for an outlier."""
    unmodelled = max(0.6 * np.median(np.hypot(*np.concatenate(errors).T)), LEAST_ERROR_PX)
    out = []
    for ties, error in zip(groups, errors, strict=True):
        (xx, xy), (_, yy) = np.moveaxis(ties.covariance + unmodelled**2 * np.eye(2), 0, -1)
        rest = np.sqrt(yy - xy**2 / xx)
        root = np.moveaxis(np.array([[xx**-0.5, 0 * xx], [-xy / xx / rest, 1 / rest]]), -1, 0)
        excess = np.sum((root @ error[..., None]) ** 2, axis=(1, 2)) / OUTLIER_SIGMAS**2
        out.append(root * ((1 + excess) ** (-0.25 if gentle else -0.5))[:, None, None])
    return out


_Terms = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Blocks of the normal equations: unknowns (n, m), matrices (n, m, m) and gradients (n, m)."""


def _tie_terms(
    ties: _Ties,
    matrices: np.ndarray,
    lenses: np.ndarray,
    cameras: np.ndarray,
    error: np.ndarray,
    whitening: np.ndarray,
    size: int,
) -> _Terms:
    transfer, (lens_a, lens_b) = (
        _transfers(ties, matrices),
        lenses[cameras[ties.pairs[ties.link].T]],
    )
    source = np.column_stack([_straightened(ties.b, lens_b), np.ones(len(error))])
    landed = (transfer @ source[..., None])[..., 0]
    generators = GENERATORS[:size].transpose(2, 1, 0).reshape(3, -1)
    moves = [(points @ generators).reshape(-1, 3, size) for points in (landed, source)]
    move = np.concatenate([-moves[0], transfer @ moves[1]], axis=2) / landed[:, 2, None, None]
    columns = [
        (move[:, :2] - (landed[:, :2] / landed[:, 2:])[..., None] * move[:, 2:])
        * ties.radius[:, None, None]
    ]
    unknowns = [ties.pairs[:, n, None] * size + np.arange(size) for n in (0, 1)]
    if len(lenses) > 1:
        nudge = 1e-6
        for a0, a1, b0, b1 in nudge * np.eye(4):
            nudged = _miss(ties, transfer, lens_a + np.array([a0, a1]), lens_b + np.array([b0, b1]))
            columns.append(((nudged - error) / nudge)[..., None])
        camera = cameras[ties.pairs] % len(lenses)
        unknowns += [len(matrices) * size + 2 * camera[:, n, None] + np.arange(2) for n in (0, 1)]
    rows = whitening @ np.concatenate([*columns, error[..., None]], axis=2)
    blocks = np.array(
        [part.T @ part for part in np.split(rows.reshape(-1, rows.shape[2]), 2 * ties.starts[1:-1])]
    )
    return np.hstack(unknowns), blocks[:, :-1, :-1], blocks[:, :-1, -1]


def deviation(matrices: np.ndarray) -> np.ndarray:
    """Matrices (n, 3, 3) as shift, turn, log zoom, stretch, shear and tilt, like `GENERATORS`."""
    m = matrices / matrices[:, 2:, 2:]
    shift, tilt = m[:, :2, 2], m[:, 2, :2]
    (a, b), (c, d) = np.moveaxis(m[:, :2, :2] - shift[:, :, None] * tilt[:, None, :], 0, -1)
    conformal = (a + d) / 2 + 1j * (c - b) / 2
    skew = ((a - d) / 2 + 1j * (b + c) / 2) / conformal
    shape = [np.angle(conformal), np.log(np.abs(conformal)), skew.real, skew.imag]
    return np.column_stack([shift, *shape, tilt])


def composed(deviations: np.ndarray) -> np.ndarray:
    """The inverse of `deviation`."""
    shift, tilt = deviations[:, :2], deviations[:, 6:]
    conformal = np.exp(deviations[:, 3] + 1j * deviations[:, 2])
    skew = conformal * (deviations[:, 4] + 1j * deviations[:, 5])
    plus, minus = conformal + skew, conformal - skew
    matrices = np.ones((len(deviations), 3, 3))
    matrices[:, :2, :2] = np.moveaxis(
        np.array([[plus.real, -minus.imag], [plus.imag, minus.real]]), -1, 0
    )
    matrices[:, :2, :2] += shift[:, :, None] * tilt[:, None, :]
    matrices[:, :2, 2], matrices[:, 2, :2] = shift, tilt
    return matrices


def _deviations(
    relative: np.ndarray, sigmas: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's deviation from the prior, its slope for each motion, and its weight's root."""
    away, nudge = deviation(relative), 1e-6
    slopes = [deviation(relative @ (np.eye(3) + nudge * g)) - away for g in GENERATORS[:size]]
    # Robust, so that one frame with wrong georeferencing does not drag the rest along.
    firmness = (1 + (away / sigmas / OUTLIER_SIGMAS) ** 2) ** -0.25 / sigmas
    return away, np.stack(slopes, axis=-1) / nudge, firmness


def _cost(
    errors: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    prior: np.ndarray,
    lenses: np.ndarray,
) -> float:
    ties = sum(np.sum((w @ e[..., None]) ** 2) for w, e in zip(weights, errors, strict=True))
    return float(ties + np.sum(prior**2) + np.sum((lenses / LENS_SIGMA) ** 2))


def _assemble(
    parts: Iterable[_Terms], motions: int, lenses: np.ndarray
) -> tuple[sparse.csc_array, np.ndarray]:
    total = motions + lenses.size
    stiffness = np.full(lenses.size, LENS_SIGMA**-2)
    stiffness[-2:] = 1e20
    normal = sparse.diags_array(np.concatenate([np.zeros(motions), stiffness])).tocsc()
    gradient = np.concatenate([np.zeros(motions), lenses.ravel() * stiffness])
    for unknowns, blocks, gradients in parts:
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        normal += sparse.csc_array(
            (blocks.ravel(), (rows.ravel(), columns.ravel())), (total, total)
        )
        gradient += np.bincount(unknowns.ravel(), gradients.ravel(), total)
    return normal, gradient
