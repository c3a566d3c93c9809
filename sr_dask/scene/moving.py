"""Moving a whole registered mosaic: along its canvas, up, or onto a map for the first time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyproj import CRS

from sr_dask.geometry.earth import local_utm, reprojected
from sr_dask.geometry.grid import Grid, Shape
from sr_dask.geometry.transforms import fit, project
from sr_dask.registration.alignment import Alignment
from sr_dask.scene.canvas import as_asked
from sr_dask.settings import Settings

# A mosaic of photographs is a view of the ground from some angle. Stated frames have a shape.
LOOSE_MODELS = ("similarity", "affine", "homography")
STATED_MODELS = ("translation", "similarity", "affine")


def carried(alignment: Alignment, matrix: np.ndarray, *, with_ground: bool) -> Alignment:
    """After `matrix` has moved everything on the canvas. A DEM's ground stays where it is."""
    placed = {
        k: replace(
            frame,
            placement=replace(frame.placement, matrix=matrix @ frame.placement.matrix),
            camera=frame.camera and frame.camera.carried(matrix),
        )
        for k, frame in alignment.placed.items()
    }
    relief = alignment.relief
    if relief and with_ground:
        relief = replace(relief, ground=relief.ground.carried(matrix))
    return replace(alignment, placed=placed, relief=relief)


def raised(alignment: Alignment, metres: float, datum: str) -> Alignment:
    """With cameras and ground so much higher, and so counted from `datum`."""
    assert alignment.relief
    up, ground = np.array([0, 0, metres]), alignment.relief.ground
    placed = {
        k: replace(frame, camera=frame.camera and frame.camera.moved(up))
        for k, frame in alignment.placed.items()
    }
    ground = replace(ground, nodes=ground.nodes + np.float32(metres))
    return replace(
        alignment, placed=placed, relief=replace(alignment.relief, ground=ground, datum=datum)
    )


def canvas_through(
    plane: np.ndarray, places: np.ndarray, crs: str, shape: Shape, settings: Settings
) -> Grid:
    """A north-up canvas whose pixels are like the plane's, given some of its points' places."""
    degrees = reprojected(places, crs, "EPSG:4326")
    if not CRS(crs).is_projected or "mercator" in CRS(crs).name.lower().replace("transverse m", ""):
        crs = local_utm(degrees)
    places = reprojected(degrees, "EPSG:4326", crs)
    to_map = fit("similarity", plane * (1, -1), places)
    size = float(f"{np.hypot(*to_map[0, :2]):.3g}")
    left, top = np.round(project(to_map, plane.mean(axis=0) * (1, -1)) / size) * size
    return as_asked(Grid(shape, (size, 0, float(left), 0, -size, float(top)), crs), settings)
