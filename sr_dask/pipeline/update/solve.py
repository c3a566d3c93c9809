"""The solve stage of an update: which ground is solved again, and which is carried over."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import shapely

from sr_dask.archive.stack.store import Stack
from sr_dask.chunks import ChunkedArray
from sr_dask.cluster.runner import batch_size
from sr_dask.errors import InputError
from sr_dask.geometry.grid import Window
from sr_dask.geometry.maps import FrameMap
from sr_dask.geometry.transforms import zoom
from sr_dask.mosaic.store import Draft, levels, path_of
from sr_dask.pipeline.run import Run
from sr_dask.pipeline.solve.jobs import TileJobs
from sr_dask.pipeline.solve.plan import Plan
from sr_dask.pipeline.solve.stage import TILE_SIZE, drafted, tile_name
from sr_dask.pipeline.solve.tile import TileRecord
from sr_dask.pipeline.update.earlier import Earlier
from sr_dask.pipeline.update.recognise import Change
from sr_dask.pipeline.update.tile import Before, Renewal, renew_tile
from sr_dask.pipeline.update.zones import Zone
from sr_dask.reconstruction.model import Calibration
from sr_dask.registration.alignment import Alignment
from sr_dask.storage.location import Location

# In halos. A frame's influence has all but ended after the first. Over the second, the new values
# pass into the old, so that not even another solver or calibration leaves a seam.
FULL_REACH, FADE = 0.5, 1.0
EDGE_PX = 3  # of a frame, by which its extent in a scene exceeds its outline


def renew(
    stack: Stack,
    alignment: Alignment,
    calibration: Calibration,
    earlier: Earlier,
    change: Change,
    run: Run,
) -> tuple[Plan, list[TileRecord]]:
    """Draft the updated result. Returns a record for each tile, solved or not."""
    workspace, work = run.workspace, run.workspace.folder("solve")
    tile = run.settings.tile or _tile_size(workspace.output)
    sized = replace(run, settings=run.settings.model_copy(update={"tile": tile}))
    plan = drafted(stack, alignment, calibration, sized)
    before = _before(plan, earlier, workspace.output)
    draft = Draft(workspace.draft)
    draft.patch(list(_patchable(draft, plan, before)))
    zones = [
        Zone.around(own - plan.window.origin)
        for own in _outlines(stack, alignment, plan, earlier, change)
    ]
    jobs = _Jobs(plan, zones, before, workspace.draft, work / TILE_SIZE)
    renewed, kept = jobs.split()
    records = run.cluster.map(
        "solve tiles",
        renew_tile,
        renewed,
        work / "solved",
        name=lambda n: tile_name(renewed.tiles[n]),
    )
    records += run.cluster.map(
        "keep tiles", renew_tile, kept, work / "kept", batch=7 + batch_size(len(kept))
    )
    if not any(record.seen for record in records):
        raise InputError("No frame would be left with a usable pixel in the result. Keep more.")
    return replace(plan, renewed=renewed.tiles), records


def _tile_size(output: Location) -> int | None:
    """That of the finished result, unless it has only one tile."""
    array = ChunkedArray.at(output / "coverage")
    return max(array.chunk) if array.chunk != array.shape else None


def _before(plan: Plan, earlier: Earlier, output: Location) -> Before:
    dates = {day: n for n, day in enumerate(earlier.summary.dates)}
    x, y = earlier.summary.origin
    times = tuple(dates.get(str(moment)) for moment in plan.moments)
    return Before(output, (plan.window.x0 - x, plan.window.y0 - y), times)


def _patchable(draft: Draft, plan: Plan, before: Before) -> Iterator[str]:
    """The arrays whose chunks keep their names and their meaning: those that only grow at their
    far ends. Any others are copied, a chunk at a time."""
    known = [n for n in before.times if n is not None]
    if any(before.shift) or list(before.times[: len(known)]) != list(range(len(known))):
        return
    for factor in levels(plan.grid):
        paths = [path_of(name, factor) for name in draft.layers]
        for path in paths:
            if not (before.output / path / "zarr.json").exists():
                return
            old, new = ChunkedArray.at(before.output / path), draft[path]
            has_lost_dates = "time" in old.axes and old.shape[0] > len(known)
            has_shrunk = any(a > b for a, b in zip(old.shape, new.shape, strict=True))
            if old.chunk != new.chunk or has_shrunk or has_lost_dates:
                return
        yield from paths


def _outlines(
    stack: Stack, alignment: Alignment, plan: Plan, earlier: Earlier, change: Change
) -> list[np.ndarray]:
    """On the scenes' grid, the ground of each frame that now adds something else to the mosaic."""
    calendar, touched = plan.calendar, set(change.added)
    if calendar and not calendar.is_series:
        is_other_moment = not calendar.has_dates and calendar.wanted[0] in touched
        if is_other_moment or tuple(map(str, calendar.dates)) != earlier.summary.dates:
            return [plan.window.outline(1)]
    if calendar and calendar.has_dates and not stack.frames[0].stated:
        # Photographs of one day share its typical brightness.
        days = {stack.frames[k].date[:10] for k in touched}
        days |= {earlier.summary.frames[n].date[:10] for n in change.gone}
        touched |= {k for k in calendar.days if stack.frames[k].date[:10] in days}
    outlines = []
    for own, frames in (
        (alignment, touched & alignment.placed.keys()),
        (earlier.alignment, change.gone),
    ):
        reach = EDGE_PX + math.ceil(own.fields.reach_px if own.fields else 0)
        for placement in (own.placed[k].placement for k in frames):
            to_grid = FrameMap(placement, own.pin, zoom(earlier.summary.scale))
            outlines.append(to_grid.forward(Window.of(placement.shape).padded(reach).outline()))
    return outlines


