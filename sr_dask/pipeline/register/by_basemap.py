"""Placing the registered mosaic on a basemap: first all of it, coarsely, then a few windows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sr_dask.archive.orientation.rasters import Raster
from sr_dask.archive.stack.store import Stack
from sr_dask.cluster.runner import Cluster
from sr_dask.errors import InputError
from sr_dask.geometry.camera import Camera
from sr_dask.geometry.earth import pixel_metres, reprojected
from sr_dask.geometry.grid import Grid, Window
from sr_dask.geometry.maps import FrameMap, Placement
from sr_dask.geometry.mesh import Mesh
from sr_dask.geometry.transforms import project, unproject
from sr_dask.imaging.filters import band_pass
from sr_dask.pipeline.register.matching import load_preview
from sr_dask.registration.alignment import Alignment
from sr_dask.registration.earth.control import BasemapFit, fit_ties, misses
from sr_dask.registration.earth.georeferencing import north_up
from sr_dask.registration.matching.features import Features, detect
from sr_dask.registration.matching.links import best_ties
from sr_dask.registration.matching.ties import resampled
from sr_dask.scene.canvas import canvas_extent
from sr_dask.scene.greys import Grey, aliasing_blur
from sr_dask.scene.moving import LOOSE_MODELS, STATED_MODELS, canvas_through, carried
from sr_dask.settings import Settings
from sr_dask.storage.location import Location
from sr_dask.storage.records import Array
from sr_dask.surface.model import Ground

WHOLE_CELLS = 700  # along the mosaic's side, in the first round
SEARCH_SHARE = 0.3  # of that side, by which its place may be off
UNPLACED_CELLS = 1400  # along the side of a basemap in which a mosaic with no place is sought
WINDOW, WINDOWS = 384, 3  # cells along a side in the later rounds, and windows along the mosaic's
ROUNDS = 2  # of those. Relief changes as a mosaic moves, and the second follows that
BAND_PX = (0.4, 8.0)  # the lighting, and the frames' own brightness, lie below it
MOST_TIES, LEAST_TIES = 300, 8
MOST_MISS = 1.0  # cells, as the ties' median: chance matches scatter further


@dataclass(frozen=True)
class _View:
    grey: Grey
    placement: Placement
    camera: Camera | None


@dataclass(frozen=True)
class _Job:
    """The mosaic in `window` of the canvas zoomed by `zoom`, sought in `search` of `grid`."""

    views: tuple[_View, ...]
    ground: Ground | None
    window: Window
    zoom: float
    basemap: Raster
    grid: Grid
    search: Window
    is_placed: bool
    previews: Location


@dataclass(frozen=True)
class _Found:
    """Points of the canvas, and where the basemap shows them in the pixels of the job's grid."""

    source: Array
    target: Array


def on_basemap(
    stack: Stack,
    alignment: Alignment,
    basemap: Raster,
    settings: Settings,
    work: Location,
    cluster: Cluster,
) -> Alignment:
    def match(jobs: Sequence[_Job], name: str) -> tuple[np.ndarray, np.ndarray]:
        found = cluster.map(f"match basemap {name}", _match, jobs, work / f"basemap-{name}")
        if sum(len(own.source) for own in found) < LEAST_TIES:
            raise _refusal(basemap)
        return np.vstack([own.source for own in found]), np.vstack([own.target for own in found])

    is_stated = bool(alignment.relief or stack.frames[min(alignment.placed)].stated)
    models, had_place = STATED_MODELS if is_stated else LOOSE_MODELS, bool(alignment.canvas.crs)
    if not had_place:
        job = _unplaced(stack, alignment, basemap, work)
        source, target = match([job], "anywhere")
        places = project(job.grid.matrix, target)
        assert job.grid.crs
        canvas = canvas_through(source, places, job.grid.crs, alignment.canvas.shape, settings)
        target = unproject(canvas.matrix, reprojected(places, job.grid.crs, canvas.crs))
        alignment = replace(alignment, canvas=canvas)
        alignment = carried(alignment, fit_ties(source, target, models), with_ground=False)
    middle = moved = canvas_extent(alignment).lattice(3)[4]
    for n in range(1 + ROUNDS):
        jobs = _jobs(stack, alignment, basemap, work, is_first=not n)
        source, target = match(jobs, str(n + 1))
        target = target / jobs[0].zoom
        matrix = fit_ties(source, target, models)
        miss = float(np.median(misses(matrix, source, target)))
        if miss * jobs[0].zoom > MOST_MISS:
            raise _refusal(basemap)
        alignment = carried(alignment, matrix, with_ground=not settings.dem_file)
        moved = project(matrix, moved)
    unit_m = pixel_metres(alignment.canvas, middle)
    distance = float(np.hypot(*(moved - middle)) * unit_m) if had_place else None
    return replace(alignment, basemap=BasemapFit(len(source), distance, miss * unit_m))


def _refusal(basemap: Raster) -> InputError:
    return InputError(
        f"No match was found between the frames and {basemap.place}. Give --align-to a basemap "
        "that shows the same ground in at least 64 x 64 of its pixels, or use --gcps."
    )


