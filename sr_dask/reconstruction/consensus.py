"""What most frames agree on, at the frames' own resolution: the start of a robust solve."""

from __future__ import annotations

import cv2
import numpy as np
from numba import njit

from sr_dask.imaging.filters import extend, local_mean, mean_square
from sr_dask.reconstruction.losses import fine_energy
from sr_dask.reconstruction.views import Tile

VOTERS = 16  # frames a pixel that vote, by priority. Bounds the memory for a deep stack
MIDDLE_SHARE = 0.3  # of the votes are averaged. Unlike a median, this has no steps at frame edges
BRIGHTNESS_PX = 2.4  # frame px: coarser structure always comes from the mean
AGREEMENT_PX = 2.4  # frame px over which a frame is compared with the vote
NEAR_SPREADS = 8.0  # a frame this many typical distances from the vote keeps a quarter of its say
IRRECONCILABLE = 4.0  # discord between frames, over the energy of the vote's fine detail
FILL_PX = 8  # frame px by which the start continues into no-data, to stay clear of the solver


def _ballots(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Values (voters, bands, rows, columns) on the tile's cells, and the voters' priorities."""
    shape = (tile.shape[0] // tile.cell, tile.shape[1] // tile.cell)
    ballots = np.zeros((VOTERS, tile.bands, *shape), np.float32)
    votes = np.zeros((VOTERS, *shape), np.float32)
    for view in tile.views:
        cells, (values, seen) = view.extent.scaled(1 / tile.cell), view.warped(tile.cell)
        priority = view.priority.dense(cells.shape, tile.cell)[0] * seen
        _cast(values, priority, view.frame % VOTERS, cells.y0, cells.x0, ballots, votes)
    used = votes.max(axis=(1, 2)) > 0
    return (ballots, votes) if used.all() else (ballots[used], votes[used])


def vote(tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """The priority-weighted mean of the middle values in each cell, and which cells were seen."""
    ballots, votes = _ballots(tile)
    return _middle_mean(ballots, votes, MIDDLE_SHARE), votes.sum(axis=0) > 0


def consensus(tile: Tile) -> np.ndarray:
    """An image on the tile's grid that shows neither cloud nor two positions of one thing.

    It is the mean of the frames that lie near the vote. Where even those disagree in their detail,
    the detail is that of the one with the highest priority.
    """
    differences, votes = _ballots(tile)
    middle, total = _middle_mean(differences, votes, MIDDLE_SHARE), votes.sum(axis=0)
    seen, start = total > 0, middle
    if len(votes) > 1:
        differences -= middle
        votes /= np.where(seen, total, np.float32(1))
        start = middle + _correction(differences, votes, middle, seen.astype(np.float32))
    size, start = tile.shape[::-1], extend(start, seen, FILL_PX)
    return np.stack([cv2.resize(plane, size, interpolation=cv2.INTER_CUBIC) for plane in start])


def _correction(
    differences: np.ndarray, votes: np.ndarray, middle: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """What to add to the vote, given each voter's difference from it."""
    squares = np.array([mean_square(difference) for difference in differences])
    distance = _middle_mean(np.sqrt(squares)[:, None], votes, MIDDLE_SHARE)[0]
    spread, texture = local_mean(
        np.stack([distance**2, fine_energy(middle, seen)]), seen, AGREEMENT_PX
    )
    # Noise alone gives a difference of two frames a variance of 2.
    tolerated, texture = np.float32(NEAR_SPREADS**2) * (1 + spread), 2 + texture
    mean, best = np.zeros((2, len(middle) + 2, *seen.shape))  # the bands, discord, and the weight
    for difference, square, say in zip(differences, squares, votes, strict=True):
        valid = (say > 0).astype(np.float32)
        detail = difference - local_mean(difference, valid, BRIGHTNESS_PX)
        far, discord = local_mean(np.stack([square, mean_square(detail)]), valid, AGREEMENT_PX)
        _tally(difference, detail, say, far / tolerated, discord / texture, mean, best)
    mean, best = ((sums[:-1] / (sums[-1] + 1e-300)).astype(np.float32) for sums in (mean, best))
    conflict = np.minimum(mean[-1] / np.float32(IRRECONCILABLE), 1e3) ** 4
    detail = mean[:-1] - local_mean(mean[:-1], seen, BRIGHTNESS_PX)
    return mean[:-1] + conflict / (1 + conflict) * (best[:-1] - detail)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _tally(
    difference: np.ndarray,
    detail: np.ndarray,
    say: np.ndarray,
    far: np.ndarray,
    discord: np.ndarray,
    mean: np.ndarray,
    best: np.ndarray,
) -> None:
    bands, height, width = difference.shape
    weight, score = np.empty(width), np.empty(width)
    for y in range(height):
        for x in range(width):
            weight[x] = say[y, x] / (1.0 + far[y, x] ** 2) ** 2
            # The sixth power of the weight: high enough that disagreeing frames are not mixed.
            score[x] = (weight[x] ** 2 / (1.0 + discord[y, x])) ** 3
        for x in range(width):
            mean[bands, y, x] += weight[x] * discord[y, x]
            mean[bands + 1, y, x] += weight[x]
            best[bands + 1, y, x] += score[x]
        for b in range(bands):
            for x in range(width):
                mean[b, y, x] += weight[x] * difference[b, y, x]
                best[b, y, x] += score[x] * detail[b, y, x]


@njit(cache=True, nogil=True)
def _cast(
    values: np.ndarray,
    priority: np.ndarray,
    seat: int,
    top: int,
    left: int,
    ballots: np.ndarray,
    votes: np.ndarray,
) -> None:
    """Enter one frame in its own seat or, where that is taken, in that of the weakest voter."""
    for row in range(priority.shape[0]):
        for column in range(priority.shape[1]):
            y, x, slot = top + row, left + column, seat
            if priority[row, column] <= 0:
                continue
            if votes[slot, y, x] > 0:
                for other in range(len(votes)):
                    if votes[other, y, x] < votes[slot, y, x]:
                        slot = other
            if votes[slot, y, x] < priority[row, column]:
                votes[slot, y, x] = priority[row, column]
                for b in range(len(values)):
                    ballots[slot, b, y, x] = values[b, row, column]


@njit(cache=True, nogil=True, error_model="numpy")
def _middle_mean(ballots: np.ndarray, votes: np.ndarray, share: float) -> np.ndarray:
    """Ranks come from comparing all with all, which unlike a sort runs along a row in vectors."""
    voters, bands, height, width = ballots.shape
    out, zero = np.zeros((bands, height, width), np.float32), np.float32(0)
    low, high = np.float32((1 - share) / 2), np.float32((1 + share) / 2)
    total, below = np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(height):
        total[:] = 1e-30
        for i in range(voters):
            for x in range(width):
                total[x] += votes[i, y, x]
        for b in range(bands):
            for i in range(voters):
                below[:] = 0
                for j in range(i):
                    for x in range(width):
                        earlier = ballots[j, b, y, x] <= ballots[i, b, y, x]
                        below[x] += votes[j, y, x] * np.float32(earlier)
                for j in range(i + 1, voters):
                    for x in range(width):
                        earlier = ballots[j, b, y, x] < ballots[i, b, y, x]
                        below[x] += votes[j, y, x] * np.float32(earlier)
                for x in range(width):
                    first, last = below[x] / total[x], (below[x] + votes[i, y, x]) / total[x]
                    part = max(min(last, high) - max(first, low), zero) / (high - low)
                    out[b, y, x] += part * ballots[i, b, y, x]
    return out
