"""Frame cameras whose stated pose the other cameras outvote.

Robust priors do not find them: a camera that is stated far from its place turns towards the ties
instead, and takes its neighbours along. So each suspect is set free in turn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sr_dask.geometry.camera import CORRECTIONS
from sr_dask.registration.cameras.bundle import OWN, Bundle, adjust
from sr_dask.registration.cameras.tracks import triangulate

LEAST_BLUNDER_PX = 3.0  # by which a camera's correction moves its ties
SUSPECT, BLUNDER = 2.0, 10.0  # times the typical camera's move, before and after it is set free
MOST_SUSPECTS = 3  # for one blunder. Each costs an adjustment
MOST_BLUNDERS = 5
VOTERS = 3  # cameras for each that may be outvoted
CLEARLY_WORSE = 1.5  # times the strain that the best suspect leaves


@dataclass(frozen=True)
class Blunders:
    """`corrections` mend the cameras that are outvoted. Of the `doubtful`, one is wrong too, but
    the ties do not tell which."""

    corrections: dict[int, np.ndarray]
    doubtful: tuple[int, ...] = ()


def find_blunders(bundle: Bundle) -> Blunders:
    """Among the cameras of an adjusted bundle."""
    if not bundle.tracks.count or any(own.kind != "pinhole" for own in bundle.stated.values()):
        return Blunders({})
    is_own, doubtful = np.arange(CORRECTIONS) < OWN, list[int]()
    bundle = replace(  # the lenses are kept as they were refined
        bundle,
        stated={
            k: bundle.stated[k].corrected(by * ~is_own) for k, by in bundle.corrections.items()
        },
        corrections={k: by * is_own for k, by in bundle.corrections.items()},
    )
    for _ in range(min(len(set(bundle.tracks.frame.tolist())) // VOTERS, MOST_BLUNDERS)):
        suspects = _outstanding(bundle, SUSPECT, bundle.free)[:MOST_SUSPECTS]
        trials = {k: _freed(bundle, k) for k in suspects}
        strains = {
            k: _strain(own)
            for k, own in trials.items()
            if k in _outstanding(own, BLUNDER, bundle.free)
        }
        if not strains:
            break
        best = min(strains, key=strains.__getitem__)
        still = _outstanding(trials[best], SUSPECT, bundle.free)
        rivals = [k for k in strains if strains[k] < CLEARLY_WORSE * strains[best]]
        if rivals := [k for k in rivals if k not in still]:
            doubtful = sorted([best, *rivals])
            break
        bundle = trials[best]
    return Blunders({k: bundle.corrections[k] for k in sorted(bundle.free)}, tuple(doubtful))


def _moves(bundle: Bundle, but: frozenset[int]) -> dict[int, float]:
    """How far each camera's correction moves its ties, in its pixels."""
    tracks, points = bundle.tracks, bundle.points
    apart = tracks.misses(bundle.cameras, points) - tracks.misses(bundle.stated, points)
    moves = np.nan_to_num(np.hypot(*apart.T), nan=1e4)
    return {k: float(np.median(moves[looks])) for k, looks in tracks.by_frame() if k not in but}


def _outstanding(bundle: Bundle, times: float, but: frozenset[int]) -> list[int]:
    """The cameras that moved so many times as far as is typical, the farthest first."""
    moves = _moves(bundle, but)
    typical = float(np.quantile(list(moves.values()), 0.5, method="lower"))
    far = (k for k, move in moves.items() if move > max(times * typical, LEAST_BLUNDER_PX))
    return sorted(far, key=lambda k: -moves[k])


def _freed(bundle: Bundle, suspect: int) -> Bundle:
    """Adjusted anew from the stated cameras, with no prior for this one."""
    corrections = {k: by * (k in bundle.free) for k, by in bundle.corrections.items()}
    start = replace(bundle, corrections=corrections, free=bundle.free | {suspect})
    points = triangulate(start.cameras, start.tracks, start.points[:, 2], least=np.inf)[0]
    return adjust(replace(start, points=np.where(np.isfinite(points), points, start.points)), {})


def _strain(bundle: Bundle) -> float:
    """What the held cameras and the ties still have to give, in pixels."""
    errors = np.fmin(bundle.errors, LEAST_BLUNDER_PX)
    return float(np.mean(list(_moves(bundle, bundle.free).values())) + errors.mean())