def _job(
    stack: Stack, alignment: Alignment, window: Window, zoom: float, basemap: Raster, work: Location
) -> _Job:
    near, relief = window.padded(8).scaled(1 / zoom), alignment.relief
    views = tuple(
        _View(Grey.of(stack, k), frame.placement, frame.camera)
        for k, frame in alignment.placed.items()
        if not (Window.around(frame.placement.footprint()) & near).is_empty
    )
    ground = relief.ground.near(near.outline(1)) if relief else None
    grid, search = alignment.canvas.zoomed(zoom), window.padded(16)
    return _Job(views, ground, window, zoom, basemap, grid, search, True, work / "previews")


def _unplaced(stack: Stack, alignment: Alignment, basemap: Raster, work: Location) -> _Job:
    extent = canvas_extent(alignment)
    zoom = min(WHOLE_CELLS / max(extent.shape), 1)
    grid = north_up(basemap.grid).zoomed(min(UNPLACED_CELLS / max(basemap.grid.shape), 1))
    job = _job(stack, alignment, extent.scaled(zoom), zoom, basemap, work)
    return replace(job, grid=grid, search=grid.window, is_placed=False)


def _jobs(
    stack: Stack, alignment: Alignment, basemap: Raster, work: Location, *, is_first: bool
) -> list[_Job]:
    extent = canvas_extent(alignment)
    cell = max(basemap.pixel_size(alignment.canvas, extent.lattice(3)[4]), 1)
    if not np.isfinite(cell):
        raise _refusal(basemap)
    if is_first:
        zoom = 1 / max(cell, max(extent.shape) / WHOLE_CELLS)
        job = _job(stack, alignment, extent.scaled(zoom), zoom, basemap, work)
        return [replace(job, search=job.window.padded(int(SEARCH_SHARE * max(job.window.shape))))]
    cells = extent.scaled(1 / cell)
    outline = basemap.grid.window.lattice(9)
    there = reprojected(
        project(basemap.grid.matrix, outline), basemap.grid.crs, alignment.canvas.crs
    )
    if np.isfinite(there).all():
        cells &= Window.around(unproject(alignment.canvas.matrix, there) / cell)
    xs, ys = (
        np.linspace(
            low, max(high - WINDOW, low), min(-(-(high - low) // WINDOW), WINDOWS), dtype=int
        )
        for low, high in ((cells.x0, cells.x1), (cells.y0, cells.y1))
    )
    windows = [
        Window(x, y, x + WINDOW, y + WINDOW) & cells for y in ys.tolist() for x in xs.tolist()
    ]
    return [_job(stack, alignment, window, 1 / cell, basemap, work) for window in windows]


def _match(job: _Job) -> _Found:
    mosaic, basemap = _mosaic(job), _detail(job.basemap.read(job.grid, job.search))
    shift = job.window.origin - job.search.origin
    guess = (lambda xy: xy + shift) if job.is_placed else None
    if np.isfinite(mosaic).any() and np.isfinite(basemap).any():
        for other in (basemap, -basemap):  # another sensor may show dark what this shows bright
            features = partial(_features, (mosaic, other))
            found = best_ties((0, 1), (mosaic, other), guess, features, MOST_TIES)
            if found and len(ties := found[0]) >= LEAST_TIES:
                return _Found((ties.a + job.window.origin) / job.zoom, ties.b + job.search.origin)
    return _Found(np.empty((0, 2)), np.empty((0, 2)))


def _features(greys: Sequence[np.ndarray], n: int) -> Features:
    return detect(greys[n])


def _detail(grey: np.ndarray) -> np.ndarray:
    valid, detail = np.isfinite(grey), band_pass(grey, *BAND_PX)
    spread = float(detail[valid].std()) if valid.any() else 0.0
    return np.where(valid, detail / np.float32(spread or 1), np.float32("nan"))


def _mosaic(job: _Job) -> np.ndarray:
    """The mean of the frames' detail."""
    total, count = np.zeros((2, *job.window.shape), np.float32)
    for view in job.views:
        part = Window.around(view.placement.footprint() * job.zoom).padded(8) & job.window
        if not part.is_empty:
            detail, own = _detail(_laid(view, part, job)), part.within(job.window)
            own.take(total)[:] += np.nan_to_num(detail)
            own.take(count)[:] += np.isfinite(detail)
    return np.where(count > 0, total / np.maximum(count, 1), np.float32("nan"))


def _laid(view: _View, cells: Window, job: _Job) -> np.ndarray:
    def in_frame(xy: np.ndarray) -> np.ndarray:
        if view.camera and job.ground:
            return view.camera.project(job.ground.at(xy / job.zoom))
        return view.placement.from_plane(xy / job.zoom)

    xy = np.nan_to_num(Mesh.over(cells, 4, in_frame).dense(cells.shape), nan=-1e6)
    spacing = 1 / job.zoom / FrameMap(view.placement).pixel_size()
    preview = load_preview(job.previews, view.grey.index)
    if spacing < 2 * preview.reduction:
        return view.grey.laid(xy, spacing)
    blur = aliasing_blur(spacing / preview.reduction)
    return resampled(preview.grey, xy / np.float32(preview.reduction), blur).astype(np.float32)
