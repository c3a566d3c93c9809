"""The surface stage: the heights that frames with cameras are cast onto, once for the mosaic."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sr_dask.archive.orientation.dem import open_dem
from sr_dask.archive.stack.demosaiced import pattern_free
from sr_dask.archive.stack.store import Stack
from sr_dask.cluster.runner import Cluster
from sr_dask.errors import InputError
from sr_dask.geometry.camera import MOST_LEAN, Camera
from sr_dask.geometry.grid import Window
from sr_dask.pipeline.register.by_cameras import outside
from sr_dask.pipeline.surface.given import copy_heights
from sr_dask.pipeline.surface.matched import match_surface
from sr_dask.pipeline.surface.tiles import Level
from sr_dask.registration.alignment import Alignment
from sr_dask.settings import Settings
from sr_dask.storage.location import Location
from sr_dask.surface.model import RECORD, Ground, Surface

MOST_REACH = 512  # cells from a tile, within which whatever hides it is found
MARGIN_PX = 8  # frame px around a frame's rough extent
NOTABLE = 0.02  # of the frames' ground, from which a gap in the heights is worth a warning
POORLY_MATCHED = 0.25  # the same, of heights that had to be guessed


def with_surface(
    stack: Stack, alignment: Alignment, settings: Settings, work: Location, cluster: Cluster
) -> Alignment:
    """The alignment with the surface stored in `work`, after doing whatever that still lacks."""
    if not (work / RECORD).exists():
        (work / RECORD).save(_surface(stack, alignment, settings, work, cluster))
    for name in work.children():
        if name.startswith("heights") and name != "heights":
            (work / name).remove()
    return replace(alignment, surface=(work / RECORD).load(Surface))


def _surface(
    stack: Stack, alignment: Alignment, settings: Settings, work: Location, cluster: Cluster
) -> Surface:
    relief = alignment.relief
    assert relief
    cameras = {k: frame.camera for k, frame in alignment.placed.items() if frame.camera}
    margin = int(np.ceil(MARGIN_PX * relief.pixel_size))
    extents = {k: _extent(camera, relief.ground).padded(margin) for k, camera in cameras.items()}
    area = _union(list(extents.values()))
    dem = open_dem(Location.of(settings.dem_file)) if settings.dem_file else None
    if settings.dem == "auto":
        level, tiles = match_surface(
            pattern_free(stack), alignment, cameras, extents, area, work, cluster
        )
    else:
        level, tiles = copy_heights(
            dem, relief, alignment.canvas, cameras, extents, area, work, cluster
        )
    seen, covered, measured = np.sum([(t.seen, t.covered, t.measured) for t in tiles], axis=0)
    if dem and not covered:
        raise outside(dem)
    if settings.dem == "auto" and not measured:
        raise InputError(
            "--dem auto matched no heights: no two frames show the same texture. Add frames that "
            "overlap, or give the heights with --dem FILE."
        )
    spans = [tile.span for tile in tiles if tile.span]
    span = (float(np.min(spans)), float(np.max(spans)))
    parts: dict[int, list[Window]] = {}
    for tile in tiles:
        for k, extent in tile.extents.items():
            parts.setdefault(k, []).append(extent)
    return Surface(
        level.location.name,
        level.window,
        level.zoom,
        _reach(cameras, span, level),
        span,
        {k: _union(own) for k, own in sorted(parts.items())},
        float(measured / covered),
        tuple(_notes(settings, 1 - covered / seen, 1 - measured / covered)),
    )


def _extent(camera: Camera, ground: Ground) -> Window:
    """All of the canvas that a frame may show."""
    low, high = ground.span
    for _ in range(2):
        points = camera.spread(low - 0.25 * (high - low), high + 0.25 * (high - low))
        low, high = ground.near(points[:, :2]).span
    return Window.around(points[:, :2])


def _union(windows: Sequence[Window]) -> Window:
    return Window.around(np.concatenate([window.outline(1) for window in windows]))


def _reach(cameras: Mapping[int, Camera], span: tuple[float, float], level: Level) -> int:
    leans = [
        np.fmin(np.hypot(*camera.lean(camera.spread(span[0])).T), MOST_LEAN / camera.unit_m).max()
        for camera in cameras.values()
    ]
    return int(min(max(leans) * (span[1] - span[0]) * level.zoom + 2, MOST_REACH))


def _notes(settings: Settings, beyond: float, filled: float) -> list[str]:
    if not settings.dem_file:
        note = (
            f"Heights could be matched for only {1 - filled:.0%} of the ground. The rest is "
            "guessed, and may be out of place. Add overlapping views, or give --dem FILE."
        )
        return [note] * bool(settings.dem and filled > POORLY_MATCHED)
    name, notes = Location.of(settings.dem_file).name, []
    if beyond > NOTABLE:
        notes.append(
            f"{name} ends short of {beyond:.0%} of the frames' ground, which is left out. "
            "Give a larger DEM, or use --dem auto."
        )
    if filled > NOTABLE / 4:
        notes.append(
            f"{name} has voids under {filled:.1%} of the mosaic. They are filled from their rims, "
            "so the image may be out of place there. Give a DEM without voids, or use --dem auto."
        )
    return notes
