"""Ties that any number of frames may share, and where their rays meet."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sr_dask.geometry.camera import Camera
from sr_dask.storage.records import Array

LEAST_CONVERGENCE = 0.035  # tan 2°: rays that differ by less say little of height
FIRM = 2 * LEAST_CONVERGENCE  # from which they say more of it than a DEM of unknown datum
PULL = 1e-3  # as a lean: it holds a point whose rays are parallel at the height where it began


@dataclass(frozen=True)
class Tracks:
    """Look n sees the point `point[n]` at the pixel `xy[n]` of `frame[n]`, to within `sigma[n]`.

    Points are numbered from 0, without gaps.
    """

    point: Array
    frame: Array
    xy: Array
    sigma: Array

    @classmethod
    def joined(cls, parts: Sequence[Tracks]) -> Tracks:
        starts = np.cumsum([0, *(part.count for part in parts)])
        none = np.empty(0, int)
        return cls(
            np.concatenate([none, *(p.point + n for p, n in zip(parts, starts, strict=False))]),
            np.concatenate([none, *(part.frame for part in parts)]),
            np.concatenate([np.empty((0, 2)), *(part.xy for part in parts)]),
            np.concatenate([np.empty(0), *(part.sigma for part in parts)]),
        )

    @property
    def count(self) -> int:
        return int(self.point.max(initial=-1)) + 1

    def chosen(self, looks: np.ndarray) -> tuple[Tracks, np.ndarray]:
        """These looks, less any that is then alone, and the old numbers of their points."""
        looks = looks & (self.sums(looks) > 1)[self.point]
        kept, point = np.unique(self.point[looks], return_inverse=True)
        return Tracks(point, self.frame[looks], self.xy[looks], self.sigma[looks]), kept

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each point, over its looks."""
        out = np.zeros((self.count, *values.shape[1:]))
        np.add.at(out, self.point, values)
        return out

    def by_frame(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each frame with the indices of its looks."""
        order = np.argsort(self.frame, kind="stable")
        frames, starts = np.unique(self.frame[order], return_index=True)
        return zip(frames.tolist(), np.split(order, starts[1:]), strict=False)

    def misses(self, cameras: Mapping[int, Camera], points: np.ndarray) -> np.ndarray:
        """Where each look's point falls in its frame, less where it was seen."""
        out = np.empty_like(self.xy)
        for k, looks in self.by_frame():
            out[looks] = cameras[k].project(points[self.point[looks]]) - self.xy[looks]
        return out


def rays(camera: Camera, xy: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the pixels' rays pass these heights, and how far they move for each metre upward."""
    below = np.minimum(height, camera.ceiling - 1)
    upper, lower = (camera.cast(xy, below - drop)[:, :2] for drop in (0, 10))
    lean = (upper - lower) / 10
    return upper + lean * (height - below)[:, None], lean


def telling(*, has_dem: bool) -> float:
    """The convergence from which a tie's height is used. With no DEM, a poor one beats none."""
    return FIRM if has_dem else LEAST_CONVERGENCE / 2


def triangulate(
    cameras: Mapping[int, Camera], tracks: Tracks, heights: np.ndarray, least: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The points (n, 3) nearest to their rays, from a guess at their heights, and their rays'
    convergence: for two, the tangent of the angle between them. With `least` or less, the guess
    stands."""
    unit_m, looks = next(iter(cameras.values())).unit_m, tracks.sums(np.ones(len(tracks.point)))
    xy, lean = np.empty((2, len(tracks.point), 2))
    for k, own in tracks.by_frame():
        xy[own], lean[own] = rays(cameras[k], tracks.xy[own], heights[tracks.point[own]])
    middle, mean_lean = (tracks.sums(values) / looks[:, None] for values in (xy, lean))
    away, turn = xy - middle[tracks.point], lean - mean_lean[tracks.point]
    spread = tracks.sums(np.sum(turn**2, axis=1))
    rise = -tracks.sums(np.sum(away * turn, axis=1)) / (spread + (PULL / unit_m) ** 2)
    convergence = 2 * np.sqrt(spread / looks) * unit_m
    rise *= convergence > least
    points = np.column_stack([middle + mean_lean * rise[:, None], heights + rise])
    return points, convergence
