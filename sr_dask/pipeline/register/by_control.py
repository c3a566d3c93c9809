"""Placing the registered mosaic by ground control points."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sr_dask.archive.orientation.control_points import Control
from sr_dask.archive.orientation.dem import open_dem
from sr_dask.archive.stack.store import Stack
from sr_dask.errors import InputError
from sr_dask.geometry.earth import pixel_metres, reprojected
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.transforms import unproject
from sr_dask.registration.alignment import Alignment
from sr_dask.registration.cameras.tracks import FIRM, Tracks, triangulate
from sr_dask.registration.earth.control import (
    BLUNDER,
    ControlPoint,
    absurdity,
    fit_points,
    is_mirrored,
    misses,
)
from sr_dask.scene.moving import LOOSE_MODELS, STATED_MODELS, canvas_through, carried, raised
from sr_dask.settings import Settings
from sr_dask.storage.location import Location
from sr_dask.storage.text import some_of

POOR_PX = 3.0  # the typical miss of points left out, from which the user is told
LEAST_LEVER_PX = 10.0  # between the points that turn and scale a mosaic


def on_control(
    stack: Stack, alignment: Alignment, control: Control, settings: Settings
) -> Alignment:
    control, is_loose = _of_placed(control, alignment), not alignment.canvas.crs
    marks, heights = _marks(alignment, control, settings)
    found = np.array([np.median(marks[control.point == n], 0) for n in range(len(control.names))])
    if not np.isfinite(found).all():
        raise InputError(
            f"A mark in {control.place} shows no ground by its frame's camera. Check its pixel."
        )
    # Mercator keeps shapes, and is at hand before the mosaic has a canvas.
    if is_mirrored(found, reprojected(control.xyz[:, :2], control.crs, "EPSG:3857") * (1, -1)):
        raise _refusal(control, "are a mirror image of their marks")
    if is_loose:
        if np.ptp(found, axis=0).max() < LEAST_LEVER_PX:
            raise InputError(
                f"{control.place} has only one point on the placed frames, which cannot tell "
                "their scale or north. Mark at least two, far apart."
            )
        shape = alignment.canvas.shape
        alignment = replace(alignment, canvas=_first_canvas(found, control, shape, settings))
    wanted = _places(alignment, control)
    fitted = fit_points(found, wanted, LOOSE_MODELS if is_loose else STATED_MODELS)
    if is_loose and not fitted.sound.all():  # a blunder must not set the pixels' size
        sound = replace(control, xyz=control.xyz[fitted.sound])
        canvas = _first_canvas(found[fitted.sound], sound, shape, settings)
        wanted = _places(alignment := replace(alignment, canvas=canvas), control)
        fitted = fit_points(found, wanted, LOOSE_MODELS)
    if cause := absurdity(fitted, found, wanted):
        raise _refusal(control, cause)
    alignment = carried(alignment, fitted.matrix, with_ground=not settings.dem_file)
    if (rises := (control.xyz[:, 2] - heights)[fitted.sound])[np.isfinite(rises)].size:
        datum = f"the datum of the control points in {control.place.name}"
        alignment = raised(alignment, float(np.nanmedian(rises)), datum)
    unit_m = pixel_metres(alignment.canvas, np.median(wanted, axis=0))
    residuals = misses(fitted.matrix, found, wanted) * unit_m
    points = tuple(
        ControlPoint(
            name,
            int(np.sum(control.point == n)),
            float(residuals[n]),
            float(fitted.left_out[n] * unit_m) if np.isfinite(fitted.left_out[n]) else None,
            not fitted.sound[n],
        )
        for n, name in enumerate(control.names)
    )
    notes = _notes(points, _strays(stack, control, marks, found), control.place, unit_m)
    return replace(alignment, control=points, notes=(*alignment.notes, *notes))


def _refusal(control: Control, cause: str) -> InputError:
    return InputError(
        f"The points in {control.place} {cause}. Check its CRS, that east comes before north, "
        "and that a mark's column comes before its row, which counts from the top."
    )


def _first_canvas(
    found: np.ndarray, control: Control, shape: tuple[int, int], settings: Settings
) -> Grid:
    return canvas_through(found, control.xyz[:, :2], control.crs, shape, settings)


def _of_placed(control: Control, alignment: Alignment) -> Control:
    marks = np.isin(control.frame, list(alignment.placed))
    if not marks.any():
        raise InputError(
            f"No frame that {control.place} marks could be placed. Mark points on the others."
        )
    kept, point = np.unique(control.point[marks], return_inverse=True)
    return replace(
        control,
        names=tuple(control.names[n] for n in kept),
        xyz=control.xyz[kept],
        point=point,
        frame=control.frame[marks],
        xy=control.xy[marks],
    )


def _places(alignment: Alignment, control: Control) -> np.ndarray:
    there = reprojected(control.xyz[:, :2], control.crs, alignment.canvas.crs)
    return unproject(alignment.canvas.matrix, there)


def _marks(
    alignment: Alignment, control: Control, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Where each mark lands on the canvas, and the points' heights if their rays tell them."""
    placed, measured = alignment.placed, np.full(len(control.names), np.nan)
    marked = list(zip(control.frame.tolist(), control.xy, strict=True))
    if not alignment.relief:
        return np.array([placed[k].placement.to_plane(xy[None])[0] for k, xy in marked]), measured
    cameras = {k: frame.camera for k, frame in placed.items() if frame.camera}
    places = _places(alignment, control)
    heights = alignment.relief.ground.at(places)[:, 2]
    if settings.dem_file:
        dem = replace(open_dem(Location.of(settings.dem_file)), unit_m=alignment.relief.dem_unit_m)
        corners = np.floor(places).astype(int).tolist()
        given = [dem.heights(alignment.canvas, Window(x, y, x + 1, y + 1)) for x, y in corners]
        heights = np.where(np.isfinite(np.ravel(given)), np.ravel(given), heights)
    else:
        tracks = Tracks(control.point, control.frame, control.xy, np.ones(len(marked)))
        points, convergence = triangulate(cameras, tracks, heights, least=FIRM)
        heights, measured = points[:, 2], np.where(convergence > FIRM, points[:, 2], np.nan)
    # A point's own height is more exact than the ground's, but may count from another datum.
    if np.isfinite(above := control.xyz[:, 2] - heights).any() and settings.dem != "auto":
        heights = np.where(np.isfinite(above), control.xyz[:, 2] - np.nanmedian(above), heights)
    landed = [
        cameras[k].cast(xy, h) for (k, xy), h in zip(marked, heights[control.point], strict=True)
    ]
    return np.array(landed)[:, :2], measured


