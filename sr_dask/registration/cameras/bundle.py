"""One sparse, robust adjustment of all cameras and their ties, with the stated ones as priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sr_dask.geometry.camera import CORRECTIONS, Camera
from sr_dask.registration.adjustment.sparse_solve import solve_symmetric
from sr_dask.registration.cameras.tracks import Tracks

# How far stated cameras are expected to be off. The priors are robust, so one may be far more.
POINTING_M = 5.0
DRIFT = 1e-4  # of an RPC's pixels, as a share of their distance from the frame's middle
TURN = np.radians(0.5)
POSITION_M = 1.0
LENS = (0.003, 0.02, 0.02)  # the focal length's share, k1 and k2
FREE_POSE = (0.2,) * 3 + (1000.0,) * 3  # radians and metres

OWN = 6  # of a camera's corrections. The rest belong to its lens
FREE_HEIGHT_M = 300.0
MOST_ITERATIONS, GENTLE_ITERATIONS = 25, 5
CONVERGED = 1e-3
OUTLIER_SIGMAS = 2.5
FALSE_SIGMAS = 5.0
LENS_WORTH = 0.85  # a refined lens must bring the ties' error below this share


@dataclass(frozen=True)
class Bundle:
    """`corrections` holds, for each of the `stated` cameras, what `Camera.corrected` takes.

    `doubt_px` is how far frame cameras seem to be off, by their ties. Survey-grade ones are then
    held more firmly than the usual priors would. The `free` ones are hardly held at all.
    """

    stated: dict[int, Camera]
    corrections: dict[int, np.ndarray]
    tracks: Tracks
    points: np.ndarray
    doubt_px: float = np.inf
    free: frozenset[int] = frozenset()

    @property
    def cameras(self) -> dict[int, Camera]:
        return {k: camera.corrected(self.corrections[k]) for k, camera in self.stated.items()}

    @property
    def errors(self) -> np.ndarray:
        """Of each look, in its frame's pixels."""
        return np.hypot(*self.tracks.misses(self.cameras, self.points).T)

    def moved(self, by: np.ndarray) -> Bundle:
        stated = {k: camera.moved(by) for k, camera in self.stated.items()}
        return replace(self, stated=stated, points=self.points + by)

    def carried(self, matrix: np.ndarray) -> Bundle:
        stated = {k: camera.carried(matrix) for k, camera in self.stated.items()}
        xy = self.points[:, :2] @ matrix[:2, :2].T + matrix[:2, 2]
        return replace(self, stated=stated, points=np.column_stack([xy, self.points[:, 2]]))

    def only(self, looks: np.ndarray) -> Bundle:
        tracks, kept = self.tracks.chosen(looks)
        return replace(self, tracks=tracks, points=self.points[kept])

    def without_outliers(self) -> Bundle:
        relative = self.errors / self.tracks.sigma
        if not np.isfinite(relative).any():
            return self.only(np.isfinite(relative))
        return self.only(relative < FALSE_SIGMAS * max(float(np.nanmedian(relative)), 0.5))


def adjust(
    bundle: Bundle, lenses: Mapping[int, int], heights: np.ndarray | None = None, sigma_m: float = 0
) -> Bundle:
    """Frames with one number in `lenses` share a lens, which is refined if the ties ask for it.

    The points are expected within `sigma_m` of `heights`, where those are not NaN.
    """
    if not bundle.tracks.count:
        return bundle
    heights = np.full(len(bundle.points), np.nan) if heights is None else heights
    sigmas = np.where(np.isfinite(heights), sigma_m, FREE_HEIGHT_M)
    expected = np.where(np.isfinite(heights), heights, bundle.points[:, 2])
    is_refined = any(by[OWN:].any() for by in bundle.corrections.values())
    best = _Problem(bundle, lenses if is_refined else {}, expected, sigmas).solved()
    if lenses and not is_refined:
        freer = _Problem(best, lenses, expected, sigmas).solved()
        if np.nanmedian(freer.errors) < LENS_WORTH * np.nanmedian(best.errors):
            return freer
    return best


def _sigmas(camera: Camera, doubt_px: float, height: float) -> np.ndarray:
    if camera.kind == "pinhole":
        turn = doubt_px / camera.to_pixels[0, 0]
        position = min(turn * max(camera.centre[2] - height, 1), POSITION_M)
        return np.array([min(turn, TURN)] * 3 + [position] * 3 + list(LENS))
    shift = POINTING_M / camera.unit_m / camera.pixel_size(camera.centre)
    return np.array([max(shift, 1)] * 2 + [DRIFT] * 4 + [1] * 3)