class _Jobs(Sequence[Renewal]):
    """Made on demand, so that the client holds only those in flight."""

    def __init__(
        self, plan: Plan, zones: Sequence[Zone], before: Before, draft: Location, permit: Location
    ) -> None:
        self._plan, self._before, self._draft, self._permit = plan, before, draft, permit
        halo = max(layer.demands[0] for layer in plan.layers)
        self._fade = max(math.ceil(FADE * halo), 1)
        reach = math.ceil(FULL_REACH * halo) + self._fade
        self._zones = [zone.padded(reach) for zone in zones]
        self._tree = shapely.STRtree([shapely.Polygon(zone.outline) for zone in self._zones])
        self.tiles, self._solves = plan.tiles, TileJobs.of(plan, draft, permit)

    def split(self) -> tuple[_Jobs, _Jobs]:
        """The tiles that need solving, and the others. A new date needs it in every tile."""
        whole, size = self._plan.grid.window, self._plan.tile_size
        boxes = {
            box.aligned(size) for z in self._zones if not (box := z.box_within(whole)).is_empty
        }
        near = {tile & whole for box in boxes for tile in box.split(size)}
        touched = {tile for tile in near if self._over(tile)}
        touched |= set(self.tiles) if None in self._before.times else set()
        renewed, kept = copy(self), copy(self)
        renewed.tiles = sorted(touched, key=lambda tile: (tile.y0, tile.x0))
        kept.tiles = [tile for tile in self.tiles if tile not in touched]
        return renewed, kept

    def _over(self, tile: Window) -> tuple[Zone, ...]:
        near = (self._zones[m] for m in self._tree.query(shapely.Polygon(tile.outline(1))))
        return tuple(zone for zone in near if not zone.box_within(tile).is_empty)

    def __len__(self) -> int:
        return len(self.tiles)

    def __getitem__(self, n: int) -> Renewal:  # type: ignore[override]
        tile, times = self.tiles[n], self._before.times
        zones, solve = self._over(tile), None
        if None in times:
            solve = replace(self._solves, tiles=[tile])[0]
            if not zones:
                days = (day for day, time in zip(solve.days, times, strict=True) if time is None)
                solve = replace(solve, days=tuple(days))
        elif zones:
            part = Window.around(np.vstack([zone.box_within(tile).outline(1) for zone in zones]))
            solve = replace(self._solves, tiles=[part])[0]
        return Renewal(self._draft, tile, self._before, zones, self._fade, solve, self._permit)
