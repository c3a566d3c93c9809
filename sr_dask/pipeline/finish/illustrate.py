"""The report's pictures, made on the workers: the whole mosaic, then a few crops of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sr_dask.cluster.runner import Cluster
from sr_dask.geometry.grid import Grid, Window
from sr_dask.mosaic.display import shown_bands
from sr_dask.mosaic.store import Draft, levels, path_of, read_bands
from sr_dask.pipeline.solve.plan import LayerPlan, Plan
from sr_dask.reconstruction.views import View
from sr_dask.report.pictures import MAP_PX, Crop, Maps, draw_crop, draw_maps
from sr_dask.scene.index import Region, SceneFrame
from sr_dask.scene.loading import array_window, load_tile
from sr_dask.storage.location import Location

CANDIDATES = 6  # frames read in search of the best for a crop, however deep the stack


@dataclass(frozen=True)
class _MapsJob:
    draft: Location
    grid: Grid
    bands: tuple[int, ...]


@dataclass(frozen=True)
class _LayerCrop:
    bands: tuple[int, ...]
    noise: np.ndarray
    region: Region


@dataclass(frozen=True)
class _CropJob:
    """`window` is in the output's pixels, and `core` is the same ground in the scenes'."""

    draft: Location
    bands: tuple[int, ...]
    window: Window
    core: Window
    layers: tuple[_LayerCrop, ...]


def illustrate(
    plan: Plan, band_names: Sequence[str], draft: Location, work: Location, cluster: Cluster
) -> tuple[Maps, list[Crop]]:
    bands = shown_bands(band_names)
    (maps,) = cluster.map("report maps", _maps, [_MapsJob(draft, plan.grid, bands)], work / "maps")
    shown = [layer for layer in plan.layers if set(layer.model.bands) & set(bands)]
    jobs = []
    for window in maps.spots:
        core = plan.in_scene(window)
        frames = {frame.index for frame in _promising(shown[0], core)}
        layers = tuple(_layer_crop(layer, core, frames) for layer in shown)
        jobs.append(_CropJob(draft, bands, window, core, layers))
    crops = cluster.map("report crops", _crop, jobs, work / "crops")
    return maps, [crop for crop in crops if crop]


def _promising(layer: LayerPlan, core: Window) -> list[SceneFrame]:
    """The frames that cover most of `core`, and of those the clearest and sharpest."""

    def promise(frame: SceneFrame) -> tuple[float, float]:
        xy = frame.to_grid.inverse(core.lattice(4))
        inside = (xy >= -1) & (xy <= np.add(array_window(layer.index.scene, frame).shape[::-1], 1))
        return inside.all(axis=1).mean(), frame.merit * frame.placed.statistics.usable_share

    return sorted(layer.index.under(core), key=promise, reverse=True)[:CANDIDATES]


def _layer_crop(layer: LayerPlan, core: Window, frames: set[int]) -> _LayerCrop:
    region = layer.index.region(core, 0)
    chosen = tuple(frame for frame in region.frames if frame.index in frames)
    return _LayerCrop(layer.model.bands, layer.model.noise, replace(region, frames=chosen))


def _maps(job: _MapsJob) -> Maps:
    factor, level = next(item for item in levels(job.grid).items() if max(item[1].shape) <= MAP_PX)
    draft = Draft(job.draft)
    image, uncertainty, coverage = (
        read_bands(draft[path_of(name, factor)], job.bands, level.window)
        for name in ("image", "uncertainty", "coverage")
    )
    return draw_maps(image, uncertainty, coverage[0], factor, job.grid.window)


def _worth(view: View) -> tuple[int, float]:
    return int(view.seen().sum()), float(view.priority.nodes.mean())


def _crop(job: _CropJob) -> Crop | None:
    after = read_bands(Draft(job.draft)["image"], job.bands, job.window)
    before = np.full_like(after, np.nan)
    views = sorted(load_tile(job.layers[0].region).views, key=_worth)
    if not views or not np.isfinite(after).any():
        return None
    order = [view.frame for view in views]  # the best last, so that others only fill its gaps
    for layer in job.layers:
        region = layer.region
        enlarged = np.full((len(layer.bands), *region.window.shape), np.nan, np.float32)
        own = {view.frame: view for view in load_tile(region).views}
        for view in (own[frame] for frame in order if frame in own):
            values, seen = view.warped()
            values = values * layer.noise[:, None, None] + region.scene.centre[:, None, None]
            np.copyto(view.extent.take(enlarged), values, where=seen)
        for band, plane in zip(layer.bands, enlarged, strict=True):
            if band in job.bands:
                before[job.bands.index(band)] = job.core.within(region.window).take(plane)
    return draw_crop(before, after, job.window, order[-1])