class _Problem:
    """The cameras' unknowns are in units of their priors' sigmas. The last one is held at zero."""

    def __init__(
        self, start: Bundle, lenses: Mapping[int, int], heights: np.ndarray, sigma_m: np.ndarray
    ) -> None:
        self.start, self.heights, self.sigma_m = start, heights, sigma_m
        ground = float(np.median(start.points[:, 2]))
        self.sigmas = {
            k: _sigmas(camera, start.doubt_px, ground) for k, camera in start.stated.items()
        }
        self.sigmas |= {k: np.array([*FREE_POSE, *LENS]) for k in start.free}
        shared, count = CORRECTIONS - OWN, OWN * len(start.stated)
        self.size = count + shared * (max(lenses.values(), default=-1) + 1) + 1
        self.columns = {
            k: np.r_[
                OWN * n + np.arange(OWN),
                count + shared * lenses[k] + np.arange(shared)
                if k in lenses
                else [self.size - 1] * shared,
            ]
            for n, k in enumerate(start.stated)
        }

    def solved(self) -> Bundle:
        bundle, unknowns, damping = self.start, np.zeros(self.size), 1e-3
        for k, columns in self.columns.items():
            unknowns[columns] = bundle.corrections[k] / self.sigmas[k]
        for iteration in range(MOST_ITERATIONS):
            misses = self._misses(bundle, unknowns)
            roots = self._roots(misses, gentle=iteration < GENTLE_ITERATIONS)
            cost, slopes = _cost(misses, roots), self._slopes(bundle, roots[0])
            for _ in range(8):
                step, moves = self._step(slopes, misses, roots, damping)
                trial = self._at(unknowns + step, bundle.points + moves)
                gain = cost - _cost(self._misses(trial, unknowns + step), roots)
                if gain >= 0:
                    break
                damping = 10 * damping + 0.1
            else:
                break
            bundle, unknowns, damping = trial, unknowns + step, damping / 10
            if iteration >= GENTLE_ITERATIONS and gain < CONVERGED * cost:
                break
        return bundle

    def _at(self, unknowns: np.ndarray, points: np.ndarray) -> Bundle:
        corrections = {k: unknowns[own] * self.sigmas[k] for k, own in self.columns.items()}
        return replace(self.start, corrections=corrections, points=points)

    def _misses(self, bundle: Bundle, unknowns: np.ndarray) -> list[np.ndarray]:
        """Those of the looks, of the heights and of the cameras' priors."""
        looks = np.nan_to_num(bundle.tracks.misses(bundle.cameras, bundle.points), nan=1e4)
        return [looks, bundle.points[:, 2] - self.heights, unknowns]

    def _roots(self, misses: list[np.ndarray], *, gentle: bool) -> list[np.ndarray]:
        """The square roots of the weights of `_misses`."""
        power, sigma = -0.25 if gentle else -0.5, self.start.tracks.sigma
        errors = np.hypot(*misses[0].T)
        sigma = sigma * max(float(np.median(errors / sigma)), 1)

        def root(miss: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
            return (1 + (miss / sigma / OUTLIER_SIGMAS) ** 2) ** power / sigma

        priors = root(misses[2], 1)
        priors[-1] = 1e6
        return [root(errors, sigma)[:, None], root(misses[1], self.sigma_m), priors]

    def _slopes(self, bundle: Bundle, root: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Of the weighted misses of the looks: by the cameras' unknowns, and by their points."""
        tracks, nudge = bundle.tracks, 1e-4
        by_camera = np.zeros((len(tracks.point), 2, CORRECTIONS))
        by_point, columns = np.empty((len(tracks.point), 2, 3)), np.empty(by_camera.shape, int)
        for k, looks in tracks.by_frame():
            stated, now = bundle.stated[k], bundle.corrections[k]
            points, camera = bundle.points[tracks.point[looks]], stated.corrected(now)
            here, by_point[looks] = camera.project(points), camera.slopes(points)
            columns[looks] = self.columns[k]
            for n in np.flatnonzero(self.columns[k] < self.size - 1):
                nudged = stated.corrected(now + nudge * self.sigmas[k] * np.eye(CORRECTIONS)[n])
                by_camera[looks, :, n] = (nudged.project(points) - here) / nudge
        by_camera, by_point = (
            np.nan_to_num(part) * root[..., None] for part in (by_camera, by_point)
        )
        return _rows(by_camera, columns, self.size), by_point

    def _step(
        self,
        slopes: tuple[sparse.csr_array, np.ndarray],
        misses: list[np.ndarray],
        roots: list[np.ndarray],
        damping: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points are eliminated first, each by its own 3x3 block."""
        tracks, (cameras, by_point) = self.start.tracks, slopes
        count, weighted = tracks.count, (misses[0] * roots[0]).ravel()
        own = np.broadcast_to(3 * tracks.point[:, None, None] + np.arange(3), by_point.shape)
        points, blocks = _rows(by_point, own, 3 * count), tracks.sums(by_point.mT @ by_point)
        blocks[:, 2, 2] += roots[1] ** 2
        blocks[:, range(3), range(3)] *= 1 + 1e-4 * damping
        within = np.broadcast_to(np.arange(3 * count).reshape(-1, 1, 3), blocks.shape)
        inverse = _rows(np.linalg.inv(blocks + 1e-12 * np.eye(3)), within, 3 * count)
        pull = points.T @ weighted
        pull[2::3] += roots[1] ** 2 * misses[1]
        coupling = cameras.T @ points
        reduced = coupling @ inverse
        normal = cameras.T @ cameras - reduced @ coupling.T
        gradient = cameras.T @ weighted + roots[2] ** 2 * misses[2] - reduced @ pull
        step = -solve_symmetric(normal + sparse.diags_array(roots[2] ** 2 + damping), gradient)
        step[-1] = 0
        return step, -(inverse @ (pull + coupling.T @ step)).reshape(-1, 3)


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix with a row for each run along the last axis."""
    starts = np.arange(0, values.size + 1, values.shape[-1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(starts) - 1, width))


def _cost(misses: list[np.ndarray], roots: list[np.ndarray]) -> float:
    return float(sum(np.sum((miss * root) ** 2) for miss, root in zip(misses, roots, strict=True)))
