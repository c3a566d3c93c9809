"""What most frames agree on, at the frames' own resolution: the start of a robust solve."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np
from numba import njit

from sr_dask.geometry.grid import Window
from sr_dask.imaging.filters import extend, local_mean, mean_square
from sr_dask.reconstruction.losses import fine_energy
from sr_dask.reconstruction.views import Tile

VOTERS = 16  # frames a pixel that vote, by priority. Bounds the memory for a deep stack
MIDDLE_SHARE = 0.3  # of the votes are averaged. Unlike a median, this has no steps at frame edges
BRIGHTNESS_PX = 3.0  # frame px: coarser structure comes from the vote, finer from the best frames
AGREEMENT_PX = 3.0  # frame px over which a frame is compared with the vote
DECISIVENESS = 6  # power on a frame's score. High enough that disagreeing frames are not mixed
NEAR_SPREADS = 8.0  # a frame this many typical distances from the vote keeps a quarter of its say
IRRECONCILABLE = 4.0  # discord between frames, over the energy of the vote's fine detail
FILL_PX = 8  # frame px by which the start continues into no-data, to stay clear of the solver


def _warped(tile: Tile) -> Iterator[tuple[Window, np.ndarray, np.ndarray, np.ndarray]]:
    for view in tile.views:
        cells, (values, seen) = view.extent.scaled(1 / tile.cell), view.warped(tile.cell)
        priority = view.priority.dense(cells.shape, tile.cell)[0] * seen
        yield cells, values, seen.astype(np.float32), priority


def vote(tile: Tile) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell: the priority-weighted mean of the middle values, how far a typical frame lies
    from that, and whether any frame saw it."""
    shape = (tile.shape[0] // tile.cell, tile.shape[1] // tile.cell)
    votes = np.zeros((*shape, VOTERS), np.float32)
    ballots = np.zeros((tile.bands, *shape, VOTERS), np.float32)
    counts = np.zeros(shape, np.int32)
    for cells, values, _, priority in _warped(tile):
        _cast(values, priority, cells.y0, cells.x0, ballots, votes, counts)
    middle = _middle_mean(ballots, votes, counts, MIDDLE_SHARE)
    ballots -= middle[..., None]
    distances = np.sqrt(np.einsum("b...,b...->...", ballots, ballots) / tile.bands)
    return middle, _middle_mean(distances[None], votes, counts, MIDDLE_SHARE)[0], counts > 0


def consensus(tile: Tile) -> np.ndarray:
    """An image on the tile's grid that shows neither cloud nor two positions of one thing.

    It is the mean of the frames that lie near the vote. Where even those disagree in their detail,
    the detail is that of the one with the highest priority.
    """
    middle, distance, seen = vote(tile)
    known = seen.astype(np.float32)
    fine = fine_energy(middle, known)
    spread, texture = local_mean(np.stack([distance**2, fine]), known, AGREEMENT_PX)
    tolerated = NEAR_SPREADS**2 * (1 + spread)
    sums = np.zeros(
        (2, tile.bands + 2, *seen.shape)
    )  # for the mean and the best: bands, discord, 1
    for cells, values, valid, priority in _warped(tile):
        difference = values - cells.take(middle)
        detail = difference - local_mean(difference, valid, BRIGHTNESS_PX)
        energies = np.stack([mean_square(part) for part in (difference, detail)])
        far, discord = local_mean(energies, valid, AGREEMENT_PX)
        weight = (priority / (1 + (far / cells.take(tolerated)) ** 2) ** 2).astype(float)
        best = (weight / np.sqrt(discord + 2 + cells.take(texture))) ** DECISIVENESS
        mean, winner = cells.take(sums)
        mean += weight * np.stack([*difference, discord, valid])
        winner += best * np.stack([*detail, discord, valid])
    mean, winner = (sums / (sums[:, -1:] + 1e-300)).astype(np.float32)
    start, detail = middle + mean[:-2], mean[:-2] - local_mean(mean[:-2], known, BRIGHTNESS_PX)
    conflict = (mean[-2] / (IRRECONCILABLE * (2 + texture))) ** 4
    start += conflict / (1 + conflict) * (winner[:-2] - detail)
    size, start = tile.shape[::-1], extend(start, seen, FILL_PX)
    return np.stack([cv2.resize(plane, size, interpolation=cv2.INTER_CUBIC) for plane in start])


@njit(cache=True, nogil=True)
def _cast(
    values: np.ndarray,
    priority: np.ndarray,
    top: int,
    left: int,
    ballots: np.ndarray,
    votes: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Enter one frame, in place of the weakest voter where all places are taken."""
    for row in range(priority.shape[0]):
        for column in range(priority.shape[1]):
            y, x = top + row, left + column
            if priority[row, column] <= 0:
                continue
            slot = counts[y, x]
            if slot < votes.shape[2]:
                counts[y, x] += 1
            else:
                slot = np.argmin(votes[y, x])
                if votes[y, x, slot] >= priority[row, column]:
                    continue
            votes[y, x, slot] = priority[row, column]
            for b in range(len(values)):
                ballots[b, y, x, slot] = values[b, row, column]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"})
def _middle_mean(
    ballots: np.ndarray, votes: np.ndarray, counts: np.ndarray, share: float
) -> np.ndarray:
    out = np.zeros(ballots.shape[:3], np.float32)
    for b, y, x in np.ndindex(out.shape):
        if counts[y, x] == 0:
            continue
        values, weights = ballots[b, y, x], votes[y, x]
        total = weights.sum()
        low, high, mean, used = total * (1 - share) / 2, total * (1 + share) / 2, 0.0, 0.0
        for i in range(counts[y, x]):
            below = np.float32(0)  # ranks by comparing all: no branches, unlike a sort
            for j in range(len(values)):
                earlier = (values[j] < values[i]) | ((values[j] == values[i]) & (j < i))
                below += weights[j] * np.float32(earlier)
            part = max(min(below + weights[i], high) - max(below, low), 0.0)
            mean += part * values[i]
            used += part
        out[b, y, x] = mean / used
    return out
