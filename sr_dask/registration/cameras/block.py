"""A block of cameras as it is refined: each round of ties adjusts it and lays it on the DEM."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sr_dask.geometry.camera import CORRECTIONS, Camera
from sr_dask.geometry.grid import Window
from sr_dask.geometry.mesh import Mesh
from sr_dask.registration.cameras.bundle import POINTING_M, Bundle, adjust
from sr_dask.registration.cameras.datum import LEAST_TIES, common_value, fit_to_dem, scatter_of
from sr_dask.registration.cameras.tracks import Tracks, telling, triangulate
from sr_dask.surface.model import Ground

ENOUGH_LOOKS = 20  # a frame with fewer exact ties keeps its rougher ones too
GROUND_STEP_PX = 12  # frame px between the nodes of the rough ground
UNKNOWN_RELIEF_M = 100.0  # above and below ground that no tie has measured
HIDDEN_ERROR = 2.0  # a camera's error over its ties' misses, as their points take up the rest
INDEPENDENT_HEIGHTS = 50  # a DEM's errors are alike over wide areas, so more ties count as these
MOST_FITTED = 3000  # points that are laid on the DEM
LEAST_DEM_ERROR_PX = 0.5  # in frame pixels' worth of metres


@dataclass(frozen=True)
class Site:
    """The ground before any tie: its `area` of the canvas, and `points` guessed on it.

    `pixel_size` is that of a typical frame. `dem` holds a mesh's parts, whose planes are the DEM
    with and without its voids. With `shares_datum`, it counts heights as the cameras do.
    """

    area: Window
    pixel_size: float
    points: np.ndarray
    dem: tuple[np.ndarray, float, tuple[float, float]] | None = None
    unit_is_known: bool = True
    shares_datum: bool = False


@dataclass(frozen=True)
class Block:
    """`firm` marks the points whose rays converge. The DEM's values count `dem_factor` times.

    `offset_m` has been taken from the cameras' heights to lay them on it; None if not measured.
    """

    bundle: Bundle
    lenses: Mapping[int, int]
    site: Site
    firm: np.ndarray
    dem_factor: float = 1.0
    offset_m: float | None = None

    @classmethod
    def of(
        cls,
        cameras: dict[int, Camera],
        lenses: Mapping[int, int],
        site: Site,
        free: Iterable[int] = (),
    ) -> Block:
        none = {k: np.zeros(CORRECTIONS) for k in cameras}
        bundle = Bundle(cameras, none, Tracks.joined([]), np.empty((0, 3)), free=frozenset(free))
        return cls(bundle, lenses, site, np.empty(0, bool))

    @cached_property
    def cameras(self) -> dict[int, Camera]:
        return self.bundle.cameras

    @property
    def is_tied(self) -> bool:
        return len(self.cameras) < 2 or set(self.bundle.tracks.frame) == set(self.cameras)

    @cached_property
    def ground(self) -> Ground:
        site, points = self.site, self.bundle.points[self.firm]
        step, is_measured = GROUND_STEP_PX * site.pixel_size, len(points) >= LEAST_TIES
        if site.dem is None:
            ground = Ground.through(points if is_measured else site.points, site.area, step)
            return ground if is_measured else ground.widened(UNKNOWN_RELIEF_M, UNKNOWN_RELIEF_M)
        nodes, spacing, origin = site.dem
        ground = Ground.of(Mesh(nodes[1:] * np.float32(self.dem_factor), spacing, origin), step)
        if not is_measured:
            doubt = 0 if site.shares_datum else UNKNOWN_RELIEF_M
            return ground.widened(doubt, doubt)
        low, _, high = ground.mesh.at(points[:, :2]).T
        below, above = np.quantile([low - points[:, 2], points[:, 2] - high], 0.95, axis=1)
        return ground.widened(max(below, 0), max(above, 0))

    def refined(self, exact: Tracks) -> Block:
        """With these ties in place of the rougher ones, for each frame that has enough."""
        old = self.bundle.tracks
        counts = np.bincount(exact.frame, minlength=max(self.cameras) + 1)
        is_needed = old.sums(counts[old.frame] < ENOUGH_LOOKS) > 0
        tracks = Tracks.joined([exact, old.chosen(is_needed[old.point])[0]])
        under = np.empty(tracks.count)
        for k, looks in tracks.by_frame():
            under[tracks.point[looks]] = self.ground.under(self.cameras[k], tracks.xy[looks])[:, 2]
        return self.tied(tracks, np.nan_to_num(under, nan=sum(self.ground.span) / 2))

    def tied(self, tracks: Tracks, heights: np.ndarray) -> Block:
        """Adjusted to these ties, whose points lie near `heights`."""
        if not tracks.count:
            return self
        points = triangulate(self.cameras, tracks, heights, least=self._telling)[0]
        bundle = replace(self.bundle, tracks=tracks, points=points)
        bundle = bundle.only(np.isfinite(bundle.errors))
        if not bundle.tracks.count:
            return self
        as_stated = triangulate(bundle.stated, bundle.tracks, bundle.points[:, 2])[0]
        misses = np.hypot(*bundle.tracks.misses(bundle.stated, as_stated).T)
        bundle = replace(bundle, doubt_px=max(HIDDEN_ERROR * float(np.nanmedian(misses)), 0.01))
        block = self._with(bundle)._adjusted(on_dem=False)
        if self.site.dem is not None:
            block = block._on_dem()
        return block._with(block.bundle.without_outliers())._adjusted(on_dem=True)

    def _with(self, bundle: Bundle) -> Block:
        if not bundle.tracks.count:
            return replace(self, bundle=bundle, firm=np.empty(0, bool))
        convergence = triangulate(bundle.cameras, bundle.tracks, bundle.points[:, 2])[1]
        return replace(self, bundle=bundle, firm=convergence > self._telling)

    def _dem(self, xy: np.ndarray) -> np.ndarray:
        assert self.site.dem is not None
        nodes, step, origin = self.site.dem
        return Mesh(nodes[:1], step, origin).at(xy)[..., 0] * self.dem_factor

    @property
    def _telling(self) -> float:
        return telling(has_dem=self.site.dem is not None)

    @property
    def _least_error_m(self) -> float:
        return LEAST_DEM_ERROR_PX * self.site.pixel_size * next(iter(self.cameras.values())).unit_m

    def _adjusted(self, *, on_dem: bool) -> Block:
        """A DEM holds the points whose rays cannot, and `on_dem` all of them, by as much as they
        agree with it."""
        points, heights, sigma_m = self.bundle.points, None, self._least_error_m
        if self.site.dem is not None and len(points):
            heights = self._dem(points[:, :2])
            above = (points[:, 2] - heights)[self.firm & np.isfinite(heights)]
            if on_dem and len(above) >= LEAST_TIES:
                heights[self.firm] += common_value(above)
                alike = max(len(above) / INDEPENDENT_HEIGHTS, 1) ** 0.5
                sigma_m = max(sigma_m, scatter_of(above)) * alike
            else:
                heights[self.firm] = np.nan
                sigma_m = POINTING_M
        return replace(self, bundle=adjust(self.bundle, self.lenses, heights, sigma_m))

    def _on_dem(self) -> Block:
        """Moved so that the points lie on the DEM. The cameras' priors move along."""
        bundle, unit_m = self.bundle, next(iter(self.cameras.values())).unit_m
        every = int(self.firm.sum()) // MOST_FITTED + 1
        above = (bundle.points[:, 2] - self._dem(bundle.points[:, :2]))[self.firm]
        if self.site.shares_datum and np.isfinite(above).sum() >= LEAST_TIES:
            # Then an offset is an error of pointing. The views keep their mean line of sight.
            middle = np.median(bundle.points, axis=0)
            lean = np.mean([camera.lean(middle) for camera in self.cameras.values()], axis=0)
            bundle = bundle.moved(-common_value(above[np.isfinite(above)]) * np.append(lean, 1))
        found = fit_to_dem(
            bundle.points[self.firm][::every],
            self._dem,
            POINTING_M / unit_m,
            self._least_error_m,
            unit_is_known=self.site.unit_is_known or self.offset_m is not None,
        )
        if found is None:
            return self
        # Frame cameras state their height. An offset within the DEM's own error is the DEM's.
        is_firm = all(camera.kind == "pinhole" for camera in bundle.stated.values())
        offset_m = 0.0 if is_firm and abs(found.offset_m) < 2 * found.scatter_m else found.offset_m
        return replace(
            self,
            bundle=bundle.moved(np.array([*found.shift, -offset_m])),
            dem_factor=self.dem_factor * found.factor,
            offset_m=(self.offset_m or 0.0) + offset_m,
        )
