"""From what frames say of their place on the Earth to placements on one plane."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer

from sr_dask.geometry.grid import Grid
from sr_dask.geometry.maps import Placement
from sr_dask.geometry.transforms import project


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer | None:
    if source == target or CRS(source).equals(CRS(target), ignore_axis_order=True):
        return None
    return Transformer.from_crs(source, target, always_xy=True)


def north_up(grid: Grid) -> Grid:
    """The grid itself if north is up; otherwise such a grid with pixels of the same area."""
    a, b, c, d, e, f = grid.coefficients
    if not grid.is_rotated:
        rows, columns = grid.shape
        left, top = min(c, c + a * columns), max(f, f + e * rows)
        return Grid(grid.shape, (abs(a), 0, left, 0, -abs(e), top), grid.crs)
    side = float(np.sqrt(abs(a * e - b * d)))
    return Grid(grid.shape, (side, 0, c, 0, -side, f), grid.crs)


def stated_placement(stated: Grid, plane: Grid) -> Placement | None:
    """Where a frame says it lies on `plane`; None if that CRS cannot hold it."""
    to_plane = np.linalg.inv(plane.matrix)
    transformer = _transformer(stated.crs, plane.crs)
    if transformer is None:
        return Placement(stated.shape, to_plane @ stated.matrix)
    points = stated.window.lattice(9)
    there = np.column_stack(transformer.transform(*project(stated.matrix, points).T))
    if not np.isfinite(there).all():
        return None
    return Placement.through(stated.shape, points, project(to_plane, there))