def _strays(stack: Stack, control: Control, marks: np.ndarray, found: np.ndarray) -> list[str]:
    """The marks that their point's other marks outvote."""
    away = np.hypot(*(marks - found[control.point]).T)
    is_judged = np.bincount(control.point)[control.point] > 2
    if not is_judged.any():
        return []
    limit = max(2 * BLUNDER[0] * np.median(away[is_judged]), 2 * BLUNDER[1])
    return [
        f"{control.names[control.point[m]]} on {stack.frames[control.frame[m]].name}"
        for m in np.flatnonzero(is_judged & (away > limit))
    ]


def _notes(
    points: tuple[ControlPoint, ...], strays: list[str], place: Location, unit_m: float
) -> list[str]:
    wrong = [f"{p.name} ({p.residual_m:.3g} m off)" for p in points if p.is_blunder] + strays
    notes = [f"Blunders in {place.name} are left out: {some_of(wrong, 8)}. Check them."] * bool(
        wrong
    )
    errors = [p.left_out_m for p in points if not p.is_blunder and p.left_out_m is not None]
    if errors and np.median(errors) > POOR_PX * unit_m:
        worst = max((p for p in points if not p.is_blunder), key=lambda p: p.left_out_m or 0)
        notes.append(
            f"The mosaic misses control points that are left out by {np.median(errors):.2g} m, "
            f"and {worst.name} most. Check {place.name}; relief can also cause that."
        )
    return notes
