"""A starting position from a file's RPCs or ground control points."""

from __future__ import annotations

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.io import DatasetReader
from rasterio.transform import GCPTransformer, RPCTransformer

from sr_dask.geometry.earth import local_utm, reprojected
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.transforms import fit


def controlled(file: DatasetReader) -> tuple[Grid, np.ndarray, str] | None:
    """The nearest affine grid, rows (x, y, map x, map y) over the frame, and their basis."""
    gcps, gcp_crs = file.gcps
    xy = Window.of(file.shape).lattice(9)
    if file.rpcs:
        heights = [point.z for point in gcps if point.z]
        height = float(np.median(heights)) if heights else file.rpcs.height_off
        with RPCTransformer(file.rpcs) as model:
            degrees = np.column_stack(model.xy(xy[:, 1], xy[:, 0], [height] * len(xy), offset="ul"))
        if not np.isfinite(degrees).all():
            return None
        crs = local_utm(degrees)
        there, basis = (
            reprojected(degrees, "EPSG:4326", crs),
            f"RPCs, at a height of {height:.0f} m",
        )
    elif gcp_crs and _span_an_area(gcps):
        crs, points = gcp_crs.to_wkt(), np.array([(point.x, point.y) for point in gcps])
        if gcp_crs.is_geographic:
            crs = local_utm(reprojected(points, crs, "EPSG:4326"))
            points = reprojected(points, gcp_crs.to_wkt(), crs)
        mapped = [GroundControlPoint(p.row, p.col, *at) for p, at in zip(gcps, points, strict=True)]
        with GCPTransformer(mapped) as model:
            there = np.column_stack(model.xy(xy[:, 1], xy[:, 0], offset="ul"))
        basis = "ground control points"
    else:
        return None
    grid = Grid.of(file.shape, Affine(*fit("affine", xy, there)[:2].ravel()), crs)
    return grid, np.hstack([xy, there]), basis


def _span_an_area(gcps: list[GroundControlPoint]) -> bool:
    return len(gcps) > 2 and np.linalg.matrix_rank([(p.col, p.row, 1) for p in gcps]) == 3
